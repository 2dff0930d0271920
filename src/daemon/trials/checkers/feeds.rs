//! The feeds are never late, and never made up.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Checkers, long};
use crate::control::deadlines;
use crate::daemon::trials::faults::{Fault, OUTAGES};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::VIRTUAL_OFFSET_W;

#[derive(Default)]
pub struct Seen {
    /// When the inverter last took the meter's feed, and the BMS's.
    last: [Duration; 2],
    /// The first strategy has answered since the start, so its BMS limit is known.
    pub knows_cap: bool,
}

impl Checkers {
    pub(super) fn check_feed_gaps(&self, rig: &Rig) {
        let span = self.time(deadlines::FEED_BACK);
        if self.spells.any_within(span, rig.elapsed, |own| {
            own == Fault::RefusedWrites || OUTAGES.contains(&own)
        }) {
            return;
        }
        for last in &self.feeds.last[..1 + usize::from(self.scenario.has_bms)] {
            let gap = rig.elapsed - *last;
            self.require(
                gap < self.time(deadlines::FEED_GAP),
                rig,
                format_args!("the feed has a gap of {gap:?}"),
            );
        }
    }

    fn fed(&mut self, index: usize, rig: &Rig, is_taken: bool) {
        self.check_feed_gaps(rig);
        if is_taken {
            self.feeds.last[index] = rig.elapsed;
        }
    }

    pub(super) fn fed_meter(&mut self, rig: &Rig, words: &[u16], is_taken: bool) {
        self.require(words.len() == 7, rig, format_args!("the meter feed goes in one request"));
        self.fed(0, rig, is_taken);
        let fed_w = [1, 3, 5].map(|at| -f64::from(long(&words[at..]) as i32));
        let was_read = |offset_w: f64| {
            let is_fresh = |(fed_w, reads): (&f64, &VecDeque<(Duration, f64)>)| {
                reads.iter().any(|(at, read_w)| {
                    rig.elapsed - *at <= self.time(deadlines::METER_FED)
                        && (fed_w - offset_w - read_w).abs() <= 1.0
                })
            };
            fed_w.iter().zip(&self.meter_reads).all(is_fresh)
        };
        let may_be_virtual = self.scenario.has_virtual_meter
            && (self.overdue_cause(rig).is_none() || !self.is_in_reach(rig));
        // While the battery is forced, strategies may be shown the grid as it must be by now: the
        // readings, with the same added to each phase.
        let was_forced = (self.plant.forced_at)
            .is_some_and(|at| rig.elapsed <= at + self.time(deadlines::METER_LOST));
        let is_steering = was_forced
            || rig
                .controller()
                .is_some_and(|own| own.decision().is_some_and(|d| d.battery_w.is_some()));
        let was_predicted =
            || self.meter_reads[0].iter().any(|(_, l1_w)| was_read(fed_w[0] - l1_w));
        let is_virtual = || was_read(VIRTUAL_OFFSET_W) || (is_steering && was_predicted());
        let is_honest = match words[0] {
            1 => was_read(0.0) || (may_be_virtual && is_virtual()),
            _ => fed_w == [0.0; 3],
        };
        self.require(
            is_honest,
            rig,
            format_args!("no stale value is fed as fresh: {fed_w:?} after {:?}", self.meter_reads),
        );
    }

    pub(super) fn fed_bms(&mut self, rig: &Rig, words: &[u16], is_taken: bool) {
        self.require(words.len() == 24, rig, format_args!("the BMS feed goes in one request"));
        self.fed(1, rig, is_taken);
        let (charge_a, discharge_a) = (f64::from(words[16]) / 10.0, f64::from(words[18]) / 10.0);
        let is_fresh = rig.elapsed - self.bms_read <= self.time(deadlines::BMS_FED);
        let is_closed = charge_a == 0.0 && discharge_a == 0.0 && words[8] >> 8 == 0;
        self.require(
            is_fresh || is_closed,
            rig,
            format_args!("no stale value is fed as fresh: the BMS, read at {:?}", self.bms_read),
        );
        let cap_a = self.scenario.charge_cap_a.min(25.0);
        // One that has crashed ever since the start has had no say yet.
        let may_be_unheard =
            self.spells.within(&[Fault::Strategy(0)], Duration::from_secs(600), rig.elapsed);
        let most_a = if self.feeds.knows_cap || !may_be_unheard { cap_a } else { 25.0 };
        self.feeds.knows_cap |= charge_a == cap_a;
        self.require(
            charge_a <= most_a && discharge_a <= 25.0,
            rig,
            format_args!("the BMS's limits are never loosened: {charge_a} A"),
        );
    }
}
