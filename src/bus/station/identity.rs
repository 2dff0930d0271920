//! Who a station is. That is found out at each connection, and again while it is in doubt.
//!
//! The checks of a profile tell kinds of device apart by live values, which a sick device can
//! lack. So a controlled device that has passed them once is from then on known by its serial
//! number alone.

use std::time::{Duration, Instant};

use super::Station;
use crate::bus::exchange::{Extent, Fault};
use crate::bus::identification::{Identification, Identity};
use crate::bus::job::Notice;
use crate::bus::layout_search::Answer;
use crate::bus::planner::Block;
use crate::common::point::Level;

const FIRST_RECHECK: Duration = Duration::from_secs(15);
const LAST_RECHECK: Duration = Duration::from_secs(900);
/// While control waits for the answer.
const VITAL_RECHECK: Duration = Duration::from_secs(10);
/// For a controlled device that is known, and may only have further layouts.
const LAST_VITAL_RECHECK: Duration = Duration::from_secs(120);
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
        self.place_layouts();
        if let Some(identification) = &mut self.identification
            && identification.search.is_none()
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

    /// Ends the search for layouts, if it has all its answers.
    fn place_layouts(&mut self) {
        let (profile, Some(identification)) = (&self.config.profile, &mut self.identification)
        else {
            return;
        };
        let Some(Ok(mut found)) = identification.search.as_ref().map(|own| own.outcome(profile))
        else {
            return;
        };
        let mut layouts = profile.layouts.iter().zip(&found.placements);
        identification.unknown_layout =
            layouts.any(|(own, place)| !own.is_optional && place.is_none());
        identification.may_lack_layouts = !found.is_sure;
        identification.search = None;
        // A failed read is no reason to forget where a device that has stayed has its registers.
        if !found.is_sure && self.identity.is_some() {
            for (index, layout) in profile.layouts.iter().enumerate() {
                let is_ruled_out =
                    layout.unless.is_some_and(|other| found.placements[other].is_some());
                let known = found.placements[index].or(self.register_map.placements[index]);
                found.placements[index] = known.filter(|_| !is_ruled_out);
            }
        }
        self.register_map.set_placements(found.placements);
    }

    fn conclude(&mut self, done: Identification, now: Instant, notices: &mut Vec<Notice>) {
        let mut identity =
            if self.with_identity { done.conclude(&self.config) } else { Identity::default() };
        identity.absent = self.register_map.absent();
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
            _ if self.is_vital && is_in_doubt => VITAL_RECHECK,
            Some((_, wait)) if self.is_vital => LAST_VITAL_RECHECK.min(wait * 2),
            Some((_, wait)) => LAST_RECHECK.min(wait * 2),
            None => FIRST_RECHECK,
        };
        self.recheck = (is_in_doubt || done.may_lack_layouts).then_some((now + wait, wait));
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

    pub fn take_layout_probe(&mut self, extent: Extent, result: &Result<Vec<u16>, Fault>) {
        let answer = match result {
            Ok(words) => Answer::Words(words),
            Err(fault) if self.is_busy(fault) => return,
            Err(Fault::Exception(1..=3)) => Answer::NoSuchAddress,
            Err(Fault::Exception(_)) => Answer::Failure,
            Err(_) => Answer::Silence,
        };
        if let Some(search) = self.identification.as_mut().and_then(|own| own.search.as_mut()) {
            search.take(extent, answer);
        }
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
