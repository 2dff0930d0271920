//! What the writer, the keeper and the feeds have in common.
//!
//! `tails` and `ledger` are locked one at a time and never during I/O, so the status can be read
//! from the control thread.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;

use super::host::Host;
use super::ledger::{self, Ledger};
use super::tail::{self, Tail};
use super::{Alarm, Position, Recorder};
use crate::common::{lock, problem};
use crate::config::journal::JournalConfig;
use crate::status::JournalStatus;

pub struct Shared {
    pub folder: PathBuf,
    pub config: JournalConfig,
    pub host: Arc<dyn Host>,
    pub recorder: Recorder,
    /// The tails that are not sealed yet, oldest first.
    pub tails: Mutex<Vec<Tail>>,
    pub ledger: Mutex<Ledger>,
    saving: Mutex<()>,
    /// Everything before this is dated, and has been handed to the operating system if it could.
    pub readable_end: AtomicU64,
    /// The believed time, or 0 while there is none.
    pub now_us: AtomicI64,
    /// While this is set, what is missing from the database may yet come back.
    pub is_incomplete: AtomicBool,
    pub is_closing: AtomicBool,
    pub keeper: OnceLock<Thread>,
    pub database_bytes: AtomicU64,
    pub stored_values: AtomicU64,
    pub lost_values: AtomicU64,
    pub alarms: Alarms,
}

pub struct Alarms {
    pub tail: Alarm,
    pub database: Alarm,
    pub clock: Alarm,
    pub damage: Alarm,
    pub repaired: Alarm,
    pub loss: Alarm,
}

impl Shared {
    pub fn new(
        folder: PathBuf,
        config: &JournalConfig,
        host: Arc<dyn Host>,
        recorder: Recorder,
    ) -> Self {
        let alarm = |kind| Alarm::new(&recorder, kind, "journal");
        let alarms = Alarms {
            tail: alarm(problem::JOURNAL_DISK),
            database: alarm(problem::JOURNAL_DATABASE),
            clock: alarm(problem::CLOCK),
            damage: alarm(problem::JOURNAL_DAMAGED),
            repaired: alarm(problem::JOURNAL_REPAIRED),
            loss: alarm(problem::DATA_LOST),
        };
        Self {
            ledger: Mutex::new(Ledger::load(&folder)),
            folder,
            config: config.clone(),
            host,
            recorder,
            tails: Mutex::default(),
            saving: Mutex::default(),
            readable_end: AtomicU64::new(0),
            now_us: AtomicI64::new(0),
            is_incomplete: AtomicBool::new(true),
            is_closing: AtomicBool::new(false),
            keeper: OnceLock::new(),
            database_bytes: AtomicU64::new(0),
            stored_values: AtomicU64::new(0),
            lost_values: AtomicU64::new(0),
            alarms,
        }
    }

    pub fn wake_keeper(&self) {
        self.keeper.get().inspect(|keeper| keeper.unpark());
    }

    pub fn tail_bytes(&self) -> u64 {
        lock(&self.tails).iter().map(|tail| tail.size_bytes).sum()
    }

    pub fn remove_tail(&self, start: Position) {
        lock(&self.tails).retain(|tail| tail.batch.start != start);
        fs::remove_file(tail::path(&self.folder, start)).ok();
    }

    /// Gives up a tail that was never sealed.
    pub fn lose_tail(&self, batch: &Range<Position>, why: &str) {
        self.remove_tail(batch.start);
        self.change_ledger(|ledger| ledger.write_off(batch));
        self.lose(batch.end - batch.start, why);
    }

    pub fn lose(&self, values: u64, why: &str) {
        let in_all = self.lost_values.fetch_add(values, SeqCst) + values;
        self.alarms
            .loss
            .raise(format!("{values} values were lost, {in_all} since the start: {why}"));
    }

    pub fn change_ledger<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let _in_order = lock(&self.saving);
        let mut ledger = lock(&self.ledger);
        let outcome = change(&mut ledger);
        let content = (!ledger.cursors.is_empty() || ledger.was_damaged).then(|| ledger.content());
        drop(ledger);
        // The writer reports a disk that fails; here it only means sending some points again.
        content.map(|content| ledger::save(&self.folder, &content));
        outcome
    }

    pub fn set_incomplete(&self, is_incomplete: bool) {
        if self.is_incomplete.load(SeqCst) != is_incomplete {
            let mut ledger = lock(&self.ledger);
            ledger.repairs += 1;
            self.is_incomplete.store(is_incomplete, SeqCst);
        }
    }

    pub fn status(&self) -> JournalStatus {
        let Alarms { tail, database, clock, repaired, damage, loss } = &self.alarms;
        JournalStatus {
            size_bytes: self.database_bytes.load(SeqCst) + self.tail_bytes(),
            stored_values: self.stored_values.load(SeqCst),
            lost_values: self.lost_values.load(SeqCst)
                + self.recorder.0.dropped_values.load(SeqCst),
            problem: [tail, database, clock, repaired, damage, loss]
                .into_iter()
                .find_map(Alarm::text),
        }
    }
}
