//! A small move that a living meter cannot help showing, for one whose readings have stood still.

use std::time::{Duration, Instant};

use super::sample::Sample;

/// The first is hardly felt. The second is for a coarse meter, and enough to find a frozen one.
const SIZES_W: [f64; 2] = [70.0, 250.0];
const FIRST_FOR: Duration = Duration::from_secs(3);
/// Beyond the time in which a meter is found frozen, so the battery has not moved.
const PATIENCE: Duration = Duration::from_secs(45);

#[derive(Clone, Copy, Debug)]
pub struct Nudge {
    base_w: f64,
    sign: f64,
    since: Instant,
}

impl Nudge {
    /// Only where every limit and strategy leaves room.
    pub fn around(sample: &Sample) -> Option<Self> {
        let base_w = sample.told?.battery_w;
        let sign = sample.free_direction(base_w, SIZES_W[1])?;
        Some(Self { base_w, sign, since: sample.at })
    }

    /// `None` once it has had its time.
    pub fn power_w(&self, now: Instant) -> Option<f64> {
        let size_w = SIZES_W[usize::from(now >= self.since + FIRST_FOR)];
        (now < self.since + PATIENCE).then_some(self.base_w + self.sign * size_w)
    }
}
