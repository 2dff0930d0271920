use wattloop_sdk::testing::Harness;

use super::*;

fn with_reserve() -> Harness<PeakShaving> {
    let settings = [("max_import_w", 3000.0), ("reserve_soc_pct", 40.0), ("recharge_w", 1000.0)];
    Harness::start(&settings.map(|(name, number)| (name, number.into()))).unwrap()
}

fn most_w(site: &mut Harness<PeakShaving>, soc_pct: f64, load_w: f64) -> Option<f64> {
    let proposal = site.set_soc(soc_pct).set_power(load_w, 0.0, 0.0).decide().unwrap();
    assert_eq!((proposal.grid_w, proposal.target), (Some(Range::at_most(3000.0)), None));
    proposal.battery_w.map(|range| range.max)
}

#[test]
fn the_reserve_is_spent_on_peaks_alone() {
    let site = &mut with_reserve();
    assert_eq!(most_w(site, 41.0, 2000.0), None);
    assert_eq!(most_w(site, 40.0, 2000.0), Some(0.0));
    assert_eq!(most_w(site, 40.0, 4200.0), Some(1200.0));
}

#[test]
fn the_reserve_is_refilled_under_the_cap_and_with_hysteresis() {
    let site = &mut with_reserve();
    assert_eq!(most_w(site, 39.0, 500.0), Some(0.0));
    assert_eq!(most_w(site, 37.0, 500.0), Some(-1000.0));
    assert_eq!(most_w(site, 39.0, 2700.0), Some(-300.0));
    assert_eq!(most_w(site, 40.0, 500.0), Some(0.0));
}

#[test]
fn without_a_reserve_an_empty_battery_is_not_restricted() {
    let site = &mut Harness::start(&[("max_import_w", 3000.0.into())]).unwrap();
    assert_eq!(most_w(site, 0.0, 100.0), None);
}
