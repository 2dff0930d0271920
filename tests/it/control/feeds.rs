//! The meter and BMS feeds: always sent, and never made up.

use serde_json::Value;

use super::rig::*;
use crate::support::wait_for;

const BMS_FEED: u16 = 53500;

/// Waits until the inverter has understood a feed of which this holds.
#[track_caller]
fn is_told(rig: &Rig, feed: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(feed, || Some(rig.simulator.state()["told"][feed].take()).filter(&holds))
}

#[test]
fn a_stale_meter_is_fed_as_abnormal_and_ends_the_forced_charge() {
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.start().reaches("battery_w", -2000.0);
    rig.simulator.send("silence 1");
    rig.holds(MODE, EMS_GENERAL);
    assert!(rig.enters("fail_safe").contains("grid meter"));
    is_told(&rig, "meter", |meter| meter["ok"] == false);
    assert_eq!(rig.written(METER_FEED).pop().unwrap(), [0; 7]);
    assert_eq!(rig.status()["signals"]["grid_w"]["value"], Value::Null);

    rig.simulator.send("answer 1");
    is_told(&rig, "meter", |meter| meter["ok"] == true);
    wait_for("the back-off", || rig.enters("fail_safe").contains("resuming in").then_some(()));
    rig.run("resume").success();
    rig.reaches("battery_w", -2000.0);
}

#[test]
fn the_sign_of_the_meter_feed_can_be_turned() {
    let keys = "feed_meter_invert = true\n";
    let held = strategy("fixed-power", "battery_w = 0");
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, keys, &held].concat());
    rig.simulator.send("load 100 200 300");
    rig.start();
    let import_positive = vec![1, 0, 100, 0, 200, 0, 300];
    wait_for("the feed", || {
        rig.written(METER_FEED).pop().filter(|words| *words == import_positive)
    });
}

#[test]
fn a_virtual_meter_is_what_the_inverter_regulates_on() {
    let offset = strategy("virtual-meter", "offset_w = 600");
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &offset].concat());
    rig.start().reaches("grid_w", -600.0);
    assert_eq!(rig.simulator.get(MODE), EMS_GENERAL);
}

#[test]
fn a_bms_is_passed_on_and_obeyed_and_a_stale_one_closes_both_directions() {
    let bms = "[device.bms]\nbus = 'main'\nunit = 2\nprofile = 'pylontech-hv'\n";
    let options = [&WITH_METER[..], &["--also", "pylontech-hv@2", "--bms-from-ems"]].concat();
    let rest = [METER, bms, &control(), FED, "feed_bms = true\n", &charging()].concat();
    let mut rig = Rig::new("wattsonic-ems", &options, &rest);
    rig.simulator.send("bms-limits 2 20");
    rig.start().shows("/control/limited_by", "BMS current limit");
    let told = is_told(&rig, "bms", |bms| bms["charge_allowed"] == true);
    let fed = ["charge_limit_a", "discharge_limit_a", "soc_pct"].map(|name| told[name].as_f64());
    assert_eq!(fed, [Some(2.0), Some(20.0), Some(50.0)]);
    let most_w = 2.0 * told["battery_v"].as_f64().unwrap();
    rig.reaches("battery_w", -most_w);
    let setpoints = rig.written(BATTERY_SETPOINT);
    assert!(setpoints.iter().all(|words| f64::from(words[0] as i16) * -10.0 <= most_w + 10.0));

    rig.simulator.send("silence 2");
    assert!(rig.enters("fail_safe").contains("BMS"));
    is_told(&rig, "bms", |bms| bms["discharge_allowed"] == false);
    let words = rig.written(BMS_FEED).pop().unwrap();
    assert_eq!(words.len(), 24);
    // The permissions of 53508, and the current limits at 53516 and 53518.
    assert_eq!([words[8] >> 8, words[16], words[18]], [0, 0, 0]);
    rig.reaches("battery_w", 0.0);
}
