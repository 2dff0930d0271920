//! Modbus TCP, as servers really speak it.
//!
//! A reply is known by its transaction id, unit, function and byte count, and its length follows
//! from those. So the header's own length and protocol id may be wrong, and anything may stand
//! between two frames. But nothing checks the data: a frame that was cut short takes its end from
//! the next one. A reply with the start of another frame in it is therefore never taken.

use super::rtu::rtu_length;
use super::{ANY_UNIT, Clue, EXCEPTION, Fault, Noise, Verdict, answer};

const HEADER: usize = 6;
/// The header, unit, function and one more byte. That is also the shortest frame.
const HEAD: usize = HEADER + 3;
/// A server that is itself the device may call itself by either of these.
const SERVER_UNITS: [u8; 2] = [0, ANY_UNIT];
const MAX_OWED: usize = 64;

#[derive(Default)]
pub struct Tcp {
    buffer: Vec<u8>,
    /// The reads that have brought bytes since the request.
    pieces: usize,
    /// The requests that went unanswered, whose replies may still come.
    owed: Vec<Vec<u8>>,
    /// The protocol id of the last reply.
    protocol: [u8; 2],
    /// Stray bytes were skipped, so the buffer may not start at a frame.
    is_adrift: bool,
    /// Our transaction id came on a frame that is no answer to the request.
    has_mismatch: bool,
    /// Since the last reply, a frame came under an id that no request was waiting for.
    has_other_id: bool,
    echoes: bool,
}

/// What the buffer starts with.
enum Front {
    Reply,
    Echo,
    /// An index into `owed`.
    Late(usize),
    Mismatch,
    OtherId,
    Stray,
}

/// Whether a connection's first bytes can be a header. The first transaction id is 0.
pub fn may_open_with(opening: &[u8]) -> bool {
    opening.len() < 4 || opening[..2] == [0, 0] || opening[2..4] == [0, 0]
}

fn stated_length(frame: &[u8]) -> usize {
    HEADER + usize::from(u16::from_be_bytes([frame[4], frame[5]]))
}

/// The length of any reply, by its function and byte count.
fn true_length(frame: &[u8]) -> Option<usize> {
    rtu_length(frame.get(HEADER..)?).map(|with_crc| HEADER + with_crc - 2)
}

fn unit_fits(request: &[u8], unit: u8) -> bool {
    let asked = request[HEADER];
    unit == asked || SERVER_UNITS.contains(&unit) || SERVER_UNITS.contains(&asked)
}

/// The length of a frame whose unit, function and byte count fit `request`.
fn fitting_length(request: &[u8], head: &[u8; HEAD]) -> Option<usize> {
    let [.., unit, function, count] = *head;
    let (asked, registers) = (request[HEADER + 1], usize::from(request[HEADER + 5]));
    match function {
        _ if !unit_fits(request, unit) => None,
        _ if function != asked && function != asked | EXCEPTION => None,
        3 | 4 if usize::from(count) != 2 * registers => None,
        // GoodWe's refusal of a write has no exception bit.
        16 if stated_length(head) == HEAD => Some(HEAD),
        _ => true_length(head),
    }
}

/// Whether `bytes`, as far as they go, are the start of a reply to `request`.
fn starts_reply(request: &[u8], protocol: &[u8], bytes: &[u8]) -> bool {
    bytes.iter().take(HEADER + 2).enumerate().all(|(index, &byte)| match index {
        0 | 1 => byte == request[index],
        2 | 3 => byte == protocol[index - 2] || byte == 0,
        4 | 5 => true,
        HEADER => unit_fits(request, byte),
        _ => byte & !EXCEPTION == request[index],
    })
}

/// The length of the frame that `bytes` start with, if the server of `model` may have sent it:
/// its header is right, or wrong in the same way.
fn sibling_length(model: &[u8], bytes: &[u8]) -> Option<usize> {
    let length = true_length(bytes)?;
    let stated = stated_length(bytes);
    let is_as_wrong = bytes[HEADER] == model[HEADER]
        && (stated == stated_length(model)
            || stated + model.len() == stated_length(model) + length);
    let has_words = !matches!(bytes[HEADER + 1], 3 | 4) || (length > HEAD && length % 2 == 1);
    (bytes[2..4] == model[2..4] && has_words && (stated == length || is_as_wrong)).then_some(length)
}

impl Tcp {
    pub fn begin(&mut self, noise: &mut Noise) {
        while let Some((index, length)) = self.buffer.first_chunk().and_then(|head| self.late(head))
            && length <= self.buffer.len()
        {
            noise.late_reply = true;
            self.owed.remove(index);
            self.buffer.drain(..length);
        }
        noise.junk = !self.buffer.is_empty();
        self.buffer.clear();
        (self.pieces, self.is_adrift, self.has_mismatch) = (0, false, false);
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.pieces += 1;
    }

    pub fn abandon(&mut self, request: &[u8], noise: &mut Noise) -> bool {
        if self.owed.len() == MAX_OWED {
            self.owed.remove(0);
        }
        self.owed.push(request.to_vec());
        if self.has_other_id {
            noise.clue = Some(Clue::OtherTransaction);
        }
        // A server that makes up ids may hit the next request's, so it does not get one.
        self.buffer.is_empty() && !self.is_adrift && !self.has_other_id
    }

    pub fn judge(&mut self, request: &[u8], noise: &mut Noise) -> Verdict {
        while let Some((front, length)) = self.front(request)
            && length <= self.buffer.len()
        {
            self.is_adrift = matches!(front, Front::Stray);
            match front {
                Front::Reply if self.is_spliced(length) => return Verdict::OutOfStep,
                Front::Reply => match self.accept(request, length) {
                    Some(reply) => return Verdict::Reply(reply),
                    None => self.has_mismatch = true,
                },
                Front::Echo => (noise.echo, self.echoes) = (true, true),
                Front::Late(index) => {
                    noise.late_reply = true;
                    self.owed.remove(index);
                }
                Front::Mismatch => self.has_mismatch = true,
                Front::OtherId => (noise.late_reply, self.has_other_id) = (true, true),
                Front::Stray => noise.junk = true,
            }
            self.buffer.drain(..length);
        }
        if self.has_mismatch {
            Verdict::Damaged(Fault::Mismatch)
        } else {
            Verdict::Waiting(Fault::Timeout)
        }
    }

    /// With its length, which may not all be there yet.
    fn front(&self, request: &[u8]) -> Option<(Front, usize)> {
        let head = self.buffer.first_chunk::<HEAD>()?;
        if self.may_be_echo(request) {
            return Some((Front::Echo, request.len()));
        }
        // Among stray bytes, more of a header must be right before it is believed.
        let is_usual = head[2..4] == self.protocol && stated_length(head) > HEADER;
        if self.is_adrift && !is_usual {
            return Some((Front::Stray, 1));
        }
        let (is_ours, fitting) = (head[..2] == request[..2], fitting_length(request, head));
        if is_ours && let Some(length) = fitting {
            return Some((Front::Reply, length));
        }
        if let Some((index, length)) = self.late(head) {
            return Some((Front::Late(index), length));
        }
        let stated = Some(stated_length(head)).filter(|length| *length >= HEAD && head[4] == 0);
        let length = match stated {
            _ if self.is_adrift || !is_usual => None,
            Some(length) if is_ours || true_length(head) == stated => Some(length),
            _ => fitting,
        };
        let was_asked = self.owed.iter().position(|owed| owed[..2] == head[..2]);
        Some(match (length, was_asked) {
            (None, _) => (Front::Stray, 1),
            (Some(length), _) if is_ours => (Front::Mismatch, length),
            (Some(length), Some(index)) => (Front::Late(index), length),
            (Some(length), None) => (Front::OtherId, length),
        })
    }

    fn may_be_echo(&self, request: &[u8]) -> bool {
        let is_whole = self.buffer.starts_with(request);
        match request[HEADER + 1] {
            6 => false,
            // Under a copy of the request's header, the reply is the start of the request.
            16 if !self.echoes => is_whole,
            _ => is_whole || request.starts_with(&self.buffer),
        }
    }

    /// The unanswered request that `head` answers, and the length of that reply.
    fn late(&self, head: &[u8; HEAD]) -> Option<(usize, usize)> {
        let index = self.owed.iter().position(|owed| owed[..2] == head[..2])?;
        Some((index, fitting_length(&self.owed[index], head)?))
    }

    /// Whether another frame starts within the buffer's first `end` bytes.
    fn is_spliced(&self, end: usize) -> bool {
        let frame = &self.buffer[..end];
        // Any last byte or two may look like the start of a header, so those need a seam as well.
        let is_seamless = self.pieces == 1 && self.buffer.len() == end;
        (1..end).any(|start| {
            let rest = &self.buffer[start..];
            let is_owed = (rest.len() >= HEAD || !is_seamless)
                && self.owed.iter().any(|owed| starts_reply(owed, &frame[2..4], rest));
            let is_repeat = rest.starts_with(&frame[..HEADER + 2]);
            let runs_on = self.buffer.len() > end
                && sibling_length(frame, rest).is_some_and(|length| start + length > end);
            is_owed || is_repeat || runs_on
        })
    }

    /// Takes the frame off the buffer, and gives it the header that it should have had.
    fn accept(&mut self, request: &[u8], length: usize) -> Option<Vec<u8>> {
        let from_unit = [&[request[HEADER]], &self.buffer[HEADER + 1..length]].concat();
        let reply = answer(&request[HEADER..], &from_unit)?;
        self.protocol = [self.buffer[2], self.buffer[3]];
        self.has_other_id = false;
        self.owed.retain(|owed| owed[..2] != request[..2]);
        self.buffer.drain(..length);
        Some([&request[..4], &(reply.len() as u16).to_be_bytes(), &reply].concat())
    }
}
