//! The drivers' time. Every moment that a driver keeps is a deadline, so its state can be compared
//! with that of another time by shifting them all.

use std::ops::Add;
use std::time::{Duration, Instant};

use crate::common::clock::micros;

/// Microseconds on the monotonic clock since control started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(i64);

impl Moment {
    pub const START: Self = Self(0);

    pub fn of(now: Instant, start: Instant) -> Self {
        Self(micros(now.saturating_duration_since(start)))
    }

    pub fn instant(self, start: Instant) -> Instant {
        start + Duration::from_micros(self.0.unsigned_abs())
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}
