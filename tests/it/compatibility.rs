//! What users wrote for the first release, and what it stored, works as it did.

use std::fs;
use std::path::PathBuf;

use crate::control::rig::*;
use crate::simulator::Simulator;
use crate::support::{repository, wait_for, wait_until};

fn fixture(name: &str) -> PathBuf {
    repository().join("tests/fixtures/release-1").join(name)
}

/// The fixture's site file and these of its stored files, with a simulator at its address.
fn restored(folder: &str, files: &[&str], options: &[&str]) -> Rig {
    let simulator = Simulator::tcp("wattsonic-ems", options);
    let site_file = fs::read_to_string(fixture(folder).join("wattloop.toml")).unwrap();
    let rig = Rig {
        daemon: None,
        folder: site(&site_file.replace("127.0.0.1:15020", &simulator.address)),
        simulator,
    };
    for name in files {
        let target = rig.folder.path("data").join(name);
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(fixture(folder).join(name), target).unwrap();
    }
    rig
}

#[test]
fn a_ledger_that_a_kill_left_gives_the_settings_back() {
    let rig = restored("killed", &["control.ledger"], &["--also", "goodwe@2"]);
    for line in
        ["second-pv 6000", "set 256 20 2", "set 50000 0x0303", "set 50207 -500", "pin 43000 0xFFFF"]
    {
        rig.simulator.send(line);
    }
    rig.edit("battery_w = -2000 }", "battery_w = ");
    rig.run("release").success();
    assert_eq!(
        [MODE, BATTERY_SETPOINT, AC_UPPER].map(|at| rig.simulator.get(at)),
        [ECONOMIC, 0, 900]
    );
    rig.reaches("second_pv_w", 6000.0);
}

#[test]
fn energy_totals_and_plugin_state_go_on() {
    let files = ["control.ledger", "energy.json", "plugin-state/witness-ba1c566a"];
    let mut rig = restored("stopped", &files, &STEADY);
    let witness = repository().join("tests/fixtures/plugins/witness-1.0.0.wasm");
    fs::copy(witness, rig.folder.path("witness.wasm")).unwrap();
    // The inverter's lifetime PV counter, in 0.1 kWh: 1 kWh more than the file's 7150.3.
    rig.simulator.send("pin 41112 1");
    rig.simulator.send(&format!("pin 41113 {}", 71_513 - 65_536));
    rig.start();
    wait_until("the PV total", || {
        rig.status()["signals"]["pv_kwh"]["value"]
            .as_f64()
            .is_some_and(|kwh| (kwh - 1.3).abs() < 0.01)
    });
    let calls = wait_for("the witness", || {
        rig.status()["control"]["strategies"][1]["metrics"]["calls"].as_f64()
    });
    assert!(calls > 180.0, "{calls}");
}

#[test]
fn a_compiled_c_strategy_steers() {
    let plugin = fixture("c-example.wasm").display().to_string();
    let mut rig = Rig::wattsonic(&(control() + &strategy(&plugin, "reserve_pct = 0")));
    rig.start().shows("/control/reason", "following the load");
    rig.reaches("battery_w", 1000.0);
    rig.enters("active");
}

#[test]
fn the_example_site_files_pass_check() {
    let examples: Vec<_> = fs::read_dir(fixture("examples")).unwrap().flatten().collect();
    assert_eq!(examples.len(), 5);
    for example in examples {
        crate::documentation::assert_passes_check(&example.path());
    }
}
