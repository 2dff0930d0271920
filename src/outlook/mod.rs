//! The outlook stage.
