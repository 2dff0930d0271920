//! What Grafana does to the files in grafana/ before and after it asks InfluxDB.

use std::collections::BTreeMap;

use serde_json::Value;

use super::read;
use crate::storage::server::Server;

pub const DASHBOARDS: [&str; 4] = ["overview", "battery", "control", "health"];
pub const DATABASE: &str = "wattloop";

/// What a user has picked at the top of a dashboard, in Berlin.
pub struct View<'a> {
    pub site: &'a str,
    pub devices: &'a [&'a str],
    pub from_s: i64,
    pub to_s: i64,
}

impl View<'_> {
    pub fn expand(&self, query: &Value) -> String {
        let range = format!("time >= {}000ms and time <= {}000ms", self.from_s, self.to_s);
        let devices: Vec<_> = self.devices.iter().map(|name| regex_format(name)).collect();
        let query = (query.as_str().unwrap())
            .replace("${site:regex}", &regex_format(self.site))
            .replace("${device:regex}", &format!("({})", devices.join("|")))
            .replace("${__timezone}", "Europe/Berlin")
            .replace("$timeFilter", &range)
            // Below the panels' least intervals, so that a run of seconds spans several.
            .replace("$__interval", "1s");
        assert!(!query.replace("$/", "").contains('$'), "an unknown variable in {query}");
        query
    }
}

/// The characters are those of Grafana's `escapeRegex`.
fn regex_format(name: &str) -> String {
    let escape = |c| r"\^$*+?.()|[]{}/".contains(c).then_some('\\').into_iter().chain([c]);
    name.chars().flat_map(escape).collect()
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().filter(|items| !items.is_empty()).expect("a list with something in it")
}

pub fn dashboard(name: &str) -> Value {
    serde_json::from_str(&read(&format!("grafana/dashboards/{name}.json"))).unwrap()
}

pub fn panel_query(name: &str, title: &str) -> Value {
    let dashboard = dashboard(name);
    let panel = list(&dashboard["panels"]).iter().find(|panel| panel["title"] == title);
    panel.unwrap()["targets"][0]["query"].clone()
}

/// The sites for which an alert rule's condition holds at `now_s`.
pub fn firing(server: &Server, uid: &str, now_s: i64) -> Vec<String> {
    let file: Value =
        serde_json::from_str(&read("grafana/provisioning/alerting/wattloop.json")).unwrap();
    let rule = list(&file["groups"][0]["rules"]).iter().find(|rule| rule["uid"] == uid).unwrap();
    let step = |id: &Value| list(&rule["data"]).iter().find(|step| step["refId"] == *id).unwrap();
    let threshold = &step(&rule["condition"])["model"];
    let reduce = &step(&threshold["expression"])["model"];
    let source = step(&reduce["expression"]);
    assert_eq!(reduce["reducer"], "last");

    let ago = |end: &str| now_s - source["relativeTimeRange"][end].as_i64().unwrap();
    let view = View { site: "", devices: &[], from_s: ago("from"), to_s: ago("to") };
    let mut last = BTreeMap::new();
    for mut row in server.rows(DATABASE, &view.expand(&source["model"]["query"])) {
        row.remove("time");
        last.insert(row["site"].as_str().unwrap().to_owned(), row.values().find_map(Value::as_f64));
    }
    let evaluator = &threshold["conditions"][0]["evaluator"];
    let limit = evaluator["params"][0].as_f64().unwrap();
    last.retain(|_, value| match evaluator["type"].as_str() {
        Some("gt") => value.unwrap() > limit,
        Some("lt") => value.unwrap() < limit,
        _ => panic!("an unknown evaluator: {evaluator}"),
    });
    last.into_keys().collect()
}
