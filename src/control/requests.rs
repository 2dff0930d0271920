//! What the owner can ask of running control.

use std::time::{Duration, Instant};

use super::command::serves;
use super::controller::Controller;
use super::manual::{Manual, OverrideError};
use super::response::Monitor;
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
    ) -> Result<Event, OverrideError> {
        let inverter = self.steering.inverter();
        if !serves(&inverter.config.profile, Need::Battery) {
            return Err(OverrideError::NoBattery(inverter.name().to_owned()));
        }
        if let Some(change) = inverter.yield_reason() {
            return Err(OverrideError::Yielded(change));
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

    /// Ends a yield, and every wait after a failure.
    pub fn resume(&mut self, now: Instant) -> Option<Event> {
        self.supervisor.forgive();
        self.decider.slots.iter_mut().for_each(Slot::forgive);
        self.monitor.iter_mut().for_each(Monitor::forgive);
        let mut had_yielded = false;
        for device in &mut self.steering.devices {
            had_yielded |= device.driver.yielded_to().is_some();
            let moment = device.moment(now);
            device.driver.resume(moment);
        }
        had_yielded.then(|| tell("control_active", "the owner asked to take control again"))
    }

    /// Takes the strategies, and with `limits` that site file's limits too.
    pub fn reconfigure(&mut self, slots: Vec<Slot>, limits: Option<&Config>, now: Instant) {
        (self.decider.slots, self.awaits_strategies) = (slots, false);
        self.supervisor.forgive();
        let Some(config @ Config { control: Some(control), .. }) = limits else { return };
        self.decider.relimit(config);
        self.steering.deadband_w = control.deadband_w.0;
        for device in &mut self.steering.devices {
            let moment = device.moment(now);
            device.driver.set_budget(control.flash_writes_per_day.into(), moment);
        }
    }
}
