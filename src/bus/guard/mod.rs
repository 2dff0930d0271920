//! Picks the reply to one request out of whatever arrives.
//!
//! tokio-modbus trusts its stream, so it is only ever handed what this returns: a whole frame of
//! the right unit, function and length, with a good checksum. Two RTU reads of one length still
//! look alike; `late.rs` keeps those apart.

mod protocols;
mod rtu;
mod solarman;
mod tcp;
#[cfg(test)]
mod tests;

use self::rtu::Rtu;
#[cfg_attr(not(test), allow(unused_imports, reason = "for the tests and the fuzzer"))]
pub use self::rtu::with_crc;
use self::solarman::Solarman;
use self::tcp::Tcp;
use super::fault::{Clue, Fault, Noise, Speech};

const ANY_UNIT: u8 = 255;
const EXCEPTION: u8 = 0x80;
/// GoodWe's WiFi stick puts this before the first datagram of a reply.
const UDP_PREFIX: [u8; 2] = [0xAA, 0x55];
/// Enough to hold one whole frame of another protocol.
const MAX_OPENING: usize = 1024;

/// The frames that tokio-modbus writes and reads. The sticks carry RTU frames.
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
    /// The other end has had its last word on this request.
    Failed(Fault),
    /// A stick refused the request unseen by the device, and told its serial number. This comes
    /// once on a connection at most.
    SendAgain,
    /// TCP has no checksum to find the next frame by: only a new connection helps.
    OutOfStep,
}

enum Parser {
    Rtu(Rtu),
    Tcp(Tcp),
    Solarman(Solarman),
    Udp(Rtu),
}

pub struct Guard {
    parser: Parser,
    /// The connection's first bytes, until a reply shows that the protocol is the right one.
    opening: Option<Vec<u8>>,
    pub noise: Noise,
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

impl Guard {
    pub fn new(framing: Framing) -> Self {
        Self::around(match framing {
            Framing::Rtu => Parser::Rtu(Rtu::default()),
            Framing::Tcp => Parser::Tcp(Tcp::default()),
        })
    }

    /// With no `serial`, the stick's own word is taken for it.
    pub fn solarman(serial: Option<u32>, first_sequence: u8) -> Self {
        Self::around(Parser::Solarman(Solarman::new(serial, first_sequence)))
    }

    /// Each push must be one datagram.
    pub fn udp() -> Self {
        Self::around(Parser::Udp(Rtu::default()))
    }

    fn around(parser: Parser) -> Self {
        Self { parser, opening: Some(Vec::new()), noise: Noise::default() }
    }

    /// Call just before sending. Nothing that came earlier can be the reply.
    pub fn begin(&mut self) {
        self.noise = Noise::default();
        match &mut self.parser {
            Parser::Rtu(rtu) | Parser::Udp(rtu) => rtu.begin(&mut self.noise),
            Parser::Tcp(tcp) => tcp.begin(&mut self.noise),
            Parser::Solarman(stick) => stick.begin(&mut self.noise),
        }
    }

    /// The bytes to send for `request`.
    pub fn wrap(&mut self, request: &[u8]) -> Vec<u8> {
        match &mut self.parser {
            Parser::Solarman(stick) => stick.wrap(request),
            Parser::Rtu(_) | Parser::Tcp(_) | Parser::Udp(_) => request.to_vec(),
        }
    }

    /// The bytes to send for the frames that came unasked.
    pub fn acknowledgements(&mut self, unix_s: u32) -> Vec<u8> {
        match &mut self.parser {
            Parser::Solarman(stick) => stick.acknowledgements(unix_s),
            Parser::Rtu(_) | Parser::Tcp(_) | Parser::Udp(_) => Vec::new(),
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        if let Some(opening) = &mut self.opening {
            opening.extend(bytes.iter().take(MAX_OPENING - opening.len()));
        }
        match &mut self.parser {
            // A later datagram of a split reply may start with the same two bytes, as data.
            Parser::Udp(rtu) if rtu.is_empty() => {
                rtu.push(bytes.strip_prefix(&UDP_PREFIX).unwrap_or(bytes));
            }
            Parser::Rtu(rtu) | Parser::Udp(rtu) => rtu.push(bytes),
            Parser::Tcp(tcp) => tcp.push(bytes),
            Parser::Solarman(stick) => stick.push(bytes),
        }
    }

    /// Whether bytes have come that are no whole frame yet.
    pub fn holds_bytes(&self) -> bool {
        match &self.parser {
            Parser::Rtu(rtu) | Parser::Udp(rtu) => !rtu.is_empty(),
            Parser::Tcp(tcp) => !tcp.is_empty(),
            Parser::Solarman(stick) => !stick.is_empty(),
        }
    }

    pub fn judge(&mut self, request: &[u8]) -> Verdict {
        let verdict = match &mut self.parser {
            Parser::Rtu(rtu) | Parser::Udp(rtu) => rtu.judge(request, &mut self.noise),
            Parser::Tcp(tcp) => tcp.judge(request, &mut self.noise),
            Parser::Solarman(stick) => stick.judge(request, &mut self.noise),
        };
        if let Verdict::Reply(_) = verdict {
            (self.opening, self.noise.clue) = (None, None);
        }
        verdict
    }

    /// Call after a failure. False if the stream cannot be trusted any further.
    pub fn abandon(&mut self, request: &[u8]) -> bool {
        match &mut self.parser {
            Parser::Rtu(rtu) | Parser::Udp(rtu) => rtu.abandon(request, self.noise),
            Parser::Solarman(stick) => stick.abandon(),
            Parser::Tcp(tcp) => return tcp.abandon(request, &mut self.noise),
        }
        true
    }

    /// What the other end speaks, if it has never answered and that is not what is spoken to it.
    pub fn other_protocol(&self) -> Option<Clue> {
        let opening = self.opening.as_deref()?;
        let heard = protocols::recognise(opening);
        let other = match self.parser {
            Parser::Rtu(_) => heard.filter(|heard| *heard != Speech::Rtu),
            Parser::Solarman(_) => heard.filter(|heard| *heard != Speech::Solarman),
            Parser::Udp(_) => None,
            // Unlike a serial line, TCP garbles nothing, so any other bytes were meant.
            Parser::Tcp(_) if heard.is_none() && !tcp::may_open_with(opening) => {
                Some(Speech::NoModbus)
            }
            Parser::Tcp(_) => heard.filter(|heard| *heard != Speech::Tcp),
        };
        other.map(Clue::Speaks)
    }
}
