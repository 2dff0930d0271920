//! Whether the device that answers is the one that was controlled before.

use std::time::{Duration, Instant};

use super::Driver;
use crate::bus::Identity;
use crate::common::point::Level;
use crate::control::ledger::Record;

const RESURVEY_INTERVAL: Duration = Duration::from_secs(30);

impl Driver {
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
}
