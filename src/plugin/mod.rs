//! Strategies: what they see, what they may propose, and the sandbox that they run in.
//!
//! A [`Host`] turns a file into native code (`compile`, `cache`), checks the user's parameters
//! (`params`) and gives a [`Plugin`], which decides in one `sandbox` and plans in another.

pub mod authoring;
mod cache;
mod compile;
mod context;
mod convert;
mod exchange;
mod host;
mod log;
mod module;
mod params;
mod planner;
mod running;
mod sandbox;
mod state;
mod ticker;
mod vet;
mod wasi;

pub use compile::serve_compile;
pub use exchange::*;
pub use host::{Fingerprint, Host, LoadError, Mode, built_in_names};
pub use running::Plugin;
pub use vet::vet;

const WIT: &str = include_str!("../../plugins/wit/strategy.wit");

/// The interface's types, as generated from the WIT.
mod wit {
    wasmtime::component::bindgen!({
        path: "plugins/wit",
        world: "plugin",
        imports: { default: trappable },
        additional_derives: [PartialEq],
    });

    pub use self::wattloop::plugin::host::Host as Imports;
    pub use self::wattloop::plugin::types::*;
    pub use exports::wattloop::plugin::strategy::Guest;
}

#[cfg(test)]
mod tests;
