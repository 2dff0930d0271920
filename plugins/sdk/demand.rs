//! The demand on a source, such as the battery, from its power and the grid's. The host compiles
//! this file too, so it depends on nothing.
//!
//! The demand is grid + source, if both were measured at one moment. A meter lags, so just after
//! the source has moved the sum counts that move twice, and a controller that believes it
//! oscillates. The true demand lies between the sums with each source power of the last moments:
//! the estimate is kept while it is in this span, and otherwise moved to the nearer end. Nothing is
//! integrated, so no limit can wind it up.

use std::collections::VecDeque;

/// From this cycle on, as in most backtests, the last move is long over.
const SETTLED_S: f64 = 10.0;
/// The meter may also be a little ahead of the inverter: by this share of the recent move.
const LEAD: f64 = 0.1;

/// When a power was read, in seconds from any fixed moment, and the power.
pub type Sample = (f64, f64);

#[derive(Clone, Debug)]
pub struct DemandEstimate {
    meter_lag_s: f64,
    /// Of the source, newest first.
    history: VecDeque<Sample>,
    demand_w: Option<f64>,
}

impl DemandEstimate {
    pub const USUAL_METER_LAG_S: f64 = 1.0;

    pub fn new(meter_lag_s: f64) -> Self {
        Self { meter_lag_s, history: VecDeque::new(), demand_w: None }
    }

    pub fn update(&mut self, cycle_s: f64, (metered_s, grid_w): Sample, source: Sample) -> f64 {
        let recent = |(at_s, _): &Sample| source.0 - at_s < SETTLED_S + self.meter_lag_s;
        self.history.retain(|sample| cycle_s < SETTLED_S && recent(sample));
        self.history.push_front(source);
        let (least_w, most_w) = self.span_since(metered_s - self.meter_lag_s, source.1);
        let last_w = self.demand_w.unwrap_or(grid_w + source.1);
        *self.demand_w.insert(last_w.max(grid_w + least_w).min(grid_w + most_w))
    }

    /// The powers that the source may have had when the meter measured.
    fn span_since(&self, since_s: f64, latest_w: f64) -> (f64, f64) {
        let mut span = (latest_w, latest_w);
        let pairs = self.history.iter().zip(self.history.iter().skip(1));
        for (&(newer_s, newer_w), &(older_s, older_w)) in pairs {
            if newer_s <= since_s {
                break;
            }
            let share = ((newer_s - since_s) / (newer_s - older_s)).abs().min(1.0);
            let then_w = newer_w + (older_w - newer_w) * share;
            let ahead_w = latest_w + (latest_w - then_w) * LEAD;
            span = (span.0.min(then_w).min(ahead_w), span.1.max(then_w).max(ahead_w));
        }
        span
    }
}
