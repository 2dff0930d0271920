//! Leaving plain self-consumption to the inverter, and steering each family through `verify`.

use std::time::Duration;

use super::site_file;
use super::table::{Control, Family, HYBRIDS, ROOFS};
use crate::control::RunMode;
use crate::daemon::trials::fault_injector::inverter;
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::scenarios::{follow_load, seconds};
use crate::daemon::trials::site::{INVERTER, METER, MIDSUMMER_US, scripted, wanting};
use crate::daemon::trials::verification::{exceptions, verified};
use crate::daemon::verify::Outcome;
use crate::plugin::{Inputs, Proposal};
use crate::sim::{House, World};

const BATTERY: &str = "battery = { capacity_kwh = 10, max_charge_w = 4000, max_discharge_w = 4000, min_soc_pct = 20 }";

fn site(family: &Family, more: &str, decide: fn(&Inputs) -> Proposal) -> Rig {
    let mut world = World::new(House::new(3, MIDSUMMER_US));
    world.add(family.model, Some(INVERTER)).unwrap();
    world.house.fix_load(1500.0);
    world.house.fixed_pv_w = Some(0.0);
    let more = format!("{BATTERY}\n{more}\ncontrol.inverter = 'inverter'");
    let mut rig = Rig::new(&site_file(family.profile, true, &more), world, 0);
    rig.strategies = Box::new(move || vec![scripted("plain", decide)]);
    rig
}

fn running(family: &Family, more: &str, decide: fn(&Inputs) -> Proposal) -> Rig {
    let mut rig = site(family, more, decide);
    rig.start(RunMode::Control);
    rig.run_for(seconds(30), &mut ());
    rig
}

#[track_caller]
fn assert_near(rig: &Rig, family: &Family, found_w: f64, expected_w: f64) {
    // A stored cap is in whole amperes, of the voltage at full charge.
    let tolerance_w =
        if family.control == Control::Caps { 0.1 * expected_w.abs() + 60.0 } else { 30.0 };
    let status = rig.controller().map(|own| own.status(rig.now().mono));
    assert!(
        (found_w - expected_w).abs() <= tolerance_w,
        "{}: {found_w} W; {status:?}",
        family.model
    );
}

#[track_caller]
fn assert_battery(rig: &Rig, family: &Family, expected_w: f64) {
    assert_near(rig, family, rig.world.house.flows.battery_w, expected_w);
}

#[test]
fn plain_self_consumption_costs_no_write_until_the_floor_binds() {
    for family in &HYBRIDS {
        let mut rig = running(family, "", follow_load);
        for load_w in [300.0, 3000.0, 800.0] {
            rig.world.house.fix_load(load_w);
            rig.run_for(seconds(60), &mut ());
            assert_battery(&rig, family, load_w);
        }
        assert_eq!((inverter(&mut rig).writes, rig.problems()), (0, vec![]), "{}", family.model);
        rig.world.house.battery.soc_pct = 21.0;
        rig.run_for(seconds(3600), &mut ());
        assert_battery(&rig, family, 0.0);
        assert!(rig.world.house.battery.soc_pct > 19.0, "{}", family.model);
        rig.world.house.fixed_pv_w = Some(2800.0);
        rig.run_for(seconds(1200), &mut ());
        assert_battery(&rig, family, -2000.0);
        assert_eq!(rig.world.told().unwrap().battery_w, None, "{}", family.model);
    }
}

#[test]
fn a_charge_from_the_grid_outlasts_the_time_out_and_not_the_box() {
    for family in &HYBRIDS {
        let mut rig = running(family, "", |_| wanting(-1200.0));
        for step in 0..100 {
            assert_battery(&rig, family, -1200.0);
            // A house that stands quite still gets its meter tested.
            rig.world.house.fix_load(1500.0 + f64::from(step % 2) * 12.0);
            rig.run_for(seconds(3), &mut ());
        }
        rig.kill();
        rig.run_for(seconds(62), &mut ());
        let is_charging = rig.world.house.flows.battery_w < -1000.0;
        assert_eq!(is_charging, family.control != Control::Timed, "{}", family.model);
        rig.start(RunMode::Release);
        rig.run_for(seconds(30), &mut ());
        assert_battery(&rig, family, 1500.0);
    }
}

#[test]
fn a_time_out_during_an_outage_is_not_taken_for_a_stranger() {
    for family in &HYBRIDS {
        let mut rig = running(family, "", |_| wanting(900.0));
        inverter(&mut rig).silent = true;
        rig.run_for(seconds(200), &mut ());
        inverter(&mut rig).silent = false;
        rig.run_for(seconds(30), &mut ());
        assert_battery(&rig, family, 900.0);
        assert_eq!(rig.problems(), [""; 0], "{}", family.model);
    }
}

#[test]
fn a_full_battery_has_its_pv_cut_to_the_export_limit_within_the_budget() {
    for family in &HYBRIDS {
        let mut rig = site(family, "grid.max_export_w = 600", follow_load);
        (rig.world.house.battery.soc_pct, rig.world.house.fixed_pv_w) = (100.0, Some(4500.0));
        rig.start(RunMode::Control);
        for minute in 0..120 {
            rig.world.house.fix_load([400.0, 2400.0, 900.0][minute % 3]);
            rig.run_for(seconds(60), &mut ());
            let grid_w = rig.world.house.flows.grid_w();
            assert!(grid_w >= -700.0, "{}: {grid_w} W in minute {minute}", family.model);
        }
        assert_eq!(rig.problems(), [""; 0], "{}", family.model);
        assert!(rig.stop(&mut ()));
        rig.run_for(seconds(5), &mut ());
        assert_near(&rig, family, rig.world.house.flows.pv_w, 4500.0);
    }
}

#[test]
fn every_hybrid_passes_verify() {
    for family in &HYBRIDS {
        let mut rig = site(family, "", follow_load);
        rig.world.house.fixed_pv_w =
            Some(if family.control == Control::Caps { 0.0 } else { 3500.0 });
        let report = verified(&mut rig, false, |_| {});
        let expected = match family.control {
            Control::Caps => &[("curtailment", Outcome::NotTold)][..],
            Control::Timed | Control::Lasting => &[],
        };
        assert!(report.passed && exceptions(&report) == expected, "{}: {report:#?}", family.model);
    }
}

#[test]
fn every_pv_inverter_passes_verify() {
    for (model, profile) in ROOFS {
        let mut world = World::new(House::new(3, MIDSUMMER_US));
        for (model, unit) in [("wattsonic-ems", 100), (model, INVERTER), ("sunspec-meter", METER)] {
            world.add(model, Some(unit)).unwrap();
        }
        world.house.fix_load(500.0);
        (world.house.fixed_pv_w, world.house.fixed_second_pv_w) = (Some(0.0), Some(4000.0));
        world.house.battery.max_charge_w = 0.0;
        let more = "device.meter = { bus = 'main', unit = 1, profile = 'sunspec', role = 'grid' }
            control = { inverter = 'inverter', meter = 'meter' }";
        let mut rig = Rig::new(&site_file(profile, true, more), world, 0);
        rig.run_for(Duration::from_secs(1), &mut ());
        let report = verified(&mut rig, false, |_| {});
        assert!(report.passed && exceptions(&report).is_empty(), "{model}: {report:#?}");
    }
}
