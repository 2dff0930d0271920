//! Brings one device to a goal, a request at a time, and keeps it there.
//!
//! - Nothing is written before the device is identified and its owner's settings are on the disk.
//! - The mode goes first and is read back; then every setpoint is written, even if it reads right.
//! - A flash write is counted on the disk before it is sent. Going to safety never waits.
//! - A mode that someone else has set is left alone.

mod custody;
mod identity;
mod review;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::custody::Disk;
use super::ledger::Record;
use super::order::{self, Order};
use crate::bus::{Done, Failure, Fault, Words, Work};
use crate::common::clock::Stamp;
use crate::common::point::{Event, Level};
use crate::config::{DeviceConfig, DeviceId};
use crate::profile::{CommandKind, Profile, SignalId};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// After a plain refusal, which wears nothing. The battery may be forced meanwhile.
const LONGEST_REFUSAL_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// Refusals in a row before the device counts as refusing.
const REFUSALS: u32 = 2;

#[derive(Clone, Debug, PartialEq)]
pub enum Goal {
    /// Write nothing.
    Stay,
    Command(CommandKind, Order),
    Owner,
}

pub struct Driver {
    pub device: DeviceId,
    pub name: String,
    pub profile: Arc<Profile>,
    pub record: Record,
    /// Counts changes to `record`.
    pub revision: u64,
    /// Why it must not be written to.
    pub objection: Option<String>,
    /// Why a command could not be carried out. The supervisor takes it.
    pub trouble: Option<String>,
    /// What someone else changed.
    pub yielded: Option<String>,
    /// Whether any write has been sent since this was last cleared.
    pub has_written: bool,
    /// Whether a write may have reached the device since its owner had it.
    is_touched: bool,
    pub identified_at: Option<Instant>,
    /// It is known not to answer, as against not having been asked yet.
    pub is_silent: bool,
    /// When its identity is to be read again.
    pub resurvey_at: Option<Instant>,
    /// A mode that is not ours, read once so far.
    odd_mode: Option<Words>,
    /// Looks in a row that found no mode at all.
    blank_looks: u32,
    pub events: Vec<Event>,
    pub budget: usize,
    pub session: Option<u64>,
    pinned_serial: Option<String>,
    goal: Goal,
    /// The settings in `record` are from before this start, and go back first.
    owes_restore: bool,
    /// The ledger was damaged, so a mode of ours found on the device is not the owner's.
    distrusts_mode: bool,
    /// Every readable signal that a command may write.
    watched: Vec<SignalId>,
    /// As last read.
    held: BTreeMap<SignalId, Vec<u16>>,
    /// Written under the present mode.
    sent: BTreeMap<SignalId, Vec<u16>>,
    /// Written, or perhaps written, and not yet read back.
    unconfirmed: Vec<Words>,
    /// The mode signals that are ours to keep.
    guarded: Vec<SignalId>,
    is_new_session: bool,
    last_loss: Option<Instant>,
    refusals: u32,
    /// Those of them that the device may have carried out.
    wearing_tries: u32,
    look_due: Option<Instant>,
    repeat_at: Option<Instant>,
    /// The site file gives no rated power, and that has not been remarked on.
    lacks_rating: bool,
    pub pause_until: Option<Instant>,
    flight: Option<Work>,
    disk: Disk,
}

impl Driver {
    pub fn new(
        id: DeviceId,
        device: &DeviceConfig,
        record: Record,
        budget: usize,
        distrusts_mode: bool,
    ) -> Self {
        let profile = device.profile.clone();
        let assigned =
            profile.commands.values().flat_map(|command| command.assignments()).map(|a| a.signal);
        Self {
            device: id,
            name: device.name.clone(),
            watched: profile.sources_of(assigned.filter(|id| profile.signals[*id].readable())),
            owes_restore: record.owner.is_some(),
            disk: Disk { has_owner: record.owner.is_some(), ..Disk::default() },
            pinned_serial: device.serial_number.clone(),
            revision: 0,
            objection: None,
            trouble: None,
            yielded: None,
            has_written: false,
            is_touched: record.owner.is_some(),
            repeat_at: None,
            lacks_rating: device.rated_w.is_none(),
            identified_at: None,
            is_silent: false,
            resurvey_at: None,
            odd_mode: None,
            blank_looks: 0,
            events: Vec::new(),
            session: None,
            goal: Goal::Stay,
            held: BTreeMap::new(),
            sent: BTreeMap::new(),
            unconfirmed: Vec::new(),
            guarded: Vec::new(),
            is_new_session: true,
            last_loss: None,
            refusals: 0,
            wearing_tries: 0,
            look_due: None,
            pause_until: None,
            flight: None,
            profile,
            record: Record { device: device.name.clone(), ..record },
            budget,
            distrusts_mode,
        }
    }

    pub fn set_goal(&mut self, goal: Goal) {
        let is_other_kind = match (&self.goal, &goal) {
            (Goal::Command(old, _), Goal::Command(new, _)) => old != new,
            (old, new) => std::mem::discriminant(old) != std::mem::discriminant(new),
        };
        if is_other_kind {
            // A fresh look, since someone may have changed the mode that is about to be written.
            (self.refusals, self.pause_until, self.look_due) = (0, None, None);
        }
        self.goal = goal;
    }

    /// Whether the device has taken every write of its command.
    pub fn has_arrived(&self) -> bool {
        let Goal::Command(_, order) = &self.goal else { return false };
        self.session.is_some()
            && self.look_due.is_some()
            && self.refusals == 0
            && self.next_writes(order, true).is_none()
    }

    /// The next request, if one is needed now.
    pub fn next_work(&mut self, now: Stamp) -> Option<Work> {
        let has_let_go = self.yielded.is_some() && !self.owes_restore;
        if self.flight.is_some() || has_let_go || self.pause_until.is_some() {
            return None;
        }
        let session = self.session?;
        let wants_to_write = matches!(self.goal, Goal::Command(..)) || self.is_engaged();
        let mode_is_unconfirmed = self.unconfirmed.iter().any(|(signal, _)| self.is_mode(*signal));
        self.flight = if !wants_to_write {
            self.look_due = None;
            None
        } else if self.look_due.is_none() && self.watched.is_empty() {
            (self.look_due, self.sent) = (Some(now.mono), BTreeMap::new());
            return self.next_work(now);
        } else if self.look_due.is_none() {
            Some(Work::Read(self.watched.clone()))
        } else if mode_is_unconfirmed {
            Some(self.confirmation())
        } else if let Some(signals) = self.choose_writes(now) {
            self.has_written = true;
            Some(Work::Write { signals, session: Some(session) })
        } else if !self.unconfirmed.is_empty() {
            Some(self.confirmation())
        } else {
            let is_due = self.look_due.is_some_and(|due| now.mono >= due);
            let modes = self.watched.iter().filter(|id| self.is_mode(**id));
            let own = modes.chain(self.sent.keys()).filter(|id| self.watched.contains(id));
            Some(own.copied().collect::<Vec<_>>())
                .filter(|own| is_due && !own.is_empty())
                .map(Work::Read)
        };
        self.flight.clone()
    }

    fn confirmation(&self) -> Work {
        Work::Read(self.unconfirmed.iter().map(|(signal, _)| *signal).collect())
    }

    fn is_mode(&self, signal: SignalId) -> bool {
        self.profile
            .commands
            .values()
            .flat_map(|command| &command.mode)
            .any(|mode| mode.signal == signal)
    }

    fn choose_writes(&mut self, now: Stamp) -> Option<Vec<Words>> {
        let goal = if self.owes_restore { Goal::Owner } else { self.goal.clone() };
        let (writes, is_safe) = match &goal {
            Goal::Stay => return None,
            Goal::Owner => (self.restoring_writes()?, true),
            Goal::Command(kind, order) => {
                self.engage(now.mono)?;
                self.guarded = order.mode.iter().map(|(signal, _)| *signal).collect();
                // The owner's own mode is safe already, and leaving it must not be free.
                (self.next_writes(order, true)?, *kind == CommandKind::General && self.is_touched)
            }
        };
        // A mode that was written and reads back blank is not written again and again.
        if self.blank_looks > 0
            && writes.iter().any(|(id, _)| self.is_mode(*id) && !self.held.contains_key(id))
        {
            return None;
        }
        self.pay_for(&writes, is_safe, now)?;
        Some(writes)
    }

    /// The first request's worth of what differs. With `enforce`, a setpoint that merely reads
    /// right is written too: one from before the mode is not obeyed.
    fn next_writes(&self, order: &Order, enforce: bool) -> Option<Vec<Words>> {
        if let Some(mode) =
            order.mode.iter().find(|(signal, words)| self.held.get(signal) != Some(words))
        {
            return Some(vec![mode.clone()]);
        }
        let differs = |(signal, words): &&Words| {
            let trusts_reading = !enforce || self.profile.signals[*signal].persistent;
            self.sent.get(signal).or(self.held.get(signal).filter(|_| trusts_reading))
                != Some(words)
        };
        let due: Vec<Words> = order.set.iter().filter(differs).cloned().collect();
        order::requests(&self.profile, &due).next().map(<[Words]>::to_vec)
    }

    fn general(&self) -> Order {
        Order::of(&self.profile, CommandKind::General, &[], &|_| None).unwrap_or_default()
    }

    pub fn finished(&mut self, done: &Done, now: Instant, cycle: Duration) {
        match (self.flight.take(), &done.failure) {
            (Some(Work::Read(asked)), None) => {
                if self.look_due.is_none() || self.unconfirmed.is_empty() {
                    self.look_due = Some(now + LOOK_INTERVAL.max(cycle / 2));
                }
                self.review(&asked, &done.read, now, cycle);
            }
            (Some(Work::Write { signals, .. }), None) => self.wrote(signals, true),
            (Some(Work::Write { signals, .. }), Some(failure)) => {
                self.write_failed(signals, failure, now, cycle)
            }
            _ => self.pause_until = Some(now + Duration::from_millis(1)),
        }
    }

    fn write_failed(
        &mut self,
        signals: Vec<Words>,
        failure: &Failure,
        now: Instant,
        cycle: Duration,
    ) {
        let failed = format!("writing {} failed", self.profile.signals[signals[0].0].name);
        let wear = self.wear(&signals);
        match failure {
            Failure::Line(fault @ Fault::Exception(code)) => {
                let cause = self.profile.exception(*code).map_or(fault.to_string(), str::to_owned);
                self.disk.prepaid += wear;
                self.refused(format!("{failed}: {cause}"), false, now, cycle);
            }
            Failure::Line(fault) => {
                self.wrote(signals, false);
                self.refused(format!("{failed}: {fault}"), true, now, cycle);
            }
            Failure::Expired | Failure::Withheld(_) => {
                self.disk.prepaid += wear;
                self.pause_until = Some(now + Duration::from_millis(1));
            }
        }
    }

    fn wrote(&mut self, signals: Vec<Words>, is_acknowledged: bool) {
        self.is_touched = true;
        for (signal, words) in signals {
            self.unconfirmed.retain(|(other, _)| *other != signal);
            if self.is_mode(signal) {
                self.sent.clear();
                self.held.remove(&signal);
            } else if is_acknowledged {
                self.sent.insert(signal, words.clone());
            } else {
                self.sent.remove(&signal);
                self.held.remove(&signal);
            }
            if self.watched.contains(&signal) {
                self.unconfirmed.push((signal, words));
            } else if is_acknowledged {
                self.refusals = 0;
            }
        }
    }

    /// Tries again in the next cycle, and then ever more rarely.
    fn refused(&mut self, cause: String, may_have_worn: bool, now: Instant, cycle: Duration) {
        self.wearing_tries =
            u32::from(may_have_worn) + if self.refusals == 0 { 0 } else { self.wearing_tries };
        self.refusals += 1;
        let (tries, longest) = if may_have_worn {
            (self.wearing_tries, LONGEST_PAUSE)
        } else {
            (self.refusals, LONGEST_REFUSAL_PAUSE)
        };
        let doublings = tries.saturating_sub(REFUSALS + 1).min(16);
        self.pause_until = Some(now + longest.min(cycle / 2 * (1 << doublings)));
        if self.refusals >= REFUSALS {
            self.trouble = Some(cause);
        }
    }

    fn tell(&mut self, kind: &'static str, level: Level, text: &str) {
        self.events.push(Event::new(kind, level, &self.name, text));
    }
}
