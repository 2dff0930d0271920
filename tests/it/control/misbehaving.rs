//! Inverters and strategies that misbehave in ordinary ways never leave the battery forced.

use std::time::Duration;

use rustix::process::Signal;

use super::rig::*;
use crate::simulator::Simulator;
use crate::support::relay::Relay;
use crate::support::{repository, wait_until};

/// A fed Wattsonic that its owner had in economic mode, and that wattloop now charges.
fn fed_and_charging(stale_after: &str) -> Rig {
    let steering = control().replace("'5s'", stale_after);
    let mut rig = Rig::wattsonic(&[METER, &steering, FED, &charging()].concat());
    rig.simulator.send("set 50000 0x0102");
    rig.start().reaches("battery_w", -2000.0);
    rig
}

#[test]
fn a_write_that_shows_late_is_not_taken_for_a_strangers() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    rig.simulator.send("set 50000 0x0102");
    rig.simulator.send("delay 3");
    rig.start().reaches("battery_w", -2000.0);
    rig.run("override discharge 1500").success();
    rig.reaches("battery_w", 1500.0);
    rig.stop();
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
    assert_eq!(rig.written(MODE), [[EMS_BATTERY], [ECONOMIC]]);
}

#[test]
fn a_stop_waits_for_a_mode_that_is_still_on_its_way() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    rig.simulator.send("delay 4");
    rig.start();
    wait_until("the mode to be written", || !rig.written(MODE).is_empty());
    rig.stop();
    assert_eq!(rig.written(MODE), [[EMS_BATTERY], [GENERAL]]);
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

/// It counts as an interpreter by its size, and so has fuel for seconds of crawling.
fn crawling(rig: &Rig) {
    let mut wasm = std::fs::read(repository().join("tests/fixtures/plugins/crawl.wasm")).unwrap();
    // A custom section of 4 MB, named "pad".
    wasm.extend([0, 0x80, 0x80, 0x80, 0x02, 3, b'p', b'a', b'd']);
    wasm.resize(wasm.len() + (4 << 20) - 4, 0);
    rig.folder.write("crawl.wasm", wasm);
}

#[test]
fn a_strategy_that_loops_slowly_never_holds_the_feed_up() {
    for (more, mode) in
        [(String::new(), EMS_GENERAL), (format!("shadow = true\n{}", charging()), EMS_BATTERY)]
    {
        in_real_time(|| {
            let steering = control().replace("200ms", "400ms");
            let mut rig = Rig::wattsonic(
                &[METER, &steering, FED, &strategy("crawl.wasm", ""), &more].concat(),
            );
            crawling(&rig);
            rig.start();
            let problem = rig.has_problem("strategy_failing");
            rig.let_cycles_pass(10);
            assert!(problem.contains("still running after"), "{problem}");
            assert_eq!(rig.simulator.get(MODE), mode);
            feed_kept_its_cycle(&rig, Duration::from_millis(400))
        });
    }
}

#[test]
fn the_safe_mode_is_sent_though_the_setpoints_cannot_be_read() {
    let mut rig = fed_and_charging("'1s'");
    rig.simulator.send("fail-reads 50207");
    rig.let_cycles_pass(12);
    rig.simulator.send("silence 1");
    rig.holds(MODE, EMS_GENERAL);
    assert_eq!(rig.signal_and_wait(Signal::TERM), Some(1));
    assert!(rig.daemon().stderr().contains("they are saved"));
    assert_eq!([MODE, BATTERY_SETPOINT].map(|at| rig.simulator.get(at)), [ECONOMIC, 0]);
}

#[test]
fn the_same_inverter_without_its_soc_is_fed_made_safe_and_given_back() {
    for loss in ["pin 43000 0xFFFF", "fail-reads 43000", "refuse 43000"] {
        let mut rig = fed_and_charging("'1s'");
        rig.simulator.send("silence");
        rig.daemon().wait_for_log("inverter: offline");
        rig.simulator.send(loss);
        rig.simulator.send("answer");
        rig.holds(MODE, EMS_GENERAL);
        let feeds = rig.written(METER_FEED).len();
        wait_until("the feed", || rig.written(METER_FEED).len() > feeds + 3);
        assert!(!rig.daemon().stderr().contains("try wattsonic-gen3"));
        // The next process knows it by the ledger alone.
        rig.signal_and_wait(Signal::KILL);
        rig.run("release").success();
        assert_eq!(rig.simulator.get(MODE), ECONOMIC, "{loss}");
    }
}

#[test]
fn the_export_limit_holds_against_an_override_and_a_strategys_range() {
    let limited = control().replace("[control]", "[grid]\nmax_export_w = 0\n[control]");
    let mut rig = Rig::wattsonic(&(limited + &charging()));
    rig.start().reaches("battery_w", -2000.0);
    rig.run("override discharge 5000").success();
    rig.shows("/control/decided_by", "override");
    rig.let_cycles_pass(5);
    assert_eq!(rig.status()["control"]["limited_by"], "grid export limit");
    rig.reaches("battery_w", 1000.0);
    assert!(rig.written(BATTERY_SETPOINT).iter().all(|words| words[0] as i16 <= 100));
}

#[test]
fn a_cap_on_the_ac_power_is_lifted_before_the_mode_changes() {
    let limited = control()
        .replace("'5s'", "'1s'")
        .replace("[control]", "[grid]\nmax_export_w = 0\n[control]");
    let rest = [METER, &limited, FED, &strategy("self-consumption", "")].concat();
    let mut rig =
        Rig::new("wattsonic-ems", &[&WITH_METER[..], &["--soc-pct", "100"]].concat(), &rest);
    for line in ["set 50208 900", "pv 5000", "load 300"] {
        rig.simulator.send(line);
    }
    rig.start().holds(AC_UPPER, 30);
    rig.simulator.send("silence 1");
    rig.holds(MODE, EMS_GENERAL);
    rig.stop();
    let writes = rig.simulator.writes();
    let order: Vec<_> =
        writes.iter().filter(|write| [MODE, AC_UPPER].contains(&write.address)).collect();
    let last: Vec<_> =
        order[order.len() - 4..].iter().map(|write| (write.address, write.words[0])).collect();
    assert_eq!(last, [(AC_UPPER, 1000), (MODE, EMS_GENERAL), (AC_UPPER, 900), (MODE, GENERAL)]);
}

#[test]
fn busy_replies_and_dropped_connections_are_ridden_out() {
    let simulator = Simulator::tcp("wattsonic-ems", &[&STEADY[..], &WITH_METER].concat());
    let relay = Relay::to(&simulator.address);
    let site_file =
        [&head("tcp", &relay.address, "wattsonic-ems"), METER, &control(), FED, &charging()];
    let mut rig = Rig::with(simulator, &site_file.concat());
    rig.start().reaches("battery_w", -2000.0);
    for count in 1..=6 {
        rig.simulator.send(&format!("busy {count}"));
        rig.let_cycles_pass(3);
        relay.cut();
        rig.let_cycles_pass(3);
    }
    assert_eq!(rig.written(MODE), [[EMS_BATTERY]]);
    assert!(!rig.daemon().stderr().contains("fail-safe"));
    assert!(rig.status()["devices"][0]["errors"]["exception"].as_u64() >= Some(21));
}

#[test]
fn tries_at_a_mode_that_is_ignored_stay_within_the_budget() {
    let rest =
        [METER, &control().replace("'5s'", "'1s'"), FED, "flash_writes_per_day = 1\n", &charging()];
    let mut rig = Rig::wattsonic(&rest.concat());
    rig.start().reaches("battery_w", -2000.0);
    rig.simulator.send("ignore 50000");
    rig.simulator.send("silence 1");
    rig.holds(BATTERY_SETPOINT, 0);
    rig.let_cycles_pass(40);
    assert_eq!(rig.signal_and_wait(Signal::TERM), Some(1));
    assert_eq!(rig.written(MODE), [[EMS_BATTERY], [EMS_GENERAL], [GENERAL]]);
}

#[test]
fn of_two_daemons_that_reach_one_inverter_by_different_addresses_one_steers() {
    let mut first = Rig::wattsonic(&(control() + &charging()));
    first.simulator.send("set 50000 0x0102");
    first.simulator.send("delay 1");
    let relay = Relay::to(&first.simulator.address);
    let second =
        site(&[head("tcp", &relay.address, "wattsonic-ems"), control(), charging()].concat());
    let mut rival = second.start(&["run"]);
    first.start().reaches("battery_w", -2000.0);
    let states = || {
        [&first.folder, &second]
            .map(|folder| folder.run(&["status", "--json"]).json()["control"]["state"].take())
    };
    wait_until("one to stand back", || states().contains(&"blocked".into()));
    assert!(states().contains(&"active".into()));
    assert_eq!(first.written(MODE), [[EMS_BATTERY]]);
    rival.signal(Signal::TERM);
    first.stop();
    assert!(rival.stop(Signal::TERM).success());
    assert_eq!(first.simulator.get(MODE), ECONOMIC);
}

#[test]
fn two_inverters_that_report_one_serial_number_are_both_steered() {
    let serial = format!("serial TWIN{}", std::process::id());
    let twins = [(); 2].map(|()| {
        let mut rig = Rig::wattsonic(&(control() + &charging()));
        rig.simulator.send(&serial);
        rig.start();
        rig
    });
    twins.iter().for_each(|rig| rig.reaches("battery_w", -2000.0));
}

#[test]
fn status_says_that_an_inverter_which_refuses_writes_is_still_forced() {
    let rig = fed_and_charging("'1s'");
    assert_eq!(rig.status()["problems"], serde_json::json!([]));
    rig.simulator.send("refuse writes");
    rig.enters("fail_safe");
    assert_eq!(rig.status()["control"]["inverter_state"], "forced");
    assert!(rig.has_problem("left_forced").contains("battery_setpoint_w = -2000 W"));
    assert!(rig.run("status").success().contains("PROBLEM   inverter (left_forced"));
    rig.simulator.send("mend");
    rig.shows("/control/inverter_state", "safe");
    rig.is_rid_of("left_forced");
    let events = rig.run("export --measurement event").success();
    assert!(events.contains("left_forced"), "{events}");
}

#[test]
fn a_run_that_only_logs_says_what_a_kill_has_left_until_someone_mends_it() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    rig.edit(&(control() + &charging()), QUICK_POLLS);
    rig.start().shows("/signals/battery_w/value", -2000.0);
    rig.shows("/problems/0/key", "left_forced");
    wait_until("the setpoint", || {
        rig.has_problem("left_forced").contains("battery_setpoint_w = -2000 W")
    });
    rig.simulator.send("set 50000 0x0101");
    rig.is_rid_of("left_forced");
}

#[test]
fn a_virtual_meter_ends_with_control() {
    let offset = strategy("virtual-meter", "offset_w = 600");
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &offset].concat());
    rig.start().reaches("grid_w", -600.0);
    rig.simulator.send(&format!("pin {SOC} 0xFFFF"));
    rig.enters("fail_safe");
    rig.reaches("grid_w", 0.0);
    rig.simulator.send("silence 1");
    wait_until("the meter to be fed as abnormal", || {
        rig.written(METER_FEED).pop() == Some(vec![0; 7])
    });
}

#[test]
fn a_forced_mode_that_is_in_no_ledger_is_ended_in_fail_safe_too() {
    let mut rig = fed_and_charging("'1s'");
    rig.signal_and_wait(Signal::KILL);
    rig.folder.write("data/control.ledger", "torn");
    rig.simulator.send("silence 1");
    rig.start().holds(MODE, EMS_GENERAL);
    rig.holds(BATTERY_SETPOINT, 0);
}
