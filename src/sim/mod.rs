//! A simulated house, and the devices that see it.
//!
//! Only `wire` does I/O or reads a clock. The rest is deterministic, and allocates nothing to
//! answer a read, so the same world runs behind a socket and through years of virtual time.

mod battery;
mod device;
mod house;
mod models;
mod pattern;
mod registers;
mod sensor;
#[cfg(test)]
mod tests;
pub mod wire;
mod world;

pub use battery::Battery;
pub use house::House;
#[cfg(test)]
pub use sensor::Sensor;
pub use world::World;
#[cfg(test)]
pub use {
    device::{Device, Refusal},
    house::Energy,
    models::Told,
};
