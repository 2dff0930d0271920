//! The cursors: for each output, the positions that it is done with.
//!
//! They are kept in one small checked file, overwritten in place and never synced. That works on
//! a full disk and costs few writes; a stale or damaged file only makes points go out twice.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Position;
use super::codec::{frame, unframe};

pub const FILE: &str = "cursors";
/// Beyond this many, the shortest finished range is forgotten, and so sent again.
const MAX_RANGES: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// In order, apart from each other, and none empty.
    done: Vec<Range<Position>>,
    /// Whether the site file had this output at the last start. Only then does retention wait.
    pub is_active: bool,
    pub delivered_values: u64,
    pub lost_values: u64,
}

impl Cursor {
    /// The ranges within `range` that are still to be delivered.
    pub fn owed(&self, range: Range<Position>) -> impl Iterator<Item = Range<Position>> {
        let starts = [0].into_iter().chain(self.done.iter().map(|done| done.end));
        let ends = self.done.iter().map(|done| done.start).chain([Position::MAX]);
        let gaps = starts.zip(ends).map(move |(a, b)| a.max(range.start)..b.min(range.end));
        gaps.filter(|gap| !gap.is_empty())
    }

    pub fn owed_values(&self, range: Range<Position>) -> u64 {
        self.owed(range).map(|gap| gap.end - gap.start).sum()
    }

    pub fn finish(&mut self, mut range: Range<Position>) {
        if range.is_empty() {
            return;
        }
        let first = self.done.partition_point(|done| done.end < range.start);
        let after = self.done.partition_point(|done| done.start <= range.end);
        for done in self.done.drain(first..after) {
            range = range.start.min(done.start)..range.end.max(done.end);
        }
        self.done.insert(first, range);
        if self.done.len() > MAX_RANGES {
            let length = |index: &usize| self.done[*index].end - self.done[*index].start;
            let shortest = (1..MAX_RANGES).min_by_key(length).unwrap_or(1);
            self.done.remove(shortest);
        }
    }

    /// Makes everything from `position` on owed again.
    pub fn rewind(&mut self, position: Position) {
        self.done.retain_mut(|done| {
            done.end = done.end.min(position);
            done.start < done.end
        });
    }
}

#[derive(Default)]
pub struct Ledger {
    pub cursors: BTreeMap<String, Cursor>,
    /// Raised when points are re-dated: a delivery that was under way then does not count.
    pub edition: u64,
    /// Raised when a repair begins or ends: what seemed to be missing then may not be.
    pub repairs: u64,
    pub was_damaged: bool,
}

impl Ledger {
    pub fn load(folder: &Path) -> Self {
        let Ok(bytes) = fs::read(folder.join(FILE)) else { return Self::default() };
        let cursors = unframe(&bytes).ok().and_then(|(json, _)| serde_json::from_slice(json).ok());
        let was_damaged = cursors.is_none();
        Self { was_damaged, cursors: cursors.unwrap_or_default(), ..Self::default() }
    }

    pub fn content(&self) -> Vec<u8> {
        frame(&serde_json::to_vec(&self.cursors).unwrap_or_default())
    }

    /// No position before this may be given out again, even if a power cut took its point.
    pub fn end(&self) -> Position {
        let ends = self.cursors.values().filter_map(|cursor| cursor.done.last());
        ends.map(|done| done.end).max().unwrap_or(0)
    }

    /// Where the first stretch within `range` that any output still needs ends.
    pub fn owed_until(&self, range: Range<Position>) -> Option<Position> {
        let active = self.cursors.values().filter(|cursor| cursor.is_active);
        let next = active.filter_map(|cursor| cursor.owed(range.start..Position::MAX).next());
        next.filter(|owed| owed.start < range.end).map(|owed| owed.end).max()
    }

    /// Writes off positions that no longer exist. Gives the outputs that lose by it.
    pub fn write_off(&mut self, range: &Range<Position>) -> Vec<String> {
        let mut losers = Vec::new();
        for (name, cursor) in &mut self.cursors {
            let lost = cursor.owed_values(range.clone());
            cursor.finish(range.clone());
            if lost > 0 && cursor.is_active {
                cursor.lost_values += lost;
                losers.push(name.clone());
            }
        }
        losers
    }
}

pub fn save(folder: &Path, content: &[u8]) -> std::io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(folder.join(FILE))?;
    file.write_all_at(content, 0)
}
