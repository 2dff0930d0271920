//! The site as a whole: device readings turned into site signals with one sign convention.

mod bms;
mod cadence;
mod counter;
mod device;
mod energy;
mod energy_part;
mod netting;
mod plausibility;
mod recording;
mod snapshot;
mod standstill;
mod values;

pub use bms::Bms;
pub use cadence::Cadence;
pub use device::DeviceValues;
pub use energy::{Saved as SavedEnergy, TOTALS};
pub use recording::{Records, Site};
pub use snapshot::{Reading, Snapshot};
pub use values::{Expiring, Values};
