//! Where one signal's words lie. A value is always read in one request with all that it needs.
//!
//! A signal's *words* are its value's registers, and then its scale factor if it has one. Of a
//! register that it shares with other settings, they hold only its own bits.

use std::borrow::Cow;

use super::codec::Codec;
use super::layout::Placement;
use super::schema::Table;
use super::signal::SignalId;

#[derive(Clone, Debug)]
pub struct Registers {
    pub table: Table,
    /// Before any layout's shift.
    pub address: u16,
    /// Of a pair whose high word lies apart.
    pub high_address: Option<u16>,
    pub scale_factor: Option<ScaleFactor>,
    /// The bits of a writable register that are this signal's.
    pub mask: Option<u16>,
    /// An index into [`super::Profile::layouts`].
    pub layout: Option<usize>,
    pub codec: Codec,
}

/// The register that holds the power of ten by which a value is multiplied.
#[derive(Clone, Copy, Debug)]
pub struct ScaleFactor {
    pub address: u16,
    /// For a writable signal: the signal from which commands know it.
    pub signal: Option<SignalId>,
}

/// A signal's addresses on one device.
#[derive(Clone, Copy, Debug)]
pub struct Location {
    pub address: u16,
    count: u16,
    high_address: Option<u16>,
    scale_factor: Option<u16>,
    mask: Option<u16>,
}

impl Registers {
    /// Whether its words are just the registers from its address on.
    pub fn is_plain(&self) -> bool {
        self.high_address.is_none() && self.scale_factor.is_none() && self.mask.is_none()
    }

    /// `None` if it does not fit there.
    pub fn locate(&self, placement: Placement) -> Option<Location> {
        let moved = |address: u16, shift: i32, count: u16| {
            let address = u16::try_from(i32::from(address) + shift).ok()?;
            (u32::from(address) + u32::from(count) <= placement.end.min(1 << 16)).then_some(address)
        };
        let count = if self.high_address.is_some() { 1 } else { self.codec.count };
        let high_address = match self.high_address {
            Some(address) => Some(moved(address, placement.shift, 1)?),
            None => None,
        };
        let scale_factor = match self.scale_factor {
            Some(own) => Some(moved(own.address, placement.scale_factor_shift, 1)?),
            None => None,
        };
        let address = moved(self.address, placement.shift, count)?;
        Some(Location { address, count, high_address, scale_factor, mask: self.mask })
    }
}

impl Location {
    /// The address of each of its words.
    pub fn addresses(self) -> impl Iterator<Item = u16> {
        let run = (self.address..=u16::MAX).take(self.count.into());
        run.chain(self.high_address).chain(self.scale_factor)
    }

    /// The first register of the shortest read that holds its words, and their number.
    pub fn span(self) -> (u16, u32) {
        let first = self.addresses().fold(self.address, u16::min);
        (first, u32::from(self.addresses().fold(first, u16::max) - first) + 1)
    }

    /// Its words, out of those of its span.
    pub fn gather(self, span: &[u16]) -> Cow<'_, [u16]> {
        if self.high_address.or(self.scale_factor).or(self.mask).is_none() {
            return Cow::Borrowed(span);
        }
        let (first, mask) = (self.span().0, self.mask.unwrap_or(u16::MAX));
        self.addresses().map(|address| span[usize::from(address - first)] & mask).collect()
    }

    /// What to write at its address for it to have these words, given its span as just read.
    /// `None` if the scale factor is no longer the one that they were worked out for.
    pub fn to_write(self, words: &[u16], span: &[u16]) -> Option<Vec<u16>> {
        if let Some(mask) = self.mask {
            return Some(vec![span.first()? & !mask | words.first()?]);
        }
        let (value, scale_factor) = words.split_at_checked(self.count.into())?;
        (*scale_factor == self.gather(span)[value.len()..]).then(|| value.to_vec())
    }
}
