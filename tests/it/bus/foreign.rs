//! Control against pymodbus, which holds raw words from the vendor's tables and refuses the rest.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::control::rig::*;
use crate::support::{Folder, Process, python, repository, wait_for, wait_until};

fn registers() -> Value {
    json!({ "247": { "holding": {
        "10000": [0x4131, 0x3233, 0, 0, 0, 0, 0, 0, 0x1E04], // "A123", a WTS-10KW-3P
        "10994": [0xFFFF, 0xFF9C, 0xFFFF, 0xFF38, 0xFFFF, 0xFED4, 0xFFFF, 0xFDA8], // 600 W imported
        "11016": [0, 900],
        "11028": [0, 400],
        "40254": [4000],
        "40258": [0, 500],
        "42005": [250, 250],
        "43000": [6250],
        "50000": [0x0102],
        "50202": [0, 0, 0, 0, 0, 7, 0, 0, 0, 0],
    }}})
}

#[test]
fn pymodbus_understands_the_commands_and_the_way_back() {
    let Some(python) = python() else { return };
    let map = Folder::new();
    map.write("map.json", registers().to_string());
    let script = repository().join("tests/it/support/register_server.py");
    let server =
        Process::start(Command::new(python).arg(script).arg(map.path("map.json")).arg("--rtu"));
    let lines = || -> Vec<Value> {
        server.stdout().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    };
    let port = wait_for("pymodbus", || lines().first().map(|line| line["listening"].clone()));
    let site_file = head("rtu_over_tcp", &format!("127.0.0.1:{port}"), "wattsonic-ems");
    let folder = site(&[site_file, control().replace("200ms", "1s"), charging()].concat());
    let mut daemon = folder.start(&["run"]);
    let writes = || -> Vec<Value> {
        lines()[1..].iter().map(|write| json!([write["address"], write["values"]])).collect()
    };
    wait_until("the setpoint", || writes().len() >= 5);
    // The owner's old setpoint would come to life with the mode, so it is zeroed first.
    let commands = json!([
        [50207, [0]],
        [50000, [0x0303]],
        [50210, [0]],
        [50208, [1000, 64536]],
        [50207, [65336]]
    ]);
    assert_eq!(json!(writes()), commands);
    wait_until("the readings", || {
        let signals = &folder.run(&["status", "--json"]).json()["signals"];
        let value = |name: &str| signals[name]["value"].as_f64().unwrap_or_default();
        ["grid_w", "battery_w", "pv_w", "load_w", "soc_pct"].map(value)
            == [600.0, 500.0, 400.0, 1500.0, 62.5]
    });
    assert!(daemon.stop(Signal::TERM).success());
    assert_eq!(json!(writes()[5..7]), json!([[50208, [0, 0]], [50000, [0x0102]]]));
    let read = folder.run(&["read", "inverter", "battery_setpoint_w", "--json"]).json();
    assert_eq!(read["signals"][0]["value"], 70.0);
}
