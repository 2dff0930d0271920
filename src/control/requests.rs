//! What the owner can ask of running control.

use std::time::{Duration, Instant};

use super::controller::Controller;
use super::demand::serves;
use super::manual::Manual;
use super::stack::Slot;
use crate::common::point::{Event, Level};
use crate::config::Config;
use crate::plugin::Need;
use crate::status::Action;

fn tell(kind: &'static str, text: impl Into<String>) -> Event {
    Event::new(kind, Level::Info, "control", text)
}

impl Controller {
    pub fn set_override(
        &mut self,
        action: Action,
        power_w: Option<f64>,
        duration: Duration,
        now: Instant,
    ) -> Result<Event, String> {
        let driver = self.steering.inverter();
        if !serves(&driver.profile, Need::Battery) {
            return Err(format!("{} has no battery that wattloop can command", driver.name));
        }
        if let Some(change) = &driver.yielded {
            return Err(format!("wattloop has yielded, since {change}; resume control first"));
        }
        let manual = Manual::new(action, power_w, duration, &self.decider.limits, now)?;
        self.manual = Some(manual);
        self.supervisor.forgive();
        Ok(tell(
            "override",
            format!("override for {}: {}", humantime::format_duration(duration), manual.describe()),
        ))
    }

    pub fn clear_override(&mut self) -> Option<Event> {
        self.manual.take().map(|_| tell("override", "the override was ended"))
    }

    /// Ends a yield, and the wait after a fail-safe.
    pub fn resume(&mut self) -> Option<Event> {
        self.supervisor.forgive();
        let had_yielded =
            self.steering.drivers().filter_map(|driver| driver.yielded.take()).count() > 0;
        had_yielded.then(|| tell("control_active", "the owner asked to take control again"))
    }

    pub fn reconfigure(&mut self, slots: Vec<Slot>, limits: Option<&Config>) {
        self.decider.slots = slots;
        self.supervisor.forgive();
        let Some((config, control)) =
            limits.and_then(|config| Some((config, config.control.as_ref()?)))
        else {
            return;
        };
        self.decider.relimit(config);
        self.steering.deadband_w = control.deadband_w.0;
        self.steering
            .drivers()
            .for_each(|driver| driver.budget = control.flash_writes_per_day.into());
    }
}
