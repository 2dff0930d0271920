//! The small files that the daemon keeps, written on a thread of their own.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use anyhow::Context;

use super::core::Message;
use crate::common::durable;
use crate::control::ledger::{self, Ledger, LedgerFile, Loaded};
use crate::site::SavedEnergy;

const ENERGY_FILE: &str = "energy.json";

pub enum Chore {
    Ledger(Ledger),
    Energy(SavedEnergy),
}

/// Dropping it waits for what has been sent.
pub struct Disk {
    chores: Option<mpsc::Sender<Chore>>,
    thread: Option<JoinHandle<()>>,
}

pub fn open_ledger(data_dir: &Path) -> anyhow::Result<(LedgerFile, Loaded)> {
    let path = data_dir.join(ledger::FILE_NAME);
    LedgerFile::open(data_dir).with_context(|| format!("cannot use {}", path.display()))
}

/// A damaged file only costs the energy of the time that the daemon was down.
pub fn load_energy(data_dir: &Path) -> anyhow::Result<SavedEnergy> {
    let path = data_dir.join(ENERGY_FILE);
    let Ok(bytes) = std::fs::read(&path) else { return Ok(SavedEnergy::default()) };
    let json: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
    let is_newer =
        json["version"].as_u64().is_some_and(|version| version > SavedEnergy::VERSION.into());
    anyhow::ensure!(!is_newer, "{} is from a newer wattloop", path.display());
    Ok(serde_json::from_value(json).unwrap_or_else(|_| {
        tracing::warn!("{} is damaged; the energy totals go on from the journal", path.display());
        SavedEnergy::default()
    }))
}

impl Disk {
    pub fn start(
        data_dir: &Path,
        mut ledger: LedgerFile,
        core: tokio::sync::mpsc::UnboundedSender<Message>,
    ) -> std::io::Result<Self> {
        let energy_path: PathBuf = data_dir.join(ENERGY_FILE);
        let (chores, waiting) = mpsc::channel();
        let thread = thread::Builder::new().name("disk".into()).spawn(move || {
            while let Ok(first) = waiting.recv() {
                // Only the latest of each matters, so a stalled disk builds up no work.
                let (mut save, mut energy) = (None, None);
                for chore in std::iter::once(first).chain(waiting.try_iter()) {
                    match chore {
                        Chore::Ledger(latest) => save = Some(latest),
                        Chore::Energy(latest) => energy = Some(latest),
                    }
                }
                if let Some(content) = save {
                    let failure = ledger.save(&content).err().map(|error| error.to_string());
                    core.send(Message::Saved(failure)).ok();
                }
                // The journal reports a full disk, and the totals can be found there too.
                let json = energy.and_then(|energy| serde_json::to_vec(&energy).ok());
                json.and_then(|json| durable::replace(&energy_path, &json).ok());
            }
        })?;
        Ok(Self { chores: Some(chores), thread: Some(thread) })
    }

    pub fn send(&self, chore: Chore) {
        self.chores.as_ref().and_then(|chores| chores.send(chore).ok());
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.chores = None;
        self.thread.take().and_then(|thread| thread.join().ok());
    }
}
