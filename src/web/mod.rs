//! The web stage.
