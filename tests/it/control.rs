//! `wattloop run` steering simulated inverters. What counts is what the simulator saw.

mod faults;
mod feeds;
mod glitches;
mod main_job;
mod modes;
mod owner;
mod reload;
pub mod rig;
