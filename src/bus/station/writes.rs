//! From signals' words to the request that writes them.
//!
//! A signal with a scale factor, or with only some bits of its register, is read just before.

use super::Station;
use crate::bus::exchange::{Extent, Request};
use crate::bus::job::{Failure, Words};
use crate::profile::WriteStyle;

fn withheld(cause: &str) -> Failure {
    Failure::Withheld(cause.to_owned())
}

/// A request, with the unit id if that is not the device's own.
pub type Addressed = (Option<u8>, Request);

impl Station {
    /// The next request of a write. `read` is the answer to the last, if that was a read.
    pub fn write_request(
        &self,
        signals: &[Words],
        session: Option<u64>,
        read: &[u16],
    ) -> Result<Addressed, Failure> {
        if let Some(objection) = self.identity.as_ref().and_then(|own| own.objection.as_ref()) {
            return Err(withheld(objection));
        }
        if session.is_some_and(|session| session != self.session) {
            return Err(withheld("the device has reconnected"));
        }
        let (first, span) = self
            .place_of(signals)
            .ok_or_else(|| withheld("the device's register layout is unknown"))?;
        let is_plain = |(signal, _): &Words| {
            self.config.profile.signals[*signal].registers().is_some_and(|own| own.is_plain())
        };
        let words: Vec<u16> = if signals.iter().all(is_plain) {
            signals.iter().flat_map(|(_, words)| words).copied().collect()
        } else if read.is_empty() {
            return Ok((span.unit, Request::Read(span)));
        } else {
            let to_write = |(signal, words): &Words| {
                let location = self.register_map.location(*signal)?;
                location.to_write(words, self.span_of(*signal, span, read)?)
            };
            let parts: Option<Vec<_>> = signals.iter().map(to_write).collect();
            parts.ok_or_else(|| withheld("its scale factor has changed"))?.concat()
        };
        let request = match (self.config.profile.modbus.write, &words[..]) {
            (WriteStyle::Any, &[word]) => Request::WriteOne { address: first, word },
            _ => Request::WriteMany { address: first, words },
        };
        Ok((span.unit, request))
    }

    /// The first address to write, and the read that holds all of these. `None` unless they follow
    /// each other.
    fn place_of(&self, signals: &[Words]) -> Option<(u16, Extent)> {
        let first = signals.first()?.0;
        let (address, mut span) =
            (self.register_map.location(first)?.address, self.register_map.extent(first)?);
        let mut next = u32::from(address);
        for (signal, _) in signals {
            let extent = self.register_map.extent(*signal)?;
            let own_address = self.register_map.location(*signal)?.address;
            if u32::from(own_address) != next || extent.space() != span.space() {
                return None;
            }
            next += u32::from(self.config.profile.signals[*signal].registers()?.codec.count);
            span = span.joined(extent);
        }
        Some((address, span))
    }
}
