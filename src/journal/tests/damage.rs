use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::site::Site;
use super::*;
use crate::journal::{ledger, store, tail};

/// Twelve batches in a closed journal, with an output that has none of them yet.
fn filled() -> (Rig, Vec<Record>) {
    let rig = Rig::new();
    rig.feed();
    let points: Vec<_> = Site::new().history(START_US - 1200 * SECOND_US, 1, 1200).collect();
    points.chunks(600).for_each(|part| rig.journal.import(part.to_vec()).unwrap());
    rig.journal.close();
    (rig, records(&points))
}

/// Starts on the damaged files, and gives the share of the points that survived.
fn surviving_share(mut rig: Rig, before: &[Record]) -> f64 {
    rig.restart();
    rig.record(7);
    rig.settle();
    assert!(rig.problem().contains("damaged"), "{}", rig.problem());
    assert!(rig.file("damaged.db").exists());
    let mut after = rig.stored();
    let feed = rig.feed();
    assert_eq!(drain(&feed, &mut Lane::default(), 500), after);
    assert_eq!(after.pop().unwrap().get("n"), Some(&Value::Number(7.0)));
    let mut originals = before.iter();
    assert!(after.iter().all(|record| originals.any(|original| original == record)));
    let values = |records: &[Record]| records.iter().map(|r| r.fields.len() as u64).sum::<u64>();
    assert_eq!(feed.progress().lost_values, values(before) - values(&after));
    values(&after) as f64 / values(before) as f64
}

fn database(rig: &Rig) -> (File, u64) {
    let file = File::options().write(true).open(rig.file(store::FILE)).unwrap();
    let size = file.metadata().unwrap().len();
    (file, size)
}

#[test]
fn a_database_whose_first_page_is_overwritten_loses_nothing() {
    let (rig, before) = filled();
    database(&rig).0.write_all_at(&[0xa5; 4096], 0).unwrap();
    assert_eq!(surviving_share(rig, &before), 1.0);
}

#[test]
fn a_truncated_database_keeps_what_lies_before_the_cut() {
    let (rig, before) = filled();
    let (file, size) = database(&rig);
    file.set_len(size * 2 / 3 + 17).unwrap();
    assert!((0.4..0.7).contains(&surviving_share(rig, &before)));
}

#[test]
fn a_few_wrong_bytes_cost_one_chunk_and_give_no_wrong_value() {
    let (rig, before) = filled();
    let (file, size) = database(&rig);
    file.write_all_at(b"wrong", size / 8192 * 4096 + 4000).unwrap();
    assert!((0.9..1.0).contains(&surviving_share(rig, &before)));
}

#[test]
fn a_database_of_noise_is_set_aside_and_recording_goes_on() {
    let (rig, before) = filled();
    let mut noise = vec![0; database(&rig).1 as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise.iter_mut().step_by(4096).for_each(|page_type| *page_type = 0x0d);
    fs::write(rig.file(store::FILE), noise).unwrap();
    assert_eq!(surviving_share(rig, &before), 0.0);
}

#[test]
fn a_database_truncated_to_nothing_is_reported() {
    let (mut rig, _) = filled();
    database(&rig).0.set_len(0).unwrap();
    rig.restart();
    rig.record(1);
    assert!(rig.problem().contains("starting anew") && rig.stored().len() == 1);
}

#[test]
fn damage_that_a_reader_meets_is_repaired_without_a_restart() {
    let (mut rig, before) = filled();
    rig.restart();
    rig.settle();
    let (file, size) = database(&rig);
    file.write_all_at(b"wrong", size / 8192 * 4096 + 4000).unwrap();
    let paused = lock(&rig.journal.keeper);
    let scan = rig.reader().scan(|_| true, ALL_TIME).unwrap();
    let (good, bad): (Vec<_>, Vec<_>) = scan.partition(Result::is_ok);
    assert!(bad.len() == 1 && good.len() > before.len() * 9 / 10);
    drop(paused);
    rig.settle();
    assert_eq!(rig.stored().len(), good.len());
}

/// Leaves a commit half written for as long as the connection lives.
fn half_committed(rig: &Rig) -> rusqlite::Connection {
    let db = rusqlite::Connection::open(rig.file(store::FILE)).unwrap();
    db.execute_batch("PRAGMA cache_size = 1; BEGIN; UPDATE chunks SET body = randomblob(20000)")
        .unwrap();
    db
}

#[test]
fn a_commit_that_a_kill_cut_short_is_undone_for_a_reader() {
    let (rig, before) = filled();
    let _writer = half_committed(&rig);
    let killed = rig.snapshot();
    let scan = Reader::open(killed.path()).unwrap().scan(|_| true, ALL_TIME).unwrap();
    assert_eq!(scan.map(Result::unwrap).collect::<Vec<_>>(), before);
}

#[test]
fn a_reader_from_before_a_repair_harms_neither_file() {
    let (mut rig, _) = filled();
    let stale = rig.reader().scan(|_| true, ALL_TIME).unwrap();
    fs::write(rig.file(store::DAMAGE_MARK), "").unwrap();
    rig.restart();
    rig.settle();
    rig.journal.close();
    let _writer = half_committed(&rig);
    let files = || ["damaged.db", "journal.db-journal"].map(|name| fs::read(rig.file(name)).ok());
    let before = files();
    stale.for_each(drop);
    assert!(files() == before);
}

#[test]
fn a_tail_cut_at_any_byte_opens_with_the_points_before_the_cut() {
    let rig = Rig::new();
    let path = |data_dir| tail::path(&folder_in(data_dir), 0);
    let size = || fs::metadata(path(rig.dir.path())).unwrap().len();
    let ends: Vec<_> = (0..3).map(|n| (rig.record(n), size()).1).collect();
    for cut in (0..=size()).rev() {
        let copy = rig.snapshot();
        let file =
            File::options().write(true).open(tail::path(&folder_in(copy.path()), 0)).unwrap();
        // A power cut may also leave zeros behind the cut.
        file.set_len(cut).and_then(|()| file.set_len(cut + cut % 2 * 64)).unwrap();
        let survivor = Rig::in_dir(copy, rig.machine.clone(), rig.config.clone());
        survivor.record(9);
        let (found, whole) = (survivor.stored(), ends.iter().filter(|end| **end <= cut).count());
        assert_eq!(found[..whole], rig.stored()[..whole], "cut at {cut}");
        assert!(
            found.len() <= whole + 2 && found.last().unwrap().get("n") == Some(&Value::Number(9.0))
        );
    }
}

#[test]
fn positions_are_not_reused_after_a_power_cut_took_delivered_points() {
    let rig = Rig::new();
    let feed = rig.feed();
    let on_disk = rig.snapshot();
    (0..5).for_each(|n| rig.record(n));
    drain(&feed, &mut Lane::default(), 9);
    fs::copy(rig.file(ledger::FILE), folder_in(on_disk.path()).join(ledger::FILE)).unwrap();
    let survivor = Rig::in_dir(on_disk, rig.machine.clone(), rig.config.clone());
    survivor.record(5);
    assert_eq!(drain(&survivor.feed(), &mut Lane::default(), 9), survivor.stored());
}

#[test]
fn damaged_cursors_send_everything_again_even_without_backfill() {
    let (mut rig, before) = filled();
    fs::write(rig.file(ledger::FILE), "noise").unwrap();
    rig.restart();
    rig.settle();
    let feed = rig.journal.feeds(&[("main", false)]).remove(0);
    assert_eq!(drain(&feed, &mut Lane::default(), 500), before);
}

#[test]
fn while_writes_fail_outputs_go_on_and_the_points_are_stored_afterwards() {
    let rig = Rig::new();
    // A folder stands where the next tail's file is to be.
    let obstacle = tail::path(&rig.file(""), 1);
    fs::create_dir(&obstacle).unwrap();
    let feed = rig.feed();
    rig.record(0);
    rig.machine.pass(1800);
    (1..3).for_each(|n| rig.record(n));
    assert!(rig.problem().contains("wait in memory"), "{}", rig.problem());
    let delivered = drain(&feed, &mut Lane::default(), 9);
    fs::remove_dir(obstacle).unwrap();
    rig.journal.flush();
    assert_eq!((delivered.len(), rig.stored(), rig.problem()), (3, delivered, String::new()));
}

#[test]
fn a_disk_that_fails_for_long_costs_the_oldest_points_and_not_the_memory() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(2));
    let folder = folder_in(rig.dir.path());
    rig.settle();
    fs::rename(&folder, rig.dir.path().join("away")).unwrap();
    fs::write(&folder, "in the way").unwrap();
    let mut notes = Vec::new();
    for n in 0..40 {
        let note: String = std::iter::repeat_with(|| random.alphabetic()).take(100_000).collect();
        notes.push(Point { fields: vec![("note".into(), Value::text(&note))], ..point(n, &[]) });
        rig.machine.pass(1800);
        rig.journal.flush();
        rig.journal.recorder().record(notes[n as usize].clone());
    }
    rig.journal.flush();
    fs::remove_file(&folder).unwrap();
    rig.settle();
    let kept = rig.stored();
    assert!((15..=21).contains(&kept.len()) && records(&notes).ends_with(&kept));
    assert!(rig.journal.status().lost_values >= (40 - kept.len()) as u64);
}
