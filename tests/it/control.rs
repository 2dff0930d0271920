//! `wattloop run` steering simulated inverters. What counts is what the simulator saw.

mod faults;
mod feeds;
mod glitches;
mod main_job;
mod misbehaving;
mod modes;
mod obstructed;
mod owner;
mod problems;
mod release;
mod reload;
pub mod rig;
mod start_up;
mod verify;
