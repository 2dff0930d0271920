use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::*;
use crate::status::{DeviceStatus, Measured};
use crate::web::{assets, metrics};

#[test]
fn the_description_lists_exactly_the_routes_and_their_methods() {
    let described: Value = serde_json::from_str(routes::OPENAPI).unwrap();
    let paths = described["paths"].as_object().unwrap();
    let routed: BTreeSet<_> = routes::api().into_iter().map(|(path, _)| path).collect();
    assert_eq!(paths.keys().map(String::as_str).collect::<BTreeSet<_>>(), routed);
    let server = Server::new("");
    for (path, operations) in paths {
        for method in ["get", "put", "post", "delete", "patch"] {
            let line = format!("{} {}", method.to_uppercase(), path.replace("{name}", "a"));
            let is_routed = ![404, 405].contains(&server.send(&line, &[], "").code);
            assert_eq!(is_routed, operations.get(method).is_some(), "{line}");
        }
    }
}

#[test]
fn every_file_of_the_page_is_embedded() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/web/page");
    let (mut found, mut paths) = (BTreeSet::new(), vec![page.clone()]);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if !path.ends_with("types.d.ts") {
            found.insert(path.strip_prefix(&page).unwrap().display().to_string());
        }
    }
    assert_eq!(found, assets::FILES.iter().map(|(name, _)| name.to_string()).collect());
}

#[test]
fn health_fails_while_the_cycle_is_stalled() {
    let server = Server::new("");
    assert_eq!(server.get("/healthz").code, 200);
    lock(&server.daemon.status).stalled = Some("no cycle for 9 s".to_owned());
    eventually(|| server.get("/healthz").code == 503);
    assert_eq!(server.get("/healthz").json()["error"], "no cycle for 9 s");
}

#[test]
fn the_stream_follows_the_status() {
    let server = Server::new("");
    let mut stream = server.open("GET /api/v1/stream HTTP/1.0\r\nHost: localhost\r\n\r\n");
    assert_eq!(read_head(&mut stream).0, 200);
    let mut next_site = || {
        let event = read_until(&mut stream, "\n\n");
        serde_json::from_str::<Status>(event.strip_prefix("data: ").unwrap()).unwrap().site
    };
    assert_eq!(next_site(), "");
    lock(&server.daemon.status).site = "two\n\nlines".to_owned();
    assert!((0..90).any(|_| next_site() == "two\n\nlines"));
}

#[test]
fn a_refused_change_says_why() {
    let server = Server::new("");
    let malformed = server.send("PUT /api/v1/meter", &[], r#"{"watts": 1}"#);
    assert!(malformed.code == 400 && malformed.body.contains("grid_w"));
    let unwanted = server.send("POST /api/v1/resume", &[], "");
    assert_eq!((unwanted.code, &unwanted.json()["error"]), (422, &"nothing to resume".into()));
}

#[test]
fn metrics_escape_labels_and_leave_out_what_is_missing() {
    let measured = |value| Measured { value, age_s: None };
    let status = Status {
        signals: [("pv_w".into(), measured(Some(5.0))), ("grid_w".into(), measured(None))].into(),
        devices: vec![DeviceStatus { name: "a\"} 1\n\\".to_owned(), ..Default::default() }],
        ..Default::default()
    };
    let text = metrics::render(&status, |_| None);
    let has = |wanted| text.lines().any(|line| line == wanted);
    assert!(has(r#"wattloop_device_online{device="a\"} 1\n\\"} 0.0"#), "{text}");
    assert!(has(r#"wattloop_power_watts{signal="pv"} 5.0"#) && !text.contains("grid"), "{text}");
}
