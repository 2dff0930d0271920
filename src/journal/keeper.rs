//! The slow work, in small steps: sealing closed tails into the database, rolling up, retention
//! and repair. Nothing else writes to the database.
//!
//! Tails are sealed in order, and a tail's file goes only after its commit, so a crash at any
//! moment leaves every point in a tail, in the database, or in both.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::chunk::{self, Tier};
use super::codec::Damaged;
use super::salvage::{self, Salvage};
use super::shared::Shared;
use super::store::{self, DAMAGE_MARK, Store};
use super::{Position, retention, summarize, tail};
use crate::common::durable::sync_folder_of;
use crate::common::lock;

/// A database up to this size is checked in full at each start. In a larger one, damage is
/// found when it is read.
const MAX_VERIFIED_BYTES: u64 = 32 << 20;

/// A card that spoils whatever is written must not be made to copy the journal without end.
const MAX_REPAIRS_A_DAY: usize = 4;

pub struct Keeper {
    shared: Arc<Shared>,
    store: Option<Store>,
    salvage: Option<Salvage>,
    is_verified: bool,
    /// Whether anything was added since roll-ups and retention last had nothing to do.
    is_untidy: bool,
    /// The newest tail whose name has been synced.
    named: Option<Position>,
    repairs: Vec<Instant>,
}

impl Keeper {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            store: None,
            salvage: None,
            is_verified: false,
            is_untidy: true,
            named: None,
            repairs: Vec::new(),
        }
    }

    /// Opens the database for the start. Gives the position up to which it is filled.
    pub fn begin(&mut self) -> Position {
        // The second try meets a new file, if the first has set a damaged one aside.
        for _ in 0..2 {
            match self.connect().and_then(|store| store.extents()) {
                Ok(extents) => return extents[Tier::Full as usize].through,
                Err(error) => drop(self.fail(&error)),
            }
        }
        0
    }

    /// Does one step. Says whether there is more to do at once.
    pub fn work(&mut self) -> bool {
        match self.step() {
            Ok(has_more) => {
                self.shared.alarms.database.clear("the database can be written to again");
                has_more
            }
            Err(error) => self.fail(&error),
        }
    }

    /// Seals what is closed, and does nothing else.
    pub fn finish(&mut self) {
        while self.seal().unwrap_or_else(|error| self.fail(&error)) {}
        self.sync();
        self.store = None;
    }

    fn connect(&mut self) -> Result<&Store> {
        let store = match self.store.take() {
            Some(store) => store,
            None => {
                let store = Store::create(&self.shared.folder)?;
                if self.salvage.is_none() {
                    self.salvage = Salvage::resume(&self.shared.folder)?;
                }
                self.shared.set_incomplete(self.salvage.is_some());
                store
            }
        };
        let store = self.store.insert(store);
        self.shared.database_bytes.store(store.size_and_spare_bytes()?.0, SeqCst);
        Ok(store)
    }

    fn step(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        anyhow::ensure!(!shared.folder.join(DAMAGE_MARK).exists(), Damaged);
        let must_verify = !std::mem::replace(&mut self.is_verified, true);
        let store = self.connect()?;
        if must_verify && shared.database_bytes.load(SeqCst) <= MAX_VERIFIED_BYTES {
            store.verify()?;
        }
        let sealed = self.seal();
        if matches!(sealed, Ok(true)) {
            return sealed;
        }
        // A seal that failed for lack of room is tried again once retention has made some.
        match self.tidy() {
            Ok(false) => sealed,
            tidied => tidied,
        }
    }

    fn tidy(&mut self) -> Result<bool> {
        let (shared, Some(store)) = (&self.shared, &self.store) else { return Ok(false) };
        if let Some(salvage) = &mut self.salvage {
            if !salvage.step(store)? {
                let text = salvage.finish(&shared.folder)?;
                shared.alarms.repaired.raise(text);
                self.salvage = Salvage::resume(&shared.folder)?;
                shared.set_incomplete(self.salvage.is_some());
            }
            return Ok(true);
        }
        self.is_untidy = self.is_untidy
            && (retention::step(shared, store)?
                || summarize::when_due(store, Tier::Full)?
                || summarize::when_due(store, Tier::Minutes)?);
        Ok(self.is_untidy)
    }

    /// Seals the oldest tail, if it is ready.
    fn seal(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        let oldest = lock(&shared.tails).first().filter(|tail| !tail.is_open).cloned();
        let Some(tail) = oldest.filter(|tail| tail.shift_us.is_some()) else { return Ok(false) };
        self.is_untidy = true;
        let batch = tail.batch.clone();
        let tail = match tail.load(&shared.folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            loaded => loaded.unwrap_or_default(),
        };
        let mut kept = tail.values();
        let chunks = chunk::split(tail.rows(), &batch, |_| true).inspect_err(|_| kept = 0);
        self.connect()?.add(Tier::Full, batch.end, &chunks.unwrap_or_default())?;
        shared.remove_tail(batch.start);
        if batch.start + kept < batch.end {
            shared.lose(batch.end - batch.start - kept, "a tail file was damaged or removed");
        }
        Ok(true)
    }

    /// Says whether the cause has been dealt with.
    fn fail(&mut self, error: &anyhow::Error) -> bool {
        let shared = &self.shared;
        let file = shared.folder.join(store::FILE);
        self.store = None;
        self.repairs.retain(|at| at.elapsed() < Duration::from_hours(24));
        if store::is_damage(error) && self.repairs.len() < MAX_REPAIRS_A_DAY {
            shared.set_incomplete(true);
            (self.salvage, self.is_untidy) = (None, true);
            if salvage::set_aside(&shared.folder).is_ok() {
                self.repairs.push(Instant::now());
                fs::remove_file(shared.folder.join(DAMAGE_MARK)).ok();
                shared.alarms.damage.raise(format!(
                    "{} is damaged ({error}); it is set aside, and what can be read is kept",
                    file.display()
                ));
                return true;
            }
        }
        shared.alarms.database.raise(format!("cannot write to {}: {error}", file.display()));
        false
    }

    /// Makes what the writer has written survive a power cut.
    pub fn sync(&mut self) {
        let mut starts = Vec::new();
        for tail in lock(&self.shared.tails).iter_mut() {
            starts.extend(std::mem::take(&mut tail.needs_sync).then_some(tail.batch.start));
        }
        for start in starts {
            let path = tail::path(&self.shared.folder, start);
            let mut synced = File::open(&path).and_then(|file| file.sync_data());
            if self.named.replace(start) != Some(start) {
                synced = synced.and_then(|()| sync_folder_of(&path));
            }
            if let Some(error) = synced.err().filter(|error| error.kind() != ErrorKind::NotFound) {
                self.shared.alarms.damage.raise(format!("cannot sync {}: {error}", path.display()));
            }
        }
    }
}
