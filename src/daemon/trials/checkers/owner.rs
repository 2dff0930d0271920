//! The owner's settings come back, and the inverter's flash is spared.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Checkers, FORCED_MODES, SAFE_MODE};
use crate::control::{RunMode, deadlines};
use crate::daemon::trials::DAY;
use crate::daemon::trials::faults::{BATTERY_SETPOINT, Fault, MODE};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::{INVERTER, ROOF};

/// From 50202 on, as the owner has them and as a power cycle leaves them.
const OWNERS_SETPOINTS: [i16; 9] = [0, 0, 0, 0, 0, 0, 900, -1000, 0];
const FACTORY_SETPOINTS: [i16; 9] = [0, 0, 0, 0, 0, 0, 1000, -1000, 0];

pub struct Seen {
    /// The modes that the owner can be said to have chosen, the latest first. There are several
    /// only while wattloop has had no chance to see the latest.
    modes: Vec<u16>,
    times_read: u32,
    flash_writes: VecDeque<Duration>,
    /// The starts that found the inverter not given back. Each may try the way back again.
    retrying_starts: VecDeque<Duration>,
}

impl Default for Seen {
    fn default() -> Self {
        Self {
            modes: vec![0x0102],
            times_read: 0,
            flash_writes: VecDeque::new(),
            retrying_starts: VecDeque::new(),
        }
    }
}

impl Seen {
    pub fn mode_read(&mut self, mode: u16) {
        self.times_read = if mode == self.modes[0] { self.times_read + 1 } else { 0 };
        // One of them may be a poll's, which the driver does not see.
        if self.times_read >= 4 {
            self.modes.truncate(1);
        }
    }
}

impl Checkers {
    pub(super) fn set_other_mode(&mut self, rig: &mut Rig, mode: u16) {
        if rig.world.get(INVERTER, MODE) != Some(mode) {
            rig.world.set(INVERTER, MODE, &[mode]).unwrap();
            self.owner.modes.insert(0, mode);
            self.owner.times_read = 0;
        }
    }

    pub(super) fn start_daemon(&mut self, rig: &mut Rig, mode: RunMode) {
        let unconfirmable = [Fault::IgnoredWrites(MODE), Fault::FailingReads(MODE)];
        if self.fail_safe.mode_is_stuck
            || self.spells.within(&unconfirmable, Duration::ZERO, rig.elapsed)
        {
            self.owner.retrying_starts.push_back(rig.elapsed);
        }
        (self.feeds.knows_cap, self.status) = (false, Default::default());
        rig.start(mode);
    }

    /// Stops the daemon. The owner's settings must come back, and it may only claim so if they have.
    pub(super) fn stop_daemon(&mut self, rig: &mut Rig) {
        let is_in_the_way = |fault| {
            matches!(
                fault,
                Fault::NoisyLine
                    | Fault::Silent(INVERTER)
                    | Fault::PowerCycle
                    | Fault::OtherInverter
                    | Fault::Busy
                    | Fault::RefusedWrites
                    | Fault::IgnoredWrites(_)
                    | Fault::FailingReads(MODE | BATTERY_SETPOINT)
                    | Fault::Silent(ROOF)
            )
        };
        let (stopped, delay) = (rig.elapsed, self.delay(rig));
        let can_reach = !self.fail_safe.mode_is_stuck
            && !self.spells.any_within(self.time(deadlines::FEED_BACK), stopped, is_in_the_way);
        let claims_release = rig.stop(self);
        let is_in_time = rig.elapsed
            <= stopped + self.time(deadlines::RELEASE) + delay * 2 + Duration::from_millis(20);
        self.require(
            (claims_release && is_in_time) || !can_reach,
            rig,
            format_args!(
                "the owner's settings come back: released {claims_release}, since {stopped:?}"
            ),
        );
        if claims_release {
            // Whatever is still to show must not undo it.
            rig.run_for(delay, self);
            self.require_owners_settings(rig);
        }
    }

    fn require_owners_settings(&self, rig: &Rig) {
        let mode = rig.world.get(INVERTER, MODE).unwrap();
        self.require(
            self.owner.modes.contains(&mode),
            rig,
            format_args!("the owner's mode comes back: {mode:#x}, not {:x?}", self.owner.modes),
        );
        let setpoints: Vec<_> =
            (50202..50211).map(|at| rig.world.get(INVERTER, at).unwrap() as i16).collect();
        let has_lost_power = self.spells.within(&[Fault::PowerCycle], DAY * 2, rig.elapsed);
        self.require(
            setpoints == OWNERS_SETPOINTS || (has_lost_power && setpoints == FACTORY_SETPOINTS),
            rig,
            format_args!("the owner's setpoints come back: {setpoints:?}"),
        );
    }

    pub(super) fn require_saved_settings(&self, rig: &Rig, device: &str) {
        let is_saved =
            rig.ledger.values().any(|record| record.device == device && record.owner.is_some());
        self.require(
            is_saved,
            rig,
            format_args!("the owner's settings are saved before the first write"),
        );
    }

    pub(super) fn mode_written(&mut self, rig: &mut Rig, written: u16, is_answered: bool) {
        let is_ignored = rig.world.device(INVERTER).unwrap().ignored_addresses.contains(&MODE);
        let mode = rig.world.get(INVERTER, MODE).unwrap();
        if self.fail_safe.mode_is_stuck && !is_ignored {
            self.fail_safe.unstuck_at = Some(rig.elapsed);
        }
        self.fail_safe.mode_is_stuck = is_ignored
            && (mode == SAFE_MODE || FORCED_MODES.contains(&mode) || !self.delay(rig).is_zero());
        if !is_answered && !FORCED_MODES.contains(&written) {
            return;
        }
        let owner = &mut self.owner;
        // A write is counted a moment before it is sent.
        owner.flash_writes.retain(|at| rig.elapsed < *at + DAY - Duration::from_secs(60));
        owner.flash_writes.push_back(rig.elapsed);
        let (count, most) =
            (owner.flash_writes.len(), self.scenario.budget + 2 + owner.retrying_starts.len());
        self.require(
            count <= most,
            rig,
            format_args!("the write budget holds: {count} writes in a day"),
        );
    }
}
