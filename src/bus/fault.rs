//! What can go wrong with a reply.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("no reply")]
    Timeout,
    #[error("a garbled reply")]
    Garbled,
    #[error("a reply that does not fit the request")]
    Mismatch,
    #[error("refused with exception {0}")]
    Exception(u8),
    #[error("{0}")]
    Disconnected(String),
}

/// What came with a reply and was thrown away, or made it hard to read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Noise {
    pub echo: bool,
    pub junk: bool,
    pub late_reply: bool,
    pub split: bool,
    /// Only with a failure.
    pub clue: Option<Clue>,
}

/// What the bytes themselves say about a failure. It is worth more than any general hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Clue {
    #[error(transparent)]
    Speaks(Speech),
    #[error(
        "replies come under another transaction id than the request's, so none can be trusted; update the gateway's firmware, or make it transparent and try `rtu_over_tcp`"
    )]
    OtherTransaction,
    #[error(
        "the stick answers, but its inverter does not; check that the inverter is on, and the unit id"
    )]
    InverterSilent,
    #[error(
        "the stick refuses the request's serial number; set `logger_serial` to the number on the stick's label"
    )]
    SerialRefused,
    #[error(
        "the stick has the serial number {0}, which is not `logger_serial`; check that key and the address"
    )]
    OtherStick(u32),
}

impl Clue {
    /// The bus's settings do not fit the other end, so waiting does not help.
    pub fn is_about_protocol(self) -> bool {
        self != Self::InverterSilent
    }
}

/// What the other end speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Speech {
    #[error("the other end answers in Modbus RTU; try `rtu_over_tcp` for this bus")]
    Rtu,
    #[error("the other end answers in Modbus TCP; try `tcp` for this bus")]
    Tcp,
    #[error("the other end is a Solarman stick; try `solarman` for this bus")]
    Solarman,
    #[error(
        "the other end answers, but not in Modbus, as a web server would; check the address and the port"
    )]
    NoModbus,
}
