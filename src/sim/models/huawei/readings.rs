//! What a SUN2000 shows. Export and charge are positive.

use super::{BATTERY_W, RATED_W};
use crate::sim::battery::Battery;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::models::electrics::{
    CABINET_C, STRING_V, battery_a, grid_a, grid_hz, grid_v, grid_w, inverter_a, line_v, phase_v,
    string_a,
};
use crate::sim::registers::Register::{self, Long, Word};

pub fn inverter(view: &View, cap_w: Option<f64>, address: u16) -> Option<Register> {
    let (house, flows) = (view.house, &view.house.flows);
    Some(match address {
        30000..=30014 => Register::text("SUN2000-10KTL-M1", address - 30000),
        30015..=30024 => Register::text(view.serial, address - 30015),
        30070 => Word(429),
        30071 | 30072 => Word(2),
        30073 | 30075 | 30077 => Register::u32(RATED_W),
        32003 => Long(flows.off_grid.into()),
        32008 | 32090 => Word(view.fault_bits as u16),
        32009 => Word((view.fault_bits >> 16) as u16),
        32016 | 32018 => Register::i16(STRING_V * 10.0),
        32017 | 32019 => Register::i16(string_a(flows.pv_w) * 100.0),
        32064 => Register::i32(flows.pv_w),
        32066..=32068 => Register::u16(line_v(address - 32066) * 10.0),
        32069..=32071 => Register::u16(phase_v(address - 32069) * 10.0),
        32072 | 32074 | 32076 => Register::i32(inverter_a(house, (address - 32072) / 2) * 1000.0),
        32080 | 32095 => Register::i32(flows.inverter_w()),
        32084 => Word(1000),
        32085 => Register::u16(House::FREQUENCY_HZ * 100.0),
        32087 => Register::i16(CABINET_C * 10.0),
        32089 => Word(state(view, cap_w)),
        32106 => Register::u32(house.lifetime.ac_out_kwh * 100.0),
        32108 => Register::u32(house.lifetime.pv_kwh * 100.0),
        32114 => Register::u32(house.today.ac_out_kwh * 100.0),
        _ => return None,
    })
}

fn state(view: &View, cap_w: Option<f64>) -> u16 {
    let flows = &view.house.flows;
    if view.fault_bits != 0 {
        0x0300
    } else if flows.off_grid {
        0x0203
    } else if cap_w.is_some() {
        0x0201
    } else if flows.pv_w < 0.5 && flows.battery_w.abs() < 0.5 {
        0xA000
    } else {
        0x0200
    }
}

pub fn meter(house: &House, address: u16) -> Option<Register> {
    Some(match address {
        37100 | 37125 => Word(1),
        37101 | 37103 | 37105 => Register::i32(grid_v(house, (address - 37101) / 2) * 10.0),
        37107 | 37109 | 37111 => Register::i32(-grid_a(house, (address - 37107) / 2) * 100.0),
        37113 => Register::i32(-house.flows.grid_w()),
        37118 => Register::i16(grid_hz(house) * 100.0),
        37119 => Register::i32(house.lifetime.export_kwh * 100.0),
        37121 => Register::i32(house.lifetime.import_kwh * 100.0),
        37132 | 37134 | 37136 => Register::i32(-grid_w(house, (address - 37132) / 2)),
        _ => return None,
    })
}

/// With one battery, its own block and the sum of all agree.
pub fn storage(house: &House, address: u16) -> Option<Register> {
    let battery = &house.battery;
    Some(match address {
        // Running, and a LUNA2000.
        37000 | 37762 | 47000 => Word(2),
        37001 | 37765 => Register::i32(-house.flows.battery_w),
        37003 | 37763 => Register::u16(battery.voltage_v() * 10.0),
        37004 | 37760 => Register::u16(battery.soc_pct * 10.0),
        37007 | 37009 | 37046 | 37048 => Long(BATTERY_W),
        37015 | 37784 => Register::u32(house.today.charge_kwh * 100.0),
        37017 | 37786 => Register::u32(house.today.discharge_kwh * 100.0),
        37021 | 37764 => Register::i16(-battery_a(house) * 10.0),
        37022 => Register::i16(Battery::TEMPERATURE_C * 10.0),
        37066 | 37780 => Register::u32(house.lifetime.charge_kwh * 100.0),
        37068 | 37782 => Register::u32(house.lifetime.discharge_kwh * 100.0),
        37758 => Register::u32(battery.capacity_kwh * 1000.0),
        _ => return None,
    })
}
