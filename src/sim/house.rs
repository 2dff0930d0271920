//! The physical truth, in the site's signs.
//!
//! After every step `load = pv + second_pv + battery + grid`. Conversion has no losses, as in the
//! vendor's own balance; only the battery has.

use std::array;
use std::time::Duration;

use chrono::NaiveDateTime;

use super::battery::Battery;
use super::pattern::{DAY_S, Pattern};
use crate::common::clock::{micros, utc};

#[derive(Clone, Debug)]
pub struct House {
    pub unix_us: i64,
    pub utc_offset_s: i32,
    pub pattern: Pattern,
    /// How far the pattern's day is ahead of the local clock.
    pub pattern_shift_s: f64,
    pub peak_pv_w: f64,
    /// The array of a PV-only inverter that stands beside a hybrid one.
    pub peak_second_pv_w: f64,
    /// These three take the pattern's place while they are set.
    pub fixed_load_w: Option<[f64; 3]>,
    pub fixed_pv_w: Option<f64>,
    pub fixed_second_pv_w: Option<f64>,
    pub is_grid_down: bool,
    pub battery: Battery,
    pub flows: Flows,
    pub lifetime: Energy,
    pub today: Energy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flows {
    pub load_phases_w: [f64; 3],
    pub inverter_phases_w: [f64; 3],
    pub grid_phases_w: [f64; 3],
    /// What the hybrid inverter takes from its array.
    pub pv_w: f64,
    /// What the PV-only inverters deliver.
    pub second_pv_w: f64,
    pub battery_w: f64,
    pub off_grid: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Energy {
    pub import_kwh: f64,
    pub export_kwh: f64,
    pub pv_kwh: f64,
    pub load_kwh: f64,
    pub charge_kwh: f64,
    pub discharge_kwh: f64,
    /// Through the hybrid inverter's AC port.
    pub ac_in_kwh: f64,
    pub ac_out_kwh: f64,
    /// What has come in on some phases while it left on the others.
    pub between_phases_kwh: f64,
}

/// What the load and the sun offer during one step.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub span: Duration,
    pub load_w: [f64; 3],
    pub pv_w: f64,
    /// What each PV-only inverter could deliver.
    pub second_pv_w: f64,
}

/// What a hybrid inverter aims at during one step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub battery_w: f64,
    pub ac_min_w: f64,
    pub ac_max_w: f64,
    /// At the upper AC bound, PV gives way rather than the battery.
    pub battery_first: bool,
    pub pv_max_w: f64,
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    /// Added to an even split of the AC power. The sum is 0.
    pub imbalance_w: [f64; 3],
    pub off_grid: bool,
}

impl Flows {
    pub fn load_w(&self) -> f64 {
        self.load_phases_w.iter().sum()
    }

    pub fn inverter_w(&self) -> f64 {
        self.pv_w + self.battery_w
    }

    pub fn grid_w(&self) -> f64 {
        self.grid_phases_w.iter().sum()
    }
}

impl Energy {
    fn add(&mut self, flows: &Flows, span_s: f64) {
        let kwh = |power_w: f64| power_w.max(0.0) * span_s / 3.6e6;
        self.import_kwh += kwh(flows.grid_w());
        self.export_kwh += kwh(-flows.grid_w());
        self.pv_kwh += kwh(flows.pv_w);
        self.load_kwh += kwh(flows.load_w());
        self.charge_kwh += kwh(-flows.battery_w);
        self.discharge_kwh += kwh(flows.battery_w);
        self.ac_in_kwh += kwh(-flows.inverter_w());
        self.ac_out_kwh += kwh(flows.inverter_w());
        self.between_phases_kwh +=
            flows.grid_phases_w.into_iter().map(kwh).sum::<f64>() - kwh(flows.grid_w());
    }
}

impl House {
    pub const PHASE_V: [f64; 3] = [230.4, 231.2, 229.6];
    pub const FREQUENCY_HZ: f64 = 50.01;

    /// A house whose counters have run for about a year.
    pub fn new(seed: u64, unix_us: i64) -> Self {
        Self {
            unix_us,
            utc_offset_s: 0,
            pattern: Pattern { seed },
            pattern_shift_s: 0.0,
            peak_pv_w: 7000.0,
            peak_second_pv_w: 3000.0,
            fixed_load_w: None,
            fixed_pv_w: None,
            fixed_second_pv_w: None,
            is_grid_down: false,
            battery: Battery::default(),
            flows: Flows::default(),
            lifetime: Energy {
                import_kwh: 1250.0,
                export_kwh: 3400.0,
                pv_kwh: 7150.0,
                load_kwh: 4800.0,
                charge_kwh: 2000.0,
                discharge_kwh: 1800.0,
                ac_in_kwh: 120.0,
                ac_out_kwh: 7070.0,
                between_phases_kwh: 0.0,
            },
            today: Energy::default(),
        }
    }

    /// Holds the load at a total, spread evenly over the phases.
    pub fn fix_load(&mut self, total_w: f64) {
        self.fixed_load_w = Some([total_w / 3.0; 3]);
    }

    /// Shifts sun and appliances so that it is now `hour` for them. The clocks stay.
    pub fn pretend_hour(&mut self, hour: f64) {
        self.pattern_shift_s = hour * 3600.0 - self.local_s().rem_euclid(DAY_S);
    }

    pub fn local_time(&self) -> NaiveDateTime {
        utc(self.unix_us + i64::from(self.utc_offset_s) * 1_000_000).naive_utc()
    }

    fn local_s(&self) -> f64 {
        self.unix_us as f64 / 1e6 + f64::from(self.utc_offset_s)
    }

    /// What load and sun offer now, for a step of this length.
    pub fn conditions(&self, span: Duration) -> Conditions {
        let time_s = self.local_s() + self.pattern_shift_s;
        let sun = self.pattern.sun(time_s);
        Conditions {
            span,
            load_w: self.fixed_load_w.unwrap_or_else(|| self.pattern.load_w(time_s)),
            pv_w: self.fixed_pv_w.unwrap_or(sun * self.peak_pv_w),
            second_pv_w: self.fixed_second_pv_w.unwrap_or(sun * self.peak_second_pv_w),
        }
    }

    pub(super) fn step(&mut self, now: &Conditions, demand: &Demand, second_pv_w: f64) {
        let span_s = now.span.as_secs_f64();
        self.flows = self.balance(now, demand, second_pv_w);
        self.battery.deliver(self.flows.battery_w, span_s);
        self.lifetime.add(&self.flows, span_s);
        self.today.add(&self.flows, span_s);
        let day = (self.local_s() / DAY_S).floor();
        self.unix_us += micros(now.span);
        if (self.local_s() / DAY_S).floor() != day {
            self.today = Energy::default();
        }
    }

    fn balance(&self, now: &Conditions, demand: &Demand, second_pv_w: f64) -> Flows {
        let span_s = now.span.as_secs_f64();
        let (lowest_w, highest_w) = self.battery.range_w(span_s);
        let possible = |power_w: f64| {
            power_w
                .max(lowest_w)
                .max(-demand.max_charge_w)
                .min(highest_w)
                .min(demand.max_discharge_w)
        };
        let sun_w = now.pv_w.min(demand.pv_max_w);
        let room_w = demand.ac_max_w - if demand.battery_first { 0.0 } else { sun_w };
        let target_w = possible(demand.battery_w.max(demand.ac_min_w - sun_w).min(room_w));
        // Without a grid nothing else can cover a step, so there is no lag.
        let battery_w = if demand.off_grid {
            target_w
        } else {
            possible(self.battery.follow(self.flows.battery_w, target_w, span_s))
        };
        let pv_w = sun_w.min(demand.ac_max_w - battery_w).max(0.0);
        let mut flows = Flows { pv_w, battery_w, off_grid: demand.off_grid, ..Flows::default() };
        let ac_w = flows.inverter_w();
        if demand.off_grid {
            let served = ac_w / now.load_w.iter().sum::<f64>().max(1e-9);
            flows.load_phases_w = now.load_w.map(|load_w| load_w * served);
            flows.inverter_phases_w = flows.load_phases_w;
        } else {
            let inverter_w = demand.imbalance_w.map(|extra_w| ac_w / 3.0 + extra_w);
            flows.second_pv_w = second_pv_w;
            flows.load_phases_w = now.load_w;
            flows.inverter_phases_w = inverter_w;
            flows.grid_phases_w =
                array::from_fn(|phase| now.load_w[phase] - inverter_w[phase] - second_pv_w / 3.0);
        }
        flows
    }
}
