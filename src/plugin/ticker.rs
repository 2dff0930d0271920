//! Interrupting a call that has passed its deadline.
//!
//! Fuel counts instructions, and one of those can take a cache miss or copy megabytes. So compiled
//! code also looks at its engine's epoch, which this thread advances while a call is overdue.

use std::sync::{Condvar, Mutex, Once, PoisonError};
use std::time::{Duration, Instant};

use wasmtime::Engine;

use crate::common::lock;

const TICK: Duration = Duration::from_millis(1);

static CALLS: Mutex<Calls> = Mutex::new(Calls { running: Vec::new(), next_id: 0, wakes_at: None });
static CHANGED: Condvar = Condvar::new();

struct Calls {
    running: Vec<(u64, Engine, Instant)>,
    next_id: u64,
    /// When the thread looks again by itself.
    wakes_at: Option<Instant>,
}

/// While it lives, the engine's epoch advances from the deadline on.
pub struct Watch(u64);

impl Watch {
    pub fn start(engine: &Engine, deadline: Instant) -> Self {
        static THREAD: Once = Once::new();
        THREAD.call_once(|| {
            if let Err(error) = std::thread::Builder::new().name("deadline".into()).spawn(tick) {
                tracing::error!("cannot start a thread, so only fuel bounds a strategy: {error}");
            }
        });
        let mut calls = lock(&CALLS);
        calls.next_id += 1;
        let id = calls.next_id;
        calls.running.push((id, engine.clone(), deadline));
        let must_wake = calls.wakes_at.is_none_or(|at| deadline < at);
        drop(calls);
        if must_wake {
            CHANGED.notify_one();
        }
        Self(id)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        lock(&CALLS).running.retain(|(id, ..)| *id != self.0);
    }
}

fn tick() {
    let mut calls = lock(&CALLS);
    loop {
        let now = Instant::now();
        for (_, engine, _) in calls.running.iter().filter(|(.., deadline)| now >= *deadline) {
            engine.increment_epoch();
        }
        calls.wakes_at =
            calls.running.iter().map(|(.., deadline)| (now + TICK).max(*deadline)).min();
        calls = match calls.wakes_at {
            Some(at) => {
                CHANGED.wait_timeout(calls, at - now).unwrap_or_else(PoisonError::into_inner).0
            }
            None => CHANGED.wait(calls).unwrap_or_else(PoisonError::into_inner),
        };
    }
}
