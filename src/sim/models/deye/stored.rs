//! The stored settings, and what they make the inverter do.

use chrono::{Datelike, NaiveDateTime, Timelike};

use super::Variant;
use crate::sim::battery::Battery;
use crate::sim::models::aim::{Aim, FLOOR_PCT, cap_below};
use crate::sim::registers::{SWITCH, Setting, Settings, UNSIGNED};

const SLOTS: u16 = 6;
const SELL_FIRST: u16 = 0;
const SLOT_CHARGES: u16 = 1;
const SLOT_SELLS: u16 = 32;
/// The most PV from the factory, as a multiple of the rating.
const PV_OVERSIZE: f64 = 1.3;

/// Where each setting lies.
struct Map {
    /// Equalisation, absorption and float.
    charge_volts: u16,
    /// Shutdown, restart and low.
    low_socs: u16,
    charge_a: u16,
    discharge_a: u16,
    grid_charge_soc: u16,
    grid_charge_a: u16,
    grid_charge: u16,
    work_mode: u16,
    export_w: u16,
    sells_pv: u16,
    pv_w: u16,
    timetable: u16,
    slot_starts: u16,
    slot_watts: u16,
    slot_socs: u16,
    slot_flags: u16,
}

const ONE_PHASE: Map = Map {
    charge_volts: 201,
    low_socs: 217,
    charge_a: 210,
    discharge_a: 211,
    grid_charge_soc: 229,
    grid_charge_a: 230,
    grid_charge: 232,
    work_mode: 244,
    export_w: 245,
    sells_pv: 247,
    pv_w: 53,
    timetable: 248,
    slot_starts: 250,
    slot_watts: 256,
    slot_socs: 268,
    slot_flags: 274,
};

const THREE_PHASE: Map = Map {
    charge_volts: 99,
    low_socs: 115,
    charge_a: 108,
    discharge_a: 109,
    grid_charge_soc: 127,
    grid_charge_a: 128,
    grid_charge: 130,
    work_mode: 142,
    export_w: 143,
    sells_pv: 145,
    pv_w: 340,
    timetable: 146,
    slot_starts: 148,
    slot_watts: 154,
    slot_socs: 166,
    slot_flags: 172,
};

pub struct Stored {
    pub settings: Settings,
    variant: Variant,
    map: &'static Map,
}

impl Stored {
    pub fn new(variant: Variant) -> Self {
        let map = if variant == Variant::OnePhase { &ONE_PHASE } else { &THREE_PHASE };
        Self { settings: Settings::new(factory(variant, map)), variant, map }
    }

    pub fn work_mode(&self) -> u16 {
        self.settings.word(self.map.work_mode)
    }

    pub fn pv_cap_w(&self) -> Option<f64> {
        cap_below(self.variant.rated_w() * PV_OVERSIZE, self.watts(self.map.pv_w))
    }

    /// What holds in every mode.
    pub fn caps(&self, battery: &Battery) -> Aim {
        let sells = self.work_mode() == SELL_FIRST || self.settings.word(self.map.sells_pv) == 1;
        Aim {
            max_charge_w: self.settings.unsigned(self.map.charge_a) * battery.voltage_v(),
            max_discharge_w: self.settings.unsigned(self.map.discharge_a) * battery.voltage_v(),
            export_max_w: Some(if sells { self.watts(self.map.export_w) } else { 0.0 }),
            pv_max_w: self.watts(self.map.pv_w),
            ..Aim::self_consumption(self.variant.rated_w())
        }
    }

    /// Narrows the aim by the timetable and grid charging. Returns the power that they force.
    pub fn schedule(
        &self,
        aim: &mut Aim,
        battery: &Battery,
        time: NaiveDateTime,
        sun_w: f64,
    ) -> Option<f64> {
        let (map, settings) = (self.map, &self.settings);
        let (target_pct, flags, slot_w) = match self.slot(time) {
            Some(slot) => (
                settings.unsigned(map.slot_socs + slot),
                settings.word(map.slot_flags + slot),
                self.watts(map.slot_watts + slot),
            ),
            // With no timetable the battery is kept for an outage.
            None => (settings.unsigned(map.grid_charge_soc), SLOT_CHARGES, 0.0),
        };
        aim.floor_pct = target_pct.max(FLOOR_PCT);
        aim.highest_w = slot_w;
        let charges = flags & SLOT_CHARGES != 0 && settings.word(map.grid_charge) & 1 == 1;
        let sells = flags & SLOT_SELLS != 0 || self.work_mode() == SELL_FIRST;
        let forced_w = if charges && battery.soc_pct < target_pct {
            let from_grid_w = settings.unsigned(map.grid_charge_a) * battery.voltage_v();
            -aim.max_charge_w.min(from_grid_w + sun_w.min(aim.pv_max_w))
        } else if sells && slot_w > 0.0 && battery.soc_pct > aim.floor_pct {
            aim.export_max_w = Some(self.watts(map.export_w));
            aim.max_discharge_w.min(slot_w)
        } else {
            return None;
        };
        aim.force(forced_w);
        Some(forced_w)
    }

    /// The slot that began last, if the timetable is on today.
    fn slot(&self, time: NaiveDateTime) -> Option<u16> {
        let on_today = 1 | 1 << time.weekday().number_from_monday();
        if self.settings.word(self.map.timetable) & on_today != on_today {
            return None;
        }
        let hhmm = (time.hour() * 100 + time.minute()) as u16;
        // Before the day's first start, the latest of yesterday still runs.
        (0..SLOTS).max_by_key(|slot| {
            let start = self.settings.word(self.map.slot_starts + slot);
            (start <= hhmm, start)
        })
    }

    fn watts(&self, address: u16) -> f64 {
        self.settings.unsigned(address) * self.variant.watts_a_count()
    }
}

/// The timetable is on with a low SOC in every slot, which makes for self-consumption.
fn factory(variant: Variant, map: &Map) -> Vec<Setting> {
    let (amps, most_amps, grid_amps, absorption, float) = match variant {
        Variant::OnePhase => (120, 185, 40, 5760, 5520),
        Variant::HighVoltage => (25, 50, 10, 4608, 4416),
        _ => (120, 240, 40, 5760, 5520),
    };
    let rated = (variant.rated_w() / variant.watts_a_count()) as i32;
    let most_pv = (f64::from(rated) * PV_OVERSIZE).round() as i32;
    let slots = |first: u16| first..=first + SLOTS - 1;
    let mut all = vec![
        Setting(map.charge_volts..=map.charge_volts + 1, absorption, UNSIGNED),
        Setting::one(map.charge_volts + 2, float, UNSIGNED),
        Setting(map.low_socs..=map.low_socs + 2, 5, 0..=100),
        Setting(map.charge_a..=map.discharge_a, amps, 0..=most_amps),
        Setting::one(map.grid_charge_soc, 30, 0..=100),
        Setting::one(map.grid_charge_a, grid_amps, 0..=most_amps),
        Setting::one(map.grid_charge, 0, SWITCH),
        Setting::one(map.work_mode - 1, 1, SWITCH),
        Setting::one(map.work_mode, 2, 0..=2),
        Setting::one(map.export_w, rated, 0..=most_pv),
        Setting::one(map.sells_pv, 1, SWITCH),
        Setting::one(map.pv_w, most_pv, 0..=most_pv),
        Setting::one(map.timetable, 0xFF, 0..=0xFF),
        Setting(slots(map.slot_watts), rated, 0..=rated),
        // Each slot's volts, for a battery that has no SOC.
        Setting(slots(map.slot_watts + SLOTS), float * 8 / 9, UNSIGNED),
        Setting(slots(map.slot_socs), 5, 0..=100),
        Setting(slots(map.slot_flags), 0, UNSIGNED),
    ];
    let starts = slots(map.slot_starts).zip([100, 500, 900, 1300, 1700, 2100]);
    all.extend(starts.map(|(address, hhmm)| Setting::one(address, hhmm, 0..=2359)));
    all
}
