//! Reading a block from a station: in which shape, and what comes of the reply.

use std::borrow::Cow;
use std::time::Instant;

use super::Station;
use crate::bus::exchange::{Extent, Fault};
use crate::bus::health::Trouble;
use crate::bus::job::Notice;
use crate::bus::planner::Block;
use crate::common::point::Level;
use crate::profile::{Decoded, SignalId};

type Values = Vec<(SignalId, Decoded)>;

impl Station {
    /// The block in a shape that no late reply can match and that `fits`, or when to try again.
    pub fn shape(
        &self,
        block: &Block,
        now: Instant,
        fits: impl Fn(Extent) -> bool,
    ) -> Result<Block, Option<Instant>> {
        let clash = self.late.clash(block.extent);
        if clash.is_none() && fits(block.extent) {
            return Ok(block.clone());
        }
        let wider = if clash.is_some() { self.register_map.widenings(block) } else { Vec::new() };
        let cost = self.cost();
        let (cheap, dear): (Vec<_>, Vec<_>) = wider
            .into_iter()
            .partition(|wide| cost.of(wide.extent) <= cost.of(block.extent) + cost.request);
        let mut shapes = cheap.into_iter().chain(self.register_map.beginnings(block)).chain(dear);
        match shapes.find(|shape| self.late.clash(shape.extent).is_none() && fits(shape.extent)) {
            Some(shape) => Ok(shape),
            None if clash.is_some_and(|until| now >= until) && fits(block.extent) => {
                Ok(block.clone())
            }
            None => Err(clash.filter(|until| now < *until)),
        }
    }

    pub fn words_of<'a>(
        &self,
        signal: SignalId,
        block: Extent,
        words: &'a [u16],
    ) -> Option<Cow<'a, [u16]>> {
        Some(self.register_map.location(signal)?.gather(self.span_of(signal, block, words)?))
    }

    /// The registers of a block from a signal's first to its last.
    pub(super) fn span_of<'a>(
        &self,
        signal: SignalId,
        block: Extent,
        words: &'a [u16],
    ) -> Option<&'a [u16]> {
        let own = self.register_map.extent(signal)?;
        words.get(own.start.checked_sub(block.start)? as usize..)?.get(..own.count() as usize)
    }

    /// Decodes a block, or learns from its refusal. Signals that are left out are to be read again.
    pub fn harvest(
        &mut self,
        block: &Block,
        result: &Result<Vec<u16>, Fault>,
        now: Instant,
        notices: &mut Vec<Notice>,
    ) -> Result<Values, Fault> {
        let words = match result {
            Ok(words) => words,
            Err(Fault::Exception(2 | 3)) => return Ok(self.refusal(block, now, notices)),
            Err(fault) if self.is_busy(fault) => return Err(fault.clone()),
            // Only the first failure after an answer says more about the block than the device.
            Err(Fault::Timeout | Fault::Exception(_))
                if self.failures <= 1 && self.register_map.strike(block) =>
            {
                return Ok(self.refusal(block, now, notices));
            }
            Err(fault) => return Err(fault.clone()),
        };
        self.register_map.answered(block, now);
        let decode = |signal: &SignalId| {
            Some((
                *signal,
                self.config.profile.signals[*signal].decode(&self.words_of(
                    *signal,
                    block.extent,
                    words,
                )?),
            ))
        };
        let values: Vec<_> = block.signals.iter().filter_map(decode).collect();
        for (signal, _) in values.iter().filter(|(_, decoded)| *decoded == Decoded::Implausible) {
            if self.health.count(Trouble::Implausible) {
                let name = &self.config.profile.signals[*signal].name;
                notices.push(self.event(
                    "bus",
                    Level::Warning,
                    format!("{name}: {}", Trouble::Implausible.hint()),
                ));
            }
        }
        Ok(values)
    }

    fn refusal(&mut self, block: &Block, now: Instant, notices: &mut Vec<Notice>) -> Values {
        const MAX_REPORTED: usize = 5;
        let culprits = self.register_map.refuse(block, now);
        for id in &culprits {
            let signal = &self.config.profile.signals[*id];
            let is_polled = self.config.poll.period(signal.rate).is_some();
            if is_polled
                && self.reported_refusals.len() < MAX_REPORTED
                && !self.reported_refusals.contains(id)
            {
                self.reported_refusals.push(*id);
                let more = if self.reported_refusals.len() == MAX_REPORTED {
                    " (further ones are not listed)"
                } else {
                    ""
                };
                let (name, address) = (&signal.name, block.extent.start);
                let text = format!(
                    "it refuses {name} at {address}; reading around it, and trying again now and then{more}"
                );
                notices.push(self.event("bus", Level::Warning, text));
            }
        }
        culprits.into_iter().map(|signal| (signal, Decoded::Missing)).collect()
    }
}
