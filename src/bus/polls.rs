//! Which of a device's signals are due. A poll that comes too late is skipped, never queued.

use std::time::{Duration, Instant};

use crate::config::DeviceConfig;
use crate::profile::SignalId;

pub struct Polls {
    created: Instant,
    groups: Vec<Group>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    /// With zero, a poll starts again as soon as it is done.
    pub period: Duration,
    pub goes_first: bool,
}

struct Group {
    pace: Pace,
    signals: Vec<SignalId>,
    pending: Vec<SignalId>,
    /// `None` until the first poll of a connection.
    due: Option<Instant>,
    /// The earliest goes first. A slow poll may wait longer than a fast one.
    urgency: Instant,
}

impl Polls {
    /// `pace_of` may change a signal's configured period, or leave it to someone else with `None`.
    pub fn new(
        device: &DeviceConfig,
        pace_of: impl Fn(SignalId, Duration) -> Option<Pace>,
        now: Instant,
    ) -> Self {
        let mut groups: Vec<Group> = Vec::new();
        for (rate, usual) in device.poll.rates() {
            for signal in device.profile.polled_at(rate) {
                let Some(pace) = pace_of(signal, usual) else { continue };
                match groups.iter_mut().find(|group| group.pace == pace) {
                    Some(group) => group.signals.push(signal),
                    None => groups.push(Group {
                        pace,
                        signals: vec![signal],
                        pending: Vec::new(),
                        due: None,
                        urgency: now,
                    }),
                }
            }
        }
        groups.sort_by_key(|group| group.pace.period);
        Self { created: now, groups }
    }

    pub fn periods(&self) -> impl Iterator<Item = (Duration, &[SignalId])> {
        self.groups.iter().map(|group| (group.pace.period, &group.signals[..]))
    }

    pub fn restart(&mut self) {
        for group in &mut self.groups {
            (group.pending, group.due) = (Vec::new(), None);
        }
    }

    /// Starts the polls that are due, and returns how many were missed altogether.
    pub fn start_due(&mut self, now: Instant, is_open: impl Fn(SignalId) -> bool) -> u64 {
        let mut skipped = 0;
        for group in &mut self.groups {
            let due = group.due.unwrap_or(now);
            if now < due || !group.pending.is_empty() {
                continue;
            }
            group.pending.extend(group.signals.iter().filter(|signal| is_open(**signal)));
            let missed =
                (now - due).as_nanos().checked_div(group.pace.period.as_nanos()).unwrap_or(0)
                    as u32;
            let started =
                if group.pace.period.is_zero() { now } else { due + group.pace.period * missed };
            group.urgency = match (group.pace.goes_first, group.due) {
                (true, _) => self.created,
                (false, Some(_)) => started + group.pace.period / 4,
                (false, None) => now,
            };
            // With nothing to read, "max" would spin.
            let rest = if group.pending.is_empty() && group.pace.period.is_zero() {
                Duration::from_secs(1)
            } else {
                group.pace.period
            };
            group.due = Some(started + rest);
            skipped += u64::from(missed);
        }
        skipped
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.groups
            .iter()
            .filter(|group| group.pending.is_empty())
            .filter_map(|group| group.due)
            .min()
    }

    /// The most urgent poll's place in the queue, and a signal that it waits for.
    pub fn most_urgent(&self) -> Option<(Instant, SignalId)> {
        let heads =
            self.groups.iter().filter_map(|group| Some((group.urgency, *group.pending.first()?)));
        heads.min_by_key(|(urgency, _)| *urgency)
    }

    /// The signals of the polls that go first.
    pub fn pending_guards(&self) -> impl Iterator<Item = SignalId> {
        let guards = self.groups.iter().filter(|group| group.pace.goes_first);
        guards.flat_map(|group| &group.pending).copied()
    }

    pub fn pending(&self) -> impl Iterator<Item = SignalId> {
        self.groups.iter().flat_map(|group| &group.pending).copied()
    }

    pub fn settle(&mut self, signals: &[SignalId]) {
        for group in &mut self.groups {
            group.pending.retain(|signal| !signals.contains(signal));
        }
    }
}
