//! The journal at one moment: the dated tails, and the database up to where they begin.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rusqlite::params;

use crate::common::point::Series;
use crate::journal::Position;
use crate::journal::chunk::{self, Chunk, Tier};
use crate::journal::codec::{Decoder, Row};
use crate::journal::rollup::{self, Sink};
use crate::journal::store::Store;
use crate::journal::tail::{self, Tail};

pub struct View {
    pub store: Option<Store>,
    /// For each tier, the position up to which it was filled.
    pub through: [Position; 3],
    tails: Vec<Tail>,
}

impl View {
    pub fn open(folder: &Path) -> Result<Self> {
        // Tails first: one that is sealed meanwhile is then found in the database.
        let mut tails = Vec::new();
        for start in unless_gone(tail::list(folder))?.unwrap_or_default() {
            let Some(found) = unless_gone(tail::read(folder, start))? else { continue };
            found.newer.map_or(Ok(()), Err)?;
            tails.extend(found.tail.shift_us.is_some().then_some(found.tail));
        }
        let store = Store::open(folder)?;
        let extents = store.as_ref().map(Store::extents).transpose()?.unwrap_or_default();
        let through = extents.map(|extent| extent.through);
        tails.retain(|tail| tail.batch.start >= through[Tier::Full as usize]);
        Ok(Self { store, through, tails })
    }

    pub fn all_series(&self) -> Result<Vec<Arc<Series>>> {
        let sealed = self.store.as_ref().map(Store::series).transpose()?.unwrap_or_default();
        let mut all: BTreeSet<_> = sealed.into_iter().map(|(_, series)| series).collect();
        for mut rows in self.tails.iter().cloned().map(Tail::rows) {
            while let Some(row) = rows.next_row()? {
                all.insert(row.series.clone());
            }
        }
        Ok(all.into_iter().collect())
    }

    /// The wanted series' ids, as a list for SQL. `None` if the database has none of them.
    pub fn ids(&self, is_wanted: &dyn Fn(&Series) -> bool) -> Result<Option<(&Store, String)>> {
        let Some(store) = &self.store else { return Ok(None) };
        let wanted = store.series()?.into_iter().filter(|(_, series)| is_wanted(series));
        let ids: Vec<_> = wanted.map(|(id, _)| id.to_string()).collect();
        Ok((!ids.is_empty()).then(|| (store, ids.join(","))))
    }

    /// The wanted points that are not sealed yet, as they will be.
    pub fn tail_chunks(&self, is_wanted: impl Fn(Row) -> bool) -> Result<Vec<Chunk>> {
        let mut chunks = Vec::new();
        for tail in &self.tails {
            chunks.extend(chunk::split(tail.clone().rows(), &tail.batch, &is_wanted)?);
        }
        Ok(chunks)
    }

    /// Shows `visit` each batch that has wanted points, last stored first, until it says no more.
    pub fn newest_batches(
        &self,
        is_wanted: &dyn Fn(&Series) -> bool,
        mut visit: impl FnMut(Vec<Decoder>) -> Result<bool>,
    ) -> Result<()> {
        let unsealed = self.tail_chunks(|row| is_wanted(row.series))?;
        if !unsealed.is_empty() && !visit(unsealed.into_iter().map(Chunk::rows).collect())? {
            return Ok(());
        }
        let Some((store, ids)) = self.ids(is_wanted)? else { return Ok(()) };
        let from =
            format!("FROM chunks INDEXED BY by_position WHERE tier = 0 AND series IN ({ids})");
        let previous = format!("SELECT start {from} AND start < ? ORDER BY start DESC LIMIT 1");
        let mut before = self.through[Tier::Full as usize] as i64;
        while let Some([start]) = store.integers(&previous, [before])?.pop() {
            let mut chunks = Vec::new();
            for [id] in store.integers(&format!("SELECT id {from} AND start = ?"), [start])? {
                chunks.extend(store.chunk(id)?.map(Chunk::rows));
            }
            if !visit(chunks)? {
                break;
            }
            before = start;
        }
        Ok(())
    }

    /// Gives `sink` each reading of the ranges once, from `tier` where that has it. It may also
    /// get readings around them.
    pub fn pour(
        &self,
        series: &Series,
        tier: Tier,
        ranges: &[Range<i64>],
        sink: &mut impl Sink,
    ) -> Result<()> {
        if let Some((store, id)) = self.ids(&|other| other == series)? {
            for (source, positions) in self.shares(store, tier)? {
                // What is finer than asked for is only the newest, and so found by position.
                let index = if source < tier { "by_position" } else { "by_time" };
                let sql = format!(
                    "SELECT start, id FROM chunks INDEXED BY {index} WHERE tier = ? AND series = {id}
                     AND start >= ? AND start < ? AND first_us > ? AND first_us < ? AND last_us >= ?"
                );
                let (start, stop) = (positions.start as i64, positions.end as i64);
                let mut found = BTreeSet::new();
                for range in ranges.iter().filter(|_| start < stop) {
                    let earliest_us = range.start.saturating_sub(source.longest_chunk_us());
                    let with =
                        params![source as i64, start, stop, earliest_us, range.end, range.start];
                    found.extend(store.integers(&sql, with)?);
                }
                for [_, id] in found {
                    store.chunk(id)?.map(|chunk| rollup::pour(chunk, sink)).transpose()?;
                }
            }
        }
        for tail in &self.tails {
            rollup::pour_rows(tail.clone().rows(), |row| **row.series == *series, sink)?;
        }
        Ok(())
    }

    /// Divides the positions among the tiers: `tier` gets all that it has, finer ones what is not
    /// rolled up yet, and coarser ones what has expired.
    fn shares(&self, store: &Store, tier: Tier) -> Result<[(Tier, Range<Position>); 3]> {
        let first_from = |tier: Tier, position| -> Result<Position> {
            let through = self.through[tier as usize];
            Ok(store.batch_from(tier, position)?.map_or(through, |batch| batch.start.min(through)))
        };
        let [sealed, mut full_from, mut minutes_from] = self.through;
        let (oldest_full, oldest_minute) =
            (first_from(Tier::Full, 0)?, first_from(Tier::Minutes, 0)?);
        if tier == Tier::Full && oldest_full <= oldest_minute {
            full_from = first_from(Tier::Hours, oldest_full)?;
            minutes_from = full_from;
        } else if tier != Tier::Hours {
            minutes_from = first_from(Tier::Hours, oldest_minute)?;
            if tier == Tier::Full {
                full_from = first_from(Tier::Minutes, oldest_full)?.max(minutes_from);
            }
        }
        Ok([
            (Tier::Hours, 0..minutes_from),
            (Tier::Minutes, minutes_from..full_from),
            (Tier::Full, full_from..sealed),
        ])
    }
}

fn unless_gone<T>(outcome: std::io::Result<T>) -> std::io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
