//! `verify` on sound sites and on faulty ones, in virtual time.

use std::time::Duration;

use super::fault_injector::inverter;
use super::faults::MODE;
use super::plant_faults::meter;
use super::rig::Rig;
use super::scenarios::{CONTROL, rig, seconds};
use super::site::INVERTER;
use crate::control::RunMode;
use crate::daemon::verify::{Outcome, Report, Session, gentle};

fn site(more: &str, devices: &[(&str, u8)]) -> Rig {
    let mut rig = rig(more, devices);
    rig.world.set(INVERTER, MODE, &[0x0102]).unwrap();
    rig.world.house.fix_load(1500.0);
    rig.world.house.fixed_pv_w = Some(2500.0);
    rig
}

/// Whatever it finds, it must be gentle, and give the owner's mode back.
pub fn verified(
    rig: &mut Rig,
    times_watchdog: bool,
    mut meanwhile: impl FnMut(&mut Rig),
) -> Report {
    let owners_mode = rig.world.told().unwrap().mode;
    rig.config = gentle(&rig.config);
    rig.start(RunMode::Control);
    let now = rig.now().mono;
    let mut session =
        Session::start(&rig.config, rig.engine.as_mut().unwrap(), times_watchdog, now);
    while !session.is_over() {
        rig.run_for(Duration::from_millis(50), &mut ());
        meanwhile(rig);
        let now = rig.now().mono;
        session.advance(rig.engine.as_mut().unwrap(), now);
        assert!(rig.world.told().unwrap().battery_w.is_none_or(|w| w.abs() <= 1000.0));
    }
    let now = rig.now();
    rig.engine.as_mut().unwrap().with_controller(now, |own, out| own.release(now, out));
    rig.run_for(seconds(20), &mut ());
    assert_eq!(rig.world.told().unwrap().mode, owners_mode);
    session.report(&rig.config, rig.engine.as_ref().unwrap(), rig.now())
}

/// The checks that did not pass.
pub fn exceptions(report: &Report) -> Vec<(&str, Outcome)> {
    let others = report.checks.iter().filter(|check| check.result != Outcome::Passed);
    others.map(|check| (check.name.as_str(), check.result)).collect()
}

fn fix(report: &Report, name: &str) -> String {
    let check = report.checks.iter().find(|check| check.name == name).unwrap();
    check.fix.clone().unwrap_or_else(|| panic!("{report:#?}"))
}

#[test]
fn a_sound_site_passes_every_check_within_a_minute() {
    let mut rig = site(CONTROL, &[]);
    let report = verified(&mut rig, false, |_| {});
    assert!(report.passed && exceptions(&report).is_empty(), "{report:#?}");
    assert_eq!((report.meter_lag_s, report.battery_lag_s), (Some(0.0), Some(1.0)));
    assert!(rig.elapsed < seconds(60 + 20), "{:?}", rig.elapsed);
}

#[test]
fn the_lags_of_a_slow_meter_and_a_late_inverter_are_measured() {
    let mut rig = site(CONTROL, &[]);
    (meter(&mut rig).delay, inverter(&mut rig).write_delay) = (seconds(4), seconds(2));
    let report = verified(&mut rig, false, |_| {});
    assert!(report.passed, "{report:#?}");
    assert_eq!((report.meter_lag_s, report.battery_lag_s), (Some(4.0), Some(3.0)));
}

#[test]
fn a_wrong_meter_gets_the_lines_that_mend_it() {
    for (gain, line) in [
        (-1.0, "invert = true, under [device.meter]"),
        (0.05, "ct_ratio = 20.00, under [device.meter]"),
        (-2.0, "invert = true and ct_ratio = 0.50, under [device.meter]"),
    ] {
        let mut rig = site(CONTROL, &[]);
        meter(&mut rig).grid_gain = gain;
        let report = verified(&mut rig, false, |_| {});
        assert_eq!((report.passed, fix(&report, "meter")), (false, line.to_owned()));
    }
}

#[test]
fn a_feed_and_a_bms_with_the_wrong_sign_get_theirs() {
    let bms = r#"device.bms = { bus = "main", unit = 2, profile = "pylontech-hv", options = { charge_positive = 0 } }"#;
    let mut rig =
        site(&format!("{bms}\n{CONTROL}feed_meter_invert = true"), &[("pylontech-hv", 2)]);
    let report = verified(&mut rig, false, |_| {});
    assert_eq!(fix(&report, "meter feed"), "feed_meter_invert = false, under [control]");
    assert_eq!(
        fix(&report, "BMS current"),
        "options = { charge_positive = 1 }, under [device.bms]"
    );
}

#[test]
fn a_full_battery_at_night_passes_on_what_can_be_told() {
    let mut rig = site(CONTROL, &[]);
    (rig.world.house.battery.soc_pct, rig.world.house.battery.max_charge_w) = (100.0, 0.0);
    rig.world.house.fixed_pv_w = Some(0.0);
    let report = verified(&mut rig, false, |_| {});
    let untold = [("charge", Outcome::NotTold), ("curtailment", Outcome::NotTold)];
    assert!(report.passed && exceptions(&report) == untold, "{report:#?}");
}

#[test]
fn a_battery_that_does_a_tenth_fails() {
    let mut rig = site(CONTROL, &[]);
    (rig.world.house.battery.max_charge_w, rig.world.house.battery.max_discharge_w) = (60.0, 60.0);
    let report = verified(&mut rig, false, |_| {});
    let failed = [("charge", Outcome::Failed), ("discharge", Outcome::Failed)];
    assert!(!report.passed && exceptions(&report).starts_with(&failed), "{report:#?}");
}

#[test]
fn a_restless_load_never_fails_a_sound_meter() {
    for seed in 0..12 {
        let (mut rig, mut rng) = (site(CONTROL, &[]), fastrand::Rng::with_seed(seed));
        let report = verified(&mut rig, false, |rig| {
            if rng.u64(..5 + 5 * seed) == 0 {
                rig.world.house.fix_load(rng.f64() * 3000.0);
            }
        });
        let has_failed = exceptions(&report).iter().any(|(_, own)| *own == Outcome::Failed);
        assert!(!has_failed, "seed {seed}: {report:#?}");
    }
}

#[test]
fn the_watchdog_is_timed_on_request() {
    let mut rig = site(CONTROL, &[]);
    rig.world.set_feed_timeout(seconds(40));
    let report = verified(&mut rig, true, |_| {});
    let watchdog = report.checks.iter().find(|check| check.name == "watchdog").unwrap();
    let says = |time_s| watchdog.text.contains(&format!("stopped {time_s} s after"));
    assert!(report.passed && (39..=42).any(says), "{report:#?}");
}

#[test]
fn a_meter_that_dies_meanwhile_ends_it() {
    let mut rig = site(CONTROL, &[]);
    let report = verified(&mut rig, false, |rig| {
        rig.world.device(super::site::METER).unwrap().silent = rig.elapsed > seconds(8);
    });
    assert_eq!(exceptions(&report), [("control", Outcome::Failed)]);
}

#[test]
fn a_site_whose_pv_is_cut_at_its_export_limit_passes() {
    let mut rig = site(&format!("grid.max_export_w = 0\n{CONTROL}"), &[]);
    rig.world.house.fixed_pv_w = Some(4000.0);
    let report = verified(&mut rig, false, |_| {});
    assert!(
        report.passed && exceptions(&report) == [("discharge", Outcome::NotTold)],
        "{report:#?}"
    );
}

#[test]
fn a_pv_inverter_passes_by_its_curtailment() {
    let roof = r#"device.pv = { bus = "main", unit = 5, profile = "goodwe", rated_w = 10000 }"#;
    let mut rig =
        site(&format!("{roof}\n[control]\ninverter = \"pv\"\nmeter = \"meter\""), &[("goodwe", 5)]);
    rig.world.house.fixed_second_pv_w = Some(6000.0);
    let report = verified(&mut rig, false, |_| {});
    assert!(report.passed && exceptions(&report).is_empty(), "{report:#?}");
}

#[test]
fn an_inverter_that_only_takes_caps_does_not_fail_for_doing_less() {
    let mut rig = super::plant::taking_caps();
    rig.world.house.fix_load(100.0);
    let report = verified(&mut rig, false, |_| {});
    let others = exceptions(&report);
    assert!(others.contains(&("discharge", Outcome::NotTold)), "{report:#?}");
    assert!(others.iter().all(|(_, result)| *result != Outcome::Failed), "{report:#?}");
}
