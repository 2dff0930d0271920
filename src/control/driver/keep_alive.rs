//! Keeping a command alive, and knowing when the device's own time-out may have ended it.
//!
//! Only steering keeps anything alive. So when control stops, for whatever reason, a device with a
//! time-out lets go by itself.

use std::time::Duration;

use super::moment::Moment;
use super::write::{Raw, WriteEvent};
use super::{Driver, Goal};
use crate::bus::Words;
use crate::control::register_writes::RegisterWrites;
use crate::profile::{CommandKind, Role, SignalId};

/// A restart that loses a write-only setpoint cannot be seen, so that is sent again this often.
const REPEAT_INTERVAL: Duration = Duration::from_secs(20);

impl Driver {
    /// Has what the device forgets by itself sent again.
    pub(super) fn keep_alive(&mut self, now: Moment) {
        let Goal::Steer(command) = &self.goal else { return };
        let (interval, signals) = self.to_keep_alive(command);
        let timeout = self.profile.commands[&command.kind].timeout();
        // A time-out is set anew as each command begins.
        let first_at = if timeout.is_some() { now } else { now + interval };
        let due =
            if signals.is_empty() { return } else { *self.keep_alive_at.get_or_insert(first_at) };
        if now < due {
            return;
        }
        self.keep_alive_at = Some(now + interval);
        for signal in signals {
            self.register_mut(signal).step(WriteEvent::Invalidated, now);
        }
        if timeout.is_some_and(|timeout| now >= due + (timeout - interval) / 2) {
            self.set_up_again(true, now);
        }
    }

    fn to_keep_alive(&self, command: &RegisterWrites) -> (Duration, Vec<SignalId>) {
        if let Some(keep_alive) = &self.profile.commands[&command.kind].keep_alive {
            return (keep_alive.every, keep_alive.signals.clone());
        }
        let may_be_lost = |write: &&Words| {
            let register = &self.registers[&write.0];
            !register.is_readable && !register.wears_flash && !self.neutral.set.contains(write)
        };
        (REPEAT_INTERVAL, command.all().filter(may_be_lost).map(|write| write.0).collect())
    }

    /// Whether the device's time-out explains that a mode reads so, and not a stranger.
    pub(super) fn may_have_timed_out(&self, signal: SignalId, words: &Raw) -> bool {
        let is_kept_alive =
            matches!(&self.goal, Goal::Steer(own) if own.kind != CommandKind::General);
        self.profile.timeout().is_some()
            && self.neutral.mode.iter().any(|(own, safe)| (*own, safe) == (signal, words))
            && (self.read_back.was_away || !is_kept_alive)
    }

    /// A forced mode that does not read back may have timed out unseen, so it is written again.
    pub(super) fn forget_unseen_modes(&mut self, now: Moment) {
        if self.profile.timeout().is_none() {
            return;
        }
        for (signal, register) in &mut self.registers {
            let is_safe = |words: &Raw| self.neutral.mode.contains(&(*signal, words.clone()));
            if register.role == Role::Mode
                && !register.is_read_back
                && register.is_touched
                && register.history.shown.take_if(|words| !is_safe(words)).is_some()
            {
                register.step(WriteEvent::Invalidated, now);
            }
        }
    }
}
