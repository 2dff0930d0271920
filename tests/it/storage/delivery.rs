use std::collections::BTreeSet;
use std::time::Duration;

use chrono::DateTime;
use rustix::process::Signal;
use serde_json::Value;

use super::server::Server;
use super::*;
use crate::support::{free_port, wait_until};

const MEASUREMENTS: [&str; 4] = ["site", "device", "bus", "event"];
const TAGS: [&str; 3] = ["bus", "device", "kind"];
const SITE: &str = "Süd Haus, \"a=b\"";

/// One value: `measurement_field`, the tags, the time and the value.
type Fact = (String, [Option<String>; 3], i64, String);

/// To ten digits, which VictoriaMetrics keeps.
fn normal(cell: &str) -> String {
    cell.parse::<f64>().map_or_else(|_| cell.to_owned(), |number| format!("{:.9e}", number + 0.0))
}

fn facts(measurement: &str, time: i64, mut cells: Cells) -> impl Iterator<Item = Fact> {
    let tags = TAGS.map(|tag| cells.remove(tag));
    let values = cells.into_iter().filter(|(name, cell)| name != "time" && !cell.is_empty());
    values.map(move |(name, cell)| {
        (format!("{measurement}_{name}"), tags.clone(), time, normal(&cell))
    })
}

fn micros(time: &str) -> i64 {
    DateTime::parse_from_rfc3339(time).unwrap().timestamp_micros()
}

fn in_journal(folder: &Folder, until: &str) -> BTreeSet<Fact> {
    let of = |measurement| {
        let csv = folder.run(&["export", "--measurement", measurement, "--to", until]).success();
        parse_csv(&csv)
            .into_iter()
            .flat_map(move |row| facts(measurement, micros(&row["time"]), row))
    };
    MEASUREMENTS.into_iter().flat_map(of).collect()
}

fn in_influxdb(server: &Server, until: &str) -> BTreeSet<Fact> {
    let mut found = BTreeSet::new();
    for measurement in MEASUREMENTS {
        let query = format!("SELECT * FROM \"{measurement}\" WHERE time < '{until}'");
        for mut row in server.rows("energy", &query) {
            assert_eq!(row.remove("site").unwrap(), SITE);
            let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
            let time_us = row["time"].as_i64().unwrap();
            let cells = row.into_iter().map(|(name, value)| (name, text(value))).collect();
            found.extend(facts(measurement, time_us, cells));
        }
    }
    found
}

/// With times in milliseconds.
fn in_victoria(server: &Server, until: &str) -> BTreeSet<Fact> {
    let mut found = BTreeSet::new();
    for series in server.victoria_export() {
        let label = |name: &str| series["metric"][name].as_str().map(str::to_owned);
        assert_eq!(label("site").unwrap(), SITE);
        let column = |name: &str| series[name].as_array().unwrap().iter();
        for (time, value) in column("timestamps").zip(column("values")) {
            let (time_ms, value) = (time.as_i64().unwrap(), normal(&value.to_string()));
            found.insert((label("__name__").unwrap(), TAGS.map(label), time_ms, value));
        }
    }
    found.retain(|fact| fact.2 < micros(until) / 1000);
    found
}

#[track_caller]
fn assert_same(journal: &BTreeSet<Fact>, server: &BTreeSet<Fact>) {
    let differing: Vec<_> = journal.symmetric_difference(server).take(5).collect();
    assert!(differing.is_empty(), "{} against {}: {differing:#?}", journal.len(), server.len());
}

#[test]
fn after_an_outage_and_many_kills_both_servers_hold_what_the_journal_holds() {
    let (Some(mut influxdb), Some(mut victoria)) = (Server::influxdb(), Server::victoria_metrics())
    else {
        return;
    };
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let victoria_table = format!("[influx.vm]\nurl = '{}'\nbucket = 'energy'\n", victoria.url());
    let outputs = influx_table("main", &influxdb.url()) + &victoria_table;
    let folder = Folder::with_site(&logger(&simulator, &outputs));
    let mut daemon = folder.start(&["run"]);
    wait_until("a first delivery", || !in_influxdb(&influxdb, &now()).is_empty());
    influxdb.stop();
    victoria.stop();
    let (outage_us, mut random) = (micros(&now()), fastrand::Rng::with_seed(20));
    // Twenty kills in the outage, and five more while its backlog drains.
    for kill in 0..25 {
        if kill == 20 {
            let during = |row: &Cells| micros(&row["time"]) > outage_us;
            wait_until("readings in the outage", || exported(&folder, &[]).iter().any(during));
            influxdb.start();
            victoria.start();
        }
        std::thread::sleep(Duration::from_millis(random.u64(..1000)));
        assert_eq!(daemon.stop(Signal::KILL).code(), None, "{}", daemon.stderr());
        daemon = folder.start(&["run"]);
    }
    daemon.stop(Signal::KILL);
    let until = now();
    let journal = in_journal(&folder, &until);
    let _daemon = folder.start(&["run"]);
    wait_until("InfluxDB to catch up", || in_influxdb(&influxdb, &until).len() >= journal.len());
    assert_same(&journal, &in_influxdb(&influxdb, &until));
    assert_same(&journal, &in_journal(&folder, &until));

    // VictoriaMetrics stores no text.
    let texts = journal.iter().filter(|fact| fact.3.parse::<f64>().is_err());
    let texts: BTreeSet<_> = texts.map(|fact| fact.0.clone()).collect();
    let numbers = |facts: BTreeSet<Fact>| facts.into_iter().filter(|fact| !texts.contains(&fact.0));
    let in_ms = |(name, tags, time_us, value): Fact| (name, tags, time_us / 1000, value);
    let journal: BTreeSet<_> = numbers(journal).map(in_ms).collect();
    let stored = || numbers(in_victoria(&victoria, &until)).collect::<BTreeSet<_>>();
    wait_until("VictoriaMetrics to catch up", || stored().len() >= journal.len());
    assert_same(&journal, &stored());
}

#[test]
fn a_new_output_is_backfilled_past_a_size_limit_and_a_type_conflict() {
    let Some(server) = Server::influxdb_with("max-body-size = 1000") else { return };
    server.query("", "CREATE DATABASE energy");
    // In the week of the old journal's first day, `third` is a text here.
    let taken = "device,site=other third=\"text\" 1769904000000000000";
    assert_eq!(server.request("POST", "/write?db=energy", taken).unwrap().0, 204);
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let folder = with_old_journal(&logger(&simulator, &influx_table("later", &server.url())));
    let daemon = folder.start(&["run"]);
    let old = "SELECT grid_w FROM site WHERE time >= '2026-02-01' AND time < '2026-02-05'";
    wait_until("the old points", || server.rows("energy", old).len() == 346);
    daemon.wait_for_log("field type conflict");
    let notes = server.rows("energy", "SELECT last(note) FROM device GROUP BY device");
    assert_eq!(notes[0]["device"], "Süd, \"Dach\"");
    assert_eq!(notes[0]["last"], "=step 0429 of 432");
}

#[test]
fn a_wrong_password_keeps_the_data_and_is_never_shown() {
    let Some(server) = Server::influxdb_with("auth-enabled = true") else { return };
    server.query("", "CREATE USER owner WITH PASSWORD 'right-secret' WITH ALL PRIVILEGES");
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let login = "username = 'owner'\npassword_file = 'password'\n";
    let folder =
        with_old_journal(&logger(&simulator, &(influx_table("new", &server.url()) + login)));
    folder.write("password", "wrong-secret\n");
    let mut daemon = folder.start(&["run"]);
    daemon.wait_for_log("check the token or the password");
    assert!(daemon.stop(Signal::TERM).success());
    let events = folder.run(&["export", "--measurement", "event"]).success();
    assert!(events.contains("401") && !(events + &daemon.stderr()).contains("-secret"));
    folder.write("password", "\u{feff}right-secret\r\n");
    let _daemon = folder.start(&["run"]);
    let old = "/query?db=energy&u=owner&p=right-secret&q=SELECT+first(grid_w)+FROM+site";
    wait_until("the old points", || server.request("GET", old, "").unwrap().1.contains("-900"));
}

#[test]
fn an_absent_server_is_named_and_does_not_stop_the_logging() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let url = format!("http://127.0.0.1:{}", free_port());
    let folder = Folder::with_site(&logger(&simulator, &influx_table("main", &url)));
    let daemon = folder.start(&["run"]);
    daemon.wait_for_log(&format!("cannot reach {url}: Connection refused"));
    wait_until("readings", || !exported(&folder, &[]).is_empty());
}
