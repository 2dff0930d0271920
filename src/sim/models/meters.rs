//! Grid meters. Import is positive, and the house draws no reactive power.

use super::{Dialect, Model, View};
use crate::profile::Table;
use crate::sim::house::House;
use crate::sim::registers::Register;

const LINE_TO_LINE: f64 = 1.732;

#[derive(Clone, Copy, PartialEq)]
pub enum Meter {
    Sdm630,
    /// It sees the whole house as one phase.
    Sdm120,
    Dtsu666,
    ShellyPro3em,
}

impl Model for Meter {
    fn dialect(&self) -> Dialect {
        let plain = Dialect::PLAIN;
        match self {
            Self::Sdm630 | Self::Sdm120 => {
                Dialect { functions: &[3, 4], max_registers: 80, even_addresses: true, ..plain }
            }
            Self::Dtsu666 => Dialect { functions: &[3], ..plain },
            Self::ShellyPro3em => Dialect { functions: &[4], low_word_first: true, ..plain },
        }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match (self, view.table) {
            (Self::Sdm630, Table::Input) => sdm630(view.house, address).map(Register::f32),
            (Self::Sdm120, Table::Input) => sdm120(view.house, address).map(Register::f32),
            (Self::Sdm630 | Self::Sdm120, Table::Holding) => self.eastron_setup(view, address),
            (Self::Dtsu666, Table::Holding) => dtsu666(view.house, address),
            (Self::ShellyPro3em, Table::Input) => shelly(view, address),
            _ => None,
        }
    }
}

impl Meter {
    fn eastron_setup(self, view: &View, address: u16) -> Option<Register> {
        Some(match address {
            0x14 => Register::f32(1.0),
            0x1C => Register::f32(2.0),
            0xFC00 => Register::Long(view.serial_number()),
            0xFC02 => Register::Word(if self == Self::Sdm630 { 0x70 } else { 0x20 }),
            0xFC03 => Register::Word(0x0102),
            _ => return None,
        })
    }
}

fn current_a(house: &House, phase: usize) -> f64 {
    house.flows.grid_phases_w[phase].abs() / House::PHASE_V[phase]
}

fn total_current_a(house: &House) -> f64 {
    (0..3).map(|phase| current_a(house, phase)).sum()
}

fn apparent_va(house: &House) -> f64 {
    house.flows.grid_phases_w.iter().map(|power_w| power_w.abs()).sum()
}

/// The phase of a value in a run of three floats.
fn phase_from(first: u16, address: u16) -> usize {
    usize::from(address - first) / 2
}

fn sdm630(house: &House, address: u16) -> Option<f64> {
    let (phases_w, energy) = (house.flows.grid_phases_w, &house.lifetime);
    let phase = |first| phase_from(first, address);
    Some(match address {
        _ if address % 2 == 1 => return None,
        0x00..=0x04 => House::PHASE_V[phase(0x00)],
        0x06..=0x0A => current_a(house, phase(0x06)),
        0x0C..=0x10 => phases_w[phase(0x0C)],
        0x12..=0x16 => phases_w[phase(0x12)].abs(),
        0x1E..=0x22 => phases_w[phase(0x1E)].signum(),
        0x18..=0x1C | 0x24..=0x28 | 0x3C | 0x42 | 0x4C | 0x4E | 0xE0 | 0x158 => 0.0,
        0x2A => House::PHASE_V[0],
        0x2E => total_current_a(house) / 3.0,
        0x30 => total_current_a(house),
        0x34 => house.flows.grid_w(),
        0x38 => apparent_va(house),
        0x3E => house.flows.grid_w().signum(),
        0x46 => House::FREQUENCY_HZ,
        0x48 => energy.import_kwh,
        0x4A => energy.export_kwh,
        0x54 => house.flows.grid_w().max(0.0),
        0xC8..=0xCC => House::PHASE_V[phase(0xC8)] * LINE_TO_LINE,
        0xCE => House::PHASE_V[0] * LINE_TO_LINE,
        0xEA..=0xF4 | 0xF8 | 0xFA => 1.8,
        0x156 => energy.import_kwh + energy.export_kwh,
        0x15A..=0x15E => energy.import_kwh / 3.0,
        0x160..=0x164 => energy.export_kwh / 3.0,
        0x166..=0x16A => (energy.import_kwh + energy.export_kwh) / 3.0,
        _ => return None,
    })
}

fn sdm120(house: &House, address: u16) -> Option<f64> {
    let grid_w = house.flows.grid_w();
    match address {
        0x06 => Some(grid_w.abs() / House::PHASE_V[0]),
        0x0C => Some(grid_w),
        0x12 => Some(grid_w.abs()),
        0x1E => Some(grid_w.signum()),
        0x00 | 0x18 | 0x24 | 0x46..=0x4E | 0x156 | 0x158 => sdm630(house, address),
        _ => None,
    }
}

fn dtsu666(house: &House, address: u16) -> Option<Register> {
    let phases_w = house.flows.grid_phases_w;
    let phase = |first| phase_from(first, address);
    Some(Register::f32(match address {
        0x0000 => return Some(Register::Word(204)),
        0x0006 => return Some(Register::Word(1)),
        0x0007 => return Some(Register::Word(10)),
        _ if address % 2 == 1 => return None,
        0x101E => house.lifetime.import_kwh,
        0x1020..=0x1024 => house.lifetime.import_kwh / 3.0,
        0x1028 => house.lifetime.export_kwh,
        0x102A..=0x102E => house.lifetime.export_kwh / 3.0,
        0x2000..=0x2004 => House::PHASE_V[phase(0x2000)] * LINE_TO_LINE * 10.0,
        0x2006..=0x200A => House::PHASE_V[phase(0x2006)] * 10.0,
        0x200C..=0x2010 => current_a(house, phase(0x200C)) * 1000.0,
        0x2012 => house.flows.grid_w() * 10.0,
        0x2014..=0x2018 => phases_w[phase(0x2014)] * 10.0,
        0x201A..=0x2020 => 0.0,
        0x202A..=0x2030 => 1000.0,
        0x2044 => House::FREQUENCY_HZ * 100.0,
        0x2050 => house.flows.grid_w().max(0.0) * 10.0,
        _ => return None,
    }))
}

fn shelly(view: &View, address: u16) -> Option<Register> {
    let house = view.house;
    let (import_wh, export_wh) = (house.lifetime.import_kwh * 1e3, house.lifetime.export_kwh * 1e3);
    Some(match address {
        0..=5 => Register::text(view.serial, address),
        6..=15 => Register::text("SPEM-003CEBEU", address - 6),
        16..=47 => Register::text("Simulated meter", address - 16),
        1000 | 1160 => Register::Long((house.unix_us / 1_000_000) as u32),
        1002..=1006 => Register::Word((view.fault_bits >> (address - 1002)) as u16 & 1),
        1007 => Register::f32(0.0),
        1009 | 1010 => Register::Word(0),
        1011 => Register::f32(total_current_a(house)),
        1013 => Register::f32(house.flows.grid_w()),
        1015 => Register::f32(apparent_va(house)),
        1020..=1079 => {
            let phase = usize::from(address - 1020) / 20;
            let power_w = house.flows.grid_phases_w[phase];
            match address % 20 {
                0 => Register::f32(House::PHASE_V[phase]),
                2 => Register::f32(current_a(house, phase)),
                4 => Register::f32(power_w),
                6 => Register::f32(power_w.abs()),
                8 => Register::f32(1.0),
                10..=12 => Register::Word(0),
                13 => Register::f32(House::FREQUENCY_HZ),
                _ => return None,
            }
        }
        1162 => Register::f32(import_wh),
        1164 => Register::f32(export_wh),
        1170..=1229 => Register::f32(match (address - 1170) % 20 {
            0 | 2 | 12 => import_wh / 3.0,
            4 | 6 | 14 => export_wh / 3.0,
            8 | 10 => 0.0,
            _ => return None,
        }),
        _ => return None,
    })
}
