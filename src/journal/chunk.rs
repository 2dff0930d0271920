//! A chunk is one series over a short time: one row of the database.
//!
//! Its body repeats everything that the row's other columns say, under a checksum, so that it can
//! be recovered from a damaged file by itself. A full-rate chunk is in order both of time and of
//! position, so readers merge chunks by either without sorting.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;
use std::sync::Arc;

use super::Position;
use super::codec::{BitReader, BitWriter, Damaged, Decoder, Encoder, Row, frame, unframe};
use crate::common::point::Series;

pub const MINUTE_US: i64 = 60_000_000;
pub const HOUR_US: i64 = 60 * MINUTE_US;
pub const DAY_US: i64 = 24 * HOUR_US;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Full = 0,
    Minutes = 1,
    Hours = 2,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Full, Self::Minutes, Self::Hours];

    pub fn coarser(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    pub fn bucket_us(self) -> i64 {
        [1, MINUTE_US, HOUR_US][self as usize]
    }

    /// No chunk covers more, which bounds how far before a range its chunks can begin.
    pub fn longest_chunk_us(self) -> i64 {
        [HOUR_US, DAY_US, 32 * DAY_US][self as usize]
    }
}

#[derive(Clone)]
pub struct Chunk {
    pub tier: Tier,
    /// The positions of the batch that it was made from, which its sibling chunks share.
    pub batch: Range<Position>,
    pub series: Arc<Series>,
    pub first_us: i64,
    pub last_us: i64,
    pub data: Vec<u8>,
}

impl Chunk {
    pub fn body(&self) -> Vec<u8> {
        let mut out = BitWriter::default();
        out.unsigned(self.tier as u64);
        out.unsigned(self.batch.start);
        out.unsigned(self.batch.end - self.batch.start);
        out.series(&self.series);
        out.bits(self.first_us as u64, 64);
        out.signed(self.last_us - self.first_us);
        out.bytes(&self.data);
        frame(&out.take())
    }

    pub fn from_body(body: &[u8]) -> Result<Self, Damaged> {
        let mut input = BitReader::new(unframe(body)?.0);
        let tier = *Tier::ALL.get(input.unsigned()? as usize).ok_or(Damaged)?;
        let start = input.unsigned()?;
        let batch = start..start.saturating_add(input.unsigned()?);
        let series = input.series()?;
        let first_us = input.bits(64)? as i64;
        let last_us = first_us.saturating_add(input.signed()?);
        Ok(Self { tier, batch, series, first_us, last_us, data: input.rest().to_vec() })
    }

    /// The points of a full-rate chunk.
    pub fn rows(self) -> Decoder {
        Decoder::new(self.data, self.batch.start, 0)
    }
}

struct Run {
    first_us: i64,
    last_us: i64,
    encoder: Encoder,
}

/// Sorts a tail's wanted rows into full-rate chunks. A point out of time order starts another.
pub fn split(
    mut rows: Decoder,
    batch: &Range<Position>,
    is_wanted: impl Fn(Row) -> bool,
) -> Result<Vec<Chunk>, Damaged> {
    let mut runs = BTreeMap::<Arc<Series>, Vec<Run>>::new();
    while let Some(row) = rows.next_row()? {
        if !is_wanted(row) {
            continue;
        }
        let runs = runs.entry(row.series.clone()).or_default();
        let time_us = row.time_us;
        let fits = |run: &Run| {
            run.last_us <= time_us && time_us - run.first_us < Tier::Full.longest_chunk_us()
        };
        let index = runs.iter().position(fits).unwrap_or_else(|| {
            runs.push(Run { first_us: time_us, last_us: time_us, encoder: Encoder::default() });
            runs.len() - 1
        });
        runs[index].last_us = time_us;
        runs[index].encoder.push(row.series, time_us, row.position - batch.start, row.fields());
    }
    let chunks = runs.into_iter().flat_map(|(series, runs)| {
        runs.into_iter().map(move |mut run| Chunk {
            tier: Tier::Full,
            batch: batch.clone(),
            series: series.clone(),
            first_us: run.first_us,
            last_us: run.last_us,
            data: run.encoder.take(),
        })
    });
    Ok(chunks.collect())
}

/// Interleaves streams that are each in the order of `key`.
pub struct Merge {
    key: fn(Row) -> (i64, Position),
    streams: Vec<Option<Decoder>>,
    free: Vec<usize>,
    order: BinaryHeap<Reverse<((i64, Position), usize)>>,
}

impl Merge {
    pub fn by_time() -> Self {
        Self::by(|row| (row.time_us, row.position))
    }

    pub fn by_position() -> Self {
        Self::by(|row| (0, row.position))
    }

    fn by(key: fn(Row) -> (i64, Position)) -> Self {
        Self { key, streams: Vec::new(), free: Vec::new(), order: BinaryHeap::new() }
    }

    pub fn add(&mut self, stream: Decoder) -> Result<(), Damaged> {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.streams.push(None);
            self.streams.len() - 1
        });
        self.streams[slot] = Some(stream);
        self.refill(slot).map(drop)
    }

    pub fn peek(&self) -> Option<Row<'_>> {
        let Reverse((_, slot)) = self.order.peek()?;
        self.streams[*slot].as_ref().map(Decoder::row)
    }

    /// Moves past the first row. Gives back its stream if that has run out.
    pub fn step(&mut self) -> Result<Option<Decoder>, Damaged> {
        self.order.pop().map_or(Ok(None), |Reverse((_, slot))| self.refill(slot))
    }

    fn refill(&mut self, slot: usize) -> Result<Option<Decoder>, Damaged> {
        let stream = self.streams[slot].as_mut().ok_or(Damaged)?;
        if let Some(row) = stream.next_row()? {
            self.order.push(Reverse(((self.key)(row), slot)));
            return Ok(None);
        }
        self.free.push(slot);
        Ok(self.streams[slot].take())
    }
}
