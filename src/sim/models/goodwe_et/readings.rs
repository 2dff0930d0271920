//! What a GoodWe ET shows. Export and discharge are positive.

use super::RATED_W;
use crate::sim::battery::Battery;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::models::electrics::{
    CABINET_C, STRING_V, battery_a, by_direction, grid_hz, grid_v, grid_w, inverter_a, inverter_w,
    string_a,
};
use crate::sim::registers::Register::{self, Long, Word};

pub fn identity(view: &View, address: u16) -> Option<Register> {
    Some(match address {
        35000 => Word(1),
        35001 => Register::u16(RATED_W),
        35002 => Word(254),
        35003..=35010 => view.serial_after("9010KETU", address - 35003),
        35011..=35015 => Register::text("GW10K-ET  ", address - 35011),
        35016 | 35017 => Word(6),
        35019 => Word(17),
        35021..=35032 => Register::text("04029-06-S1102041-17-S00", address - 35021),
        _ => return None,
    })
}

pub fn running(view: &View, stopped: bool, address: u16) -> Option<Register> {
    let house = view.house;
    let (flows, lifetime, today) = (&house.flows, &house.lifetime, &house.today);
    Some(match address {
        35103 | 35107 => Register::u16(STRING_V * 10.0),
        35104 | 35108 => Register::u16(string_a(flows.pv_w) * 10.0),
        35105 | 35109 => Register::u32(flows.pv_w / 2.0),
        35120 => Word(if flows.pv_w > 0.0 { 0x0202 } else { 0 }),
        35121..=35135 => return phase(house, (address - 35121) / 5, (address - 35121) % 5),
        35136 => Word((!flows.off_grid).into()),
        35137 => Register::i32(flows.inverter_w()),
        35139 => Register::i32(-flows.grid_w()),
        35171 => Register::i32(flows.inverter_w() + flows.grid_w()),
        35174 | 35176 => Register::i16(CABINET_C * 10.0),
        35180 => Register::u16(house.battery.voltage_v() * 10.0),
        35181 => Register::i16(battery_a(house) * 10.0),
        35182 => Register::i32(flows.battery_w),
        35184 => Word(by_direction(house, 3, 1, 2)),
        35187 if view.fault_bits != 0 => Word(3),
        35187 if stopped => Word(0),
        35187 => Word(if flows.off_grid { 2 } else { 1 }),
        35189 => Long(view.fault_bits),
        35191 => Register::u32(lifetime.pv_kwh * 10.0),
        35193 => Register::u32(today.pv_kwh * 10.0),
        35195 => Register::u32(lifetime.ac_out_kwh * 10.0),
        35199 => Register::u16(today.ac_out_kwh * 10.0),
        35200 => Register::u32(lifetime.ac_in_kwh * 10.0),
        35202 => Register::u16(today.ac_in_kwh * 10.0),
        35203 => Register::u32(lifetime.load_kwh * 10.0),
        35205 => Register::u16(today.load_kwh * 10.0),
        35206 => Register::u32(lifetime.charge_kwh * 10.0),
        35208 => Register::u16(today.charge_kwh * 10.0),
        35209 => Register::u32(lifetime.discharge_kwh * 10.0),
        35211 => Register::u16(today.discharge_kwh * 10.0),
        _ => return None,
    })
}

fn phase(house: &House, phase: u16, index: u16) -> Option<Register> {
    Some(match index {
        0 => Register::u16(grid_v(house, phase) * 10.0),
        1 => Register::u16(inverter_a(house, phase) * 10.0),
        2 => Register::u16(grid_hz(house) * 100.0),
        3 => Register::i32(inverter_w(house, phase)),
        _ => return None,
    })
}

pub fn meter_and_bms(house: &House, address: u16) -> Option<Register> {
    let battery = &house.battery;
    Some(match address {
        36000 | 36004 | 36043 | 37002 => Word(1),
        36005..=36007 => Register::i16(-grid_w(house, address - 36005)),
        36008 => Register::i16(-house.flows.grid_w()),
        36014 => Register::u16(grid_hz(house) * 100.0),
        36015 => Register::f32(house.lifetime.export_kwh * 1000.0),
        36017 => Register::f32(house.lifetime.import_kwh * 1000.0),
        36019 | 36021 | 36023 => Register::i32(-grid_w(house, (address - 36019) / 2)),
        36025 => Register::i32(-house.flows.grid_w()),
        37000 => Word(255),
        37003 => Register::i16(Battery::TEMPERATURE_C * 10.0),
        37004 => Register::u16(battery.charge_limit_a),
        37005 => Register::u16(battery.discharge_limit_a),
        37007 => Register::u16(battery.soc_pct),
        37008 => Register::u16(Battery::HEALTH_PCT),
        _ => return None,
    })
}
