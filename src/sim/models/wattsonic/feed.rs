//! A block that the controller must keep writing. It has arrived once every register of it has.

use std::ops::RangeInclusive;
use std::time::Duration;

pub struct Feed {
    addresses: RangeInclusive<u16>,
    /// A bit for each register written since the block was last complete.
    written: u32,
    pub arrived: bool,
    /// Since it last arrived, or else since the inverter started.
    pub age: Duration,
}

impl Feed {
    pub fn new(addresses: RangeInclusive<u16>) -> Self {
        Self { addresses, written: 0, arrived: false, age: Duration::ZERO }
    }

    /// Whether this register completes the block.
    pub fn note_write(&mut self, address: u16) -> bool {
        if !self.addresses.contains(&address) {
            return false;
        }
        self.written |= 1 << (address - self.addresses.start());
        let complete = self.written.count_ones() as usize == self.addresses.len();
        if complete {
            self.forget();
            self.arrived = true;
        }
        complete
    }

    pub fn forget(&mut self) {
        *self = Self::new(self.addresses.clone());
    }
}
