//! Solarman V5: RTU frames inside the frames of a WiFi stick.
//!
//! ```text
//! A5 | payload length (2) | 10 | kind | sequence | counter | serial (4) | payload | sum | 15
//! ```
//!
//! Numbers are little-endian. A reply counts only under the present sequence number, and with a
//! sound RTU checksum inside: the stick's own sum says nothing about the inverter.

use super::rtu::{sound_frame, with_crc};
use super::{Clue, Fault, Noise, Verdict, answer};

const START: u8 = 0xA5;
const END: u8 = 0x15;
const HEADER: usize = 11;
const TRAILER: usize = 2;

const REQUEST: u8 = 0x45;
/// A frame is answered by the kind that is this much lower.
const ANSWER_OFFSET: u8 = 0x30;
const REPLY: u8 = REQUEST - ANSWER_OFFSET;
/// Handshake, data, info, heartbeat and report.
const UNSOLICITED: [u8; 5] = [0x41, 0x42, 0x43, 0x47, 0x48];

/// "For the inverter", and fields that only the maker's cloud fills.
const REQUEST_PREAMBLE: [u8; 15] = [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const REPLY_PREAMBLE: usize = 14;
/// These stand in place of the RTU frame.
const INVERTER_SILENT: [u8; 2] = [5, 0];
const WRONG_SERIAL: [u8; 2] = [6, 0];

/// Several of the longest frames. A babbling stick cannot grow either further.
const MAX_BUFFER: usize = 4096;
const MAX_UNACKNOWLEDGED: usize = 16;

#[derive(Clone, Copy)]
enum Serial {
    /// Requests carry 0, which the stick refuses under its own number.
    Unknown,
    Learnt(u32),
    /// From the site file. No other stick is read.
    Given(u32),
}

#[derive(Clone, Copy)]
struct Header {
    kind: u8,
    sequence: u8,
    counter: u8,
    serial: u32,
}

pub struct Solarman {
    buffer: Vec<u8>,
    serial: Serial,
    /// The header of the request in flight.
    sent: Header,
    unacknowledged: Vec<Header>,
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

/// The length of the whole and sound frame that `bytes` start with.
pub fn sound_length(bytes: &[u8]) -> Option<usize> {
    let &[START, low, high, 0x10, ..] = bytes else { return None };
    let length = HEADER + usize::from(u16::from_le_bytes([low, high])) + TRAILER;
    let &[_, ref summed @ .., stated, END] = bytes.get(..length)? else { return None };
    (sum(summed) == stated).then_some(length)
}

fn encode(Header { kind, sequence, counter, serial }: Header, payload: &[u8]) -> Vec<u8> {
    let [low, high] = (payload.len() as u16).to_le_bytes();
    let summed =
        [&[low, high, 0x10, kind, sequence, counter][..], &serial.to_le_bytes(), payload].concat();
    [&[START][..], &summed, &[sum(&summed), END]].concat()
}

impl Solarman {
    pub fn new(serial: Option<u32>, first_sequence: u8) -> Self {
        let sequence = first_sequence.wrapping_sub(1);
        Self {
            buffer: Vec::new(),
            serial: serial.map_or(Serial::Unknown, Serial::Given),
            sent: Header { kind: REQUEST, sequence, counter: 0, serial: 0 },
            unacknowledged: Vec::new(),
        }
    }

    /// Leaves a frame that is still coming in, since it may be one to acknowledge.
    pub fn begin(&mut self, noise: &mut Noise) {
        while let Some((_, content)) = self.next_reply(noise) {
            drop_late(&content, noise);
        }
    }

    pub fn wrap(&mut self, request: &[u8]) -> Vec<u8> {
        self.sent.sequence = self.sent.sequence.wrapping_add(1);
        self.sent.serial = match self.serial {
            Serial::Unknown => 0,
            Serial::Learnt(serial) | Serial::Given(serial) => serial,
        };
        encode(self.sent, &[&REQUEST_PREAMBLE, request].concat())
    }

    pub fn acknowledgements(&mut self, unix_s: u32) -> Vec<u8> {
        let payload = [&[0, 1][..], &unix_s.to_le_bytes(), &[0; 4]].concat();
        let acknowledge = |header: Header| {
            let (kind, sequence) = (header.kind - ANSWER_OFFSET, header.sequence.wrapping_add(1));
            encode(Header { kind, sequence, ..header }, &payload)
        };
        self.unacknowledged.drain(..).flat_map(acknowledge).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.buffer.drain(..self.buffer.len().saturating_sub(MAX_BUFFER));
    }

    pub fn abandon(&mut self) {
        self.buffer.clear();
    }

    pub fn judge(&mut self, request: &[u8], noise: &mut Noise) -> Verdict {
        while let Some((header, content)) = self.next_reply(noise) {
            if header.sequence == self.sent.sequence {
                return self.judge_reply(request, header, &content, noise);
            }
            drop_late(&content, noise);
        }
        Verdict::Waiting(if self.buffer.is_empty() { Fault::Timeout } else { Fault::Garbled })
    }

    fn judge_reply(
        &self,
        request: &[u8],
        header: Header,
        content: &[u8],
        noise: &mut Noise,
    ) -> Verdict {
        let mut failed = |clue| {
            noise.clue = Some(clue);
            Verdict::Failed(Fault::Timeout)
        };
        match self.serial {
            Serial::Given(own) if header.serial != own && header.serial != 0 => {
                return failed(Clue::OtherStick(header.serial));
            }
            Serial::Learnt(_) if content == WRONG_SERIAL && self.sent.serial == 0 => {
                return Verdict::SendAgain;
            }
            _ if content == WRONG_SERIAL => return failed(Clue::SerialRefused),
            _ if is_silence(content) => return failed(Clue::InverterSilent),
            _ => {}
        }
        // Deye puts two zeros behind the checksum.
        let is_all = |frame: &&[u8]| content[frame.len() + 2..].iter().all(|byte| *byte == 0);
        let Some(frame) = sound_frame(request, content).filter(is_all) else {
            return Verdict::Failed(Fault::Garbled);
        };
        match answer(&request[..request.len() - 2], frame) {
            Some(reply) => Verdict::Reply(with_crc(&reply)),
            // The stick may pass on what the inverter owed its cloud, with our reply yet to come.
            None => Verdict::Waiting(Fault::Mismatch),
        }
    }

    /// The next reply to any request, with what stands in the place of its RTU frame.
    fn next_reply(&mut self, noise: &mut Noise) -> Option<(Header, Vec<u8>)> {
        loop {
            let (header, payload) = self.next_frame(noise)?;
            if matches!(self.serial, Serial::Unknown) && header.serial != 0 {
                self.serial = Serial::Learnt(header.serial);
            }
            if header.kind == REPLY {
                return Some((header, payload.get(REPLY_PREAMBLE..).unwrap_or_default().to_vec()));
            }
            if UNSOLICITED.contains(&header.kind) && self.unacknowledged.len() < MAX_UNACKNOWLEDGED
            {
                self.unacknowledged.push(header);
            }
        }
    }

    /// Takes the first sound frame off the buffer, and whatever stands before it.
    fn next_frame(&mut self, noise: &mut Noise) -> Option<(Header, Vec<u8>)> {
        let found = |start| Some((start, sound_length(&self.buffer[start..])?));
        let (start, length) = (0..self.buffer.len()).find_map(found)?;
        noise.junk |= start > 0;
        let frame: Vec<u8> = self.buffer.drain(..start + length).skip(start).collect();
        let &[.., kind, sequence, counter, a, b, c, d] = frame.first_chunk::<HEADER>()?;
        let header = Header { kind, sequence, counter, serial: u32::from_le_bytes([a, b, c, d]) };
        Some((header, frame[HEADER..length - TRAILER].to_vec()))
    }
}

/// Some sticks send zeros for an inverter that they cannot reach.
fn is_silence(content: &[u8]) -> bool {
    content == INVERTER_SILENT || content.iter().all(|byte| *byte == 0)
}

/// Control does not wait the 2 s that a stick takes to give up, so that word often comes late.
fn drop_late(content: &[u8], noise: &mut Noise) {
    if is_silence(content) {
        noise.clue = Some(Clue::InverterSilent);
    } else {
        noise.late_reply = true;
    }
}
