//! What others ask of a bus, and what it tells them.

use std::time::Instant;

use super::exchange::{Extent, Fault};
use super::identification::Identity;
use crate::common::clock::Stamp;
use crate::common::point::Event;
use crate::config::DeviceId;
use crate::profile::{Decoded, Placement, SignalId};

/// A signal and its raw words.
pub type Words = (SignalId, Vec<u16>);

/// Who asked, from the most urgent down. The polls rank between `Input` and `Client`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requester {
    Feed(u8),
    Driver,
    Input,
    Client(u64),
}

#[derive(Clone, Debug)]
pub struct Job {
    pub requester: Requester,
    pub device: DeviceId,
    pub work: Work,
    /// No request is sent for it after this.
    pub expires: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Work {
    Read(Vec<SignalId>),
    /// Neighbouring signals, in one request. It is only sent to the device as it was identified
    /// in `session`, or with `None`, to any that passes its identity checks.
    Write {
        signals: Vec<Words>,
        session: Option<u64>,
    },
    ReadRaw(Extent),
}

#[derive(Clone, Debug)]
pub struct Done {
    pub requester: Requester,
    pub device: DeviceId,
    /// The job's own, which tells one cycle's from the next.
    pub expires: Instant,
    /// What was read. A signal that the device refuses is left out, and is no failure.
    pub read: Vec<Words>,
    pub raw: Vec<u16>,
    /// By layout, where the device's probe told.
    pub placements: Vec<Option<Placement>>,
    pub failure: Option<Failure>,
}

impl Done {
    pub fn of(&Job { requester, device, expires, .. }: &Job) -> Self {
        Self {
            requester,
            device,
            expires,
            read: Vec::new(),
            raw: Vec::new(),
            placements: Vec::new(),
            failure: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Nothing was sent.
    #[error("the line was too busy")]
    Expired,
    /// Nothing was sent.
    #[error("{0}")]
    Withheld(String),
    #[error(transparent)]
    Line(Fault),
}

#[derive(Clone, Debug)]
pub enum Notice {
    Read {
        device: DeviceId,
        at: Stamp,
        values: Vec<(SignalId, Decoded)>,
    },
    /// The words behind a read, for those who share the device.
    Raw {
        device: DeviceId,
        at: Instant,
        extent: Extent,
        words: Vec<u16>,
    },
    Identified {
        device: DeviceId,
        session: u64,
        identity: Identity,
    },
    /// With `is_silent` unset, only the connection broke.
    Offline {
        device: DeviceId,
        is_silent: bool,
    },
    Done(Done),
    Event(Event),
}
