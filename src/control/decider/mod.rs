//! From a snapshot to a limited decision. The live loop and the backtest both run this.
//!
//! Later steps overrule earlier ones: the strategies, a BMS's request for charge, the grid's limits,
//! a test of the meter, the ramp, and last the battery's own bounds. Export that the battery cannot
//! take is curtailed.

mod handover;
mod limits;

use std::sync::Arc;
use std::time::Duration;

use chrono::DateTime;
use chrono_tz::Tz;

use self::handover::Handover;
pub use self::limits::is_at_cap;
use super::bounds::{Currents, SocGate, both_ways, intersection};
use super::demand_estimate::DemandEstimate;
use super::stack::{Agreement, Asked, Balance, Slot, Voice, least};
use crate::common::point::Name;
use crate::config::Config;
use crate::plugin::{Applied, Deadline, Inputs, Limits, Lookup, Outlook, Proposal, Range, Target};
use crate::profile::Follow;
use crate::site::{Reading, Snapshot};

const CHARGE_REQUEST: &str = "BMS charge request";

/// One cycle's facts.
#[derive(Clone)]
pub struct Situation {
    /// `None` while the clock is unset.
    pub time: Option<DateTime<Tz>>,
    pub uptime: Duration,
    pub cycle: Duration,
    pub site: Snapshot,
    pub outlook: Arc<Outlook>,
    pub lookup: Arc<dyn Lookup>,
    pub plant: Plant,
    pub deadline: Option<Deadline>,
}

/// What the host knows beyond the site signals.
#[derive(Clone, Debug, Default)]
pub struct Plant {
    /// What the controlled inverter delivers with its battery idle.
    pub own_pv_w: f64,
    /// The PV that is measured now. A sleeping inverter's is left out.
    pub known_pv_w: f64,
    pub curtailable: Curtailable,
    pub rated_w: Option<f64>,
    pub currents: Option<Currents>,
    /// A power reading is older than the others. Mixing them would misjudge the load, so the last
    /// proposals stand and only the bounds are new.
    pub out_of_step: bool,
    /// The owner's override, which ranks above every strategy.
    pub manual: Option<Proposal>,
    pub asks_for_charge: bool,
    /// The battery power that the response monitor needs for a moment.
    pub probe_w: Option<f64>,
    /// The most charge that the battery takes, where that is less than it is told.
    pub least_taken_w: Option<f64>,
    pub traits: Traits,
}

/// Of the controlled inverter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// Each new setpoint is a stored setting, below which it decides for itself.
    pub takes_caps: bool,
    /// The battery power that it has been given as such a setting.
    pub cap_w: Option<f64>,
    /// It keeps to a limit on export by itself.
    pub limits_export: bool,
    /// The share of the day's flash writes.
    pub flash_used: f64,
}

/// The PV that a cap can take away now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Curtailable {
    /// The controlled hybrid's. Under an AC power it goes into the battery instead.
    pub own_w: f64,
    pub others_w: f64,
}

impl Plant {
    /// One inverter that has all the PV, as in a backtest.
    pub fn with_pv(pv_w: f64) -> Self {
        let curtailable = Curtailable { own_w: pv_w, others_w: 0.0 };
        Self { own_pv_w: pv_w, known_pv_w: pv_w, curtailable, ..Self::default() }
    }
}

#[derive(Clone, Debug)]
pub struct Decision {
    pub target: Target,
    /// The battery power that the target means. `None` where the inverter decides for itself.
    pub battery_w: Option<f64>,
    pub ac_w: Range,
    /// A cap on the known PV.
    pub pv_max_w: Option<f64>,
    /// The same, for an inverter that cuts its PV by the meter.
    pub export_max_w: Option<f64>,
    /// The battery's own bounds, and what is left of them within the strategies' and the grid's.
    pub allowed_w: Range,
    pub free_w: Range,
    pub asked_w: Option<f64>,
    pub decided_by: Name,
    pub limited_by: Option<Name>,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("strategy {strategy} failed: {cause}")]
pub struct Failed {
    pub strategy: Name,
    pub cause: String,
}

pub struct Decider {
    pub slots: Vec<Slot>,
    pub limits: Limits,
    pub last_inputs: Option<Inputs>,
    /// What strategies are told was applied, and where the ramp starts.
    applied: Option<(Applied, Option<f64>)>,
    ramp_w_per_s: Option<f64>,
    /// Not where each new setpoint wears flash.
    may_follow_load: bool,
    /// `None` where setpoints follow the load too.
    handover: Option<Handover>,
    gate: SocGate,
    balance: Balance,
    net: DemandEstimate,
    /// The load apart from the known PV. A cap on that PV must not be taken for a change of load.
    load: DemandEstimate,
    load_w: Option<f64>,
}

impl Target {
    /// The battery or AC power that it names.
    pub fn power_w(self) -> Option<f64> {
        Balance::default().battery_w_for(self)
    }

    fn moved_by(self, change_w: f64) -> Self {
        match self {
            Self::Battery { power_w, battery_first } => {
                Self::Battery { power_w: power_w + change_w, battery_first }
            }
            Self::Ac { power_w } => Self::Ac { power_w: power_w + change_w },
            Self::AcPhases { power_w } => {
                Self::AcPhases { power_w: power_w.map(|w| w + change_w / 3.0) }
            }
            own => own,
        }
    }
}

impl Decider {
    pub fn new(config: &Config, slots: Vec<Slot>, can_curtail: bool) -> Self {
        let mut limits = Limits {
            max_import_w: config.grid.max_import_w.map(|watts| watts.0),
            max_export_w: config.grid.max_export_w.map(|watts| watts.0),
            efficiency_pct: 100.0,
            can_curtail,
            ..Limits::default()
        };
        if let Some(battery) = &config.battery {
            limits.capacity_kwh = battery.capacity_kwh.0;
            limits.max_charge_w = battery.max_charge_w.0;
            limits.max_discharge_w = battery.max_discharge_w.0;
            limits.min_soc_pct = battery.min_soc_pct.0;
            limits.max_soc_pct = battery.max_soc_pct.0;
            limits.efficiency_pct = battery.efficiency_pct.0;
        }
        Self {
            slots,
            limits,
            last_inputs: None,
            may_follow_load: config
                .wiring
                .inverter
                .is_none_or(|id| !config.devices[id].profile.commands_settings()),
            handover: (config.control.as_ref())
                .filter(|control| {
                    control.follow == Follow::Inverter && config.wiring.inverter.is_some()
                })
                .map(|_| Handover::default()),
            applied: None,
            ramp_w_per_s: config
                .control
                .as_ref()
                .and_then(|control| control.ramp_w_per_s)
                .map(|ramp| ramp.0),
            gate: SocGate::new(
                config.battery.as_ref().map_or(0.0, |battery| battery.soc_hysteresis_pct.0),
            ),
            balance: Balance::default(),
            net: DemandEstimate::new(DemandEstimate::USUAL_METER_LAG_S),
            load: DemandEstimate::new(DemandEstimate::USUAL_METER_LAG_S),
            load_w: None,
        }
    }

    /// Takes new limits, and keeps what it has seen.
    pub fn relimit(&mut self, config: &Config) {
        let new = Self::new(config, Vec::new(), self.limits.can_curtail);
        (self.limits, self.ramp_w_per_s) = (new.limits, new.ramp_w_per_s);
        self.gate.hysteresis_pct = new.gate.hysteresis_pct;
    }

    /// The last decision did not reach the inverter.
    pub fn forget_applied(&mut self) {
        self.applied = None;
        self.handover.iter_mut().for_each(Handover::start_over);
    }

    /// For `verify`, which must see each of its commands carried out.
    pub fn always_use_setpoints(&mut self) {
        self.handover = None;
    }

    /// The strategies' BMS limits, for charging and discharging. A failed one's still count.
    pub fn current_caps_a(&self) -> (Option<f64>, Option<f64>) {
        self.live().fold((None, None), |(charge, discharge), slot| {
            (
                least(charge, slot.proposal.charge_limit_a),
                least(discharge, slot.proposal.discharge_limit_a),
            )
        })
    }

    pub fn virtual_meter_w(&self) -> Option<[f64; 3]> {
        self.live().filter(|slot| slot.failure.is_none()).find_map(|slot| slot.proposal.meter_w)
    }

    fn live(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| !slot.shadow)
    }

    pub fn decide(&mut self, now: &Situation) -> Result<Decision, Failed> {
        let rated_w = now.plant.rated_w.unwrap_or(f64::INFINITY);
        self.limits.rated_w = now.plant.rated_w;
        let [floor, ceiling] =
            self.gate.bounds(now.site.soc_pct.map(|soc| soc.value), &self.limits, now.cycle);
        let bms = |(charge_a, discharge_a)| {
            now.plant.currents.map_or(("", Range::ANY), |currents| {
                currents.tightened(charge_a, discharge_a).bound()
            })
        };
        let discharge_w = if now.plant.asks_for_charge { 0.0 } else { f64::INFINITY };
        let mut bounds = [
            ("configured power", both_ways(self.limits.max_charge_w, self.limits.max_discharge_w)),
            ("rated power", both_ways(rated_w, rated_w)),
            floor,
            ceiling,
            bms((None, None)),
            (CHARGE_REQUEST, both_ways(f64::INFINITY, discharge_w)),
        ];
        let agreement = self.consult(now, intersection(&bounds));
        let failed = self.live().find_map(|slot| {
            Some(Failed { strategy: slot.name.clone(), cause: slot.failure.clone()? })
        });
        // An override ranks above them all, and a broken strategy is when the owner needs one.
        if let Some(failed) = failed.filter(|_| now.plant.manual.is_none()) {
            self.applied = None;
            return Err(failed);
        }
        bounds[4] = bms(self.current_caps_a());
        let decision = self.limit(self.choose(&agreement), &agreement, &bounds, now);
        let decision = self.hand_over(decision, &agreement, &bounds, now);
        self.applied = Some((
            Applied { target: decision.target, pv_max_w: decision.pv_max_w },
            decision.battery_w,
        ));
        Ok(decision)
    }

    fn estimate_demand(&mut self, now: &Situation) {
        let battery =
            now.site.battery_w.or((self.limits.capacity_kwh == 0.0).then_some(Reading::fresh(0.0)));
        let sample = |reading: Reading, more_w: f64| {
            (now.uptime.as_secs_f64() - reading.age.as_secs_f64(), reading.value + more_w)
        };
        let demand_w = |estimate: &mut DemandEstimate, pv_w: f64| {
            let (grid, source) = (sample(now.site.grid_w?, 0.0), sample(battery?, pv_w));
            Some(estimate.update(now.cycle.as_secs_f64(), grid, source))
        };
        self.load_w = demand_w(&mut self.load, now.plant.known_pv_w);
        self.balance.net_w = demand_w(&mut self.net, 0.0);
    }

    fn consult(&mut self, now: &Situation, allowed_w: Range) -> Agreement {
        let ask = !now.plant.out_of_step;
        if ask {
            self.estimate_demand(now);
        }
        self.balance.own_pv_w = now.plant.own_pv_w;
        let mut agreement = Agreement::default();
        if let Some(manual) = &now.plant.manual {
            agreement.add(&"override".into(), manual, self.balance);
        }
        let mut inputs = Inputs {
            time: now.time,
            uptime: now.uptime,
            cycle: now.cycle,
            site: now.site,
            limits: self.limits,
            allowed_battery_w: allowed_w,
            applied: self.applied.map(|(applied, _)| applied),
            outlook: now.outlook.clone(),
            lookup: now.lookup.clone(),
            deadline: now.deadline,
        };
        // Shadows go last, so that they only ever use time that the others have left.
        let mut shadows = Vec::new();
        let mut has_time = true;
        for slot in &mut self.slots {
            inputs.allowed_battery_w = allowed_w.narrow(agreement.battery_w);
            if slot.shadow {
                shadows.push((slot, inputs.allowed_battery_w));
                continue;
            }
            if ask && has_time {
                has_time = slot.ask(&inputs) != Asked::OutOfTime;
            }
            agreement.add(&slot.name, &slot.proposal, self.balance);
        }
        let last_allowed_w = inputs.allowed_battery_w;
        for (slot, allowed_w) in shadows {
            inputs.allowed_battery_w = allowed_w;
            if ask && has_time {
                has_time = slot.ask(&inputs) != Asked::OutOfTime;
            }
        }
        (inputs.allowed_battery_w, inputs.deadline) = (last_allowed_w, None);
        self.last_inputs = Some(inputs);
        agreement
    }

    /// The inverter's own modes obey no restriction, and none of the host's limits, so they are only
    /// used when asked for.
    fn choose(&self, agreement: &Agreement) -> (Target, Voice) {
        let follow =
            Target::Battery { power_w: self.balance.net_w.unwrap_or(0.0), battery_first: false };
        match (agreement.target.clone(), agreement.restrictor.clone()) {
            (Some((Target::General | Target::OffGrid, voice)), Some(_)) | (None, Some(voice)) => {
                (follow, voice)
            }
            (Some(named), _) => named,
            (None, None)
                if (self.may_follow_load || self.handover.is_some())
                    && self.balance.net_w.is_some()
                    && self.virtual_meter_w().is_none() =>
            {
                let reason =
                    "no strategy names a target, so the battery follows the load".to_owned();
                (follow, Voice { name: "host".into(), reason })
            }
            (None, None) => {
                let reason = "no strategy names a target, so the inverter decides".to_owned();
                (Target::General, Voice { name: "host".into(), reason })
            }
        }
    }
}

#[cfg(test)]
mod tests;
