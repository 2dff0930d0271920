//! An output's view of the journal: points in order of arrival, and a durable cursor.
//!
//! Times play no part, so late, early and re-dated points are delivered like any other. A feed
//! holds at most one batch for each lane in memory, however long its backlog is.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;

use super::Position;
use super::chunk::{Merge, Tier};
use super::codec::{Decoder, Row};
use super::ledger::Cursor;
use super::shared::Shared;
use super::store::{self, Store};
use crate::common::lock;

/// One output's place in the journal.
#[derive(Clone)]
pub struct Feed {
    pub(super) shared: Arc<Shared>,
    pub(super) name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub delivered_values: u64,
    pub lost_values: u64,
}

/// A stretch that has been read and awaits [`Feed::settle`].
pub struct Taken {
    pub range: Range<Position>,
    /// Values in the range that the journal no longer has.
    pub missing_values: u64,
    edition: u64,
}

/// A place in the journal from which reading on is cheap.
#[derive(Default)]
pub struct Lane(Option<Source>);

struct Source {
    edition: u64,
    /// What is left to read.
    range: Range<Position>,
    rows: Merge,
    /// For a tail: its first position, and how much of its stream has been taken.
    tail: Option<(Position, usize)>,
    spent: Option<Decoder>,
}

impl Feed {
    /// The position after the newest point that can be delivered.
    pub fn end(&self) -> Position {
        self.shared.readable_end.load(SeqCst)
    }

    fn with_cursor<T: Default>(&self, look: impl FnOnce(&Cursor) -> T) -> T {
        lock(&self.shared.ledger).cursors.get(&self.name).map(look).unwrap_or_default()
    }

    /// The first stretch of `range` that has not been delivered.
    pub fn owed(&self, range: Range<Position>) -> Option<Range<Position>> {
        self.with_cursor(|cursor| cursor.owed(range).next())
    }

    pub fn owed_values(&self, range: Range<Position>) -> u64 {
        self.with_cursor(|cursor| cursor.owed_values(range))
    }

    pub fn progress(&self) -> Progress {
        self.with_cursor(|cursor| Progress {
            delivered_values: cursor.delivered_values,
            lost_values: cursor.lost_values,
        })
    }

    /// Shows `visit` the points from the start of `range` on, until it has no room for more.
    /// `None`: they have to wait for a repair.
    pub fn read(
        &self,
        lane: &mut Lane,
        range: Range<Position>,
        mut visit: impl FnMut(Row) -> bool,
    ) -> Result<Option<Taken>> {
        let edition = lock(&self.shared.ledger).edition;
        let usable =
            |source: &Source| source.edition == edition && source.range.start <= range.start;
        let mut source = match lane.0.take().filter(usable).and_then(|old| self.extend(old)) {
            Some(source) if range.start < source.range.end => source,
            _ => match self.locate(range.start, edition)? {
                Some(source) => source,
                None => return Ok(None),
            },
        };
        let (mut end, mut found) = (range.end.min(source.range.end), 0);
        while let Some(row) = source.rows.peek().filter(|row| row.position < end) {
            if row.position >= range.start {
                let values = row.fields().len() as u64;
                found += values;
                if !visit(row) {
                    end = end.min(row.position + values);
                }
            }
            source.spent = source.rows.step()?;
        }
        source.range.start = end;
        lane.0 = Some(source);
        let missing_values = (end - range.start).saturating_sub(found);
        Ok(Some(Taken { range: range.start..end, missing_values, edition }))
    }

    /// Marks a stretch as done, of which the server refused `refused_values`.
    pub fn settle(&self, taken: &Taken, refused_values: u64) {
        self.shared.change_ledger(|ledger| {
            let is_current = ledger.edition == taken.edition;
            if let Some(cursor) = ledger.cursors.get_mut(&self.name).filter(|_| is_current) {
                // Retention may have written a part off meanwhile.
                let owed = cursor.owed_values(taken.range.clone());
                let lost = owed.min(refused_values + taken.missing_values);
                cursor.finish(taken.range.clone());
                cursor.lost_values += lost;
                cursor.delivered_values += owed - lost;
            }
        });
    }

    /// Takes in what the tail being followed has gained.
    fn extend(&self, mut source: Source) -> Option<Source> {
        if let (Some((start, taken)), Some(mut rows)) = (source.tail, source.spent.take()) {
            let tails = lock(&self.shared.tails);
            let tail = tails.iter().find(|tail| tail.batch.start == start)?;
            rows.extend(tail.stream.get(taken..).filter(|piece| !piece.is_empty())?);
            (source.tail, source.range.end) = (Some((start, tail.stream.len())), tail.batch.end);
            drop(tails);
            source.rows.add(rows).ok()?;
        }
        Some(source)
    }

    /// The tail or batch that holds `position`, or else the gap around it.
    fn locate(&self, position: Position, edition: u64) -> Result<Option<Source>> {
        let (shared, rows) = (&self.shared, Merge::by_position());
        let range = position..self.end();
        let mut source = Source { edition, range, rows, tail: None, spent: None };
        // Tails first: one that is sealed meanwhile is then found in the database.
        let next = lock(&shared.tails).iter().find(|tail| position < tail.batch.end).cloned();
        if let Some(tail) = next {
            if position < tail.batch.start {
                source.range.end = tail.batch.start;
            } else {
                source.range.end = tail.batch.end;
                let Ok(tail) = tail.load(&shared.folder) else { return Ok(None) };
                source.tail = Some((tail.batch.start, tail.stream.len()));
                source.rows.add(tail.rows())?;
                return Ok(Some(source));
            }
        }
        let repairs = lock(&shared.ledger).repairs;
        if shared.is_incomplete.load(SeqCst) {
            return Ok(None);
        }
        let is_filled = self.fill_from_database(&mut source).inspect_err(|error| {
            store::report(&shared.folder, error);
            shared.wake_keeper();
        })?;
        Ok((is_filled && lock(&shared.ledger).repairs == repairs).then_some(source))
    }

    fn fill_from_database(&self, source: &mut Source) -> Result<bool> {
        let Some(store) = Store::open(&self.shared.folder)? else { return Ok(false) };
        let position = source.range.start;
        match store.batch_until(Tier::Full, position)?.filter(|batch| position < batch.end) {
            Some(batch) => {
                source.range.end = batch.end;
                let sql = "SELECT id FROM chunks WHERE tier = 0 AND start = ?";
                for [id] in store.integers(sql, [batch.start as i64])? {
                    store.chunk(id)?.map(|chunk| source.rows.add(chunk.rows())).transpose()?;
                }
            }
            None => {
                let next = store.batch_from(Tier::Full, position + 1)?;
                source.range.end = source.range.end.min(next.map_or(u64::MAX, |next| next.start));
            }
        }
        Ok(!source.range.is_empty())
    }
}
