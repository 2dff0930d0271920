use std::fs;
use std::path::{Path, PathBuf};

use super::site::{SIGNALS, Site};
use super::*;
use crate::common::point::{Event, Level};
use crate::journal::chunk::{DAY_US, HOUR_US};
use crate::journal::codec::frame;
use crate::journal::recorder::MAX_QUEUED_VALUES;
use crate::journal::{store, tail};

#[test]
fn points_read_back_the_same_from_the_tail_after_a_kill_and_after_a_stop() {
    let mut rig = Rig::new();
    let points: Vec<_> = Site::new().history(START_US, 1, 30).collect();
    points.iter().for_each(|point| rig.journal.recorder().record(point.clone()));
    rig.journal.flush();
    assert_eq!(rig.stored(), records(&points));
    let killed = Rig::in_dir(rig.snapshot(), rig.machine.clone(), rig.config.clone());
    killed.settle();
    assert_eq!(killed.stored(), records(&points));
    rig.restart();
    assert_eq!(rig.stored(), records(&points));
    assert_eq!((rig.problem(), killed.problem()), Default::default());
}

#[test]
fn a_kill_between_the_commit_and_removing_the_tail_doubles_nothing() {
    let mut rig = Rig::new();
    (0..3).for_each(|n| rig.record(n));
    let path = tail::path(&rig.file(""), 0);
    let tail = fs::read(&path).unwrap();
    rig.journal.close();
    fs::write(&path, tail).unwrap();
    assert_eq!(rig.stored().len(), 3);
    rig.restart();
    rig.settle();
    assert_eq!((rig.stored().len(), path.exists()), (3, false));
}

#[test]
fn a_noisy_site_takes_under_two_bytes_a_value_on_disk() {
    let rig = Rig::new();
    rig.journal.import(Site::new().history(START_US, 1, 7600)).unwrap();
    rig.journal.close();
    assert_eq!(rig.journal.status().stored_values, 7600 * SIGNALS);
    let bytes = fs::metadata(rig.file(store::FILE)).unwrap().len();
    assert!(bytes < 2 * 7600 * SIGNALS, "{bytes}");
}

#[test]
fn a_scan_is_in_order_of_time_however_the_points_arrived() {
    let rig = Rig::new();
    // More chunks than one page of the scan's query holds.
    let time_us = |n: i64| START_US + (n * 7919 % 1500) * 2 * HOUR_US;
    let points: Vec<_> = (0..1500).map(|n| point(time_us(n), &[("n", n as f64)])).collect();
    rig.journal.import(points[..1400].to_vec()).unwrap();
    points[1400..].iter().for_each(|point| rig.journal.recorder().record(point.clone()));
    rig.journal.flush();
    let mut expected = records(&points);
    expected.sort_by_key(|record| record.time_us);
    assert_eq!(rig.stored(), expected);
    let part = rig.reader().scan(|_| true, expected[700].time_us..expected[900].time_us);
    assert_eq!(part.unwrap().map(Result::unwrap).collect::<Vec<_>>(), expected[700..900]);
}

#[test]
fn a_reader_sees_each_point_once_while_tails_are_being_sealed() {
    let rig = Rig::new();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for n in 0..60 {
                rig.record(n);
                rig.machine.pass(900);
            }
        });
        while !writer.is_finished() {
            let seen = rig.stored();
            let numbers: Vec<_> = seen.iter().map(|point| point.fields[0].1.to_string()).collect();
            assert_eq!(numbers, (0..seen.len()).map(|n| n.to_string()).collect::<Vec<_>>());
        }
    });
    assert_eq!(rig.stored().len(), 60);
}

#[test]
fn recording_goes_on_and_counts_its_losses_while_the_disk_hangs() {
    let rig = Rig::new();
    let hung = lock(&rig.journal.writer);
    let wide = point(START_US, &[("a", 1.0); 1000]);
    (0..MAX_QUEUED_VALUES / 1000 + 7).for_each(|_| rig.journal.recorder().record(wide.clone()));
    assert_eq!(rig.journal.status().lost_values, 7000);
    drop(hung);
    rig.journal.flush();
    assert!(rig.problem().contains("7000 values were lost"));
}

#[test]
fn events_of_one_moment_get_different_times_and_the_newest_come_first() {
    let mut rig = Rig::new();
    for text in ["a", "b", "c", "d"] {
        let event = Event::new("fault_raised", Level::Error, "inverter", text);
        rig.journal.recorder().record(event.point(rig.machine.look().now));
        if text == "c" {
            rig.restart();
            rig.machine.pass(1);
        }
    }
    rig.journal.flush();
    let events = rig.reader().events(3).unwrap();
    let found: Vec<_> = events.iter().map(|e| (&*e.text, e.time_us - START_US, e.level)).collect();
    assert_eq!(found, [("d", SECOND_US), ("c", 2), ("b", 1)].map(|(t, at)| (t, at, Level::Error)));
}

#[test]
fn a_second_writer_is_refused() {
    let rig = Rig::new();
    let error = Journal::open(rig.dir.path(), &rig.config).err().unwrap();
    assert!(error.to_string().contains("another wattloop"), "{error}");
}

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    files.sort();
    files
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let newer_database = |rig: &Rig| {
        let db = rusqlite::Connection::open(rig.file(store::FILE)).unwrap();
        db.execute_batch("PRAGMA user_version = 2").unwrap();
    };
    let newer_tail =
        |rig: &Rig| fs::write(tail::path(&rig.file(""), 9), frame(&[2, 0, 0, 0])).unwrap();
    for upgrade in [&newer_database as &dyn Fn(&Rig), &newer_tail] {
        let rig = Rig::new();
        rig.record(1);
        rig.journal.close();
        upgrade(&rig);
        let before = contents(&rig.file(""));
        let errors =
            [Journal::open(rig.dir.path(), &rig.config).err(), rig.reader().series().err()];
        assert!(errors.iter().all(|e| format!("{:#}", e.as_ref().unwrap()).contains("format 2")));
        assert!(contents(&rig.file("")) == before);
    }
}

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/journal/format-1")
}

/// Every ten minutes for three days, with each way that a value can be stored.
fn fixture_points() -> Vec<Point> {
    let one = |n: i64| {
        let x = n as f64;
        let numbers = [("grid_w", x * 7.0 - 900.0), ("import_kwh", (1e7 + x * 125.0) / 1e4)];
        let mut point = point(START_US + n * 600 * SECOND_US + n % 7, &numbers);
        if n % 5 == 4 {
            point.series = Series::new("device", &[("device", "Süd, \"Dach\"")]);
            point.fields[0] = ("third".into(), Value::Number(x / 3.0));
            point.fields[1] = ("note".into(), Value::text(&format!("=step 0{n} of 432")));
        }
        point
    };
    (0..432).map(one).collect()
}

#[test]
fn the_journal_kept_from_format_1_opens_with_everything_in_it() {
    let machine = Machine::booted_at(START_US + 4 * DAY_US, Origin::Unchecked);
    let rig = Rig::in_dir(copy_of(&fixture()), machine, JournalConfig::default());
    let expected = records(&fixture_points());
    assert_eq!(rig.stored(), expected);
    rig.settle();
    assert_eq!(drain(&rig.feed(), &mut Lane::default(), 50), expected[144..]);
    for step_us in [HOUR_US / 2, HOUR_US] {
        let range = START_US..START_US + step_us;
        let first = rig.reader().history(&expected[0].series, &["grid_w"], range, step_us).unwrap();
        let max = if step_us == HOUR_US { -865.0 } else { -886.0 };
        assert_eq!((first[0][0].min, first[0][0].max), (-900.0, max));
    }
    assert_eq!(rig.problem(), "");
}

#[test]
#[ignore = "writes the fixture of a new format; an existing one must never change"]
fn write_the_fixture() {
    let (rig, points) = (Rig::new(), fixture_points());
    rig.machine.pass(3 * 86_400);
    for (index, part) in points[..420].chunks(36).enumerate() {
        rig.journal.import(part.to_vec()).unwrap();
        if index == 3 {
            drain(&rig.feed(), &mut Lane::default(), 50);
        }
    }
    points[420..].iter().for_each(|point| rig.journal.recorder().record(point.clone()));
    rig.settle();
    fs::create_dir_all(fixture()).unwrap();
    fs::create_dir(folder_in(&fixture())).unwrap();
    for (path, bytes) in contents(&rig.file("")) {
        if !path.ends_with("journal.db-journal") {
            fs::write(folder_in(&fixture()).join(path.file_name().unwrap()), bytes).unwrap();
        }
    }
}
