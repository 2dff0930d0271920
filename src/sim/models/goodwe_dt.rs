//! GoodWe DT: a PV-only inverter of 10 kW with the map at 30001, and a meter. It is silent
//! without sun. Its only limit is on export, and is stored.

use super::electrics::{CABINET_C, STRING_V, line_v, phase_v, string_a};
use super::solar::Solar;
use super::{Dialect, Model, View};
use crate::profile::Table;
use crate::sim::device::Refusal;
use crate::sim::house::{Conditions, House};
use crate::sim::registers::Register::{self, Long, Word};
use crate::sim::registers::{Clock, SWITCH, Setting, Settings, UNSIGNED, Written};

const RATED_W: f64 = 10_000.0;
const CLOCK: u16 = 40313;
const LIMITS_EXPORT: u16 = 40327;
const START: u16 = 40330;
const STOP: u16 = 40331;
const RESTART: u16 = 40332;
const EXPORT_PCT: u16 = 40336;

const SETTINGS: [Setting; 3] = [
    Setting(40326..=LIMITS_EXPORT, 0, SWITCH),
    Setting(START..=RESTART, 0, UNSIGNED),
    Setting::one(EXPORT_PCT, 100, 0..=100),
];

pub struct GoodWeDt {
    settings: Settings,
    clock: Clock,
    solar: Solar,
    stopped: bool,
}

impl GoodWeDt {
    pub fn new() -> Self {
        Self {
            settings: Settings::new(SETTINGS),
            clock: Clock::default(),
            solar: Solar::new(),
            stopped: false,
        }
    }
}

impl Model for GoodWeDt {
    fn dialect(&self) -> Dialect {
        Dialect { unit: 127, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        let (house, output_w) = (view.house, self.solar.output_w);
        Some(match address {
            _ if view.table != Table::Holding => return None,
            30001 => Word(2),
            30002 => Register::u16(RATED_W / 100.0),
            30003 | 30149 | 30209 => Word(1),
            30004..=30011 => view.serial_after("5010KDTU", address - 30004),
            30012..=30016 => Register::text("GW10KT-DT ", address - 30012),
            30034..=30036 => Word(12),
            30100..=30102 => self.clock.register(house, address - 30100),
            30103 | 30105 => Register::u16(STRING_V * 10.0),
            30104 | 30106 => Register::u16(string_a(output_w) * 10.0),
            30115..=30117 => Register::u16(line_v(address - 30115) * 10.0),
            30118..=30120 => Register::u16(phase_v(address - 30118) * 10.0),
            30121..=30123 => Register::u16(output_w / 3.0 / phase_v(address - 30121) * 10.0),
            30124..=30126 => Register::u16(House::FREQUENCY_HZ * 100.0),
            30127 => Register::u32(output_w),
            30129 if view.fault_bits != 0 => Word(2),
            30129 => Word((!self.stopped).into()),
            30130 => Long(view.fault_bits),
            30141 => Register::i16(CABINET_C * 10.0),
            30144 => Register::u16(self.solar.today_kwh * 10.0),
            30145 => Register::u32(self.solar.lifetime_kwh * 10.0),
            30147 => Register::u32(self.solar.lifetime_kwh / 1.5),
            30195 => Register::i32(-house.flows.grid_w()),
            30197 => Register::u32(house.lifetime.export_kwh * 1000.0),
            30199 => Register::u32(house.lifetime.import_kwh * 1000.0),
            CLOCK..=40315 => self.clock.register(house, address - CLOCK),
            _ => return self.settings.register(address),
        })
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        match address {
            _ if table != Table::Holding => None,
            30017..=30032 | 30107..=30114 | 30140..=30143 | 30154..=30161 => Some(0xFFFF),
            30001..=30040 | 30100..=30172 | 30195..=30210 | 40326..=EXPORT_PCT => Some(0),
            _ => None,
        }
    }

    fn write(&mut self, house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        if first == CLOCK {
            return self.clock.set(house, words);
        }
        self.settings.write(first, words)?;
        let written = Written { first, words };
        if written.touches(&[START, STOP, RESTART]) {
            self.stopped = written.touches(&[STOP]);
        }
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        matches!(address, 40326..=LIMITS_EXPORT | EXPORT_PCT)
    }

    fn restart(&mut self) {
        self.stopped = false;
    }

    fn asleep(&self) -> bool {
        self.solar.is_dark
    }

    fn generate(&mut self, now: &Conditions, faulted: bool) -> Option<f64> {
        // The night is a power cycle.
        if self.solar.is_dark {
            self.restart();
        }
        let limit_w = if faulted || self.stopped {
            0.0
        } else if self.settings.word(LIMITS_EXPORT) == 1 {
            now.load_w.iter().sum::<f64>() + RATED_W * self.settings.unsigned(EXPORT_PCT) / 100.0
        } else {
            RATED_W
        };
        Some(self.solar.generate(now, limit_w.clamp(0.0, RATED_W)))
    }
}

#[cfg(test)]
mod tests {
    use crate::sim::Refusal;
    use crate::sim::tests::Bench;

    #[test]
    fn the_export_limit_needs_its_switch_and_outlasts_the_silent_night() {
        let mut bench = Bench::new("goodwe-dt", 500.0, 8000.0);
        assert_eq!((bench.unit, &bench.text(30004, 8)[5..8]), (127, "DTU"));
        bench.write(40336, &[20]);
        assert_eq!(bench.long(30127), 8000);
        bench.write(40327, &[1]);
        assert_eq!(bench.flows(), [0, 2500, -2000]);
        bench.world.house.fixed_pv_w = Some(0.0);
        assert_eq!(bench.try_read(30100, 73), Err(Refusal::Silence));
        bench.world.house.fixed_pv_w = Some(8000.0);
        assert_eq!(bench.long(30127), 2500);
    }
}
