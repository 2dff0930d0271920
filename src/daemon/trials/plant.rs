//! Meters, batteries and counters that mislead, each on its own.

use std::ops::Range;
use std::time::Duration;

use super::fault_injector::{apply, inverter};
use super::faults::{BATTERY_POWER, Fault, SOC};
use super::plant_faults::{self, meter};
use super::rig::Rig;
use super::scenarios::{CONTROL, follow_load, rig, seconds};
use super::site::{MIDSUMMER_US, scripted, wanting};
use crate::config::Config;
use crate::control::RunMode;
use crate::plugin::{Inputs, Proposal};
use crate::sim::{House, Sensor, World};
use crate::status::{Action, Change};

const FORCED: u16 = 0x0303;
const SAFE: u16 = 0x0302;
const ROOF: &str = r#"device.pv = { bus = "main", unit = 5, profile = "goodwe", rated_w = 10000 }"#;

fn by_host(_: &Inputs) -> Proposal {
    Proposal::default()
}

/// A steady night with 1.1 kW of load, not yet started.
fn site(more: &str, devices: &[(&str, u8)], decide: fn(&Inputs) -> Proposal) -> Rig {
    let mut rig = rig(more, devices);
    rig.strategies = Box::new(move || vec![scripted("plain", decide)]);
    rig.world.house.fix_load(1100.0);
    rig.world.house.fixed_pv_w = Some(0.0);
    rig.world.house.battery.capacity_kwh = 100.0;
    rig
}

fn running(more: &str, decide: fn(&Inputs) -> Proposal) -> Rig {
    let mut rig = site(more, &[], decide);
    rig.start(RunMode::Control);
    watch(&mut rig, 20);
    rig
}

/// Runs for so many seconds, and returns the span of the grid's true power.
fn watch(rig: &mut Rig, span_s: u64) -> Range<f64> {
    let mut span = f64::INFINITY..f64::NEG_INFINITY;
    for _ in 0..span_s * 2 {
        rig.run_for(Duration::from_millis(500), &mut ());
        rig.problems();
        let grid_w = rig.world.house.flows.grid_w();
        span = span.start.min(grid_w)..span.end.max(grid_w);
    }
    span
}

#[track_caller]
fn assert_within(found_w: Range<f64>, least_w: f64, most_w: f64) {
    assert!(found_w.start >= least_w && found_w.end <= most_w, "{found_w:?}");
}

fn mode(rig: &mut Rig) -> u16 {
    rig.world.told().unwrap().mode
}

fn is_fed_as_sound(rig: &mut Rig) -> bool {
    rig.world.told().unwrap().meter.unwrap().ok
}

fn reason(rig: &Rig) -> String {
    rig.controller().unwrap().status(rig.now().mono).reason
}

#[test]
fn a_frozen_meter_winds_nothing_up_and_control_returns_with_it() {
    for decide in [follow_load, by_host] {
        let mut rig = running(CONTROL, decide);
        rig.world.house.fix_load(1500.0);
        rig.world.advance(Duration::ZERO);
        meter(&mut rig).is_frozen = true;
        assert_within(watch(&mut rig, 15), -50.0, 400.0);
        watch(&mut rig, 6);
        assert_eq!((mode(&mut rig), is_fed_as_sound(&mut rig)), (SAFE, false));
        assert!(rig.problems().contains(&"meter_frozen"));
        rig.stored_loads_w.clear();
        watch(&mut rig, 100);
        assert!(rig.stored_loads_w.is_empty());
        meter(&mut rig).is_frozen = false;
        watch(&mut rig, 20);
        assert_within(watch(&mut rig, 5), -30.0, 30.0);
        assert_eq!((mode(&mut rig), rig.problems()), (FORCED, vec![]));
    }
}

#[test]
fn a_meter_that_freezes_while_nothing_moves_is_found_by_a_probe() {
    for (jitter_w, within_s) in [(3.0, 35), (0.0, 320)] {
        let mut rig = site(CONTROL, &[], follow_load);
        rig.start(RunMode::Control);
        for second in 0..20 {
            rig.world.house.fix_load(1100.0 + jitter_w * f64::from(second % 2));
            watch(&mut rig, 1);
        }
        meter(&mut rig).is_frozen = true;
        watch(&mut rig, within_s);
        assert!(rig.problems().contains(&"meter_frozen"), "{jitter_w}");
    }
}

#[test]
fn a_reversed_meter_stops_control_until_the_owner_has_acted() {
    let charging = |_: &Inputs| wanting(-3000.0);
    for (decide, delay_s) in
        [(follow_load as fn(&Inputs) -> Proposal, 0), (by_host, 3), (charging, 0)]
    {
        let mut rig = site(&format!("grid.max_import_w = 4000\n{CONTROL}"), &[], decide);
        (meter(&mut rig).grid_gain, meter(&mut rig).delay) = (-1.0, seconds(delay_s));
        rig.start(RunMode::Control);
        watch(&mut rig, 30 + 12 * delay_s);
        assert!(reason(&rig).contains("`invert`"), "{delay_s}: {}", reason(&rig));
        watch(&mut rig, 4000);
        assert_eq!((mode(&mut rig), is_fed_as_sound(&mut rig)), (SAFE, false));
        *meter(&mut rig) = Sensor::default();
        apply(&mut rig, Change::Resume);
        watch(&mut rig, 100);
        assert_eq!((mode(&mut rig), rig.problems()), (FORCED, vec![]));
    }
}

#[test]
fn a_reversed_meter_is_found_under_a_restless_load_and_grid_limits() {
    for (noise_w, within_s, seed) in
        (0..8u8).flat_map(|s| [(0.0, 60, s), (100.0, 60, s), (300.0, 150, s)])
    {
        let limits = "grid = { max_import_w = 4000, max_export_w = 600 }";
        let mut rig = site(&format!("{limits}\n{CONTROL}"), &[], by_host);
        rig.world.house.fixed_pv_w = Some(400.0 * f64::from(seed));
        meter(&mut rig).grid_gain = -1.0;
        rig.start(RunMode::Control);
        let mut rng = fastrand::Rng::with_seed(seed.into());
        for second in 0..within_s {
            let load_w = if second < 5 { 1500.0 } else { 1620.0 };
            rig.world.house.fix_load(load_w + noise_w * (2.0 * rng.f64() - 1.0));
            let import_w = watch(&mut rig, 1).end;
            assert!(import_w < 4000.0 || noise_w > 0.0, "seed {seed}: {import_w} W");
        }
        assert!(rig.problems().contains(&"meter_wrong"), "{noise_w} W, seed {seed}");
    }
}

#[test]
fn an_inverter_that_freezes_together_with_its_own_meter_is_found() {
    let mut rig = site(CONTROL, &[], by_host);
    let site_file = rig.config.source.text.replace("meter = \"meter\"", "");
    let site_file =
        site_file.replace("feed_meter = true", "").replace("sdm630\"", "sdm630\", role = \"none\"");
    rig.config = Config::from_text(&site_file);
    rig.start(RunMode::Control);
    for second in 0..20 {
        rig.world.house.fix_load(1100.0 + 8.0 * f64::from(second % 2));
        watch(&mut rig, 1);
    }
    inverter(&mut rig).sensor.is_frozen = true;
    watch(&mut rig, 35);
    assert!(rig.problems().contains(&"meter_frozen"), "{}", reason(&rig));
}

#[test]
fn a_battery_that_gives_too_little_is_named_while_the_import_limit_is_passed() {
    let mut rig = site(&format!("grid.max_import_w = 4000\n{CONTROL}"), &[], by_host);
    rig.world.house.fix_load(5000.0);
    rig.world.house.battery.max_discharge_w = 500.0;
    rig.start(RunMode::Control);
    watch(&mut rig, 45);
    assert_eq!(rig.problems(), ["battery_deviates"]);
}

#[test]
fn a_reversed_meter_is_found_in_a_lived_in_house_at_any_hour() {
    for hour in 0..24 {
        let mut rig = rig(CONTROL, &[]);
        rig.strategies = Box::new(|| vec![scripted("follow", follow_load)]);
        rig.world.house.pretend_hour(f64::from(hour) + 0.3);
        meter(&mut rig).grid_gain = -1.0;
        rig.start(RunMode::Control);
        watch(&mut rig, 60);
        assert!(rig.problems().contains(&"meter_wrong"), "at {hour}: {}", reason(&rig));
    }
}

#[test]
fn a_meter_that_overstates_or_does_not_see_the_battery_stops_control() {
    let mut rig = site(CONTROL, &[], follow_load);
    meter(&mut rig).grid_gain = 3.0;
    rig.start(RunMode::Control);
    watch(&mut rig, 120);
    assert!(reason(&rig).contains("3.0 times"), "{}", reason(&rig));

    // On the load's side of the inverter, it shows the load whatever the battery does.
    let mut rig = site(CONTROL, &[], follow_load);
    rig.start(RunMode::Control);
    for step in 0..3000 {
        let load_w = 1100.0 + f64::from(step % 7);
        let battery_w = rig.world.house.flows.battery_w;
        rig.world.house.fix_load(load_w + battery_w);
        rig.run_for(Duration::from_millis(50), &mut ());
    }
    assert!(reason(&rig).contains("does not see the battery"), "{}", reason(&rig));
}

#[test]
fn a_slow_meter_settles_under_any_strategy_whenever_it_becomes_slow() {
    for (interval_ms, delay_s) in [(5100, 0), (10_000, 0), (0, 2), (0, 5), (0, 9), (4000, 2)] {
        for (decide, is_slow_at_first) in
            [(follow_load as fn(&Inputs) -> Proposal, true), (by_host, false)]
        {
            let mut rig = site(CONTROL, &[], decide);
            rig.start(RunMode::Control);
            watch(&mut rig, if is_slow_at_first { 0 } else { 20 });
            meter(&mut rig).interval = Duration::from_millis(interval_ms);
            meter(&mut rig).delay = seconds(delay_s);
            for (load_w, learning_s) in [(2000.0, 90), (700.0, 90), (2200.0, 0)] {
                rig.world.house.fix_load(load_w);
                watch(&mut rig, learning_s);
            }
            let case = format!("{interval_ms} ms, {delay_s} s, {is_slow_at_first}");
            let first_w = watch(&mut rig, interval_ms / 1000 + delay_s + 4);
            let then_w = watch(&mut rig, 60);
            assert!(first_w.start > -150.0, "{case}: {first_w:?}");
            assert!(then_w.start > -50.0 && then_w.end < 50.0, "{case}: {then_w:?}");
            assert!(rig.problems_seen.is_empty(), "{case}: {:?}", rig.problems_seen);
        }
    }
}

#[test]
fn a_slow_meter_under_a_ramp_is_not_taken_for_a_reversed_one() {
    for (delay_s, load_w) in (2..8).flat_map(|delay_s| [(delay_s, 1800.0), (delay_s, 3500.0)]) {
        let mut rig = running(&format!("{CONTROL}ramp_w_per_s = 200"), by_host);
        for load_w in [2000.0, 500.0, 1100.0] {
            rig.world.house.fix_load(load_w);
            watch(&mut rig, 15);
        }
        meter(&mut rig).delay = seconds(delay_s);
        rig.world.house.fix_load(load_w);
        watch(&mut rig, 240);
        let grid_w = watch(&mut rig, 60);
        assert!(grid_w.start > -170.0 && grid_w.end < 170.0, "{delay_s} s, {load_w} W: {grid_w:?}");
        assert!(rig.problems_seen.is_empty(), "{delay_s} s, {load_w} W: {:?}", rig.problems_seen);
    }
}

#[test]
fn curtailment_settles_behind_a_slow_meter() {
    for (interval_ms, delay_s) in [(5100, 0), (0, 3), (0, 6)] {
        let mut rig = running(&format!("grid.max_export_w = 600\n{CONTROL}"), by_host);
        inverter(&mut rig).write_delay = seconds(delay_s.min(3));
        rig.world.house.fixed_pv_w = Some(9000.0);
        watch(&mut rig, 20);
        meter(&mut rig).interval = Duration::from_millis(interval_ms);
        meter(&mut rig).delay = seconds(delay_s);
        for load_w in [2500.0, 300.0] {
            rig.world.house.fix_load(load_w);
            watch(&mut rig, 90);
            assert_within(watch(&mut rig, 60), -640.0, -540.0);
        }
    }
}

#[test]
fn a_battery_that_is_always_a_little_short_is_not_taken_to_refuse_for_ever() {
    let mut rig = running(&format!("grid.max_export_w = 0\n{CONTROL}"), by_host);
    rig.world.house.fixed_pv_w = Some(4100.0);
    let mut grid_w = Vec::new();
    for _ in 0..3000 {
        let told_w = rig.world.told().unwrap().battery_w.unwrap();
        rig.world.house.battery.max_charge_w = -0.95 * told_w.min(0.0);
        rig.run_for(Duration::from_millis(100), &mut ());
        grid_w.push(rig.world.house.flows.grid_w());
    }
    assert!(grid_w[1200..].iter().all(|w| (-160.0..10.0).contains(w)), "{:?}", &grid_w[2900..]);
}

#[test]
fn an_inverter_whose_readings_are_late_settles_too() {
    let mut rig = site(CONTROL, &[], follow_load);
    inverter(&mut rig).sensor.delay = seconds(4);
    rig.start(RunMode::Control);
    watch(&mut rig, 60);
    rig.world.house.fix_load(2600.0);
    watch(&mut rig, 4);
    assert_within(watch(&mut rig, 60), -50.0, 50.0);
}

#[test]
fn an_inverter_whose_readings_freeze_is_let_go() {
    let mut rig = running(CONTROL, follow_load);
    inverter(&mut rig).sensor.is_frozen = true;
    rig.world.house.fix_load(2600.0);
    watch(&mut rig, 150);
    assert!(reason(&rig).contains("inverter's readings are frozen"), "{}", reason(&rig));
    inverter(&mut rig).sensor.is_frozen = false;
    watch(&mut rig, 30);
    assert_within(watch(&mut rig, 5), -30.0, 30.0);
}

#[test]
fn the_export_limit_holds_on_what_a_cold_battery_takes_and_pv_returns_with_it() {
    for (limit_w, has_roof, takes_w) in [(600, false, 0.0), (0, true, 0.0), (0, false, 900.0)] {
        let grid = format!("grid.max_export_w = {limit_w}\n");
        let mut rig = if has_roof {
            site(&format!("{ROOF}\n{grid}{CONTROL}curtail = \"pv\""), &[("goodwe", 5)], by_host)
        } else {
            site(&(grid + CONTROL), &[], by_host)
        };
        let house = &mut rig.world.house;
        house.fixed_second_pv_w = Some(4600.0);
        house.fixed_pv_w = Some(if has_roof { 0.0 } else { 4600.0 });
        house.battery.max_charge_w = takes_w;
        rig.start(RunMode::Control);
        watch(&mut rig, 20);
        assert_within(watch(&mut rig, 700), -f64::from(limit_w) - 35.0, 135.0);
        assert_eq!(rig.problems(), ["battery_deviates"], "{limit_w} W, {has_roof}");
        rig.world.house.battery.max_charge_w = 5000.0;
        watch(&mut rig, 45);
        assert!((rig.world.house.flows.battery_w + 3500.0).abs() < 50.0, "{limit_w} W, {has_roof}");
        assert_eq!(rig.problems(), [""; 0]);
    }
}

#[test]
fn a_full_or_sleeping_battery_and_an_inverter_at_its_rating_are_sound() {
    let mut tapering = site(CONTROL, &[], |_| wanting(-3000.0));
    (tapering.world.house.battery.soc_pct, tapering.world.house.battery.max_charge_w) =
        (96.0, 500.0);
    let mut clipping = site(CONTROL, &[], |_| wanting(4000.0));
    clipping.world.house.fixed_pv_w = Some(11_000.0);
    let mut sleeping = site(CONTROL, &[], follow_load);
    sleeping.world.house.battery.max_discharge_w = 0.0;
    for mut rig in [tapering, clipping, sleeping] {
        rig.start(RunMode::Control);
        watch(&mut rig, 25);
        rig.world.house.battery.max_discharge_w = 5000.0;
        watch(&mut rig, 700);
        assert!(rig.problems_seen.is_empty(), "{:?}", rig.problems_seen);
    }
}

#[test]
fn a_load_that_jumps_about_for_hours_raises_no_alarm() {
    for seed in 0..4 {
        let (mut rig, mut rng) = (running(CONTROL, by_host), fastrand::Rng::with_seed(seed));
        while rig.elapsed < seconds(3600) {
            let load_w = rng.choice([150.0, 150.0, 550.0, 950.0, 2300.0, 4200.0, 7000.0]).unwrap();
            rig.world.house.fix_load(load_w);
            rig.world.house.fixed_pv_w = rng.choice([0.0, 0.0, 1500.0, 6000.0]);
            rig.run_for(Duration::from_millis(rng.u64(300..1000 << seed)), &mut ());
            rig.problems();
        }
        assert!(rig.problems_seen.is_empty(), "seed {seed}: {:?}", rig.problems_seen);
    }
}

#[test]
fn a_forced_charge_ends_with_the_grid_and_returns_with_it() {
    let mut rig = running(CONTROL, |_| wanting(-3000.0));
    rig.world.house.is_grid_down = true;
    watch(&mut rig, 6);
    assert_eq!((mode(&mut rig), reason(&rig)), (SAFE, "the grid is down".to_owned()));
    rig.world.house.is_grid_down = false;
    watch(&mut rig, 20);
    assert_eq!(rig.world.told().unwrap().battery_w, Some(-3000.0));
}

#[test]
fn a_request_for_charge_ranks_above_an_override_and_below_the_import_limit() {
    let bms = r#"device.bms = { bus = "main", unit = 2, profile = "pylontech-hv" }"#;
    let more = format!("{bms}\ngrid.max_import_w = 4000\n{CONTROL}");
    let mut rig = site(&more, &[("pylontech-hv", 2)], follow_load);
    rig.start(RunMode::Control);
    let (action, duration) = (Action::Discharge, seconds(900));
    apply(&mut rig, Change::Override { action, power_w: None, duration });
    rig.world.house.battery.asks_for_charge = true;
    for (load_w, told_w) in [(1100.0, -1000.0), (3700.0, -300.0), (6000.0, 0.0)] {
        rig.world.house.fix_load(load_w);
        watch(&mut rig, 20);
        assert_eq!(rig.world.told().unwrap().battery_w, Some(told_w));
        assert_eq!(rig.problems(), ["charge_request"]);
    }
}

#[test]
fn a_glitch_is_neither_stored_nor_acted_on() {
    let torn = [(BATTERY_POWER, 0), (BATTERY_POWER + 1, 0xFFFF)];
    for glitch in [&[(SOC, 0)][..], &[(SOC, 10_000)], &torn] {
        let mut rig = running(CONTROL, follow_load);
        rig.stored_errors = [0.0; 2];
        inverter(&mut rig).glitches.extend(glitch.iter().copied());
        assert_within(watch(&mut rig, 10), -30.0, 30.0);
        assert!(inverter(&mut rig).glitches.is_empty() && rig.problems_seen.is_empty());
        assert!(rig.stored_errors.iter().all(|error| *error < 1.0), "{:?}", rig.stored_errors);
    }
}

fn total_kwh(rig: &Rig, name: &str) -> f64 {
    let mut totals = rig.engine.as_ref().unwrap().site.totals_kwh();
    totals.find(|(own, _)| ***own == *name).unwrap().1.unwrap()
}

#[test]
fn the_power_is_counted_while_its_counter_stands_still() {
    let mut rig = site("", &[], by_host);
    rig.world.house.fixed_pv_w = Some(9000.0);
    rig.start(RunMode::Control);
    plant_faults::begin(Fault::StuckCounter, &mut rig, &mut fastrand::Rng::with_seed(0));
    rig.run_for(seconds(1800), &mut ());
    assert!((total_kwh(&rig, "pv_kwh") - 4.5).abs() < 0.05, "{}", total_kwh(&rig, "pv_kwh"));
    assert_eq!(rig.problems(), ["counter_stuck"]);
    plant_faults::end(Fault::StuckCounter, &mut rig);
    rig.run_for(seconds(1800), &mut ());
    assert!((total_kwh(&rig, "pv_kwh") - 9.0).abs() < 0.3, "{}", total_kwh(&rig, "pv_kwh"));
    assert_eq!(rig.problems(), [""; 0]);
}

#[test]
fn import_and_export_are_as_billed_however_the_meter_counts() {
    // The inverter feeds 1 kW into each phase, so 2.5 kW come in on one and 2 kW leave on the others.
    for (metering, expected_kwh) in [("net", [0.5, 0.0]), ("per-phase", [2.5, 2.0])] {
        for counts_phases in [false, true] {
            let mut rig = site(&format!("grid.metering = \"{metering}\""), &[], by_host);
            let house = &mut rig.world.house;
            (house.fixed_load_w, house.fixed_pv_w) = (Some([3500.0, 0.0, 0.0]), Some(3000.0));
            house.battery.max_discharge_w = 0.0;
            meter(&mut rig).counts_phases = counts_phases;
            rig.start(RunMode::Control);
            rig.run_for(seconds(3600), &mut ());
            let found_kwh = ["import_kwh", "export_kwh"].map(|name| total_kwh(&rig, name));
            let is_right = found_kwh.iter().zip(expected_kwh).all(|(a, b)| (a - b).abs() < 0.06);
            assert!(is_right, "{metering}, {counts_phases}: {found_kwh:?}");
        }
    }
}

/// An inverter that takes caps, and decides for itself below them.
pub fn taking_caps() -> Rig {
    let mut world = World::new(House::new(3, MIDSUMMER_US));
    world.add("aecc-storage", None).unwrap();
    world.house.fix_load(1100.0);
    world.house.fixed_pv_w = Some(0.0);
    let site_file = r#"
        bus.main.serial = "line"
        device.inverter = { bus = "main", profile = "aecc-storage", rated_w = 5000 }
        battery = { capacity_kwh = 10, max_charge_w = 3000, max_discharge_w = 3000 }
        control.inverter = "inverter"
    "#;
    Rig::new(site_file, world, 0)
}

#[test]
fn a_meter_is_not_blamed_for_an_inverter_that_only_takes_caps() {
    let mut rig = taking_caps();
    let stepping =
        |inputs: &Inputs| wanting([1500.0, 3000.0][inputs.uptime.as_secs() as usize / 60 % 2]);
    rig.strategies = Box::new(move || vec![scripted("plain", stepping)]);
    rig.start(RunMode::Control);
    for load_w in [1100.0, 700.0, 1200.0] {
        rig.world.house.fix_load(load_w);
        watch(&mut rig, 130);
    }
    assert_eq!(rig.controller().unwrap().status(rig.now().mono).state, "active");
    assert!(
        !rig.problems_seen.iter().any(|key| key.starts_with("meter_")),
        "{:?}",
        rig.problems_seen
    );
}
