//! The values that a device must be given for a goal, in the order in which they are written.
//!
//! A plan is made anew from the present state whenever something has happened. It holds only what
//! may be written now: what must wait for the mode joins it once the mode is confirmed.

use std::collections::BTreeMap;

use super::flash_budget::Purpose;
use super::register::Register;
use super::write::Raw;
use crate::bus::Words;
use crate::control::register_writes::{self, RegisterWrites};
use crate::profile::{Assignment, CommandKind, Profile, Role, SignalId};

/// Raw values by signal.
pub type Settings = BTreeMap<SignalId, Raw>;
pub type Registers = BTreeMap<SignalId, Register>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub signal: SignalId,
    pub words: Raw,
    /// It is written even if it reads right: one from before the mode is not obeyed.
    pub enforce: bool,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub purpose: Purpose,
    /// No signal stands twice.
    pub steps: Vec<Step>,
    /// Whether nothing is left out that waits for the mode.
    pub is_whole: bool,
}

/// What plans are made from.
pub struct Planner<'a> {
    pub profile: &'a Profile,
    pub registers: &'a Registers,
    pub owner: &'a Settings,
    /// The profile's `general` command, as far as it could be worked out.
    pub neutral: &'a RegisterWrites,
}

/// An owner's value may lift a limit of ours, so it waits until the writes before it are taken.
#[derive(Default)]
struct Releases {
    ready: Vec<Words>,
    waiting: Vec<SignalId>,
}

impl Plan {
    pub fn empty() -> Self {
        Self { purpose: Purpose::Steering, steps: Vec::new(), is_whole: false }
    }

    /// The first value for a signal stands.
    fn add(&mut self, (signal, words): &Words, enforce: bool) {
        if self.steps.iter().all(|step| step.signal != *signal) {
            self.steps.push(Step { signal: *signal, words: words.clone(), enforce });
        }
    }

    fn add_all<'a>(&mut self, writes: impl IntoIterator<Item = &'a Words>) {
        for write in writes {
            self.add(write, false);
        }
    }
}

impl Planner<'_> {
    /// Limits that an earlier command left are lifted first. The setpoints follow the mode.
    pub fn steering(&self, command: &RegisterWrites) -> Plan {
        if command.kind == CommandKind::General {
            return Plan { purpose: Purpose::Steering, ..self.fail_safe(command) };
        }
        let mut plan = Plan::empty();
        let mut leftovers = self.releases(Some(command.kind)).ready;
        leftovers.extend(self.neutral.before.iter().cloned());
        leftovers.extend(self.owners(|role| role == Role::Limit));
        leftovers.retain(|(signal, _)| self.is_touched(*signal) && !command.writes(*signal));
        plan.add_all(&leftovers);
        for write in &command.before {
            plan.add(write, !self.registers[&write.0].wears_flash);
        }
        let template = &self.profile.commands[&command.kind];
        if command.mode.iter().any(|(signal, words)| self.registers[signal].lacks(words, false)) {
            // An old setpoint would come to life with its mode.
            let would_revive = |(signal, _): &&Words| {
                let register = &self.registers[signal];
                command.writes(*signal) && register.is_read_back && !register.wears_flash
            };
            let zeroes: Vec<_> = self.neutral.set.iter().filter(would_revive).cloned().collect();
            plan.add_all(&zeroes);
            // Where waiting costs nothing, a setpoint that is stuck never gets its mode. Nor does
            // one that the mode would turn round.
            let shown = |signal| self.registers.get(&signal)?.history.shown.as_ref();
            let may_wait =
                template.has_directed_mode() || !register_writes::is_forced(self.profile, shown);
            if may_wait && !(self.all_hold(&zeroes) && self.all_hold(&command.before)) {
                return plan;
            }
        }
        for write @ (signal, _) in &command.mode {
            let is_kept_alive =
                template.keep_alive.as_ref().is_some_and(|own| own.signals.contains(signal));
            // What a device shows that does not read back may be minutes old.
            plan.add(write, is_kept_alive || !self.registers[signal].is_read_back);
        }
        plan.is_whole = self.all_hold(&command.mode);
        if plan.is_whole {
            for write in command.set.iter().chain(&command.trigger) {
                plan.add(write, !self.registers[&write.0].wears_flash);
            }
        }
        plan
    }

    /// The device's own self-consumption: limits, mode and neutral setpoints, none of which waits
    /// for a read. Whatever else a command has set is undone once the mode is confirmed.
    pub fn fail_safe(&self, general: &RegisterWrites) -> Plan {
        let mut plan = Plan { purpose: Purpose::FailSafe, ..Plan::empty() };
        let exists = |(signal, _): &&Words| {
            let register = &self.registers[signal];
            register.is_touched || !register.is_readable || self.owner.contains_key(signal)
        };
        let limits = self.owners(|role| role == Role::Limit);
        let releases = self.releases(None);
        plan.add_all(&releases.ready);
        plan.add_all(general.before.iter().filter(exists));
        plan.add_all(limits.iter().filter(|(signal, _)| !general.writes(*signal)));
        plan.add_all(&general.mode);
        plan.add_all(general.set.iter().chain(&general.trigger).filter(exists));
        plan.is_whole = self.all_hold(&general.mode);
        if plan.is_whole {
            let leaves =
                self.profile.commands.get(&general.kind).map_or(&[][..], |own| &own.leaves);
            plan.add_all(
                self.owners(|_| true).iter().filter(|(signal, _)| !leaves.contains(signal)),
            );
            self.waive_void(&mut plan);
        }
        self.hold_back(&mut plan, &releases.waiting);
        plan
    }

    /// The owner's limits and mode. The owner's setpoints wait until that mode is confirmed, since
    /// ours would obey them.
    pub fn restoring(&self) -> Plan {
        let mut plan = Plan { purpose: Purpose::Restoring, ..Plan::empty() };
        let releases = self.releases(None);
        plan.add_all(&releases.ready);
        plan.add_all(&self.owners(|role| role == Role::Limit));
        let mut modes = Vec::new();
        for signal in self.profile.command_signals() {
            let is_released = plan.steps.iter().any(|step| step.signal == signal);
            if self.registers[&signal].role == Role::Mode
                && !is_released
                && let Some(words) = self.owner.get(&signal)
            {
                modes.push((signal, words.clone()));
            }
        }
        let neutral = self.neutral.all().filter(|(signal, _)| {
            self.is_touched(*signal) && self.registers[signal].role != Role::Mode
        });
        plan.is_whole = self.all_hold(&modes);
        if plan.is_whole {
            plan.add_all(&modes);
            plan.add_all(&self.owners(|_| true));
            // What could not be read was never saved, so it goes back to the device's own way.
            plan.add_all(neutral);
            self.waive_void(&mut plan);
        } else if register_writes::is_forced(self.profile, |signal| self.owner.get(&signal)) {
            plan.add_all(neutral);
            plan.add_all(&modes);
        } else {
            plan.add_all(&modes);
            plan.add_all(neutral.filter(|(signal, _)| !self.registers[signal].wears_flash));
        }
        self.hold_back(&mut plan, &releases.waiting);
        plan
    }

    /// Outside its mode, a setpoint may read as having no value. Nothing can be confirmed then, and
    /// nothing is in force.
    fn waive_void(&self, plan: &mut Plan) {
        plan.steps.retain(|step| {
            let (signal, register) =
                (&self.profile.signals[step.signal], &self.registers[&step.signal]);
            let is_void = |words: &Raw| signal.decode(words).value().is_none();
            register.role == Role::Mode
                || self.owner.contains_key(&step.signal)
                || !register.history.shown.as_ref().is_some_and(is_void)
                || self.registers.values().all(|own| own.role != Role::Mode)
        });
    }

    /// The owner's values of the touched signals in these roles.
    fn owners(&self, has_role: impl Fn(Role) -> bool) -> Vec<Words> {
        let mut writes = Vec::new();
        for (signal, words) in self.owner {
            if self.is_touched(*signal) && has_role(self.registers[signal].role) {
                writes.push((*signal, words.clone()));
            }
        }
        writes
    }

    /// The release sequence of every command that may have been in force, but for one.
    fn releases(&self, except: Option<CommandKind>) -> Releases {
        let mut releases = Releases::default();
        for (kind, command) in &self.profile.commands {
            if Some(*kind) == except
                || !command.assignments().any(|own| self.is_touched(own.signal))
            {
                continue;
            }
            let mut is_behind = false;
            for assignment in &command.release {
                let Some((signal, words)) = self.release_write(assignment) else { continue };
                if is_behind && assignment.is_owners() {
                    releases.waiting.push(signal);
                } else {
                    is_behind |= self.registers[&signal].lacks(&words, false);
                    releases.ready.push((signal, words));
                }
            }
        }
        releases
    }

    /// Once a mode of the device's own is in force, nothing needs to wait any more.
    fn hold_back(&self, plan: &mut Plan, waiting: &[SignalId]) {
        if !plan.is_whole || self.registers.values().all(|own| own.role != Role::Mode) {
            plan.steps.retain(|step| !waiting.contains(&step.signal));
        }
    }

    fn release_write(&self, assignment: &Assignment) -> Option<Words> {
        if !assignment.is_owners() {
            return register_writes::constant(self.profile, assignment);
        }
        let words =
            self.owner.get(&assignment.signal).filter(|_| self.is_touched(assignment.signal));
        Some((assignment.signal, words?.clone()))
    }

    fn is_touched(&self, signal: SignalId) -> bool {
        self.registers[&signal].is_touched
    }

    fn all_hold(&self, writes: &[Words]) -> bool {
        writes.iter().all(|(signal, words)| self.registers[signal].holds(words, false))
    }
}
