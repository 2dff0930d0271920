//! The small state that a strategy keeps over reloads and restarts.
//!
//! Saving only swaps bytes in memory. A thread writes what has changed once a minute, to a file a
//! strategy: the line `wattloop plugin state 1`, then the plugin's bytes.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::cache::hex;
use crate::common::{durable, lock};

pub const MAX_STATE_BYTES: usize = 16 << 10;
const HEADER: &[u8] = b"wattloop plugin state 1\n";
const WRITE_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub struct State(Arc<Mutex<Vec<u8>>>);

impl State {
    pub fn get(&self) -> Vec<u8> {
        lock(&self.0).clone()
    }

    pub fn set(&self, bytes: Vec<u8>) {
        *lock(&self.0) = bytes;
    }
}

pub struct States {
    folder: Option<PathBuf>,
    by_name: Mutex<HashMap<String, Stored>>,
    writer: Once,
}

struct Stored {
    state: State,
    on_disk: Vec<u8>,
    failing: bool,
}

impl States {
    pub fn new(folder: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self { folder, by_name: Mutex::default(), writer: Once::new() })
    }

    pub fn of(self: &Arc<Self>, name: &str) -> State {
        self.writer.call_once(|| self.start_writer());
        let mut by_name = lock(&self.by_name);
        let stored = by_name.entry(name.to_owned()).or_insert_with(|| {
            let on_disk = self.folder.as_ref().map(|folder| read(&path(folder, name)));
            let on_disk = on_disk.unwrap_or_default();
            Stored { state: State(Arc::new(on_disk.clone().into())), on_disk, failing: false }
        });
        stored.state.clone()
    }

    pub fn flush(&self) {
        let Some(folder) = &self.folder else { return };
        for (name, stored) in lock(&self.by_name).iter_mut() {
            let bytes = stored.state.get();
            if bytes == stored.on_disk {
                continue;
            }
            let written = fs::create_dir_all(folder)
                .and_then(|()| durable::replace(&path(folder, name), &[HEADER, &bytes].concat()));
            match &written {
                Ok(()) => stored.on_disk = bytes,
                Err(_) if stored.failing => {}
                Err(error) => {
                    tracing::warn!(
                        "{name}: cannot save its state in {}: {error}",
                        folder.display()
                    );
                }
            }
            stored.failing = written.is_err();
        }
    }

    fn start_writer(self: &Arc<Self>) {
        let states = Arc::downgrade(self);
        let started = std::thread::Builder::new().name("plugin-state".into()).spawn(move || {
            loop {
                std::thread::sleep(WRITE_EVERY);
                let Some(states) = states.upgrade() else { return };
                states.flush();
            }
        });
        if let Err(error) = started {
            tracing::warn!("the strategies' state will be saved only at a stop: {error}");
        }
    }
}

impl Drop for States {
    fn drop(&mut self) {
        self.flush();
    }
}

/// The hash keeps apart names that differ only in what a file's name cannot hold.
fn path(folder: &Path, name: &str) -> PathBuf {
    let plain = name.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').take(60);
    folder.join(format!("{}-{}", plain.collect::<String>(), hex(&Sha256::digest(name)[..4])))
}

fn read(path: &Path) -> Vec<u8> {
    let mut content = Vec::new();
    let limit = (HEADER.len() + MAX_STATE_BYTES) as u64;
    let cause = match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut content)) {
        Ok(_) if content.starts_with(HEADER) => return content.split_off(HEADER.len()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Vec::new(),
        Ok(_) => "it is damaged, or from a later version".to_owned(),
        Err(error) => error.to_string(),
    };
    tracing::warn!("starting without the state in {}: {cause}", path.display());
    Vec::new()
}
