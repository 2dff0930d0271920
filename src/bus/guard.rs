//! Picks the reply to one request out of whatever arrives.
//!
//! tokio-modbus trusts its stream, so it is only ever handed what this returns: a whole frame of
//! the right unit, function and length, with a good checksum. Two RTU reads of one length still
//! look alike; `late.rs` keeps those apart.

use super::fault::{Fault, Noise};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
const ANY_UNIT: u8 = 255;
const EXCEPTION: u8 = 0x80;
const TCP_HEADER: usize = 6;
/// Enough for an echo and several late replies. A babbling line cannot grow it further.
const MAX_BUFFER: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Rtu,
    Tcp,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// As a faultless device would have sent it.
    Reply(Vec<u8>),
    /// The fault to report if nothing better comes.
    Waiting(Fault),
    /// The reply came damaged, so it is only worth waiting for the line to fall silent.
    Damaged(Fault),
    /// TCP has no checksum to find the next frame by: only a new connection helps.
    OutOfStep,
}

pub struct Guard {
    framing: Framing,
    buffer: Vec<u8>,
    /// Learnt from earlier exchanges, since a function 06 echo looks just like its reply.
    echoes: bool,
    pub noise: Noise,
}

pub fn with_crc(frame: &[u8]) -> Vec<u8> {
    [frame, &CRC.checksum(frame).to_le_bytes()].concat()
}

/// The frame without its checksum, if `bytes` start with a sound one of this length.
fn checked(bytes: &[u8], length: usize) -> Option<&[u8]> {
    let (body, crc) = bytes.get(..length)?.split_last_chunk()?;
    (CRC.checksum(body) == u16::from_le_bytes(*crc)).then_some(body)
}

/// The length of the RTU reply that `bytes` would be the start of.
fn rtu_length(bytes: &[u8]) -> Option<usize> {
    match *bytes {
        [_, 3 | 4, count, ..] => Some(5 + usize::from(count)),
        [_, 6 | 16, ..] => Some(8),
        [_, 0x83 | 0x84 | 0x86 | 0x90, ..] => Some(5),
        _ => None,
    }
}

/// `reply` as it should be, if it answers `request`. Both run from the unit id to the last datum.
fn answer(request: &[u8], reply: &[u8]) -> Option<Vec<u8>> {
    let &[unit, function, _, _, _, registers, ..] = request else { return None };
    let (&[from, replied], data) = reply.split_first_chunk()?;
    let is_read = matches!(function, 3 | 4);
    let replied = match data {
        _ if from != unit && unit != ANY_UNIT => return None,
        [_] if replied == function | EXCEPTION => replied,
        _ if replied != function => return None,
        // GoodWe reports a refused write without the exception bit.
        [_] if function == 16 => function | EXCEPTION,
        [length, words @ ..] if is_read => {
            let expected = 2 * usize::from(registers);
            (usize::from(*length) == expected && words.len() == expected).then_some(function)?
        }
        _ => (!is_read && data == &request[2..6]).then_some(function)?,
    };
    Some([&[unit, replied], data].concat())
}

fn are_whole_tcp_frames(mut bytes: &[u8]) -> bool {
    while let [_, _, 0, 0, 0, length, rest @ ..] = bytes {
        let Some(next) = rest.get(usize::from(*length)..) else { return false };
        bytes = next;
    }
    bytes.is_empty()
}

impl Guard {
    pub fn new(framing: Framing) -> Self {
        Self { framing, buffer: Vec::new(), echoes: false, noise: Noise::default() }
    }

    /// Call just before sending. Over RTU, nothing that came earlier can be the reply.
    pub fn begin(&mut self) {
        self.noise = Noise::default();
        if self.framing == Framing::Rtu && !self.buffer.is_empty() {
            let whole = rtu_length(&self.buffer).and_then(|length| checked(&self.buffer, length));
            (self.noise.late_reply, self.noise.junk) = (whole.is_some(), whole.is_none());
            self.buffer.clear();
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        if self.framing == Framing::Rtu && self.buffer.len() > MAX_BUFFER {
            self.buffer.drain(..self.buffer.len() - MAX_BUFFER);
        }
    }

    pub fn judge(&mut self, request: &[u8]) -> Verdict {
        match self.framing {
            Framing::Rtu => self.judge_rtu(request),
            Framing::Tcp => self.judge_tcp(request),
        }
    }

    /// Call after a failure. False if the stream cannot be trusted any further.
    pub fn abandon(&mut self, request: &[u8]) -> bool {
        if self.framing == Framing::Tcp {
            return self.buffer.is_empty();
        }
        self.echoes = self.noise.echo || (self.echoes && request[1] == 6);
        self.buffer.clear();
        true
    }

    /// Where the reply may start, or `None` while an echo is still coming in.
    fn after_echo(&mut self, request: &[u8]) -> Option<usize> {
        if self.echoes && self.buffer.len() < request.len() && request.starts_with(&self.buffer) {
            return None;
        }
        let echo = self.buffer.windows(request.len()).position(|window| window == request);
        let echo = echo.filter(|_| self.echoes || request[1] != 6);
        self.noise.echo = echo.is_some();
        Some(echo.map_or(0, |start| start + request.len()))
    }

    fn judge_rtu(&mut self, request: &[u8]) -> Verdict {
        let Some(mut offset) = self.after_echo(request) else {
            return Verdict::Waiting(Fault::Timeout);
        };
        let (mut junk, mut damaged, mut fault) = (0, false, Fault::Timeout);
        while offset < self.buffer.len() {
            let rest = &self.buffer[offset..];
            let is_short_error = request[1] == 16
                && rest.get(1..5).is_some_and(|own| own[0] == 16 && own != &request[1..5]);
            let usual = rtu_length(rest);
            let Some(frame) =
                [usual, is_short_error.then_some(5)].into_iter().find_map(|n| checked(rest, n?))
            else {
                let ours = rest.get(..2) == Some(&request[..2]);
                damaged |= ours && usual.is_some_and(|length| rest.len() >= length);
                (offset, junk) = (offset + 1, junk + 1);
                continue;
            };
            offset += frame.len() + 2;
            if let Some(reply) = answer(&request[..request.len() - 2], frame) {
                self.noise.junk |= junk > 0;
                self.echoes = self.noise.echo;
                self.buffer.drain(..offset);
                return Verdict::Reply(with_crc(&reply));
            }
            self.noise.late_reply = true;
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

    fn judge_tcp(&mut self, request: &[u8]) -> Verdict {
        while let Some(&[_, _, protocol_high, protocol_low, length_high, length]) =
            self.buffer.first_chunk()
        {
            if [protocol_high, protocol_low, length_high] != [0; 3] || length < 3 {
                return Verdict::OutOfStep;
            }
            let end = TCP_HEADER + usize::from(length);
            let Some(frame) = self.buffer.get(..end) else { break };
            let verdict = if frame[..2] != request[..2] {
                self.noise.late_reply = true;
                None
            } else if frame == request && request[TCP_HEADER + 1] != 6 {
                self.noise.echo = true;
                None
            } else {
                Some(match answer(&request[TCP_HEADER..], &frame[TCP_HEADER..]) {
                    // A frame that was cut short takes its end from the next, and leaves the rest of that.
                    Some(_) if !are_whole_tcp_frames(&self.buffer[end..]) => Verdict::OutOfStep,
                    Some(reply) => Verdict::Reply([&frame[..TCP_HEADER], &reply].concat()),
                    None => Verdict::Damaged(Fault::Mismatch),
                })
            };
            self.buffer.drain(..end);
            if let Some(verdict) = verdict {
                return verdict;
            }
        }
        Verdict::Waiting(Fault::Timeout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // GoodWe's example frames.
    const READ: [u8; 8] = [0x01, 0x03, 0x00, 0x00, 0x00, 0x01, 0x84, 0x0A];
    const READ_REPLY: [u8; 7] = [0x01, 0x03, 0x02, 0x0A, 0xF0, 0xBE, 0xA0];
    const LONGER_REPLY: [u8; 9] = [0x01, 0x03, 0x04, 0x0A, 0xF0, 0x00, 0x1E, 0x79, 0xD0];
    const WRITE: [u8; 11] = [0x01, 0x10, 0x00, 0x00, 0x00, 0x01, 0x02, 0x0A, 0xF0, 0xA0, 0xB4];

    /// Byte by byte, as a slow line delivers.
    fn hear(guard: &mut Guard, request: &[u8], bytes: &[u8]) -> Verdict {
        guard.begin();
        let mut verdict = Verdict::Waiting(Fault::Timeout);
        for byte in bytes {
            guard.push(&[*byte]);
            verdict = guard.judge(request);
            if matches!(verdict, Verdict::Reply(_) | Verdict::OutOfStep) {
                break;
            }
        }
        verdict
    }

    fn rtu(request: &[u8], bytes: &[u8]) -> (Verdict, Noise) {
        let mut guard = Guard::new(Framing::Rtu);
        (hear(&mut guard, request, bytes), guard.noise)
    }

    #[test]
    fn the_reply_is_found_behind_an_echo_junk_or_a_late_reply() {
        let reply = || Verdict::Reply(READ_REPLY.to_vec());
        let after = |before: &[u8]| rtu(&READ, &[before, &READ_REPLY].concat());
        assert_eq!(after(&[]), (reply(), Noise::default()));
        assert_eq!(after(&READ), (reply(), Noise { echo: true, ..Noise::default() }));
        assert_eq!(after(&[0x01; 30]), (reply(), Noise { junk: true, ..Noise::default() }));
        assert_eq!(after(&LONGER_REPLY), (reply(), Noise { late_reply: true, ..Noise::default() }));
    }

    #[test]
    fn no_flipped_bit_gets_through() {
        for bit in 0..READ_REPLY.len() * 8 {
            let mut reply = READ_REPLY;
            reply[bit / 8] ^= 1 << (bit % 8);
            let verdict = rtu(&READ, &reply).0;
            assert!(matches!(
                verdict,
                Verdict::Damaged(Fault::Garbled) | Verdict::Waiting(Fault::Garbled)
            ));
        }
    }

    #[test]
    fn a_wrong_count_or_write_echo_is_a_mismatch() {
        assert_eq!(rtu(&READ, &LONGER_REPLY).0, Verdict::Waiting(Fault::Mismatch));
        assert_eq!(
            rtu(&WRITE, &with_crc(&[1, 16, 0, 9, 0, 1])).0,
            Verdict::Waiting(Fault::Mismatch)
        );
    }

    #[test]
    fn a_write_does_not_succeed_on_its_own_echo() {
        let write = with_crc(&[1, 6, 0, 1, 0, 60]);
        let mut guard = Guard::new(Framing::Rtu);
        hear(&mut guard, &READ, &[&READ[..], &READ_REPLY].concat());
        assert_eq!(hear(&mut guard, &write, &write), Verdict::Waiting(Fault::Timeout));
        guard.abandon(&write);
        assert_eq!(hear(&mut guard, &write, &write.repeat(2)), Verdict::Reply(write));
    }

    #[test]
    fn goodwes_short_write_error_keeps_its_code() {
        assert_eq!(
            rtu(&WRITE, &with_crc(&[1, 0x10, 2])).0,
            Verdict::Reply(with_crc(&[1, 0x90, 2]))
        );
    }

    #[test]
    fn only_unit_255_may_be_answered_by_another_id() {
        let to = |unit| with_crc(&[unit, 3, 0, 0, 0, 1]);
        assert_eq!(
            rtu(&to(255), &READ_REPLY).0,
            Verdict::Reply(with_crc(&[255, 3, 2, 0x0A, 0xF0]))
        );
        assert_eq!(rtu(&to(2), &READ_REPLY).0, Verdict::Waiting(Fault::Timeout));
    }

    #[test]
    fn a_late_tcp_reply_is_skipped_and_junk_ends_the_connection() {
        let request = [0, 8, 0, 0, 0, 6, 1, 3, 0, 0, 0, 1];
        let reply = |transaction, value| vec![0, transaction, 0, 0, 0, 5, 1, 3, 2, 0, value];
        let mut guard = Guard::new(Framing::Tcp);
        assert_eq!(
            hear(&mut guard, &request, &[reply(7, 1), reply(8, 2)].concat()),
            Verdict::Reply(reply(8, 2))
        );
        assert_eq!(hear(&mut guard, &request, &[0x55; 30]), Verdict::OutOfStep);
    }
}
