use super::*;
use crate::config::journal::Bytes;
use crate::config::units::Span;
use crate::journal::chunk::{DAY_US, HOUR_US, MINUTE_US};
use crate::journal::store;

const LIMIT_BYTES: u64 = 300_000;

/// The batch `number`: a minute of noise, about 25 kB.
fn add(rig: &Rig, number: i64) {
    let mut random = fastrand::Rng::with_seed(number as u64);
    let reading = |n: i64| point(START_US + number * MINUTE_US + n, &[("x", random.f64())]);
    rig.journal.import((0..3000).map(reading)).unwrap();
}

fn batches(rig: &Rig) -> Vec<i64> {
    let mut numbers: Vec<_> =
        rig.stored().iter().map(|r| (r.time_us - START_US) / MINUTE_US).collect();
    numbers.dedup();
    numbers
}

fn rig_with(config: JournalConfig) -> Rig {
    Rig::on(Machine::booted_at(START_US + DAY_US, Origin::Unchecked), config)
}

fn small() -> Rig {
    rig_with(JournalConfig { max_size: Bytes(LIMIT_BYTES), ..Default::default() })
}

#[test]
fn by_size_the_oldest_readings_go_and_their_roll_ups_stay() {
    let rig = small();
    (0..25).for_each(|number| add(&rig, number));
    assert!(std::fs::metadata(rig.file(store::FILE)).unwrap().len() <= LIMIT_BYTES);
    let kept = batches(&rig);
    assert!(kept.len() > 5 && kept == (25 - kept.len() as i64..25).collect::<Vec<_>>());
    let site = Series::new("site", &[]);
    let chart = rig.reader().history(&site, &["x"], START_US..START_US + HOUR_US, MINUTE_US);
    assert_eq!((chart.unwrap()[0].len(), rig.problem()), (25, String::new()));
}

#[test]
fn what_is_undelivered_goes_last_and_its_loss_is_counted_and_raised() {
    let rig = small();
    let feed = rig.feed();
    (0..2).for_each(|number| add(&rig, number));
    for number in 2..20 {
        let start = feed.end();
        add(&rig, number);
        let taken = feed.read(&mut Lane::default(), start..feed.end(), |_| true);
        feed.settle(&taken.unwrap().unwrap(), 0);
    }
    assert!(batches(&rig).starts_with(&[0, 1]) && !batches(&rig).contains(&2));
    assert_eq!((feed.progress().lost_values, rig.problem()), (0, String::new()));
    (20..35).for_each(|number| add(&rig, number));
    let kept = batches(&rig);
    assert!(kept[0] > 20 && rig.problem().contains("not yet delivered to main"));
    // The event about the loss may itself have been removed since.
    assert_eq!(feed.progress().lost_values / 3000, 17 - kept.len() as u64);
    assert_eq!(drain(&feed, &mut Lane::default(), 5000), rig.stored());
}

#[test]
fn age_spares_what_an_output_needs_until_the_output_is_removed() {
    let rig = rig_with(JournalConfig { keep: Span(Duration::from_hours(1)), ..Default::default() });
    rig.feed();
    (0..2).for_each(|number| add(&rig, number));
    assert_eq!(batches(&rig), [0, 1]);
    rig.journal.feeds(&[]);
    add(&rig, 1439);
    assert_eq!(batches(&rig), [1439]);
}

#[test]
fn a_clock_that_leaps_decades_ahead_wipes_nothing() {
    let rig = rig_with(JournalConfig::default());
    add(&rig, 0);
    rig.machine.change(|sight| sight.now.unix_us += 70 * 365 * DAY_US);
    for n in 0..5 {
        rig.record(n);
        rig.machine.pass(1800);
        rig.settle();
    }
    assert_eq!(rig.stored().len(), 3005);
}
