//! Following the load without chasing one's own tail.
//!
//! The demand on the battery is grid + battery, if both were measured at one moment. A meter
//! lags, so just after the battery has moved the sum counts that move twice, and a controller
//! that believes it oscillates. The true demand lies between the sums with each battery power of
//! the last moments: [`Follower`] keeps its estimate while that is in this span, and otherwise
//! moves it to the nearer end. It integrates nothing, so no limit can wind it up.

use std::collections::VecDeque;

use crate::{Inputs, Range, Reading};

/// From this cycle on, as in most backtests, the last move is long over.
const SETTLED_S: f64 = 10.0;
/// The meter may also be a little ahead of the inverter: by this share of the recent move.
const LEAD: f64 = 0.1;

/// Estimates the demand on a source, such as the battery, from its power and the grid's.
#[derive(Clone, Debug)]
pub struct Follower {
    meter_lag_s: f64,
    /// When the source was read and its power, newest first.
    history: VecDeque<(f64, f64)>,
    demand_w: Option<f64>,
}

impl Default for Follower {
    fn default() -> Self {
        Self::new(1.0)
    }
}

impl Follower {
    /// For a meter whose readings are at most this far behind the truth.
    pub fn new(meter_lag_s: f64) -> Self {
        Self { meter_lag_s, history: VecDeque::new(), demand_w: None }
    }

    /// Load minus PV: the battery power that brings the grid to 0. Call it every cycle.
    pub fn net_load_w(&mut self, inputs: &Inputs) -> Option<f64> {
        Some(self.demand_w(inputs, inputs.site.grid_w?, inputs.site.battery_w?))
    }

    /// The power of `source` that brings `grid` to 0. Call it every cycle.
    pub fn demand_w(&mut self, inputs: &Inputs, grid: Reading, source: Reading) -> f64 {
        let now_s = inputs.uptime_s;
        let recent = |(at_s, _): &(f64, f64)| now_s - at_s < SETTLED_S + self.meter_lag_s;
        self.history.retain(|sample| inputs.cycle_s < SETTLED_S && recent(sample));
        self.history.push_front((now_s - source.age_s, source.value));
        let span = self.span_since(now_s - grid.age_s - self.meter_lag_s, source.value);
        let possible = Range::new(grid.value + span.min, grid.value + span.max);
        *self.demand_w.insert(possible.clamp(self.demand_w.unwrap_or(grid.value + source.value)))
    }

    /// The powers that the source may have had when the meter measured.
    fn span_since(&self, since_s: f64, latest_w: f64) -> Range {
        let mut span = Range::new(latest_w, latest_w);
        let pairs = self.history.iter().zip(self.history.iter().skip(1));
        for (&(newer_s, newer_w), &(older_s, older_w)) in pairs {
            if newer_s <= since_s {
                break;
            }
            let share = ((newer_s - since_s) / (newer_s - older_s)).abs().min(1.0);
            let then_w = newer_w + (older_w - newer_w) * share;
            let ahead_w = latest_w + (latest_w - then_w) * LEAD;
            span = Range::new(span.min.min(then_w).min(ahead_w), span.max.max(then_w).max(ahead_w));
        }
        span
    }
}
