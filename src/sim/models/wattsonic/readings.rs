//! The read-only registers: table 3.1 of both documents. Addresses here are Gen2's.

use super::{Generation, Wattsonic};
use crate::sim::battery::Battery;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::registers::Register::{self, Long, Word};

const WTS_10KW_3P: u16 = 30 << 8 | 4;
const METER_COMM_FAULT: u32 = 1 << 2;
const STRING_V: [f64; 2] = [420.0, 380.0];
const STRING_SHARE: [f64; 2] = [0.6, 0.4];

impl Wattsonic {
    pub(super) fn status(&self, view: &View, address: u16) -> Option<Register> {
        let meter_lost = self.meter_overdue() || self.fed_meter().is_some_and(|meter| !meter.ok);
        Some(match address {
            10000..=10007 => Register::text(view.serial, address - 10000),
            10008 => Word(WTS_10KW_3P),
            10011 => Long(0x0100_0302),
            10100..=10102 => self.clock.register(view.house, address - 10100),
            10104 => Word(10),
            10105 if view.fault_bits != 0 || self.protecting() => Word(3),
            10105 => Word(if self.off_grid() || view.house.is_grid_down { 5 } else { 2 }),
            10112 => Long(view.fault_bits),
            10114 | 10120 => Long(0),
            18000 => Long(if meter_lost { METER_COMM_FAULT } else { 0 }),
            20000..=20002 => self.clock.register(view.house, address - 20000),
            _ => return None,
        })
    }

    pub(super) fn grid_and_pv(&self, house: &House, address: u16) -> Option<Register> {
        let flows = &house.flows;
        let meter_w = || self.fed_meter().map_or(flows.grid_phases_w, |fed| fed.grid_phases_w);
        let nth = |first: u16, stride: usize| usize::from(address - first) / stride;
        let string_w = |string: usize| flows.pv_w * STRING_SHARE[string];
        Some(match address {
            10994 | 10996 | 10998 => Register::i32(-meter_w()[nth(10994, 2)]),
            11000 => Register::i32(-meter_w().iter().sum::<f64>()),
            11002 => Register::u32(house.lifetime.export_kwh * 100.0),
            11004 => Register::u32(house.lifetime.import_kwh * 100.0),
            11006..=11008 => Register::u16(House::PHASE_V[nth(11006, 1)] * 3f64.sqrt() * 10.0),
            11009 | 11011 | 11013 => Register::u16(House::PHASE_V[nth(11009, 2)] * 10.0),
            11010 | 11012 | 11014 => {
                let phase = nth(11010, 2);
                Register::u16(flows.inverter_phases_w[phase].abs() / House::PHASE_V[phase] * 10.0)
            }
            11015 => Register::u16(House::FREQUENCY_HZ * 100.0),
            11016 => Register::i32(flows.inverter_w()),
            11018 => Register::u32(house.today.pv_kwh * 10.0),
            11020 => Register::u32(house.lifetime.pv_kwh * 10.0),
            11022 => Register::u32(house.lifetime.pv_kwh / 1.7),
            11028 => Register::u32(flows.pv_w),
            11032..=11035 => {
                let idle_c = [31.0, 33.5, 29.0, 35.5][nth(11032, 1)];
                Register::i16((idle_c + flows.inverter_w().abs() / 600.0) * 10.0)
            }
            11038 | 11040 if flows.pv_w <= 0.0 => Word(0),
            11038 | 11040 => Register::u16(STRING_V[nth(11038, 2)] * 10.0),
            11039 | 11041 => {
                Register::u16(string_w(nth(11039, 2)) / STRING_V[nth(11039, 2)] * 10.0)
            }
            11062 | 11064 => Register::u32(string_w(nth(11062, 2))),
            _ => return None,
        })
    }

    pub(super) fn storage(&self, house: &House, address: u16) -> Option<Register> {
        match address {
            40200..=40299 => ports(house, address),
            41000..=41199 => energy(house, address),
            42000..=42002 if self.generation == Generation::V1 => None,
            _ => self.mirrored_bms(address).or_else(|| own_bms(house, address)),
        }
    }

    fn mirrored_bms(&self, address: u16) -> Option<Register> {
        let fed = |address| self.settings.register(address);
        match address {
            _ if !self.bms_from_ems() => None,
            42000 => fed(52500),
            42005 => fed(53516),
            42006 => fed(53518),
            43000 => fed(53519),
            43001 => fed(53520),
            43002 => fed(53508),
            43003 => fed(53523),
            43016 => Some(Long(self.settings.long(53509))),
            43018 => Some(Long(self.settings.long(53513))),
            _ => None,
        }
    }
}

/// The backup port carries the house only while it is off the grid.
fn ports(house: &House, address: u16) -> Option<Register> {
    let (flows, battery_v) = (&house.flows, house.battery.voltage_v());
    let backup_w = if flows.off_grid { flows.load_phases_w } else { [0.0; 3] };
    let phase = usize::from(address - 40200) / 10;
    Some(match address {
        40200 | 40210 | 40220 => Register::u16(House::PHASE_V[phase] * 10.0),
        40201 | 40211 | 40221 => Register::u16(backup_w[phase] / House::PHASE_V[phase] * 10.0),
        40202 | 40212 | 40222 => Register::u16(House::FREQUENCY_HZ * 100.0),
        40204 | 40214 | 40224 => Register::i32(backup_w[phase]),
        40230 => Register::i32(backup_w.iter().sum()),
        40236 | 40242 | 40248 => {
            Register::i32(flows.inverter_phases_w[usize::from(address - 40236) / 6])
        }
        40254 => Register::u16(battery_v * 10.0),
        40255 => Register::i16(flows.battery_w / battery_v * 10.0),
        40256 => Word((flows.battery_w <= -0.5).into()),
        40258 => Register::i32(flows.battery_w),
        _ => return None,
    })
}

/// Today's totals from 41000, and the lifetime ones in the same order from 41102.
fn energy(house: &House, address: u16) -> Option<Register> {
    let (energy, index, encode): (_, _, fn(f64) -> Register) = match address {
        41000..=41008 => (&house.today, address - 41000, Register::u16),
        41102..=41118 if address.is_multiple_of(2) => {
            (&house.lifetime, (address - 41102) / 2, Register::u32)
        }
        _ => return None,
    };
    let kwh = match index {
        0 => energy.export_kwh,
        1 => energy.import_kwh,
        2 => 0.0,
        3 => energy.charge_kwh,
        4 => energy.discharge_kwh,
        5 => energy.pv_kwh,
        6 => energy.load_kwh,
        8 => energy.ac_in_kwh,
        _ => return None,
    };
    Some(encode(kwh * 10.0))
}

fn own_bms(house: &House, address: u16) -> Option<Register> {
    let battery = &house.battery;
    Some(match address {
        42000 => Word(10),
        42001 | 42002 => Word(1),
        42003 => Word(0x0203),
        42004 => Word(0x0100),
        42005 => Register::u16(battery.charge_limit_a * 10.0),
        42006 => Register::u16(battery.discharge_limit_a * 10.0),
        43000 => Register::u16(battery.soc_pct * 100.0),
        43001 => Register::u16(Battery::HEALTH_PCT * 100.0),
        43002 => Word(match house.flows.battery_w {
            ..=-0.5 => 1,
            0.5.. => 2,
            _ => 3,
        }),
        43003 => Register::i16(Battery::TEMPERATURE_C * 10.0),
        43008 => Word(7),
        43009 => Register::i16((Battery::TEMPERATURE_C + 1.0) * 10.0),
        43010 => Word(2),
        43011 => Register::i16((Battery::TEMPERATURE_C - 1.0) * 10.0),
        43012 => Word(41),
        43013 => Register::u16(battery.cell_v() * 1000.0 + 6.0),
        43014 => Word(88),
        43015 => Register::u16(battery.cell_v() * 1000.0 - 6.0),
        43016 | 43018 => Long(0),
        _ => return None,
    })
}
