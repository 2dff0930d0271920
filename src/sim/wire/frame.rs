//! Modbus frames in, Modbus frames out. There is no I/O here.

use serde::Serialize;

use crate::profile::Table;
use crate::sim::device::{ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal};
use crate::sim::models::Unit255;
use crate::sim::world::World;

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
/// A Modbus TCP frame's transaction id, protocol id and length.
const TCP_PREFIX: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Tcp,
    Rtu,
}

/// What the bytes received so far start with.
#[derive(Debug, PartialEq)]
pub(super) enum Start {
    Frame(usize),
    Partial,
    Junk,
}

/// A request, and what came of it.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Summary {
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    pub count: u16,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub words: Vec<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exception: Option<u8>,
}

impl Framing {
    pub(super) fn start(self, bytes: &[u8]) -> Start {
        let length = match (self, bytes) {
            (Self::Tcp, [_, _, 0, 0, 0, length @ 2..=254, ..]) => TCP_PREFIX + usize::from(*length),
            (Self::Tcp, [_, _, _, _, _, _, ..]) => return Start::Junk,
            (Self::Rtu, [_, 1..=6, ..]) => 8,
            (Self::Rtu, [_, 15 | 16, _, _, _, _, data, ..]) => 9 + usize::from(*data),
            (Self::Tcp, _) | (Self::Rtu, [_, 15 | 16, ..]) => return Start::Partial,
            // An unknown function has no known length, so the frame is whatever came at once.
            (Self::Rtu, _) => bytes.len().max(4),
        };
        match bytes.get(..length) {
            None => Start::Partial,
            Some(frame) if self == Self::Rtu && CRC.checksum(frame) != 0 => Start::Junk,
            Some(_) => Start::Frame(length),
        }
    }

    /// The characters that this frame takes on a serial line.
    pub(super) fn characters(self, frame: &[u8]) -> usize {
        match self {
            Self::Tcp => frame.len().saturating_sub(TCP_PREFIX - 2),
            Self::Rtu => frame.len(),
        }
    }
}

/// Answers one request frame into `reply`, which stays empty if no device does.
/// Gives `None` for anything but a whole and sound frame.
pub fn exchange(
    world: &mut World,
    framing: Framing,
    request: &[u8],
    reply: &mut Vec<u8>,
) -> Option<Summary> {
    reply.clear();
    if framing.start(request) != Start::Frame(request.len()) {
        return None;
    }
    let (prefix, body) = match framing {
        Framing::Tcp => request.split_at(TCP_PREFIX),
        Framing::Rtu => (&[][..], &request[..request.len() - 2]),
    };
    let (&[unit, function], data) = body.split_first_chunk()?;
    let mut summary = summarise(unit, function, data);
    let Some(index) = world.listener(unit, framing == Framing::Tcp) else {
        return Some(summary);
    };
    let device = &world.devices()[index];
    let (own_unit, admitted) = (device.unit, device.admit(function));
    let with_own_id = device.model.dialect().unit_255 == Unit255::AnsweredWithOwnId;
    reply.extend(prefix);
    reply.extend([if with_own_id { own_unit } else { unit }, function]);
    if let Err(refusal) = admitted.and_then(|()| carry_out(world, own_unit, &summary, data, reply))
    {
        let (flag, code) = match refusal {
            Refusal::Exception(code) => (0x80, code),
            Refusal::Unflagged(code) => (0, code),
            Refusal::Silence => {
                reply.clear();
                return Some(summary);
            }
        };
        reply[prefix.len() + 1] |= flag;
        reply.push(code);
        summary.exception = Some(code);
    }
    match framing {
        Framing::Tcp => reply[TCP_PREFIX - 1] = (reply.len() - TCP_PREFIX) as u8,
        Framing::Rtu => reply.extend(CRC.checksum(reply).to_le_bytes()),
    }
    Some(summary)
}

fn summarise(unit: u8, function: u8, data: &[u8]) -> Summary {
    let words = |from: usize| {
        let pairs = data.get(from..).unwrap_or_default().as_chunks().0;
        pairs.iter().map(|pair| u16::from_be_bytes(*pair))
    };
    let word = |from| words(from).next().unwrap_or(0);
    let (count, words) = match function {
        6 => (1, vec![word(2)]),
        16 => (word(2), words(5).collect()),
        _ => (word(2), Vec::new()),
    };
    Summary { unit, function, address: word(0), count, words, exception: None }
}

/// Appends the reply's data, unless the request is refused.
fn carry_out(
    world: &mut World,
    unit: u8,
    request: &Summary,
    data: &[u8],
    reply: &mut Vec<u8>,
) -> Result<(), Refusal> {
    let Summary { function, address, count, .. } = *request;
    let well_formed = match function {
        16 => data.len() == 5 + 2 * usize::from(count) && u16::from(data[4]) == 2 * count,
        _ => data.len() == 4,
    };
    match function {
        _ if !well_formed => return Err(ILLEGAL_VALUE),
        3 | 4 => {
            let table = if function == 3 { Table::Holding } else { Table::Input };
            let words = world.read(unit, table, address, count)?;
            reply.push(2 * words.len() as u8);
            reply.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        }
        6 | 16 => {
            world.write(unit, function, address, &request.words)?;
            reply.extend(&data[..4]);
        }
        _ => return Err(ILLEGAL_FUNCTION),
    }
    Ok(())
}
