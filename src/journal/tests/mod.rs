//! A journal on a clock that the test moves, and the tests that use it.

mod clock;
mod codec;
mod damage;
mod delivery;
mod history;
pub mod measure;
mod retention;
pub mod site;
mod storage;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::clock::{Origin, Sight};
use super::host::Host;
use super::{Feed, Journal, Lane, Reader, Record, folder_in};
use crate::common::clock::{Stamp, micros};
use crate::common::lock;
use crate::common::point::{Point, Series, Value};
use crate::config::journal::JournalConfig;

/// 2026-02-01T00:00:00Z.
pub const START_US: i64 = 1_769_904_000_000_000;
pub const SECOND_US: i64 = 1_000_000;
pub const ALL_TIME: std::ops::Range<i64> = i64::MIN..i64::MAX;

pub struct Machine {
    sight: Mutex<Sight>,
    origin: Origin,
    boot_id: String,
}

impl Machine {
    pub fn booted_at(unix_us: i64, origin: Origin) -> Arc<Self> {
        let now = Stamp { mono: Instant::now(), unix_us };
        let sight = Mutex::new(Sight { now, uptime_us: 0, slept_us: 0, synced: false });
        Arc::new(Self { sight, origin, boot_id: fastrand::u64(..).to_string() })
    }

    pub fn pass(&self, seconds: u64) {
        let (mut sight, span) = (lock(&self.sight), Duration::from_secs(seconds));
        sight.now = sight.now.after(span);
        sight.uptime_us += micros(span);
    }

    pub fn change(&self, change: impl FnOnce(&mut Sight)) {
        change(&mut lock(&self.sight));
    }
}

impl Host for Machine {
    fn look(&self) -> Sight {
        *lock(&self.sight)
    }

    fn origin(&self) -> Origin {
        self.origin
    }

    fn boot_id(&self) -> String {
        self.boot_id.clone()
    }

    fn inquire(&self) {}
}

pub struct Rig {
    pub journal: Journal,
    pub machine: Arc<Machine>,
    pub config: JournalConfig,
    pub dir: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        Self::on(Machine::booted_at(START_US, Origin::Unchecked), JournalConfig::default())
    }

    pub fn on(machine: Arc<Machine>, config: JournalConfig) -> Self {
        Self::in_dir(tempfile::tempdir().unwrap(), machine, config)
    }

    pub fn in_dir(dir: TempDir, machine: Arc<Machine>, config: JournalConfig) -> Self {
        let journal = Journal::open_on(dir.path(), &config, machine.clone()).unwrap();
        Self { journal, machine, config, dir }
    }

    pub fn restart(&mut self) {
        self.journal.close();
        self.journal =
            Journal::open_on(self.dir.path(), &self.config, self.machine.clone()).unwrap();
    }

    /// The files as a kill would leave them now.
    pub fn snapshot(&self) -> TempDir {
        let _paused = (lock(&self.journal.keeper), lock(&self.journal.writer));
        copy_of(self.dir.path())
    }

    pub fn file(&self, name: &str) -> PathBuf {
        folder_in(self.dir.path()).join(name)
    }

    /// Records `n` on the `site` series, and lets a second pass.
    pub fn record(&self, n: u32) {
        let at = self.machine.look().now;
        self.journal.recorder().record(point(at.unix_us, &[("n", n.into())]).at(at));
        self.journal.flush();
        self.machine.pass(1);
    }

    /// Lets the keeper do all that it has to.
    pub fn settle(&self) {
        self.journal.flush();
        while lock(&self.journal.keeper).work() {}
    }

    pub fn reader(&self) -> Reader {
        Reader::open(self.dir.path()).unwrap()
    }

    /// Everything but the journal's own events, in order of time.
    pub fn stored(&self) -> Vec<Record> {
        let scan = self.reader().scan(|series| series.measurement != "event", ALL_TIME);
        scan.unwrap().map(Result::unwrap).collect()
    }

    pub fn feed(&self) -> Feed {
        self.journal.feeds(&[("main", true)]).remove(0)
    }

    pub fn problem(&self) -> String {
        self.journal.status().problem.unwrap_or_default()
    }
}

pub fn copy_of(data_dir: &std::path::Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    let folder = folder_in(copy.path());
    std::fs::create_dir(&folder).unwrap();
    for entry in std::fs::read_dir(folder_in(data_dir)).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), folder.join(entry.file_name())).unwrap();
    }
    copy
}

/// A `site` point.
pub fn point(unix_us: i64, fields: &[(&str, f64)]) -> Point {
    let fields = fields.iter().map(|&(name, value)| (name.into(), Value::Number(value))).collect();
    Point { series: Series::new("site", &[]), at: Stamp { mono: Instant::now(), unix_us }, fields }
}

impl Point {
    fn at(self, at: Stamp) -> Self {
        Self { at, ..self }
    }
}

pub fn records(points: &[Point]) -> Vec<Record> {
    let record = |point: &Point| Record {
        series: point.series.clone(),
        time_us: point.at.unix_us,
        fields: point.fields.clone(),
    };
    points.iter().map(record).collect()
}

/// Takes all that a feed owes, `rows` at a time, leaving out the journal's own events.
pub fn drain(feed: &Feed, lane: &mut Lane, rows: usize) -> Vec<Record> {
    let mut found = Vec::new();
    while let Some(owed) = feed.owed(0..feed.end()) {
        let full = found.len().saturating_add(rows);
        let taken = feed.read(lane, owed, |row| {
            found.push(Record::from(row));
            found.len() < full
        });
        feed.settle(&taken.unwrap().unwrap(), 0);
    }
    found.retain(|record| record.series.measurement != "event");
    found
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
