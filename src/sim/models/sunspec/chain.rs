//! Where each model lies, and what its points read as when they have no value.

use crate::profile::Table;
use crate::sim::registers::Register::{self, Long, Word};

const MARKER: u16 = 40000;
const NO_SIGNED: u16 = 0x8000;
const NO_UNSIGNED: u16 = 0xFFFF;
const NAN_HIGH: u16 = 0x7FC0;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Integer,
    Float,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Block {
    /// With its length.
    Common(u16),
    /// A second model 1, which starts a meter within an inverter's chain.
    MeterCommon,
    /// A maker's own model, which a reader must skip.
    Unknown,
    Inverter(Format),
    Nameplate,
    Basic,
    Status,
    Controls,
    Storage,
    /// With their number.
    Strings(u16),
    Meter(Format),
    NewControls,
}

impl Block {
    fn id_and_length(self) -> (u16, u16) {
        match self {
            Self::Common(length) => (1, length),
            Self::MeterCommon => (1, 65),
            Self::Unknown => (64_901, 13),
            Self::Inverter(Format::Integer) => (103, 50),
            Self::Inverter(Format::Float) => (113, 60),
            Self::Nameplate => (120, 26),
            Self::Basic => (121, 30),
            Self::Status => (122, 44),
            Self::Controls => (123, 24),
            Self::Storage => (124, 24),
            Self::Strings(count) => (160, 8 + 20 * count),
            Self::Meter(Format::Integer) => (203, 105),
            Self::Meter(Format::Float) => (213, 124),
            Self::NewControls => (704, 65),
        }
    }

    /// It depends on the point's type. Counters and strings have 0, and so have quiet event bits.
    fn no_value(self, offset: u16) -> u16 {
        use Format::{Float, Integer};
        match (self, offset) {
            (Self::Common(_), 67) => NO_SIGNED,
            (Self::Common(_) | Self::MeterCommon, _) => 0,
            // It looks like the start of an inverter model to a reader that does not skip.
            (Self::Unknown, _) => 103,
            (Self::Inverter(Integer), 2..=5 | 7..=12 | 16 | 27 | 29 | 38 | 39) => NO_UNSIGNED,
            (Self::Inverter(Float), 48 | 49) => NO_UNSIGNED,
            (Self::Inverter(Integer), 40..) | (Self::Inverter(Float), 50..) => 0,
            (Self::Inverter(Float) | Self::Meter(Float), _) => {
                [NAN_HIGH, 0][usize::from(offset % 2)]
            }
            (Self::Nameplate, 5 | 12 | 19 | 21 | 23 | 25) => NO_UNSIGNED,
            (Self::Basic, 3 | 5..=7 | 12 | 17..=21) => NO_UNSIGNED,
            (Self::Status, 5..=28 | 37..=40) => 0,
            (Self::Status, 31 | 33..=36 | 41..=44) => NO_UNSIGNED,
            (Self::Controls, 11..=14 | 18..=22) | (Self::Storage, 6 | 9) => NO_UNSIGNED,
            (Self::Strings(_), 10..) if offset % 20 == 6 => NO_SIGNED,
            (Self::Strings(_), _) => NO_UNSIGNED,
            (Self::Meter(Integer), 38..=53 | 55..=70 | 72..=103) => 0,
            (Self::NewControls, 39 | 41) => 0,
            (Self::NewControls, 38 | 40 | 42 | 43 | 53..=58) => NO_SIGNED,
            (Self::NewControls, _) => NO_UNSIGNED,
            _ => NO_SIGNED,
        }
    }
}

pub struct Chain {
    /// Each with the address of its id.
    blocks: Vec<(u16, Block)>,
    end: u16,
}

impl Chain {
    pub fn new(blocks: &[Block]) -> Self {
        let mut chain = Self { blocks: Vec::new(), end: MARKER + 2 };
        for block in blocks {
            chain.blocks.push((chain.end, *block));
            chain.end += 2 + block.id_and_length().1;
        }
        chain
    }

    /// The model that holds an address, and the offset in it.
    pub fn locate(&self, address: u16) -> Option<(Block, u16)> {
        let (start, block) = self.blocks.iter().rfind(|(start, _)| *start <= address)?;
        (address < self.end).then_some((*block, address - start))
    }

    /// Serves the marker, the headers and the end, and asks `point` for all else.
    pub fn register(
        &self,
        address: u16,
        point: impl FnOnce(Block, u16) -> Option<Register>,
    ) -> Option<Register> {
        if address == MARKER {
            return Some(Long(u32::from_be_bytes(*b"SunS")));
        }
        if address == self.end {
            return Some(Long(0xFFFF_0000));
        }
        match self.locate(address)? {
            (block, 0) => Some(Word(block.id_and_length().0)),
            (block, 1) => Some(Word(block.id_and_length().1)),
            (block, offset) => point(block, offset),
        }
    }

    pub fn blank(&self, table: Table, address: u16) -> Option<u16> {
        let (block, offset) = self.locate(address).filter(|_| table == Table::Holding)?;
        Some(block.no_value(offset))
    }
}
