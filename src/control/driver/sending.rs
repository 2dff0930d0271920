//! Choosing the next write of a plan, paying for it, and taking its result.

use super::error::WriteError;
use super::flash_budget::{Payment, Purpose};
use super::moment::Moment;
use super::plan::{Plan, Step};
use super::write::WriteEvent;
use super::{Driver, Goal};
use crate::bus::{Failure, Fault, Words};
use crate::control::register_writes::{self, RegisterWrites};
use crate::profile::{Role, SignalId};

impl Driver {
    /// The first request's worth of what the plan lacks. Steering keeps the plan's order, and so
    /// waits for a step that cannot go yet. The way back goes on to the next.
    pub(super) fn next_write(&mut self, plan: &Plan, now: Moment) -> Option<Vec<Words>> {
        for (index, step) in plan.steps.iter().enumerate() {
            if !self.lacks(step) {
                continue;
            }
            if self.may_send(step, plan.purpose, now) {
                let writes = self.request_from(plan, index, now);
                if self.pay_for(&writes, plan.purpose) {
                    self.sending(&writes, plan.purpose, now);
                    return Some(writes);
                }
            }
            if plan.purpose == Purpose::Steering {
                return None;
            }
        }
        None
    }

    fn lacks(&self, step: &Step) -> bool {
        self.registers[&step.signal].lacks(&step.words, step.enforce)
    }

    fn may_send(&self, step: &Step, purpose: Purpose, now: Moment) -> bool {
        let register = &self.registers[&step.signal];
        let is_paused = register.write.retry_at().is_some_and(|at| now < at);
        // Someone else's mode may be there unseen. Only safety is worth that risk.
        let is_blind = register.role == Role::Mode && register.reads_fail();
        !(is_paused || (is_blind && purpose == Purpose::Steering))
    }

    /// The step at `first`, and those that can go in one request with it.
    fn request_from(&self, plan: &Plan, first: usize, now: Moment) -> Vec<Words> {
        let step = &plan.steps[first];
        if let Some(command) = self.command_of(plan.purpose)
            && self.profile.commands[&command.kind].is_whole
            && plan.is_whole
        {
            let mut runs = register_writes::requests(&self.profile, &command.set);
            if let Some(run) = runs.find(|run| run.iter().any(|(own, _)| *own == step.signal)) {
                return run.to_vec();
            }
        }
        // A mode goes alone, and so does what has failed: one refused register spoils a request.
        let is_sociable = |step: &Step| {
            let register = &self.registers[&step.signal];
            register.role != Role::Mode && !register.write.has_failed_before()
        };
        let mut due = vec![(step.signal, step.words.clone())];
        for next in plan.steps[first + 1..].iter().filter(|next| self.lacks(next)) {
            if !is_sociable(step) || !is_sociable(next) || !self.may_send(next, plan.purpose, now) {
                break;
            }
            due.push((next.signal, next.words.clone()));
        }
        register_writes::requests(&self.profile, &due).next().unwrap_or_default().to_vec()
    }

    fn command_of(&self, purpose: Purpose) -> Option<&RegisterWrites> {
        match (purpose, &self.goal) {
            (Purpose::Steering, Goal::Steer(command)) => Some(command),
            (Purpose::FailSafe, _) => Some(&self.neutral),
            _ => None,
        }
    }

    pub(super) fn wearing<'a>(&self, writes: impl Iterator<Item = &'a SignalId>) -> Vec<SignalId> {
        writes.copied().filter(|signal| self.registers[signal].wears_flash).collect()
    }

    /// Whether these writes may go now. Only steering waits for the disk.
    fn pay_for(&mut self, writes: &[Words], purpose: Purpose) -> bool {
        let wearing = self.wearing(writes.iter().map(|(signal, _)| signal));
        if wearing.is_empty() {
            return true;
        }
        match self.budget.pay(&wearing, purpose) {
            Payment::Denied => return false,
            Payment::Counted => self.storage.changed(),
            Payment::Prepaid => {}
        }
        if purpose == Purpose::Steering && !self.storage.is_stored() {
            return false;
        }
        self.budget.spend(wearing.len(), purpose);
        true
    }

    fn sending(&mut self, writes: &[Words], purpose: Purpose, now: Moment) {
        let changes_mode = |(signal, words): &Words| {
            let register = &self.registers[signal];
            register.role == Role::Mode && !register.history.stays_at(words)
        };
        let mut outdated = Vec::new();
        if purpose == Purpose::Steering
            && let Goal::Steer(command) = &self.goal
        {
            if writes.iter().any(changes_mode) {
                let setpoints = command.set.iter().map(|(signal, _)| *signal);
                outdated.extend(setpoints.filter(|signal| !self.registers[signal].wears_flash));
            }
            outdated.extend(command.trigger.iter().map(|(signal, _)| *signal));
        }
        for signal in outdated {
            self.register_mut(signal).step(WriteEvent::Invalidated, now);
        }
        for (signal, words) in writes {
            self.register_mut(*signal).step(WriteEvent::Sent(words.clone()), now);
        }
    }

    pub(super) fn write_ended(&mut self, writes: &[Words], failure: Option<&Failure>, now: Moment) {
        let not_taken = failure.and_then(|failure| self.proof_of_no_write(failure));
        if not_taken.is_some() {
            self.budget.refund(self.wearing(writes.iter().map(|(signal, _)| signal)).len());
        }
        for (signal, _) in writes {
            match not_taken.clone() {
                Some(event) => self.register_mut(*signal).step(event, now),
                None => self.register_mut(*signal).delivered(failure.is_none(), now),
            }
        }
    }

    /// `None` for a failure after which the device may have taken the write all the same.
    fn proof_of_no_write(&self, failure: &Failure) -> Option<WriteEvent> {
        let error = match failure {
            Failure::Expired => return Some(WriteEvent::NotSent),
            Failure::Withheld(cause) => WriteError::Refused(cause.clone()),
            Failure::Line(Fault::Exception(code)) if self.profile.is_busy(*code) => {
                WriteError::Busy
            }
            Failure::Line(Fault::Exception(code)) if self.profile.is_slow_yes(*code) => {
                return None;
            }
            Failure::Line(fault @ Fault::Exception(code)) => {
                let own = self.profile.exception(*code);
                WriteError::Refused(own.map_or_else(|| fault.to_string(), str::to_owned))
            }
            Failure::Line(_) => return None,
        };
        Some(WriteEvent::Failed { error, wears: false })
    }
}
