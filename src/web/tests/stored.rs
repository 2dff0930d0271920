use serde_json::json;

use super::*;
use crate::common::clock::Stamp;
use crate::common::point::{self, Point, Series};
use crate::journal::Journal;
use crate::status::change::parse_time;

/// Stores a `site` field, given as Unix seconds and values.
fn site_with(zone: &str, field: &str, readings: impl Iterator<Item = (i64, f64)>) -> Server {
    let server = Server::new(&format!("site.timezone = '{zone}'"));
    let points = readings.map(|(unix_s, value)| Point {
        series: Series::new("site", &[]),
        at: Stamp { unix_us: unix_s * 1_000_000, ..Stamp::now() },
        fields: vec![(field.into(), point::Value::Number(value))],
    });
    Journal::open(server.folder.path(), &Default::default()).unwrap().import(points).unwrap();
    server
}

/// A steady 1 kW, read just before each quarter hour.
fn steady(from: &str, days: i64) -> impl Iterator<Item = (i64, f64)> {
    let start_s = parse_time(from).unwrap();
    (0..=days * 96).map(move |quarter| (start_s + quarter * 900 - 1, quarter as f64 / 4.0))
}

fn imports(server: &Server, query: &str) -> Value {
    let answer = server.get(&format!("/api/v1/energy?{query}")).json();
    let periods = answer["periods"].as_array().unwrap().iter();
    periods.map(|period| period["import_kwh"].clone()).collect()
}

#[test]
fn history_gives_mean_and_extremes_and_leaves_gaps_empty() {
    let start_s = parse_time("2026-06-01T12:00:00Z").unwrap();
    let readings = [(0, 100.0), (59, 300.0), (125, -50.0)];
    let server = site_with("UTC", "pv_w", readings.map(|(s, w)| (start_s + s, w)).into_iter());
    let query = "fields=pv_w,other&from=2026-06-01T14:00:00+02:00&to=2026-06-01T12:03:00Z&points=3";
    let answer = server.get(&format!("/api/v1/history?{query}")).json();
    assert_eq!((&answer["start"], &answer["step_s"]), (&json!(start_s), &json!(60)));
    assert_eq!(
        answer["fields"]["pv_w"],
        json!({"mean": [200.0, null, -50.0], "min": [100.0, null, -50.0], "max": [300.0, null, -50.0]})
    );
    assert_eq!(answer["fields"]["other"]["mean"], json!([null, null, null]));
}

#[test]
fn days_and_months_are_those_of_the_sites_zone() {
    // Berlin's clocks go forward on 29 March 2026, and Havana's at midnight on 8 March.
    let berlin = site_with("Europe/Berlin", "import_kwh", steady("2026-02-28T00:00:00Z", 34));
    assert_eq!(imports(&berlin, "count=3&until=2026-03-30"), json!([24.0, 23.0, 24.0]));
    assert_eq!(
        imports(&berlin, "period=month&count=3&until=2026-03-05"),
        json!([null, 23.0, 743.0])
    );
    assert_eq!(imports(&berlin, "period=year&count=2&until=2026-03-05"), json!([null, 816.0]));
    let havana = site_with("America/Havana", "import_kwh", steady("2026-03-06T00:00:00Z", 4));
    assert_eq!(imports(&havana, "count=2&until=2026-03-08"), json!([24.0, 23.0]));
    let india = site_with("Asia/Kolkata", "import_kwh", steady("2026-03-06T00:00:00Z", 2));
    assert_eq!(imports(&india, "count=2&until=2026-03-07"), json!([18.5, 24.0]));
}

#[test]
fn a_day_without_readings_is_empty_and_a_day_without_flow_is_zero() {
    let noon_s = parse_time("2026-06-01T12:00:00Z").unwrap();
    let readings = [(0, 5.0), (1, 8.0), (3, 8.0), (4, 9.5)].into_iter();
    let server =
        site_with("UTC", "import_kwh", readings.map(|(d, kwh)| (noon_s + d * 86_400, kwh)));
    assert_eq!(imports(&server, "count=5&until=2026-06-06"), json!([3.0, null, 0.0, 1.5, null]));
}
