//! The first battery's block. It has nameplate powers, and no live limits.

use super::BATTERY_W;
use crate::sim::battery::Battery;
use crate::sim::models::View;
use crate::sim::models::electrics::{battery_a, by_direction};
use crate::sim::registers::Register::{self, Long, Word};

pub fn register(view: &View, address: u16) -> Option<Register> {
    let (house, battery) = (view.house, &view.house.battery);
    Some(match address {
        0xE100..=0xE10F => Register::text("SolarEdge", address - 0xE100),
        0xE110..=0xE11F => Register::text("BAT-10K1P", address - 0xE110),
        0xE130..=0xE13F => view.serial_after("BT", address - 0xE130),
        0xE140 => Word(15),
        0xE142 | 0xE17E => Register::f32(battery.capacity_kwh * 1000.0),
        0xE144 | 0xE146 | 0xE148 | 0xE14A => Register::f32(BATTERY_W),
        0xE16C | 0xE16E => Register::f32(Battery::TEMPERATURE_C),
        0xE170 => Register::f32(battery.voltage_v()),
        // As captured, the current's sign is the opposite of the power's.
        0xE172 => Register::f32(battery_a(house)),
        0xE174 => Register::f32(0.0 - house.flows.battery_w),
        // The low halves of two u64.
        0xE176 => Register::u32(house.lifetime.discharge_kwh * 1000.0),
        0xE17A => Register::u32(house.lifetime.charge_kwh * 1000.0),
        0xE180 => Register::f32(battery.capacity_kwh * 10.0 * Battery::HEALTH_PCT),
        0xE182 => Register::f32(Battery::HEALTH_PCT),
        0xE184 => Register::f32(battery.soc_pct),
        0xE186 => Long(by_direction(house, 3, 7, 4)),
        _ => return None,
    })
}
