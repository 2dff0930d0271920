//! What `wattloop plugin` does for the author of a strategy.

mod describe;
mod project;
mod scenarios;
mod trial;

pub use describe::describe;
pub use project::{Language, build, create, plugin_file};
pub use trial::check;
