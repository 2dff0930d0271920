//! `wattloop verify` as an owner runs it. Its findings are tested in virtual time, in the crate.

use rustix::process::Signal;

use super::rig::*;

fn site() -> Rig {
    let rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.simulator.send("set 50000 0x0102");
    rig
}

#[test]
fn a_reversed_meter_fails_until_its_line_is_added_and_a_later_change_undoes_the_proof() {
    let mut rig = site();
    rig.simulator.send("grid-gain -1 1");
    assert!(rig.run("check").success().contains("Unverified"));
    let failed = rig.run("verify --yes");
    assert!(failed.stdout.contains("In the site file: invert = true, under [device.meter]"));
    failed.fails_with(1, &["the site is not verified"]);

    rig.edit("[device.meter]", "[device.meter]\ninvert = true");
    let report = rig.run("verify --yes --json").json();
    assert_eq!((&report["passed"], &report["meter_lag_s"]), (&true.into(), &0.0.into()));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
    assert!(rig.run("check").success().contains("Verified on"));
    rig.start().shows("/control/verified", true);
    rig.run("verify --yes").fails_with(1, &["another wattloop is running this site"]);
    rig.stop();

    rig.edit("invert = true", "");
    assert!(rig.run("check").success().contains("Unverified"));
}

#[test]
fn without_a_yes_nothing_is_written() {
    let rig = site();
    rig.run("verify").fails_with(1, &["charges and discharges", "nothing was done"]);
    assert!(rig.simulator.writes().is_empty());
    rig.edit(&[&control(), FED, &charging()].concat(), "");
    rig.run("verify --yes").fails_with(2, &["only logs"]);
}

#[test]
fn a_signal_midway_gives_the_owners_settings_back() {
    for signal in [Signal::INT, Signal::HUP, Signal::TSTP] {
        let rig = site();
        rig.simulator.send("lag 5 1");
        let mut verify = rig.folder.start(&["verify", "--yes"]);
        rig.reaches("battery_w", -600.0);
        assert_eq!(verify.stop(signal).code(), Some(1));
        assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
        assert!(!rig.folder.path("data/verification.json").exists());
    }
}
