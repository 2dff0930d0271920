//! MQTT and Home Assistant discovery.

use std::sync::Arc;

use crate::common::source::Mistake;
use crate::config::Config;
use crate::journal::Recorder;
use crate::status::Daemon;

/// The running client. Dropping it stops it.
pub struct Mqtt {}

/// `None` without an `[mqtt]` table. It never fails because of the broker.
pub fn start(_: &Config, _: Arc<dyn Daemon>, _: Recorder) -> Result<Option<Mqtt>, Mistake> {
    Ok(None)
}
