//! The battery itself. Its power is measured at the terminals, and positive is discharge.
//!
//! The charge never leaves 0 to 100 %, however long a step is.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Battery {
    pub capacity_kwh: f64,
    pub soc_pct: f64,
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    /// Round trip, split evenly between the two directions.
    pub efficiency_pct: f64,
    /// The time constant with which the power follows its target.
    pub lag: Duration,
    pub nominal_v: f64,
    /// What the BMS allows. Keeping to it is up to the inverter.
    pub charge_limit_a: f64,
    pub discharge_limit_a: f64,
    /// The BMS asks for a forced charge, however full it is.
    pub asks_for_charge: bool,
}

impl Default for Battery {
    fn default() -> Self {
        Self {
            capacity_kwh: 10.0,
            soc_pct: 50.0,
            max_charge_w: 5000.0,
            max_discharge_w: 5000.0,
            efficiency_pct: 90.0,
            lag: Duration::from_millis(300),
            nominal_v: 409.6,
            charge_limit_a: 25.0,
            discharge_limit_a: 25.0,
            asks_for_charge: false,
        }
    }
}

impl Battery {
    pub const HEALTH_PCT: f64 = 98.0;
    pub const TEMPERATURE_C: f64 = 22.5;
    pub const NOMINAL_CELL_V: f64 = 3.2;

    pub fn cell_v(&self) -> f64 {
        3.1 + 0.003 * self.soc_pct
    }

    pub fn cells(&self) -> f64 {
        self.nominal_v / Self::NOMINAL_CELL_V
    }

    pub fn voltage_v(&self) -> f64 {
        self.cells() * self.cell_v()
    }

    pub fn full_v(&self) -> f64 {
        self.cells() * 3.55
    }

    pub fn empty_v(&self) -> f64 {
        self.cells() * 2.8
    }

    /// The lowest and highest power that the battery can keep up for `span_s`.
    pub(super) fn range_w(&self, span_s: f64) -> (f64, f64) {
        let watts_per_pct = self.capacity_kwh * 36_000.0 / span_s.max(1e-6);
        let room_w = (100.0 - self.soc_pct) * watts_per_pct / self.one_way();
        let reserve_w = self.soc_pct * watts_per_pct * self.one_way();
        (-self.max_charge_w.min(room_w), self.max_discharge_w.min(reserve_w))
    }

    /// The power after `span_s` of following `target_w`.
    pub(super) fn follow(&self, power_w: f64, target_w: f64, span_s: f64) -> f64 {
        if self.lag.is_zero() {
            return target_w;
        }
        target_w + (power_w - target_w) * (-span_s / self.lag.as_secs_f64()).exp()
    }

    pub fn deliver(&mut self, power_w: f64, span_s: f64) {
        let drawn_w =
            if power_w > 0.0 { power_w / self.one_way() } else { power_w * self.one_way() };
        let drawn_pct = drawn_w * span_s / (self.capacity_kwh * 36_000.0);
        self.soc_pct = (self.soc_pct - drawn_pct).clamp(0.0, 100.0);
    }

    fn one_way(&self) -> f64 {
        (self.efficiency_pct / 100.0).sqrt()
    }
}
