//! Writing a wattloop strategy in Rust: implement [`Strategy`] and name it in [`export!`].
//!
//! The types are generated from `wit/strategy.wit`, which documents each field. [`host`] has what
//! a strategy can ask for, and `testing` runs one in native unit tests.

mod demand;
mod follow;
mod glue;
pub mod host;
mod records;
mod settings;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;

#[doc(hidden)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "../wit",
        world: "plugin",
        additional_derives: [PartialEq],
        pub_export_macro: true,
        export_macro_name: "export_bindings",
    });
}

pub use bindings::wattloop::plugin::types::*;
pub use follow::Follower;
#[doc(hidden)]
pub use glue::Exported;
pub use settings::Settings;

/// A strategy. One value of it decides, and a second one, in another instance, plans.
pub trait Strategy: Sized + 'static {
    fn describe() -> Manifest;

    /// The host has already checked the settings against [`Strategy::describe`].
    fn start(settings: &Settings) -> Result<Self, Objection>;

    /// What the strategy may ask for with these settings.
    fn needs(&self) -> Vec<Need> {
        vec![Need::Battery]
    }

    /// Called each cycle. An error counts as a failure: the site falls back.
    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String>;

    /// How often [`Strategy::make_plan`] runs, besides when prices or forecasts change.
    fn plan_interval_s(&self) -> Option<u32> {
        None
    }

    /// Slow work. `decide` gets the result from [`host::current_plan`]; `None` keeps the last.
    fn make_plan(&mut self, _inputs: &Inputs) -> Result<Option<Plan>, String> {
        Ok(None)
    }
}

/// Makes a [`Strategy`] the plugin that this crate compiles to.
#[macro_export]
macro_rules! export {
    ($strategy:ty) => {
        const _: () = {
            type Plugin = $crate::Exported<$strategy>;
            #[cfg(target_arch = "wasm32")]
    $crate::bindings::export_bindings!(Plugin with_types_in $crate::bindings);
            // Keeps a native build from calling the strategy dead code.
            let _ = Plugin::UNUSED;
        };
    };
}
