//! What hybrid inverters have in common: self-consumption, within whatever bounds are set.

use crate::sim::house::{Conditions, Demand, House};

/// Where an inverter stops discharging of its own accord.
pub const FLOOR_PCT: f64 = 5.0;

/// A model's settings in watts, in the site's signs.
#[derive(Clone, Copy)]
pub struct Aim {
    pub rated_w: f64,
    /// The battery follows the house between these two. An outage sets them aside.
    pub lowest_w: f64,
    pub highest_w: f64,
    /// These two hold in an outage too.
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    pub floor_pct: f64,
    pub ceiling_pct: f64,
    pub charges_from_grid: bool,
    /// When the AC port is full, PV gives way rather than the discharge.
    pub battery_first: bool,
    pub ac_max_w: Option<f64>,
    pub export_max_w: Option<f64>,
    pub pv_max_w: f64,
    pub leaves_grid: bool,
}

impl Aim {
    pub fn self_consumption(rated_w: f64) -> Self {
        Self {
            rated_w,
            lowest_w: f64::NEG_INFINITY,
            highest_w: f64::INFINITY,
            max_charge_w: f64::INFINITY,
            max_discharge_w: f64::INFINITY,
            floor_pct: FLOOR_PCT,
            ceiling_pct: 100.0,
            charges_from_grid: true,
            battery_first: false,
            ac_max_w: None,
            export_max_w: None,
            pv_max_w: f64::INFINITY,
            leaves_grid: false,
        }
    }

    pub fn force(&mut self, battery_w: f64) {
        (self.lowest_w, self.highest_w) = (battery_w, battery_w);
    }

    pub fn demand(
        &self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        stopped: bool,
    ) -> Demand {
        if stopped {
            return Demand::default();
        }
        let sun_w = now.pv_w.min(self.pv_max_w);
        if house.is_grid_down || self.leaves_grid {
            let load_w: f64 = now.load_w.iter().sum();
            return Demand {
                battery_w: load_w - sun_w,
                ac_max_w: load_w.min(self.rated_w),
                off_grid: true,
                ..self.bounds(house, FLOOR_PCT)
            };
        }
        let by_export_w = self.export_max_w.map(|limit_w| (shortfall_w + limit_w).max(0.0));
        let ac_max_w = self.ac_max_w.into_iter().chain(by_export_w).fold(self.rated_w, f64::min);
        let mut battery_w =
            (shortfall_w.min(ac_max_w) - sun_w).max(self.lowest_w).min(self.highest_w);
        if !self.battery_first {
            battery_w = battery_w.min((ac_max_w - sun_w).max(0.0));
        }
        // Another inverter's surplus is not the grid's power.
        let intake_w = if self.charges_from_grid { f64::INFINITY } else { (-shortfall_w).max(0.0) };
        Demand {
            battery_w,
            ac_min_w: -intake_w.min(self.rated_w),
            ac_max_w,
            // The battery has already given way as far as it will, so the rest is cut from PV.
            battery_first: true,
            ..self.bounds(house, self.floor_pct)
        }
    }

    /// An idle battery, within the caps, the SOC limits and what the BMS allows.
    fn bounds(&self, house: &House, floor_pct: f64) -> Demand {
        let battery = &house.battery;
        let charge_w = self.max_charge_w.min(battery.charge_limit_a * battery.voltage_v());
        let discharge_w = self.max_discharge_w.min(battery.discharge_limit_a * battery.voltage_v());
        Demand {
            pv_max_w: self.pv_max_w,
            max_charge_w: if battery.soc_pct < self.ceiling_pct { charge_w } else { 0.0 },
            max_discharge_w: if battery.soc_pct > floor_pct { discharge_w } else { 0.0 },
            ..Demand::default()
        }
    }
}

/// A limit at the rating or above it is none.
pub fn cap_below(rated_w: f64, limit_w: f64) -> Option<f64> {
    (limit_w < rated_w).then_some(limit_w)
}
