//! A plugin's log: a burst of lines, then a trickle. All its instances share one allowance.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::wit::Level;
use crate::common::{lock, printable};

const BURST_LINES: f64 = 20.0;
const LINES_A_SECOND: f64 = 0.1;
pub const MAX_LINE_CHARS: usize = 300;

#[derive(Clone)]
pub struct Log {
    name: Arc<str>,
    allowance: Arc<Mutex<Allowance>>,
}

impl Log {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), allowance: Arc::new(Mutex::new(Allowance::new(Instant::now()))) }
    }

    pub fn write(&self, level: Level, message: &str) {
        if level == Level::Debug && !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let Some(dropped) = lock(&self.allowance).take(Instant::now()) else { return };
        let mut line = format!("{}: {}", self.name, printable(message, MAX_LINE_CHARS));
        if dropped > 0 {
            line += &format!(" ({dropped} earlier lines dropped)");
        }
        match level {
            Level::Debug => tracing::debug!("{line}"),
            Level::Info => tracing::info!("{line}"),
            Level::Warning => tracing::warn!("{line}"),
            Level::Error => tracing::error!("{line}"),
        }
    }
}

struct Allowance {
    lines: f64,
    at: Instant,
    dropped: u64,
}

impl Allowance {
    fn new(now: Instant) -> Self {
        Self { lines: BURST_LINES, at: now, dropped: 0 }
    }

    /// If a line may go out now, how many were dropped before it.
    fn take(&mut self, now: Instant) -> Option<u64> {
        let earned = now.saturating_duration_since(self.at).as_secs_f64() * LINES_A_SECOND;
        (self.lines, self.at) = ((self.lines + earned).min(BURST_LINES), now);
        if self.lines < 1.0 {
            self.dropped += 1;
            return None;
        }
        self.lines -= 1.0;
        Some(std::mem::take(&mut self.dropped))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn after_a_burst_one_line_passes_in_ten_seconds_and_counts_the_dropped() {
        let start = Instant::now();
        let mut allowance = Allowance::new(start);
        assert_eq!((0..100).filter_map(|_| allowance.take(start)).count(), 20);
        assert_eq!(allowance.take(start + Duration::from_secs(9)), None);
        assert_eq!(allowance.take(start + Duration::from_secs(11)), Some(81));
        let tomorrow = start + Duration::from_secs(86_400);
        assert_eq!((0..100).filter_map(|_| allowance.take(tomorrow)).count(), 20);
    }
}
