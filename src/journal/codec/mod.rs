//! The lossless encoding shared by tail files and the database.
//!
//! Everything here is the stored format, version 1: a change needs a new [`FORMAT`], and the old
//! one must stay readable. Decoders fail with [`Damaged`] on any input and never panic.

mod bits;
mod column;
mod rows;

pub use bits::{BitReader, BitWriter, Model};
pub use column::Column;
pub use rows::{Decoder, Encoder, Row};

pub const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("stored data fails its check")]
pub struct Damaged;

#[derive(Debug, thiserror::Error)]
#[error(
    "it has format {0} and this wattloop reads format {FORMAT}, so it is left untouched; \
     install the newer wattloop again, or choose another `data_dir`"
)]
pub struct NewerFormat(pub u32);

pub fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// The payload behind its length and CRC-32, both little-endian `u32`.
pub fn frame(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_le_bytes(), &checksum(payload).to_le_bytes(), payload].concat()
}

/// The payload of the first frame, and what follows it.
pub fn unframe(bytes: &[u8]) -> Result<(&[u8], &[u8]), Damaged> {
    let (length, rest) = bytes.split_first_chunk().ok_or(Damaged)?;
    let (crc, rest) = rest.split_first_chunk().ok_or(Damaged)?;
    let length = u32::from_le_bytes(*length) as usize;
    let (payload, rest) = rest.split_at_checked(length).ok_or(Damaged)?;
    // A power cut can leave zeros, which would pass as empty frames.
    let is_sound = length > 0 && checksum(payload) == u32::from_le_bytes(*crc);
    is_sound.then_some((payload, rest)).ok_or(Damaged)
}
