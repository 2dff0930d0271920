//! Bit streams, lowest bit first. Integers are exponential Golomb codes, short when small.

use std::sync::Arc;

use super::Damaged;
use crate::common::point::Series;

/// The Golomb order of integers that have no [`Model`].
const PLAIN_ORDER: u32 = 4;

/// Follows the size of recent integers, so that a steady signal costs one bit a value and a
/// noisy one about as many as its noise has.
#[derive(Clone, Copy, Default)]
pub struct Model {
    mean_bits_x16: i32,
}

impl Model {
    fn order(self) -> u32 {
        ((self.mean_bits_x16 - 6).max(0) >> 4) as u32
    }

    fn learn(&mut self, value: u64) {
        let bits = (u64::BITS - value.leading_zeros()) as i32;
        self.mean_bits_x16 += (bits * 16 - self.mean_bits_x16) >> 2;
    }
}

pub fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

pub fn unzigzag(code: u64) -> i64 {
    (code >> 1) as i64 ^ -((code & 1) as i64)
}

#[derive(Default)]
pub struct BitWriter {
    bytes: Vec<u8>,
    pending: u64,
    pending_bits: u32,
}

impl BitWriter {
    /// Writes the low `count` bits of `value`.
    pub fn bits(&mut self, value: u64, count: u32) {
        if count > 32 {
            self.bits(value, 32);
            return self.bits(value >> 32, count - 32);
        }
        self.pending |= (value & ((1 << count) - 1)) << self.pending_bits;
        self.pending_bits += count;
        if self.pending_bits >= 32 {
            self.bytes.extend_from_slice(&(self.pending as u32).to_le_bytes());
            self.pending >>= 32;
            self.pending_bits -= 32;
        }
    }

    fn golomb(&mut self, value: u64, order: u32) {
        let high = (value >> order) + 1;
        let width = high.ilog2();
        self.bits(1 << width, width + 1);
        self.bits(high, width);
        self.bits(value, order);
    }

    /// `value` must be under `u64::MAX`.
    pub fn modelled(&mut self, model: &mut Model, value: u64) {
        self.golomb(value, model.order());
        model.learn(value);
    }

    pub fn unsigned(&mut self, value: u64) {
        self.golomb(value, PLAIN_ORDER);
    }

    pub fn signed(&mut self, value: i64) {
        self.unsigned(zigzag(value));
    }

    pub fn text(&mut self, text: &str) {
        self.unsigned(text.len() as u64);
        text.bytes().for_each(|byte| self.bits(byte.into(), 8));
    }

    pub fn series(&mut self, series: &Series) {
        self.text(&series.measurement);
        self.unsigned(series.tags.len() as u64);
        for (key, value) in &series.tags {
            self.text(key);
            self.text(value);
        }
    }

    /// Pads to a whole byte and appends `bytes` as they are.
    pub fn bytes(&mut self, bytes: &[u8]) {
        let used = self.pending_bits.div_ceil(8) as usize;
        self.bytes.extend_from_slice(&self.pending.to_le_bytes()[..used]);
        (self.pending, self.pending_bits) = (0, 0);
        self.bytes.extend_from_slice(bytes);
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Pads to a whole byte and hands over what was written since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        self.bytes(&[]);
        std::mem::take(&mut self.bytes)
    }
}

pub struct BitReader<B> {
    bytes: B,
    at_bit: usize,
}

impl BitReader<Vec<u8>> {
    /// Appends to the stream, and frees what has been read.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.drain(..self.at_bit / 8);
        self.at_bit %= 8;
        self.bytes.extend_from_slice(bytes);
    }
}

impl<B: AsRef<[u8]>> BitReader<B> {
    pub fn new(bytes: B) -> Self {
        Self { bytes, at_bit: 0 }
    }

    pub fn is_at_end(&self) -> bool {
        self.at_bit >= self.bytes.as_ref().len() * 8
    }

    /// At least the next 56 bits, with zeros past the end.
    fn peek(&self) -> u64 {
        let rest = self.bytes.as_ref().get(self.at_bit / 8..).unwrap_or_default();
        let word = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut word = [0; 8];
            word[..rest.len()].copy_from_slice(rest);
            word
        });
        u64::from_le_bytes(word) >> (self.at_bit % 8)
    }

    fn skip(&mut self, count: u32) -> Result<(), Damaged> {
        self.at_bit += count as usize;
        if self.at_bit <= self.bytes.as_ref().len() * 8 { Ok(()) } else { Err(Damaged) }
    }

    pub fn bits(&mut self, count: u32) -> Result<u64, Damaged> {
        if count > 32 {
            return Ok(self.bits(32)? | self.bits(count - 32)? << 32);
        }
        let value = self.peek() & ((1 << count) - 1);
        self.skip(count).map(|()| value)
    }

    fn golomb(&mut self, order: u32) -> Result<u64, Damaged> {
        let word = self.peek();
        let width = word.trailing_zeros();
        if 2 * width + 1 + order > 56 {
            return self.long_golomb(order);
        }
        self.skip(2 * width + 1 + order)?;
        let rest = word >> (width + 1);
        let high = 1 << width | rest & ((1 << width) - 1);
        Ok((high - 1) << order | (rest >> width) & ((1 << order) - 1))
    }

    #[cold]
    fn long_golomb(&mut self, order: u32) -> Result<u64, Damaged> {
        let mut width = 0;
        while self.bits(1)? == 0 {
            width += 1;
            if width > 63 {
                return Err(Damaged);
            }
        }
        let high = 1 << width | self.bits(width)?;
        Ok((high - 1) << order | self.bits(order)?)
    }

    pub fn modelled(&mut self, model: &mut Model) -> Result<u64, Damaged> {
        let value = self.golomb(model.order())?;
        model.learn(value);
        Ok(value)
    }

    pub fn unsigned(&mut self) -> Result<u64, Damaged> {
        self.golomb(PLAIN_ORDER)
    }

    pub fn signed(&mut self) -> Result<i64, Damaged> {
        self.unsigned().map(unzigzag)
    }

    pub fn text(&mut self) -> Result<String, Damaged> {
        let bytes = (0..self.unsigned()?).map(|_| self.bits(8).map(|byte| byte as u8));
        String::from_utf8(bytes.collect::<Result<_, _>>()?).map_err(|_| Damaged)
    }

    pub fn series(&mut self) -> Result<Arc<Series>, Damaged> {
        let measurement = self.text()?;
        let tags = (0..self.unsigned()?).map(|_| Ok((self.text()?, self.text()?)));
        Ok(Arc::new(Series { measurement, tags: tags.collect::<Result<_, _>>()? }))
    }

    pub fn skip_padding(&mut self) {
        self.at_bit = self.at_bit.next_multiple_of(8);
    }

    /// The bytes from the next whole one on.
    pub fn rest(&self) -> &[u8] {
        self.bytes.as_ref().get(self.at_bit.div_ceil(8)..).unwrap_or_default()
    }

    pub fn bytes(&mut self, count: usize) -> Result<&[u8], Damaged> {
        let start = self.at_bit.div_ceil(8);
        let bytes = self.bytes.as_ref().get(start..start.saturating_add(count)).ok_or(Damaged)?;
        self.at_bit = (start + count) * 8;
        Ok(bytes)
    }
}
