//! Brings one device to a goal, a request at a time, and keeps it there.
//!
//! - Nothing is written before the device is identified and its owner's settings are on the disk.
//! - The mode goes first and is read back; then every setpoint is written, even if it reads right.
//! - A flash write is counted on the disk before it is sent. Going to safety never waits.
//! - A mode that someone else has set is left alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ledger::Record;
use super::order::{self, Order};
use crate::bus::{Done, Failure, Fault, Identity, Words, Work};
use crate::common::clock::Stamp;
use crate::common::point::{Event, Level};
use crate::config::{DeviceConfig, DeviceId};
use crate::profile::{CommandKind, Profile, SignalId};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// A wall clock that moves more than this against the monotonic one has been set.
const CLOCK_STEP_US: i64 = 2_000_000;
const RESURVEY_INTERVAL: Duration = Duration::from_secs(30);
const REPEAT_INTERVAL: Duration = Duration::from_secs(20);
/// After a plain refusal, which wears nothing. The battery may be forced meanwhile.
const LONGEST_REFUSAL_PAUSE: Duration = Duration::from_secs(20);
const SAVE_RETRY: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// Refusals in a row before the device counts as refusing.
const REFUSALS: u32 = 2;
/// Settings that vanish twice within this are being changed by someone, not lost in a restart.
const RELAPSE: Duration = Duration::from_secs(600);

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
    pub is_touched: bool,
    pub identified_at: Option<Instant>,
    /// It is known not to answer, as against not having been asked yet.
    pub is_silent: bool,
    /// When its identity is to be read again.
    pub resurvey_at: Option<Instant>,
    /// A mode that is not ours, read once so far.
    pub(super) odd_mode: Option<Words>,
    /// Looks in a row that found no mode at all.
    pub(super) blank_looks: u32,
    pub events: Vec<Event>,
    pub(super) budget: usize,
    pub(super) session: Option<u64>,
    pinned_serial: Option<String>,
    goal: Goal,
    /// The settings in `record` are from before this start, and go back first.
    pub(super) owes_restore: bool,
    /// The ledger was damaged, so a mode of ours found on the device is not the owner's.
    distrusts_mode: bool,
    /// Every readable signal that a command may write.
    watched: Vec<SignalId>,
    /// As last read.
    pub(super) held: BTreeMap<SignalId, Vec<u16>>,
    /// Written under the present mode.
    pub(super) sent: BTreeMap<SignalId, Vec<u16>>,
    /// Written, or perhaps written, and not yet read back.
    pub(super) unconfirmed: Vec<Words>,
    /// The mode signals that are ours to keep.
    pub(super) guarded: Vec<SignalId>,
    pub(super) is_new_session: bool,
    pub(super) last_loss: Option<Instant>,
    pub(super) refusals: u32,
    pub(super) look_due: Option<Instant>,
    repeat_at: Option<Instant>,
    /// The site file gives no rated power, and that has not been remarked on.
    lacks_rating: bool,
    pub(super) pause_until: Option<Instant>,
    flight: Option<Work>,
    disk: Disk,
}

#[derive(Default)]
struct Disk {
    /// The last revision whose save has ended, well or not.
    tried: u64,
    has_owner: bool,
    /// Set while the last save has failed.
    retry_at: Option<Instant>,
    /// Flash writes that have been counted and not yet sent.
    prepaid: usize,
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
            look_due: None,
            pause_until: None,
            flight: None,
            profile,
            record: Record { device: device.name.clone(), ..record },
            budget,
            distrusts_mode,
        }
    }

    pub fn identified(&mut self, session: u64, identity: &Identity, now: Instant) {
        let objected = self.objection.take();
        self.lost(false);
        let known =
            self.record.serial.clone().filter(|known| identity.serial.as_ref() != Some(known));
        self.objection = match (&identity.objection, known, &identity.serial) {
            (Some(objection), ..) => Some(objection.clone()),
            _ if identity.is_anonymous => {
                Some("it tells neither its serial number nor its model".to_owned())
            }
            (None, Some(_), None) => Some("it does not tell its serial number now".to_owned()),
            (None, Some(known), Some(found)) if self.pinned_serial.is_none() => {
                let text = format!(
                    "its serial number is {found}, not {known} as before; if it was replaced, set `serial_number = \"{found}\"`"
                );
                if objected.as_ref() != Some(&text) {
                    self.tell("control_blocked", Level::Error, &text);
                }
                self.resurvey_at = Some(now + RESURVEY_INTERVAL);
                Some(text)
            }
            (None, known, found) => {
                if known.is_some() {
                    // The old device's settings mean nothing to its replacement.
                    (self.record, self.owes_restore, self.disk.has_owner) =
                        (Record { device: self.name.clone(), ..Record::default() }, false, false);
                    self.guarded.clear();
                }
                if self.record.serial != *found {
                    self.record.serial = found.clone();
                    self.revision += 1;
                }
                None
            }
        };
        let is_unknown_model =
            identity.model.as_ref().is_none_or(|model| model.parse::<f64>().is_ok());
        if self.objection.is_none() && is_unknown_model && std::mem::take(&mut self.lacks_rating) {
            let text =
                "its model is not in the profile, so its rated power may be a guess; set `rated_w`";
            self.tell("device", Level::Warning, text);
        }
        if self.objection.is_none() {
            (self.session, self.identified_at) = (Some(session), Some(now));
        }
    }

    pub fn lost(&mut self, is_silent: bool) {
        (self.objection, self.is_silent) = (None, is_silent);
        (self.session, self.identified_at, self.look_due, self.is_new_session) =
            (None, None, None, true);
        (self.refusals, self.pause_until) = (0, None);
    }

    /// Whether the device is, or may be, in a state that is not its owner's.
    pub fn is_engaged(&self) -> bool {
        self.record.owner.is_some()
    }

    pub fn has_budget(&self) -> bool {
        self.record.flash_writes.len() < self.budget
    }

    pub fn budget_used_up(&self) -> String {
        format!("its budget of {} flash writes a day is used up", self.budget)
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

    pub fn saved(&mut self, revision: u64, result: &Result<(), String>, now: Instant) {
        self.disk.tried = revision;
        self.disk.retry_at = result.is_err().then_some(now + SAVE_RETRY);
        match result {
            Ok(()) => {
                self.disk.has_owner =
                    self.is_engaged() && (self.disk.has_owner || revision == self.revision)
            }
            Err(cause) if self.is_engaged() && !self.disk.has_owner => {
                self.trouble = Some(format!("the owner's settings cannot be saved: {cause}"));
                self.record.owner = None;
            }
            Err(_) => {}
        }
    }

    /// Call as time passes. Flash writes move along with a clock that is set, so that a step frees
    /// no budget.
    pub fn keep_time(&mut self, now: Stamp, step_us: i64) {
        self.pause_until.take_if(|until| now.mono >= *until);
        let has_stepped = step_us.abs() > CLOCK_STEP_US && !self.record.flash_writes.is_empty();
        if has_stepped {
            self.record.flash_writes.iter_mut().for_each(|at| *at += step_us / 1_000_000);
        }
        if self.repeat_at.take_if(|at| now.mono >= *at).is_some() {
            // A restart that loses a write-only setpoint cannot be seen, so that is sent again.
            let (general, signals) = (self.general().set, &self.profile.signals);
            let holds = |id: &SignalId| signals[*id].readable() || signals[*id].persistent;
            self.sent.retain(|id, words| holds(id) || general.contains(&(*id, words.clone())));
        }
        self.repeat_at.get_or_insert(now.mono + REPEAT_INTERVAL);
        if self.disk.retry_at.take_if(|at| now.mono >= *at).is_some() || has_stepped {
            self.revision += 1;
        }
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
            let own =
                self.guarded.iter().chain(self.sent.keys()).filter(|id| self.watched.contains(id));
            Some(own.copied().collect::<Vec<_>>())
                .filter(|own| is_due && !own.is_empty())
                .map(Work::Read)
        };
        self.flight.clone()
    }

    fn confirmation(&self) -> Work {
        Work::Read(self.unconfirmed.iter().map(|(signal, _)| *signal).collect())
    }

    pub(super) fn is_mode(&self, signal: SignalId) -> bool {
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

    /// `Some` once the owner's settings are safely on the disk.
    fn engage(&mut self, now: Instant) -> Option<()> {
        if !self.is_engaged() && self.disk.retry_at.is_none() {
            let mut settings = self.held.clone();
            settings.retain(|signal, words| {
                self.profile.signals[*signal].decode(words).value().is_some()
            });
            if self
                .watched
                .iter()
                .any(|signal| self.is_mode(*signal) && !settings.contains_key(signal))
            {
                self.trouble =
                    Some("its mode cannot be read, so it could not be given back".to_owned());
                self.look_due = None;
                self.pause_until = Some(now + SAVE_RETRY);
                return None;
            }
            self.defuse(&mut settings);
            let by_name = |(signal, words): (SignalId, Vec<u16>)| {
                (self.profile.signals[signal].name.to_string(), words)
            };
            self.record.owner = Some(settings.into_iter().map(by_name).collect());
            self.revision += 1;
        }
        self.disk.has_owner.then_some(())
    }

    /// A forced mode found on the device was probably left by a controller that died. Its
    /// setpoints must never be given back; after a damaged ledger, nor is the mode itself.
    fn defuse(&mut self, settings: &mut BTreeMap<SignalId, Vec<u16>>) {
        let general = self.general();
        let modes = settings.iter().map(|(signal, words)| (*signal, words.clone()));
        let is_forced =
            |mode: Words| order::is_our_mode(&self.profile, &mode) && !general.mode.contains(&mode);
        let was_damaged = std::mem::take(&mut self.distrusts_mode);
        if !general.mode.is_empty() && modes.into_iter().any(is_forced) {
            self.tell(
                "device",
                Level::Warning,
                "it was found in a forced mode; its setpoints will be given back as zero",
            );
            settings.extend(general.mode.into_iter().filter(|_| was_damaged).chain(general.set));
        }
    }

    fn general(&self) -> Order {
        Order::of(&self.profile, CommandKind::General, &[], &|_| None).unwrap_or_default()
    }

    pub(super) fn owners(&self, signal: SignalId) -> Option<&Vec<u16>> {
        self.record.owner.as_ref()?.get(&*self.profile.signals[signal].name)
    }

    /// The next write towards the owner's settings. When there is none left, they are released.
    fn restoring_writes(&mut self) -> Option<Vec<Words>> {
        let ordered = self
            .profile
            .commands
            .values()
            .flat_map(|command| command.assignments())
            .map(|a| a.signal);
        let mut order = Order::default();
        for signal in ordered {
            let list = if self.is_mode(signal) { &mut order.mode } else { &mut order.set };
            let words =
                self.owners(signal).filter(|_| list.iter().all(|(listed, _)| *listed != signal));
            list.extend(words.map(|words| (signal, words.clone())));
        }
        // What cannot be read was never saved, so it goes back to the device's own way.
        order.set.extend(
            self.general().set.into_iter().filter(|(signal, _)| !self.watched.contains(signal)),
        );
        let is_forced = order.mode.iter().any(|mode| order::is_our_mode(&self.profile, mode));
        // A setpoint that cannot be put back does nothing in the owner's mode.
        if self.refusals >= REFUSALS && !is_forced && !order.mode.is_empty() {
            order.set.clear();
        }
        let writes = self.next_writes(&order, is_forced && !self.owes_restore);
        if writes.is_none() && self.unconfirmed.is_empty() && self.is_engaged() {
            self.tell("released", Level::Info, "it has its owner's settings back");
            self.disengage();
        }
        writes.filter(|_| self.is_engaged())
    }

    pub(super) fn disengage(&mut self) {
        (self.record.owner, self.owes_restore, self.disk.has_owner) = (None, false, false);
        self.revision += 1;
        self.guarded.clear();
        self.sent.clear();
        self.unconfirmed.clear();
        (self.look_due, self.refusals, self.is_touched) = (None, 0, false);
    }

    /// `Some` once these writes may go: within the budget and counted on the disk, or safe.
    fn pay_for(&mut self, writes: &[Words], is_safe: bool, now: Stamp) -> Option<()> {
        let wear = self.wear(writes);
        let unpaid = wear.saturating_sub(self.disk.prepaid);
        if unpaid > 0 {
            if !is_safe && self.record.flash_writes.len() + unpaid > self.budget {
                self.trouble = Some(self.budget_used_up());
                return None;
            }
            self.record.flash_writes.extend(std::iter::repeat_n(now.unix_us / 1_000_000, unpaid));
            self.disk.prepaid += unpaid;
            self.revision += 1;
        }
        (wear == 0 || is_safe || self.disk.tried == self.revision)
            .then(|| self.disk.prepaid -= wear)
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
                self.refused(format!("{failed}: {cause}"), now, cycle);
                self.pause_until = self.pause_until.min(Some(now + LONGEST_REFUSAL_PAUSE));
            }
            Failure::Line(fault) => {
                self.wrote(signals, false);
                self.refused(format!("{failed}: {fault}"), now, cycle);
            }
            Failure::Expired | Failure::Withheld(_) => {
                self.disk.prepaid += wear;
                self.pause_until = Some(now + Duration::from_millis(1));
            }
        }
    }

    fn wear(&self, writes: &[Words]) -> usize {
        writes.iter().filter(|(signal, _)| self.profile.signals[*signal].persistent).count()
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
    pub(super) fn refused(&mut self, cause: String, now: Instant, cycle: Duration) {
        self.refusals += 1;
        let doublings = self.refusals.saturating_sub(REFUSALS + 1).min(16);
        self.pause_until = Some(now + LONGEST_PAUSE.min(cycle / 2 * (1 << doublings)));
        if self.refusals >= REFUSALS {
            self.trouble = Some(cause);
        }
    }

    pub(super) fn tell(&mut self, kind: &'static str, level: Level, text: &str) {
        self.events.push(Event::new(kind, level, &self.name, text));
    }

    pub(super) fn has_relapsed(&mut self, now: Instant) -> bool {
        self.last_loss.replace(now).is_some_and(|last| now - last < RELAPSE)
    }
}
