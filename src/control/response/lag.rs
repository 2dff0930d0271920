//! How far the meter's and the inverter's readings are apart in time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::sample::Sample;
use super::step::{LEAST_MOVE_W, TOLERANCE, is_near};

/// What the estimate of the load allows for by itself, in the host and in the strategies.
pub const USUAL: Duration = Duration::from_secs(1);
/// Allowed for until a lag has been measured. Too long only slows a second correction, while too
/// short oscillates.
const UNKNOWN: Duration = Duration::from_secs(6);
const LONGEST_UNKNOWN: Duration = Duration::from_secs(12);
/// A lag is measured in whole cycles, and to three quarters of a move.
const MARGIN: Duration = Duration::from_secs(3);
const LATE_WRITES_LAST: Duration = Duration::from_secs(30);
const KEPT: usize = 5;
/// So many more moves must go unshown at first than are shown, to refute what is known.
const REFUTING_MOVES: u32 = 6;
const EARLY_MOVES: u32 = 3;

#[derive(Clone, Debug)]
pub struct Lag {
    /// The latest first.
    measurements: VecDeque<Duration>,
    /// What is allowed for without them. `None` until something has been refuted.
    guess: Option<Duration>,
    /// The moves that the meter did not show at once, less those that it did.
    unshown_moves: u32,
    /// How far the meter moved in the cycle before.
    last_grid_move_w: f64,
    /// The moves in a row that it showed a cycle before the inverter did.
    early_moves: u32,
    /// While writes show late: until when that is allowed for, and the cycle.
    late_writes: Option<(Instant, Duration)>,
}

impl Lag {
    pub fn new(known: Option<Duration>) -> Self {
        let measurements = known.into_iter().collect();
        Self {
            measurements,
            guess: None,
            unshown_moves: 0,
            last_grid_move_w: 0.0,
            early_moves: 0,
            late_writes: None,
        }
    }

    pub fn add(&mut self, lag: Duration) {
        self.measurements.push_front(lag);
        self.measurements.truncate(KEPT);
        self.unshown_moves = 0;
    }

    /// A load that comes and goes looks like a lag, so a few prompt answers outweigh the others.
    pub fn measured(&self) -> Option<Duration> {
        let mut sorted: Vec<_> = self.measurements.iter().copied().collect();
        sorted.sort();
        let is_prompt = sorted.get(sorted.len() / 3)?.is_zero();
        Some(if is_prompt { Duration::ZERO } else { sorted[sorted.len() / 2] })
    }

    /// Whether nothing at all is known yet.
    pub fn is_first_guess(&self) -> bool {
        self.measurements.is_empty() && self.guess.is_none()
    }

    /// The time in which any move is taken to have reached the meter. Without a battery there is no
    /// first move to measure by, so the meter starts as a usual one.
    pub fn window(&self, has_battery: bool) -> Duration {
        let window = match self.measured() {
            Some(lag) => USUAL + lag + lag.min(MARGIN),
            None => self.guess.unwrap_or(if has_battery { UNKNOWN } else { USUAL }),
        };
        self.late_writes.map_or(window, |(_, cycle)| window.max(cycle + USUAL / 2))
    }

    /// Takes two samples in a row. A late write can land between two readings of one cycle, so that
    /// one of them still shows the cycle before.
    pub fn watch_writes(&mut self, last: &Sample, sample: &Sample) {
        if sample.told.is_some_and(|told| told.shows_late) {
            self.late_writes = Some((sample.at + LATE_WRITES_LAST, sample.at - last.at));
        }
        self.late_writes.take_if(|(until, _)| sample.at >= *until);
    }

    /// Takes two samples in a row. A meter that is one cycle ahead of the inverter's readings can be
    /// told even in a site that never comes to rest.
    pub fn watch_for_lead(&mut self, last: &Sample, sample: &Sample) {
        let (own_w, grid_w) = (sample.own_w - last.own_w, sample.grid_w() - last.grid_w());
        let earlier_grid_w = std::mem::replace(&mut self.last_grid_move_w, grid_w);
        if own_w.abs() < LEAST_MOVE_W {
            return;
        }
        if !is_near(earlier_grid_w, -own_w) {
            self.early_moves = 0;
        } else if !is_near(grid_w, -own_w) {
            self.early_moves += 1;
        }
        if self.early_moves >= EARLY_MOVES && self.measured().is_none_or(|lag| lag.is_zero()) {
            self.measurements.clear();
            self.add(sample.at - last.at);
            self.early_moves = 0;
        }
    }

    /// Takes two samples in a row. A site that keeps moving unanswered is oscillating or winding
    /// up, so what was measured is dropped.
    pub fn is_refuted_by(&mut self, last: &Sample, sample: &Sample) -> bool {
        let own_w = sample.own_w - last.own_w;
        if own_w.abs() < LEAST_MOVE_W {
            return false;
        }
        if (sample.grid_w() - last.grid_w()) / own_w <= TOLERANCE - 1.0 {
            self.unshown_moves = self.unshown_moves.saturating_sub(1);
            return false;
        }
        self.unshown_moves += 1;
        if self.unshown_moves < REFUTING_MOVES {
            return false;
        }
        let was_guessed = self.measurements.is_empty() && self.guess.is_some();
        self.guess = Some(if was_guessed { LONGEST_UNKNOWN } else { UNKNOWN });
        self.measurements.clear();
        self.unshown_moves = 0;
        true
    }
}
