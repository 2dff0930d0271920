//! A device that is known only from a capture. Its registers hold their words until they are
//! written, and the house plays no part.

use std::collections::BTreeMap;

use super::{Dialect, Model, View};
use crate::bus::capture::Capture;
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_ADDRESS, Refusal};
use crate::sim::house::House;
use crate::sim::registers::Register;

pub struct Captured {
    holding: BTreeMap<u16, u16>,
    input: BTreeMap<u16, u16>,
}

impl Captured {
    pub fn new(capture: &Capture) -> Self {
        Self { holding: capture.holding.clone(), input: capture.input.clone() }
    }
}

impl Model for Captured {
    fn dialect(&self) -> Dialect {
        // A 0 in the place of a register that was never read would be a value that never was.
        Dialect { functions: &[3, 4, 6, 16], refuses_gaps: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        let table = if view.table == Table::Holding { &self.holding } else { &self.input };
        table.get(&address).copied().map(Register::Word)
    }

    fn write(&mut self, _house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        let written = (first..=u16::MAX).zip(words.iter().copied());
        if !written.clone().all(|(address, _)| self.holding.contains_key(&address)) {
            return Err(ILLEGAL_ADDRESS);
        }
        self.holding.extend(written);
        Ok(())
    }
}
