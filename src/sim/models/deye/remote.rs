//! The remote mode: a setpoint in RAM, with a watchdog that any write to the block feeds.

use std::time::Duration;

use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::models::countdown::Countdown;
use crate::sim::registers::Register::{self, Word};
use crate::sim::registers::{Setting, Settings, UNSIGNED, Written};

pub const MODE: u16 = 1100;
const WATCHDOG: u16 = 1101;
const SIDE: u16 = 1104;
const QUANTITY: u16 = 1105;
const POWER: u16 = 1109;
const STATE: u16 = 1121;
const NO_WATCHDOG: u16 = 0xFFFF;

const SETTINGS: [Setting; 8] = [
    Setting::one(MODE, 0, 0..=3),
    Setting::one(WATCHDOG, NO_WATCHDOG as i32, UNSIGNED),
    Setting(1102..=1103, 0, UNSIGNED),
    Setting::one(SIDE, 0, 0..=2),
    Setting::one(QUANTITY, 0, 0..=5),
    Setting(1106..=1108, 0, UNSIGNED),
    Setting::one(POWER, 0, -1200..=1200),
    Setting(1110..=1120, 0, UNSIGNED),
];

pub struct Remote {
    settings: Settings,
    watchdog: Countdown,
}

impl Remote {
    pub fn new() -> Self {
        Self { settings: Settings::new(SETTINGS), watchdog: Countdown::default() }
    }

    pub fn mode(&self) -> u16 {
        self.settings.word(MODE)
    }

    pub fn register(&self, address: u16) -> Option<Register> {
        match address {
            STATE => Some(Word((self.mode() != 0).into())),
            _ => self.settings.register(address),
        }
    }

    pub fn write(&mut self, first: u16, words: &[u16]) -> Result<(), Refusal> {
        let seconds = Written { first, words }.word(WATCHDOG);
        if !matches!(seconds, None | Some(10..=18_000 | NO_WATCHDOG)) {
            return Err(ILLEGAL_VALUE);
        }
        self.settings.write(first, words)?;
        match self.settings.word(WATCHDOG) {
            NO_WATCHDOG => self.watchdog.stop(),
            seconds => self.watchdog.start(seconds.into()),
        }
        Ok(())
    }

    pub fn pass(&mut self, span: Duration) {
        if self.watchdog.ends_within(span) {
            self.settings.put(MODE, 0);
        }
    }

    /// The battery's setpoint as a share of the rating. Only power on the battery's side acts.
    pub fn share(&self) -> Option<f64> {
        let selected = [MODE, SIDE, QUANTITY].map(|address| self.settings.word(address));
        (selected == [1, 1, 2]).then(|| self.settings.signed(POWER) / 1000.0)
    }
}
