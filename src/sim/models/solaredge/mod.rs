//! SolarEdge StorEdge: SunSpec for the inverter and its meter, and blocks of its own from
//! 0xE000, where the low word comes first.

mod battery;
mod control;
#[cfg(test)]
mod tests;

use super::sunspec::points::{self, Output};
use super::sunspec::{Block, Chain, Format};
use super::{Dialect, Hybrid, Model, View};
use crate::profile::Table;
use crate::sim::device::Refusal;
use crate::sim::house::House;
use crate::sim::registers::Register::{self, Word};
use control::Control;

/// The battery's nameplate, each way.
const BATTERY_W: f64 = 5000.0;

pub struct SolarEdge {
    chain: Chain,
    control: Control,
}

impl SolarEdge {
    pub fn new() -> Self {
        let chain = Chain::new(&[
            Block::Common(65),
            Block::Inverter(Format::Integer),
            Block::MeterCommon,
            Block::Meter(Format::Integer),
        ]);
        Self { chain, control: Control::new() }
    }

    fn point(&self, view: &View, block: Block, offset: u16) -> Option<Register> {
        match block {
            Block::Common(_) => points::common(view, "SolarEdge ", "SE10K-RWS48BEN4", offset),
            // The maker's own code.
            Block::Inverter(_) if offset == 39 => Some(Word(view.fault_bits as u16)),
            Block::Inverter(format) => {
                Output::of_hybrid(view.house, self.control.cap_w()).point(view, format, offset)
            }
            Block::MeterCommon => points::common(view, "WattNode", "WND-3Y-400-MB", offset),
            _ => points::meter(view, -1.0, offset),
        }
    }
}

impl Model for SolarEdge {
    fn dialect(&self) -> Dialect {
        Dialect::PLAIN
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        match address {
            _ if view.table != Table::Holding => None,
            ..0xE000 => self.chain.register(address, |block, at| self.point(view, block, at)),
            0xE100..=0xE1FF => battery::register(view, address).map(Register::swapped),
            _ => self.control.register(address),
        }
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        match address {
            0xE100..=0xE199 | 0xF000..=0xF003 | 0xF100..=0xF1FF | 0xF300..=0xF327 => {
                (table == Table::Holding).then_some(0)
            }
            _ => self.chain.blank(table, address),
        }
    }

    fn write(&mut self, _house: &House, address: u16, words: &[u16]) -> Result<(), Refusal> {
        self.control.write(address, words)
    }

    fn persistent(&self, address: u16) -> bool {
        control::is_stored(address)
    }

    fn restart(&mut self) {
        self.control.restart();
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(&mut self.control)
    }
}
