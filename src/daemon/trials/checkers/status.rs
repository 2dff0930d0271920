//! What the daemon says of itself is true, and it raises no alarm without a cause.

use std::time::Duration;

use super::{Checkers, FORCED_MODES};
use crate::common::problem;
use crate::control::deadlines;
use crate::daemon::trials::faults::{Fault, MODE, OUTAGES};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::ROOF;
use crate::sim::Told;
use crate::status::InverterState;

/// How long after its last fault a site is still asked for its status each second.
const AFTERMATH: Duration = Duration::from_secs(90);

#[derive(Default)]
pub struct Seen {
    /// The mode as it last read, and since when.
    mode: Option<(u16, Duration)>,
    /// Since when it has been forced against a fault.
    left_forced_since: Option<Duration>,
}

impl Seen {
    pub fn mode_read(&mut self, mode: u16, now: Duration) {
        if self.mode.is_none_or(|(last, _)| last != mode) {
            self.mode = Some((mode, now));
        }
    }
}

/// What control rides out, with no fail-safe.
fn is_harmless(fault: Fault) -> bool {
    matches!(
        fault,
        Fault::DroppedConnection
            | Fault::BusyOnce
            | Fault::LateWrites
            | Fault::Strategy(2)
            | Fault::Silent(ROOF)
            | Fault::BmsLimits
            | Fault::ClockStep
            | Fault::Override
            | Fault::Resume
            | Fault::SlowMeter
            | Fault::ColdBattery
            | Fault::ChargeRequest
            | Fault::Glitch
            | Fault::StuckCounter
    )
}

impl Checkers {
    pub(super) fn check_status(&mut self, rig: &mut Rig, told: &Told) {
        self.check_events(rig);
        let (now, stamp) = (rig.elapsed, rig.now());
        let is_calm = !self.spells.any_within(AFTERMATH, now, |fault| !is_harmless(fault));
        if is_calm && now.as_secs() % 60 != 0 {
            return;
        }
        let Some(engine) = &mut rig.engine else {
            self.status = Seen::default();
            return;
        };
        let problems = engine.problems(stamp.mono);
        let state = engine.controller.as_ref().unwrap().status(stamp.mono).inverter_state;
        let is_raised = problems.iter().any(|own| own.is_about(problem::LEFT_FORCED, "inverter"));
        let is_forced = FORCED_MODES.contains(&told.mode);
        self.check_blame(rig, &problems, is_calm);

        // After an outage, a fault that began during it has yet to be noticed.
        let is_just_back = self.was_on(&OUTAGES, deadlines::CONTROL_BACK, rig);
        let is_unsteered = (self.overdue_cause(rig).is_some() && !is_just_back)
            || OUTAGES[1..4]
                .iter()
                .any(|own| self.spells.lasted(*own, now) > self.time(deadlines::METER_LOST));
        let since = self.status.left_forced_since.unwrap_or(now);
        self.status.left_forced_since = (is_forced && is_unsteered).then_some(since);
        let is_overdue =
            is_forced && is_unsteered && now > since + self.time(deadlines::LEFT_FORCED);
        self.require(
            is_raised || !is_overdue,
            rig,
            format_args!("left_forced is raised: {problems:?}"),
        );
        let may_stand = !is_calm || self.fail_safe.mode_is_stuck;
        self.require(
            may_stand || !is_raised,
            rig,
            format_args!("left_forced ends with its cause: {problems:?}"),
        );

        let hides_the_mode = |fault| fault == Fault::FailingReads(MODE) || OUTAGES.contains(&fault);
        if self.spells.any_within(Duration::from_secs(2), now, hides_the_mode) {
            self.status.mode = None;
        }
        if let Some((mode, since)) = self.status.mode
            && now > since + self.time(deadlines::READ_BACK_LOST)
        {
            let is_true = match mode {
                0x0301 | 0x0303 => state == InverterState::Forced,
                0x0302 => state == InverterState::Safe,
                _ => state == InverterState::Owner,
            };
            self.require(
                is_true,
                rig,
                format_args!("the status tells the mode: {state:?} for {mode:#x}"),
            );
        }
    }

    fn check_events(&mut self, rig: &mut Rig) {
        for event in std::mem::take(&mut rig.events) {
            let has_cause = match event.kind {
                "fail_safe" => {
                    event.text.contains("budget")
                        || self.fail_safe.mode_is_stuck
                        || self.spells.any_within(AFTERMATH, rig.elapsed, |fault| !is_harmless(fault))
                        // One that has crashed is not asked again for a while, and an override hides that.
                        || (event.text.contains("strategy") && !event.text.contains("shadow")
                            && self.spells.within(&[Fault::Strategy(0), Fault::Strategy(1)], Duration::from_secs(600), rig.elapsed))
                }
                "yielded" => {
                    self.spells.within(&[Fault::Meddling], Duration::from_secs(400), rig.elapsed)
                }
                _ => true,
            };
            self.require(has_cause, rig, format_args!("no alarm is false: {event:?}"));
        }
    }
}
