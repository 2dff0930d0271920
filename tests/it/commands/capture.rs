//! `wattloop capture`, and serving what it has saved.

use serde_json::{Value, json};

use crate::simulator::Simulator;
use crate::support::{Folder, wait_until};

const STEADY: [&str; 6] = ["--load-w", "1500", "--pv-w", "1500", "--soc-pct", "64"];

fn site(simulator: &Simulator, profile: &str) -> Folder {
    let address = &simulator.address;
    Folder::with_site(&format!(
        "web.listen = '127.0.0.1:0'\nbus.main.tcp = '{address}'\ndevice.it = {{ bus = 'main', profile = '{profile}' }}"
    ))
}

fn read(folder: &Folder, signals: &[&str]) -> Vec<Value> {
    let scan = folder.run(&[&["read", "it", "--json"], signals].concat()).json();
    scan["signals"].as_array().unwrap().iter().map(|signal| signal["value"].clone()).collect()
}

/// All of a table's registers as text.
fn text(table: &Value) -> String {
    let words = table.as_object().unwrap().values().map(|word| word.as_u64().unwrap() as u16);
    words.flat_map(u16::to_be_bytes).map(char::from).collect()
}

#[test]
fn a_capture_is_served_as_the_same_device_under_another_serial_number() {
    for profile in ["fronius-gen24", "sungrow-sh", "deye-3p", "aecc-storage"] {
        let simulator = Simulator::tcp(profile, &STEADY);
        // Its own ends as the stand-in does.
        simulator.send("serial 2253030238");
        let owners = site(&simulator, profile);
        assert!(
            owners.run(&["capture", "it", "--output", "it.json"]).success().starts_with("Saved")
        );
        assert_eq!(simulator.writes(), []);
        let served = Simulator::of_capture(&owners.path("it.json"));
        let ours = site(&served, profile);
        let signals = ["soc_pct", "pv_w", "battery_w"];
        assert_eq!(read(&ours, &signals), read(&owners, &signals), "{profile}");
        assert_eq!(read(&ours, &["soc_pct"]), [64.0], "{profile}");
        assert_ne!(read(&ours, &["serial_number"]), read(&owners, &["serial_number"]), "{profile}");
        let found = Folder::new().run(&["init", "--tcp", &served.address, "--unit", "1"]).success();
        assert!(found.contains(&format!("Found {profile} ")), "{found}");
    }
}

#[test]
fn it_goes_through_a_running_daemon_and_leaves_no_serial_number_of_a_meter_either() {
    let simulator = Simulator::tcp("fronius-gen24", &STEADY);
    let folder = site(&simulator, "fronius-gen24");
    let _daemon = folder.start(&["run"]);
    wait_until("the daemon", || folder.run(&["status"]).stdout.contains("it"));
    let capture = folder.run(&["capture", "it"]).json();
    let meter = &capture["other_units"][0];
    assert_eq!((&capture["unit"], &meter["unit"]), (&json!(1), &json!(200)));
    assert!(
        text(&capture["holding"]).contains("Fronius") && text(&meter["holding"]).contains("SunS")
    );
    assert!(!text(&meter["holding"]).contains("SIM000000200"));
}

#[test]
fn an_unknown_device_is_described_by_init_and_can_be_captured() {
    let folder = Folder::new();
    // "ACME" where a Huawei has its serial number, and then a serial number of its own.
    let words = [0x4143, 0x4D45, 0x2037, 0x3733, 0x3132, 0x3334, 0x3536, 0, 0, 0];
    let mut holding: serde_json::Map<_, _> =
        (30015..).zip(words).map(|(at, word)| (at.to_string(), json!(word))).collect();
    holding.insert("700".to_owned(), json!(42));
    folder.write("acme.json", json!({ "unit": 1, "holding": holding }).to_string());
    let device = Simulator::of_capture(&folder.path("acme.json"));
    let target = ["--tcp", &device.address, "--unit", "1"];
    let command = format!("wattloop capture {}", target.join(" "));
    folder
        .run(&[&["init"], &target[..]].concat())
        .fails_with(1, &["holding 30015: \"ACME 773123456\"", &command]);
    let capture = folder.run(&[&["capture", "--registers", "700"], &target[..]].concat()).json();
    let saved = text(&capture["holding"]);
    assert!(saved.contains("ACME") && !saved.contains("123456"), "{saved:?}");
    assert_eq!(capture["holding"]["700"], 42);
}

#[test]
fn a_file_that_is_no_capture_is_refused_with_its_cause() {
    let folder = Folder::new();
    for (content, cause) in [
        ("{", "line 1"),
        (r#"{"unit": 1}"#, "no register"),
        (r#"{"unit": 1, "holding": {"70000": 1}}"#, "70000"),
        (r#"{"unit": 1, "holding": {"1": -1}}"#, "u16"),
    ] {
        folder.write("wrong.json", content);
        folder
            .run(&["simulate", "--capture", "wrong.json", "--tcp", "127.0.0.1:0"])
            .fails_with(2, &["wrong.json", cause]);
    }
}

#[test]
fn digits_that_run_across_two_firmware_versions_are_no_serial_number() {
    let simulator = Simulator::tcp("goodwe-et", &STEADY);
    let owners = site(&simulator, "goodwe-et");
    owners.run(&["capture", "it", "--output", "it.json"]).success();
    let served = Simulator::of_capture(&owners.path("it.json"));
    let signals = ["firmware", "arm_firmware"];
    assert_eq!(read(&site(&served, "goodwe-et"), &signals), read(&owners, &signals));
}

#[test]
fn an_option_outside_its_choices_is_refused() {
    let site = "bus.main.tcp = '127.0.0.1:1'
        device.it = { bus = 'main', profile = 'deye-1p', options = { grid_step_w = -10 } }";
    Folder::with_site(site).run(&["capture", "it"]).fails_with(2, &["one of 0, 1, 10"]);
}
