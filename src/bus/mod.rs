//! Modbus: what to put on a line next, and how to get only true answers back from it.
//!
//! The [`Scheduler`] and all that it uses take a time and do no I/O. The [`Link`] does the I/O and
//! decides nothing.

pub mod capture;
mod datagrams;
pub mod discovery;
mod exchange;
mod fault;
#[cfg(test)]
mod faulty_line;
mod guard;
mod health;
mod identification;
mod job;
mod late;
mod layout_search;
mod link;
mod mailbox;
mod pending_job;
mod planner;
mod polls;
mod port;
mod register_map;
mod runner;
mod scheduler;
mod station;
mod sunspec;
mod timer;

pub use exchange::{Extent, Fault, Wire};
pub use health::Trouble;
pub use identification::Identity;
pub use job::{Done, Failure, Job, Notice, Requester, Words, Work};
pub use link::{FRAMES, Link};
pub use polls::{Pace, Polls};
pub use runner::{Owner, serve, visit};
pub use scheduler::{Cycle, Scheduler};
pub use station::Station;
#[cfg(test)]
pub use {
    exchange::{Exchange, Noise, Outcome, Request},
    scheduler::Next,
};
