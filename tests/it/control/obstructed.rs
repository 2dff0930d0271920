//! Something stands in the way back, and wattloop gets round it or says so.

use rustix::process::Signal;

use super::rig::*;
use crate::simulator::Simulator;
use crate::support::relay::Relay;
use crate::support::wait_until;

#[test]
fn a_feed_that_breaks_the_connection_does_not_keep_the_way_back_from_it() {
    let simulator = Simulator::tcp("wattsonic-ems", &[&STEADY[..], &WITH_METER].concat());
    let relay = Relay::to(&simulator.address);
    let site_file =
        [&head("tcp", &relay.address, "wattsonic-ems"), METER, &control(), FED, &charging()];
    let mut rig = Rig::with(simulator, &site_file.concat());
    rig.start().reaches("battery_w", -2000.0);
    relay.hang_up_at_writes_to(METER_FEED);
    rig.holds(MODE, EMS_GENERAL);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn a_cap_that_will_not_go_back_is_a_problem_beside_the_safe_mode() {
    let limited = control()
        .replace("'5s'", "'1s'")
        .replace("[control]", "[grid]\nmax_export_w = 0\n[control]");
    let rest = [METER, &limited, FED, &strategy("self-consumption", "")].concat();
    let options = [&WITH_METER[..], &["--soc-pct", "100"]].concat();
    let mut rig = Rig::new("wattsonic-ems", &options, &rest);
    rig.simulator.send("pv 5000");
    rig.start().holds(AC_UPPER, 100);
    rig.simulator.send("ignore 50208");
    rig.simulator.send("silence 1");
    assert!(rig.has_problem("writes_failing").contains("does not read back"));
    assert_eq!(rig.status()["control"]["inverter_state"], "safe");
}

#[test]
fn a_setpoint_that_is_stuck_does_not_get_its_mode() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    rig.simulator.send("set 50207 300");
    rig.simulator.send("ignore 50207");
    rig.start();
    assert!(rig.enters("fail_safe").contains("does not read back"));
    assert!(!rig.written(MODE).contains(&vec![EMS_BATTERY]));
}

#[test]
fn the_daemon_that_takes_over_from_a_killed_one_gives_the_owners_mode_back() {
    let mut first = Rig::charging();
    let relay = Relay::to(&first.simulator.address);
    let rest = control() + &strategy("fixed-power", "battery_w = 1500");
    let second = site(&(head("tcp", &relay.address, "wattsonic-ems") + &rest));
    let mut heir = second.start(&["run"]);
    heir.wait_for_log("another wattloop on this box");
    first.signal_and_wait(Signal::KILL);
    first.reaches("battery_w", 1500.0);
    first.run("release");
    wait_until("it to steer again", || first.written(MODE).ends_with(&[vec![EMS_BATTERY]]));
    first.reaches("battery_w", 1500.0);
    assert!(heir.stop(Signal::TERM).success());
    assert_eq!(first.simulator.get(MODE), ECONOMIC);
}

#[test]
fn release_names_a_curtailed_inverter_that_may_be_asleep() {
    let roof = "[device.roof]\nbus = 'main'\nunit = 2\nprofile = 'goodwe'\nrated_w = 10000\n";
    let rest = [roof, &control(), "curtail = 'roof'\n", &strategy("export-limit", "")];
    let mut rig =
        Rig::new("wattsonic-ems", &["--also", "goodwe@2", "--soc-pct", "100"], &rest.concat());
    rig.simulator.send("second-pv 3000");
    rig.start().reaches("second_pv_w", 1000.0);
    rig.signal_and_wait(Signal::KILL);
    rig.simulator.send("silence 2");
    assert!(rig.run("release").success().starts_with("No answer from roof"));
    rig.simulator.send("answer 2");
    assert!(rig.run("release").success().starts_with("The owner's settings are back"));
    rig.reaches("second_pv_w", 3000.0);
}

#[test]
fn release_finds_the_usual_data_folder_after_the_site_file_has_named_another() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    rig.edit("[web]", "[site]\ndata_dir = 'elsewhere'\n[web]");
    assert!(rig.run("release").success().contains("settings are back"));
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}
