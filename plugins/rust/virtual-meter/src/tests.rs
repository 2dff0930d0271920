use wattloop_sdk::testing::Harness;

use super::*;

/// The house's meter, less a car charger that reports kW on the second phase.
fn without_the_car() -> Harness<VirtualMeter> {
    let mut site = Harness::start(&[
        ("terms.0.device", "meter".into()),
        ("terms.0.signal", "power_w".into()),
        ("terms.1.outside", "car_kw".into()),
        ("terms.1.phase", "l2".into()),
        ("terms.1.factor", (-1000.0).into()),
    ])
    .unwrap();
    site.world.device_signals.insert("meter.power_w".into(), 3000.0);
    site
}

#[test]
fn terms_are_scaled_and_added_on_their_phases() {
    let mut site = without_the_car();
    site.world.outside_values.insert("car_kw".into(), 2.5);
    assert_eq!(site.decide().unwrap().meter_w, Some((1000.0, -1500.0, 1000.0)));
}

#[test]
fn a_missing_term_gives_no_value_and_is_named() {
    assert_eq!(without_the_car().decide().unwrap(), Proposal::because("no reading of car_kw"));
}

#[test]
fn without_terms_it_offsets_the_site_s_grid() {
    let mut site = Harness::<VirtualMeter>::start(&[("offset_w", 90.0.into())]).unwrap();
    let meter_w = site.set_power(600.0, 0.0, 0.0).decide().unwrap().meter_w;
    assert_eq!(meter_w, Some((230.0, 230.0, 230.0)));
}
