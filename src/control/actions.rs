//! What control wants done.

use super::ledger::Ledger;
use crate::bus::Job;
use crate::config::DeviceId;
use crate::site::Records;

#[derive(Default)]
pub struct Actions {
    pub jobs: Vec<Job>,
    /// Devices whose identity is to be read again.
    pub to_identify: Vec<DeviceId>,
    pub records: Records,
    /// To be made durable, and reported back to [`super::Controller::saved`]. There is one at a time.
    pub save: Option<Ledger>,
}
