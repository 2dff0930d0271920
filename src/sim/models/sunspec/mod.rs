//! SunSpec: the chain of models, the models that several makes share, and two plain devices.
//!
//! Offsets count from a model's id register.

mod chain;
mod grid_meter;
mod limit;
pub mod points;
mod pv_inverter;
#[cfg(test)]
mod tests;

pub use chain::{Block, Chain, Format};
pub use grid_meter::GridMeter;
pub use limit::Limit;
pub use pv_inverter::PvInverter;

/// Of every inverter that is built from these models.
pub const RATED_W: f64 = 10_000.0;
