//! Keeps a late RTU reply from being taken for another request's.
//!
//! A reply to a read carries only its function and length. So after a read goes unanswered, no
//! read of that shape goes to that device until the reply can no longer come. The device is read
//! in other shapes meanwhile, which costs far less than leaving the line idle.
//!
//! This holds behind a Solarman or UDP stick too. Its sequence number or port only names the
//! request that the stick is working on, and an inverter's late reply goes out under the next one's.

use std::time::{Duration, Instant};

use super::exchange::Extent;
use crate::profile::Table;

/// Wattsonic allows its inverters this long to answer.
const SLOWEST_REPLY: Duration = Duration::from_secs(5);

pub struct LateReplies {
    /// `None` over Modbus TCP, where the transaction id tells replies apart.
    window: Option<Duration>,
    owed: Vec<Owed>,
}

struct Owed {
    shape: (Table, u32),
    until: Instant,
    /// A later request has been answered. Devices answer in order, so this one is probably lost.
    overtaken: bool,
}

fn shape(extent: Extent) -> (Table, u32) {
    (extent.table, extent.count())
}

impl LateReplies {
    pub fn new(is_rtu: bool, timeout: Duration) -> Self {
        Self { window: is_rtu.then(|| SLOWEST_REPLY.max(timeout * 3)), owed: Vec::new() }
    }

    pub fn expect(&mut self, extent: Extent, now: Instant) {
        if let Some(window) = self.window {
            self.owed.retain(|owed| owed.shape != shape(extent));
            self.owed.push(Owed { shape: shape(extent), until: now + window, overtaken: false });
        }
    }

    /// When a read of this shape is safe, if a reply like its own is still owed. That time may
    /// have passed: another shape is then still the better choice.
    pub fn clash(&self, extent: Extent) -> Option<Instant> {
        self.owed.iter().find(|owed| owed.shape == shape(extent)).map(|owed| owed.until)
    }

    /// A reply came that can only be the present request's, or the wait for its like was over.
    pub fn answered(&mut self, now: Instant) {
        let window = self.window.unwrap_or_default();
        self.owed.retain_mut(|owed| {
            // Only now is it sure that the device has got as far as that request.
            if !std::mem::replace(&mut owed.overtaken, true) {
                owed.until = now + window;
            }
            now < owed.until
        });
    }

    /// Whether a reply of this shape may be an older one, from a device that has fallen behind by
    /// several requests. Such a queue can take any time.
    pub fn is_doubtful(&self, extent: Extent) -> bool {
        self.clash(extent).is_some()
            && self.owed.len() > 1
            && self.owed.iter().any(|owed| !owed.overtaken)
    }

    /// An exception has no shape, so it may be an earlier read's, with this one's reply to come.
    /// True if it can be believed.
    pub fn refused(&mut self, extent: Extent, now: Instant) -> bool {
        let believable = self.owed.iter().all(|owed| owed.overtaken);
        self.answered(now);
        if !believable || !self.owed.is_empty() {
            self.expect(extent, now);
            self.answered(now);
        }
        believable
    }

    /// A silent device spoke again, and may now work through all that it was asked.
    pub fn revived(&mut self, probe: Extent, now: Instant) {
        if let (Some(window), false) = (self.window, self.owed.is_empty()) {
            self.expect(probe, now);
            self.owed
                .iter_mut()
                .for_each(|owed| (owed.until, owed.overtaken) = (now + window, true));
        }
    }
}
