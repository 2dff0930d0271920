//! Import and export as the site is billed, however its meter counts.
//!
//! Some meters count each phase apart, so both counters rise while one phase feeds another. That
//! overlap shows as energy in both counters beyond what the total power accounts for.

use crate::config::control::Metering;

/// Import first, then export.
#[derive(Clone, Debug)]
pub struct Netting {
    metering: Metering,
    /// How far each counter has run ahead of the total power.
    ahead_kwh: [f64; 2],
    /// The least that each has risen at once. It may be ahead by that from rounding alone.
    step_kwh: [f64; 2],
    /// What has passed from one phase to another, by their powers.
    crossed_kwh: f64,
    /// What has been taken off each total so far.
    taken_kwh: [f64; 2],
}

impl Netting {
    pub fn new(metering: Metering) -> Self {
        Self {
            metering,
            ahead_kwh: [0.0; 2],
            step_kwh: [f64::INFINITY; 2],
            crossed_kwh: 0.0,
            taken_kwh: [0.0; 2],
        }
    }

    /// Takes a counter's rise, and what the total power gave in the same time.
    pub fn compare(&mut self, side: usize, counted_kwh: f64, flowed_kwh: f64) {
        self.ahead_kwh[side] += counted_kwh - flowed_kwh;
        if counted_kwh > 0.0 {
            self.step_kwh[side] = self.step_kwh[side].min(counted_kwh);
        }
    }

    pub fn crossed(&mut self, kwh: f64) {
        self.crossed_kwh += kwh;
    }

    pub fn is_per_phase(&self) -> bool {
        self.metering == Metering::PerPhase
    }

    /// What a total rises by, for this rise at the meter. Totals never fall, so a correction that
    /// is larger waits for the next rises.
    pub fn billed(&mut self, side: usize, rise_kwh: f64) -> f64 {
        let [import_kwh, export_kwh] = [0, 1].map(|at| self.ahead_kwh[at] - self.step_kwh[at]);
        let overlap_kwh = import_kwh.min(export_kwh).max(0.0);
        let due_kwh = overlap_kwh - self.crossed_kwh - self.taken_kwh[side];
        let taken_kwh = due_kwh.min(rise_kwh);
        self.taken_kwh[side] += taken_kwh;
        rise_kwh - taken_kwh
    }
}
