//! Reading a device's settings: the owner's at first, and later ours, which may turn out confirmed,
//! lost in a restart, or changed by someone else.

use std::time::Duration;

use super::history::Origin;
use super::link::LinkEvent;
use super::moment::Moment;
use super::ownership::{Ownership, OwnershipEvent, Reason};
use super::plan::{Plan, Settings};
use super::register::Register;
use super::write::{Raw, Write};
use super::{Driver, Goal, Notice, Request};
use crate::bus::{Failure, Words};
use crate::common::point::Value;
use crate::control::register_writes;
use crate::profile::{CommandKind, Role, SignalId};

/// Settings that vanish twice within this are being changed by someone, not lost in a restart.
const RELAPSE: Duration = Duration::from_secs(600);

/// What reading back has brought up so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ReadBack {
    /// Whether a read has been tried since the goal or the connection changed. It need not succeed.
    is_tried: bool,
    /// No mode has been read since the device was silent, so it may have restarted.
    pub was_away: bool,
    /// A mode that is not ours, read once so far. One reading is too little to act on.
    odd_mode: Option<Words>,
    relapse_until: Option<Moment>,
    /// The same for a mode that a restart has ended, which may be read apart from the setpoints.
    mode_relapse_until: Option<Moment>,
    pub is_overwritten: bool,
    /// Set while a command shows no effect: when that becomes an error.
    pub no_effect_at: Option<Moment>,
}

impl ReadBack {
    pub fn start_over(&mut self) {
        (self.is_tried, self.is_overwritten, self.no_effect_at) = (false, false, None);
    }

    pub fn reconnected(&mut self, was_away: bool) {
        self.is_tried = false;
        self.was_away |= was_away;
    }
}

fn has_relapsed(until: &mut Option<Moment>, now: Moment) -> bool {
    until.replace(now + RELAPSE).is_some_and(|until| now < until)
}

impl Driver {
    /// Everything that a command may change, to be saved as the owner's.
    pub(super) fn owners_read(&mut self, now: Moment) -> Option<Request> {
        let signals = self.signals_where(|register| register.is_readable);
        if signals.is_empty() {
            self.step_ownership(OwnershipEvent::SettingsRead { is_steered: true }, now);
            return self.choose_request(now);
        }
        let is_due = signals.iter().all(|signal| now >= self.registers[signal].read_at);
        (is_due || !self.read_back.is_tried).then_some(Request::Read(signals))
    }

    /// One try at a read before the first write towards a goal. Setpoints that are known to fail
    /// are left out.
    pub(super) fn first_read(&self) -> Option<Request> {
        if self.read_back.is_tried {
            return None;
        }
        let signals = self.signals_where(|register| {
            register.is_read_back && (register.role == Role::Mode || !register.reads_fail())
        });
        (!signals.is_empty()).then_some(Request::Read(signals))
    }

    /// What is still to show, and now and then all that must hold.
    pub(super) fn due_read(&mut self, plan: &Plan, now: Moment) -> Option<Request> {
        let mut watched = Vec::new();
        for (signal, register) in self.registers.iter_mut().filter(|(_, own)| own.is_read_back) {
            let is_planned = plan.steps.iter().any(|step| step.signal == *signal);
            if is_planned || register.role == Role::Mode || !register.history.is_settled() {
                watched.push(*signal);
            } else {
                register.not_read(now);
            }
        }
        let is_due = |signal: &SignalId| now >= self.registers[signal].read_at;
        let is_mode = |signal: &SignalId| self.registers[signal].role == Role::Mode;
        if !watched.iter().any(is_due) {
            return None;
        }
        if watched.iter().any(|signal| self.registers[signal].reads_fail()) {
            // Apart from each other, so that a setpoint that fails cannot hide the mode.
            let modes_go = watched.iter().any(|signal| is_due(signal) && is_mode(signal));
            watched.retain(|signal| is_due(signal) && is_mode(signal) == modes_go);
        } else if !watched.iter().any(|signal| is_due(signal) && is_mode(signal)) {
            watched.retain(is_due);
        }
        Some(Request::Read(watched))
    }

    fn signals_where(&self, chosen: impl Fn(&Register) -> bool) -> Vec<SignalId> {
        let registers = self.registers.iter().filter(|(_, register)| chosen(register));
        registers.map(|(signal, _)| *signal).collect()
    }

    pub(super) fn read_ended(
        &mut self,
        asked: &[SignalId],
        read: &[Words],
        failure: Option<&Failure>,
        asked_at: Moment,
        now: Moment,
    ) {
        self.read_back.is_tried = true;
        let mut read: Settings = read.iter().cloned().collect();
        read.retain(|signal, words| asked.contains(signal) && !self.is_blank_mode(*signal, words));
        if self.ownership.is_engaged() && !self.judge(&mut read, now) {
            return;
        }
        for signal in asked {
            let was_lost = match read.get(signal) {
                Some(words) => self.take_reading(*signal, words, asked_at, now),
                None if failure == Some(&Failure::Expired) => false,
                None => self.register_mut(*signal).read_failed(asked_at, now),
            };
            if was_lost {
                self.budget.refund_lost();
            }
        }
        if self.modes().all(|(signal, _)| read.contains_key(&signal)) {
            self.read_back.was_away = false;
            if failure.is_none() && self.is_whole_read(asked) {
                let is_steered = self.modes().all(|(signal, _)| {
                    register_writes::is_our_mode(&self.profile, signal, &read[&signal])
                });
                self.step_ownership(OwnershipEvent::SettingsRead { is_steered }, now);
                self.distrusts_forced_mode |= self.has_rival();
            }
        }
    }

    fn is_whole_read(&self, asked: &[SignalId]) -> bool {
        self.registers.iter().all(|(signal, own)| !own.is_readable || asked.contains(signal))
    }

    /// Returns whether an unanswered flash write never arrived.
    fn take_reading(
        &mut self,
        signal: SignalId,
        words: &Raw,
        asked_at: Moment,
        now: Moment,
    ) -> bool {
        if self.registers[&signal].history.origin_of(words) == Origin::Ours {
            // The device has got as far as our own writes, so an earlier run's are over.
            for register in self.registers.values_mut() {
                if register.history.inherited_until.is_some_and(|until| until > now) {
                    (register.history.inherited_until, register.read_at) = (Some(now), now);
                }
            }
        }
        self.register_mut(signal).read(words, asked_at, now)
    }

    /// A device that is starting up reads all ones or zero, and neither is anyone's choice.
    fn is_blank_mode(&self, signal: SignalId, words: &Raw) -> bool {
        let own = &self.profile.signals[signal];
        let is_no_mode = |value: Value| value == Value::Number(0.0) && own.encode(&value).is_err();
        self.registers[&signal].role == Role::Mode
            && own.decode(words).value().is_none_or(is_no_mode)
    }

    /// Acts on what someone else has changed. False if the read is to be repeated first.
    fn judge(&mut self, read: &mut Settings, now: Moment) -> bool {
        let odd_mode = self.modes().find_map(|(signal, _)| {
            let words = read.get(&signal).filter(|words| self.is_foreign_mode(signal, words))?;
            Some((signal, words.clone()))
        });
        let lost: Vec<Words> = read
            .iter()
            .filter(|(signal, words)| self.is_lost_setpoint(**signal, words))
            .map(|(signal, words)| (*signal, words.clone()))
            .collect();
        let was_wiped = lost.iter().any(|(_, words)| words.iter().all(|word| *word == 0));
        match (self.read_back.odd_mode.take(), odd_mode) {
            (None, Some(mode)) => {
                (self.read_back.odd_mode, self.read_back.is_tried) = (Some(mode), false);
                return false;
            }
            (Some(first), Some(second)) if first != second => drop(read.remove(&second.0)),
            (Some(_), Some(_)) => self.modes_moved(read, was_wiped, now),
            (_, None) if !lost.is_empty() => self.setpoints_lost(read, was_wiped, now),
            (_, None) => {}
        }
        if self.ownership.has_yielded() && !was_wiped {
            // Whoever has taken over has set these too, and is not to be fought over them.
            for (signal, _) in lost {
                self.register_mut(signal).is_touched = false;
            }
        }
        true
    }

    fn is_foreign_mode(&self, signal: SignalId, words: &Raw) -> bool {
        let is_owners = self.is_owners(signal, words);
        match self.registers[&signal].history.origin_of(words) {
            Origin::Unchanged | Origin::Ours => false,
            _ if self.may_have_timed_out(signal, words) => false,
            Origin::Unknown => {
                !is_owners && !register_writes::is_our_mode(&self.profile, signal, words)
            }
            Origin::Foreign => !is_owners || self.ownership == Ownership::Ours,
        }
    }

    fn is_lost_setpoint(&self, signal: SignalId, words: &Raw) -> bool {
        let register = &self.registers[&signal];
        // In the device's own mode, a setpoint may well have no value, and gains one with our mode.
        let is_void = |words: &Raw| self.profile.signals[signal].decode(words).value().is_none();
        let is_following =
            matches!(&self.goal, Goal::Steer(own) if own.kind == CommandKind::General);
        register.role != Role::Mode
            && matches!(register.write, Write::Confirmed { .. } | Write::Idle)
            && register.is_touched
            && register.history.origin_of(words) == Origin::Foreign
            && !(is_following && is_void(words))
            && !register.history.shown.as_ref().is_some_and(is_void)
    }

    fn is_owners(&self, signal: SignalId, words: &Raw) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.get(&signal) == Some(words))
    }

    /// A mode that is not stored is the safe one after a restart.
    fn is_mode_after_restart(&self, mode: &Words) -> bool {
        self.neutral.mode.contains(mode) && !self.registers[&mode.0].wears_flash
    }

    fn modes_moved(&mut self, read: &Settings, was_wiped: bool, now: Moment) {
        let mut moved = Vec::new();
        for (signal, _) in self.modes() {
            if let Some(words) = read.get(&signal).filter(|own| self.is_foreign_mode(signal, own)) {
                moved.push((signal, words.clone()));
            }
        }
        let Some(mode) = moved.first().cloned() else { return };
        let was_away = self.read_back.was_away;
        let has_restarted = if self.ownership == Ownership::Restoring(Reason::Inherited) {
            false
        } else if was_away {
            was_wiped || self.is_owners(mode.0, &mode.1) || self.is_mode_after_restart(&mode)
        } else if self.profile.timeout().is_some() && self.is_mode_after_restart(&mode) {
            !has_relapsed(&mut self.read_back.mode_relapse_until, now)
        } else {
            was_wiped && !has_relapsed(&mut self.read_back.relapse_until, now)
        };
        if has_restarted {
            self.replace_stand_ins(moved);
            self.notices.push(Notice::Restarted(Some(mode)));
            self.invalidate_setpoints(now);
            self.forget_unread_setpoints(read);
            if !was_away {
                // Another device may have taken its place.
                self.step_link(LinkEvent::Restarted, now);
            }
            return;
        }
        // It is the owner's choice from now on, and goes back if a write of ours lands on top of it.
        if let Some(owner) = &mut self.owner {
            owner.extend(moved);
        }
        self.storage.changed();
        let is_ours = self.ownership == Ownership::Ours;
        self.foreign_mode = Some(mode.clone());
        self.notices.push(if is_ours { Notice::Yielded } else { Notice::ModeKept(mode) });
        self.step_ownership(OwnershipEvent::ForeignMode, now);
    }

    /// A device that was found in a mode of wattloop's has that saved for want of a better one. The
    /// mode that it returns to, as when the daemon that left it so is released, is its owner's.
    fn replace_stand_ins(&mut self, modes: Vec<Words>) {
        let Some(owner) = &mut self.owner else { return };
        for (signal, words) in modes {
            let is_ours = |words: &Raw| register_writes::is_our_mode(&self.profile, signal, words);
            if owner.get(&signal).is_some_and(is_ours) && !is_ours(&words) {
                owner.insert(signal, words);
                self.storage.changed();
            }
        }
    }

    fn setpoints_lost(&mut self, read: &Settings, was_wiped: bool, now: Moment) {
        if self.ownership != Ownership::Ours || !matches!(self.goal, Goal::Steer(_)) {
            return;
        }
        self.invalidate_setpoints(now);
        if !has_relapsed(&mut self.read_back.relapse_until, now) {
            self.notices.push(Notice::Restarted(None));
            self.forget_unread_setpoints(read);
        } else if !was_wiped && !self.read_back.was_away {
            self.read_back.is_overwritten = true;
        }
    }

    /// A restart has taken these too, which must not count as a second loss when they are next read.
    fn forget_unread_setpoints(&mut self, read: &Settings) {
        for (signal, register) in &mut self.registers {
            let is_volatile = register.role != Role::Mode && !register.wears_flash;
            if is_volatile && register.is_read_back && !read.contains_key(signal) {
                register.history.shown = None;
            }
        }
    }

    /// What has just been read. A forced mode found there was probably left by a controller that
    /// died, so its setpoints are never given back; nor is the mode itself, if it is known
    /// to be a wattloop's.
    pub(super) fn owners_settings(&mut self) -> Settings {
        for (signal, words) in self.given_back.settings() {
            if let Some(register) = self.registers.get_mut(signal) {
                register.history.shown = Some(words.clone());
            }
        }
        let mut settings = Settings::new();
        for (signal, register) in self.registers.iter().filter(|(_, own)| !own.reads_fail()) {
            if let Some(words) = &register.history.shown
                && self.profile.signals[*signal].decode(words).value().is_some()
            {
                settings.insert(*signal, words.clone());
            }
        }
        let distrusts_mode = std::mem::take(&mut self.distrusts_forced_mode);
        if !self.neutral.mode.is_empty()
            && register_writes::is_forced(&self.profile, |signal| settings.get(&signal))
        {
            self.notices.push(Notice::FoundForced);
            for (signal, words) in self.neutral.clone().all() {
                let register = self.register_mut(*signal);
                if settings.contains_key(signal) && (register.role != Role::Mode || distrusts_mode)
                {
                    register.is_touched = true;
                    settings.insert(*signal, words.clone());
                }
            }
        }
        settings
    }
}
