//! Strategies: what they see, what they may propose, and the sandbox that they run in.

mod exchange;

pub use exchange::*;
