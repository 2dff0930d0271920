//! One signal that commands write: its write machine, what it has shown, and when to read it.

use std::time::Duration;

use super::error::WriteError;
use super::history::{History, Origin};
use super::moment::Moment;
use super::write::{Raw, Write, WriteEvent};
use crate::profile::{Confirmation, Profile, Role, SignalId};

/// How often a register is read to see that it still holds.
pub const READ_BACK_INTERVAL: Duration = Duration::from_secs(2);
/// How often while a write is still to show.
const SETTLING_INTERVAL: Duration = Duration::from_millis(500);
/// How long reads may fail before that is an error.
const UNREADABLE_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Register {
    pub role: Role,
    pub wears_flash: bool,
    pub is_readable: bool,
    /// Otherwise an acknowledgement is all that can be known of a write.
    pub is_read_back: bool,
    settle: Duration,
    pub write: Write,
    pub history: History,
    /// Whether a write may have changed it since its owner had it.
    pub is_touched: bool,
    pub read_at: Moment,
    /// Set while reads fail: when that becomes an error.
    unreadable_at: Option<Moment>,
}

impl Register {
    pub fn new(profile: &Profile, signal: SignalId) -> Self {
        let writers = || profile.commands.values().filter(|command| command.writes(signal));
        let is_readable = profile.signals[signal].readable();
        Self {
            role: profile.role_of(signal),
            wears_flash: profile.signals[signal].persistent,
            is_readable,
            is_read_back: is_readable
                && writers().all(|command| command.confirm == Confirmation::ReadBack),
            settle: writers().map(|command| command.settle).max().unwrap_or_default(),
            write: Write::Idle,
            history: History::default(),
            is_touched: false,
            read_at: Moment::START,
            unreadable_at: None,
        }
    }

    /// Takes what is known of the same signal under other commands.
    pub fn carry_over(&mut self, known: Self) {
        *self =
            Self { role: self.role, is_read_back: self.is_read_back, settle: self.settle, ..known };
    }

    /// An earlier run may have written to it, up to its very end.
    pub fn inherit(&mut self, now: Moment) {
        self.is_touched = true;
        if self.is_read_back {
            self.history.inherited_until = Some(now + self.settle);
        }
    }

    pub fn step(&mut self, event: WriteEvent, now: Moment) {
        self.write = std::mem::take(&mut self.write).step(event, now);
    }

    /// Whether these words have to be sent. With `enforce`, reading right is not enough.
    pub fn lacks(&self, words: &Raw, enforce: bool) -> bool {
        match self.write.words() {
            Some(written) => written != words,
            None => enforce || !self.history.stays_at(words),
        }
    }

    /// Whether it is known to have these words, and to keep them.
    pub fn holds(&self, words: &Raw, enforce: bool) -> bool {
        let is_under_way = matches!(self.write, Write::Sending { .. } | Write::Settling { .. });
        !self.lacks(words, enforce)
            && !is_under_way
            && self.history.is_settled()
            && !self.reads_fail()
    }

    pub fn reads_fail(&self) -> bool {
        self.unreadable_at.is_some()
    }

    pub fn is_unreadable(&self, now: Moment) -> bool {
        self.unreadable_at.is_some_and(|at| now >= at)
    }

    /// The write that is being sent may have reached the device.
    pub fn delivered(&mut self, is_acknowledged: bool, now: Moment) {
        let Some(words) = self.write.words().cloned() else { return };
        self.is_touched = true;
        if self.is_read_back {
            self.history.sent(words, now + self.settle);
            self.read_at = now;
        } else {
            self.history.shown = is_acknowledged.then_some(words);
        }
        let failed = |error, wears| WriteEvent::Failed { error, wears };
        let event = match (is_acknowledged, self.wears_flash, self.is_read_back) {
            (true, ..) => WriteEvent::Acknowledged,
            (false, false, _) => failed(WriteError::Unanswered, false),
            (false, true, true) => WriteEvent::AwaitedUnanswered,
            (false, true, false) => failed(WriteError::Unconfirmed, true),
        };
        self.step(event, now);
        if !self.is_read_back {
            self.step(WriteEvent::Confirmed, now);
        }
    }

    /// Takes in what it reads. Returns whether that shows an unanswered flash write never arrived.
    pub fn read(&mut self, words: &Raw, asked: Moment, now: Moment) -> bool {
        let origin = self.history.origin_of(words);
        let has_missed = self.history.read(words, asked);
        let is_settled = self.history.is_settled();
        if self.unreadable_at.take().is_some()
            && self.write.error() == Some(&WriteError::Unconfirmed)
        {
            // The pause was for not knowing, and the next try can be checked.
            self.step(WriteEvent::Pardoned, now);
        }
        self.read_at = now + if is_settled { READ_BACK_INTERVAL } else { SETTLING_INTERVAL };
        let mut was_lost = false;
        let event = match &self.write {
            Write::Confirmed { words: written } if written != words => WriteEvent::Invalidated,
            Write::Settling { words: written, .. } if self.history.stays_at(written) => {
                WriteEvent::Confirmed
            }
            Write::Settling { is_acknowledged: false, .. } if has_missed || is_settled => {
                was_lost = true;
                WriteEvent::Failed { error: WriteError::Unanswered, wears: false }
            }
            Write::Settling { .. } if has_missed || is_settled => {
                WriteEvent::Failed { error: WriteError::Ignored, wears: self.wears_flash }
            }
            Write::Settling { .. } if origin == Origin::Ours => WriteEvent::Progressed,
            _ => return false,
        };
        self.step(event, now);
        was_lost
    }

    /// Returns whether an unanswered flash write is now given up, with no sign that it arrived.
    pub fn read_failed(&mut self, asked: Moment, now: Moment) -> bool {
        self.unreadable_at.get_or_insert(now + UNREADABLE_AFTER);
        self.read_at = now + SETTLING_INTERVAL * 2;
        if !self.history.read_failed(asked) {
            return false;
        }
        let was_unanswered = matches!(self.write, Write::Settling { is_acknowledged: false, .. });
        let (error, wears) = (WriteError::Unconfirmed, self.wears_flash);
        self.step(WriteEvent::Failed { error, wears }, now);
        was_unanswered
    }

    /// Time in which nothing tries to read it does not count towards an error.
    pub fn not_read(&mut self, now: Moment) {
        if let Some(at) = &mut self.unreadable_at {
            *at = now + UNREADABLE_AFTER;
        }
    }

    /// The device is back, and how it answered before no longer counts. But a connection that only
    /// dropped has not mended reads that had long been failing.
    pub fn reconnected(&mut self, was_away: bool, now: Moment) {
        if was_away || !self.is_unreadable(now) {
            self.unreadable_at = None;
        }
        self.step(WriteEvent::Pardoned, now);
    }
}
