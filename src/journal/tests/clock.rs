use super::*;
use crate::journal::chunk::{DAY_US, HOUR_US};

/// Each point's `n`, and its seconds after [`START_US`].
fn times(records: &[Record]) -> Vec<(u32, i64)> {
    let number = |record: &Record| record.get("n").unwrap().number().unwrap() as u32;
    records.iter().map(|r| (number(r), (r.time_us - START_US) / SECOND_US)).collect()
}

fn delivered(feed: &Feed) -> Vec<(u32, i64)> {
    times(&drain(feed, &mut Lane::default(), 100))
}

fn booted(unix_us: i64, origin: Origin) -> Rig {
    Rig::on(Machine::booted_at(unix_us, origin), JournalConfig::default())
}

/// Sets the clock to what it would show had the box booted at [`START_US`].
fn correct(rig: &Rig) {
    rig.machine.change(|sight| sight.now.unix_us = START_US + sight.uptime_us);
}

#[test]
fn a_good_clock_without_a_time_service_delivers_at_once() {
    let rig = Rig::new();
    assert!(rig.journal.recorder().clock_is_set());
    rig.record(0);
    assert_eq!(delivered(&rig.feed()), [(0, 0)]);
}

#[test]
fn points_from_a_boot_in_the_past_are_held_and_then_dated_also_across_a_restart() {
    for (unix_us, origin) in [(0, Origin::Unchecked), (START_US - 3 * HOUR_US, Origin::Saved)] {
        let mut rig = booted(unix_us, origin);
        rig.record(0);
        rig.machine.pass(7199);
        rig.record(1);
        rig.restart();
        rig.record(2);
        rig.settle();
        let feed = rig.feed();
        assert!(!rig.journal.recorder().clock_is_set() && rig.problem().contains("held back"));
        assert_eq!((times(&rig.stored()), delivered(&feed)), (vec![], vec![]));
        // Stamped before the step, and still in the queue after it.
        let (paused, at) = (lock(&rig.journal.writer), rig.machine.look().now);
        rig.journal.recorder().record(point(0, &[("n", 3.0)]).at(at));
        rig.machine.pass(1);
        correct(&rig);
        drop(paused);
        rig.record(4);
        let expected = vec![(0, 0), (1, 7200), (2, 7201), (3, 7202), (4, 7203)];
        assert_eq!((times(&rig.stored()), delivered(&feed)), (expected.clone(), expected.clone()));
        rig.restart();
        assert_eq!((times(&rig.stored()), rig.problem()), (expected, String::new()));
    }
}

#[test]
fn a_clock_set_while_wattloop_was_stopped_dates_what_was_held() {
    let mut rig = booted(0, Origin::Unchecked);
    rig.record(0);
    rig.journal.close();
    correct(&rig);
    rig.restart();
    assert_eq!(times(&rig.stored()), [(0, 0)]);
}

#[test]
fn points_that_a_reboot_made_undatable_are_counted_and_never_shown() {
    let mut rig = booted(0, Origin::Unchecked);
    rig.record(0);
    rig.machine = Machine::booted_at(START_US, Origin::Unchecked);
    rig.restart();
    rig.record(1);
    assert_eq!((times(&rig.stored()), delivered(&rig.feed())), (vec![(1, 0)], vec![(1, 0)]));
    assert!(rig.journal.status().lost_values > 0 && rig.problem().contains("restarted"));
}

#[test]
fn a_saved_clock_is_believed_once_confirmed_or_after_the_wait() {
    let confirm = |rig: &Rig| rig.machine.change(|sight| sight.synced = true);
    let wait = |rig: &Rig| rig.machine.pass(86_400);
    for end_doubt in [&confirm as &dyn Fn(&Rig), &wait] {
        let rig = booted(START_US, Origin::Saved);
        rig.record(0);
        assert_eq!(rig.stored(), []);
        end_doubt(&rig);
        rig.journal.flush();
        assert_eq!(times(&rig.stored()), [(0, 0)]);
    }
}

#[test]
fn a_clock_behind_the_journal_is_doubted_through_any_number_of_restarts() {
    let mut rig = booted(START_US - 100 * SECOND_US, Origin::Unchecked);
    rig.record(0);
    rig.machine = Machine::booted_at(START_US - DAY_US, Origin::Unchecked);
    rig.restart();
    rig.restart();
    rig.record(1);
    assert_eq!(times(&rig.stored()), [(0, -100)]);
    correct(&rig);
    rig.journal.flush();
    assert_eq!(times(&rig.stored()), [(0, -100), (1, 0)]);
}

#[test]
fn a_first_correction_of_an_unsuspected_clock_redates_and_resends_the_run() {
    for error_us in [-2 * HOUR_US, 2 * HOUR_US] {
        let rig = booted(START_US + error_us, Origin::Unchecked);
        let (feed, mut lane) = (rig.feed(), Lane::default());
        rig.record(0);
        let under_way = feed.read(&mut lane, 0..1, |_| true).unwrap().unwrap();
        rig.machine.change(|sight| {
            (sight.now.unix_us, sight.synced) = (sight.now.unix_us - error_us, true);
        });
        rig.record(1);
        feed.settle(&under_way, 0);
        assert_eq!(times(&rig.stored()), [(0, 0), (1, 1)]);
        assert_eq!(times(&drain(&feed, &mut lane, 100)), [(0, 0), (1, 1)]);
    }
}

#[test]
fn a_clock_that_falls_back_for_a_while_misdates_nothing() {
    for wrong_us in [0, START_US - HOUR_US] {
        let rig = Rig::new();
        rig.record(0);
        rig.machine.change(|sight| sight.now.unix_us = wrong_us);
        rig.record(1);
        rig.record(2);
        assert!(!rig.journal.recorder().clock_is_set());
        correct(&rig);
        rig.record(3);
        assert_eq!(delivered(&rig.feed()), [(0, 0), (1, 1), (2, 2), (3, 3)]);
        assert!(rig.journal.recorder().clock_is_set());
    }
}

#[test]
fn a_clock_that_stays_back_is_followed_and_every_point_is_delivered() {
    let rig = Rig::new();
    rig.machine.change(|sight| sight.now.unix_us -= HOUR_US);
    rig.record(0);
    rig.machine.pass(599);
    rig.record(1);
    assert_eq!(delivered(&rig.feed()), [(0, 0), (1, -3000)]);
}

#[test]
fn waking_from_suspend_is_no_step() {
    let rig = Rig::new();
    rig.record(0);
    rig.machine.change(|sight| {
        (sight.slept_us, sight.uptime_us) = (HOUR_US, sight.uptime_us + HOUR_US);
        sight.now.unix_us += HOUR_US;
    });
    rig.record(1);
    assert_eq!(times(&rig.stored()), [(0, 0), (1, 3601)]);
}

#[test]
fn a_point_in_the_future_keeps_its_time_and_disturbs_nothing() {
    let mut rig = Rig::new();
    let (feed, tomorrow) = (rig.feed(), rig.machine.look().now.after(Duration::from_hours(24)));
    rig.journal.recorder().record(point(0, &[("n", 9.0)]).at(tomorrow));
    rig.record(0);
    assert_eq!(delivered(&feed), [(9, 86_400), (0, 0)]);
    rig.restart();
    rig.record(1);
    assert_eq!(delivered(&rig.feed()), [(1, 1)]);
    assert_eq!(rig.reader().latest(&Series::new("site", &[])).unwrap()["n"].1, Value::Number(1.0));
}
