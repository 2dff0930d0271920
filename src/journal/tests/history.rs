use super::*;
use crate::config::units::Span;
use crate::journal::chunk::{DAY_US, HOUR_US, MINUTE_US, Tier};
use crate::journal::store::Store;

const STEP_US: i64 = 20 * SECOND_US;
const END_US: i64 = START_US + 4 * DAY_US;

fn power_w(time_us: i64) -> f64 {
    ((time_us - START_US) / STEP_US * 7919 % 5003 - 2000) as f64 / 10.0
}

/// Rises by 1 every reading.
fn total(time_us: i64) -> f64 {
    1000.0 + ((time_us - START_US) / STEP_US) as f64
}

/// Four days that end now, spread over all the tiers and the tail.
fn filled(config: JournalConfig) -> Rig {
    let rig = Rig::on(Machine::booted_at(END_US, Origin::Unchecked), config);
    let reading = |time_us| point(time_us, &[("w", power_w(time_us)), ("kwh", total(time_us))]);
    let points: Vec<_> = (START_US..END_US).step_by(STEP_US as usize).map(reading).collect();
    let (sealed, tail) = points.split_at(points.len() - 50);
    sealed.chunks(151).for_each(|part| rig.journal.import(part.to_vec()).unwrap());
    tail.iter().for_each(|point| rig.journal.recorder().record(point.clone()));
    rig.settle();
    let [full, minutes, hours] = store_of(&rig).extents().unwrap().map(|extent| extent.through);
    assert!(full > minutes && minutes > hours && hours > 0);
    rig
}

fn store_of(rig: &Rig) -> Store {
    Store::open(&rig.file("")).unwrap().unwrap()
}

#[track_caller]
fn check_chart(rig: &Rig, range: std::ops::Range<i64>, step_us: i64) {
    let site = Series::new("site", &[]);
    let chart = rig.reader().history(&site, &["absent", "w"], range.clone(), step_us).unwrap();
    assert_eq!((chart[0].len(), chart[1].len() as i64), (0, (range.end - range.start) / step_us));
    for bucket in &chart[1] {
        let times = (bucket.start_us..bucket.start_us + step_us).step_by(STEP_US as usize);
        let mut readings: Vec<_> = times.map(power_w).collect();
        readings.sort_by(f64::total_cmp);
        let mean = readings.iter().sum::<f64>() / readings.len() as f64;
        assert_eq!((bucket.min, bucket.max), (readings[0], readings[readings.len() - 1]));
        let allowed = (bucket.max - bucket.min) / 1000.0;
        assert!((bucket.mean - mean).abs() <= allowed, "{bucket:?} against {mean}");
    }
}

#[test]
fn charts_and_totals_agree_with_the_readings_at_every_step() {
    let rig = filled(JournalConfig::default());
    for step_us in [STEP_US, 2 * STEP_US, MINUTE_US, 15 * MINUTE_US, HOUR_US, DAY_US] {
        check_chart(&rig, START_US..END_US, step_us);
    }
    check_chart(&rig, START_US + 30 * HOUR_US..START_US + 33 * HOUR_US, HOUR_US);
    // Midnight in London, in Kolkata and in Kathmandu.
    for offset_us in [0, -330 * MINUTE_US, -345 * MINUTE_US] {
        let days: Vec<_> = (-2..7).map(|day| START_US + day * DAY_US + offset_us).collect();
        let found = rig.reader().totals_at(&Series::new("site", &[]), &["kwh"], &days).unwrap();
        let expected = |at_us: &i64| {
            (at_us + DAY_US > START_US).then(|| total((at_us - 1).clamp(START_US, END_US - 1)))
        };
        assert_eq!(found[0], days.iter().map(expected).collect::<Vec<_>>());
    }
}

#[test]
fn a_chart_falls_back_on_roll_ups_where_the_readings_have_expired() {
    let keep = |hours| Span(Duration::from_hours(hours));
    let rig =
        filled(JournalConfig { keep: keep(12), keep_minutes: keep(60), ..Default::default() });
    let oldest_us = rig.stored()[0].time_us;
    assert!((END_US - 13 * HOUR_US..=END_US - 12 * HOUR_US).contains(&oldest_us));
    assert!(store_of(&rig).batch_from(Tier::Minutes, 0).unwrap().unwrap().start > 0);
    check_chart(&rig, START_US..END_US, HOUR_US);
    check_chart(&rig, END_US - 30 * HOUR_US..END_US, MINUTE_US);
    check_chart(&rig, END_US - 9 * HOUR_US..END_US, STEP_US);
    let found = |day: i64| {
        let range = START_US + day * DAY_US..START_US + day * DAY_US + 2 * HOUR_US;
        rig.reader().history(&Series::new("site", &[]), &["w"], range, STEP_US).unwrap()[0].len()
    };
    assert_eq!([found(0), found(3)], [2, 120]);
}

#[test]
fn the_latest_value_of_a_field_outlasts_days_without_it() {
    let rig = Rig::new();
    rig.journal.import([point(START_US - 3 * DAY_US, &[("kwh", 1234.5678), ("n", 1.0)])]).unwrap();
    for hour in (1..60).rev() {
        rig.journal.import([point(START_US - hour * HOUR_US, &[("n", 2.0)])]).unwrap();
    }
    rig.record(3);
    let latest = rig.reader().latest(&Series::new("site", &[])).unwrap();
    assert_eq!(latest["kwh"].1, Value::Number(1234.5678));
    assert_eq!(latest["n"], (START_US, Value::Number(3.0)));
}

#[test]
fn a_chart_of_too_many_buckets_is_refused() {
    let rig = Rig::new();
    let chart =
        |step_us| rig.reader().history(&Series::new("site", &[]), &["w"], ALL_TIME, step_us);
    assert!(format!("{:#}", chart(1).unwrap_err()).contains("over the limit"));
    assert!(chart(0).is_err() && chart(i64::MAX).is_ok());
}
