//! How a device has been answering: counts by kind, its latency, and one hint for each trouble.

use std::time::Duration;

use super::exchange::{Fault, Medium, Noise};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Timeout,
    Crc,
    Mismatch,
    Exception,
    Disconnect,
    Echo,
    Junk,
    LateReply,
    Split,
    Implausible,
    Protocol,
}

impl Trouble {
    /// In the order of the variants.
    pub const NAMES: [&str; 11] = [
        "timeout",
        "crc",
        "mismatch",
        "exception",
        "disconnect",
        "echo",
        "junk",
        "late",
        "split",
        "implausible",
        "protocol",
    ];

    pub fn of(fault: &Fault) -> Self {
        match fault {
            Fault::Timeout => Self::Timeout,
            Fault::Garbled => Self::Crc,
            Fault::Mismatch => Self::Mismatch,
            Fault::Exception(_) => Self::Exception,
            Fault::Disconnected(_) => Self::Disconnect,
        }
    }

    pub fn in_noise(noise: Noise) -> impl Iterator<Item = Self> {
        let Noise { echo, junk, late_reply, split, clue: _ } = noise;
        [
            (echo, Self::Echo),
            (junk, Self::Junk),
            (late_reply, Self::LateReply),
            (split, Self::Split),
        ]
        .into_iter()
        .filter_map(|(seen, trouble)| seen.then_some(trouble))
    }

    /// The likeliest causes on this kind of bus first.
    pub fn hint_on(self, medium: Medium) -> &'static str {
        match (self, medium) {
            (Self::Timeout, Medium::Serial) => {
                "no reply; check the unit id, the baud rate, the framing and the wiring (A and B may be swapped)"
            }
            (Self::Timeout, Medium::Tcp) => {
                "no reply; check the unit id, that the device is on, and whether the bus should be `rtu_over_tcp` or `solarman`; behind a gateway, its serial line too"
            }
            (Self::Timeout, Medium::RtuOverTcp) => {
                "no reply; check the unit id, that the device is on, and whether the bus should be `tcp` or `solarman`; then the gateway's serial line"
            }
            (Self::Timeout, Medium::Solarman) => {
                "no reply from the stick; check its WiFi and that no other client uses it, or set `logger_serial` to the number on its label"
            }
            (Self::Timeout, Medium::Udp) => {
                "no reply; check the address, the stick's WiFi, the unit id, and that the inverter is on"
            }
            (Self::Crc, Medium::Serial) => {
                "a garbled reply; check the baud rate, parity and termination, and that no other master is on the line"
            }
            (Self::Mismatch, Medium::Serial) => {
                "a reply that does not fit the request; another master or a second device with this unit id may be on the line"
            }
            (Self::Junk, Medium::Serial) => {
                "stray bytes on the line are ignored; check the bias resistors and the termination"
            }
            _ => self.hint(),
        }
    }

    /// What holds on any kind of bus.
    pub fn hint(self) -> &'static str {
        match self {
            Self::Timeout => {
                "no reply; check the unit id, that the device is on, and the way to it"
            }
            Self::Crc => {
                "a garbled reply; if this is frequent, check the link to the device, and any gateway's serial settings"
            }
            Self::Mismatch => {
                "a reply that does not fit the request; it may be a late one, so raise `timeout`, or else one meant for another client"
            }
            Self::Protocol => "the other end does not speak what this bus is set to",
            Self::Exception => "the device refused a request; check that the profile fits it",
            Self::Disconnect => {
                "the connection broke; check the cable, and that no other client uses the device"
            }
            Self::Echo => "the adapter echoes what is sent; the echo is ignored",
            Self::Junk => "stray bytes around the replies are ignored",
            Self::LateReply => {
                "a reply came too late and was dropped; raise `timeout` if this is frequent"
            }
            Self::Split => {
                "a reply came in pieces and was put together; the adapter or gateway is slow"
            }
            Self::Implausible => {
                "an impossible value was dropped; check that the profile fits the device"
            }
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Health {
    pub requests: u64,
    pub skipped_polls: u64,
    /// By [`Trouble`].
    pub errors: [u64; Trouble::NAMES.len()],
    /// Measured, without the time on the wire.
    pub latency: Option<Duration>,
    /// Why the device is not being read, with a hint.
    pub problem: Option<String>,
}

impl Health {
    /// True the first time, when the hint is worth logging.
    pub fn count(&mut self, trouble: Trouble) -> bool {
        self.errors[trouble as usize] += 1;
        self.errors[trouble as usize] == 1
    }

    /// Rises faster than it falls, since too low an estimate makes reads run into the next cycle.
    pub fn measure(&mut self, latency: Duration) {
        self.latency = Some(match self.latency {
            Some(usual) if latency > usual => (usual * 3 + latency) / 4,
            Some(usual) => (usual * 7 + latency) / 8,
            None => latency,
        });
    }
}
