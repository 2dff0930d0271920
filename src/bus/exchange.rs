//! One request and its reply, and what they cost on the wire.

use std::time::{Duration, Instant};

pub use super::fault::{Fault, Noise};
use crate::common::clock::Stamp;
use crate::config::bus::Parity;
use crate::config::{BusConfig, Endpoint};
use crate::profile::Table;

/// Registers from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Extent {
    /// Another unit id than the device's own.
    pub unit: Option<u8>,
    pub table: Table,
    pub start: u32,
    pub end: u32,
}

impl Extent {
    pub fn new(table: Table, address: u16, count: u16) -> Self {
        Self {
            unit: None,
            table,
            start: address.into(),
            end: u32::from(address) + u32::from(count),
        }
    }

    /// Only registers of one space can be read together.
    pub fn space(self) -> (Option<u8>, Table) {
        (self.unit, self.table)
    }

    pub fn count(self) -> u32 {
        self.end - self.start
    }

    pub fn covers(self, other: Self) -> bool {
        self.space() == other.space() && self.start <= other.start && other.end <= self.end
    }

    pub fn joined(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end), ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read(Extent),
    /// Function 06.
    WriteOne {
        address: u16,
        word: u16,
    },
    /// Function 16.
    WriteMany {
        address: u16,
        words: Vec<u16>,
    },
}

#[derive(Clone, Debug)]
pub struct Exchange {
    pub unit: u8,
    pub request: Request,
    /// From the request's first byte to the reply's last.
    pub timeout: Duration,
    /// The silence that the device wants before it.
    pub silence: Duration,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// A read's words, exactly as many as were asked for.
    pub result: Result<Vec<u16>, Fault>,
    pub noise: Noise,
    pub sent: Instant,
    pub at: Stamp,
}

/// The speed of a line. Plain TCP has none that we know of.
#[derive(Clone, Copy, Debug)]
pub struct Wire {
    pub character: Duration,
    /// The silence that ends an RTU frame.
    pub frame_gap: Duration,
    pub medium: Medium,
}

/// What lies between wattloop and the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Serial,
    Tcp,
    RtuOverTcp,
    Solarman,
    Udp,
}

impl Medium {
    fn of(endpoint: &Endpoint) -> Self {
        match endpoint {
            Endpoint::Serial(_) => Self::Serial,
            Endpoint::Tcp(_) => Self::Tcp,
            Endpoint::RtuOverTcp(_) => Self::RtuOverTcp,
            Endpoint::Solarman(_) => Self::Solarman,
            Endpoint::Udp(_) => Self::Udp,
        }
    }

    /// What a WiFi stick adds to each exchange. These are estimates on the low side: whatever it
    /// takes beyond them is measured as the device's latency.
    fn relay_time(self) -> Duration {
        match self {
            Self::Solarman => Duration::from_millis(50),
            Self::Udp => Duration::from_millis(20),
            Self::Serial | Self::Tcp | Self::RtuOverTcp => Duration::ZERO,
        }
    }
}

impl Wire {
    pub fn of(bus: &BusConfig) -> Self {
        let medium = Medium::of(&bus.endpoint);
        let Some(baud) = bus.baud else {
            return Self {
                character: Duration::from_nanos(100),
                frame_gap: Duration::ZERO,
                medium,
            };
        };
        let bits = 9 + u32::from(bus.stop_bits) + u32::from(bus.parity != Parity::None);
        let character = Duration::from_secs(bits.into()) / baud;
        // Above 19200 baud the Modbus serial specification fixes the gap.
        let frame_gap = if baud > 19_200 { Duration::from_micros(1750) } else { character * 7 / 2 };
        Self { character, frame_gap, medium }
    }

    pub fn read_time(self, registers: u32) -> Duration {
        self.character * (13 + 2 * registers) + self.frame_gap * 2 + self.medium.relay_time()
    }

    /// Request and reply with the silence after each, and without the device's latency.
    pub fn time(self, request: &Request) -> Duration {
        match request {
            Request::Read(extent) => self.read_time(extent.count()),
            Request::WriteOne { .. } => {
                self.character * 16 + self.frame_gap * 2 + self.medium.relay_time()
            }
            Request::WriteMany { words, .. } => self.read_time(words.len() as u32 + 2),
        }
    }
}
