//! The grid's power now, from a meter that is behind.
//!
//! The demand is the grid's power plus what wattloop moves, at the moment that the meter measured.
//! That moment is only known to lie within the lag, so the demand lies within a span. The estimate
//! is kept while it is in that span, and no move is answered twice. Strategies are shown the grid's
//! power that follows from it, so one that knows nothing of lags settles too.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::sample::{Metered, Sample};
use super::step::LEAST_MOVE_W;

/// Cycles are not exactly as long as each other.
const JITTER: Duration = Duration::from_millis(250);
/// For this long after it was at its cap, PV may still be following a command.
const AFTER_CUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Default)]
pub struct Prediction {
    /// The latest first, each with its battery's power and the sum of the PV's moves under a cap.
    /// The sun's own moves are left to the meter, as the load's are.
    recent: VecDeque<(Sample, f64)>,
    demand_w: Option<f64>,
    cut_at: Option<Instant>,
}

impl Prediction {
    /// With `is_outdated`, the meter repeats a reading from before the last move. A window that
    /// `is_guess` only allows for commands that are large enough to measure the lag by.
    pub fn grid_w(
        &mut self,
        sample: &Sample,
        metered: Metered,
        window: Duration,
        is_guess: bool,
        is_outdated: bool,
    ) -> f64 {
        if sample.told.is_some_and(|told| told.cuts_pv) {
            self.cut_at = Some(sample.at);
        }
        let moved_w = self.moved_w(sample);
        self.recent.push_front((*sample, moved_w));
        self.recent.retain(|(then, _)| sample.at <= then.at + window + JITTER);
        let (mut least_w, mut most_w, mut allows_for_lag) = (moved_w, moved_w, !is_guess);
        for (then, then_w) in &self.recent {
            // It may be the inverter's reading that is behind, and has yet to show a command.
            let commanded_w = sample.aim_w() - then.aim_w();
            least_w = least_w.min(then_w + commanded_w.min(0.0));
            most_w = most_w.max(then_w + commanded_w.max(0.0));
            allows_for_lag |= commanded_w.abs() >= LEAST_MOVE_W;
        }
        let demand_w = match self.demand_w {
            Some(demand_w) if is_outdated => demand_w,
            Some(demand_w) if allows_for_lag => {
                demand_w.clamp(metered.total_w + least_w, metered.total_w + most_w)
            }
            Some(_) | None => metered.total_w + moved_w,
        };
        self.demand_w = Some(demand_w);
        demand_w - moved_w
    }

    fn moved_w(&self, sample: &Sample) -> f64 {
        let battery_w = |sample: &Sample| sample.battery_w.unwrap_or(0.0);
        let is_cut = self.cut_at.is_some_and(|at| sample.at < at + AFTER_CUT);
        match self.recent.front() {
            None => battery_w(sample),
            Some((last, last_w)) if is_cut => last_w + sample.own_w - last.own_w,
            Some((last, last_w)) => last_w + battery_w(sample) - battery_w(last),
        }
    }
}
