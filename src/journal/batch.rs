//! Turning points into the stream of one tail, whose size is bounded so that it fits in memory.

use indexmap::IndexSet;

use super::codec::Encoder;
use crate::common::point::Point;

const MAX_TAIL_VALUES: u64 = 250_000;
/// A tail spells out each field's name, so one with very many fields goes on for longer.
const MIN_VALUES_A_FIELD: u64 = 80;
const MAX_TAIL_BYTES: usize = 1_500_000;
const REMEMBERED_EVENTS: usize = 4096;

/// Encodes the points of one tail.
#[derive(Default)]
pub struct Batch {
    encoder: Encoder,
    taken_values: u64,
    taken_bytes: usize,
}

impl Batch {
    pub fn push(&mut self, point: &Point, time_us: i64) {
        if !point.fields.is_empty() {
            let fields = point.fields.iter().map(|(name, value)| (name, value));
            self.encoder.push(&point.series, time_us, self.values(), fields);
        }
    }

    pub fn values(&self) -> u64 {
        self.encoder.next_offset()
    }

    pub fn is_full(&self) -> bool {
        self.values() >= MAX_TAIL_VALUES.max(MIN_VALUES_A_FIELD * self.encoder.fields())
            || self.taken_bytes + self.encoder.size_bytes() >= MAX_TAIL_BYTES
    }

    /// The stream and the count of the values since the last call, if there are any.
    pub fn take(&mut self) -> Option<(Vec<u8>, u64)> {
        let values =
            self.values() - std::mem::replace(&mut self.taken_values, self.encoder.next_offset());
        let piece = (values > 0).then(|| self.encoder.take())?;
        self.taken_bytes += piece.len();
        Some((piece, values))
    }
}

/// InfluxDB keeps one point for each series and time, so no two events get the same one.
#[derive(Default)]
pub struct EventTimes(IndexSet<i64>);

impl EventTimes {
    pub fn distinct(&mut self, point: &Point, mut time_us: i64) -> i64 {
        if point.series.measurement == "event" {
            if self.0.len() >= REMEMBERED_EVENTS {
                self.0.drain(..REMEMBERED_EVENTS / 2);
            }
            while !self.0.insert(time_us) {
                time_us += 1;
            }
        }
        time_us
    }
}
