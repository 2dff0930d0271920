//! The one list of problems: each part raises into it, and each ends with its cause.

use rustix::process::Signal;

use super::rig::*;
use crate::support::{free_port, wait_until};

#[test]
fn a_refused_reload_and_an_edit_that_waits_stand_until_they_are_dealt_with() {
    let rig = Rig::charging();
    rig.edit("battery_w", "batery_w");
    assert!(rig.has_problem("reload_refused").contains("did you mean `battery_w`?"));
    rig.edit("batery_w", "battery_w");
    rig.is_rid_of("reload_refused");

    rig.edit("max_charge_w = 5000", "max_charge_w = 1200");
    assert!(rig.has_problem("reload_waiting").contains("SIGHUP reloads battery"));
    rig.daemon().signal(Signal::HUP);
    rig.is_rid_of("reload_waiting");
    rig.reaches("battery_w", -1200.0);
}

#[test]
fn services_that_are_down_are_problems() {
    let closed = format!("127.0.0.1:{}", free_port());
    let services = format!(
        "[mqtt]\nurl = 'mqtt://{closed}'\n[influx.main]\nurl = 'http://{closed}'\ndatabase = 'energy'\n\
         [forecast]\npv = 'open-meteo'\nurl = 'http://{closed}'\nlatitude = 52\nlongitude = 5\n\
         planes = [{{ peak_kw = 5, tilt_deg = 30, azimuth_deg = 180 }}]\n"
    );
    let mut rig = Rig::wattsonic(&services);
    rig.start();
    for key in ["mqtt", "output", "weather_source"] {
        rig.has_problem(key);
    }
}

#[test]
fn a_device_that_is_silent_or_has_a_fault_is_a_problem_for_that_long() {
    let mut rig = Rig::wattsonic(QUICK_POLLS);
    rig.start();
    for (cause, key, words) in
        [("fault 1", "device_fault", "ains lost"), ("silence", "device_offline", "no reply")]
    {
        rig.simulator.send(cause);
        assert!(rig.has_problem(key).contains(words));
        rig.simulator.send("mend");
        rig.is_rid_of(key);
    }
}

#[test]
fn plans_that_keep_failing_are_a_problem() {
    let planning = strategy(&misbehaving_plugin(), "misbehave = 'plan-trap'");
    let mut rig = Rig::wattsonic(&(control() + &planning));
    assert!(rig.start().has_problem("plans_failing").contains("as asked"));
    rig.enters("active");
}

#[test]
fn a_past_loss_can_be_dismissed_and_nothing_else() {
    let mut rig = Rig::wattsonic("");
    rig.folder.write("data/control.ledger", "torn");
    rig.simulator.send("silence");
    rig.start().has_problem("device_offline");
    wait_until("the hint", || {
        rig.run("status").success().contains("`wattloop dismiss ledger_damaged`")
    });
    rig.run("dismiss device_offline").fails_with(1, &["ends when its cause does"]);
    rig.run("dismiss").success();
    assert_eq!(rig.problem("ledger_damaged"), None);
    assert!(rig.problem("device_offline").is_some());
}
