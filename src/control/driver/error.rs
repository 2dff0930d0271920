//! Why a device cannot be brought to its goal.

use crate::common::point::Name;

/// Why one write did not take.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum WriteError {
    /// The device or the bus turned it down, so nothing was stored.
    #[error("{0}")]
    Refused(String),
    #[error("the device stays busy")]
    Busy,
    #[error("the device does not answer it")]
    Unanswered,
    #[error("it is acknowledged, and does not read back")]
    Ignored,
    #[error("it cannot be read back")]
    Unconfirmed,
}

/// Why nothing at all may be written to the device that answers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Objection {
    #[error("{0}")]
    FailedCheck(String),
    #[error("it tells neither its serial number nor its model")]
    Anonymous,
    #[error("it does not tell its serial number now")]
    NoSerial,
    #[error(
        "its serial number is {found}, not {known} as before; if it was replaced, set `serial_number = \"{found}\"`"
    )]
    OtherSerial { found: String, known: String },
}

/// What stands between a driver and its goal.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum DriverError {
    #[error("writing {signal} failed: {error}")]
    Write { signal: Name, error: WriteError },
    #[error("{0} cannot be read")]
    Unreadable(Name),
    #[error("its budget of {0} flash writes a day is used up")]
    FlashBudget(usize),
    #[error("the owner's settings and the count of flash writes cannot be saved: {0}")]
    Disk(String),
    #[error("its setpoints keep being changed; is another controller running?")]
    Overwritten,
    #[error("it takes the command, and does not carry it out")]
    NoEffect,
}
