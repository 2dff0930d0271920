//! The registers as last read, for clients that share a device.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::bus::{Extent, Station};
use crate::config::DeviceId;
use crate::profile::Table;

#[derive(Default)]
pub struct RawCache {
    words: HashMap<(DeviceId, Table, u32), (u16, Instant)>,
}

impl RawCache {
    pub fn store(&mut self, device: DeviceId, extent: Extent, words: &[u16], at: Instant) {
        let entry = |(address, word): (u32, &u16)| ((device, extent.table, address), (*word, at));
        self.words.extend((extent.start..).zip(words).map(entry));
    }

    pub fn forget(&mut self, device: DeviceId) {
        self.words.retain(|(own, ..), _| *own != device);
    }

    /// `None` if a register is too old, or if a value might be made of two reads.
    pub fn get(
        &self,
        station: &Station,
        extent: Extent,
        max_age: Duration,
        now: Instant,
    ) -> Option<Vec<u16>> {
        let mut last_read = None;
        let word = |address: u32| {
            let (word, at) = *self.words.get(&(station.id, extent.table, address))?;
            let is_seam = last_read.replace(at).is_some_and(|last| last != at);
            let is_torn = is_seam && !station.register_map.is_between_values(extent.table, address);
            (now.saturating_duration_since(at) <= max_age && !is_torn).then_some(word)
        };
        (extent.start..extent.end).map(word).collect()
    }
}
