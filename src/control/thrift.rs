//! Making a day's flash writes last: what may wait does so ever longer as they run out.

use std::time::{Duration, Instant};

use super::command::Command;
use crate::plugin::Range;
use crate::profile::{CommandKind, Profile};

/// A cap that follows the load moves in steps of this.
pub const CAP_STEP_W: f64 = 200.0;
/// The least time for which a stored battery power stands, while its direction does.
const LEAST_STAY: Duration = Duration::from_mins(15);
/// The host's values that can cap PV. A profile uses one of them.
const CAPS: [&str; 3] = ["cmd.export_max_w", "cmd.ac_max_w", "cmd.pv_max_w"];

/// The wait before a flash write that only gains something. `used` is the budget's share.
pub fn pause(used: f64) -> Duration {
    let minutes = match used {
        ..0.25 => 5,
        ..0.5 => 15,
        ..0.75 => 60,
        _ => 240,
    };
    Duration::from_mins(minutes)
}

pub fn in_steps(cap_w: f64) -> f64 {
    (cap_w / CAP_STEP_W).floor() * CAP_STEP_W
}

/// A battery power that is a stored setting. It does not follow a wish that drifts.
#[derive(Clone, Copy, Debug, Default)]
pub struct LastingPower {
    set_at: Option<Instant>,
}

impl LastingPower {
    /// Puts the last power in the place of the command's, unless it has left `free_w`.
    pub fn apply(
        &mut self,
        command: &mut Command,
        last: Option<&Command>,
        free_w: Range,
        pause: Duration,
        now: Instant,
    ) {
        let battery_w = |own: &Command| own.power_w().filter(|_| own.kind == CommandKind::Battery);
        let (new_w, last_w) = (battery_w(command), last.and_then(battery_w));
        let may_stay = new_w
            .zip(last_w)
            .is_some_and(|(new_w, last_w)| new_w * last_w > 0.0 && free_w.clamp(last_w) == last_w);
        let is_young = self.set_at.is_some_and(|at| now < at + pause.max(LEAST_STAY));
        match last {
            Some(last) if may_stay && is_young => command.setpoints.clone_from(&last.setpoints),
            _ if new_w != last_w => self.set_at = Some(now),
            _ => {}
        }
    }
}

/// What the host's cap does to the PV.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pv {
    Cut,
    Free,
    Absent,
}

/// A cap that is a stored setting. It falls at once, and rises only after a pause.
#[derive(Clone, Copy, Debug, Default)]
pub struct LastingCap {
    held_w: Option<f64>,
    raised_at: Option<Instant>,
}

impl LastingCap {
    /// Puts the held cap in the place of the command's, if that wears flash.
    pub fn apply(
        &mut self,
        command: &mut Command,
        profile: &Profile,
        rated_w: f64,
        pv: Pv,
        pause: Duration,
        now: Instant,
    ) {
        let Some(name) = CAPS.into_iter().find(|name| profile.wears_flash_for(name)) else {
            return;
        };
        let index = command.bounds.iter().position(|(own, _)| *own == name);
        let asked_w = index.map(|index| command.bounds.remove(index).1);
        let held_w = if name == "cmd.export_max_w" {
            self.hold(asked_w, pause, now)
        } else if asked_w.is_none() || (pv == Pv::Absent && self.has_room_for(command)) {
            // The sun has gone, and a cap on the output could only hold the battery back.
            self.held_w = None;
            asked_w.map(|_| rated_w)
        } else {
            let mut cap_w = asked_w.filter(|cap_w| *cap_w < rated_w).map(in_steps);
            if pv != Pv::Cut {
                // It does not fall while there is nothing to cut.
                cap_w = cap_w.zip(self.held_w).map(|(cap_w, held_w)| cap_w.max(held_w));
            }
            self.hold(cap_w, pause, now).or(Some(rated_w))
        };
        command.bounds.extend(held_w.map(|held_w| (name, held_w)));
    }

    /// Whether the held cap would let PV through, beside the battery's power.
    fn has_room_for(&self, command: &Command) -> bool {
        self.held_w.is_none_or(|held_w| command.power_w().unwrap_or(0.0) + CAP_STEP_W <= held_w)
    }

    /// `None` is no cap.
    fn hold(&mut self, asked_w: Option<f64>, pause: Duration, now: Instant) -> Option<f64> {
        let [asked, held] = [asked_w, self.held_w].map(|own| own.unwrap_or(f64::INFINITY));
        if asked < held {
            self.held_w = asked_w;
        } else if asked > held && self.raised_at.is_none_or(|at| now >= at + pause) {
            (self.held_w, self.raised_at) = (asked_w, Some(now));
        }
        self.held_w
    }
}

#[test]
fn a_lasting_cap_falls_at_once_and_rises_once_in_a_pause() {
    let (mut cap, start) = (LastingCap::default(), Instant::now());
    let asked = [(0, 800.0), (1, 2000.0), (2, 600.0), (3, 2000.0), (300, 2000.0), (301, 2000.0)];
    let held = asked
        .map(|(at_s, cap_w)| cap.hold(Some(cap_w), pause(0.0), start + Duration::from_secs(at_s)));
    assert_eq!(held, [800.0, 2000.0, 600.0, 600.0, 600.0, 2000.0].map(Some));
}
