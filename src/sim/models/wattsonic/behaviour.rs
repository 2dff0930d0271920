//! What the inverter does in each mode: table 3.6 and annexes 1 and 2 of the EMS protocol.

use std::time::Duration;

use super::{
    ECONOMIC, EMS_AC, EMS_BATTERY, EMS_GENERAL, EMS_OFF_GRID, Generation, RATED_W, UPS, Wattsonic,
    period_addresses,
};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::models::{BmsFeed, Hybrid, MeterFeed, Told};

const BMS_SOURCE: u16 = 52500;
const FROM_EMS: u16 = 2;
const WATTS_A_COUNT: f64 = 10.0;

impl Hybrid for Wattsonic {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        self.age_feeds(now.span);
        if faulted || self.protecting() {
            return Demand::default();
        }
        let told = self.told();
        let mut demand = self.bounds(house, &told);
        let sun_w = now.pv_w.min(demand.pv_max_w);
        let shortfall_w = match told.meter {
            None => Some(shortfall_w),
            Some(meter) => meter.ok.then_some(self.fed_shortfall_w),
        };
        if self.off_grid() || house.is_grid_down {
            let load_w: f64 = now.load_w.iter().sum();
            (demand.ac_min_w, demand.ac_max_w) = (0.0, load_w.min(RATED_W));
            demand.battery_w = load_w - sun_w;
            demand.off_grid = true;
            self.keep_reserve(house, 52504, &mut demand);
            return demand;
        }
        if let Some(battery_w) = told.battery_w {
            demand.battery_w = battery_w;
        } else if let Some(phases_w) = told.ac_phases_w {
            let ac_w: f64 = phases_w.iter().sum();
            demand.battery_w = ac_w - sun_w;
            demand.ac_max_w = ac_w.clamp(-RATED_W, RATED_W);
            demand.imbalance_w = phases_w.map(|phase_w| phase_w - ac_w / 3.0);
        } else if told.mode != EMS_AC {
            let balancing_w = shortfall_w.map_or(0.0, |shortfall_w| shortfall_w - sun_w);
            demand.battery_w = self.scheduled_w(house, sun_w).unwrap_or(balancing_w);
            self.keep_reserve(house, 52502, &mut demand);
        }
        if self.settings.word(25100) == 1 {
            let export_limit_w = self.share_of_rated_w(25103);
            let highest_w = (shortfall_w.unwrap_or(0.0) + export_limit_w).max(0.0);
            demand.ac_max_w = demand.ac_max_w.min(highest_w);
        }
        demand
    }

    fn told(&self) -> Told {
        let mode = self.mode();
        let battery_mode = mode == EMS_BATTERY;
        let in_force = |address: u16| self.in_force[usize::from(address - 50208)];
        // Owners report that the AC limits are obeyed in the EMS general mode too.
        let is_obeyed = |address| (battery_mode && in_force(address)) || mode == EMS_GENERAL;
        let ac_limit_w = |address| is_obeyed(address).then(|| self.watts(address));
        let limits_pv = (battery_mode || mode == EMS_OFF_GRID) && in_force(50211);
        Told {
            mode,
            battery_w: battery_mode.then(|| self.watts(50207)),
            ac_max_w: ac_limit_w(50208),
            ac_min_w: ac_limit_w(50209),
            battery_first: battery_mode && in_force(50210) && self.settings.word(50210) == 1,
            ac_phases_w: self.ac_phases_w(),
            pv_max_w: limits_pv.then(|| self.settings.unsigned(50211) * WATTS_A_COUNT),
            meter: self.fed_meter(),
            bms: self.fed_bms(),
            protecting: self.protecting(),
        }
    }

    fn set_feed_timeout(&mut self, timeout: Duration) {
        self.feed_timeout = timeout;
    }

    fn take_bms_from_ems(&mut self) -> bool {
        self.settings.write(BMS_SOURCE, &[FROM_EMS]).is_ok()
    }
}

impl Wattsonic {
    pub(super) fn bms_from_ems(&self) -> bool {
        self.settings.word(BMS_SOURCE) == FROM_EMS
    }

    pub(super) fn off_grid(&self) -> bool {
        self.mode() == EMS_OFF_GRID || self.mode() >> 8 == 2 || self.settings.word(50200) == 1
    }

    pub(super) fn protecting(&self) -> bool {
        self.meter_overdue() || (self.bms_from_ems() && self.bms.age >= self.feed_timeout)
    }

    pub(super) fn meter_overdue(&self) -> bool {
        let expected = self.bms_from_ems() || (self.meter.arrived && self.mode() >> 8 == 3);
        expected && self.meter.age >= self.feed_timeout
    }

    fn age_feeds(&mut self, span: Duration) {
        self.meter.age += span;
        self.bms.age += span;
        // In one of the owner's modes it goes back to its own meter.
        if self.meter.arrived && self.meter.age >= self.feed_timeout && !self.meter_overdue() {
            self.meter.forget();
        }
    }

    /// The fed registers are taken to be export-positive, like the ones that mirror them.
    pub(super) fn fed_grid_w(&self) -> [f64; 3] {
        [25105, 25107, 25109].map(|at| 0.0 - f64::from(self.settings.long(at).cast_signed()))
    }

    pub(super) fn fed_meter(&self) -> Option<MeterFeed> {
        self.meter.arrived.then(|| MeterFeed {
            age_s: self.meter.age.as_secs_f64(),
            ok: self.settings.word(25104) == 1,
            grid_phases_w: self.fed_grid_w(),
        })
    }

    fn fed_bms(&self) -> Option<BmsFeed> {
        let status = |bit: u8| self.settings.word(53508) >> bit & 1 == 1;
        self.bms.arrived.then(|| BmsFeed {
            age_s: self.bms.age.as_secs_f64(),
            charge_allowed: status(10),
            discharge_allowed: status(if self.off_grid() { 9 } else { 8 }),
            force_charge: status(10) && status(11),
            charge_limit_a: self.settings.unsigned(53516) / 10.0,
            discharge_limit_a: self.settings.unsigned(53518) / 10.0,
            soc_pct: self.settings.unsigned(53519) / 100.0,
            battery_v: self.settings.unsigned(53521) / 10.0,
        })
    }

    /// An idle battery, within the rating, the limits in force, and what the BMS allows.
    fn bounds(&self, house: &House, told: &Told) -> Demand {
        let battery = &house.battery;
        let fed = self.bms_from_ems().then(|| told.bms.unwrap_or_default());
        let (charge_a, discharge_a) = match fed {
            None => (battery.charge_limit_a, battery.discharge_limit_a),
            Some(bms) => (
                if bms.charge_allowed { bms.charge_limit_a } else { 0.0 },
                if bms.discharge_allowed { bms.discharge_limit_a } else { 0.0 },
            ),
        };
        let ac_min_w = told.ac_min_w.filter(|_| !fed.is_some_and(|bms| bms.force_charge));
        Demand {
            ac_min_w: ac_min_w.unwrap_or(-RATED_W).max(-RATED_W),
            ac_max_w: told.ac_max_w.unwrap_or(RATED_W).min(RATED_W),
            battery_first: told.battery_first,
            pv_max_w: told.pv_max_w.unwrap_or(f64::INFINITY),
            max_charge_w: charge_a * battery.voltage_v(),
            max_discharge_w: discharge_a * battery.voltage_v(),
            ..Demand::default()
        }
    }

    fn ac_phases_w(&self) -> Option<[f64; 3]> {
        let selector = match self.generation {
            Generation::V1 => 50010,
            _ if self.mode() == EMS_AC => 50202,
            _ => return None,
        };
        match self.settings.word(selector) {
            1 => Some([self.watts(selector + 1) / 3.0; 3]),
            2 => Some([2, 3, 4].map(|offset| self.watts(selector + offset))),
            _ => None,
        }
    }

    /// The battery power that the UPS mode, or a running period of the economic mode, asks for.
    fn scheduled_w(&self, house: &House, sun_w: f64) -> Option<f64> {
        let word = |address| self.settings.word(address);
        let running = |start_at: u16| {
            (word(start_at)..word(start_at + 1)).contains(&self.clock.hour_minute(house))
        };
        match (self.mode(), self.generation) {
            (UPS, _) => Some(-RATED_W),
            (ECONOMIC, Generation::V1) if running(53000) => Some(-self.share_of_rated_w(53002)),
            (ECONOMIC, Generation::V1) if running(53003) => Some(self.share_of_rated_w(53005)),
            (ECONOMIC, _) => period_addresses().zip(0..).find_map(|(at, bit)| {
                let limit_w = self.share_of_rated_w(at + 3);
                match (word(at), word(at + 1)) {
                    _ if word(53006) >> bit & 1 == 0 || !running(at + 5) => None,
                    (1, 0) => Some(-limit_w.min(sun_w)),
                    (1, _) => Some(-limit_w),
                    (2, _) => Some(limit_w),
                    _ => None,
                }
            }),
            _ => None,
        }
    }

    /// Stops discharge at the floor that follows the switch at `address`.
    fn keep_reserve(&self, house: &House, address: u16, demand: &mut Demand) {
        let set_pct = self.settings.unsigned(address + 1) / 10.0;
        let floor_pct = if self.generation == Generation::Gen3 { set_pct } else { 100.0 - set_pct };
        if self.settings.word(address) == 1 && house.battery.soc_pct <= floor_pct {
            demand.max_discharge_w = 0.0;
        }
    }

    fn watts(&self, address: u16) -> f64 {
        self.settings.signed(address) * WATTS_A_COUNT
    }

    fn share_of_rated_w(&self, address: u16) -> f64 {
        self.settings.unsigned(address) / 1000.0 * RATED_W
    }
}
