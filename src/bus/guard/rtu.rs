//! Modbus RTU: the reply is found by its checksum, behind whatever else is on the line.

use super::{Fault, Noise, Verdict, answer};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
/// Enough for an echo and several late replies. A babbling line cannot grow it further.
const MAX_BUFFER: usize = 2048;

#[derive(Default)]
pub struct Rtu {
    buffer: Vec<u8>,
    /// Learnt from earlier exchanges, since a function 06 echo looks just like its reply.
    echoes: bool,
}

pub fn with_crc(frame: &[u8]) -> Vec<u8> {
    [frame, &CRC.checksum(frame).to_le_bytes()].concat()
}

/// The frame without its checksum, if `bytes` start with a sound one of this length.
pub fn checked(bytes: &[u8], length: usize) -> Option<&[u8]> {
    let (body, crc) = bytes.get(..length)?.split_last_chunk()?;
    (CRC.checksum(body) == u16::from_le_bytes(*crc)).then_some(body)
}

/// The length of the RTU reply that `bytes` would be the start of.
pub fn rtu_length(bytes: &[u8]) -> Option<usize> {
    match *bytes {
        [_, 3 | 4, count, ..] => Some(5 + usize::from(count)),
        [_, 6 | 16, ..] => Some(8),
        [_, 0x83 | 0x84 | 0x86 | 0x90, ..] => Some(5),
        _ => None,
    }
}

/// The reply that `bytes` start with, without its checksum. It may be another request's.
pub fn sound_frame<'a>(request: &[u8], bytes: &'a [u8]) -> Option<&'a [u8]> {
    let is_short_error = request[1] == 16
        && bytes.get(1..5).is_some_and(|own| own[0] == 16 && own != &request[1..5]);
    [rtu_length(bytes), is_short_error.then_some(5)].into_iter().find_map(|n| checked(bytes, n?))
}

impl Rtu {
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    pub fn begin(&mut self, noise: &mut Noise) {
        if !self.buffer.is_empty() {
            let whole = rtu_length(&self.buffer).and_then(|length| checked(&self.buffer, length));
            (noise.late_reply, noise.junk) = (whole.is_some(), whole.is_none());
            self.buffer.clear();
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.buffer.drain(..self.buffer.len().saturating_sub(MAX_BUFFER));
    }

    pub fn abandon(&mut self, request: &[u8], noise: Noise) {
        self.echoes = noise.echo || (self.echoes && request[1] == 6);
        self.buffer.clear();
    }

    /// Where the reply may start, or `None` while an echo is still coming in.
    fn after_echo(&self, request: &[u8], noise: &mut Noise) -> Option<usize> {
        if self.echoes && self.buffer.len() < request.len() && request.starts_with(&self.buffer) {
            return None;
        }
        let echo = self.buffer.windows(request.len()).position(|window| window == request);
        let echo = echo.filter(|_| self.echoes || request[1] != 6);
        noise.echo = echo.is_some();
        Some(echo.map_or(0, |start| start + request.len()))
    }

    pub fn judge(&mut self, request: &[u8], noise: &mut Noise) -> Verdict {
        let Some(mut offset) = self.after_echo(request, noise) else {
            return Verdict::Waiting(Fault::Timeout);
        };
        let (mut junk, mut damaged, mut fault) = (0, false, Fault::Timeout);
        while offset < self.buffer.len() {
            let rest = &self.buffer[offset..];
            let Some(frame) = sound_frame(request, rest) else {
                let ours = rest.get(..2) == Some(&request[..2]);
                damaged |= ours && rtu_length(rest).is_some_and(|length| rest.len() >= length);
                (offset, junk) = (offset + 1, junk + 1);
                continue;
            };
            offset += frame.len() + 2;
            if let Some(reply) = answer(&request[..request.len() - 2], frame) {
                noise.junk |= junk > 0;
                self.echoes = noise.echo;
                self.buffer.drain(..offset);
                return Verdict::Reply(with_crc(&reply));
            }
            noise.late_reply = true;
            if frame[..2] == request[..2] {
                fault = Fault::Mismatch;
            }
        }
        match () {
            () if damaged => Verdict::Damaged(Fault::Garbled),
            () if junk > 2 => Verdict::Waiting(Fault::Garbled),
            () => Verdict::Waiting(fault),
        }
    }
}
