//! Deciding and commanding, without I/O: values and a time go in, and actions come out.

mod bounds;
mod decider;
mod stack;

pub use decider::{Decider, Decision, Failed, Plant, Situation};
pub use stack::Slot;
