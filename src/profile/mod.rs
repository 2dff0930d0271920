//! The profile stage.
