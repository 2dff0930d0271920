//! GoodWe grid-tied inverters, protocol 1.5. They have no battery, and no power of their own:
//! without sun they are silent, and they wake with no power limit and a fresh day counter.

use super::{Dialect, Model, View};
use crate::sim::device::{ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal};
use crate::sim::house::{Conditions, House};
use crate::sim::registers::Register::{self, Long, Word};
use crate::sim::registers::{Clock, Setting, Settings, UNSIGNED};

const POWER_LIMIT: u16 = 0x0100;
const START: u16 = 0x0120;
const STOP: u16 = 0x0121;
const CLOCK: u16 = 0x0010;
const STRING_V: f64 = 610.0;
const EFFICIENCY: f64 = 0.98;

const SETTINGS: [Setting; 11] = [
    Setting(0x0000..=0x0000, 2800, 2800..=6000),
    Setting(0x0001..=0x0001, 30, 30..=300),
    Setting(0x0002..=0x0002, 1840, 1100..=2300),
    Setting(0x0003..=0x0003, 2640, 2300..=2700),
    Setting(0x0004..=0x0004, 4750, 4500..=6000),
    Setting(0x0005..=0x0005, 5150, 5000..=6500),
    Setting(POWER_LIMIT..=POWER_LIMIT, 100, 0..=100),
    Setting(0x0101..=0x0101, 100, 1..=100),
    Setting(0x0102..=0x0103, 0, UNSIGNED),
    Setting(0x0106..=0x0106, 0, UNSIGNED),
    Setting(START..=STOP, 0, 0..=0),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Series {
    /// 10 kW, with its readings from 0x0220.
    Small,
    /// 25 kW, with its readings from 0x0300.
    Mt,
}

pub struct GoodWe {
    series: Series,
    settings: Settings,
    clock: Clock,
    awake: bool,
    stopped: bool,
    output_w: f64,
    today_kwh: f64,
    lifetime_kwh: f64,
}

impl GoodWe {
    pub fn new(series: Series) -> Self {
        Self {
            series,
            settings: Settings::new(SETTINGS),
            clock: Clock::default(),
            awake: true,
            stopped: false,
            output_w: 0.0,
            today_kwh: 0.0,
            lifetime_kwh: 9120.0,
        }
    }

    fn nameplate(&self) -> (&'static str, f64) {
        match self.series {
            Series::Small => ("GW10K-DT", 10_000.0),
            Series::Mt => ("GW25K-MT", 25_000.0),
        }
    }

    /// Both series list these in one order: PV volts and amps, grid volts, amps and hertz, power,
    /// state and temperature.
    fn live(&self, view: &View, index: u16) -> Register {
        let phase_v = |first: u16| House::PHASE_V[usize::from(index - first)];
        match index {
            0 | 1 => Register::u16(STRING_V * 10.0),
            2 | 3 => self.pv_current(if self.series == Series::Mt { 4.0 } else { 2.0 }),
            4..=6 => Register::u16(phase_v(4) * 10.0),
            7..=9 => Register::u16(self.output_w / 3.0 / phase_v(7) * 10.0),
            10..=12 => Register::u16(House::FREQUENCY_HZ * 100.0),
            13 => Register::u16(self.output_w),
            14 if view.fault_bits != 0 => Word(2),
            14 => Word((!self.stopped).into()),
            _ => Register::i16(300.0 + self.output_w / 50.0),
        }
    }

    fn pv_current(&self, ways: f64) -> Register {
        Register::u16(self.output_w / EFFICIENCY / ways / STRING_V * 10.0)
    }

    fn small_block(&self, view: &View, address: u16) -> Option<Register> {
        Some(match address {
            0x0220 => Long(view.fault_bits),
            0x0222 => Register::u32(self.lifetime_kwh * 10.0),
            0x0224 => Register::u32(self.lifetime_kwh / 1.5),
            0x0226..=0x0235 => self.live(view, address - 0x0226),
            0x0236 => Register::u16(self.today_kwh * 10.0),
            _ => return None,
        })
    }

    fn mt_block(&self, view: &View, address: u16) -> Option<Register> {
        Some(match address {
            0x0300..=0x030F => self.live(view, address - 0x0300),
            0x0310 => Long(view.fault_bits),
            0x0312 => Register::u32(self.lifetime_kwh * 10.0),
            0x0314 => Register::u32(self.lifetime_kwh / 1.5),
            0x0316 | 0x0354 => Word(12),
            0x0317 | 0x0318 | 0x031A | 0x031B | 0x031E | 0x033E | 0x0355 | 0x0356 => Word(0),
            0x0319 => Word(0b1_0000_1001),
            0x031C => Word(6800),
            0x031D => Word(3400),
            0x031F => Word(2),
            0x0320 => Register::u16(self.today_kwh * 10.0),
            0x033B..=0x033D => self.clock.register(view.house, address - 0x033B),
            0x033F => Word(72),
            0x0340 => Word(0x0202),
            0x0352 => Register::u32(self.output_w),
            0x0357 | 0x0358 => Register::u16(STRING_V * 10.0),
            0x0359..=0x035E => self.pv_current(4.0),
            0x035F..=0x036A | 0x036C..=0x036E => Word(0),
            0x036B => Word(0xFFFF),
            0x036F => Word(0x1F03),
            _ => return None,
        })
    }
}

impl Model for GoodWe {
    fn dialect(&self) -> Dialect {
        Dialect { unit: 247, functions: &[3, 16], wrong_count: ILLEGAL_ADDRESS, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match (address, self.series) {
            (CLOCK..=0x0012, _) => Some(self.clock.register(view.house, address - CLOCK)),
            (..0x0200, _) => self.settings.register(address),
            (0x0200..=0x0207, _) => Some(Register::text(view.serial, address - 0x0200)),
            (0x0210..=0x0214, _) => Some(Register::text(self.nameplate().0, address - 0x0210)),
            (_, Series::Small) => self.small_block(view, address),
            (_, Series::Mt) => self.mt_block(view, address),
        }
    }

    /// It takes one value a request. The clock and the reactive power are each one value.
    fn write(&mut self, house: &House, address: u16, words: &[u16]) -> Result<(), Refusal> {
        let outcome = match (address, words.len()) {
            (CLOCK, 3) => self.clock.set(house, words),
            (0x0102, 2) | (_, 1) => self.settings.write(address, words),
            _ => Err(ILLEGAL_ADDRESS),
        };
        match outcome {
            Err(ILLEGAL_VALUE) => return Err(Refusal::Unflagged(2)),
            Ok(()) if address >= START => self.stopped = address == STOP,
            _ => {}
        }
        outcome
    }

    fn persistent(&self, address: u16) -> bool {
        address < CLOCK
    }

    fn restart(&mut self) {
        self.settings.reset(|address| address >= POWER_LIMIT);
        self.stopped = false;
    }

    fn asleep(&self) -> bool {
        !self.awake
    }

    fn generate(&mut self, now: &Conditions, faulted: bool) -> Option<f64> {
        let sun_up = now.second_pv_w > 0.0;
        if sun_up && !self.awake {
            self.restart();
            self.today_kwh = 0.0;
        }
        self.awake = sun_up;
        let limit_w = self.nameplate().1 * self.settings.unsigned(POWER_LIMIT) / 100.0;
        self.output_w = if faulted || self.stopped { 0.0 } else { now.second_pv_w.min(limit_w) };
        let kwh = self.output_w * now.span.as_secs_f64() / 3.6e6;
        self.today_kwh += kwh;
        self.lifetime_kwh += kwh;
        Some(self.output_w)
    }
}
