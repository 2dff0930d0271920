//! The journal: every reading at full rate, and the only queue that the outputs have.
//!
//! ```text
//! Recorder ─queue─▶ writer ─append─▶ tail files ─keeper─▶ SQLite: full rate ▶ minutes ▶ hours
//! ```
//!
//! - Every value has a [`Position`], given in order of arrival and never used twice.
//! - Storage is lossless, and recording never waits for the disk.
//! - No reader or output sees a point before it has a believable time.
//!
//! `docs/journal.md` describes the files and what each kind of failure can lose.

mod batch;
mod chunk;
mod clock;
mod codec;
mod feed;
mod host;
mod keeper;
mod ledger;
mod reader;
mod recorder;
mod retention;
mod rollup;
mod salvage;
mod shared;
mod startup;
mod store;
mod summarize;
mod tail;
#[cfg(test)]
pub mod tests;
mod writer;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::batch::{Batch, EventTimes};
use self::chunk::{HOUR_US, Tier};
pub use self::codec::Row;
pub use self::feed::{Feed, Lane};
pub use self::host::lower_priority;
use self::host::{Host, Linux};
use self::keeper::Keeper;
use self::ledger::Cursor;
#[cfg(test)]
use self::reader::Record;
pub use self::reader::{Bucket, Reader, Scan, StoredEvent};
pub use self::recorder::{Alarm, Recorder};
use self::shared::Shared;
use self::store::Store;
use self::writer::Writer;
use crate::common::lock;
use crate::common::point::Point;
use crate::config::journal::JournalConfig;
use crate::status::JournalStatus;

/// The count of values that arrived before.
pub type Position = u64;

fn folder_in(data_dir: &Path) -> PathBuf {
    data_dir.join("journal")
}

/// Whether a daemon that started now would believe this machine's clock.
pub fn trusts_clock(data_dir: &Path, config: &JournalConfig) -> bool {
    startup::trusts_clock(&folder_in(data_dir), &Linux::default(), config.clock_wait.0)
}

/// The writing side. Dropping it closes it.
pub struct Journal {
    shared: Arc<Shared>,
    writer: Arc<Mutex<Writer>>,
    keeper: Arc<Mutex<Keeper>>,
    running: Mutex<Option<Running>>,
}

struct Running {
    threads: [JoinHandle<()>; 2],
    /// Disconnects when the last event has been logged.
    logged: Receiver<()>,
    _claim: Option<File>,
}

impl Journal {
    pub fn open(data_dir: &Path, config: &JournalConfig) -> Result<Self> {
        Self::open_on(data_dir, config, Arc::new(Linux::default()))
    }

    fn open_on(data_dir: &Path, config: &JournalConfig, host: Arc<dyn Host>) -> Result<Self> {
        let folder = folder_in(data_dir);
        let claim = startup::claim(&folder)?;
        let (recorder, events) = Recorder::new();
        let shared = Arc::new(Shared::new(folder.clone(), config, host, recorder));
        let left = startup::recover(&shared)
            .with_context(|| format!("cannot open the journal in {}", folder.display()))?;
        let mut keeper = Keeper::new(shared.clone());
        let start = keeper.begin().max(left.end);
        let writer = Arc::new(Mutex::new(Writer::new(shared.clone(), left.dater(&shared), start)));
        for empty in left.empty.into_iter().filter(|empty| *empty != start) {
            fs::remove_file(tail::path(&folder, empty)).ok();
        }
        let keeper = Arc::new(Mutex::new(keeper));
        let (logging, logged) = mpsc::channel();
        thread::Builder::new().name("events".into()).spawn(move || {
            events.into_iter().map_while(|event| event).for_each(|event| event.log());
            drop(logging);
        })?;
        let threads = [spawn_writer(&shared, &writer)?, spawn_keeper(&shared, &keeper)?];
        let running = Mutex::new(Some(Running { threads, logged, _claim: claim }));
        Ok(Self { shared, writer, keeper, running })
    }

    pub fn recorder(&self) -> Recorder {
        self.shared.recorder.clone()
    }

    /// Never waits for the disk. The counts of values are those since the start.
    pub fn status(&self) -> JournalStatus {
        self.shared.status()
    }

    /// Stores history, with its times as they are, and waits until that is done.
    /// It is fastest and smallest with the points in order of time.
    pub fn import(&self, points: impl IntoIterator<Item = Point>) -> Result<()> {
        let mut event_times = EventTimes::default();
        let mut points = points.into_iter().peekable();
        while let Some(first_us) = points.peek().map(|point| point.at.unix_us) {
            let mut batch = Batch::default();
            for point in points.by_ref() {
                batch.push(&point, event_times.distinct(&point, point.at.unix_us));
                // Sparse history is cut by time too, as a batch is rolled up in memory.
                let is_long = point.at.unix_us.abs_diff(first_us) >= 6 * HOUR_US.unsigned_abs();
                if batch.is_full() || (is_long && batch.values() >= 5_000) {
                    break;
                }
            }
            lock(&self.writer).import(batch);
            while lock(&self.keeper).work() {}
            if let Some(problem) = self.shared.alarms.database.text() {
                anyhow::bail!(problem);
            }
        }
        Ok(())
    }

    /// One feed for each output, given as its name and whether a new one starts with the history.
    /// Retention stops waiting for any other output that it knew.
    pub fn feeds(&self, outputs: &[(&str, bool)]) -> Vec<Feed> {
        let shared = &self.shared;
        let end = shared.readable_end.load(SeqCst);
        let is_known = |(name, _): &(&str, bool)| lock(&shared.ledger).cursors.contains_key(*name);
        let oldest = if outputs.iter().all(is_known) { 0 } else { self.oldest().unwrap_or(0) };
        shared.change_ledger(|ledger| {
            ledger.cursors.values_mut().for_each(|cursor| cursor.is_active = false);
            for &(name, backfill) in outputs {
                let mut new = Cursor::default();
                new.finish(0..if backfill || ledger.was_damaged { oldest.min(end) } else { end });
                ledger.cursors.entry(name.to_owned()).or_insert(new).is_active = true;
            }
        });
        let feed = |(name, _): &(&str, _)| Feed { shared: shared.clone(), name: name.to_string() };
        outputs.iter().map(feed).collect()
    }

    fn oldest(&self) -> Option<Position> {
        let in_tails = lock(&self.shared.tails).first().map(|tail| tail.batch.start);
        let store = Store::open(&self.shared.folder).ok()??;
        let sealed = store.batch_from(Tier::Full, 0).ok()?.map(|batch| batch.start);
        sealed.or(in_tails).filter(|_| !self.shared.is_incomplete.load(SeqCst))
    }

    /// Hands what has been recorded to readers and outputs now.
    #[cfg(test)]
    pub fn flush(&self) {
        lock(&self.writer).flush();
    }

    /// Stores and syncs everything that has been recorded. Feeds can still be read afterwards.
    pub fn close(&self) {
        let Some(running) = lock(&self.running).take() else { return };
        self.shared.is_closing.store(true, SeqCst);
        lock(&self.writer).flush();
        for handle in running.threads {
            handle.thread().unpark();
            handle.join().ok();
        }
        lock(&self.writer).finish();
        lock(&self.keeper).finish();
        self.shared.recorder.end_log();
        running.logged.recv_timeout(Duration::from_secs(1)).ok();
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

fn spawn_writer(shared: &Arc<Shared>, writer: &Arc<Mutex<Writer>>) -> Result<JoinHandle<()>> {
    let (state, writer) = (shared.clone(), writer.clone());
    let handle = thread::Builder::new().name("journal".into()).spawn(move || {
        while !state.is_closing.load(SeqCst) {
            thread::park_timeout(writer::PERIOD);
            lock(&writer).flush();
        }
    })?;
    shared.recorder.0.writer.get_or_init(|| handle.thread().clone());
    Ok(handle)
}

fn spawn_keeper(shared: &Arc<Shared>, keeper: &Arc<Mutex<Keeper>>) -> Result<JoinHandle<()>> {
    let (state, keeper) = (shared.clone(), keeper.clone());
    let handle = thread::Builder::new().name("keeper".into()).spawn(move || {
        lower_priority();
        let mut sync_at = Instant::now();
        while !state.is_closing.load(SeqCst) {
            if Instant::now() >= sync_at {
                sync_at = Instant::now() + state.config.sync_interval.0;
                lock(&keeper).sync();
                if !state.recorder.clock_is_set() {
                    state.host.inquire();
                }
            }
            if !lock(&keeper).work() {
                thread::park_timeout(sync_at.saturating_duration_since(Instant::now()));
            }
        }
    })?;
    shared.keeper.get_or_init(|| handle.thread().clone());
    Ok(handle)
}
