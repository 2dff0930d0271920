//! Sungrow SH10RT. Readings are input registers and settings holding ones, with the same numbers.

mod readings;
#[cfg(test)]
mod tests;
mod winet;

use super::aim::{Aim, cap_below};
use super::countdown::Countdown;
use super::{Dialect, Hybrid, Model, Told, View};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::Register::{self, Word};
use crate::sim::registers::{Setting, Settings, UNSIGNED, Written};
use winet::WiNet;

const RATED_W: f64 = 10_000.0;
const MODE: u16 = 13049;
const COMMAND: u16 = 13050;
const POWER: u16 = 13051;
const MOST_SOC: u16 = 13057;
const LEAST_SOC: u16 = 13058;
const EXPORT_LIMIT: u16 = 13073;
const HEARTBEAT: u16 = 13079;
const LIMITS_EXPORT: u16 = 13086;
const LIMITS_AC: u16 = 13088;
const AC_LIMIT: u16 = 13089;
const STOPS_AT_ZERO: u16 = 31212;
const MOST_CHARGE: u16 = 33046;
const MOST_DISCHARGE: u16 = 33047;

const FORCED: u16 = 2;
const EXTERNAL: u16 = 3;
const ON: u16 = 0xAA;
const OFF: u16 = 0x55;
const CHARGE: u16 = 0xAA;
const DISCHARGE: u16 = 0xBB;
const HOLD: u16 = 0xCC;
/// How long the external mode lasts with no heartbeat.
const UNFED_S: u32 = 25;

const SETTINGS: [Setting; 13] = [
    Setting::one(MODE, 0, 0..=4),
    Setting::one(COMMAND, HOLD as i32, UNSIGNED),
    Setting::one(POWER, 0, 0..=10_000),
    Setting::one(MOST_SOC, 1000, 500..=1000),
    Setting::one(LEAST_SOC, 50, 0..=500),
    Setting::one(EXPORT_LIMIT, 10_000, 0..=10_000),
    Setting::one(HEARTBEAT, 0, UNSIGNED),
    Setting::one(LIMITS_EXPORT, OFF as i32, UNSIGNED),
    Setting::one(13087, 1000, 0..=1000),
    Setting::one(LIMITS_AC, OFF as i32, UNSIGNED),
    Setting::one(AC_LIMIT, 1000, 0..=1000),
    Setting::one(STOPS_AT_ZERO, OFF as i32, UNSIGNED),
    Setting(MOST_CHARGE..=MOST_DISCHARGE, 500, 1..=1000),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Lan,
    /// A WiNet-S, on an inverter with old firmware.
    WiNet,
}

pub struct Sungrow {
    settings: Settings,
    heartbeat: Countdown,
    winet: Option<WiNet>,
}

impl Sungrow {
    pub fn new(port: Port) -> Self {
        Self {
            settings: Settings::new(SETTINGS),
            heartbeat: Countdown::default(),
            winet: (port == Port::WiNet).then(|| WiNet::new(Settings::new(SETTINGS))),
        }
    }

    fn mode(&self) -> u16 {
        self.settings.word(MODE)
    }

    fn is_on(&self, address: u16) -> bool {
        self.settings.word(address) == ON
    }

    fn forced_w(&self) -> Option<f64> {
        let power_w = self.settings.unsigned(POWER);
        matches!(self.mode(), FORCED | EXTERNAL).then(|| match self.settings.word(COMMAND) {
            CHARGE => -power_w,
            DISCHARGE => power_w,
            _ => 0.0,
        })
    }

    fn cap_w(&self) -> Option<f64> {
        let limit_w = RATED_W * self.settings.unsigned(AC_LIMIT) / 1000.0;
        cap_below(RATED_W, limit_w).filter(|_| self.is_on(LIMITS_AC))
    }

    fn is_shut_down(&self) -> bool {
        self.is_on(STOPS_AT_ZERO) && self.cap_w() == Some(0.0)
    }

    fn holding(&self, address: u16) -> Option<Register> {
        let shown = self.winet.as_ref().map_or(&self.settings, WiNet::shown);
        match address {
            POWER => Some(Word((shown.word(POWER) + 5) / 10 * 10)),
            HEARTBEAT if self.winet.is_some() => Some(Word(0)),
            // It has always begun to count when it is read.
            HEARTBEAT => {
                let left_s = self.heartbeat.left().unwrap_or_default().as_secs_f64();
                Some(Register::u16(left_s.ceil() - 1.0))
            }
            _ => shown.register(address),
        }
    }

    fn note_change(&mut self, address: u16) {
        if let Some(winet) = &mut self.winet {
            winet.learn_later(address, self.settings.word(address));
        }
    }

    fn watch_external_mode(&mut self) {
        if self.mode() == EXTERNAL && self.heartbeat.left().is_none() {
            self.heartbeat.start(UNFED_S);
        }
    }
}

fn is_known(address: u16, word: u16) -> bool {
    match address {
        MODE => word != 1,
        COMMAND => matches!(word, CHARGE | DISCHARGE | HOLD),
        LIMITS_EXPORT | LIMITS_AC | STOPS_AT_ZERO => matches!(word, ON | OFF),
        _ => true,
    }
}

fn is_volatile(address: u16) -> bool {
    matches!(address, COMMAND | POWER | HEARTBEAT)
}

impl Model for Sungrow {
    fn dialect(&self) -> Dialect {
        Dialect { functions: &[3, 4, 6, 16], low_word_first: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match view.table {
            Table::Holding => self.holding(address),
            _ => self.input(view, address),
        }
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        let no_value = if self.winet.is_some() { 0 } else { 0xFFFF };
        match (table == Table::Holding, address) {
            (true, 12999..=13108 | 33045..=33048 | 33148..=33149) => Some(no_value),
            (false, 4949..=4982 | 5032..=5033 | 13047..=13078) => Some(0),
            (false, 4983..=5035 | 5213..=5214 | 5241 | 5600..=5638) => Some(no_value),
            (false, 5719..=5745 | 12999..=13046) => Some(no_value),
            _ => None,
        }
    }

    fn write(&mut self, _house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        if !(first..=u16::MAX).zip(words).all(|(address, word)| is_known(address, *word)) {
            return Err(ILLEGAL_VALUE);
        }
        match (first, words) {
            (EXPORT_LIMIT, [word]) if self.winet.is_some() => {
                let tenfold = [word.saturating_mul(10)];
                self.settings.write(first, &tenfold).map_err(|_| Refusal::Exception(4))?;
            }
            _ => self.settings.write(first, words)?,
        }
        for address in (first..).take(words.len()) {
            self.note_change(address);
        }
        if let Some(seconds) = (Written { first, words }).word(HEARTBEAT) {
            self.heartbeat.start(seconds.max(1).into());
        }
        self.watch_external_mode();
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        !is_volatile(address)
    }

    fn restart(&mut self) {
        self.settings.reset(is_volatile);
        self.note_change(COMMAND);
        self.note_change(POWER);
        if let Some(winet) = &mut self.winet {
            winet.catch_up();
        }
        self.heartbeat.stop();
        self.watch_external_mode();
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

impl Hybrid for Sungrow {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        if let Some(winet) = &mut self.winet {
            winet.pass(now.span);
        }
        if self.heartbeat.ends_within(now.span) && self.mode() == EXTERNAL {
            self.settings.put(MODE, 0);
            self.note_change(MODE);
        }
        let setting = |address| self.settings.unsigned(address);
        let mut aim = Aim {
            max_charge_w: setting(MOST_CHARGE) * 10.0,
            max_discharge_w: setting(MOST_DISCHARGE) * 10.0,
            floor_pct: setting(LEAST_SOC) / 10.0,
            ceiling_pct: setting(MOST_SOC) / 10.0,
            ac_max_w: self.cap_w(),
            export_max_w: self.is_on(LIMITS_EXPORT).then(|| setting(EXPORT_LIMIT)),
            ..Aim::self_consumption(RATED_W)
        };
        if let Some(battery_w) = self.forced_w() {
            aim.force(battery_w);
        }
        aim.demand(house, now, shortfall_w, faulted || self.is_shut_down())
    }

    fn told(&self) -> Told {
        Told {
            mode: self.mode(),
            battery_w: self.forced_w(),
            ac_max_w: self.cap_w(),
            ..Told::default()
        }
    }
}
