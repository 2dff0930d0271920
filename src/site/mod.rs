//! The site as a whole: device readings turned into site signals with one sign convention.

mod bms;
mod snapshot;

pub use bms::Bms;
pub use snapshot::{Reading, Snapshot};
