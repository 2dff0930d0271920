//! What control says of itself: a `control` point for each strategy and cycle, its status, and its
//! problems.

use std::time::Instant;

use super::actions::Actions;
use super::controlled_device::Duty;
use super::controller::{Controller, RunMode};
use super::decider::Decision;
use super::ledger;
use super::stack::Slot;
use super::supervisor::State;
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Name, Point, Series, Value};
use crate::common::problem::{self, Problem};
use crate::plugin::Plan;
use crate::profile::Kind;
use crate::status::{ControlStatus, OverrideStatus, StrategyStatus};

/// A strategy's metric cannot take one of these names: the field's type might differ.
const HOST_FIELDS: [&str; 12] = [
    "state",
    "reason",
    "mode",
    "limited_by",
    "asked_w",
    "allowed_w",
    "applied_w",
    "pv_max_w",
    "fail_safe",
    "shadow",
    "planned_battery_w",
    "planned_soc_pct",
];

/// The last cycle. It is stored when the next begins, once it is known what the inverter took.
#[derive(Default)]
pub struct Report {
    pub at: Option<Stamp>,
    pub decision: Option<Decision>,
    pub is_stored: bool,
}

fn watts(power_w: Option<f64>) -> Option<Value> {
    power_w.map(|power_w| Value::Number(power_w.round() + 0.0))
}

fn flag(holds: bool) -> Option<Value> {
    Some(Value::Number(u8::from(holds).into()))
}

fn asked_w(slot: &Slot) -> Option<f64> {
    slot.proposal.target.filter(|_| slot.failure.is_none())?.power_w()
}

impl Controller {
    fn state(&self, now: Instant) -> (&'static str, String) {
        let inverter = self.steering.inverter();
        let decided = self.report.decision.as_ref().map(|decision| decision.reason.clone());
        match (&self.supervisor.state, inverter.yield_reason(), inverter.blockage()) {
            _ if self.mode == RunMode::Release => ("released", "stopping".to_owned()),
            (_, Some(change), _) => {
                ("yielded", format!("{change}; `wattloop resume` takes control again"))
            }
            (_, _, Some(objection)) => ("blocked", objection),
            (State::Starting(waiting), ..) => ("starting", waiting.clone()),
            (State::FailSafe { fault, .. }, ..) => match self.supervisor.resumes_in(now) {
                Some(wait) => (
                    "fail_safe",
                    format!("resuming in {} s, after: {}", wait.as_secs(), fault.text()),
                ),
                None => ("fail_safe", fault.text().to_owned()),
            },
            _ if self.mode == RunMode::DryRun => ("dry_run", decided.unwrap_or_default()),
            _ => ("active", decided.unwrap_or_default()),
        }
    }

    pub(super) fn store_report(&mut self, out: &mut Actions) {
        let (Some(at), false) =
            (self.report.at, std::mem::replace(&mut self.report.is_stored, true))
        else {
            return;
        };
        let (state, reason) = self.state(at.mono);
        let decision = self.report.decision.as_ref();
        let decider = decision.map_or("host", |decision| &decision.decided_by);
        let inverter = self.steering.inverter();
        let taken = inverter.command.as_ref().filter(|_| inverter.driver.has_taken_goal());
        let mut hosts = Some(vec![
            ("state", Some(Value::text(state))),
            ("reason", Some(Value::text(&reason))),
            ("fail_safe", flag(matches!(state, "fail_safe" | "blocked"))),
            ("asked_w", watts(decision.and_then(|decision| decision.asked_w))),
            ("allowed_w", watts(decision.and_then(|decision| decision.target.power_w()))),
            ("applied_w", watts(taken.and_then(|command| command.power_w()))),
            ("mode", taken.map(|command| Value::text(command.kind.key()))),
            (
                "limited_by",
                decision.and_then(|decision| decision.limited_by.clone()).map(Value::Text),
            ),
            ("pv_max_w", watts(decision.and_then(|decision| decision.pv_max_w))),
        ]);
        let mut store = |strategy: &str, named: Vec<(&str, Option<Value>)>| {
            let fields = named
                .into_iter()
                .filter_map(|(name, value)| Some((Name::from(name), value?)))
                .collect();
            out.records.points.push(Point {
                series: Series::new("control", &[("strategy", strategy)]),
                at,
                fields,
            });
        };
        for slot in &self.decider.slots {
            let mut fields = hosts.take_if(|_| *slot.name == *decider).unwrap_or_else(|| {
                let reason = slot.failure.as_ref().unwrap_or(&slot.proposal.reason);
                vec![
                    ("reason", Some(Value::text(reason))),
                    ("asked_w", watts(asked_w(slot))),
                    ("shadow", flag(slot.shadow)),
                ]
            });
            let plan = slot.strategy.plan();
            let unix_s = at.unix_us / 1_000_000;
            if let Some(planned) = plan
                .iter()
                .flat_map(|plan| &plan.slots)
                .find(|s| (s.start..s.end).contains(&unix_s))
            {
                fields.push(("planned_battery_w", watts(Some(planned.battery_w))));
                fields.push((
                    "planned_soc_pct",
                    Some(Value::Number((planned.soc_pct * 10.0).round() / 10.0)),
                ));
            }
            let is_own = |(name, _): &&(String, f64)| {
                slot.failure.is_none() && !HOST_FIELDS.contains(&name.as_str())
            };
            fields.extend(
                slot.proposal
                    .metrics
                    .iter()
                    .filter(is_own)
                    .map(|(name, value)| (name.as_str(), Some(Value::Number(*value)))),
            );
            store(&slot.name, fields);
        }
        hosts.into_iter().for_each(|fields| store(decider, fields));
    }

    pub fn status(&self, now: Instant) -> ControlStatus {
        let (state, reason) = self.state(now);
        let (decision, inverter) = (self.report.decision.as_ref(), self.steering.inverter());
        let command = inverter.command.as_ref();
        let values = lock(&self.values);
        let batteries = self.steering.devices.iter().filter(|device| {
            device.duty == Duty::Inverter || device.config.profile.kind == Kind::Hybrid
        });
        let states = batteries.map(|device| device.inverter_state(&values.devices[device.id], now));
        let strategy = |slot: &Slot| StrategyStatus {
            name: slot.name.to_string(),
            shadow: slot.shadow,
            asked_w: asked_w(slot),
            reason: slot.proposal.reason.clone(),
            error: slot.failure.clone(),
            metrics: slot.proposal.metrics.iter().cloned().collect(),
        };
        let feed_gap = self.feeder.gaps.current(now);
        ControlStatus {
            state: state.to_owned(),
            reason,
            inverter_state: states.max().unwrap_or_default(),
            decided_by: decision.map(|decision| decision.decided_by.to_string()),
            limited_by: decision
                .and_then(|decision| Some(decision.limited_by.as_ref()?.to_string())),
            mode: command.map(|command| command.kind.key().to_owned()),
            asked_w: decision.and_then(|decision| decision.asked_w),
            applied_w: command.and_then(|command| command.power_w()),
            pv_max_w: decision.and_then(|decision| decision.pv_max_w),
            strategies: self.decider.slots.iter().map(strategy).collect(),
            manual: self.manual.map(|manual| OverrideStatus {
                action: manual.action,
                power_w: manual.power_w,
                remaining_s: manual.until.saturating_duration_since(now).as_secs_f64(),
            }),
            max_charge_w: self.decider.limits.max_charge_w,
            max_discharge_w: self.decider.limits.max_discharge_w,
            cycle_s: self.settings.cycle.0.as_secs_f64(),
            cycles: self.cycles,
            missed_cycles: self.missed_cycles,
            feed_gap_s: feed_gap.map(|gap| gap.as_secs_f64()),
            max_feed_gap_s: feed_gap.map(|gap| gap.max(self.feeder.gaps.longest).as_secs_f64()),
            flash_writes: self.flash_writes() as u32,
            flash_budget: inverter.driver.budget.limit as u32,
            meter_lag_s: self.monitor.as_ref().and_then(|own| Some(own.meter_lag()?.as_secs_f64())),
            verified: self.is_verified,
        }
    }

    /// What is wrong with control now.
    pub fn problems(&mut self, now: Instant) -> Vec<Problem> {
        let mut problems = Vec::new();
        if let ("fail_safe", reason) = self.state(now) {
            let text = format!("fail-safe: {reason}");
            problems.push(Problem::new(problem::FAIL_SAFE, "control", text));
        }
        let values = lock(&self.values);
        for device in &mut self.steering.devices {
            problems.extend(device.left_forced(&values.devices[device.id], now));
            problems.extend(device.other_problem(now));
        }
        let mut storages = self.steering.devices.iter().map(|device| &device.driver.storage);
        if let Some(failure) = storages.find_map(|storage| storage.failure.as_ref()) {
            let text = format!("{} cannot be saved: {failure}", ledger::FILE_NAME);
            problems.push(Problem::new(problem::LEDGER, "control", text));
        }
        for slot in &self.decider.slots {
            if let Some(failure) = &slot.failure {
                problems.push(Problem::new(
                    problem::STRATEGY_FAILING,
                    &slot.name,
                    format!("it fails: {failure}"),
                ));
            }
            if let Some(failure) = slot.strategy.failing_plans() {
                let text = format!("its plans keep failing: {failure}");
                problems.push(Problem::new(problem::PLANS_FAILING, &slot.name, text));
            }
        }
        let inverter = &values.devices[self.steering.inverter().id];
        problems.extend(self.plant_problems(&values, now));
        problems.extend(self.advisor.problems(&self.settings, inverter, now));
        problems
    }

    /// The last cycle's, unless control is not steering.
    pub fn decision(&self) -> Option<&Decision> {
        self.report.decision.as_ref()
    }

    pub fn flash_writes(&self) -> usize {
        self.steering.inverter().driver.budget.writes().len()
    }

    pub fn plan(&self) -> Option<(Name, std::sync::Arc<Plan>)> {
        let (live, shadows): (Vec<_>, Vec<_>) =
            self.decider.slots.iter().partition(|slot| !slot.shadow);
        live.into_iter()
            .chain(shadows)
            .find_map(|slot| Some((slot.name.clone(), slot.strategy.plan()?)))
    }
}
