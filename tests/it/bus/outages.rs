//! Devices, adapters and databases that are not there.

use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::control::rig::*;
use crate::simulator::Simulator;
use crate::support::{free_port, wait_for};

#[test]
fn it_starts_without_its_adapter_or_database_and_survives_replugging() {
    let influx =
        format!("[influx.main]\nurl = 'http://127.0.0.1:{}'\ndatabase = 'd'\n", free_port());
    let site_file = [head("serial", "adapter", "wattsonic-ems"), influx, control(), charging()];
    let plugged_in = || Simulator::pty("wattsonic-ems", &STEADY);
    let mut rig = Rig::with(plugged_in(), &site_file.concat().replace("200ms", "500ms"));
    rig.start().daemon().wait_for_log("check that the adapter is plugged in");
    let adapter = rig.folder.path("adapter");
    symlink(&rig.simulator.address, &adapter).unwrap();
    rig.reaches("battery_w", -2000.0);

    rig.shows("/devices/0/online", true);
    let serial = rig.status()["devices"][0]["serial_number"].clone();
    rig.simulator = plugged_in();
    rig.simulator.send(&format!("serial {}", serial.as_str().unwrap()));
    rig.shows("/devices/0/online", false);
    std::fs::remove_file(&adapter).unwrap();
    symlink(&rig.simulator.address, &adapter).unwrap();
    rig.reaches("battery_w", -2000.0);
    assert_eq!(rig.simulator.requests().iter().filter(|r| r["address"] == 10000).count(), 1);
    assert!(rig.status()["outputs"][0]["problem"].is_string());
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn a_silent_device_is_reported_once_and_leaves_a_gap() {
    let mut rig = Rig::wattsonic(&[QUICK_POLLS, METER, QUICK_POLLS].concat());
    rig.edit("[device.inverter]", "timeout = '300ms'\n[device.inverter]");
    rig.simulator.send("silence 1");
    rig.start().daemon().wait_for_log("meter: offline: no reply; check the unit id");
    let status = rig.shows("/signals/battery_w/value", 1000.0);
    assert!(status["devices"][1]["errors"]["timeout"].as_u64().unwrap() >= 1);
    assert_eq!(status["signals"]["load_w"]["value"], Value::Null);
    rig.simulator.send("load 1500");
    rig.simulator.send("answer 1");
    rig.shows("/signals/load_w/value", 1500.0);
    rig.stop();
    assert_eq!(rig.daemon().stderr().matches("meter: offline").count(), 1);
    assert!(rig.exported("--measurement site", "load_w").iter().all(|load_w| *load_w == 1500.0));
}

#[test]
fn one_dead_device_of_three_leaves_the_others_nine_tenths_of_the_line() {
    const FLAT_OUT: &str = "poll = { fast = 'max' }\n";
    let options = ["--baud", "9600", "--also", "eastron-sdm630@1", "--also", "eastron-sdm120@2"];
    let simulator = Simulator::pty("wattsonic-ems", &options);
    let third =
        "[device.third]\nbus = 'main'\nunit = 2\nprofile = 'eastron-sdm120'\nrole = 'none'\n";
    let first = head("serial", &simulator.address, "wattsonic-ems");
    let mut rig =
        Rig::with(simulator, &[&first, FLAT_OUT, METER, FLAT_OUT, third, FLAT_OUT].concat());
    rig.start().shows("/devices/2/online", true);
    rig.simulator.send("silence 2");
    rig.shows("/devices/2/online", false);

    // From one probe to the next: what is not spent waiting for the dead one goes to the others.
    let earlier = rig.simulator.requests().len();
    let round = wait_for("two probes", || {
        let trace = rig.simulator.requests().split_off(earlier);
        let mut probes = (0..trace.len()).filter(|index| trace[*index]["unit"] == 2);
        Some(trace[probes.next()?..=probes.next()?].to_vec())
    });
    let at_us = |request: &Value| request["request_us"].as_i64().unwrap();
    let lost_us = at_us(&round[1]) - at_us(&round[0]);
    let whole_us = at_us(round.last().unwrap()) - at_us(&round[0]);
    assert!(lost_us * 10 <= whole_us, "{lost_us} µs of {whole_us}");
    for unit in [247, 1] {
        assert!(round.iter().filter(|request| request["unit"] == unit).count() >= 5);
    }
}
