//! wattloop logs solar and battery inverters and steers them with sandboxed strategies.
//!
//! The product is the `wattloop` binary, so this crate exports its entry point alone.
//! `docs/architecture.md` describes the stages.

mod backtest;
mod bus;
mod cli;
mod common;
mod config;
mod control;
mod daemon;
mod journal;
mod mqtt;
mod outlook;
mod output;
mod plugin;
mod profile;
mod sim;
mod site;
mod status;
mod web;

pub use cli::main;
