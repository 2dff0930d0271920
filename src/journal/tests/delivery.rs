use super::site::{SIGNALS, Site};
use super::*;
use crate::journal::ledger::Cursor;

#[test]
fn a_feed_gives_each_point_once_in_order_of_arrival_across_seals_and_restarts() {
    let (mut rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(3));
    let mut points: Vec<_> = Site::new().history(START_US, 1, 100).collect();
    random.shuffle(&mut points);
    let (mut feed, mut lane, mut found) = (rig.feed(), Lane::default(), Vec::new());
    for point in &points {
        rig.journal.recorder().record(point.clone());
        match random.u8(..60) {
            0..10 => rig.journal.flush(),
            10..15 => found.extend(drain(&feed, &mut lane, random.usize(1..9))),
            15 => rig.machine.pass(1800),
            16 => rig.settle(),
            17 => {
                rig.restart();
                rig.settle();
                (feed, lane) = (rig.feed(), Lane::default());
            }
            _ => {}
        }
    }
    rig.journal.close();
    found.extend(drain(&feed, &mut lane, 7));
    assert_eq!(found, records(&points));
    let progress = feed.progress();
    assert_eq!(progress.delivered_values, 100 * SIGNALS);
    assert_eq!((feed.owed_values(0..feed.end()), progress.lost_values), (0, 0));
}

#[test]
fn a_new_output_gets_the_history_unless_it_declines() {
    let rig = Rig::new();
    rig.journal.import([point(START_US - 1, &[("n", 0.0)])]).unwrap();
    rig.record(1);
    let feeds = rig.journal.feeds(&[("all", true), ("new", false)]);
    rig.record(2);
    assert_eq!(feeds[0].owed_values(0..feeds[0].end()), 3);
    assert_eq!(drain(&feeds[0], &mut Lane::default(), 9), rig.stored());
    assert_eq!(drain(&feeds[1], &mut Lane::default(), 9), rig.stored()[2..]);
}

#[test]
fn a_cursor_agrees_with_a_plain_list_of_flags() {
    let mut random = fastrand::Rng::with_seed(4);
    let (mut cursor, mut done) = (Cursor::default(), [false; 200]);
    for _ in 0..2000 {
        let start = random.usize(..190);
        if random.u8(..20) == 0 {
            cursor.rewind(start as u64);
            done[start..].fill(false);
        } else {
            let end = start + random.usize(..10);
            cursor.finish(start as u64..end as u64);
            done[start..end].fill(true);
        }
        let owed: Vec<_> = cursor.owed(5..195).flatten().collect();
        assert_eq!(owed, (5..195).filter(|at| !done[*at as usize]).collect::<Vec<_>>());
    }
}

#[test]
fn endless_short_outages_keep_the_cursor_small_and_skip_nothing() {
    let mut cursor = Cursor::default();
    (0..1000).for_each(|n| cursor.finish(n * 10..n * 10 + 5));
    let owed: Vec<_> = cursor.owed(0..10_000).collect();
    assert!(owed.len() <= 101);
    assert!((0..1000).all(|n| owed.iter().any(|range| range.contains(&(n * 10 + 5)))));
}
