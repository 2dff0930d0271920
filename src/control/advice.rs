//! Problems of a set-up that only running it shows to be wrong.

use std::time::{Duration, Instant};

use crate::common::problem::{self, Problem};
use crate::config::control::ControlConfig;
use crate::profile::FeedKind;
use crate::site::DeviceValues;

/// Cycles in a row that make the inputs count as slow, or as quick again.
const CYCLES: u32 = 5;

#[derive(Default)]
pub struct Advisor {
    /// How long the inputs took, while that is too long.
    slow: Option<Duration>,
    /// Cycles in a row that have said otherwise.
    contrary_cycles: u32,
}

impl Advisor {
    /// Call once a cycle, with the time that its inputs took.
    pub fn observe(&mut self, gather: Duration, cycle: Duration) {
        let is_slow = gather > cycle.mul_f64(0.6);
        self.contrary_cycles =
            if is_slow == self.slow.is_some() { 0 } else { self.contrary_cycles + 1 };
        if self.contrary_cycles >= CYCLES {
            (self.slow, self.contrary_cycles) = (is_slow.then_some(gather), 0);
        }
    }

    pub fn problems(
        &self,
        settings: &ControlConfig,
        inverter: &DeviceValues,
        now: Instant,
    ) -> Vec<Problem> {
        let mut problems = Vec::new();
        if let Some(gather) = self.slow {
            let (took_ms, better_s) = (gather.as_millis(), (gather * 4).as_secs() + 1);
            let text = format!(
                "reading the inputs takes {took_ms} ms, too much of each cycle; try `cycle = \"{better_s}s\"`"
            );
            problems.push(Problem::new(problem::SLOW_CYCLE, "control", text));
        }
        for (kind, needed_when) in &inverter.profile.feeds_needed_when {
            let is_on =
                if *kind == FeedKind::Meter { settings.feed_meter } else { settings.feed_bms };
            let truth = needed_when.eval(&|id| inverter.number(id, now), &[]);
            if !is_on && truth.is_some_and(|truth| truth != 0.0) {
                let (name, key) = (&inverter.name, kind.key());
                let text =
                    format!("{name} is set up to be fed, and stops without `feed_{key} = true`");
                problems.push(Problem::new(problem::FEED_MISSING, "control", text));
                break;
            }
        }
        problems
    }
}
