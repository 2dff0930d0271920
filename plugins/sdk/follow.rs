//! Following the load without chasing one's own tail.

use crate::demand::DemandEstimate;
use crate::{Inputs, Reading};

/// Estimates the demand on a source, such as the battery, from its power and the grid's. Unlike
/// their plain sum, it does not oscillate when the meter lags.
#[derive(Clone, Debug)]
pub struct Follower(DemandEstimate);

impl Default for Follower {
    fn default() -> Self {
        Self::new(DemandEstimate::USUAL_METER_LAG_S)
    }
}

impl Follower {
    /// For a meter whose readings are at most this far behind the truth.
    pub fn new(meter_lag_s: f64) -> Self {
        Self(DemandEstimate::new(meter_lag_s))
    }

    /// Load minus PV: the battery power that brings the grid to 0. Call it every cycle.
    pub fn net_load_w(&mut self, inputs: &Inputs) -> Option<f64> {
        Some(self.demand_w(inputs, inputs.site.grid_w?, inputs.site.battery_w?))
    }

    /// The power of `source` that brings `grid` to 0. Call it every cycle.
    pub fn demand_w(&mut self, inputs: &Inputs, grid: Reading, source: Reading) -> f64 {
        let sample = |reading: Reading| (inputs.uptime_s - reading.age_s, reading.value);
        self.0.update(inputs.cycle_s, sample(grid), sample(source))
    }
}
