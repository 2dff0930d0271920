//! Minute and hour summaries of the numbers.
//!
//! Minutes are made from a batch of full-rate chunks, and hours from a batch of minutes. A
//! summary is never rewritten: a bucket that two batches share is stored twice, and readers add
//! the parts up. A chunk holds one field after another, so readers skip those they do not want.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;

use super::Position;
use super::chunk::{Chunk, Tier};
use super::codec::{BitReader, BitWriter, Column, Damaged, Decoder, Model, Row};
use crate::common::point::{Name, Series, Value};

/// One reading, or all those of a bucket.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    /// The time of the latest reading or bucket that went in.
    pub time_us: i64,
    pub count: f64,
    pub mean: f64,
    pub min: f64,
    pub max: f64,
    pub last: f64,
}

impl Summary {
    fn of(time_us: i64, value: f64) -> Self {
        Self { time_us, count: 1.0, mean: value, min: value, max: value, last: value }
    }

    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        let share = other.count / self.count;
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        self.mean = (self.mean * (1.0 - share) + other.mean * share).max(self.min).min(self.max);
        if other.time_us >= self.time_us {
            (self.time_us, self.last) = (other.time_us, other.last);
        }
    }

    /// The mean to a thousandth of the bucket's range: more digits would double the size.
    fn short_mean(&self) -> f64 {
        let decimals = (3.0 - (self.max - self.min).log10()).ceil().clamp(0.0, 13.0);
        let scale = 10f64.powi(decimals as i32);
        ((self.mean * scale).round() / scale).max(self.min).min(self.max)
    }
}

/// Takes the numbers out of chunks of any tier.
pub trait Sink {
    /// Where a field's summaries are to go, or `None` to skip it.
    fn slot(&mut self, field: &Name) -> Option<usize>;
    fn put(&mut self, slot: usize, summary: Summary);
}

pub fn pour(chunk: Chunk, sink: &mut impl Sink) -> Result<(), Damaged> {
    if chunk.tier == Tier::Full {
        return pour_rows(chunk.rows(), |_| true, sink);
    }
    let mut input = BitReader::new(&chunk.data);
    while !input.is_at_end() {
        let slot = sink.slot(&input.text()?.into());
        let (buckets, size) = (input.unsigned()?, input.unsigned()? as usize);
        let mut field = BitReader::new(input.bytes(size)?);
        let Some(slot) = slot else { continue };
        let (mut time_us, mut gap) = (chunk.first_us, Model::default());
        let mut columns: [Column; 5] = Default::default();
        for _ in 0..buckets {
            let passed = field.modelled(&mut gap)? as i64;
            time_us = time_us.wrapping_add(passed.wrapping_mul(chunk.tier.bucket_us()));
            columns.iter_mut().try_for_each(|column| column.read(&mut field))?;
            let [count, mean, min, max, last] =
                columns.each_ref().map(|column| column.value().number().unwrap_or_default());
            sink.put(slot, Summary { time_us, count, mean, min, max, last });
        }
    }
    Ok(())
}

pub fn pour_rows(
    mut rows: Decoder,
    is_wanted: impl Fn(Row) -> bool,
    sink: &mut impl Sink,
) -> Result<(), Damaged> {
    let mut slots: Vec<Option<Option<usize>>> = Vec::new();
    while let Some(row) = rows.next_row()? {
        if !is_wanted(row) {
            continue;
        }
        for (&column, (name, value)) in row.columns.iter().zip(row.fields()) {
            let Value::Number(number) = value else { continue };
            if column >= slots.len() {
                slots.resize(column + 1, None);
            }
            if let Some(slot) = *slots[column].get_or_insert_with(|| sink.slot(name)) {
                sink.put(slot, Summary::of(row.time_us, *number));
            }
        }
    }
    Ok(())
}

/// A field's buckets, in order of their start.
type Buckets = Vec<(i64, Summary)>;

/// Collects one series into the buckets of a tier.
pub struct Rollup {
    tier: Tier,
    fields: IndexMap<Name, Buckets>,
}

impl Sink for Rollup {
    fn slot(&mut self, field: &Name) -> Option<usize> {
        let entry = self.fields.entry(field.clone());
        let slot = entry.index();
        entry.or_default();
        Some(slot)
    }

    fn put(&mut self, slot: usize, summary: Summary) {
        let (buckets, width_us) = (&mut self.fields[slot], self.tier.bucket_us());
        if let Some((start_us, newest)) = buckets.last_mut()
            && (*start_us..*start_us + width_us).contains(&summary.time_us)
        {
            return newest.add(summary);
        }
        let start_us = summary.time_us - summary.time_us.rem_euclid(width_us);
        match buckets.binary_search_by_key(&start_us, |(start_us, _)| *start_us) {
            Ok(index) => buckets[index].1.add(summary),
            Err(index) => buckets.insert(index, (start_us, summary)),
        }
    }
}

impl Rollup {
    pub fn new(tier: Tier) -> Self {
        Self { tier, fields: IndexMap::new() }
    }

    pub fn chunks(&self, series: &Arc<Series>, batch: &Range<Position>) -> Vec<Chunk> {
        let window = |(start_us, _): &(i64, _)| start_us.div_euclid(self.tier.longest_chunk_us());
        let mut windows = BTreeMap::<i64, Vec<_>>::new();
        for (name, buckets) in &self.fields {
            for part in buckets.chunk_by(|a, b| window(a) == window(b)) {
                windows.entry(window(&part[0])).or_default().push((name, part));
            }
        }
        let chunks = windows.into_values().map(|fields| {
            let starts = || fields.iter().flat_map(|(_, part)| part.iter().map(|bucket| bucket.0));
            let (first_us, last_us) = (starts().min().unwrap_or(0), starts().max().unwrap_or(0));
            let mut out = BitWriter::default();
            for (name, buckets) in &fields {
                let encoded = self.encode(first_us, buckets);
                out.text(name);
                out.unsigned(buckets.len() as u64);
                out.unsigned(encoded.len() as u64);
                out.bytes(&encoded);
            }
            let (batch, series) = (batch.clone(), series.clone());
            Chunk { tier: self.tier, batch, series, first_us, last_us, data: out.take() }
        });
        chunks.collect()
    }

    fn encode(&self, mut time_us: i64, buckets: &[(i64, Summary)]) -> Vec<u8> {
        let (mut out, mut gap) = (BitWriter::default(), Model::default());
        let mut columns: [Column; 5] = Default::default();
        for (start_us, summary) in buckets {
            out.modelled(&mut gap, ((start_us - time_us) / self.tier.bucket_us()) as u64);
            time_us = *start_us;
            let Summary { count, min, max, last, .. } = *summary;
            let figures = [count, summary.short_mean(), min, max, last];
            for (column, figure) in columns.iter_mut().zip(figures) {
                column.write(&mut out, &Value::Number(figure));
            }
        }
        out.take()
    }
}
