//! The host's limits on what the strategies have agreed, and the curtailment that follows from them.

use super::{CHARGE_REQUEST, Curtailable, Decider, Decision, Situation};
use crate::control::bounds::{Bound, both_ways, intersection};
use crate::control::stack::{Agreement, Voice, least};
use crate::control::thrift::{self, Pv};
use crate::plugin::{Range, Target};

/// Curtailed PV cannot show how much more it has, so a cap that nothing else would ever lift
/// leaves it this much room to grow into.
const PV_PROBE_W: f64 = 50.0;
/// While PV is cut because the battery refuses charge, it is offered this much more than it takes.
const CHARGE_PROBE_W: f64 = 400.0;
/// PV that is cut may be this far below its cap, since some inverters take whole percent.
const CAP_STEP_W: f64 = 300.0;
/// A BMS that asks for a forced charge gets a tenth of the capacity an hour, and at least this.
const LEAST_FORCED_CHARGE_W: f64 = 500.0;

pub fn is_at_cap(pv_w: f64, cap_w: f64) -> bool {
    pv_w > cap_w - CAP_STEP_W
}

impl Decision {
    pub fn effect_on(&self, pv_w: f64) -> Pv {
        if pv_w <= PV_PROBE_W {
            Pv::Absent
        } else if self.pv_max_w.is_some_and(|cap_w| is_at_cap(pv_w, cap_w)) {
            Pv::Cut
        } else {
            Pv::Free
        }
    }
}

impl Decider {
    pub(super) fn limit(
        &self,
        (target, voice): (Target, Voice),
        agreement: &Agreement,
        bounds: &[Bound],
        now: &Situation,
    ) -> Decision {
        let allowed_w = intersection(bounds);
        let least_w = allowed_w.clamp(agreement.battery_w.min);
        let spared_w = allowed_w.clamp(self.spared_w(target, least_w, now));
        let mut decision = Decision {
            target,
            battery_w: None,
            ac_w: agreement.ac_w,
            pv_max_w: agreement.pv_max_w,
            export_max_w: None,
            allowed_w,
            free_w: allowed_w.narrow(agreement.battery_w).narrow(self.range_for_grid()),
            asked_w: target.power_w(),
            decided_by: voice.name,
            limited_by: None,
            reason: voice.reason,
        };
        if let Some(asked_w) = self.balance.battery_w_for(target) {
            let mut power_w = agreement.battery_w.clamp(asked_w);
            if power_w != asked_w {
                decision.limited_by = agreement.bounded_by[usize::from(power_w < asked_w)].clone();
            }
            for (name, range) in
                self.soft_bounds(target, [least_w, spared_w], now).iter().chain(bounds)
            {
                if range.clamp(power_w) != power_w {
                    (power_w, decision.limited_by) = (range.clamp(power_w), Some((*name).into()));
                }
            }
            decision.battery_w = Some(power_w + 0.0);
            decision.target = match target {
                Target::Battery { battery_first, .. } => {
                    Target::Battery { power_w: power_w + 0.0, battery_first }
                }
                _ => target.moved_by(power_w - asked_w),
            };
        }
        if target != Target::OffGrid {
            let taken_w = now.plant.least_taken_w.unwrap_or(f64::NEG_INFINITY);
            let takes_w = [least_w.max(taken_w), spared_w.max(taken_w)];
            let cap_w = self.curtailment_w(agreement, decision.battery_w, takes_w, now);
            let cap_w = cap_w.map(|cap_w| self.held_cap_w(now).unwrap_or(cap_w));
            decision.pv_max_w =
                least(agreement.pv_max_w, cap_w).filter(|_| self.limits.can_curtail);
            decision.export_max_w = self.export_max_w(agreement, decision.battery_w, now);
        }
        decision
    }

    /// The least of all bounds on export. A strategy's cap on PV is one by way of the load.
    fn export_max_w(
        &self,
        agreement: &Agreement,
        battery_w: Option<f64>,
        now: &Situation,
    ) -> Option<f64> {
        let battery_w = battery_w.or(now.site.battery_w.map(|own| own.value)).unwrap_or(0.0);
        let for_pv = (agreement.pv_max_w.zip(self.load_w))
            .map(|(pv_w, load_w)| thrift::in_steps(pv_w + battery_w - load_w));
        let for_strategies = Some(-agreement.grid_w.min).filter(|w| w.is_finite());
        let all = [self.limits.max_export_w, for_strategies, agreement.late_export_w, for_pv];
        let least_w = all.into_iter().flatten().reduce(f64::min)?;
        now.plant.traits.limits_export.then_some(least_w.max(0.0))
    }

    /// The battery powers that keep the grid within the host's limits, with the PV as it is.
    fn range_for_grid(&self) -> Range {
        let unlimited = |limit_w: Option<f64>| limit_w.unwrap_or(f64::INFINITY);
        self.balance.battery_range_for(Range {
            min: -unlimited(self.limits.max_export_w),
            max: unlimited(self.limits.max_import_w),
        })
    }

    /// The least battery power that the export limit asks for. As far as PV can be cut, export is
    /// no reason to charge against a restriction, which allows no less than `least_w`. But PV is
    /// never cut to make room for a discharge.
    fn spared_w(&self, target: Target, least_w: f64, now: &Situation) -> f64 {
        let Curtailable { own_w, others_w } = now.plant.curtailable;
        let is_ac = matches!(target, Target::Ac { .. } | Target::AcPhases { .. });
        let curtailable_w = if is_ac { others_w } else { others_w + own_w };
        least_w.min(0.0).min(self.range_for_grid().max + curtailable_w)
    }

    fn soft_bounds(
        &self,
        target: Target,
        [least_w, spared_w]: [f64; 2],
        now: &Situation,
    ) -> [Bound; 6] {
        let for_grid = self.range_for_grid();
        let for_export_w = for_grid.max.max(spared_w);
        let last_w = self
            .applied
            .and_then(|(_, battery_w)| battery_w)
            .or(now.site.battery_w.map(|w| w.value));
        let step_w = self.ramp_w_per_s.unwrap_or(f64::INFINITY) * now.cycle.as_secs_f64();
        let at_most = |w: Option<f64>| Range { max: w.unwrap_or(f64::INFINITY), ..Range::ANY };
        let forced_w = -LEAST_FORCED_CHARGE_W.max(100.0 * self.limits.capacity_kwh);
        let probe_w = now.plant.probe_w.filter(|_| !now.plant.asks_for_charge);
        [
            ("curtailed PV", at_most(self.offered_w(target, least_w, now))),
            (CHARGE_REQUEST, at_most(now.plant.asks_for_charge.then_some(forced_w))),
            ("grid import limit", Range { min: for_grid.min, ..Range::ANY }),
            ("grid export limit", Range { max: for_export_w, ..Range::ANY }),
            ("meter test", probe_w.map_or(Range::ANY, |w| Range { min: w, max: w })),
            ("ramp", both_ways(step_w, step_w).shift(last_w.unwrap_or(0.0))),
        ]
    }

    /// PV that gave way to a test of the meter would hide it, so meanwhile it stays where it is.
    fn held_cap_w(&self, now: &Situation) -> Option<f64> {
        let last_w = self.applied?.0.pv_max_w.filter(|_| now.plant.probe_w.is_some())?;
        Some(last_w.min(now.plant.known_pv_w + CAP_STEP_W / 2.0))
    }

    /// Curtailed PV leaves no surplus, so a battery that has refused charge would never be asked
    /// again. This asks it, without exporting.
    fn offered_w(&self, target: Target, least_w: f64, now: &Situation) -> Option<f64> {
        let taken_w = now.plant.least_taken_w.filter(|taken_w| *taken_w > least_w)?;
        let cap_w = self.applied?.0.pv_max_w?;
        let pv_w = now.plant.known_pv_w;
        let is_cut = pv_w > PV_PROBE_W && is_at_cap(pv_w, cap_w);
        (is_cut && matches!(target, Target::Battery { .. }))
            .then_some(least_w.max(taken_w - CHARGE_PROBE_W))
    }

    /// The most PV that the export and AC bounds leave room for, once the battery takes all it may.
    fn curtailment_w(
        &self,
        agreement: &Agreement,
        battery_w: Option<f64>,
        [least_w, spared_w]: [f64; 2],
        now: &Situation,
    ) -> Option<f64> {
        let pv_w = now.plant.known_pv_w;
        let for_export = |export_w: f64, battery_w: f64| {
            Some(self.load_w? + export_w - battery_w).filter(|w| w.is_finite())
        };
        let Some(battery_w) = battery_w else {
            let export_w =
                self.limits.max_export_w.unwrap_or(f64::INFINITY).min(-agreement.grid_w.min);
            let export_w = export_w.min(agreement.late_export_w.unwrap_or(f64::INFINITY));
            let measured_w = now.site.battery_w.map_or(0.0, |w| w.value);
            let probe_w = if measured_w > least_w + PV_PROBE_W { PV_PROBE_W } else { 0.0 };
            return for_export(export_w, measured_w - probe_w).map(|w| w.max(0.0));
        };
        let late = agreement
            .late_export_w
            .and_then(|w| for_export(w, (battery_w - PV_PROBE_W).max(least_w)));
        let for_ac = Some(pv_w - self.balance.own_pv_w + agreement.ac_w.max - least_w)
            .filter(|w| w.is_finite());
        let for_host = self.limits.max_export_w.and_then(|export_w| for_export(export_w, spared_w));
        let for_strategies = for_export(-agreement.grid_w.min, least_w);
        [for_host, for_strategies, late, for_ac]
            .into_iter()
            .flatten()
            .reduce(f64::min)
            .map(|w| w.max(0.0))
    }
}
