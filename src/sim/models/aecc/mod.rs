//! The single-phase, 5 kW storage inverter of protocol 2.1.0.
//!
//! It has no power setpoint, only caps and priorities. The document names those and does not say
//! how they combine, so `demand` is a reading of their names and no more.

mod readings;
mod settings;

use std::time::Duration;

use super::{Dialect, Hybrid, MeterFeed, Model, Told, Unit255, View};
use crate::sim::battery::Battery;
use crate::sim::device::{ILLEGAL_ADDRESS, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::{Clock, Register, Settings};
pub use settings::Layout;

const RATED_W: f64 = 5000.0;
const READ_ONLY: Refusal = Refusal::Exception(0x07);
const WRONG_LENGTH: Refusal = Refusal::Exception(0x0A);

const SWITCHED_ON: u16 = 0x9C40;
const RESTART: u16 = 0x9C41;
const CHARGING_OFF: u16 = 0x9C44;
const OUTPUT_PRIORITY: u16 = 0xA028;
const CHARGE_PRIORITY: u16 = 0xA02E;
const MAX_CHARGE_A: u16 = 0xA02F;
const MAX_PV_CHARGE_A: u16 = 0xA030;
const MAX_MAINS_CHARGE_A: u16 = 0xA031;
const ON_GRID_MODE: u16 = 0xA034;
const CLOCK: u16 = 0xA03A;
const ON_GRID_POWER: u16 = 0xA03F;
const OUTPUT_BEFORE_CHARGE: u16 = 0xA041;
const MAX_EXPORT: u16 = 0xA089;
/// As printed; the layout moves these.
const METER_POWER: u16 = 0xA08A;
const SOC_FLOOR: u16 = 0xA09D;

pub struct Aecc {
    layout: Layout,
    settings: Settings,
    clock: Clock,
    /// Its age, and the output that would have brought it to 0.
    feed: Option<(Duration, f64)>,
    feed_timeout: Duration,
    battery_v: f64,
}

impl Aecc {
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            settings: Settings::new(settings::all(layout)),
            clock: Clock::default(),
            feed: None,
            feed_timeout: Duration::from_secs(30),
            battery_v: 0.0,
        }
    }

    fn charge_w(&self, address: u16) -> f64 {
        self.settings.unsigned(address) / 10.0 * self.battery_v
    }

    /// The most AC power that it may deliver.
    fn output_w(&self, shortfall_w: f64) -> f64 {
        let export_w = self.settings.unsigned(MAX_EXPORT);
        let fed = self.feed.filter(|(age, _)| *age < self.feed_timeout);
        let wanted_w = match self.settings.word(ON_GRID_MODE) {
            0 => shortfall_w,
            1 => RATED_W,
            2 => shortfall_w + export_w,
            _ => fed.map_or(0.0, |(_, shortfall_w)| shortfall_w + export_w),
        };
        wanted_w.min(self.settings.unsigned(ON_GRID_POWER)).clamp(0.0, RATED_W)
    }
}

impl Model for Aecc {
    fn dialect(&self) -> Dialect {
        Dialect {
            unit_255: Unit255::AnsweredWithOwnId,
            max_registers: 32,
            wrong_count: WRONG_LENGTH,
            refuses_gaps: true,
            low_word_first: true,
            ..Dialect::PLAIN
        }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match address {
            CLOCK..=0xA03C => Some(self.clock.register(view.house, address - CLOCK)),
            _ => self.settings.register(address).or_else(|| readings::register(view, address)),
        }
    }

    fn write(&mut self, house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        if first == CLOCK {
            return self.clock.set(house, words);
        }
        match self.settings.write(first, words) {
            Err(ILLEGAL_ADDRESS) if readings::covers(first) => return Err(READ_ONLY),
            outcome => outcome?,
        }
        let meter_at = self.layout.address(METER_POWER);
        if (first..).take(words.len()).any(|address| address == meter_at) {
            let shortfall_w = house.flows.inverter_w() + self.settings.unsigned(meter_at);
            self.feed = Some((Duration::ZERO, shortfall_w));
        }
        if self.settings.word(RESTART) == 1 {
            self.restart();
        }
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        !volatile(self.layout, address) && !(CLOCK..CLOCK + 3).contains(&address)
    }

    fn restart(&mut self) {
        self.settings.reset(|address| volatile(self.layout, address));
        self.feed = None;
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

fn volatile(layout: Layout, address: u16) -> bool {
    address < OUTPUT_PRIORITY || address == layout.address(METER_POWER)
}

impl Hybrid for Aecc {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        if let Some((age, _)) = &mut self.feed {
            *age += now.span;
        }
        self.battery_v = house.battery.voltage_v();
        let word = |address| self.settings.word(address);
        if faulted || word(SWITCHED_ON) == 0 {
            return Demand::default();
        }
        let above_floor = house.battery.soc_pct > word(self.layout.address(SOC_FLOOR)).into();
        let sun_up = now.pv_w > 0.0;
        let discharges =
            above_floor && [sun_up, false, true, true][usize::from(word(OUTPUT_PRIORITY))];
        let output_w = self.output_w(shortfall_w);
        // The mains charges only while the battery is not there to supply the output.
        let mains_charges = [!sun_up, true, true, false][usize::from(word(CHARGE_PRIORITY))]
            && (word(ON_GRID_POWER) == 0 || !discharges);
        let mains_w = if mains_charges { self.charge_w(MAX_MAINS_CHARGE_A) } else { 0.0 };
        let pv_charge_w = now.pv_w.min(self.charge_w(MAX_PV_CHARGE_A));
        let charges_first = mains_charges || (sun_up && word(OUTPUT_BEFORE_CHARGE) == 0);
        let allowed_w = (mains_w + self.charge_w(MAX_PV_CHARGE_A))
            .min(self.charge_w(MAX_CHARGE_A))
            .min(house.battery.charge_limit_a * self.battery_v);
        let discharge_w = house.battery.discharge_limit_a * self.battery_v;
        Demand {
            battery_w: if charges_first { -mains_w - pv_charge_w } else { output_w - now.pv_w },
            ac_min_w: -mains_w,
            ac_max_w: output_w,
            pv_max_w: now.pv_w,
            max_charge_w: if word(CHARGING_OFF) == 1 { 0.0 } else { allowed_w },
            max_discharge_w: if discharges { discharge_w } else { 0.0 },
            ..Demand::default()
        }
    }

    fn told(&self) -> Told {
        let fed_w = self.settings.unsigned(self.layout.address(METER_POWER));
        Told {
            mode: self.settings.word(OUTPUT_PRIORITY),
            ac_min_w: Some(-self.charge_w(MAX_MAINS_CHARGE_A)),
            ac_max_w: Some(self.settings.unsigned(ON_GRID_POWER)),
            meter: self.feed.map(|(age, _)| MeterFeed {
                age_s: age.as_secs_f64(),
                ok: true,
                grid_phases_w: [fed_w, 0.0, 0.0],
            }),
            ..Told::default()
        }
    }

    fn fit(&self, battery: &mut Battery) {
        battery.nominal_v = 16.0 * Battery::NOMINAL_CELL_V;
        (battery.charge_limit_a, battery.discharge_limit_a) = (100.0, 100.0);
    }

    fn set_feed_timeout(&mut self, timeout: Duration) {
        self.feed_timeout = timeout;
    }
}
