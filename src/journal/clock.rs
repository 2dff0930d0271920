//! Deciding what time it is, from a wall clock that may start wrong and may step. No I/O.
//!
//! Points are *held* while the clock is in doubt: stored, but shown to no reader or output until
//! they can be dated. The clock is judged by looking at it, never by the times on points, so a
//! point dated in the future changes nothing here.

use std::time::{Duration, Instant};

use crate::common::clock::{EARLIEST_UNIX_US, Stamp};

/// Smaller differences are followed without remark.
pub const STEP_US: i64 = 1_000_000;
/// A clock that falls back by more than this is suspect.
const SETBACK_US: i64 = 60_000_000;
/// How long a clock that has fallen back must stay there to be believed.
const SETBACK_WAIT: Duration = Duration::from_mins(10);
/// How long after boot a time service gets to correct the hardware clock.
const FIRST_SYNC_WAIT: Duration = Duration::from_mins(3);

/// One look at the machine's clocks.
#[derive(Clone, Copy, Debug)]
pub struct Sight {
    pub now: Stamp,
    /// The time since boot, and how much of it the machine was suspended.
    pub uptime_us: i64,
    pub slept_us: i64,
    /// A time service vouches for the clock.
    pub synced: bool,
}

/// Where the clock's value at boot came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A file saved before the power went, so it is behind by the outage.
    Saved,
    /// A hardware clock, which a time service is about to check.
    AwaitingSync,
    /// Nothing speaks against it, and nothing is going to confirm it.
    Unchecked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The hold has ended.
    Set,
    /// The clock stepped, and points are still held.
    StillUnset,
    /// The clock stepped and is followed. `was_confirmed`: the times before it were right.
    Stepped { step_us: i64, was_confirmed: bool },
    /// The clock fell back, and time is counted on from before.
    Ignored { step_us: i64 },
}

pub struct Dater {
    /// The latest look, and what the time is taken to have been then.
    sight: Sight,
    believed: Stamp,
    /// The clock before its last step, by which points still on their way were stamped.
    former: Option<Stamp>,
    known_us: i64,
    held_until: Option<Instant>,
    ignored_since: Option<Instant>,
}

impl Dater {
    /// `known_us` is the latest time that an earlier run believed.
    pub fn new(sight: Sight, origin: Origin, known_us: i64, longest_wait: Duration) -> Self {
        let uptime = Duration::from_micros(sight.uptime_us.unsigned_abs());
        let is_behind = sight.now.unix_us < known_us - SETBACK_US;
        let wait = match origin {
            _ if sight.synced => Duration::ZERO,
            Origin::Saved => longest_wait.saturating_sub(uptime),
            Origin::AwaitingSync if is_behind => longest_wait,
            Origin::AwaitingSync => FIRST_SYNC_WAIT.saturating_sub(uptime),
            Origin::Unchecked if is_behind => SETBACK_WAIT,
            Origin::Unchecked => Duration::ZERO,
        };
        let wait = wait.min(longest_wait);
        let is_held = !wait.is_zero() || sight.now.unix_us < EARLIEST_UNIX_US;
        let held_until = is_held.then_some(sight.now.mono + wait);
        Self { sight, believed: sight.now, former: None, known_us, held_until, ignored_since: None }
    }

    pub fn is_set(&self) -> bool {
        self.held_until.is_none()
    }

    /// Whether the wall clock shows the time that points get.
    pub fn trusts_wall_clock(&self) -> bool {
        self.is_set() && self.ignored_since.is_none()
    }

    pub fn now(&self) -> Stamp {
        self.believed
    }

    pub fn booted_us(&self) -> i64 {
        self.believed.unix_us - self.sight.uptime_us
    }

    pub fn known_us(&self) -> i64 {
        if self.is_set() { self.believed.unix_us } else { self.known_us }
    }

    pub fn observe(&mut self, sight: Sight) -> Option<Change> {
        let before = std::mem::replace(&mut self.sight, sight);
        let slept_us = sight.slept_us - before.slept_us;
        if slept_us >= STEP_US {
            self.believed.unix_us += slept_us;
        }
        let step_us = sight.now.step_since_us(self.believed);
        if self.is_set() && self.doubts(step_us) {
            self.believed = Stamp { unix_us: sight.now.unix_us - step_us, ..sight.now };
            let is_news = self.ignored_since.is_none();
            self.ignored_since.get_or_insert(sight.now.mono);
            return is_news.then_some(Change::Ignored { step_us });
        }
        let stepped = step_us.abs() >= STEP_US;
        if stepped || self.ignored_since.take().is_some() {
            self.former = Some(if stepped { self.believed } else { before.now });
        }
        // A clock that stayed behind is followed, but it is no reason to move earlier points.
        let outlasted = self.ignored_since.take().is_some() && !sight.synced;
        self.believed = sight.now;
        let Some(deadline) = self.held_until else {
            let was_confirmed = before.synced || outlasted;
            return stepped.then_some(Change::Stepped { step_us, was_confirmed });
        };
        let was_corrected = stepped && sight.now.unix_us >= self.known_us - SETBACK_US;
        let is_credible = sight.synced || was_corrected || sight.now.mono >= deadline;
        if is_credible && sight.now.unix_us >= EARLIEST_UNIX_US {
            self.held_until = None;
            return Some(Change::Set);
        }
        stepped.then_some(Change::StillUnset)
    }

    fn doubts(&self, step_us: i64) -> bool {
        let Sight { now, synced, .. } = self.sight;
        let has_lasted = self.ignored_since.is_some_and(|since| now.mono >= since + SETBACK_WAIT);
        now.unix_us < EARLIEST_UNIX_US || (step_us < -SETBACK_US && !synced && !has_lasted)
    }

    /// The time to store. Only a stamp from a clock that is known to differ is corrected.
    pub fn date(&self, at: Stamp) -> i64 {
        let is_from = |clock: Stamp| at.step_since_us(clock).abs() < STEP_US;
        let differs = is_from(self.sight.now) || self.former.is_some_and(is_from);
        if differs && !is_from(self.believed) {
            at.unix_us - at.step_since_us(self.believed)
        } else {
            at.unix_us
        }
    }
}
