use wattloop_sdk::testing::Harness;

use super::*;

/// 2026-06-01T00:00:00Z.
const MONDAY: i64 = 1_780_272_000;
const CHARGE: Option<Target> = Some(Target::Battery(-3000.0));

fn start(from_h: f64, to_h: f64, more: &[(&str, Value)]) -> Result<Harness<Schedule>, Objection> {
    let times =
        [("windows.0.from", (from_h * 60.0).into()), ("windows.0.to", (to_h * 60.0).into())];
    Harness::start(&[&times, more].concat())
}

fn charging(from_h: f64, to_h: f64, more: &[(&str, Value)]) -> Harness<Schedule> {
    start(from_h, to_h, &[&[("windows.0.battery_w", (-3000.0).into())], more].concat()).unwrap()
}

fn at(site: &mut Harness<Schedule>, hours: f64) -> Proposal {
    site.set_time(MONDAY + (hours * 3600.0).round() as i64).decide().unwrap()
}

#[test]
fn a_window_includes_its_start_and_not_its_end() {
    let site = &mut charging(2.0, 5.0, &[]);
    let targets = [1.999, 2.0, 4.999, 5.0].map(|hours| at(site, hours).target);
    assert_eq!(targets, [None, CHARGE, CHARGE, None]);
    assert_eq!(at(site, 3.0).reason, "window 02:00 to 05:00");
}

#[test]
fn a_window_over_midnight_belongs_to_the_day_that_it_opens() {
    let site = &mut charging(22.0, 6.0, &[("windows.0.days", ["sun"].into())]);
    let targets = [-23.0, -3.0, -1.0, 1.0, 6.0, 23.0, 25.0].map(|hours| at(site, hours).target);
    assert_eq!(targets, [None, None, CHARGE, CHARGE, None, None, None]);
}

#[test]
fn a_night_window_is_an_hour_shorter_in_spring_and_longer_in_autumn() {
    // Berlin's changes in 2026, both at 01:00 UTC.
    for (change_s, before_h, after_h, hours) in [(1_774_746_000, 1, 2, 7), (1_792_890_000, 2, 1, 9)]
    {
        let mut site = charging(22.0, 6.0, &[]);
        let open = (-600..600).filter(|minute: &i64| {
            site.world.utc_offset_s = 3600 * if *minute < 0 { before_h } else { after_h };
            site.set_time(change_s + minute * 60).decide().unwrap().target == CHARGE
        });
        assert_eq!(open.count(), hours * 60);
    }
}

#[test]
fn nothing_runs_on_an_unset_clock() {
    let mut site = charging(0.0, 24.0, &[]);
    site.inputs.time = None;
    assert_eq!(site.decide().unwrap(), Proposal::because("the clock is not set"));
}

#[test]
fn a_reached_charge_is_kept_until_the_window_opens_again() {
    let site = &mut charging(22.0, 6.0, &[("windows.0.until_soc_pct", 80.0.into())]);
    assert_eq!(at(site.set_soc(79.0), 22.0).target, CHARGE);
    for (soc_pct, hours) in [(80.0, 23.0), (79.0, 25.0)] {
        let proposal = at(site.set_soc(soc_pct), hours);
        assert_eq!((proposal.target, proposal.battery_w), (None, Some(Range::at_most(0.0))));
    }
    assert_eq!(at(site, 46.0).target, CHARGE);
}

#[test]
fn the_first_open_window_counts_and_can_select_a_mode() {
    let more = [
        ("windows.0.mode", "off-grid".into()),
        ("windows.0.pv_max_w", 2000.0.into()),
        ("windows.1.from", 0.0.into()),
        ("windows.1.to", 1440.0.into()),
        ("windows.1.mode", "general".into()),
    ];
    let site = &mut start(10.0, 11.0, &more).unwrap();
    let off_grid = at(site, 10.5);
    assert_eq!((off_grid.target, off_grid.pv_max_w), (Some(Target::OffGrid), Some(2000.0)));
    assert_eq!(at(site, 11.5).target, Some(Target::General));
    assert_eq!(site.strategy.needs(), [Need::OffGrid]);
}

#[test]
fn a_window_that_is_empty_or_does_nothing_is_refused_by_name() {
    let refused = |started: Result<_, Objection>| started.err().unwrap().setting;
    assert_eq!(refused(start(3.0, 3.0, &[("windows.0.ac_w", 1.0.into())])), "windows.0.to");
    assert_eq!(refused(start(3.0, 4.0, &[])), "windows.0.from");
    assert_eq!(refused(Harness::start(&[])), "windows");
}
