//! What every stage shares: time, points, and the files that users write or the daemon keeps.

pub mod clock;
pub mod durable;
pub mod point;
pub mod problem;
pub mod source;
pub mod span;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks through poisoning: after a panic elsewhere, the inverter must still be released.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Text from a device or plugin, without control characters and cut to `max_chars`.
pub fn printable(text: &str, max_chars: usize) -> String {
    let visible = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(max_chars).map(visible).collect()
}

/// Property tests draw the same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
