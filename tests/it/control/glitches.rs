//! Readings that are wrong for a moment, and losses, must never leave the battery forced.

use rustix::process::Signal;

use super::modes::AECC_SETTINGS;
use super::rig::*;

const ROOF: &str = "[device.roof]\nbus = 'main'\nunit = 2\nprofile = 'goodwe'\nrated_w = 10000\n";

#[test]
fn a_mode_that_reads_as_nothing_for_a_while_does_not_cost_the_owners() {
    let mut rig = Rig::charging();
    for word in ["0xFFFF", "0"] {
        rig.simulator.send(&format!("pin 50000 {word}"));
        rig.let_cycles_pass(14);
    }
    rig.simulator.send("mend");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}

#[test]
fn a_mode_of_zero_at_the_start_is_not_taken_for_the_owners() {
    let mut rig = Rig::wattsonic(&(control() + &charging()));
    rig.simulator.send("pin 50000 0");
    rig.start().enters("fail_safe");
    assert_eq!(rig.simulator.writes(), []);
    rig.simulator.send("mend");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn a_serial_number_that_is_empty_while_the_inverter_boots_is_read_again() {
    let rig = Rig::charging();
    rig.simulator.send("silence");
    rig.daemon().wait_for_log("inverter: offline");
    for address in 10000..10008 {
        rig.simulator.send(&format!("pin {address} 0"));
    }
    rig.simulator.send("restart");
    rig.simulator.send("answer");
    rig.enters("blocked");
    rig.simulator.send("mend");
    rig.reaches("battery_w", -2000.0);
}

#[test]
fn a_forced_charge_is_not_taken_for_the_owners_when_the_ledger_is_lost() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    std::fs::remove_file(rig.folder.path("data/control.ledger")).unwrap();
    rig.edit("-2000", "-3000");
    rig.start().reaches("battery_w", -3000.0);
    rig.stop();
    assert!(rig.simulator.truth("battery_w") >= 0.0);
}

#[test]
fn a_start_that_fails_after_a_kill_still_gives_the_settings_back() {
    let mut rig = Rig::charging();
    rig.signal_and_wait(Signal::KILL);
    rig.edit("fixed-power", "gone.wasm");
    rig.run("run").fails_with(2, &["gone.wasm"]);
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}

#[test]
fn a_typo_in_a_strategy_does_not_stand_in_the_way_of_status_or_release() {
    let mut rig = Rig::charging();
    rig.edit("params", "parms");
    rig.enters("active");
    rig.signal_and_wait(Signal::KILL);
    rig.run("release").success();
    assert_eq!(rig.simulator.get(MODE), ECONOMIC);
}

#[test]
fn yielding_one_setting_of_an_aecc_gives_the_others_back() {
    let mut rig = Rig::new("aecc-storage", &[], &(control() + &charging()));
    let [_, _, mains_charge, on_grid_power, _] = AECC_SETTINGS;
    let owners = [mains_charge, on_grid_power].map(|at| rig.simulator.get(at));
    rig.start().holds(on_grid_power, 0);
    rig.let_cycles_pass(2);
    rig.simulator.send("set 0xA02E 0");
    rig.enters("yielded");
    rig.stop();
    assert_eq!(
        [0xA02E, mains_charge, on_grid_power].map(|at| rig.simulator.get(at)),
        [0, owners[0], owners[1]]
    );
}

#[test]
fn a_steady_target_costs_an_aecc_no_fail_safe_and_few_flash_writes() {
    let simulator = crate::simulator::Simulator::tcp("aecc-storage", &STEADY[..4]);
    let site_file = [head("tcp", &simulator.address, "aecc-storage"), control(), charging()];
    let mut rig = Rig::with(simulator, &site_file.concat());
    rig.start().holds(0xA03F, 0);
    rig.let_cycles_pass(10);
    assert_eq!(rig.written(0xA031).len(), 1);
    assert!(!rig.daemon().stderr().contains("no value for"));
}

#[test]
fn a_meter_that_fails_its_identity_check_is_not_believed() {
    let mut rig = Rig::wattsonic(&[METER, &control(), FED, &charging()].concat());
    rig.simulator.send("pin 0 0 1");
    rig.start().daemon().wait_for_log("does not look like eastron-sdm630");
    rig.let_cycles_pass(6);
    rig.stop();
    assert!(rig.simulator.writes().iter().all(|write| write.words == [0; 7]));
    assert_eq!(rig.exported("--measurement site", "grid_w"), [0.0; 0]);
}

fn curtailing() -> Rig {
    let rest = [ROOF, &control(), "curtail = 'roof'\n", &strategy("export-limit", "")];
    let mut rig =
        Rig::new("wattsonic-ems", &["--also", "goodwe@2", "--soc-pct", "100"], &rest.concat());
    rig.simulator.send("second-pv 3000");
    rig.start().reaches("second_pv_w", 1000.0);
    rig
}

#[test]
fn a_curtailed_inverter_that_restarts_gets_its_limit_again() {
    let rig = curtailing();
    rig.let_cycles_pass(5);
    rig.simulator.send("restart 2");
    rig.reaches("second_pv_w", 1000.0);
}

#[test]
fn a_stop_at_night_does_not_wait_for_a_sleeping_inverter() {
    let mut rig = curtailing();
    rig.simulator.send("second-pv 0");
    rig.daemon().wait_for_log("roof: offline");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn an_override_works_while_a_plugin_fails() {
    let failing = strategy(&misbehaving_plugin(), "misbehave = 'trap', after_cycles = 5");
    let mut rig = Rig::wattsonic(&(control() + &failing));
    rig.start().enters("fail_safe");
    rig.run("override charge 700").success();
    rig.reaches("battery_w", -700.0);
}

#[test]
fn the_export_limit_holds_while_no_strategy_names_a_target() {
    let limited = control().replace("[control]", "[grid]\nmax_export_w = 1000\n[control]");
    let day = (chrono::Utc::now() + chrono::Days::new(3)).format("%a").to_string().to_lowercase();
    let window = format!("from = '10:00', to = '11:00', days = ['{day}'], battery_w = 0");
    let idle = strategy("schedule", &format!("windows = [{{ {window} }}]"));
    let mut rig = Rig::new("wattsonic-ems", &["--soc-pct", "100"], &(limited + &idle));
    rig.simulator.send("pv 6000");
    rig.start().reaches("grid_w", -1000.0);
}

#[test]
fn a_new_plugin_file_is_taken_once_it_is_whole() {
    let rig = Rig::charging();
    rig.folder.write("new.wasm", "half a file");
    rig.edit("fixed-power", "new.wasm");
    rig.daemon().wait_for_log("not reloaded");
    std::fs::copy(misbehaving_plugin(), rig.folder.path("new.wasm")).unwrap();
    rig.shows("/control/decided_by", "new");
}
