//! Answers that roll-ups make cheap: charts, totals and latest values.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Result, ensure};
use indexmap::IndexMap;

use super::view::View;
use crate::common::point::{Name, Series, Value};
use crate::journal::chunk::{DAY_US, HOUR_US, Tier};
use crate::journal::rollup::{Sink, Summary};

/// For all fields together.
const MAX_BUCKETS: u64 = 2_000_000;
/// How far back a last value is looked for.
const MEMORY_US: i64 = 31 * DAY_US;
const LATEST_BATCHES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    pub start_us: i64,
    pub mean: f64,
    pub min: f64,
    pub max: f64,
}

/// Sums up the named fields in the cells that `cell_of` gives for their times.
struct Grid<'a, F> {
    fields: &'a [&'a str],
    cells: Vec<Vec<Option<Summary>>>,
    cell_of: F,
}

impl<'a, F: Fn(i64) -> Option<usize>> Grid<'a, F> {
    fn new(fields: &'a [&'a str], cells: u64, cell_of: F) -> Result<Self> {
        let in_all = cells.saturating_mul(fields.len().max(1) as u64);
        ensure!(in_all <= MAX_BUCKETS, "{in_all} buckets are over the limit of {MAX_BUCKETS}");
        Ok(Self { fields, cells: vec![vec![None; cells as usize]; fields.len()], cell_of })
    }

    /// In the order of the fields, of which one may be named twice.
    fn rows(&self) -> impl Iterator<Item = &[Option<Summary>]> {
        let first = |name| self.fields.iter().position(|field| field == name);
        self.fields.iter().filter_map(first).map(|slot| &self.cells[slot][..])
    }
}

impl<F: Fn(i64) -> Option<usize>> Sink for Grid<'_, F> {
    fn slot(&mut self, field: &Name) -> Option<usize> {
        self.fields.iter().position(|name| **name == **field)
    }

    fn put(&mut self, slot: usize, summary: Summary) {
        if let Some(cell) = (self.cell_of)(summary.time_us) {
            add(&mut self.cells[slot][cell], summary);
        }
    }
}

fn add(cell: &mut Option<Summary>, summary: Summary) {
    match cell {
        Some(sum) => sum.add(summary),
        None => *cell = Some(summary),
    }
}

pub fn buckets(
    view: &View,
    series: &Series,
    fields: &[&str],
    range: Range<i64>,
    step_us: i64,
) -> Result<Vec<Vec<Bucket>>> {
    let tier = Tier::ALL.into_iter().rfind(|tier| tier.bucket_us() <= step_us);
    let tier = tier.ok_or_else(|| anyhow::anyhow!("the step must be positive"))?;
    let offset = |time_us: i64| time_us.max(range.start).abs_diff(range.start);
    let step = step_us.unsigned_abs();
    let cell_of = |time_us| range.contains(&time_us).then(|| (offset(time_us) / step) as usize);
    let mut grid = Grid::new(fields, offset(range.end).div_ceil(step), cell_of)?;
    view.pour(series, tier, std::slice::from_ref(&range), &mut grid)?;
    let bucket = |(index, cell): (usize, &Option<Summary>)| {
        let Summary { mean, min, max, .. } = (*cell)?;
        let start_us = range.start.saturating_add_unsigned(index as u64 * step);
        Some(Bucket { start_us, mean, min, max })
    };
    Ok(grid.rows().map(|cells| cells.iter().enumerate().filter_map(bucket).collect()).collect())
}

pub fn totals_at(
    view: &View,
    series: &Series,
    fields: &[&str],
    boundaries_us: &[i64],
) -> Result<Vec<Vec<Option<f64>>>> {
    ensure!(boundaries_us.is_sorted(), "the boundaries must ascend");
    let count = boundaries_us.len();
    // Whole hours come from the hours; in a zone like India's, the rest from the minutes.
    let part_hour = |at_us: &i64| at_us.saturating_sub(at_us.rem_euclid(HOUR_US))..*at_us;
    let mut parts: Vec<_> = boundaries_us.iter().map(part_hour).collect();
    let mut hours = Grid::new(fields, count as u64, |time_us| {
        Some(parts.partition_point(|part| part.start <= time_us)).filter(|cell| *cell < count)
    })?;
    let whole = parts.first().zip(parts.last());
    let whole = whole.map(|(first, last)| first.start.saturating_sub(MEMORY_US)..last.start);
    view.pour(series, Tier::Hours, whole.as_slice(), &mut hours)?;
    let hours: Vec<_> = hours.rows().map(<[_]>::to_vec).collect();
    let mut minutes = Grid::new(fields, count as u64, |time_us| {
        let cell = boundaries_us.partition_point(|at_us| *at_us <= time_us);
        boundaries_us.get(cell).filter(|at_us| part_hour(at_us).contains(&time_us)).map(|_| cell)
    })?;
    parts.retain(|part| !part.is_empty());
    if !parts.is_empty() {
        view.pour(series, Tier::Minutes, &parts, &mut minutes)?;
    }
    Ok(hours
        .into_iter()
        .zip(minutes.rows())
        .map(|(hours, minutes)| totals(hours, minutes))
        .collect())
}

fn totals(mut cells: Vec<Option<Summary>>, part_hours: &[Option<Summary>]) -> Vec<Option<f64>> {
    for (cell, part) in cells.iter_mut().zip(part_hours) {
        part.inspect(|part| add(cell, *part));
    }
    let mut last = None;
    let total_at = |index: usize| {
        last = cells[index].map(|cell| cell.last).or(last);
        last.or_else(|| cells.get(index + 1)?.map(|next| next.min))
    };
    (0..cells.len()).map(total_at).collect()
}

#[derive(Default)]
struct Newest(IndexMap<Name, Option<Summary>>);

impl Sink for Newest {
    fn slot(&mut self, field: &Name) -> Option<usize> {
        self.0.get_index_of(field).or_else(|| Some(self.0.insert_full(field.clone(), None).0))
    }

    fn put(&mut self, slot: usize, summary: Summary) {
        add(&mut self.0[slot], summary);
    }
}

pub fn latest(view: &View, series: &Series) -> Result<BTreeMap<Name, (i64, Value)>> {
    let (mut found, mut batches) = (BTreeMap::<Name, (u64, i64, Value)>::new(), 0);
    view.newest_batches(&|other| other == series, |chunks| {
        for mut rows in chunks {
            while let Some(row) = rows.next_row()? {
                for (name, value) in row.fields() {
                    let new = (row.position, row.time_us, value.clone());
                    match found.get_mut(name) {
                        Some(old) if old.0 < row.position => *old = new,
                        Some(_) => {}
                        None => drop(found.insert(name.clone(), new)),
                    }
                }
            }
        }
        batches += 1;
        Ok(batches < LATEST_BATCHES)
    })?;
    let oldest_us = found.values().map(|(_, time_us, _)| *time_us).min();
    let mut earlier = Newest::default();
    let month = oldest_us.map_or(i64::MIN, |time_us| time_us - MEMORY_US)..i64::MAX;
    view.pour(series, Tier::Hours, &[month], &mut earlier)?;
    let earlier = earlier.0.into_iter().filter_map(|(name, summary)| {
        summary.map(|summary| (name, (summary.time_us, Value::Number(summary.last))))
    });
    let recent = found.into_iter().map(|(name, (_, time_us, value))| (name, (time_us, value)));
    Ok(earlier.chain(recent).collect())
}
