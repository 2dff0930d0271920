//! Who a station is. That is found out at each connection, and again while it is in doubt.
//!
//! The checks of a profile tell kinds of device apart by live values, which a sick device can
//! lack. So a controlled device that has passed them once is from then on known by its serial
//! number alone.

use std::time::{Duration, Instant};

use super::Station;
use crate::bus::exchange::Fault;
use crate::bus::identification::{Identification, Identity};
use crate::bus::job::Notice;
use crate::bus::planner::Block;
use crate::common::point::Level;

const FIRST_RECHECK: Duration = Duration::from_secs(15);
const LAST_RECHECK: Duration = Duration::from_secs(900);
/// While control waits for the answer.
const VITAL_RECHECK: Duration = Duration::from_secs(10);
/// A serial number that has just gone missing was most likely lost on the line, and the feed waits.
const SERIAL_RECHECK: Duration = Duration::from_secs(2);

impl Station {
    /// Starts or ends an identification. Returns when the next is due.
    pub(super) fn identify(&mut self, now: Instant, notices: &mut Vec<Notice>) -> Option<Instant> {
        let is_due = self.identity.is_none() || self.recheck.is_some_and(|(at, _)| now >= at);
        if self.identification.is_none() && is_due {
            let identification = match self.before_drop {
                Some(_) => Identification::of_serial(&self.config.profile),
                None => Identification::new(&self.config.profile, self.with_identity),
            };
            for signal in &identification.pending {
                self.register_map.reopen(*signal, now);
            }
            self.identification = Some(identification);
        }
        if let Some(identification) = &mut self.identification
            && identification.layouts.is_empty()
        {
            identification.pending.retain(|signal| self.register_map.is_open(*signal, now));
        }
        if let Some(done) = self.identification.take_if(|identification| identification.is_done()) {
            match self.before_drop.take() {
                None => self.conclude(done, now, notices),
                Some(before) if before.serial == done.serial(&self.config.profile) => {
                    self.announce(before, notices);
                }
                Some(_) => return self.identify(now, notices),
            }
        }
        self.recheck.filter(|_| self.identification.is_none()).map(|(at, _)| at)
    }

    fn conclude(&mut self, done: Identification, now: Instant, notices: &mut Vec<Notice>) {
        let mut identity =
            if self.with_identity { done.conclude(&self.config) } else { Identity::default() };
        let has_failed_check = identity.objection.is_some();
        if !identity.is_stranger && self.vouches_for(identity.serial.as_ref()) {
            (identity.objection, identity.doubt) = (None, None);
        } else if !has_failed_check && let Some(vouched) = &mut self.vouched {
            vouched.extend(identity.serial.clone());
        }
        let lacks_serial = self.with_identity
            && self.config.profile.identity.serial.is_some()
            && identity.serial.is_none();
        if done.unknown_layout && self.recheck.is_none() {
            let text = "a layout probe fits no known firmware, so the signals that depend on it are left alone";
            notices.push(self.event("device", Level::Warning, text));
        }
        let is_in_doubt = has_failed_check || lacks_serial || done.unknown_layout || done.has_gaps;
        let wait = match self.recheck {
            _ if self.is_vital && lacks_serial && self.identity.as_ref() != Some(&identity) => {
                SERIAL_RECHECK
            }
            _ if self.is_vital => VITAL_RECHECK,
            Some((_, wait)) => LAST_RECHECK.min(wait * 2),
            None => FIRST_RECHECK,
        };
        self.recheck = is_in_doubt.then_some((now + wait, wait));
        self.health.problem = identity.objection.clone();
        if self.identity.as_ref() != Some(&identity) {
            if self.session == 0 || std::mem::take(&mut self.reported_offline.0) {
                let text = format!("online{}", identity.in_brackets());
                notices.push(self.event("device_online", Level::Info, text));
            }
            if let Some(objection) = identity.objection.as_ref().or(identity.doubt.as_ref()) {
                notices.push(self.event("device", Level::Warning, objection));
            }
            self.announce(identity, notices);
        }
        if self.is_ready() {
            for (at, values) in done.readings {
                notices.push(Notice::Read { device: self.id, at, values });
            }
        }
    }

    fn announce(&mut self, identity: Identity, notices: &mut Vec<Notice>) {
        self.session += 1;
        self.identity = Some(identity.clone());
        self.polls.restart();
        notices.push(Notice::Identified { device: self.id, session: self.session, identity });
    }

    fn vouches_for(&self, serial: Option<&String>) -> bool {
        self.vouched.as_ref().zip(serial).is_some_and(|(vouched, serial)| vouched.contains(serial))
    }

    pub fn take_layout_probe(&mut self, result: &Result<Vec<u16>, Fault>) {
        let is_answer = match result {
            Ok(_) => true,
            Err(fault) => matches!(fault, Fault::Exception(_)) && !self.is_busy(fault),
        };
        let Some(identification) = self.identification.as_mut().filter(|_| is_answer) else {
            return;
        };
        let Some(layout) = identification.layouts.pop() else { return };
        let probed = result.as_ref().ok().and_then(|words| words.first());
        let shift = probed.and_then(|word| self.config.profile.layouts[layout].shift_for(*word));
        identification.unknown_layout |= shift.is_none();
        self.register_map.set_shift(layout, shift);
    }

    /// Once the serial number is known to be right, a read that keeps failing is not waited for.
    pub fn identification_failed(&mut self, block: Option<&Block>) {
        let serial = self.identification.as_ref().and_then(|own| own.serial(&self.config.profile));
        if self.vouches_for(serial.as_ref())
            && let Some((identification, block)) = self.identification.as_mut().zip(block)
        {
            identification.skip_if_failing(&block.signals);
        }
    }

    /// Whatever answers next may be another device, so at least its serial number is read anew.
    pub fn connection_broke(&mut self, notices: &mut Vec<Notice>) {
        if self.identity.is_some() {
            notices.push(Notice::Offline { device: self.id, is_silent: false });
        }
        let is_sure = |identity: &Identity| identity.serial.is_some() && self.recheck.is_none();
        let before = self.identity.take().filter(is_sure).or(self.before_drop.take());
        self.identify_again();
        self.before_drop = before;
    }

    /// Pauses the polls and reads the whole identity again, without calling the device gone.
    pub fn identify_again(&mut self) {
        (self.identity, self.identification, self.recheck) = (None, None, None);
        self.before_drop = None;
        self.polls.restart();
    }
}
