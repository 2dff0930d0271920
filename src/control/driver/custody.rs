//! What a driver holds in trust: the owner's settings, and the device's flash.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Driver, REFUSALS};
use crate::bus::Words;
use crate::common::clock::Stamp;
use crate::common::point::Level;
use crate::control::order::{self, Order};
use crate::profile::SignalId;

/// A wall clock that moves more than this against the monotonic one has been set.
const CLOCK_STEP_US: i64 = 2_000_000;
const SAVE_RETRY: Duration = Duration::from_secs(10);
const REPEAT_INTERVAL: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Disk {
    /// The last revision whose save has ended, well or not.
    pub tried: u64,
    pub has_owner: bool,
    /// Set while the last save has failed.
    pub failure: Option<String>,
    pub retry_at: Option<Instant>,
    /// Flash writes that have been counted and not yet sent.
    pub prepaid: usize,
}

impl Driver {
    /// Whether the device is, or may be, in a state that is not its owner's.
    pub fn is_engaged(&self) -> bool {
        self.record.owner.is_some()
    }

    /// Whether this run has taken the device away from its owner's settings.
    pub fn is_steered(&self) -> bool {
        self.is_touched && !self.owes_restore
    }

    pub fn has_budget(&self) -> bool {
        self.record.flash_writes.len() < self.budget
    }

    pub fn budget_used_up(&self) -> String {
        format!("its budget of {} flash writes a day is used up", self.budget)
    }

    pub fn saved(&mut self, revision: u64, result: &Result<(), String>, now: Instant) {
        self.disk.tried = revision;
        self.disk.retry_at = result.is_err().then_some(now + SAVE_RETRY);
        self.disk.failure = result.clone().err();
        match result {
            Ok(()) => {
                self.disk.has_owner =
                    self.is_engaged() && (self.disk.has_owner || revision == self.revision)
            }
            Err(_) if !self.disk.has_owner => self.record.owner = None,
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

    /// `Some` once the owner's settings are safely on the disk.
    pub(super) fn engage(&mut self, now: Instant) -> Option<()> {
        if let Some(cause) = self.disk.failure.as_ref().filter(|_| !self.disk.has_owner) {
            self.trouble = Some(format!("the owner's settings cannot be saved: {cause}"));
        } else if !self.is_engaged() {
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
    pub(super) fn defuse(&mut self, settings: &mut BTreeMap<SignalId, Vec<u16>>) {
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

    pub(super) fn owners(&self, signal: SignalId) -> Option<&Vec<u16>> {
        self.record.owner.as_ref()?.get(&*self.profile.signals[signal].name)
    }

    /// The next write towards the owner's settings. When there is none left, they are released.
    pub(super) fn restoring_writes(&mut self) -> Option<Vec<Words>> {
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
    pub(super) fn pay_for(&mut self, writes: &[Words], is_safe: bool, now: Stamp) -> Option<()> {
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

    pub(super) fn wear(&self, writes: &[Words]) -> usize {
        writes.iter().filter(|(signal, _)| self.profile.signals[*signal].persistent).count()
    }
}
