//! Each device is given back by what the ledger holds, whatever has become of the site file.

use std::fs;

use rustix::process::Signal;

use super::rig::*;
use crate::simulator::Simulator;
use crate::support::relay::Relay;

fn killed() -> Rig {
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.simulator.send("set 50000 0x0102");
    rig.start().reaches("battery_w", -2000.0);
    rig.signal_and_wait(Signal::KILL);
    rig
}

#[track_caller]
fn assert_released(rig: &Rig) {
    assert!(rig.run("release").success().contains("settings are back"));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
}

#[test]
fn no_mistake_in_the_site_file_stands_in_the_way() {
    for (right, wrong) in [
        ("eastron-sdm630", "eastron-sdm63"),
        ("wattsonic-ems", "wattsonic-em"),
        ("[bus.main]", "[bus.main"),
        ("tcp = '127.0.0.1:", "tcp = '127.0.0.1:1' # "),
    ] {
        let rig = killed();
        rig.edit(right, wrong);
        assert_released(&rig);
    }
    let rig = killed();
    fs::remove_file(rig.folder.path("wattloop.toml")).unwrap();
    assert_released(&rig);
}

#[test]
fn a_mistake_in_the_users_own_profile_does_not_either() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    rig.folder.write("base.toml", "include = ['wattsonic-ems']");
    rig.folder.write("own.toml", "include = ['base.toml']");
    rig.edit("wattsonic-ems", "own.toml");
    rig.simulator.send("set 50000 0x0102");
    rig.start().reaches("battery_w", -2000.0);
    rig.signal_and_wait(Signal::KILL);
    rig.folder.write("base.toml", "include = [");
    assert_released(&rig);
}

#[test]
fn an_inverter_that_has_moved_is_found_by_the_site_file() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    let real = format!("tcp = '{}'", rig.simulator.address);
    let relay = Relay::to(&rig.simulator.address);
    rig.edit(&real, &format!("tcp = '{}'", relay.address));
    rig.simulator.send("set 50000 0x0102");
    rig.start().reaches("battery_w", -2000.0);
    rig.signal_and_wait(Signal::KILL);
    rig.edit(&format!("tcp = '{}'", relay.address), &real);
    relay.close();
    assert_released(&rig);
}

#[test]
fn a_device_that_does_not_answer_keeps_no_other_from_its_settings() {
    let roof = "[device.roof]\nbus = 'main'\nunit = 2\nprofile = 'goodwe'\nrated_w = 10000\n";
    let rest = [roof, &control(), "curtail = 'roof'\n", &strategy("export-limit", "")];
    let mut rig =
        Rig::new("wattsonic-ems", &["--also", "goodwe@2", "--soc-pct", "100"], &rest.concat());
    rig.simulator.send("second-pv 3000");
    rig.start().reaches("second_pv_w", 1000.0);
    rig.signal_and_wait(Signal::KILL);
    rig.simulator.send("silence");
    rig.run("release").fails_with(1, &["inverter does not have its owner's settings back"]);
    rig.reaches("second_pv_w", 3000.0);
}

#[test]
fn switching_to_another_inverter_gives_the_old_one_back() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    let other = Rig::with(Simulator::tcp("wattsonic-ems", &STEADY), "");
    let tables = format!(
        "[bus.other]\ntcp = '{}'\n[device.other]\nbus = 'other'\nprofile = 'wattsonic-ems'\n[battery]",
        other.simulator.address
    );
    rig.edit("[battery]", &tables);
    rig.edit("inverter = 'inverter'", "inverter = 'other'");
    rig.start();
    other.reaches("battery_w", -2000.0);
    rig.holds(MODE, ECONOMIC);
}

#[test]
fn an_inverter_that_has_left_the_site_file_is_named_and_can_still_be_released() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    let other = Rig::with(Simulator::tcp("wattsonic-ems", &STEADY), "");
    other.simulator.send("serial NEW");
    rig.edit(&rig.simulator.address, &other.simulator.address);
    rig.edit("[battery]", "serial_number = 'NEW'\n[battery]");
    rig.start();
    other.reaches("battery_w", -2000.0);
    assert!(rig.has_problem("left_forced").contains("wattloop release"));
    rig.stop();
    assert_released(&rig);
}

#[test]
fn a_new_name_and_a_new_address_lose_nothing() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    let relay = Relay::to(&rig.simulator.address);
    rig.edit(&rig.simulator.address, &relay.address);
    rig.edit("device.inverter", "device.hybrid");
    rig.edit("inverter = 'inverter'", "inverter = 'hybrid'");
    rig.edit("-2000", "-3000");
    rig.start().reaches("battery_w", -3000.0);
    rig.is_rid_of("left_forced");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}
