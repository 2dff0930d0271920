//! Volts, amps and temperatures to go with the house's powers. Phases count from 0.

use crate::sim::house::House;

/// Every array has two equal strings.
pub const STRING_V: f64 = 520.0;
pub const CABINET_C: f64 = 38.5;

pub fn string_a(pv_w: f64) -> f64 {
    pv_w / 2.0 / STRING_V
}

/// At the inverter's own port, which stays live in an outage.
pub fn phase_v(phase: u16) -> f64 {
    House::PHASE_V[usize::from(phase)]
}

pub fn line_v(phase: u16) -> f64 {
    phase_v(phase) * 3_f64.sqrt()
}

pub fn grid_v(house: &House, phase: u16) -> f64 {
    if house.is_grid_down { 0.0 } else { phase_v(phase) }
}

pub fn grid_hz(house: &House) -> f64 {
    if house.is_grid_down { 0.0 } else { House::FREQUENCY_HZ }
}

/// Import is positive.
pub fn grid_w(house: &House, phase: u16) -> f64 {
    house.flows.grid_phases_w[usize::from(phase)]
}

pub fn grid_a(house: &House, phase: u16) -> f64 {
    grid_w(house, phase) / phase_v(phase)
}

pub fn inverter_w(house: &House, phase: u16) -> f64 {
    house.flows.inverter_phases_w[usize::from(phase)]
}

pub fn inverter_a(house: &House, phase: u16) -> f64 {
    inverter_w(house, phase).abs() / phase_v(phase)
}

/// Discharge is positive.
pub fn battery_a(house: &House) -> f64 {
    house.flows.battery_w / house.battery.voltage_v()
}

/// A device's own words for what the battery does.
pub fn by_direction<T>(house: &House, charging: T, idle: T, discharging: T) -> T {
    match house.flows.battery_w {
        ..-0.5 => charging,
        0.5.. => discharging,
        _ => idle,
    }
}
