//! Compiled plugins on disk. Losing or damaging any of it costs only a new compilation.
//!
//! A file is named for the hash of the plugin, this program's version and the engine's settings.
//! It holds the native code, then the SHA-256 of its own name and that code.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::Engine;

use crate::common::durable;

const MAX_FILES: usize = 24;
const MAX_TOTAL_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub struct Cache {
    folder: PathBuf,
}

pub struct Entry<'a> {
    folder: &'a Path,
    name: String,
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Cache {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    pub fn entry(&self, engine: &Engine, wasm: &[u8]) -> Entry<'_> {
        let mut settings = DefaultHasher::new();
        (engine.precompile_compatibility_hash(), env!("CARGO_PKG_VERSION")).hash(&mut settings);
        let key = Sha256::new().chain_update(settings.finish().to_le_bytes()).chain_update(wasm);
        Entry { folder: &self.folder, name: format!("{}.cwasm", hex(&key.finalize())) }
    }
}

impl Entry<'_> {
    pub fn read(&self) -> Option<Vec<u8>> {
        let mut file = File::open(self.folder.join(&self.name)).ok()?;
        let metadata = file.metadata().ok()?;
        // The content runs unsandboxed, so `sudo wattloop check` must not take it from the service.
        let trusted = [0, rustix::process::geteuid().as_raw()].contains(&metadata.uid());
        if !trusted || metadata.mode() & 0o002 != 0 || metadata.len() > MAX_TOTAL_BYTES {
            return None;
        }
        let mut code = Vec::new();
        file.read_to_end(&mut code).ok()?;
        let stored = code.split_off(code.len().checked_sub(Sha256::output_size())?);
        // Pruning goes by last use.
        let _ = file.set_modified(SystemTime::now());
        (stored == self.checksum(&code)).then_some(code)
    }

    pub fn write(&self, code: &[u8]) {
        let content = [code, &self.checksum(code)].concat();
        let written = fs::create_dir_all(self.folder)
            .and_then(|()| durable::replace(&self.folder.join(&self.name), &content))
            .and_then(|()| self.prune());
        if let Err(error) = written {
            tracing::debug!("cannot cache a plugin in {}: {error}", self.folder.display());
        }
    }

    fn checksum(&self, code: &[u8]) -> Vec<u8> {
        Sha256::new().chain_update(&self.name).chain_update(code).finalize().to_vec()
    }

    /// Keeps this entry and the most recently used others.
    fn prune(&self) -> io::Result<()> {
        let mut files = Vec::new();
        for file in fs::read_dir(self.folder)? {
            let file = file?;
            let (name, metadata) = (file.file_name(), file.metadata()?);
            if name.to_string_lossy().contains(".cwasm") {
                files.push((name == *self.name, metadata.modified()?, metadata.len(), file.path()));
            }
        }
        files.sort();
        let mut total_bytes = 0;
        for (rank, (_, _, bytes, path)) in files.into_iter().rev().enumerate() {
            total_bytes += bytes;
            if rank >= MAX_FILES || total_bytes > MAX_TOTAL_BYTES {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}
