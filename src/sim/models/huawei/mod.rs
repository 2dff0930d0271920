//! Huawei SUN2000 of 10 kW with a LUNA2000. A forced power is taken when 47100 is written, and
//! ends by itself.

mod readings;
#[cfg(test)]
mod tests;

use super::aim::{Aim, cap_below};
use super::countdown::Countdown;
use super::{Dialect, Hybrid, Model, Told, View};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::{Register, SWITCH, Setting, Settings, UNSIGNED, Written};

const RATED_W: f64 = 10_000.0;
/// The battery's rating, each way.
const BATTERY_W: u32 = 5000;
const AC_LIMIT_SHARE: u16 = 40125;
const AC_LIMIT: u16 = 40126;
const MOST_CHARGE: u16 = 47075;
const MOST_DISCHARGE: u16 = 47077;
const MOST_SOC: u16 = 47081;
const LEAST_SOC: u16 = 47082;
const MINUTES: u16 = 47083;
const WORK_MODE: u16 = 47086;
const GRID_CHARGE: u16 = 47087;
const GRID_CHARGE_SOC: u16 = 47088;
const FORCE: u16 = 47100;
const TARGET_SOC: u16 = 47101;
const UNTIL_SOC: u16 = 47246;
const CHARGE_POWER: u16 = 47247;
const DISCHARGE_POWER: u16 = 47249;
const EXPORT_MODE: u16 = 47415;
const EXPORT_LIMIT: u16 = 47416;
const EXPORT_SHARE: u16 = 47418;

const WORDS: [Setting; 12] = [
    Setting::one(AC_LIMIT_SHARE, 1000, 0..=1000),
    Setting::one(MOST_SOC, 1000, 800..=1000),
    Setting::one(LEAST_SOC, 50, 0..=200),
    Setting::one(MINUTES, 60, 1..=1440),
    Setting::one(WORK_MODE, 2, 0..=5),
    Setting::one(GRID_CHARGE, 0, SWITCH),
    Setting::one(GRID_CHARGE_SOC, 1000, 0..=1000),
    Setting::one(FORCE, 0, 0..=2),
    Setting::one(TARGET_SOC, 500, 0..=1000),
    Setting::one(UNTIL_SOC, 0, SWITCH),
    Setting::one(EXPORT_MODE, 0, 0..=7),
    Setting::one(EXPORT_SHARE, 1000, 0..=1000),
];

/// Each with its factory value and its highest. A higher one is refused, not clipped.
const POWERS: [(u16, u32, u32); 6] = [
    (AC_LIMIT, RATED_W as u32, RATED_W as u32),
    (MOST_CHARGE, BATTERY_W, BATTERY_W),
    (MOST_DISCHARGE, BATTERY_W, BATTERY_W),
    (CHARGE_POWER, 0, BATTERY_W),
    (DISCHARGE_POWER, 0, BATTERY_W),
    (EXPORT_LIMIT, RATED_W as u32, i32::MAX as u32),
];

pub struct Huawei {
    settings: Settings,
    forced_w: Option<f64>,
    period: Countdown,
}

impl Huawei {
    pub fn new() -> Self {
        let powers = POWERS.into_iter().flat_map(|(at, factory, _)| {
            [Setting::one(at, 0, UNSIGNED), Setting::one(at + 1, factory.cast_signed(), UNSIGNED)]
        });
        let settings = Settings::new(WORDS.into_iter().chain(powers));
        Self { settings, forced_w: None, period: Countdown::default() }
    }

    fn watts(&self, address: u16) -> f64 {
        self.settings.long(address).into()
    }

    fn percent(&self, address: u16) -> f64 {
        self.settings.unsigned(address) / 10.0
    }

    fn cap_w(&self) -> Option<f64> {
        let by_share_w = RATED_W * self.percent(AC_LIMIT_SHARE) / 100.0;
        cap_below(RATED_W, self.watts(AC_LIMIT).min(by_share_w))
    }

    fn export_max_w(&self) -> Option<f64> {
        match self.settings.word(EXPORT_MODE) {
            5 => Some(0.0),
            6 => Some(self.watts(EXPORT_LIMIT)),
            7 => Some(RATED_W * self.percent(EXPORT_SHARE) / 100.0),
            _ => None,
        }
    }

    fn start_force(&mut self) {
        self.forced_w = match self.settings.word(FORCE) {
            1 => Some(-self.watts(CHARGE_POWER)),
            2 => Some(self.watts(DISCHARGE_POWER)),
            _ => None,
        };
        match self.settings.word(UNTIL_SOC) {
            0 => self.period.start(u32::from(self.settings.word(MINUTES)) * 60),
            _ => self.period.stop(),
        }
    }

    /// A force that has no period runs to its target.
    fn has_reached_target(&self, soc_pct: f64) -> bool {
        match self.settings.word(FORCE) {
            _ if self.period.left().is_some() => false,
            1 => soc_pct >= self.percent(TARGET_SOC),
            2 => soc_pct <= self.percent(TARGET_SOC),
            _ => false,
        }
    }
}

fn is_stored(address: u16) -> bool {
    matches!(address, MOST_CHARGE..=LEAST_SOC | WORK_MODE..=GRID_CHARGE_SOC | EXPORT_MODE..)
}

impl Model for Huawei {
    fn dialect(&self) -> Dialect {
        Dialect { max_registers: 64, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match address {
            _ if view.table != Table::Holding => None,
            ..37000 => readings::inverter(view, self.cap_w(), address),
            37100..=37199 => readings::meter(view.house, address),
            37000..=37999 | 47000 => readings::storage(view.house, address),
            _ => self.settings.register(address),
        }
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        match address {
            _ if table != Table::Holding => None,
            30000..=30082 | 32000..=32119 | 37000..=37069 | 37100..=37138 => Some(0),
            37758..=37787 | 47075..=47101 | 47242..=47250 => Some(0),
            _ => None,
        }
    }

    fn write(&mut self, _house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        let written = Written { first, words };
        let too_high =
            POWERS.iter().any(|(at, _, most)| written.long_over(&self.settings, *at) > *most);
        if too_high || matches!(written.word(EXPORT_MODE), Some(2..=4)) {
            return Err(ILLEGAL_VALUE);
        }
        self.settings.write(first, words)?;
        if written.touches(&[FORCE]) {
            self.start_force();
        }
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        is_stored(address)
    }

    fn restart(&mut self) {
        self.settings.reset(|address| !is_stored(address));
        self.forced_w = None;
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

impl Hybrid for Huawei {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        let soc_pct = house.battery.soc_pct;
        if self.period.ends_within(now.span) || self.has_reached_target(soc_pct) {
            self.settings.put(FORCE, 0);
            self.forced_w = None;
        }
        let mut aim = Aim {
            max_charge_w: self.watts(MOST_CHARGE),
            max_discharge_w: self.watts(MOST_DISCHARGE),
            floor_pct: self.percent(LEAST_SOC),
            ceiling_pct: self.percent(MOST_SOC),
            charges_from_grid: self.settings.word(GRID_CHARGE) == 1
                && soc_pct < self.percent(GRID_CHARGE_SOC),
            ac_max_w: self.cap_w(),
            export_max_w: self.export_max_w(),
            ..Aim::self_consumption(RATED_W)
        };
        if let Some(battery_w) = self.forced_w {
            aim.force(battery_w);
        }
        aim.demand(house, now, shortfall_w, faulted)
    }

    fn told(&self) -> Told {
        Told {
            mode: self.settings.word(FORCE),
            battery_w: self.forced_w,
            ac_max_w: self.cap_w(),
            ..Told::default()
        }
    }
}
