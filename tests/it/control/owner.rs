//! The inverter stays its owner's: nothing unasked is written, and the settings always go back.

use rustix::process::Signal;

use super::rig::*;
use crate::support::wait_until;

#[test]
fn a_site_without_control_sends_no_write() {
    let mut rig = Rig::wattsonic(&[QUICK_POLLS, METER].concat());
    rig.start().shows("/signals/load_w/value", 1000.0);
    rig.run("override hold").fails_with(1, &["only logs"]);
    rig.stop();
    assert_eq!(rig.run("release").success().trim(), "Nothing to release.");
    assert_eq!(rig.simulator.writes(), []);
    assert!(rig.exported("--measurement site", "load_w").contains(&1000.0));
}

#[test]
fn a_dry_run_records_its_decisions_and_sends_no_write() {
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.start_with(&["run", "--dry-run"]).enters("dry_run");
    rig.run("write inverter backup_enabled on").fails_with(1, &["dry run"]);
    rig.let_cycles_pass(3);
    rig.stop();
    assert_eq!(rig.simulator.writes(), []);
    let stored = rig.run("export --measurement control --format line").success();
    assert!(stored.contains("asked_w=-2000") && !stored.contains("applied_w"), "{stored}");
}

#[test]
fn an_interrupt_gives_the_settings_back() {
    let mut rig = Rig::charging();
    assert_eq!(rig.signal_and_wait(Signal::INT), Some(0));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
}

#[test]
fn release_gives_the_settings_back_after_a_kill() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    assert_eq!(rig.simulator.get(MODE), EMS_BATTERY);
    rig.edit(&(control() + &charging()), "");
    assert!(rig.run("release").success().contains("settings are back"));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
    let writes = rig.simulator.writes();
    assert_eq!(rig.run("release").success().trim(), "Nothing to release.");
    assert_eq!(rig.simulator.writes(), writes);
}

#[test]
fn the_start_after_a_kill_does_not_take_its_own_mode_for_the_owners() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    rig.edit("-2000", "-3000");
    rig.start().reaches("battery_w", -3000.0);
    rig.stop();
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
}

#[test]
fn release_keeps_a_mode_that_the_owner_has_set_since_the_kill() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    rig.simulator.send("set 50000 0x0103");
    rig.run("release").success();
    assert_eq!(rig.simulator.get(MODE), 0x0103);
}

#[test]
fn it_yields_to_a_changed_mode_until_it_is_told_to_resume() {
    let mut rig = Rig::charging();
    rig.simulator.send("set 50000 0x0101");
    assert!(rig.enters("yielded").contains("work_mode is now general"));
    rig.run("override hold").fails_with(1, &["yielded"]);
    rig.let_cycles_pass(5);
    assert_eq!(rig.simulator.get(MODE), GENERAL);
    rig.run("resume").success();
    rig.reaches("battery_w", -2000.0);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn one_process_at_a_time_controls_an_inverter() {
    let rig = Rig::charging();
    rig.run("run").fails_with(1, &["another wattloop is running"]);
    rig.run("release").fails_with(1, &["another wattloop is running"]);
    let elsewhere = site(&std::fs::read_to_string(rig.folder.path("wattloop.toml")).unwrap());
    elsewhere.run(&["run"]).fails_with(1, &["another wattloop is controlling unit 247"]);
    rig.enters("active");
}

#[test]
fn the_flash_budget_outlasts_restarts_and_never_bars_the_way_back() {
    let mut rig = Rig::wattsonic(&[&control(), "flash_writes_per_day = 1\n", &charging()].concat());
    rig.start().reaches("battery_w", -2000.0);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
    let writes = rig.simulator.writes();
    rig.start();
    wait_until("the budget to be named", || rig.enters("fail_safe").contains("budget of 1 flash"));
    let spent = &rig.simulator.state()["devices"][0]["persistent_writes"];
    assert_eq!(&rig.status()["control"]["flash_writes"], spent);
    rig.stop();
    assert_eq!(rig.simulator.writes(), writes);
}

#[test]
fn a_steady_setpoint_is_not_written_again() {
    let rig = Rig::charging();
    rig.let_cycles_pass(2);
    let writes = rig.simulator.writes();
    rig.let_cycles_pass(12);
    assert_eq!(rig.simulator.writes(), writes);
}

#[test]
fn an_override_outranks_the_strategies_keeps_the_limits_and_ends() {
    let rig = Rig::charging();
    rig.run("override discharge 9000 --for 1h").success();
    rig.reaches("battery_w", 5000.0);
    let control = &rig.shows("/control/decided_by", "override")["control"];
    assert_eq!(control["limited_by"], "configured power");
    assert!((3000.0..=3600.0).contains(&control["override"]["remaining_s"].as_f64().unwrap()));
    rig.run("override clear").success();
    rig.reaches("battery_w", -2000.0);

    rig.run("override charge 700 --for 2s").success();
    rig.daemon().wait_for_log("the override has expired");
    rig.reaches("battery_w", -2000.0);
    assert!(rig.written(BATTERY_SETPOINT).contains(&vec![-70_i16 as u16]));
    rig.run("override hold --for 25h").fails_with(2, &["24 hours"]);
    rig.run("override charge nan").fails_with(2, &["give watts"]);
}

#[test]
fn status_says_what_is_being_done_and_why() {
    let mut rig = Rig::charging();
    rig.shows("/signals/grid_w/value", 3000.0);
    let status = rig.shows("/control/applied_w", -2000.0);
    assert_eq!(status["devices"][0]["model"], "WTS-10KW-3P");
    let text = rig.run("status").success();
    for words in ["grid  3000 W in", "fixed-power sets battery to -2000 W", "of 48 flash writes"] {
        assert!(text.contains(words), "no `{words}` in:\n{text}");
    }
    rig.stop();
    rig.run("status").fails_with(1, &["no daemon is running"]);
}
