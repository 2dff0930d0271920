//! The dashboards, the alert rules and the schema page, against a real InfluxDB.

mod queries;

use std::io::{Read, Write};
use std::net::TcpStream;

use chrono::{DateTime, Utc};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::storage::server::Server;
use crate::support::{Folder, free_port, repository, wait_for, wait_until};
use queries::{DASHBOARDS, DATABASE, View, dashboard, firing, list, panel_query};

const SITE: &str = r#"Zoë's "barn" (1/2)"#;
const METER: &str = "Zähler [a+b]";
const NEIGHBOUR: &str = r#"Zoë's "barn" (1/2) annex"#;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

/// The compose file's site, with awkward names, this test's servers and quicker polls.
fn site_file(simulator: &str, web: &str, server: &Server) -> String {
    let mut site: toml::Table = read("grafana/simulated.toml").parse().unwrap();
    let poll: toml::Table = "normal = '1s'\nslow = '2s'".parse().unwrap();
    let devices = site["device"].as_table_mut().unwrap();
    for (_, device) in devices.iter_mut() {
        device.as_table_mut().unwrap().insert("poll".into(), poll.clone().into());
    }
    let meter = devices.remove("meter").unwrap();
    devices.insert(METER.into(), meter);
    site["control"]["meter"] = METER.into();
    site["site"]["name"] = SITE.into();
    site["site"]["data_dir"] = "data".into();
    site["bus"]["main"]["tcp"] = simulator.into();
    let output = format!("url = '{}'\ndatabase = '{DATABASE}'", server.url());
    site["influx"]["main"] = output.parse::<toml::Table>().unwrap().into();
    site["web"]["listen"] = web.into();
    site.to_string()
}

fn write(server: &Server, lines: &str) {
    server.query(DATABASE, &format!("CREATE DATABASE {DATABASE}"));
    let answer = server.request("POST", &format!("/write?db={DATABASE}&precision=s"), lines);
    assert_eq!(answer, Some((204, String::new())));
}

fn tag(name: &str) -> String {
    name.replace(' ', "\\ ")
}

/// Without it, there is no plan before a day of history.
fn push_forecast(web: &str) {
    let hour_s = Utc::now().timestamp() / 3600 * 3600;
    let slot = json!({ "start": hour_s, "end": hour_s + 7200, "load_w": 500, "pv_w": 0 });
    let body = json!({ "slots": [slot], "valid_for_s": 3600 }).to_string();
    let mut stream = wait_for("the API to listen", || TcpStream::connect(web).ok());
    let head = format!("Host: {web}\r\nContent-Length: {}", body.len());
    write!(stream, "PUT /api/v1/forecast HTTP/1.0\r\n{head}\r\n\r\n{body}").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert_eq!(answer.split(' ').nth(1), Some("204"), "{answer}");
}

/// Runs wattloop through healthy control, a fault and a fail-safe.
fn fill(server: &Server) {
    let [address, web] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let folder = Folder::with_site(&site_file(&address, &web, server));
    let devices = ["--profile", "wattsonic-ems", "--also", "eastron-sdm630@1"];
    let simulator = folder.start(&[&["simulate", "--tcp", &address][..], &devices].concat());
    wait_until("the simulator to listen", || simulator.stdout().contains("listening"));
    let send = |line| writeln!(simulator.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    let mut daemon = folder.start(&["run"]);
    push_forecast(&web);
    let stored = |what: &str| {
        wait_until(what, || !server.rows(DATABASE, &format!("SELECT {what}")).is_empty());
    };
    stored("applied_w FROM control WHERE planned_soc_pct >= 0");
    stored("difference(import_kwh) FROM site");
    stored("feed_gap_s FROM bus");
    send("fault 1");
    stored("text FROM event WHERE kind = 'fault_raised'");
    send("mend");
    stored("text FROM event WHERE kind = 'fault_cleared'");
    send("silence 1");
    stored("state FROM control WHERE fail_safe = 1");
    assert!(daemon.stop(Signal::TERM).success());
}

#[test]
fn everything_that_grafana_asks_is_answered_by_what_wattloop_stored() {
    let Some(server) = Server::influxdb() else { return };
    let from_s = Utc::now().timestamp() - 1;
    fill(&server);
    let to_s = Utc::now().timestamp() + 1;
    let view = View { site: SITE, devices: &[METER, "inverter"], from_s, to_s };
    for name in DASHBOARDS {
        let dashboard = dashboard(name);
        variables_list_the_names(&server, &view, &dashboard);
        let panels = list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"]));
        let annotations = list(&dashboard["annotations"]["list"]).iter();
        for target in panels.chain(annotations.map(|annotation| &annotation["target"])) {
            has_data_of_the_chosen_site_only(&server, &view, target);
        }
    }
    assert_eq!(firing(&server, "wattloop-fault", to_s), [SITE]);
    assert_eq!(firing(&server, "wattloop-fail-safe", to_s), [SITE]);
    assert_eq!(firing(&server, "wattloop-silent", to_s + 600), [SITE]);
    the_schema_page_names_everything_stored(&server);
}

fn variables_list_the_names(server: &Server, view: &View, dashboard: &Value) {
    for variable in list(&dashboard["templating"]["list"]).iter().filter(|v| v["type"] == "query") {
        let rows = server.rows(DATABASE, &view.expand(&variable["query"]));
        let names: Vec<_> = rows.iter().map(|row| row["value"].as_str().unwrap()).collect();
        assert_eq!(names, if variable["name"] == "site" { &[SITE] } else { view.devices });
    }
}

fn has_data_of_the_chosen_site_only(server: &Server, view: &View, target: &Value) {
    assert_eq!(target["rawQuery"], true, "Grafana would ignore the text of {target}");
    let query = view.expand(&target["query"]);
    let (answer, rows) = (server.query(DATABASE, &query), server.rows(DATABASE, &query));
    assert!(!rows.is_empty(), "no data from {query}: {answer}");
    // No limit need have acted.
    let columns = list(&answer["results"][0]["series"][0]["columns"]).iter();
    for column in columns.filter_map(Value::as_str).filter(|column| *column != "limited_by") {
        assert!(rows.iter().any(|row| row.contains_key(column)), "no {column} from {query}");
    }
    if !query.contains("GROUP BY site") {
        let query = View { site: "barn", ..*view }.expand(&target["query"]);
        assert!(server.rows(DATABASE, &query).is_empty(), "another site's data from {query}");
    }
}

fn the_schema_page_names_everything_stored(server: &Server) {
    let page = read("docs/schema.md");
    let section = |name: &str| {
        let heading = format!("`{name}`\n");
        let found = page.split("\n## ").find(|section| section.starts_with(&heading));
        found.unwrap_or_else(|| panic!("docs/schema.md has no section on `{name}`"))
    };
    let names = |query: &str, column: &str| -> Vec<String> {
        let rows = server.rows(DATABASE, query);
        assert!(!rows.is_empty(), "{query}");
        rows.iter().map(|row| row[column].as_str().unwrap().to_owned()).collect()
    };
    for measurement in names("SHOW MEASUREMENTS", "name") {
        let mut stored = names(&format!("SHOW TAG KEYS FROM {measurement}"), "tagKey");
        if measurement != "device" {
            stored.extend(names(&format!("SHOW FIELD KEYS FROM {measurement}"), "fieldKey"));
        }
        if measurement == "event" {
            stored.extend(names("SHOW TAG VALUES FROM event WITH KEY = kind", "value"));
        }
        stored.retain(|name| !section(&measurement).contains(&format!("`{name}`")));
        assert!(stored.is_empty(), "docs/schema.md lacks {stored:?} of `{measurement}`");
    }
}

#[test]
fn a_days_energy_loses_nothing_at_midnight_or_a_clock_change_or_a_gap_or_a_reset() {
    let Some(server) = Server::influxdb() else { return };
    let at = |time| DateTime::parse_from_rfc3339(time).unwrap().timestamp();
    // In Berlin, 26 October has 25 hours. The box is off for all of the 28th, and its totals
    // start again from zero on the 30th.
    let (from_s, to_s) = (at("2025-10-25T00:00:00+02:00"), at("2025-10-30T23:59:59+01:00"));
    let gap = at("2025-10-27T18:00:00+01:00")..at("2025-10-29T06:00:00+01:00");
    let reset_s = at("2025-10-30T12:30:00+01:00");
    let line = |time_s: i64| {
        let kwh = (time_s - if time_s < reset_s { from_s } else { reset_s }) / 3600;
        let (load, other) = (4 * kwh, 100 * kwh);
        format!(
            "site,site={} pv_kwh={kwh},load_kwh={load},import_kwh={kwh} {time_s}\n\
             site,site={} pv_kwh={other},load_kwh={other},import_kwh={other} {time_s}\n",
            tag(SITE),
            tag(NEIGHBOUR)
        )
    };
    // A reading at half past each hour, each 1 kWh above the last.
    let times = (from_s + 1800..to_s).step_by(3600).filter(|time_s| !gap.contains(time_s));
    write(&server, &times.map(line).collect::<String>());
    let view = View { site: SITE, devices: &[], from_s, to_s };
    let column = |title, column: &str| -> Vec<Option<f64>> {
        let rows = server.rows(DATABASE, &view.expand(&panel_query("overview", title)));
        rows.iter().map(|row| row.get(column)?.as_f64()).collect()
    };
    // The very first reading and the first after the reset have nothing to rise from.
    let days_kwh = [Some(23.0), Some(25.0), Some(18.0), None, Some(6.0 + 24.0 + 24.0), Some(23.0)];
    assert_eq!(column("Energy a day", "PV"), days_kwh);
    assert_eq!(column("Energy in the time range", "PV"), [Some(days_kwh.iter().flatten().sum())]);
    let shares = days_kwh.map(|day| day.and(Some(75.0)));
    assert_eq!(column("Self-sufficiency a day", "Self-sufficiency"), shares);
    assert_eq!(column("Self-sufficiency in the time range", "Self-sufficiency"), [Some(75.0)]);
}

#[test]
fn alerts_and_last_seen_single_out_the_site_in_trouble() {
    let Some(server) = Server::influxdb() else { return };
    let now_s = 1_760_000_000;
    let (recent_s, yesterday_s) = (now_s - 10, now_s - 86_400);
    write(
        &server,
        &format!(
            "health,site=well uptime_s=9 {yesterday_s}\n\
             health,site=well uptime_s=1 {recent_s}\n\
             health,site=silent uptime_s=1 {yesterday_s}\n\
             bus,device=a,site=well faults=1 {yesterday_s}\n\
             bus,device=a,site=well faults=0 {recent_s}\n\
             bus,device=a,site=faulty faults=2 {recent_s}\n\
             control,site=well,strategy=host fail_safe=1 {yesterday_s}\n\
             control,site=well,strategy=schedule fail_safe=0 {recent_s}\n\
             control,site=failing,strategy=host fail_safe=1 {recent_s}\n"
        ),
    );
    assert_eq!(firing(&server, "wattloop-silent", now_s), ["silent"]);
    assert_eq!(firing(&server, "wattloop-fault", now_s), ["faulty"]);
    assert_eq!(firing(&server, "wattloop-fail-safe", now_s), ["failing"]);

    let view = View { site: "well", devices: &[], from_s: yesterday_s - 1, to_s: now_s };
    let rows = server.rows(DATABASE, &view.expand(&panel_query("health", "Last seen")));
    let seen = rows.iter().map(|row| (row["site"].as_str(), row["time"].as_i64()));
    let expected = [("silent", yesterday_s), ("well", recent_s)];
    assert!(seen.eq(expected.map(|(site, s)| (Some(site), Some(s * 1_000_000)))), "{rows:?}");
}
