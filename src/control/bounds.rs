//! What the battery may do now, whatever anyone asks. Every bound includes zero, so they never
//! contradict each other.

use std::time::Duration;

use crate::plugin::{Limits, Range};

pub type Bound = (&'static str, Range);

/// The BMS's current limits, and the voltage that turns them into power.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Currents {
    pub battery_v: f64,
    pub charge_a: f64,
    pub discharge_a: f64,
}

impl Currents {
    pub fn tightened(self, charge_a: Option<f64>, discharge_a: Option<f64>) -> Self {
        Self {
            charge_a: self.charge_a.min(charge_a.unwrap_or(f64::INFINITY)),
            discharge_a: self.discharge_a.min(discharge_a.unwrap_or(f64::INFINITY)),
            ..self
        }
    }

    pub fn bound(self) -> Bound {
        let volts = self.battery_v.max(0.0);
        ("BMS current limit", both_ways(volts * self.charge_a, volts * self.discharge_a))
    }
}

pub fn both_ways(charge_w: f64, discharge_w: f64) -> Range {
    Range { min: -charge_w.max(0.0), max: discharge_w.max(0.0) }
}

/// Closes a direction at the floor or ceiling, and reopens it only after the hysteresis.
#[derive(Clone, Copy, Debug)]
pub struct SocGate {
    pub hysteresis_pct: f64,
    at_floor: bool,
    at_ceiling: bool,
}

impl SocGate {
    pub fn new(hysteresis_pct: f64) -> Self {
        Self { hysteresis_pct, at_floor: false, at_ceiling: false }
    }

    pub fn bounds(&mut self, soc_pct: Option<f64>, limits: &Limits, cycle: Duration) -> [Bound; 2] {
        let (charge_w, discharge_w) =
            soc_pct.map_or((0.0, 0.0), |soc| self.room_w(soc, limits, cycle));
        [
            ("SOC floor", both_ways(f64::INFINITY, discharge_w)),
            ("SOC ceiling", both_ways(charge_w, f64::INFINITY)),
        ]
    }

    /// The powers that would just reach the ceiling and the floor within one cycle.
    fn room_w(&mut self, soc_pct: f64, limits: &Limits, cycle: Duration) -> (f64, f64) {
        const ROUNDING_PCT: f64 = 1e-6;
        let (below_pct, above_pct) = (limits.max_soc_pct - soc_pct, soc_pct - limits.min_soc_pct);
        // Empty and full are the BMS's own stops, where nothing can chatter.
        let closed = |was: bool, room_pct: f64| {
            room_pct < if was { self.hysteresis_pct } else { 0.0 } + ROUNDING_PCT
        };
        self.at_ceiling = closed(self.at_ceiling && limits.max_soc_pct < 100.0, below_pct);
        self.at_floor = closed(self.at_floor && limits.min_soc_pct > 0.0, above_pct);
        let watts_per_pct = limits.capacity_kwh * 36_000.0 / cycle.as_secs_f64();
        let one_way = (limits.efficiency_pct / 100.0).sqrt();
        (
            if self.at_ceiling { 0.0 } else { below_pct * watts_per_pct / one_way },
            if self.at_floor { 0.0 } else { above_pct * watts_per_pct * one_way },
        )
    }
}

pub fn intersection(bounds: &[Bound]) -> Range {
    bounds.iter().fold(Range::ANY, |range, (_, bound)| range.narrow(*bound))
}
