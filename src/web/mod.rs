//! The web page and the HTTP API.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::common::source::Mistake;
use crate::config::Config;
use crate::journal::Recorder;
use crate::status::Daemon;

/// The running server. Dropping it stops it.
pub struct Web {
    pub address: SocketAddr,
}

/// `None` when it is switched off or cannot listen, which has then been said.
pub fn start(_: &Config, _: Arc<dyn Daemon>, _: Recorder) -> Result<Option<Web>, Mistake> {
    Ok(None)
}
