//! The mqtt stage.
