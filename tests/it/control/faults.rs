//! Plugins and inverters that go wrong under control.

use super::rig::*;
use crate::support::wait_until;

/// The plugin restricts the charging of the strategy after it, until it fails.
fn falls_back_from_a_plugin_that_does(misbehaviour: &str, cause: &str) {
    let params = format!("misbehave = '{misbehaviour}', after_cycles = 10, max_battery_w = 300");
    let first = strategy(&misbehaving_plugin(), &params);
    let second = strategy("fixed-power", "battery_w = 4000");
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &first, &second].concat());
    rig.start().holds(MODE, EMS_GENERAL);
    let reason = rig.enters("fail_safe");
    assert!(reason.contains("strategy misbehave failed") && reason.contains(cause), "{reason}");
    rig.reaches("battery_w", 1000.0);
    let feeds = rig.written(METER_FEED).len();
    wait_until("the feed to go on", || rig.written(METER_FEED).len() > feeds + 3);
    rig.stop();
    assert_eq!(rig.written(MODE), [[EMS_BATTERY], [EMS_GENERAL], [GENERAL]]);
    let setpoints = rig.written(BATTERY_SETPOINT);
    assert!(setpoints.contains(&vec![30]) && !setpoints.contains(&vec![400]), "{setpoints:?}");
    assert!(rig.run("export --measurement event").success().contains("fail_safe"));
}

#[test]
fn a_looping_plugin_means_fail_safe_with_the_feed_kept_up() {
    falls_back_from_a_plugin_that_does("loop", "fuel");
}

#[test]
fn a_trapping_plugin_means_fail_safe_with_the_feed_kept_up() {
    falls_back_from_a_plugin_that_does("trap", "trapped");
}

#[test]
fn a_memory_hungry_plugin_means_fail_safe_with_the_feed_kept_up() {
    falls_back_from_a_plugin_that_does("memory", "memory");
}

#[test]
fn an_inverter_that_restarts_is_set_up_again() {
    let rig = Rig::charging();
    rig.let_cycles_pass(2);
    rig.simulator.send("restart");
    rig.daemon().wait_for_log("setting it up again");
    rig.reaches("battery_w", -2000.0);
}

#[test]
fn an_inverter_that_was_away_is_set_up_again_and_still_goes_back_to_its_owner() {
    let mut rig = Rig::charging();
    rig.simulator.send("silence");
    rig.daemon().wait_for_log("inverter: offline");
    rig.simulator.send("restart");
    rig.simulator.send("answer");
    rig.reaches("battery_w", -2000.0);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}

#[test]
fn another_inverter_in_its_place_is_not_written_to_until_the_site_file_names_it() {
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.start().reaches("battery_w", -2000.0);
    rig.simulator.send("silence");
    rig.daemon().wait_for_log("inverter: offline");
    for line in ["serial OTHER", "restart", "set 50000 0x0103", "answer"] {
        rig.simulator.send(line);
    }
    let writes = rig.simulator.writes();
    assert!(rig.enters("blocked").contains("serial_number = \"OTHER\""));
    rig.let_cycles_pass(5);
    rig.signal_and_wait(rustix::process::Signal::KILL);
    assert_eq!(rig.simulator.writes(), writes);

    rig.edit("[device.meter]", "serial_number = 'OTHER'\n[device.meter]");
    rig.start().reaches("battery_w", -2000.0);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), 0x0103);
}

#[test]
fn refused_setpoints_mean_fail_safe() {
    let rig = Rig::charging();
    rig.simulator.send("refuse 50207");
    rig.run("override discharge 3000").success();
    rig.holds(MODE, EMS_GENERAL);
    rig.daemon().wait_for_log("fail-safe: inverter: writing battery_setpoint_w failed");
}

#[test]
fn a_gen3_is_not_sent_the_commands_of_the_first_protocol() {
    let mut rig = Rig::new("wattsonic-gen3", &[], &(control() + &charging()));
    rig.edit("wattsonic-gen3", "wattsonic-v1");
    assert!(rig.start().enters("blocked").contains("try wattsonic-gen3"));
    rig.run("write inverter ac_mode 1").fails_with(1, &["nothing was written"]);
    rig.let_cycles_pass(3);
    rig.stop();
    assert_eq!(rig.simulator.writes(), []);
}
