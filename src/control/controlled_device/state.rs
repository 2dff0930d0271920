//! What a controlled device tells of itself: events, reasons and problems.

use std::time::{Duration, Instant};

use super::{ControlledDevice, Duty};
use crate::common::point::{Event, Level};
use crate::common::problem::{self, Problem};
use crate::control::driver::{Goal, Link, Notice};
use crate::control::forced;
use crate::profile::{CommandKind, Confirmation, Kind};
use crate::site::DeviceValues;
use crate::status::InverterState;

/// How long a device may be on its way to safety before the owner is told.
const WAY_TO_SAFETY: Duration = Duration::from_secs(8);

impl ControlledDevice {
    pub(super) fn event_of(&self, notice: &Notice) -> Event {
        let profile = &self.config.profile;
        let (kind, level, text) = match notice {
            Notice::FoundForced => {
                let text =
                    "it was found in a forced mode; its setpoints will be given back as zero";
                ("device", Level::Warning, text.to_owned())
            }
            Notice::Restarted(None) => {
                let text = "it has lost its setpoints; setting it up again";
                ("restarted", Level::Warning, text.to_owned())
            }
            Notice::Restarted(Some(mode)) => {
                let change = forced::describe_change(profile, mode);
                let text = format!("it seems to have restarted ({change}); setting it up again");
                ("restarted", Level::Warning, text)
            }
            Notice::Yielded => {
                let change = self.yield_reason().unwrap_or_default();
                ("yielded", Level::Warning, format!("{change}; yielding until `wattloop resume`"))
            }
            Notice::ModeKept(mode) => {
                let change = forced::describe_change(profile, mode);
                ("released", Level::Info, format!("{change}, set by someone else, and stays so"))
            }
            Notice::Released => {
                ("released", Level::Info, "it has its owner's settings back".to_owned())
            }
        };
        Event::new(kind, level, self.name(), text)
    }

    pub fn yield_reason(&self) -> Option<String> {
        let change = forced::describe_change(&self.config.profile, self.driver.yielded_to()?);
        Some(format!("someone else changed the mode ({change})"))
    }

    /// Whether a command would reach it.
    pub fn obeys(&self) -> bool {
        self.duty != Duty::GiveBack
            && self.driver.link().session().is_some()
            && !self.driver.has_rival()
            && self.driver.yielded_to().is_none()
    }

    /// Why nothing may be written to a device that does answer.
    pub fn blockage(&self) -> Option<String> {
        match self.driver.link() {
            Link::AnotherDevice { objection, .. } => Some(objection.to_string()),
            _ if self.driver.has_rival() => {
                let serial = self.serial.as_deref().unwrap_or_default();
                Some(format!("another wattloop on this box is steering {serial}; stop one of them"))
            }
            _ => None,
        }
    }

    /// Why nothing can be written to it now.
    pub fn absence(&self) -> Option<String> {
        match self.driver.link() {
            Link::Down => Some("it is not answering".to_owned()),
            Link::Identifying { .. } | Link::Restarted => Some("it is being identified".to_owned()),
            Link::Up { .. } | Link::AnotherDevice { .. } => self.blockage(),
        }
    }

    /// Why it does not reach its goal.
    pub fn error(&self, now: Instant) -> Option<String> {
        match &self.encode_error {
            Some(error) => Some(error.to_string()),
            None => self.driver.error(self.moment(now)).map(|error| error.to_string()),
        }
    }

    /// One that is asleep stays in the ledger for the next start, and is no failure.
    pub fn is_owed(&self) -> bool {
        let is_asleep = self.config.profile.modbus.sleeps && *self.driver.link() == Link::Down;
        self.driver.is_engaged() && !is_asleep
    }

    pub fn inverter_state(&self, values: &DeviceValues, now: Instant) -> InverterState {
        if self.is_seen_forced(values, now) {
            return InverterState::Forced;
        }
        self.driver.inverter_state().unwrap_or_else(|| {
            let profile = &self.config.profile;
            match profile.commands.get(&CommandKind::General) {
                Some(general) if !general.mode.is_empty() => {
                    forced::polled_state(profile, &forced::polled_settings(values, now))
                }
                // Without a mode of its own to fall back on, any settings may be the owner's.
                _ => InverterState::Owner,
            }
        })
    }

    /// For a mode that does not read back: whether what confirms the safe one says otherwise.
    fn is_seen_forced(&self, values: &DeviceValues, now: Instant) -> bool {
        match self.config.profile.commands.get(&CommandKind::General).map(|own| &own.confirm) {
            Some(Confirmation::Holds(formula)) => {
                self.driver.is_engaged()
                    && formula.eval(&|id| values.number(id, now), &[]) == Some(0.0)
            }
            _ => false,
        }
    }

    /// The problem `left_forced`, once the way to safety has failed or takes too long.
    pub fn left_forced(&mut self, values: &DeviceValues, now: Instant) -> Option<Problem> {
        let is_unsteered = match self.driver.goal() {
            Goal::Steer(_) => false,
            Goal::Hold => self.config.profile.kind != Kind::Pv,
            Goal::Safe | Goal::Owner => true,
        };
        let is_forced =
            self.is_owed() && (self.driver.may_be_forced() || self.is_seen_forced(values, now));
        let is_left =
            (is_forced && is_unsteered) || (self.was_found_forced && !self.driver.has_rival());
        if !is_left {
            self.unsteered_since = None;
            return None;
        }
        let is_late = now >= *self.unsteered_since.get_or_insert(now) + WAY_TO_SAFETY;
        let absence = self.absence().filter(|_| is_late || self.driver.link().is_lost());
        let cause = absence.or_else(|| self.error(now));
        let cause = cause.or(is_late.then(|| "it has not taken the safe mode yet".to_owned()))?;
        let cause = match self.config.profile.timeout() {
            Some(timeout) => {
                format!("{cause}; its own time-out should end that within {} s", timeout.as_secs())
            }
            None => cause,
        };
        let mut settings = forced::polled_settings(values, now);
        settings.extend(self.driver.shown_settings());
        Some(forced::left_forced(
            self.name(),
            forced::last_setpoint(&self.config.profile, &settings),
            &cause,
        ))
    }

    /// On the way back, with the mode done. A limit or a setpoint may still be stuck.
    fn is_out_of_forced_mode(&self) -> bool {
        let driver = &self.driver;
        let is_going_back = matches!(driver.goal(), Goal::Safe | Goal::Owner);
        driver.has_owners_mode()
            || (is_going_back && driver.is_engaged() && !driver.may_be_forced())
    }

    /// All but `left_forced`, and what the inverter's own errors mean for control.
    pub fn other_problem(&self, now: Instant) -> Option<Problem> {
        let (kind, text) = if let Some(reason) = self.yield_reason() {
            (problem::YIELDED, format!("{reason}; `wattloop resume` takes control again"))
        } else if let Some(blockage) = self.blockage() {
            (problem::CONTROL_BLOCKED, blockage)
        } else if self.duty != Duty::Inverter || self.is_out_of_forced_mode() {
            (problem::WRITES_FAILING, self.error(now)?)
        } else {
            return None;
        };
        Some(Problem::new(kind, self.name(), text))
    }
}
