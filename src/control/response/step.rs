//! One move of the site's own power, followed until the meter has shown it or has failed to.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::sample::Sample;

/// Anything smaller is lost in a house's noise.
pub const LEAST_MOVE_W: f64 = 150.0;
/// The share by which the meter's move may differ, and still be the same move.
pub const TOLERANCE: f64 = 0.25;
/// The gains with which control still settles.
pub const WORKABLE: RangeInclusive<f64> = -1.6..=-0.2;
/// How long a command may take to move anything.
pub const START_PATIENCE: Duration = Duration::from_secs(8);
const LEAST_PATIENCE: Duration = Duration::from_secs(3);
/// The longest lag that can be measured.
const LONGEST_LAG: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// The meter showed the move, after the two had disagreed for this long.
    Answered(Duration),
    /// The meter showed the move the wrong way round, times this.
    Mirrored(f64),
    /// The meter has settled on a move of this times the move. A sound one gives -1.
    Gain(f64),
    /// The meter showed the command, and the inverter's own readings did not.
    Unreported,
    Unclear,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    before: Sample,
    disagrees_since: Option<Instant>,
    /// The time for which a wrong gain must hold.
    dwell: Duration,
    /// One that no lag explains, and since when it has held.
    wrong_gain: Option<(f64, Instant)>,
    /// The meter has shown a command, and the battery's reading has not changed at all.
    is_unreported: bool,
}

/// Whether something has moved between these two, or has been told to.
pub fn begins(last: &Sample, sample: &Sample) -> bool {
    (sample.own_w - last.own_w).abs() >= LEAST_MOVE_W
        || (sample.aim_w() != last.aim_w()
            && last.battery_w.is_some_and(|w| (sample.aim_w() - w).abs() >= LEAST_MOVE_W))
}

pub fn is_near(found_w: f64, expected_w: f64) -> bool {
    (found_w - expected_w).abs() <= TOLERANCE * expected_w.abs()
}

/// Whether the meter has moved the wrong way, or so much too far that control cannot settle.
pub fn is_beyond_lag(gain: f64) -> bool {
    gain > TOLERANCE || gain < *WORKABLE.start()
}

/// Whether two wrong gains tell of the same fault. Noise must not hide a meter that is reversed.
pub fn are_alike(gain: f64, other: f64) -> bool {
    (is_mirrored(gain) && is_mirrored(other)) || is_near(gain, other)
}

fn is_mirrored(gain: f64) -> bool {
    (0.4..=1.6).contains(&gain)
}

impl Step {
    pub fn new(before: Sample) -> Self {
        Self {
            before,
            disagrees_since: None,
            dwell: Duration::ZERO,
            wrong_gain: None,
            is_unreported: false,
        }
    }

    pub fn dwelling(before: Sample, dwell: Duration) -> Self {
        Self { dwell, ..Self::new(before) }
    }

    pub fn size_w(&self, now: &Sample) -> f64 {
        (now.own_w - self.before.own_w).abs()
    }

    /// The meter has only repeated itself.
    pub fn wait(&mut self, now: Instant) {
        self.disagrees_since.get_or_insert(now);
    }

    /// `window` is the lag that is allowed for now. With `is_patient` it waits for a longer one, as
    /// long as only one side has moved.
    pub fn observe(&mut self, now: &Sample, window: Duration, is_patient: bool) -> Option<Outcome> {
        let (own_w, grid_w) = (now.own_w - self.before.own_w, now.grid_w() - self.before.grid_w());
        let has_own_moved = own_w.abs() >= LEAST_MOVE_W;
        if has_own_moved && is_near(grid_w, -own_w) {
            let lag = self.disagrees_since.map_or(Duration::ZERO, |since| now.at - since);
            return Some(Outcome::Answered(lag));
        }
        let gain = has_own_moved.then_some(grid_w / own_w).filter(|gain| is_beyond_lag(*gain));
        let held = self.wrong_gain.take();
        if let Some(gain) = gain {
            let alike = held.filter(|(first, _)| are_alike(gain, *first));
            let (_, since) = *self.wrong_gain.insert(alike.unwrap_or((gain, now.at)));
            if now.at >= since + self.dwell {
                if is_near(gain, 1.0) || (is_patient && is_mirrored(gain)) {
                    return Some(Outcome::Mirrored(gain));
                }
                // Any other may be a battery that is still on its way.
                if alike.is_some() {
                    return Some(Outcome::Gain(gain));
                }
            } else if held.is_none() || alike.is_some() {
                return None;
            }
        }
        if held.is_some() && !self.dwell.is_zero() {
            return Some(Outcome::Unclear);
        }
        if self.disagrees_since.is_none() && (own_w + grid_w).abs() < LEAST_MOVE_W {
            return (now.at >= self.before.at + START_PATIENCE).then_some(Outcome::Unclear);
        }
        let told_w = now.aim_w() - self.before.aim_w();
        let is_unreported = now.battery_w == self.before.battery_w
            && (self.is_unreported || (told_w.abs() >= LEAST_MOVE_W && is_near(grid_w, -told_w)));
        self.is_unreported = is_unreported;
        let is_unmetered = grid_w.abs() < TOLERANCE * own_w.abs();
        let patience = if is_patient && (is_unreported || is_unmetered) {
            LONGEST_LAG
        } else {
            window.max(LEAST_PATIENCE)
        };
        let since = *self.disagrees_since.get_or_insert(now.at);
        if now.at < since + patience {
            None
        } else if is_unreported {
            Some(Outcome::Unreported)
        } else if has_own_moved {
            Some(Outcome::Gain(grid_w / own_w))
        } else {
            Some(Outcome::Unclear)
        }
    }
}
