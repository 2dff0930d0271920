//! GoodWe ET: a hybrid of 10 kW that takes a mode and a power. It has no watchdog.

mod readings;
#[cfg(test)]
mod tests;

use super::aim::Aim;
use super::{Dialect, Hybrid, Model, Told, View};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::{Clock, Register, SWITCH, Setting, Settings, UNSIGNED, Written};

const RATED_W: f64 = 10_000.0;
const CLOCK: u16 = 45200;
const LIMITS_EXPORT: u16 = 47509;
const EXPORT_LIMIT: u16 = 47510;
const MODE: u16 = 47511;
const POWER: u16 = 47512;

const CHARGE_PV: u16 = 2;
const DISCHARGE_PV: u16 = 3;
const IMPORT_AC: u16 = 4;
const EXPORT_AC: u16 = 5;
const OFF_GRID: u16 = 7;
const HOLD: u16 = 8;
const BUY: u16 = 9;
const SELL: u16 = 10;
const CHARGE: u16 = 11;
const DISCHARGE: u16 = 12;
const STOPPED: u16 = 255;

const SETTINGS: [Setting; 6] = [
    Setting::one(47000, 0, 0..=5),
    Setting::one(LIMITS_EXPORT, 0, SWITCH),
    Setting::one(EXPORT_LIMIT, 10_000, UNSIGNED),
    Setting::one(MODE, 1, 1..=255),
    Setting::one(POWER, 0, UNSIGNED),
    // The app's schedules, which are kept and do nothing.
    Setting(47515..=47570, 0, UNSIGNED),
];

pub struct GoodWeEt {
    settings: Settings,
    clock: Clock,
}

impl GoodWeEt {
    pub fn new() -> Self {
        Self { settings: Settings::new(SETTINGS), clock: Clock::default() }
    }

    fn mode(&self) -> u16 {
        self.settings.word(MODE)
    }

    fn aim(&self, sun_w: f64, shortfall_w: f64) -> Aim {
        let limits_export = self.settings.word(LIMITS_EXPORT) == 1;
        let mut aim = Aim {
            export_max_w: limits_export.then(|| self.settings.unsigned(EXPORT_LIMIT)),
            battery_first: self.mode() == DISCHARGE,
            leaves_grid: self.mode() == OFF_GRID,
            ..Aim::self_consumption(RATED_W)
        };
        let power_w = self.settings.unsigned(POWER);
        match self.mode() {
            CHARGE_PV if power_w == 0.0 => aim.highest_w = 0.0,
            CHARGE_PV => aim.force(-power_w - sun_w),
            IMPORT_AC => {
                aim.force(-power_w - sun_w);
                aim.ac_max_w = Some(-power_w.min(RATED_W));
            }
            EXPORT_AC => {
                aim.force(power_w - sun_w);
                aim.ac_max_w = Some(power_w);
            }
            BUY => aim.force(shortfall_w - power_w - sun_w),
            SELL => aim.force(shortfall_w + power_w - sun_w),
            HOLD => aim.force(0.0),
            CHARGE => aim.force(-power_w),
            DISCHARGE | DISCHARGE_PV => aim.force(power_w),
            _ => {}
        }
        aim
    }
}

impl Model for GoodWeEt {
    fn dialect(&self) -> Dialect {
        Dialect { unit: 247, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match address {
            _ if view.table != Table::Holding => None,
            35000..=35099 => readings::identity(view, address),
            35100..=35102 => Some(self.clock.register(view.house, address - 35100)),
            35103..=35999 => readings::running(view, self.mode() == STOPPED, address),
            36000..=37999 => readings::meter_and_bms(view.house, address),
            CLOCK..=45202 => Some(self.clock.register(view.house, address - CLOCK)),
            _ => self.settings.register(address),
        }
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        match address {
            _ if table != Table::Holding => None,
            // It has no third or fourth string.
            35111..=35118 => Some(0xFFFF),
            35000..=35032 | 35100..=35224 | 36000..=36044 | 37000..=37023 | 47500..=47514 => {
                Some(0)
            }
            _ => None,
        }
    }

    fn write(&mut self, house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        if first == CLOCK {
            return self.clock.set(house, words);
        }
        match (Written { first, words }).word(MODE) {
            None | Some(1..=EXPORT_AC | OFF_GRID..=DISCHARGE | STOPPED) => {
                self.settings.write(first, words)
            }
            Some(_) => Err(ILLEGAL_VALUE),
        }
    }

    fn persistent(&self, address: u16) -> bool {
        matches!(address, 47000 | LIMITS_EXPORT | EXPORT_LIMIT | 47515..)
    }

    fn restart(&mut self) {
        self.settings.reset(|address| matches!(address, MODE | POWER));
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

impl Hybrid for GoodWeEt {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        let stopped = faulted || self.mode() == STOPPED;
        self.aim(now.pv_w, shortfall_w).demand(house, now, shortfall_w, stopped)
    }

    fn told(&self) -> Told {
        let power_w = self.settings.unsigned(POWER);
        let battery_w = match self.mode() {
            HOLD => Some(0.0),
            CHARGE => Some(-power_w),
            CHARGE_PV if power_w > 0.0 => Some(-power_w),
            DISCHARGE | DISCHARGE_PV => Some(power_w),
            _ => None,
        };
        let ac_w = match self.mode() {
            IMPORT_AC => Some(-power_w),
            EXPORT_AC => Some(power_w),
            _ => None,
        };
        Told {
            mode: self.mode(),
            battery_w,
            battery_first: self.mode() == DISCHARGE,
            ac_phases_w: ac_w.map(|ac_w| [ac_w / 3.0; 3]),
            ..Told::default()
        }
    }
}
