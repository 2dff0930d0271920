//! What a driver makes of the settings that it reads back: confirmed, refused, lost in a restart,
//! or changed by someone else.

use std::time::{Duration, Instant};

use super::Driver;
use crate::bus::Words;
use crate::common::point::{Level, Value};
use crate::control::order::is_our_mode;
use crate::profile::SignalId;

/// Settings that vanish twice within this are being changed by someone, not lost in a restart.
const RELAPSE: Duration = Duration::from_secs(600);
const BLANK_LOOKS: u32 = 2;

impl Driver {
    pub(super) fn review(
        &mut self,
        asked: &[SignalId],
        read: &[Words],
        now: Instant,
        cycle: Duration,
    ) {
        let read = self.without_blank_modes(read);
        let moved_mode = read.iter().find(|mode| self.is_foreign(mode)).cloned();
        // One reading is too little to give the inverter up for.
        if std::mem::replace(&mut self.odd_mode, moved_mode.clone()) != moved_mode
            && moved_mode.is_some()
        {
            self.look_due = None;
            return;
        }
        let was_away = std::mem::take(&mut self.is_new_session);
        let unconfirmed = std::mem::take(&mut self.unconfirmed);
        let found =
            |signal: SignalId| read.iter().find(|(id, _)| *id == signal).map(|(_, words)| words);
        let is_settled = |signal: &SignalId| unconfirmed.iter().all(|(id, _)| id != signal);
        let settled = self.sent.iter().filter(|(signal, _)| is_settled(signal));
        let lost: Vec<_> =
            settled.filter_map(|(id, sent)| found(*id).filter(|words| *words != sent)).collect();
        let was_wiped = lost.iter().any(|words| words.iter().all(|word| *word == 0));

        let is_kept = |signal: &&SignalId| self.is_mode(**signal) && self.is_engaged();
        for signal in asked.iter().filter(|signal| !is_kept(signal)).collect::<Vec<_>>() {
            self.held.remove(signal);
        }
        self.held.extend(read.iter().cloned());
        if was_away || !lost.is_empty() {
            self.sent.clear();
        }
        if let Some(mode) = moved_mode {
            let is_owners = self.owners(mode.0) == Some(&mode.1);
            let restarted =
                (was_away && (is_owners || was_wiped)) || (was_wiped && !self.has_relapsed(now));
            if restarted && !was_away {
                self.lost(false);
                self.resurvey_at = Some(now);
            }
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
                self.sent.retain(|id, words| is_settled(id) || found(*id) == Some(words));
                self.refused(cause, true, now, cycle);
            }
            None if !unconfirmed.is_empty() => self.refusals = 0,
            _ => {}
        }
        if !lost.is_empty() {
            self.setpoints_lost(was_away || was_wiped, now);
        }
    }

    pub fn cannot_read_mode(&self) -> bool {
        self.blank_looks > BLANK_LOOKS
    }

    fn setpoints_lost(&mut self, looks_restarted: bool, now: Instant) {
        if !self.has_relapsed(now) {
            self.tell(
                "restarted",
                Level::Warning,
                "it has lost its setpoints; setting it up again",
            );
        } else if !looks_restarted {
            self.trouble =
                Some("its setpoints keep being changed; is another controller running?".to_owned());
        }
    }

    /// A device that is starting up reads all ones or zero, and neither is anyone's choice.
    fn without_blank_modes(&mut self, read: &[Words]) -> Vec<Words> {
        let is_blank = |(id, words): &Words| {
            let signal = &self.profile.signals[*id];
            let is_no_mode =
                |value: Value| value == Value::Number(0.0) && signal.encode(&value).is_err();
            self.is_mode(*id) && signal.decode(words).value().is_none_or(is_no_mode)
        };
        let sound: Vec<_> = read.iter().filter(|words| !is_blank(words)).cloned().collect();
        if read.iter().any(|(id, _)| self.is_mode(*id)) {
            self.blank_looks = if sound.len() < read.len() { self.blank_looks + 1 } else { 0 };
        }

        sound
    }

    /// Whether a mode signal has a value that this driver did not leave there.
    fn is_foreign(&self, mode: &Words) -> bool {
        let (signal, words) = mode;
        if !self.is_engaged() || !self.is_mode(*signal) || self.unconfirmed.contains(mode) {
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
        let name = self.profile.signals[*signal].name.clone();
        let change = format!("{name} is now {}", self.show(*signal, Some(words)));
        if restarted && !self.owes_restore {
            self.sent.clear();
            let text = format!("it seems to have restarted ({change}); setting it up again");
            return self.tell("restarted", Level::Warning, &text);
        }
        if self.owes_restore {
            self.tell(
                "released",
                Level::Info,
                &format!("{change}, set by someone else, and stays so"),
            );
        } else {
            let text = format!("someone else changed the mode ({change})");
            self.tell(
                "yielded",
                Level::Warning,
                &format!("{text}; yielding until `wattloop resume`"),
            );
            self.yielded = Some(text);
        }
        // Plain setpoints do nothing outside their mode, but settings go on acting and must go back.
        match self.record.owner.as_mut().filter(|_| self.profile.commands_settings()) {
            Some(owner) => {
                owner.insert(name.to_string(), words.clone());
                (self.owes_restore, self.revision) = (true, self.revision + 1);
            }
            None => self.disengage(),
        }
    }

    fn has_relapsed(&mut self, now: Instant) -> bool {
        self.last_loss.replace(now).is_some_and(|last| now - last < RELAPSE)
    }

    fn show(&self, signal: SignalId, words: Option<&Vec<u16>>) -> String {
        let signal = &self.profile.signals[signal];
        let value = words.and_then(|words| signal.decode(words).value());
        value.map_or_else(|| "nothing".to_owned(), |value| signal.describe(&value))
    }
}
