//! A meter that is a SunSpec device of its own. Import is positive.

use super::{Block, Chain, Format, points};
use crate::profile::Table;
use crate::sim::models::{Dialect, Model, View};
use crate::sim::registers::Register;

pub struct GridMeter {
    chain: Chain,
    maker: &'static str,
    unit: u8,
}

impl GridMeter {
    pub fn new(format: Format, maker: &'static str, unit: u8) -> Self {
        Self { chain: Chain::new(&[Block::Common(65), Block::Meter(format)]), maker, unit }
    }

    pub fn alone(format: Format) -> Self {
        Self::new(format, "Simulated", 1)
    }
}

impl Model for GridMeter {
    fn dialect(&self) -> Dialect {
        Dialect { unit: self.unit, refuses_gaps: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        if view.table != Table::Holding {
            return None;
        }
        self.chain.register(address, |block, offset| match block {
            Block::Meter(Format::Integer) => points::meter(view, 1.0, offset),
            Block::Meter(Format::Float) => points::float_meter(view, offset),
            _ => points::common(view, self.maker, "Smart Meter 63A", offset),
        })
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        self.chain.blank(table, address)
    }
}
