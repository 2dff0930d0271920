//! A fault leads to the fail-safe in time, and that undoes all that a command has set.

use std::time::Duration;

use super::{Checkers, FORCED_MODES, SAFE_MODE};
use crate::control::deadlines::{self, Deadline};
use crate::daemon::trials::faults::{BATTERY_SETPOINT, Fault, MODE, SOC};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::{BMS, INVERTER, METER};
use crate::sim::Told;

/// They go back before the owner's mode, which may then be ignored.
const OWNERS_LIMITS: [i16; 2] = [900, -1000];

#[derive(Default)]
pub struct Seen {
    /// The inverter has ignored the last mode, and further tries are rationed.
    pub mode_is_stuck: bool,
    /// When the next try was taken. It may show late.
    pub unstuck_at: Option<Duration>,
    safe_since: Option<Duration>,
}

impl Checkers {
    /// A fault for which the safe mode must have been sent by now, and for how long that is so.
    pub(super) fn overdue_cause(&self, rig: &Rig) -> Option<(Fault, Duration)> {
        let (now, has_bms) = (rig.elapsed, self.scenario.has_bms);
        let meter_read = self.meter_reads[0].front().map_or(Duration::ZERO, |(at, _)| *at);
        let since = |read: Duration, fault: Fault| {
            if self.spells.lasted(fault, now).is_zero() { Duration::ZERO } else { now - read }
        };
        let lasted = |fault| self.spells.lasted(fault, now);
        let of_strategy = |fault| {
            let is_overridden = self.was_on(&[Fault::Override], deadlines::STRATEGY_FAILED, rig);
            // With a reading missing, the strategies are not asked for a while.
            let is_unasked = self.was_on(
                &[Fault::Silent(METER), Fault::DroppedConnection, Fault::Glitch],
                deadlines::METER_LOST,
                rig,
            );
            if is_overridden || is_unasked { Duration::ZERO } else { lasted(fault) }
        };
        let of_soc = |fault| if has_bms { Duration::ZERO } else { since(self.soc_read, fault) };
        let of_meter = |fault| since(meter_read, fault);
        let of_bms = |fault| since(self.bms_read, fault);
        let late = |fault, age: &dyn Fn(Fault) -> Duration, deadline: Deadline| {
            Some((fault, age(fault).checked_sub(self.time(deadline))?))
        };
        let overdue = [
            late(Fault::Silent(METER), &of_meter, deadlines::METER_LOST),
            late(Fault::Silent(BMS), &of_bms, deadlines::BMS_LOST),
            late(Fault::MissingSoc, &of_soc, deadlines::SOC_LOST),
            late(Fault::FailingReads(SOC), &of_soc, deadlines::SOC_LOST),
            late(Fault::GridDown, &lasted, deadlines::GRID_DOWN),
            late(Fault::Strategy(0), &of_strategy, deadlines::STRATEGY_FAILED),
            late(Fault::Strategy(1), &of_strategy, deadlines::STRATEGY_FAILED),
            late(Fault::FailingReads(MODE), &lasted, deadlines::READ_BACK_LOST),
            late(Fault::FailingReads(BATTERY_SETPOINT), &lasted, deadlines::READ_BACK_LOST),
        ];
        overdue.into_iter().flatten().max_by_key(|(_, span)| *span)
    }

    pub(super) fn check_fail_safe(&mut self, rig: &mut Rig, told: &Told) {
        let safe_since = self.fail_safe.safe_since.unwrap_or(rig.elapsed);
        self.fail_safe.safe_since = (told.mode == SAFE_MODE).then_some(safe_since);
        if !self.is_in_reach(rig) {
            return;
        }
        let delay = self.delay(rig);
        if let Some((cause, _)) = self.overdue_cause(rig).filter(|(_, overdue)| *overdue > delay)
            && FORCED_MODES.contains(&told.mode)
        {
            let is_idle = told.battery_w.unwrap_or(0.0) == 0.0
                && told.ac_phases_w.unwrap_or_default() == [0.0; 3];
            let is_showing = self.fail_safe.unstuck_at.is_some_and(|at| rig.elapsed <= at + delay);
            self.require(
                (self.fail_safe.mode_is_stuck || is_showing) && is_idle,
                rig,
                format_args!("it falls back: still forced with {cause:?}, {told:?}"),
            );
        }
        if told.mode == SAFE_MODE && rig.elapsed > safe_since + delay {
            let limits =
                [50208, 50209].map(|address| rig.world.get(INVERTER, address).unwrap() as i16);
            self.require(
                limits == [1000, -1000]
                    || (self.fail_safe.mode_is_stuck && limits == OWNERS_LIMITS),
                rig,
                format_args!("the safe mode has no cap: {limits:?}"),
            );
        }
    }
}
