//! A moment on both clocks. Timers and ages use the monotonic one; the wall clock only labels.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Utc};

/// 2026-01-01: a wall clock before this has never been set.
pub const EARLIEST_UNIX_US: i64 = 1_767_225_600_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub mono: Instant,
    pub unix_us: i64,
}

impl Stamp {
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        Self { mono: Instant::now(), unix_us: since_epoch.map_or(0, micros) }
    }

    pub fn utc(self) -> DateTime<Utc> {
        utc(self.unix_us)
    }

    #[cfg(test)]
    pub fn after(self, span: Duration) -> Self {
        Self { mono: self.mono + span, unix_us: self.unix_us + micros(span) }
    }

    /// How much further the wall clock moved than the monotonic one since `earlier`.
    pub fn step_since_us(self, earlier: Self) -> i64 {
        let elapsed_us = micros(self.mono.saturating_duration_since(earlier.mono))
            - micros(earlier.mono.saturating_duration_since(self.mono));
        self.unix_us - earlier.unix_us - elapsed_us
    }
}

pub fn utc(unix_us: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_micros(unix_us).unwrap_or_default()
}

pub fn micros(span: Duration) -> i64 {
    i64::try_from(span.as_micros()).unwrap_or(i64::MAX)
}
