//! Each mode and each kind of inverter, and the host's limits.

use super::rig::*;
use crate::support::wait_until;

#[test]
fn ac_power_is_set_in_the_ac_mode() {
    let mut rig = Rig::wattsonic(&(control() + &strategy("fixed-power", "ac_w = 2500")));
    rig.simulator.send("pv 1000");
    rig.start().reaches("inverter_w", 2500.0);
    assert_eq!([MODE, 50202, 50203].map(|at| rig.simulator.get(at)), [0x0301, 1, 250]);
    rig.stop();
    assert_eq!([MODE, 50202, 50203].map(|at| rig.simulator.get(at)), [GENERAL, 0, 0]);
}

#[test]
fn each_phase_gets_its_own_power() {
    let rest = [METER, &control(), "meter = 'meter'\n", &strategy("phase-balance", "")];
    let mut rig = Rig::wattsonic(&rest.concat());
    rig.simulator.send("load 2400 600 0");
    rig.start().holds(50202, 2);
    wait_until("the phases to part", || {
        let [l1, l2, l3] = [50204, 50205, 50206].map(|at| rig.simulator.get(at) as i16);
        l1 > 110 && l2 < 100 && l3 < l2 && (l1 + l2 + l3 - 300).abs() <= 5
    });
    assert_eq!(rig.simulator.get(MODE), 0x0301);
}

#[test]
fn off_grid_comes_with_its_pv_setting() {
    let always = "windows = [{ from = '00:00', to = '24:00', mode = 'off-grid', pv_max_w = 1500 }]";
    let mut rig = Rig::wattsonic(&(control() + &strategy("schedule", always)));
    rig.start().holds(50211, 150);
    assert_eq!(rig.simulator.get(MODE), 0x0304);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn a_second_inverter_is_curtailed_once_the_battery_is_full() {
    let roof = "[device.roof]\nbus = 'main'\nunit = 2\nprofile = 'goodwe'\nrated_w = 10000\n";
    let rest = [roof, &control(), "curtail = 'roof'\n", &strategy("export-limit", "")];
    let mut rig = Rig::new("wattsonic-ems", &["--also", "goodwe@2"], &rest.concat());
    rig.simulator.send("second-pv 3000");
    rig.start().holds(MODE, EMS_BATTERY);
    rig.reaches("battery_w", -2000.0);
    rig.simulator.send("soc 100");
    rig.reaches("second_pv_w", 1000.0);
    rig.reaches("grid_w", 0.0);
    rig.stop();
    rig.reaches("second_pv_w", 3000.0);
}

#[test]
fn a_gen3_is_steered_like_a_gen2() {
    let mut rig = Rig::new("wattsonic-gen3", &[], &(control() + &charging()));
    rig.start().reaches("battery_w", -2000.0);
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn the_first_protocol_gets_a_battery_target_as_ac_power() {
    let mut rig = Rig::new("wattsonic-v1", &[], &(control() + &charging()));
    rig.simulator.send("pv 500");
    rig.start().reaches("battery_w", -2000.0);
    rig.reaches("inverter_w", -1500.0);
    assert_eq!(rig.simulator.get(50010), 1);
    rig.stop();
    assert_eq!([50010, 50011].map(|at| rig.simulator.get(at)), [0, 0]);
    assert_eq!(rig.written(MODE), [[0; 1]; 0]);
}

/// The output and charge priorities, the mains charge current and the on-grid power.
pub const AECC_SETTINGS: [u16; 5] = [0xA028, 0xA02E, 0xA031, 0xA03F, 0xA041];

#[test]
fn an_aecc_is_steered_through_its_caps_and_gets_every_setting_back() {
    let rest = control() + &strategy("fixed-power", "ac_w = 600");
    let mut rig = Rig::new("aecc-storage", &[], &(QUICK_POLLS.to_owned() + &rest));
    let settings = AECC_SETTINGS.map(|at| rig.simulator.get(at));
    rig.start().holds(0xA03F, 600);
    rig.reaches("inverter_w", 600.0);
    rig.stop();
    assert_eq!(AECC_SETTINGS.map(|at| rig.simulator.get(at)), settings);
}

#[test]
fn a_forced_charge_stops_at_the_ceiling_and_keeps_to_the_import_limit() {
    let limits =
        control().replace("[control]", "max_soc_pct = 80\n[grid]\nmax_import_w = 2500\n[control]");
    let mut rig = Rig::wattsonic(&(limits + &charging()));
    rig.start().reaches("battery_w", -1500.0);
    rig.shows("/control/limited_by", "grid import limit");
    rig.simulator.send("soc 80.5");
    rig.reaches("battery_w", 0.0);
    rig.shows("/control/limited_by", "SOC ceiling");
}
