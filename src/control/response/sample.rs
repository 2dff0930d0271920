//! What the monitor sees of one cycle.

use std::time::Instant;

use crate::plugin::Range;

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Instant,
    /// `None` on a site without a meter.
    pub metered: Option<Metered>,
    /// `None` on a site without a battery.
    pub battery_w: Option<f64>,
    /// The battery and the PV of the controlled inverters: all that wattloop moves.
    pub own_w: f64,
    /// How many inverters that sum has. Sums of different ones cannot be compared.
    pub inverters: usize,
    pub soc_pct: Option<f64>,
    /// The inverter delivers or draws nearly all that it can.
    pub is_at_rating: bool,
    /// What has been in force since the last sample. `None` while the inverter decides for itself.
    pub told: Option<Told>,
}

#[derive(Clone, Copy, Debug)]
pub struct Metered {
    pub at: Instant,
    pub total_w: f64,
    pub phases_w: [Option<f64>; 3],
}

#[derive(Clone, Copy, Debug)]
pub struct Told {
    /// 0 on a site without a battery.
    pub battery_w: f64,
    /// What the battery must do by now. Under an AC power that moves with the sun.
    pub expected_w: f64,
    /// The AC power, if that is what was commanded.
    pub ac_w: Option<f64>,
    /// What every limit and strategy would have allowed too.
    pub free_w: Range,
    /// The PV is at its cap.
    pub cuts_pv: bool,
    /// The inverter has not shown its last write yet.
    pub shows_late: bool,
}

impl Sample {
    pub fn is_like(&self, other: &Self) -> bool {
        self.inverters == other.inverters && self.metered.is_some() == other.metered.is_some()
    }

    pub fn grid_w(&self) -> f64 {
        self.metered.map_or(0.0, |metered| metered.total_w)
    }

    /// The sign of a move of this size that no limit or strategy forbids, towards zero if it can.
    pub fn free_direction(&self, base_w: f64, size_w: f64) -> Option<f64> {
        let free_w = self.told.filter(|_| self.battery_w.is_some())?.free_w;
        let is_free = |w: f64| free_w.clamp(w) == w;
        [-base_w.signum(), base_w.signum()].into_iter().find(|sign| is_free(base_w + sign * size_w))
    }

    /// What the battery was told, or else what it did by itself.
    pub fn aim_w(&self) -> f64 {
        self.told.map(|told| told.battery_w).or(self.battery_w).unwrap_or(0.0)
    }
}
