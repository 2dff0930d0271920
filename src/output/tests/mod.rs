//! The status-code policy, against a mock. `tests/it/storage` has the real servers.

mod measure;
mod mock;

use std::ops::Range;

use self::mock::{Mock, Request, accept};
use super::*;
use crate::journal::tests::{Rig, START_US, point, wait_until};

const TOKEN: &str = "s3cr3t-t0ken";

fn config(url: &str) -> InfluxConfig {
    toml::from_str(&format!("url = '{url}'\norg = 'o g'\nbucket = 'b'\ntoken = '{TOKEN}'")).unwrap()
}

fn start_on(rig: &Rig, configs: &[InfluxConfig]) -> Outputs {
    let named = configs.iter().enumerate().map(|(n, config)| (n.to_string(), config.clone()));
    start_named("home", rig.dir.path(), &named.collect(), &rig.journal).unwrap()
}

fn add(rig: &Rig, numbers: Range<i64>) {
    numbers.for_each(|n| rig.journal.recorder().record(point(START_US + n, &[("n", n as f64)])));
    rig.journal.flush();
}

fn lines(numbers: impl Iterator<Item = i64>) -> Vec<String> {
    numbers.map(|n| format!("site,site=home n={n} {}000", START_US + n)).collect()
}

/// A journal with `count` points, and an output that is sending them to `mock`.
fn sending(mock: &Mock, count: i64) -> (Rig, Outputs) {
    let rig = Rig::new();
    add(&rig, 0..count);
    let outputs = start_on(&rig, &[config(&mock.url)]);
    (rig, outputs)
}

fn drained(outputs: &Outputs) -> OutputStatus {
    wait_until("the backlog to drain", || outputs.status()[0].backlog_values == 0);
    outputs.status().remove(0)
}

fn problem(outputs: &Outputs) -> String {
    wait_until("a problem", || outputs.status()[0].problem.is_some());
    outputs.status().remove(0).problem.unwrap()
}

#[test]
fn a_write_has_the_path_token_and_encoding_that_version_2_wants() {
    for prefix in ["", "/behind/proxy"] {
        let (mock, rig) = (Mock::new(accept), Rig::new());
        add(&rig, 0..3);
        drained(&start_on(&rig, &[config(&format!("{}{prefix}", mock.url))]));
        assert_eq!(mock.stored(), lines(0..3));
        let head = &mock.state().seen[0].0.head;
        assert!(head.starts_with(&format!("post {prefix}/api/v2/write?")), "{head}");
        for part in ["org=o+g", "bucket=b", "authorization: token s3cr3t", "encoding: gzip"] {
            assert_eq!(head.matches(part).count(), 1, "{part} in {head}");
        }
    }
}

#[test]
fn answers_that_do_not_blame_a_line_keep_the_data_and_name_the_cause() {
    let cases = [
        (400, "no line at all"),
        (401, "token"),
        (403, "permission"),
        (404, "`bucket`"),
        (413, "no line at all"),
        (429, "429"),
        (503, "503"),
    ];
    let check = |(status, advice): (u16, &str)| {
        let mock = Mock::new(move |_| (status, format!(r#"{{"message":"not with {TOKEN}"}}"#)));
        let (rig, outputs) = sending(&mock, 100);
        let problem = problem(&outputs);
        assert!(problem.contains(advice) && !problem.contains(TOKEN), "{problem}");
        mock.state().script = Box::new(accept);
        wait_until("the alarm to clear", || outputs.status()[0].problem.is_none());
        assert_eq!((drained(&outputs).lost_values, mock.stored()), (0, lines(0..100)));
        rig.journal.flush();
        let events = rig.reader().events(9).unwrap();
        assert!(events.last().unwrap().text.contains(advice), "{events:?}");
    };
    thread::scope(|scope| {
        cases.into_iter().for_each(|case| drop(scope.spawn(move || check(case))))
    });
}

#[test]
fn a_request_that_is_too_large_is_split() {
    let mock =
        Mock::new(
            |request| {
                if request.lines.len() > 150 { (413, String::new()) } else { accept(request) }
            },
        );
    let (_rig, outputs) = sending(&mock, 2000);
    assert_eq!((drained(&outputs).lost_values, mock.stored()), (0, lines(0..2000)));
}

#[test]
fn a_partial_write_is_counted_and_not_sent_again() {
    let answer = r#"{"code":"unprocessable entity","message":"failure writing points to database: partial write: points beyond retention policy dropped=3"}"#;
    let is_ours = |request: &Request| request.lines[0].starts_with("site,");
    let mock = Mock::new(
        move |request| if is_ours(request) { (422, answer.into()) } else { accept(request) },
    );
    let (_rig, outputs) = sending(&mock, 10);
    assert!(problem(&outputs).contains("beyond retention policy"));
    assert_eq!(drained(&outputs).lost_values, 3);
    assert_eq!(mock.state().seen.iter().filter(|(request, _)| is_ours(request)).count(), 1);
}

#[test]
fn bad_lines_are_set_aside_and_hold_up_no_other() {
    let mock = Mock::new(|request| {
        let is_bad = |line: &String| line.contains(" n=0 ") || line.contains(" n=613 ");
        if request.lines.iter().any(is_bad) {
            (400, "unable\nto parse".into())
        } else {
            accept(request)
        }
    });
    let (rig, outputs) = sending(&mock, 1000);
    assert!(problem(&outputs).contains("refused.lp"));
    assert_eq!(drained(&outputs).lost_values, 2);
    assert_eq!(mock.stored(), lines((1..1000).filter(|n| *n != 613)));
    let set_aside = std::fs::read_to_string(rig.dir.path().join("refused.lp")).unwrap();
    let set_aside: Vec<_> = set_aside.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(set_aside, lines([0, 613].into_iter()));
}

#[test]
fn new_points_overtake_a_backlog() {
    let mock = Mock::new(|request| {
        // Slow enough that a round takes one parcel of the backlog.
        thread::sleep(Duration::from_millis(if request.lines.len() > 1000 { 1000 } else { 0 }));
        accept(request)
    });
    let (rig, outputs) = sending(&mock, 50_000);
    add(&rig, 50_000..50_001);
    drained(&outputs);
    let stored = mock.stored();
    let place = stored.iter().position(|line| line.contains(" n=50000 ")).unwrap();
    assert!(stored.len() == 50_001 && place < 50_000, "{place}");
}

#[test]
fn a_server_that_never_answers_holds_up_neither_another_nor_the_stop() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (mock, rig) = (Mock::new(accept), Rig::new());
    let urls = [format!("http://{}", silent.local_addr().unwrap()), mock.url.clone()];
    add(&rig, 0..5);
    let outputs = start_on(&rig, &urls.map(|url| config(&url)));
    wait_until("the other server's points", || mock.stored() == lines(0..5));
    outputs.stop();
    // No timeout has been reported, so the stop did not wait for one.
    assert_eq!((outputs.status()[0].backlog_values, &outputs.status()[0].problem), (5, &None));
}

#[test]
fn an_output_that_keeps_up_shows_no_backlog() {
    let mock = Mock::new(accept);
    let (rig, outputs) = sending(&mock, 1);
    let mut count = 1;
    wait_until("no backlog just after a new point", || {
        add(&rig, count..count + 1);
        count += 1;
        outputs.status()[0].backlog_values == 0 && mock.stored().len() < count as usize
    });
}

#[test]
fn a_probe_names_the_cause() {
    let probed = |status, text: &'static str| {
        let mock = Mock::new(move |_| (status, text.into()));
        probe("main", &config(&mock.url)).map_err(|error| error.to_string())
    };
    assert!(probed(204, "").is_ok() && probed(400, "writing requires points").is_ok());
    assert!(probed(401, "").unwrap_err().contains("token"));
    assert!(probed(404, r#"{"message":"bucket \"b\" not found"}"#).unwrap_err().contains("\"b\""));
    assert!(probed(200, "<html>").unwrap_err().contains("`url`"));
    let mut unset = config("http://127.0.0.1:1");
    unset.token = Some(toml::Value::from("${WATTLOOP_NO_SUCH_VARIABLE}").try_into().unwrap());
    assert!(probe("main", &unset).unwrap_err().is::<Mistake>());
}
