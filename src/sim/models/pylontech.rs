//! A Pylontech high-voltage BMS with one stack, as OpenEMS and ha-solarman read it.
//! Its currents are positive for charge, so the discharge limit is negative.

use super::{Dialect, Model, View};
use crate::sim::battery::Battery;
use crate::sim::registers::Register::{self, Word};

const CELLS_A_MODULE: f64 = 16.0;
/// How far the first stack's copy of the system's block lies behind it.
const STACK_OFFSET: u16 = 0x0300;

pub struct Pylontech;

impl Model for Pylontech {
    fn dialect(&self) -> Dialect {
        Dialect { functions: &[3], ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match address {
            0x1000..=0x1004 => Some(Register::text("PYLON", address - 0x1000)),
            0x1005..=0x1009 => Some(Register::text("Force_H2", address - 0x1005)),
            0x100A => Some(Word(0x0106)),
            0x100B | 0x100C => Some(Word(1)),
            0x1100..=0x1149 => system(view, address),
            0x1400..=0x1449 => system(view, address - STACK_OFFSET),
            0x1450..=0x145F => Some(Register::text(view.serial, address - 0x1450)),
            _ => None,
        }
    }
}

fn system(view: &View, address: u16) -> Option<Register> {
    let (house, battery) = (view.house, &view.house.battery);
    let module_v = battery.cell_v() * CELLS_A_MODULE;
    Some(match address {
        0x1100 => Word(status(view)),
        0x1101 => Word(view.fault_bits as u16),
        0x1102 | 0x1130 | 0x1132 | 0x1149 => Word(0),
        0x1103 => Register::u16(battery.voltage_v() * 10.0),
        0x1104 => Register::i32(-house.flows.battery_w / battery.voltage_v() * 100.0),
        0x1106 => Register::i16(Battery::TEMPERATURE_C * 10.0),
        0x1107 => Register::u16(battery.soc_pct),
        0x1108 => Register::u16(house.lifetime.discharge_kwh / battery.capacity_kwh),
        0x1109 => Register::u16(battery.full_v() * 10.0),
        0x110A => Register::i32(battery.charge_limit_a * 100.0),
        0x110C => Register::u16(battery.empty_v() * 10.0),
        0x110D => Register::i32(-battery.discharge_limit_a * 100.0),
        0x110F => Word(0b11),
        0x1110 => Register::u16(battery.cell_v() * 1000.0 + 6.0),
        0x1111 => Register::u16(battery.cell_v() * 1000.0 - 6.0),
        0x1112 | 0x1116 | 0x111A | 0x111E => Word(0),
        0x1113 | 0x1117 | 0x111B | 0x111F | 0x1131 => Word(1),
        0x1114 | 0x111C => Register::i16((Battery::TEMPERATURE_C + 1.0) * 10.0),
        0x1115 | 0x111D => Register::i16((Battery::TEMPERATURE_C - 1.0) * 10.0),
        0x1118 => Register::u16(module_v * 100.0 + 2.0),
        0x1119 => Register::u16(module_v * 100.0 - 2.0),
        0x1120 => Register::u16(Battery::HEALTH_PCT),
        0x1121 => Register::u32(battery.capacity_kwh * battery.soc_pct * 10.0),
        0x1123 | 0x1127 => Register::u32(house.today.charge_kwh * 1000.0),
        0x1125 | 0x1129 => Register::u32(house.today.discharge_kwh * 1000.0),
        0x112B => Register::u32(house.lifetime.charge_kwh),
        0x112D => Register::u32(house.lifetime.discharge_kwh),
        0x112F => Word((battery.asks_for_charge || battery.soc_pct < 3.0).into()),
        0x1136 => Register::u16(battery.cells() / CELLS_A_MODULE),
        0x1137 => Register::u16(battery.cells()),
        0x1138 => Word((view.fault_bits != 0 || battery.soc_pct >= 100.0).into()),
        0x1139 => Word((view.fault_bits != 0 || battery.soc_pct <= 0.0).into()),
        0x1148 => Word(5000),
        _ => return None,
    })
}

/// The state as a number in the low three bits, and again as a flag.
fn status(view: &View) -> u16 {
    let state = match view.house.flows.battery_w {
        ..=-0.5 => 1 | 1 << 11,
        0.5.. => 2 | 1 << 12,
        _ => 3 | 1 << 10,
    };
    state | u16::from(view.fault_bits != 0) << 3
}
