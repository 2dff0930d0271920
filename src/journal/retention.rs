//! Choosing what to remove, one batch at a time.
//!
//! Nothing goes before it is rolled up. What an output still needs never goes by age, and goes
//! last by size.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;

use super::chunk::{DAY_US, Tier};
use super::shared::Shared;
use super::store::Store;
use super::{Position, summarize};
use crate::common::clock::micros;
use crate::common::lock;

/// With less free disk than this, a database of some size reuses its oldest pages and stops
/// growing. It does not shrink, so whatever else fills the disk cannot wipe the history.
const LOW_DISK_BYTES: u64 = 32 << 20;
const MIN_RECYCLED_BYTES: u64 = 64 << 20;
const SPARE_BYTES: u64 = 2 << 20;

type Victim = Option<(Tier, Range<Position>)>;

/// Says whether it did anything.
pub fn step(shared: &Shared, store: &Store) -> Result<bool> {
    let (size, spare) = store.size_and_spare_bytes()?;
    let limit = shared.config.max_size.0.saturating_sub(shared.tail_bytes());
    let is_cramped =
        size > MIN_RECYCLED_BYTES && spare < SPARE_BYTES && is_disk_low(&shared.folder, size);
    let mut victim = too_old(shared, store)?;
    if victim.is_none() && (size - spare > limit || is_cramped) {
        victim = least_needed(shared, store, size - spare)?;
    }
    if let Some((tier, batch)) = victim {
        remove(shared, store, tier, &batch)?;
        return Ok(true);
    }
    let is_bloated = spare > 0 && size > shared.config.max_size.0 || spare > 8 * SPARE_BYTES;
    if is_bloated {
        store.shrink()?;
    }
    Ok(is_bloated && store.size_and_spare_bytes()?.0 < size)
}

/// Whether the disk is too low on space to let `wanted_bytes` more be taken.
pub fn is_disk_low(folder: &Path, wanted_bytes: u64) -> bool {
    let free = rustix::fs::statvfs(folder).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    free.is_ok_and(|free| free < LOW_DISK_BYTES.min(wanted_bytes))
}

fn remove(shared: &Shared, store: &Store, tier: Tier, batch: &Range<Position>) -> Result<()> {
    summarize::through(store, tier, batch.end)?;
    store.remove(tier, batch.start)?;
    if tier == Tier::Full {
        let losers = shared.change_ledger(|ledger| ledger.write_off(batch));
        if !losers.is_empty() {
            let losers = losers.join(", ");
            shared.alarms.loss.raise(format!(
                "the journal is full, so the oldest readings not yet delivered to {losers} were \
                 removed; mend the output, or raise `max_size` and free some disk"
            ));
        }
    }
    Ok(())
}

fn too_old(shared: &Shared, store: &Store) -> Result<Victim> {
    let Some(now_us) = cautious_now_us(shared, store)? else { return Ok(None) };
    let config = &shared.config;
    for (tier, keep) in
        Tier::ALL.into_iter().zip([config.keep, config.keep_minutes, config.keep_hours])
    {
        let cutoff_us = now_us - micros(keep.0);
        let mut position = 0;
        while let Some(batch) = next_unneeded(shared, store, tier, position)? {
            let sql = "SELECT min(first_us), max(last_us) FROM chunks INDEXED BY by_position
                       WHERE tier = ? AND start = ?";
            let times = store.integers(sql, [tier as i64, batch.start as i64])?;
            match times[..] {
                [[_, last_us]] if last_us < cutoff_us => return Ok(Some((tier, batch))),
                // A batch that reaches into the future must not shield those behind it.
                [[first_us, _]] if first_us < cutoff_us || first_us > now_us => {
                    position = batch.end
                }
                _ => break,
            }
        }
    }
    Ok(None)
}

/// The time by which ages are judged. A leap counts only once a hundred batches have been stored
/// after it, about two days' worth, so a clock that jumps to 2099 for a while wipes nothing.
fn cautious_now_us(shared: &Shared, store: &Store) -> Result<Option<i64>> {
    let now_us = shared.now_us.load(SeqCst);
    let sql = "SELECT min(first_us) FROM chunks INDEXED BY by_position WHERE tier = 0
               GROUP BY start ORDER BY start DESC LIMIT 100";
    let earliest = store.integers(sql, [])?.into_iter().map(|[first_us]| first_us).min();
    Ok(earliest.filter(|_| now_us > 0).map(|first_us| now_us.min(first_us + 3 * DAY_US)))
}

/// The first batch from `position` on that no output is waiting for.
fn next_unneeded(
    shared: &Shared,
    store: &Store,
    tier: Tier,
    mut position: Position,
) -> Result<Option<Range<Position>>> {
    while let Some(batch) = store.batch_from(tier, position)? {
        match lock(&shared.ledger).owed_until(batch.clone()).filter(|_| tier == Tier::Full) {
            Some(end) => position = end.clamp(batch.end, i64::MAX as Position),
            None => return Ok(Some(batch)),
        }
    }
    Ok(None)
}

/// Minutes may fill half of the journal at the cost of delivered readings. Hours keep a tenth
/// even against undelivered ones, so that one dead output does not cost years of history.
fn least_needed(shared: &Shared, store: &Store, used_bytes: u64) -> Result<Victim> {
    let [_, minutes, hours] = store.extents()?;
    let order = [
        (Tier::Hours, hours.bytes > used_bytes / 4),
        (Tier::Minutes, minutes.bytes > used_bytes / 2),
        (Tier::Full, true),
        (Tier::Minutes, true),
        (Tier::Hours, hours.bytes > used_bytes / 10),
    ];
    for (tier, _) in order.into_iter().filter(|(_, applies)| *applies) {
        if let Some(batch) = next_unneeded(shared, store, tier, 0)? {
            return Ok(Some((tier, batch)));
        }
    }
    Ok(store.batch_from(Tier::Full, 0)?.map(|batch| (Tier::Full, batch)))
}
