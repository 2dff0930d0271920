//! A Sungrow's input registers.

use super::{EXTERNAL, FORCED, RATED_W, Sungrow};
use crate::sim::battery::Battery;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::models::electrics::{
    CABINET_C, STRING_V, battery_a, by_direction, grid_hz, grid_v, grid_w, inverter_a, string_a,
};
use crate::sim::registers::Register::{self, Long, Word};

impl Sungrow {
    pub(super) fn input(&self, view: &View, address: u16) -> Option<Register> {
        let house = view.house;
        let (flows, battery) = (&house.flows, &house.battery);
        let is_old = self.winet.is_some();
        Some(match address {
            4989..=4998 => Register::text(view.serial, address - 4989),
            4999 => Word(0x0E03),
            5000 => Register::u16(RATED_W / 100.0),
            5001 => Word(1),
            5007 => Register::i16(CABINET_C * 10.0),
            5010 | 5012 => Register::u16(STRING_V * 10.0),
            5011 | 5013 => Register::u16(string_a(flows.pv_w) * 10.0),
            5016 => Register::u32(flows.pv_w),
            5018..=5020 => Register::u16(grid_v(house, address - 5018) * 10.0),
            5034 => Word(1000),
            5035 => Register::u16(grid_hz(house) * if is_old { 100.0 } else { 10.0 }),
            5213 if !is_old => Register::i32(flows.battery_w),
            5241 if !is_old => Register::u16(grid_hz(house) * 100.0),
            5600 => Register::i32(flows.grid_w()),
            5602 | 5604 | 5606 => Register::i32(grid_w(house, (address - 5602) / 2)),
            5621 => Word(0),
            5622 => Register::u16(RATED_W / 10.0),
            5627 => Word(50),
            5630 => Register::i16(battery_a(house) * 10.0),
            5634 => Register::u16(battery.charge_limit_a),
            5635 => Register::u16(battery.discharge_limit_a),
            5638 => Register::u16(battery.capacity_kwh * 100.0),
            12999 => Word(self.state(view)),
            13000 => Word(flow_bits(house)),
            13007 => Register::i32(flows.inverter_w() + flows.grid_w()),
            13009 => Register::i32(-flows.grid_w()),
            13019 => Register::u16(battery.voltage_v() * 10.0),
            13020 if is_old => Register::u16(battery_a(house).abs() * 10.0),
            13020 => Register::i16(battery_a(house) * 10.0),
            13021 if is_old => Register::u16(flows.battery_w.abs()),
            13021 => Register::i16(flows.battery_w),
            13022 => Register::u16(battery.soc_pct * 10.0),
            13023 => Register::u16(Battery::HEALTH_PCT * 10.0),
            13024 => Register::i16(Battery::TEMPERATURE_C * 10.0),
            13030..=13032 => Register::i16(inverter_a(house, address - 13030) * 10.0),
            13033 => Register::i32(flows.inverter_w()),
            13049 => Long(view.fault_bits),
            _ => return counter(house, address),
        })
    }

    fn state(&self, view: &View) -> u16 {
        match self.mode() {
            _ if view.fault_bits != 0 => 0x0100,
            _ if self.is_shut_down() => 0x8000,
            _ if view.house.flows.off_grid => 0x1000,
            FORCED => 0x0800,
            EXTERNAL => 0x4000,
            _ => 0x0040,
        }
    }
}

fn flow_bits(house: &House) -> u16 {
    let flows = &house.flows;
    let bit = |index: u16, power_w: f64| u16::from(power_w >= 0.5) << index;
    bit(0, flows.pv_w)
        | by_direction(house, 1 << 1, 0, 1 << 2)
        | bit(3, flows.load_w())
        | bit(4, -flows.grid_w())
        | bit(5, flows.grid_w())
}

/// Each lifetime counter follows the day's.
fn counter(house: &House, address: u16) -> Option<Register> {
    let (today, lifetime) = (&house.today, &house.lifetime);
    Some(match address {
        13001 => Register::u16(today.pv_kwh * 10.0),
        13002 => Register::u32(lifetime.pv_kwh * 10.0),
        13025 => Register::u16(today.discharge_kwh * 10.0),
        13026 => Register::u32(lifetime.discharge_kwh * 10.0),
        13035 => Register::u16(today.import_kwh * 10.0),
        13036 => Register::u32(lifetime.import_kwh * 10.0),
        13039 => Register::u16(today.charge_kwh * 10.0),
        13040 => Register::u32(lifetime.charge_kwh * 10.0),
        13044 => Register::u16(today.export_kwh * 10.0),
        13045 => Register::u32(lifetime.export_kwh * 10.0),
        _ => return None,
    })
}
