//! Deciding and commanding, without I/O: values and a time go in, and actions come out. Only
//! `ledger` touches the disk, and the daemon calls it from another thread.

mod actions;
mod advice;
mod bounds;
mod command;
mod controlled_device;
mod controller;
mod cycle_inputs;
#[cfg(test)]
pub mod deadlines;
mod decider;
#[path = "../../plugins/sdk/demand.rs"]
mod demand_estimate;
mod driver;
mod feed;
mod feeder;
mod forced;
pub mod ledger;
mod manual;
pub mod records;
mod register_writes;
mod report;
mod requests;
mod response;
mod stack;
mod steering;
mod supervisor;
mod thrift;

pub use actions::Actions;
pub use command::serves;
pub use controlled_device::{NewLock, SerialLock};
pub use controller::{Controller, RunMode};
pub use decider::{Decider, Decision, Plant, Situation, is_at_cap};
pub use driver::Lock;
pub use forced::LeftBehind;
pub use manual::check_override;
pub use response::{NEARLY_EMPTY_PCT, NEARLY_FULL_PCT};
pub use stack::Slot;
