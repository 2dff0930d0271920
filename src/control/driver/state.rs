//! What a driver tells of itself. All of it is derived from the three machines.

use super::error::DriverError;
use super::flash_budget::{Payment, Purpose};
use super::link::Link;
use super::moment::Moment;
use super::ownership::Ownership;
use super::plan::{Plan, Settings};
use super::register::Register;
use super::write::{Raw, Write};
use super::{Driver, Goal};
use crate::bus::Words;
use crate::control::register_writes;
use crate::profile::{CommandKind, Role, SignalId};
use crate::status::InverterState;

impl Driver {
    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn goal(&self) -> &Goal {
        &self.goal
    }

    /// The owner's settings, while they belong in the ledger.
    pub fn owner(&self) -> Option<&Settings> {
        self.owner.as_ref()
    }

    /// Whether the device is, or may be, in a state that is not its owner's.
    pub fn is_engaged(&self) -> bool {
        self.ownership.is_engaged()
    }

    /// Whether some command writes this signal.
    pub fn commands(&self, signal: SignalId) -> bool {
        self.registers.contains_key(&signal)
    }

    /// Whether a request of its own is on the bus.
    pub fn is_in_flight(&self) -> bool {
        self.flight.is_some()
    }

    pub fn is_ours(&self) -> bool {
        self.ownership == Ownership::Ours
    }

    /// The mode that someone else has set, until the owner resumes.
    pub fn yielded_to(&self) -> Option<&Words> {
        self.foreign_mode.as_ref().filter(|_| self.ownership.has_yielded())
    }

    /// Whether another process steers this device.
    pub fn has_rival(&self) -> bool {
        matches!(self.ownership, Ownership::Rivals { .. })
    }

    /// Whether the device is being taken over, and does not show that yet.
    pub fn is_taking_over(&self) -> bool {
        match self.ownership {
            Ownership::Reading { .. } | Ownership::Saving => true,
            Ownership::Ours => matches!(self.goal, Goal::Steer(_)) && !self.plan().is_whole,
            _ => false,
        }
    }

    fn is_steered(&self) -> bool {
        self.ownership == Ownership::Ours && matches!(self.goal, Goal::Steer(_))
    }

    /// Whether the device has acknowledged every write of its goal, under a confirmed mode.
    pub fn has_taken_goal(&self) -> bool {
        let plan = self.plan();
        let is_taken = |signal: &SignalId, words: &Raw| match &self.registers[signal].write {
            Write::Settling { words: sent, is_acknowledged, .. } => {
                *is_acknowledged && sent == words
            }
            _ => self.registers[signal].holds(words, false),
        };
        self.ownership == Ownership::Ours
            && self.link.session().is_some()
            && plan.is_whole
            && plan.steps.iter().all(|step| is_taken(&step.signal, &step.words))
    }

    /// Says whether a command that is not confirmed by reading back shows its effect.
    pub fn effect_observed(&mut self, has_effect: bool, now: Moment) {
        let Goal::Steer(command) = &self.goal else { return };
        if has_effect {
            self.read_back.no_effect_at = None;
        } else if self.has_taken_goal() {
            let settle = self.profile.commands[&command.kind].settle;
            self.read_back.no_effect_at.get_or_insert(now + settle);
        }
    }

    /// The signals of its commands, as they last read.
    pub fn shown_settings(&self) -> impl Iterator<Item = Words> {
        self.registers.keys().filter_map(|signal| Some((*signal, self.shown(*signal)?.clone())))
    }

    fn shown(&self, signal: SignalId) -> Option<&Raw> {
        self.registers.get(&signal)?.history.shown.as_ref()
    }

    /// The mode as last read back. `None` while the device is its owner's, and so is not read.
    pub fn inverter_state(&self) -> Option<InverterState> {
        if !self.is_engaged() {
            return None;
        }
        let is_owners = |signal: SignalId| {
            self.shown(signal) == self.owner().and_then(|owner| owner.get(&signal))
        };
        let has_no_mode = self.modes().next().is_none();
        let is_unseen = self.modes().any(|(_, register)| {
            register.history.shown.is_none()
                || (register.reads_fail() && !register.history.is_settled())
        });
        Some(if register_writes::is_forced(&self.profile, |signal| self.shown(signal)) {
            InverterState::Forced
        } else if has_no_mode {
            self.state_without_a_mode()
        } else if is_unseen {
            InverterState::Unknown
        } else if self.modes().all(|(signal, _)| is_owners(signal)) {
            InverterState::Owner
        } else if self.neutral.mode.iter().all(|(signal, own)| self.shown(*signal) == Some(own)) {
            InverterState::Safe
        } else {
            InverterState::Unknown
        })
    }

    fn state_without_a_mode(&self) -> InverterState {
        let is_left_to_itself = match &self.goal {
            Goal::Steer(command) => command.kind == CommandKind::General,
            goal => *goal == Goal::Safe,
        };
        if self.registers.values().all(|register| !register.is_touched) {
            InverterState::Owner
        } else if is_left_to_itself && self.has_reached(&self.plan()) {
            InverterState::Safe
        } else {
            InverterState::Forced
        }
    }

    /// Whether it is forced as last read back, or may be by a write that has not shown yet.
    pub fn may_be_forced(&self) -> bool {
        let is_forcing = |signal: SignalId, words: &Raw| {
            register_writes::is_our_mode(&self.profile, signal, words)
                && !self.neutral.mode.contains(&(signal, words.clone()))
        };
        match self.inverter_state() {
            None => false,
            Some(InverterState::Forced | InverterState::Unknown) => true,
            Some(InverterState::Safe | InverterState::Owner) => {
                self.modes().any(|(signal, own)| {
                    own.history.possible().skip(1).any(|words| is_forcing(signal, words))
                })
            }
        }
    }

    /// Whether a first try at a write, or one that an earlier run may have made, still has time to show.
    pub fn is_settling(&self) -> bool {
        let is_first_try = |write: &Write| {
            matches!(write, Write::Sending { .. } | Write::Settling { is_acknowledged: true, .. })
                && !write.has_failed_before()
        };
        let may_show = |own: &Register| {
            is_first_try(&own.write)
                || (own.history.inherited_until.is_some() && !own.write.has_failed_before())
        };
        self.link.session().is_some()
            && self.registers.values().any(|own| may_show(own) && !own.reads_fail())
    }

    /// Whether a write has been looked for, and had not shown yet.
    pub fn shows_late(&self, now: Moment) -> bool {
        let is_late =
            |own: &Register| !own.history.is_settled() && now < own.read_at && !own.reads_fail();
        self.is_steered() && self.registers.values().any(is_late)
    }

    /// Whether a restore has only setpoints left, which do nothing in the owner's mode, and ours
    /// could be read back in their place.
    pub fn has_owners_mode(&self) -> bool {
        if !matches!(self.ownership, Ownership::Restoring(_)) {
            return false;
        }
        let plan = self.plan();
        plan.is_whole && plan.steps.iter().all(|step| !self.registers[&step.signal].reads_fail())
    }

    /// What keeps it from its goal. It stands for as long as its cause does.
    pub fn error(&self, now: Moment) -> Option<DriverError> {
        if self.read_back.is_overwritten {
            return Some(DriverError::Overwritten);
        }
        if self.read_back.no_effect_at.is_some_and(|at| now >= at) {
            return Some(DriverError::NoEffect);
        }
        if let Some(error) = self.plan_error(&self.plan(), now) {
            return Some(error);
        }
        // Steering goes on without the disk, for as long as it needs no flash write.
        let failure = self.storage.failure.clone().filter(|_| !self.is_steered());
        failure.map(DriverError::Disk)
    }

    pub(super) fn plan_error(&self, plan: &Plan, now: Moment) -> Option<DriverError> {
        let name = |signal: SignalId| self.profile.signals[signal].name.clone();
        for step in &plan.steps {
            let register = &self.registers[&step.signal];
            if register.holds(&step.words, step.enforce) {
                continue;
            }
            if let Some(error) = register.write.error() {
                return Some(DriverError::Write {
                    signal: name(step.signal),
                    error: error.clone(),
                });
            }
            if register.wears_flash && register.lacks(&step.words, step.enforce) {
                if self.budget.clone().pay(&[step.signal], plan.purpose) == Payment::Denied {
                    return Some(DriverError::FlashBudget(self.budget.limit));
                }
                if let (Purpose::Steering, Some(failure)) = (plan.purpose, &self.storage.failure) {
                    return Some(DriverError::Disk(failure.clone()));
                }
            }
        }
        let is_reading = matches!(self.ownership, Ownership::Reading { .. });
        for (signal, register) in self.registers.iter().filter(|(_, own)| own.is_unreadable(now)) {
            let is_planned = plan.steps.iter().any(|step| step.signal == *signal);
            if is_planned || is_reading || (register.role == Role::Mode && self.is_engaged()) {
                return Some(DriverError::Unreadable(name(*signal)));
            }
        }
        None
    }
}
