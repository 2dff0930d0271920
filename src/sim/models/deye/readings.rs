//! What a Deye shows. Import and discharge are positive.

use super::Variant;
use crate::sim::battery::Battery;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::models::electrics::{
    CABINET_C, STRING_V, battery_a, grid_a, grid_hz, grid_v, grid_w, inverter_a, inverter_w,
    phase_v, string_a,
};
use crate::sim::registers::Register::{self, Long, Word};

pub fn one_phase(view: &View, address: u16) -> Option<Register> {
    let house = view.house;
    let (flows, battery) = (&house.flows, &house.battery);
    let (lifetime, today) = (&house.lifetime, &house.today);
    Some(match address {
        0 => Word(3),
        1..=7 => identity(view, address),
        16 => Register::u32(Variant::OnePhase.rated_w() * 10.0),
        43 => Word(1),
        59 => state(view),
        70 => Register::u16(today.charge_kwh * 10.0),
        71 => Register::u16(today.discharge_kwh * 10.0),
        72 => Register::u32(lifetime.charge_kwh * 10.0),
        74 => Register::u32(lifetime.discharge_kwh * 10.0),
        76 => Register::u16(today.import_kwh * 10.0),
        77 => Register::u16(today.export_kwh * 10.0),
        // The frequency lies between the two words of the import.
        78 => low(lifetime.import_kwh * 10.0),
        79 => Register::u16(grid_hz(house) * 100.0),
        80 => high(lifetime.import_kwh * 10.0),
        81 => Register::u32(lifetime.export_kwh * 10.0),
        84 => Register::u16(today.load_kwh * 10.0),
        85 => Register::u32(lifetime.load_kwh * 10.0),
        90 | 91 => temperature(CABINET_C),
        96 => Register::u32(lifetime.pv_kwh * 10.0),
        103 => Long(view.fault_bits),
        108 => Register::u16(today.pv_kwh * 10.0),
        109 | 111 => Register::u16(STRING_V * 10.0),
        110 | 112 => Register::u16(string_a(flows.pv_w) * 10.0),
        150 | 152 => Register::u16(grid_v(house, 0) * 10.0),
        154 | 156 | 157 => Register::u16(phase_v(0) * 10.0),
        160 | 162 => Register::i16(flows.grid_w().abs() / phase_v(0) * 100.0),
        164 => Register::i16(flows.inverter_w().abs() / phase_v(0) * 100.0),
        167 | 169 | 170 | 172 => Register::i16(flows.grid_w()),
        173 | 175 => Register::i16(flows.inverter_w()),
        176 | 178 => Register::i16(flows.inverter_w() + flows.grid_w()),
        182 => temperature(Battery::TEMPERATURE_C),
        183 => Register::u16(battery.voltage_v() * 100.0),
        184 => Register::u16(battery.soc_pct),
        186 | 187 => Register::u16(flows.pv_w / 2.0),
        190 => Register::i16(flows.battery_w),
        191 => Register::i16(battery_a(house) * 100.0),
        192 | 193 => Register::u16(House::FREQUENCY_HZ * 100.0),
        194 => Word((!house.is_grid_down).into()),
        312 => Register::u16(battery.full_v() * 100.0),
        314 => Register::u16(battery.charge_limit_a),
        315 => Register::u16(battery.discharge_limit_a),
        _ => return None,
    })
}

pub fn three_phase(view: &View, variant: Variant, address: u16) -> Option<Register> {
    let house = view.house;
    let (flows, battery) = (&house.flows, &house.battery);
    let (lifetime, today) = (&house.lifetime, &house.today);
    Some(match address {
        0 => Word(if variant == Variant::HighVoltage { 6 } else { 5 }),
        1..=7 => identity(view, address),
        20 => Register::u32(variant.rated_w() * 10.0),
        80 => Word(1),
        210 => Register::u16(battery.full_v() * variant.counts_a_volt()),
        211 => Register::u16(battery.empty_v() * variant.counts_a_volt()),
        212 | 218 => Register::u16(battery.charge_limit_a),
        213 | 219 => Register::u16(battery.discharge_limit_a),
        214 | 588 => Register::u16(battery.soc_pct),
        215 | 587 => Register::u16(battery.voltage_v() * variant.counts_a_volt()),
        217 | 586 => temperature(Battery::TEMPERATURE_C),
        500 => state(view),
        514 => Register::u16(today.charge_kwh * 10.0),
        515 => Register::u16(today.discharge_kwh * 10.0),
        516 => Register::u32(lifetime.charge_kwh * 10.0),
        518 => Register::u32(lifetime.discharge_kwh * 10.0),
        520 => Register::u16(today.import_kwh * 10.0),
        521 => Register::u16(today.export_kwh * 10.0),
        522 => Register::u32(lifetime.import_kwh * 10.0),
        524 => Register::u32(lifetime.export_kwh * 10.0),
        526 => Register::u16(today.load_kwh * 10.0),
        527 => Register::u32(lifetime.load_kwh * 10.0),
        529 => Register::u16(today.pv_kwh * 10.0),
        534 => Register::u32(lifetime.pv_kwh * 10.0),
        540 | 541 => temperature(CABINET_C),
        // The inverter's relay, and the grid's.
        552 => Word(if house.is_grid_down { 0b001 } else { 0b101 }),
        555 => Long(view.fault_bits),
        590 => Register::i16(flows.battery_w / variant.watts_a_count()),
        591 => Register::i16(battery_a(house) * 100.0),
        672 | 673 => Register::u16(flows.pv_w / 2.0 / variant.watts_a_count()),
        676 | 678 => Register::u16(STRING_V * 10.0),
        677 | 679 => Register::u16(string_a(flows.pv_w) * 10.0),
        _ => return three_phase_ac(house, address),
    })
}

/// The powers come in fours, the phases and then their sum, with the high words far off.
fn three_phase_ac(house: &House, address: u16) -> Option<Register> {
    let four = |phase_w: fn(&House, u16) -> f64, first: u16| match address - first {
        3 => (0..3).map(|phase| phase_w(house, phase)).sum(),
        phase => phase_w(house, phase),
    };
    let load_w = |house: &House, phase| inverter_w(house, phase) + grid_w(house, phase);
    Some(match address {
        598..=600 => Register::u16(grid_v(house, address - 598) * 10.0),
        604..=607 => low(four(grid_w, 604)),
        609 => Register::u16(grid_hz(house) * 100.0),
        610..=615 => Register::i16(grid_a(house, (address - 610) % 3) * 100.0),
        616..=619 => low(four(grid_w, 616)),
        622..=625 => low(four(grid_w, 622)),
        627..=629 => Register::u16(phase_v(address - 627) * 10.0),
        630..=632 => Register::i16(inverter_a(house, address - 630) * 100.0),
        633..=636 => low(four(inverter_w, 633)),
        638 | 655 => Register::u16(House::FREQUENCY_HZ * 100.0),
        644..=646 => Register::u16(phase_v(address - 644) * 10.0),
        650..=653 => low(four(load_w, 650)),
        656..=659 => high(four(load_w, 656)),
        687..=690 => high(four(grid_w, 687)),
        691..=694 => high(four(inverter_w, 691)),
        700..=703 => high(four(grid_w, 700)),
        705..=708 => high(four(grid_w, 705)),
        _ => return None,
    })
}

fn identity(view: &View, address: u16) -> Register {
    match address {
        1 => Word(1),
        2 => Word(0x0201),
        _ => view.serial_after("22", address - 3),
    }
}

fn state(view: &View) -> Register {
    Word(if view.fault_bits == 0 { 2 } else { 4 })
}

fn temperature(celsius: f64) -> Register {
    Register::u16(1000.0 + celsius * 10.0)
}

fn low(raw: f64) -> Register {
    Word(raw.round() as i32 as u16)
}

fn high(raw: f64) -> Register {
    Word((raw.round() as i32 >> 16) as u16)
}
