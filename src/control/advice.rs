//! Warnings, each given once, about a set-up that only running it shows to be wrong.

use std::time::{Duration, Instant};

use crate::common::point::{Event, Level};
use crate::config::control::ControlConfig;
use crate::profile::FeedKind;
use crate::site::DeviceValues;

const SLOW_CYCLES: u32 = 5;

#[derive(Default)]
pub struct Advisor {
    slow_cycles: u32,
    has_told_slow: bool,
    has_told_feed: bool,
}

impl Advisor {
    /// Call once a cycle, with the time that its inputs took.
    pub fn advise(
        &mut self,
        settings: &ControlConfig,
        gather: Duration,
        inverter: &DeviceValues,
        now: Instant,
        events: &mut Vec<Event>,
    ) {
        let mut warn =
            |text: String| events.push(Event::new("daemon", Level::Warning, "control", text));
        self.slow_cycles =
            if gather > settings.cycle.0.mul_f64(0.6) { self.slow_cycles + 1 } else { 0 };
        if self.slow_cycles >= SLOW_CYCLES && !std::mem::replace(&mut self.has_told_slow, true) {
            let (took_ms, better_s) = (gather.as_millis(), (gather * 4).as_secs() + 1);
            warn(format!(
                "reading the inputs takes {took_ms} ms, too much of each cycle; try `cycle = \"{better_s}s\"`"
            ));
        }
        for (kind, needed_when) in &inverter.profile.feeds_needed_when {
            let is_on =
                if *kind == FeedKind::Meter { settings.feed_meter } else { settings.feed_bms };
            let is_needed = || {
                needed_when
                    .eval(&|id| inverter.number(id, now), &[])
                    .is_some_and(|truth| truth != 0.0)
            };
            if !is_on && !self.has_told_feed && is_needed() {
                self.has_told_feed = true;
                warn(format!(
                    "{} is set up to be fed, and stops without `feed_{} = true`",
                    inverter.name,
                    kind.key()
                ));
            }
        }
    }
}
