//! The journal and the outputs of a running daemon, against real servers.

pub mod server;
