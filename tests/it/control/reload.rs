//! Changing strategies and limits under a running daemon.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;

use super::rig::*;
use crate::support::repository;

#[test]
fn a_changed_plugin_file_takes_over_with_no_gap_in_the_feed() {
    in_real_time(|| {
        let own = strategy("own.wasm", "battery_w = -2000");
        let mut rig =
            Rig::wattsonic(&[METER, &control().replace("200ms", "1s"), FED, &own].concat());
        let plugin = rig.folder.path("own.wasm");
        fs::copy(repository().join("plugins/dist/fixed-power.wasm"), &plugin).unwrap();
        rig.start().reaches("battery_w", -2000.0);
        // So that the new file is really compiled while the cycle runs.
        fs::remove_file(rig.folder.path("data/plugin-cache")).unwrap();
        fs::copy(misbehaving_plugin(), &plugin).unwrap();
        rig.shows("/control/reason", "behaving");
        rig.let_cycles_pass(1);
        feed_kept_its_cycle(&rig, Duration::from_secs(1))?;
        assert_eq!(rig.written(MODE), [[EMS_BATTERY]]);

        rig.folder.write("own.wasm", "half a file");
        rig.daemon().wait_for_log("not reloaded");
        rig.let_cycles_pass(1);
        assert_eq!(rig.enters("active"), "behaving");
        Ok(())
    });
}

#[test]
fn a_changed_parameter_is_taken_and_a_wrong_one_is_not() {
    let rig = Rig::charging();
    rig.edit("battery_w = -2000", "battery_w = 1500");
    rig.reaches("battery_w", 1500.0);
    rig.edit("battery_w = 1500", "batery_w = 3000");
    rig.daemon().wait_for_log("did you mean `battery_w`?");
    rig.let_cycles_pass(2);
    rig.shows("/control/applied_w", 1500.0);
}

#[test]
fn a_plugin_that_fails_on_its_first_call_does_not_replace_the_running_one() {
    let rig = Rig::charging();
    rig.shows("/control/decided_by", "fixed-power");
    rig.edit(&charging(), &strategy(&misbehaving_plugin(), "misbehave = 'trap'"));
    rig.daemon().wait_for_log("fails on the present readings");
    rig.let_cycles_pass(2);
    rig.shows("/control/decided_by", "fixed-power");
}

#[test]
fn a_shadow_is_recorded_and_never_applied_even_when_it_fails() {
    let params = "battery_w = 4000, misbehave = 'trap', after_cycles = 8";
    let shadow = strategy(&misbehaving_plugin(), params) + "shadow = true\n";
    let mut rig = Rig::wattsonic(&[control(), shadow, charging()].concat());
    rig.start().daemon().wait_for_log("as asked");
    rig.let_cycles_pass(3);
    rig.enters("active");
    rig.reaches("battery_w", -2000.0);
    rig.stop();
    assert!(!rig.written(BATTERY_SETPOINT).contains(&vec![400]));
    let stored = rig.run("export --measurement control --format line").success();
    let words = ["strategy=misbehave", "asked_w=4000", "shadow=1"];
    assert!(stored.lines().any(|line| words.iter().all(|word| line.contains(word))), "{stored}");
}

#[test]
fn sighup_reloads_the_limits_and_names_what_needs_a_restart() {
    let rig = Rig::charging();
    rig.edit("max_charge_w = 5000", "max_charge_w = 1200");
    rig.edit("cycle = '200ms'", "cycle = '2s'");
    rig.daemon().signal(Signal::HUP);
    rig.reaches("battery_w", -1200.0);
    rig.daemon().wait_for_log("only a restart applies the changes to control.cycle");
    assert_eq!(rig.status()["control"]["cycle_s"], 0.2);

    rig.edit("max_charge_w = 1200", "max_charge_w = -1");
    rig.daemon().signal(Signal::HUP);
    rig.daemon().wait_for_log("not reloaded");
    rig.reaches("battery_w", -1200.0);
}
