//! Model 124: a window for the battery's power, in % of WChaMax, with its revert time.

use std::time::Duration;

use crate::sim::device::Refusal;
use crate::sim::house::House;
use crate::sim::models::aim::{Aim, FLOOR_PCT};
use crate::sim::models::countdown::Countdown;
use crate::sim::models::electrics::by_direction;
use crate::sim::models::sunspec::points::scale_factor;
use crate::sim::registers::Register::{self, Word};
use crate::sim::registers::{SWITCH, Setting, Settings, UNSIGNED, Written};

/// WChaMax.
pub const BATTERY_W: f64 = 5000.0;
const MODE: u16 = 5;
const RESERVE: u16 = 7;
const OUT_RATE: u16 = 12;
const IN_RATE: u16 = 13;
const REVERT_TIME: u16 = 15;
const GRID_CHARGE: u16 = 17;

const SETTINGS: [Setting; 5] = [
    Setting::one(MODE, 0, 0..=3),
    Setting::one(RESERVE, 500, 0..=10_000),
    Setting(OUT_RATE..=IN_RATE, 10_000, -10_000..=10_000),
    Setting(14..=16, 0, UNSIGNED),
    Setting::one(GRID_CHARGE, 0, SWITCH),
];

pub struct Storage {
    /// By offset.
    settings: Settings,
    revert: Countdown,
}

impl Storage {
    pub fn new() -> Self {
        Self { settings: Settings::new(SETTINGS), revert: Countdown::default() }
    }

    pub fn point(&self, house: &House, offset: u16) -> Option<Register> {
        Some(match offset {
            2 => Register::u16(BATTERY_W),
            3 | 4 => Word(100),
            8 => Register::u16(house.battery.soc_pct * 100.0),
            10 => Register::u16(house.battery.voltage_v() * 10.0),
            11 => Word(by_direction(house, 4, 6, 3)),
            18 | 19 => scale_factor(0),
            21 | 22 | 25 => scale_factor(-2),
            24 => scale_factor(-1),
            _ => return self.settings.register(offset),
        })
    }

    pub fn write(&mut self, first: u16, words: &[u16]) -> Result<(), Refusal> {
        self.settings.write(first, words)?;
        // The maker says that any request restarts it; a GEN24 was measured otherwise.
        if (Written { first, words }).touches(&[MODE, OUT_RATE, IN_RATE]) {
            self.revert.start(self.settings.word(REVERT_TIME).into());
        }
        Ok(())
    }

    pub fn pass(&mut self, span: Duration) {
        if self.revert.ends_within(span) {
            self.settings.reset(|offset| matches!(offset, MODE | OUT_RATE | IN_RATE));
        }
    }

    pub fn restart(&mut self) {
        self.settings.reset(|_| true);
        self.revert.stop();
    }

    pub fn mode(&self) -> u16 {
        self.settings.word(MODE)
    }

    pub fn aim(&self, rated_w: f64) -> Aim {
        let (lowest_w, highest_w) = self.window_w();
        Aim {
            lowest_w,
            highest_w,
            floor_pct: FLOOR_PCT.max(self.settings.unsigned(RESERVE) / 100.0),
            charges_from_grid: self.settings.word(GRID_CHARGE) == 1,
            ..Aim::self_consumption(rated_w)
        }
    }

    /// The least power that the window forces.
    pub fn forced_w(&self) -> Option<f64> {
        let (lowest_w, highest_w) = self.window_w();
        let is_forced = lowest_w > 0.0 || highest_w < 0.0 || lowest_w == highest_w;
        is_forced.then(|| 0_f64.clamp(lowest_w, highest_w))
    }

    /// An empty window rests the battery.
    fn window_w(&self) -> (f64, f64) {
        let rate_w = |bit: u16, offset| match self.mode() & bit {
            0 => f64::INFINITY,
            _ => self.settings.signed(offset) * BATTERY_W / 10_000.0,
        };
        let (lowest_w, highest_w) = (-rate_w(1, IN_RATE), rate_w(2, OUT_RATE));
        if lowest_w <= highest_w { (lowest_w, highest_w) } else { (0.0, 0.0) }
    }
}
