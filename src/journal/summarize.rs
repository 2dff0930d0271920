//! Rolling one tier up into the next, a batch at a time and in order of position.

use std::ops::Range;

use anyhow::Result;

use super::Position;
use super::chunk::{Chunk, DAY_US, HOUR_US, Tier};
use super::rollup::{self, Rollup};
use super::store::Store;

/// Bounds the time that one step takes on a site with very many devices.
const MAX_FULL_RATE_VALUES: u64 = 20_000_000;

/// Rolls up `source` if an hour of points, or a day of minutes, is waiting.
pub fn when_due(store: &Store, source: Tier) -> Result<bool> {
    roll_up(store, source, false)
}

/// Rolls up `source` to at least `position`, so that what lies before it can be removed.
pub fn through(store: &Store, source: Tier, position: Position) -> Result<()> {
    let Some(target) = source.coarser() else { return Ok(()) };
    while store.extents()?[target as usize].through < position && roll_up(store, source, true)? {}
    Ok(())
}

fn roll_up(store: &Store, source: Tier, is_forced: bool) -> Result<bool> {
    let Some(target) = source.coarser() else { return Ok(false) };
    let start = store.extents()?[target as usize].through;
    let (batch, is_due) = next_batch(store, source, start)?;
    if batch.is_empty() || !(is_due || is_forced) {
        return Ok(false);
    }
    store.add(target, batch.end, &summaries(store, source, target, &batch)?)?;
    Ok(true)
}

/// The positions to take next, and whether they are enough to be worth a chunk.
fn next_batch(store: &Store, source: Tier, start: Position) -> Result<(Range<Position>, bool)> {
    let (window_us, max_values) =
        if source == Tier::Full { (HOUR_US, MAX_FULL_RATE_VALUES) } else { (DAY_US, u64::MAX) };
    // Each batch is dated by its earliest point, which one in the future cannot move.
    let sql = "SELECT max(stop), min(first_us) FROM chunks INDEXED BY by_position
               WHERE tier = ? AND start >= ? GROUP BY start ORDER BY start LIMIT 200";
    let waiting = store.integers(sql, [source as i64, start as i64])?;
    let mut batch = start..start;
    for &[stop, first_us] in &waiting {
        let is_later = first_us.abs_diff(waiting[0][1]) >= window_us.unsigned_abs();
        if is_later || batch.end - start >= max_values {
            return Ok((batch, true));
        }
        batch.end = stop as Position;
    }
    Ok((batch, waiting.len() == 200))
}

fn summaries(
    store: &Store,
    source: Tier,
    target: Tier,
    batch: &Range<Position>,
) -> Result<Vec<Chunk>> {
    let sql = "SELECT series, id FROM chunks INDEXED BY by_position
               WHERE tier = ? AND start >= ? AND start < ? ORDER BY start";
    let mut rows = store.integers(sql, [source as i64, batch.start as i64, batch.end as i64])?;
    rows.sort_by_key(|[series, _]| *series);
    let mut summaries = Vec::new();
    for of_series in rows.chunk_by(|a, b| a[0] == b[0]) {
        let (mut rollup, mut series) = (Rollup::new(target), None);
        for [_, id] in of_series {
            if let Some(chunk) = store.chunk(*id)? {
                series = Some(chunk.series.clone());
                rollup::pour(chunk, &mut rollup)?;
            }
        }
        summaries.extend(series.iter().flat_map(|series| rollup.chunks(series, batch)));
    }
    Ok(summaries)
}
