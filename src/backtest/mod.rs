//! Replaying strategies over recorded load, PV and prices.
//!
//! - The plugins, their priorities and the host's limits are the live loop's own.
//! - A run reads no clock and no network and stores nothing, so it repeats exactly.
//! - Only `foresee` gives a strategy more than the present row.

mod chart;
mod data;
mod foresee;
mod html;
mod lineup;
mod replay;
mod report;
mod tally;
mod writes;

pub use data::{COLUMNS, Data, rfc3339};
pub use html::Page;
pub use lineup::lineup;
pub use replay::{Backtest, Step};
pub use report::{Report, Trace};
