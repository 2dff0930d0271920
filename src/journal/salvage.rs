//! Recovering chunks from a damaged database.
//!
//! SQLite reads nothing past a broken header or a broken inner page, so this reads the file page
//! by page (sqlite.org/fileformat.html) and keeps every chunk whose own checksum holds. The file
//! is `salvage-N.db` until that is done, so a restart goes on with it, and then `damaged.db`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::chunk::{Chunk, Tier};
use super::retention::is_disk_low;
use super::store::{self, PAGE_BYTES, Store};

const KEPT_AS: &str = "damaged.db";
const MAX_WAITING: usize = 8;
const PAGES_A_STEP: u64 = 256;
const PAGE: usize = PAGE_BYTES as usize;
const TABLE_LEAF: u8 = 0x0d;
/// No chunk comes near this.
const MAX_RECORD_BYTES: usize = 16 << 20;

fn waiting(folder: &Path) -> impl Iterator<Item = PathBuf> {
    (1..=MAX_WAITING).map(|number| folder.join(format!("salvage-{number}.db")))
}

pub fn set_aside(folder: &Path) -> io::Result<()> {
    let unused = waiting(folder).find(|path| !path.exists());
    fs::rename(folder.join(store::FILE), unused.ok_or(io::ErrorKind::AlreadyExists)?)?;
    // The old file's rollback pages must never be played into the new one.
    fs::remove_file(folder.join(format!("{}-journal", store::FILE))).ok();
    Ok(())
}

pub struct Salvage {
    path: PathBuf,
    file: File,
    pages: u64,
    next_page: u64,
    recovered_bytes: u64,
}

impl Salvage {
    pub fn resume(folder: &Path) -> io::Result<Option<Self>> {
        let Some(path) = waiting(folder).find(|path| path.exists()) else { return Ok(None) };
        let file = File::open(&path)?;
        let pages = file.metadata()?.len() / PAGE_BYTES;
        Ok(Some(Self { path, file, pages, next_page: 1, recovered_bytes: 0 }))
    }

    /// Says whether to go on. It ends early where it would leave no disk for new readings.
    pub fn step(&mut self, store: &Store) -> Result<bool> {
        if is_disk_low(&self.path, (self.pages + 1 - self.next_page) * PAGE_BYTES) {
            return Ok(false);
        }
        let end = (self.next_page + PAGES_A_STEP).min(self.pages + 1);
        let mut found: [Vec<Chunk>; 3] = Default::default();
        for chunk in (self.next_page..end).flat_map(|number| self.chunks_on(number)) {
            found[chunk.tier as usize].push(chunk);
        }
        for (tier, chunks) in Tier::ALL.into_iter().zip(&found) {
            if let Some(through) = chunks.iter().map(|chunk| chunk.batch.end).max() {
                store.add(tier, through, chunks)?;
            }
        }
        self.recovered_bytes += found.iter().flatten().map(|c| c.data.len() as u64).sum::<u64>();
        self.next_page = end;
        Ok(end <= self.pages)
    }

    /// Gives the text that tells the owner.
    pub fn finish(&self, folder: &Path) -> io::Result<String> {
        let kept = folder.join(KEPT_AS);
        fs::rename(&self.path, &kept)?;
        let advice = if self.next_page > self.pages {
            "it can be deleted"
        } else {
            "the disk is too full for the rest: make room, rename it to salvage-1.db and restart"
        };
        let (recovered_kb, kept) = (self.recovered_bytes.div_ceil(1000), kept.display());
        Ok(format!("recovered {recovered_kb} kB from the damaged journal, now {kept}; {advice}"))
    }

    /// Pages count from 1. One that the disk cannot read is skipped like any other bad one.
    fn page(&self, number: u64) -> Option<[u8; PAGE]> {
        let mut page = [0; PAGE];
        self.file.read_exact_at(&mut page, number.checked_sub(1)? * PAGE_BYTES).ok()?;
        Some(page)
    }

    fn chunks_on(&self, number: u64) -> Vec<Chunk> {
        let Some(page) = self.page(number).filter(|page| page[0] == TABLE_LEAF) else {
            return Vec::new();
        };
        let cells = usize::from(u16::from_be_bytes([page[3], page[4]]));
        let offsets = page[8..].as_chunks().0.iter().take(cells);
        let records =
            offsets.filter_map(|at| self.record(page.get(u16::from_be_bytes(*at).into()..)?));
        records.filter_map(|record| Chunk::from_body(last_blob(&record)?).ok()).collect()
    }

    /// A cell's payload: the part on its own page, then a chain of overflow pages.
    fn record(&self, mut cell: &[u8]) -> Option<Vec<u8>> {
        const MAX_LOCAL: usize = PAGE - 35;
        const MIN_LOCAL: usize = (PAGE - 12) * 32 / 255 - 23;
        let size = varint(&mut cell).filter(|size| *size <= MAX_RECORD_BYTES)?;
        varint(&mut cell)?;
        if size <= MAX_LOCAL {
            return cell.get(..size).map(<[u8]>::to_vec);
        }
        let local = MIN_LOCAL + (size - MIN_LOCAL) % (PAGE - 4);
        let (start, rest) =
            cell.split_at_checked(if local <= MAX_LOCAL { local } else { MIN_LOCAL })?;
        let (mut record, mut next) = (start.to_vec(), *rest.first_chunk()?);
        while record.len() < size {
            let page = self.page(u32::from_be_bytes(next).into())?;
            next = *page.first_chunk()?;
            record.extend_from_slice(&page[4..PAGE.min(4 + size - record.len())]);
        }
        Some(record)
    }
}

/// The last column of a record, if it is a blob.
fn last_blob(record: &[u8]) -> Option<&[u8]> {
    let mut header = record.get(..varint(&mut { record })?)?;
    let serial_type = std::iter::from_fn(|| varint(&mut header)).last()?;
    record.get(record.len().checked_sub(serial_type.checked_sub(12)? / 2)?..)
}

/// SQLite's big-endian integer of seven bits a byte. Ours are all far shorter than its nine.
fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let length = bytes.iter().take(8).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = bytes.split_off(..length)?;
    digits.iter().fold(0u64, |value, byte| value << 7 | u64::from(byte & 0x7f)).try_into().ok()
}
