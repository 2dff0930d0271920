//! The cap on AC power, through model 123 or 704, with its revert time. A restart loses it.

use std::time::Duration;

use super::points::scale_factor;
use super::{Block, RATED_W};
use crate::sim::device::Refusal;
use crate::sim::models::aim::cap_below;
use crate::sim::models::countdown::Countdown;
use crate::sim::registers::Register::{self, Long};
use crate::sim::registers::{SWITCH, Setting, Settings, UNSIGNED, Written};

const CONNECT_123: u16 = 4;
const REVERT_TIME_123: u16 = 7;
const LIMIT_AFTER_704: u16 = 16;
const ENABLE_AFTER_704: u16 = 17;
const REVERT_TIME_704: u16 = 18;

pub struct Limit {
    is_704: bool,
    exponent: i16,
    /// The raw value of 100 %.
    full: i32,
    /// By offset.
    settings: Settings,
    revert: Countdown,
}

impl Limit {
    /// `exponent` is the scale factor of the percentage, from -2 to 0.
    pub fn new(block: Block, exponent: i16) -> Self {
        let is_704 = block == Block::NewControls;
        let full = 100 * 10_i32.pow(exponent.unsigned_abs().into());
        let settings = if is_704 {
            Settings::new([
                Setting::one(14, 0, SWITCH),
                Setting(15..=LIMIT_AFTER_704, full, 0..=full),
                Setting::one(ENABLE_AFTER_704, 0, SWITCH),
                Setting(REVERT_TIME_704..=19, 0, UNSIGNED),
                // The setpoint, which is kept and does nothing.
                Setting(22..=32, 0, UNSIGNED),
            ])
        } else {
            Settings::new([
                Setting(2..=3, 0, UNSIGNED),
                Setting::one(CONNECT_123, 1, SWITCH),
                Setting::one(5, full, 0..=full),
                Setting(6..=8, 0, UNSIGNED),
                Setting::one(9, 0, SWITCH),
            ])
        };
        Self { is_704, exponent, full, settings, revert: Countdown::default() }
    }

    /// The offsets of the percentage and of its switch.
    fn offsets(&self) -> [u16; 2] {
        if self.is_704 { [15, 14] } else { [5, 9] }
    }

    pub fn point(&self, offset: u16) -> Option<Register> {
        match (self.is_704, offset) {
            (false, 23) | (true, 54) => Some(scale_factor(self.exponent)),
            (true, 20) => Some(Long(self.revert.left().unwrap_or_default().as_secs() as u32)),
            _ => self.settings.register(offset),
        }
    }

    pub fn write(&mut self, first: u16, words: &[u16]) -> Result<(), Refusal> {
        self.settings.write(first, words)?;
        if (Written { first, words }).touches(&self.offsets()) {
            self.revert.start(if self.is_704 {
                self.settings.long(REVERT_TIME_704)
            } else {
                self.settings.word(REVERT_TIME_123).into()
            });
        }
        Ok(())
    }

    pub fn pass(&mut self, span: Duration) {
        if !self.revert.ends_within(span) {
            return;
        }
        let [limit, enable] = self.offsets();
        if self.is_704 {
            self.settings.put(limit, self.settings.word(LIMIT_AFTER_704));
            self.settings.put(enable, self.settings.word(ENABLE_AFTER_704));
        } else {
            self.settings.put(enable, 0);
        }
    }

    pub fn cap_w(&self) -> Option<f64> {
        let [limit, enable] = self.offsets();
        if !self.is_704 && self.settings.word(CONNECT_123) == 0 {
            return Some(0.0);
        }
        let limit_w = RATED_W * self.settings.unsigned(limit) / f64::from(self.full);
        cap_below(RATED_W, limit_w).filter(|_| self.settings.word(enable) == 1)
    }

    pub fn restart(&mut self) {
        self.settings.reset(|_| true);
        self.revert.stop();
    }
}
