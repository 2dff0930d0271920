//! A frozen meter is found, no glitch is stored, and the plant is blamed only with cause.

use std::time::Duration;

use super::{Checkers, FORCED_MODES};
use crate::common::problem::{self, Problem};
use crate::control::deadlines;
use crate::daemon::trials::faults::{Fault, MODE, OUTAGES};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::{INVERTER, METER, ROOF};
use crate::sim::Told;

/// Two levels this far apart cannot both be within 100 W of where the meter froze.
const APART_W: f64 = 300.0;
const STEADY_W: f64 = 40.0;
/// What can flow before a counter is read again, with the longest outage in between.
const UNREAD_KWH: f64 = 1.5;

#[derive(Default)]
pub struct Seen {
    /// The site's own power under a frozen meter, and since when it has been near that.
    level: Option<(f64, Duration)>,
    /// The first such level that has lasted for the whole deadline.
    lasting_w: Option<f64>,
    /// When the battery was last forced.
    pub forced_at: Option<Duration>,
    is_glitch_due: bool,
    /// A reply since the last look has had a glitch.
    pub has_just_glitched: bool,
    /// The house's import and export when the meter was last frozen or reversed.
    counted_wrongly_at_kwh: Option<[f64; 2]>,
}

impl Checkers {
    pub(super) fn watch_plant(&mut self, rig: &mut Rig) {
        let is_due = !rig.world.device(INVERTER).unwrap().glitches.is_empty();
        let has_begun = self.spells.has_just_begun(Fault::Glitch, rig.elapsed);
        let was_due = std::mem::replace(&mut self.plant.is_glitch_due, is_due) || has_begun;
        self.plant.has_just_glitched = was_due && !is_due;
        let miscounts = [Fault::ReversedMeter, Fault::FrozenMeter];
        if self.spells.within(&miscounts, Duration::ZERO, rig.elapsed) {
            self.plant.counted_wrongly_at_kwh = Some(traded_kwh(rig));
        }
    }

    /// A meter's power and counters have disagreed, and that stands until the counter moves.
    fn may_be_stuck(&self, problem: &Problem, rig: &Rig) -> bool {
        let Some(then_kwh) = self.plant.counted_wrongly_at_kwh else { return false };
        let mut counters = ["import_kwh", "export_kwh"].iter().zip(then_kwh).zip(traded_kwh(rig));
        counters.all(|((name, then_kwh), kwh)| {
            !problem.text.contains(name) || kwh < then_kwh + UNREAD_KWH
        })
    }

    pub(super) fn check_plant(&mut self, rig: &mut Rig, told: &Told) {
        if FORCED_MODES.contains(&told.mode) {
            self.plant.forced_at = Some(rig.elapsed);
        }
        self.check_frozen_meter(rig, told);
        let [soc_pct, battery_w] = std::mem::take(&mut rig.stored_errors);
        // The first SOC after a start or a long gap has nothing to be held against.
        let is_unguarded = self.spells.within(&OUTAGES, Duration::from_secs(60), rig.elapsed)
            || self.spells.any_within(Duration::from_secs(60), rig.elapsed, |fault| {
                matches!(fault, Fault::MissingSoc | Fault::FailingReads(_))
            });
        self.require(
            (soc_pct < 5.0 || is_unguarded) && battery_w < 20_000.0,
            rig,
            format_args!("no glitch is stored: {soc_pct} % and {battery_w} W off"),
        );
    }

    /// The daemon's idea of where the meter froze is not known here. But of two lasting levels,
    /// one must have been a move that the meter missed.
    fn check_frozen_meter(&mut self, rig: &Rig, told: &Told) {
        let hindrances = [
            Fault::Silent(METER),
            Fault::Silent(ROOF),
            Fault::DroppedConnection,
            Fault::IgnoredWrites(MODE),
        ];
        let applies = !self.spells.lasted(Fault::FrozenMeter, rig.elapsed).is_zero()
            && FORCED_MODES.contains(&told.mode)
            && self.is_in_reach(rig)
            && !self.fail_safe.mode_is_stuck
            && !self.was_on(&hindrances, deadlines::METER_FROZEN, rig);
        if !applies {
            (self.plant.level, self.plant.lasting_w) = (None, None);
            return;
        }
        let flows = rig.world.house.flows;
        let own_w = flows.inverter_w() + flows.second_pv_w;
        let kept = self.plant.level.filter(|(level_w, _)| (own_w - level_w).abs() <= STEADY_W);
        let (level_w, since) = *self.plant.level.insert(kept.unwrap_or((own_w, rig.elapsed)));
        if rig.elapsed > since + self.time(deadlines::METER_FROZEN) + self.delay(rig) {
            let first_w = *self.plant.lasting_w.get_or_insert(level_w);
            self.require(
                (level_w - first_w).abs() < APART_W,
                rig,
                format_args!("a frozen meter is found: still forced at {first_w} and {level_w} W"),
            );
        }
    }

    pub(super) fn check_blame(&self, rig: &Rig, problems: &[Problem], is_calm: bool) {
        let was_on = |faults: &[Fault], span_s| {
            self.spells.within(faults, Duration::from_secs(span_s), rig.elapsed)
        };
        // A finding ends with a reading, which other faults may keep away.
        let lately = |faults: &[Fault]| was_on(faults, if is_calm { 90 } else { 1200 });
        for own in problems {
            let has_cause = match own.kind {
                problem::METER_FROZEN => lately(&[Fault::FrozenMeter, Fault::GridDown]),
                problem::METER_WRONG => was_on(&[Fault::ReversedMeter], 1),
                problem::BATTERY_DEVIATES => !is_calm || lately(&[Fault::ColdBattery]),
                problem::CHARGE_REQUEST => lately(&[Fault::ChargeRequest]),
                problem::COUNTER_STUCK if own.source == "inverter" => {
                    was_on(&[Fault::StuckCounter], 1800)
                }
                problem::COUNTER_STUCK if own.source == "meter" => self.may_be_stuck(own, rig),
                // The inverter shows the SOC that it is fed, which is 0 while the BMS is stale.
                problem::IMPLAUSIBLE if own.text.contains("`soc_pct` reads 0") => {
                    self.scenario.has_bms && !is_calm
                }
                problem::BATTERY_WRONG | problem::IMPLAUSIBLE | problem::COUNTER_STUCK => false,
                _ => true,
            };
            self.require(has_cause, rig, format_args!("no alarm is false: {own:?}"));
        }
    }
}

fn traded_kwh(rig: &Rig) -> [f64; 2] {
    let lifetime = rig.world.house.lifetime;
    [lifetime.import_kwh, lifetime.export_kwh]
}
