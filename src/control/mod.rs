//! Deciding and commanding, without I/O: values and a time go in, and actions come out. Only
//! `ledger` touches the disk, and the daemon calls it from another thread.

mod advice;
mod bounds;
mod controller;
mod decider;
mod demand;
#[path = "../../plugins/sdk/demand.rs"]
mod demand_estimate;
mod driver;
mod feed;
pub mod ledger;
mod manual;
mod order;
mod report;
mod requests;
mod senses;
mod stack;
mod steering;
mod supervisor;

pub use controller::{Actions, Controller, Mission, Save};
pub use decider::{Decider, Decision, Plant, Situation};
pub use demand::serves;
pub use manual::check_override;
pub use stack::Slot;
