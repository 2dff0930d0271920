//! What a driver makes of the settings that it reads back: confirmed, refused, lost in a restart,
//! or changed by someone else.

use std::time::{Duration, Instant};

use super::driver::Driver;
use super::order::is_our_mode;
use crate::bus::Words;
use crate::common::point::Level;
use crate::profile::SignalId;

impl Driver {
    pub(super) fn review(
        &mut self,
        asked: &[SignalId],
        read: &[Words],
        now: Instant,
        cycle: Duration,
    ) {
        let was_away = std::mem::take(&mut self.is_new_session);
        let unconfirmed = std::mem::take(&mut self.unconfirmed);
        let found =
            |signal: SignalId| read.iter().find(|(id, _)| *id == signal).map(|(_, words)| words);
        let moved_mode = read.iter().find(|mode| self.is_foreign(mode, &unconfirmed)).cloned();
        let is_settled = |signal: &SignalId| unconfirmed.iter().all(|(id, _)| id != signal);
        let settled = || self.sent.iter().filter(|(signal, _)| is_settled(signal));
        let lost: Vec<_> =
            settled().filter_map(|(id, sent)| found(*id).filter(|words| *words != sent)).collect();
        let was_wiped = lost.iter().any(|words| words.iter().all(|word| *word == 0));
        let has_lost = !lost.is_empty();

        for signal in asked {
            self.held.remove(signal);
        }
        self.held.extend(read.iter().cloned());
        if was_away || has_lost {
            self.sent.clear();
        }
        if let Some(mode) = moved_mode {
            let is_owners = self.owners(mode.0) == Some(&mode.1);
            let restarted =
                (was_away && (is_owners || was_wiped)) || (was_wiped && !self.has_relapsed(now));
            return self.mode_moved(&mode, restarted);
        }
        match unconfirmed.iter().find(|(signal, words)| found(*signal) != Some(words)) {
            Some((signal, words)) if !was_away => {
                let (name, wanted) =
                    (self.profile.signals[*signal].name.clone(), self.show(*signal, Some(words)));
                let cause = format!(
                    "{name} reads {} after {wanted} was written",
                    self.show(*signal, found(*signal))
                );
                self.sent.retain(|id, words| {
                    unconfirmed.iter().all(|(other, _)| other != id) || found(*id) == Some(words)
                });
                self.refused(cause, now, cycle);
            }
            None if !unconfirmed.is_empty() => self.refusals = 0,
            _ => {}
        }
        if has_lost && !was_away && self.has_relapsed(now) {
            self.trouble =
                Some("its setpoints keep being changed; is another controller running?".to_owned());
        } else if has_lost {
            self.tell(
                "restarted",
                Level::Warning,
                "it has lost its setpoints; setting it up again",
            );
        }
    }

    /// Whether a mode signal has a value that this driver did not leave there.
    fn is_foreign(&self, mode: &Words, unconfirmed: &[Words]) -> bool {
        let (signal, words) = mode;
        if !self.is_engaged() || !self.is_mode(*signal) || unconfirmed.contains(mode) {
            return false;
        }
        match self.held.get(signal) {
            Some(held) => held != words && self.guarded.contains(signal),
            None => {
                self.owners(*signal).is_some_and(|owners| owners != words)
                    && !is_our_mode(&self.profile, mode)
            }
        }
    }

    fn mode_moved(&mut self, (signal, words): &Words, restarted: bool) {
        let change = format!(
            "{} is now {}",
            self.profile.signals[*signal].name,
            self.show(*signal, Some(words))
        );
        if self.owes_restore {
            self.tell(
                "released",
                Level::Info,
                &format!("{change}, set by someone since the last run, and stays so"),
            );
            self.disengage();
        } else if restarted {
            self.sent.clear();
            self.tell(
                "restarted",
                Level::Warning,
                &format!("it seems to have restarted ({change}); setting it up again"),
            );
        } else {
            let text = format!("someone else changed the mode ({change})");
            self.tell(
                "yielded",
                Level::Warning,
                &format!("{text}; yielding until `wattloop resume`"),
            );
            self.yielded = Some(text);
            self.disengage();
        }
    }

    fn show(&self, signal: SignalId, words: Option<&Vec<u16>>) -> String {
        let signal = &self.profile.signals[signal];
        let value = words.and_then(|words| signal.decode(words).value());
        value.map_or_else(|| "nothing".to_owned(), |value| signal.describe(&value))
    }
}
