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
}
