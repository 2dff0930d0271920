use super::calendar::is_weekend;
use super::*;
use crate::plugin::ForecastSlot;

/// The forecast at `now_s` after `days` of a house that `power_w` describes.
fn learnt(
    days: i64,
    now_s: i64,
    calendar: Calendar,
    power_w: impl Fn(i64) -> (f64, f64),
) -> Vec<ForecastSlot> {
    let mut history = History::default();
    for start in (now_s - days * DAY_S..now_s).step_by(900) {
        let (load_w, pv_w) = power_w(start);
        history.add(start, start + 900, load_w, pv_w);
    }
    history.forecast(now_s, calendar, |_, _| None)
}

fn during(hours: std::ops::Range<i64>, time_s: i64, power_w: f64) -> f64 {
    if hours.contains(&(time_s % DAY_S / HOUR_S)) { power_w } else { 0.0 }
}

#[test]
fn one_day_is_repeated_and_less_gives_no_forecast() {
    let house = |time_s| (200.0 + during(18..20, time_s, 900.0), during(9..15, time_s, 3000.0));
    let forecast = learnt(1, MONDAY, UTC, house);
    assert_eq!(forecast.len(), 96);
    assert!(forecast.iter().all(|slot| (slot.load_w, slot.pv_w) == house(slot.start)));
    let mut short = History::default();
    short.add(MONDAY - 23 * HOUR_S, MONDAY, 200.0, 0.0);
    assert_eq!(short.forecast(MONDAY, UTC, |_, _| None), []);
}

#[test]
fn load_follows_the_wall_clock_and_pv_the_sun_across_a_clock_change() {
    let berlin = Calendar(chrono_tz::Europe::Berlin);
    let house =
        |time_s| (during(7..8, berlin.local_s(time_s), 2000.0), during(9..15, time_s, 3000.0));
    // The Tuesday after the clocks went forward: `date -ud 2026-03-31 +%s`.
    for slot in learnt(21, 1_774_915_200, berlin, house) {
        assert_near(slot.load_w, house(slot.start).0, 20.0);
        assert_near(slot.pv_w, house(slot.start).1, 1.0);
    }
}

#[test]
fn a_weekend_is_forecast_from_weekends() {
    let house = |time_s| {
        (100.0 + during(10..16, time_s, if is_weekend(time_s) { 1500.0 } else { 0.0 }), 0.0)
    };
    for slot in learnt(28, MONDAY - DAY_S, UTC, house) {
        assert_near(slot.load_w, house(slot.start).0, 20.0);
    }
}

#[test]
fn a_dull_morning_means_a_dull_afternoon_and_before_dawn_both_stay_possible() {
    let peak_w = |time_s: i64| if (time_s / DAY_S * 7) % 5 < 2 { 500.0 } else { 4000.0 };
    let house = |time_s| (0.0, during(7..17, time_s, peak_w(time_s)));
    for day in (0..5).map(|day| MONDAY + day * DAY_S) {
        assert_near(learnt(35, day + 10 * HOUR_S, UTC, house)[8].pv_w, peak_w(day), 100.0);
    }
    let at_dawn = learnt(35, MONDAY + 4 * HOUR_S, UTC, house);
    let (morning, afternoon) = (&at_dawn[10].net_samples_w, &at_dawn[20].net_samples_w);
    assert_near(morning[0], -4000.0, 1e-6);
    assert_near(morning[morning.len() - 1], -500.0, 1e-6);
    assert_eq!(morning, afternoon);
}

#[test]
fn a_weather_forecast_replaces_the_learnt_pv() {
    let mut history = History::default();
    history.add(MONDAY - 2 * DAY_S, MONDAY, 300.0, 1000.0);
    let forecast = history.forecast(MONDAY, UTC, |start, _| (start == MONDAY).then_some(100.0));
    assert_eq!((forecast[0].pv_w, forecast[1].pv_w), (100.0, 1000.0));
    assert_eq!(forecast[0].net_samples_w, [200.0, 200.0]);
}
