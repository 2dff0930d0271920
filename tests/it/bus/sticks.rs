//! Reading, steering and releasing through a Solarman stick and through GoodWe's UDP.

use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;

use crate::control::rig::*;
use crate::simulator::Simulator;
use crate::support::sticks::{STICK_SERIAL, Solarman, udp_before};

fn inverter() -> Simulator {
    Simulator::rtu_over_tcp("wattsonic-ems", &STEADY)
}

fn steers_and_releases(simulator: Simulator, transport: &str, address: &str) {
    let site_file = [head(transport, address, "wattsonic-ems"), control(), charging()].concat();
    let mut rig = Rig::with(simulator, &site_file.replace("200ms", "1s"));
    rig.simulator.send("set 50000 0x0102");
    rig.run("write inverter export_limit_pct 62.5").success();
    assert_eq!(rig.written(25103), [[625]]);
    rig.start().reaches("battery_w", -2000.0);
    rig.shows("/signals/battery_w/value", -2000.0);
    site(&site_file).run(&["run"]).fails_with(1, &["another wattloop is controlling"]);
    rig.signal_and_wait(Signal::KILL);
    std::fs::remove_file(rig.folder.path("wattloop.toml")).unwrap();
    assert!(rig.run("release").success().contains("settings are back"));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
}

#[test]
fn an_inverter_is_steered_and_released_through_a_solarman_stick() {
    let simulator = inverter();
    let stick = Solarman::before(&simulator.address);
    steers_and_releases(simulator, "solarman", &stick.address);
    assert!(stick.answered_heartbeats.load(Relaxed) > 0);
}

#[test]
fn an_inverter_is_steered_and_released_over_udp() {
    let simulator = inverter();
    let address = udp_before(&simulator.address);
    steers_and_releases(simulator, "udp", &address);
}

#[test]
fn the_copy_of_a_datagram_is_not_taken_for_the_next_reply_of_its_length() {
    let simulator = inverter();
    let site_file = head("udp", &udp_before(&simulator.address), "wattsonic-ems");
    let rig = Rig::with(simulator, &site_file);
    rig.simulator.send("pin 43000 6250");
    rig.simulator.send("pin 25103 700");
    let read = rig.run("read inverter soc_pct export_limit_pct --json").json();
    assert_eq!([0, 1].map(|index| read["signals"][index]["value"].clone()), [62.5, 70.0]);
}

#[test]
fn a_stick_names_its_silent_inverter_and_a_wrong_logger_serial() {
    let simulator = inverter();
    let stick = Solarman::before(&simulator.address);
    let mut rig = Rig::with(simulator, &head("solarman", &stick.address, "wattsonic-ems"));
    rig.edit("[device.inverter]", "logger_serial = 1234\n[device.inverter]");
    let own = STICK_SERIAL.to_string();
    rig.run("write inverter export_limit_pct 70").fails_with(1, &[&own, "`logger_serial`"]);
    assert_eq!(rig.simulator.requests().len(), 0);
    rig.edit("logger_serial = 1234", &format!("logger_serial = {own}"));
    rig.simulator.send("silence");
    assert!(rig.start().has_problem("device_offline").contains("its inverter does not"));
    assert_eq!(rig.status()["devices"][0]["errors"]["exception"].as_u64().unwrap_or(0), 0);
    rig.simulator.send("answer");
    rig.shows("/signals/battery_w/value", 1000.0);
}
