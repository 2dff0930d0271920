//! Storage control, the export limit, and the two limits on AC power.

use super::BATTERY_W;
use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::models::aim::{Aim, cap_below};
use crate::sim::models::countdown::Countdown;
use crate::sim::models::sunspec::RATED_W;
use crate::sim::models::{Hybrid, Told};
use crate::sim::registers::Register::{self, Word};
use crate::sim::registers::{SWITCH, Setting, Settings, UNSIGNED, Written};

const EXPORT_MODE: u16 = 0xE000;
const EXPORT_LIMIT: u16 = 0xE002;
const CONTROL_MODE: u16 = 0xE004;
const AC_CHARGE: u16 = 0xE005;
const DEFAULT_MODE: u16 = 0xE00A;
const TIMEOUT: u16 = 0xE00B;
const COMMAND: u16 = 0xE00D;
const CHARGE_LIMIT: u16 = 0xE00E;
const DISCHARGE_LIMIT: u16 = 0xE010;
const POWER_LIMIT: u16 = 0xF001;
const COMMIT: u16 = 0xF100;
const DYNAMIC: u16 = 0xF300;
const DYNAMIC_TIMEOUT: u16 = 0xF310;
const FALLBACK: u16 = 0xF312;
const DYNAMIC_LIMIT: u16 = 0xF322;
const REMOTE: u16 = 4;

const WORDS: [Setting; 14] = [
    Setting::one(EXPORT_MODE, 0, UNSIGNED),
    Setting::one(0xE001, 0, SWITCH),
    Setting::one(CONTROL_MODE, 1, 0..=4),
    Setting::one(AC_CHARGE, 0, 0..=3),
    Setting::one(DEFAULT_MODE, 0, 0..=7),
    Setting::one(TIMEOUT, 3600, UNSIGNED),
    Setting::one(TIMEOUT + 1, 0, UNSIGNED),
    Setting::one(COMMAND, 0, 0..=7),
    Setting::one(POWER_LIMIT, 100, 0..=100),
    Setting::one(COMMIT, 0, SWITCH),
    Setting(0xF104..=0xF105, 0, 0..=4),
    Setting(0xF142..=0xF143, 0, SWITCH),
    Setting::one(DYNAMIC, 0, SWITCH),
    Setting(DYNAMIC_TIMEOUT..=DYNAMIC_TIMEOUT + 1, 0, UNSIGNED),
];

/// Each with its factory value and its highest.
const FLOATS: [(u16, f64, f64); 7] = [
    (EXPORT_LIMIT, 0.0, 1e6),
    (0xE006, 0.0, 1e6),
    (0xE008, 0.0, 100.0),
    (CHARGE_LIMIT, BATTERY_W, 1e6),
    (DISCHARGE_LIMIT, BATTERY_W, 1e6),
    (FALLBACK, 100.0, 100.0),
    (DYNAMIC_LIMIT, 100.0, 100.0),
];

pub fn is_stored(address: u16) -> bool {
    matches!(address, EXPORT_MODE..=DEFAULT_MODE | COMMIT..DYNAMIC_LIMIT)
}

fn float(swapped: u32) -> f64 {
    f32::from_bits(swapped.rotate_left(16)).into()
}

pub struct Control {
    settings: Settings,
    /// Until the time-out. Without it the default mode is in force.
    command: Option<u16>,
    command_timeout: Countdown,
    dynamic_timeout: Countdown,
}

impl Control {
    pub fn new() -> Self {
        let floats = FLOATS.into_iter().flat_map(|(at, factory, _)| {
            let bits = (factory as f32).to_bits().cast_signed();
            [Setting::one(at, bits & 0xFFFF, UNSIGNED), Setting::one(at + 1, bits >> 16, UNSIGNED)]
        });
        Self {
            settings: Settings::new(WORDS.into_iter().chain(floats)),
            command: None,
            command_timeout: Countdown::default(),
            dynamic_timeout: Countdown::default(),
        }
    }

    pub fn register(&self, address: u16) -> Option<Register> {
        match address {
            COMMAND => Some(Word(self.remote_mode().unwrap_or(0xFFFF))),
            // It reads as the outcome of the commit.
            COMMIT => Some(Word(0)),
            _ => self.settings.register(address),
        }
    }

    pub fn write(&mut self, first: u16, words: &[u16]) -> Result<(), Refusal> {
        let written = Written { first, words };
        let after = |address| written.long_over(&self.settings, address);
        let floats_fit =
            FLOATS.iter().all(|(at, _, most)| (0.0..=*most).contains(&float(after(*at))));
        let timeout_s = after(TIMEOUT).rotate_left(16);
        let unknown_mode = [DEFAULT_MODE, COMMAND].iter().any(|at| written.word(*at) == Some(6));
        if !floats_fit || timeout_s > 86_400 || unknown_mode {
            return Err(ILLEGAL_VALUE);
        }
        self.settings.write(first, words)?;
        let is_remote = self.settings.word(CONTROL_MODE) == REMOTE;
        self.command = written.word(COMMAND).or(self.command).filter(|_| is_remote);
        if written.touches(&[TIMEOUT, COMMAND]) {
            self.command_timeout.start(timeout_s);
        }
        if written.touches(&[DYNAMIC, DYNAMIC_LIMIT]) {
            self.feed_dynamic_limit();
        }
        Ok(())
    }

    pub fn restart(&mut self) {
        self.settings.reset(|address| !is_stored(address));
        self.command = None;
        self.feed_dynamic_limit();
    }

    pub fn cap_w(&self) -> Option<f64> {
        let mut limit_pct = self.settings.unsigned(POWER_LIMIT);
        if self.settings.word(DYNAMIC) == 1 {
            limit_pct = limit_pct.min(self.float(DYNAMIC_LIMIT));
        }
        cap_below(RATED_W, RATED_W * limit_pct / 100.0)
    }

    fn feed_dynamic_limit(&mut self) {
        self.dynamic_timeout.start(self.settings.long(DYNAMIC_TIMEOUT).rotate_left(16));
    }

    fn float(&self, address: u16) -> f64 {
        float(self.settings.long(address))
    }

    fn remote_mode(&self) -> Option<u16> {
        let mode = self.command.unwrap_or(self.settings.word(DEFAULT_MODE));
        (self.settings.word(CONTROL_MODE) == REMOTE).then_some(mode)
    }

    fn forced_w(&self) -> Option<f64> {
        match self.remote_mode()? {
            0 => Some(0.0),
            2 | 3 => Some(-self.float(CHARGE_LIMIT)),
            4 => Some(self.float(DISCHARGE_LIMIT)),
            _ => None,
        }
    }

    fn aim(&self, sun_w: f64) -> Aim {
        let exports_less = self.settings.word(EXPORT_MODE) & 1 == 1;
        let mut aim = Aim {
            charges_from_grid: self.settings.word(AC_CHARGE) != 0 && self.remote_mode() == Some(3),
            ac_max_w: self.cap_w(),
            export_max_w: exports_less.then(|| self.float(EXPORT_LIMIT)),
            ..Aim::self_consumption(RATED_W)
        };
        let Some(mode) = self.remote_mode() else {
            match self.settings.word(CONTROL_MODE) {
                0 => aim.force(0.0),
                // Backup only: it fills the battery, and keeps it full.
                3 => aim.force(-BATTERY_W),
                _ => {}
            }
            return aim;
        };
        (aim.lowest_w, aim.highest_w) = (-self.float(CHARGE_LIMIT), self.float(DISCHARGE_LIMIT));
        match (mode, self.forced_w()) {
            (_, Some(battery_w)) => aim.force(battery_w),
            (1, _) => aim.force((aim.ac_max_w.unwrap_or(RATED_W) - sun_w).clamp(aim.lowest_w, 0.0)),
            (5, _) => aim.lowest_w = 0.0,
            _ => {}
        }
        aim
    }
}

impl Hybrid for Control {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        // The charge and discharge limits stay as they are.
        if self.command_timeout.ends_within(now.span) {
            self.command = None;
        }
        if self.dynamic_timeout.ends_within(now.span) {
            for half in 0..2 {
                self.settings.put(DYNAMIC_LIMIT + half, self.settings.word(FALLBACK + half));
            }
        }
        self.aim(now.pv_w).demand(house, now, shortfall_w, faulted)
    }

    fn told(&self) -> Told {
        Told {
            mode: self.remote_mode().unwrap_or(0xFFFF),
            battery_w: self.forced_w(),
            ac_max_w: self.cap_w(),
            ..Told::default()
        }
    }
}
