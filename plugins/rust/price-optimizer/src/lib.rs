//! Buys, holds, sells and curtails so that the expected bill of the next 36 hours is least.
//!
//! A plan is four levels of charge for each step, not a power. The cycle holds the real load and
//! the real charge against them, so a wrong forecast never makes the battery feed the grid.

mod explain;
mod model;
mod solve;

use wattloop_sdk::*;

use explain::{Action, explain};
use model::{Levels, Model, Step, within};

const HORIZON_S: i64 = 36 * 3600;
const MOST_SCENARIOS: usize = 32;
/// A level is approached over at least this long, since the SOC comes in coarse steps.
const EASE_S: f64 = 60.0;
/// A step in `Plan::data`: its end, its two prices and its four levels in percent, as `f64`s.
type Record = [[u8; 8]; 7];

struct PriceOptimizer {
    wear_cost: f64,
    follower: Follower,
    /// What the current plan was made from.
    planned: Option<(Model, Vec<Step>)>,
}

impl Strategy for PriceOptimizer {
    fn describe() -> Manifest {
        let wear = "What each kWh that the battery delivers costs in wear";
        let lag = "The most that the meter's readings lag behind the truth";
        Manifest::new(
            "Plans charging, holding, selling and curtailing against the prices",
            [
                Parameter::number("wear_cost", "per kWh", 0.0..=1e6, wear).default(0.0),
                Parameter::number("meter_lag_s", "s", 0.0..=10.0, lag).default(1.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        let follower = Follower::new(settings.number("meter_lag_s")?);
        Ok(Self { wear_cost: settings.number("wear_cost")?, follower, planned: None })
    }

    fn needs(&self) -> Vec<Need> {
        vec![Need::Battery, Need::Prices]
    }

    fn plan_interval_s(&self) -> Option<u32> {
        Some(900)
    }

    fn make_plan(&mut self, inputs: &Inputs) -> Result<Option<Plan>, String> {
        let (Some(time), Some(soc)) = (inputs.time, inputs.site.soc_pct) else { return Ok(None) };
        let (model, limits) = (self.model(&inputs.limits), &inputs.limits);
        let steps = match steps(time.unix_s) {
            Ok(steps) if model.usable_kwh > 0.0 => steps,
            lacking => {
                self.planned = None;
                let summary = lacking.err().unwrap_or("there is no battery").to_owned();
                return Ok(Some(Plan { summary, slots: Vec::new(), data: Vec::new() }));
            }
        };
        if self.planned.as_ref().is_some_and(|(was, old)| *was == model && old.ends_with(&steps)) {
            return Ok(None);
        }
        let plan = solve::solve(&model, &steps);
        let (summary, slots) = explain(&model, limits, &steps, &plan, kwh_at(soc.value, limits));
        let data = steps.iter().zip(&plan).flat_map(|(step, at)| encode(step, at, limits));
        let data = data.collect::<Vec<_>>().into_flattened();
        self.planned = Some((model, steps));
        Ok(Some(Plan { summary, slots, data }))
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let Some(net_w) = self.follower.net_load_w(inputs) else {
            return Ok(Proposal::because("no reading of the grid or the battery"));
        };
        let unplanned = |why| Proposal::because(format!("self-consumption: {why}")).battery(net_w);
        Ok(self.follow_plan(inputs, net_w / 1000.0).unwrap_or_else(unplanned))
    }
}

impl PriceOptimizer {
    fn model(&self, limits: &Limits) -> Model {
        let kw = |limit_w: Option<f64>| limit_w.unwrap_or(1e9) / 1000.0;
        Model {
            usable_kwh: kwh_at(limits.max_soc_pct, limits),
            max_charge_kw: kw(limits.rated_w).min(limits.max_charge_w / 1000.0),
            max_discharge_kw: kw(limits.rated_w).min(limits.max_discharge_w / 1000.0),
            one_way: (limits.efficiency_pct / 100.0).sqrt(),
            max_import_kw: kw(limits.max_import_w),
            max_export_kw: kw(limits.max_export_w),
            can_curtail: limits.can_curtail,
            wear_cost: self.wear_cost,
        }
    }

    /// The error says what is lacking.
    fn follow_plan(&self, inputs: &Inputs, net_kw: f64) -> Result<Proposal, String> {
        let now_s = inputs.time.ok_or("the clock is not set")?.unix_s as f64;
        let soc = inputs.site.soc_pct.ok_or("no reading of the SOC")?;
        let plan = host::current_plan().ok_or("no plan yet")?;
        let first = plan.slots.first().ok_or(plan.summary.as_str())?;
        let mut records = plan.data.as_chunks().0.as_chunks().0.iter().map(decode);
        // A cycle that spans steps, as in a backtest, aims at the levels of the last one.
        let until_s = now_s + if inputs.cycle_s > EASE_S { inputs.cycle_s } else { 1.0 };
        let found = records.find(|record| record[0] >= until_s && now_s >= first.start as f64);
        let [end_s, buy, sell, levels @ ..] = found.ok_or("the plan is out of date")?;
        let [buy_to, keep, store_to, sell_to] = levels.map(|pct| kwh_at(pct, &inputs.limits));

        let (model, kwh) = (self.model(&inputs.limits), kwh_at(soc.value, &inputs.limits));
        let hours = inputs.cycle_s.max(EASE_S) / 3600.0;
        let trade_hours = hours.max((end_s - now_s) / 3600.0);
        let at = Levels { buy_to, keep, store_to, sell_to };
        let planned_kw = model.planned_kw(&at, kwh, hours, trade_hours);
        let allowed_kw =
            (inputs.allowed_battery_w.min / 1000.0, inputs.allowed_battery_w.max / 1000.0);
        let battery_kw = model.battery_kw(net_kw, planned_kw, allowed_kw);

        let (grid_kw, pv_kw) =
            (net_kw - battery_kw, inputs.site.pv_w.map_or(0.0, |pv| pv.value / 1000.0));
        // PV that is cut reads 0, so ask what would pay if there were a little.
        let some_pv_kw = pv_kw.max(0.001);
        let best_kw = model.curtailed_grid_kw(grid_kw + pv_kw - some_pv_kw, some_pv_kw, buy, sell);
        let paid_to_import = model.can_curtail && buy < 0.0 && best_kw > 0.0;
        let pays_to_export = model.can_curtail && sell < 0.0 && planned_kw.0 <= 0.0;
        let curtailing =
            paid_to_import || (pays_to_export && net_kw <= 0.0 && planned_kw.0 >= net_kw);
        let action = Action::of(net_kw, within(net_kw, planned_kw), curtailing);
        let proposal = Proposal::because(action.reason())
            .battery(battery_kw * 1000.0)
            .metric("buy_to_pct", levels[0])
            .metric("keep_pct", levels[1])
            .metric("store_to_pct", levels[2])
            .metric("sell_to_pct", levels[3]);
        Ok(if paid_to_import {
            proposal.pv_at_most((grid_kw + pv_kw - model.max_import_kw).max(0.0) * 1000.0)
        } else if pays_to_export {
            let no_more_than_planned = Range::at_least(planned_kw.0.min(battery_kw) * 1000.0);
            proposal.battery_within(no_more_than_planned).grid_within(Range::at_least(0.0))
        } else {
            proposal
        })
    }
}

fn kwh_at(soc_pct: f64, limits: &Limits) -> f64 {
    (soc_pct - limits.min_soc_pct) / 100.0 * limits.capacity_kwh
}

/// Levels are whole percents: an SOC that moves in such steps would hunt around any other.
fn encode(step: &Step, at: &Levels, limits: &Limits) -> Record {
    let pct = |kwh: f64| (limits.min_soc_pct + kwh / limits.capacity_kwh * 100.0).round();
    let [buy_to, keep, store_to, sell_to] = [at.buy_to, at.keep, at.store_to, at.sell_to].map(pct);
    [step.end as f64, step.buy, step.sell, buy_to, keep, store_to, sell_to].map(f64::to_le_bytes)
}

fn decode(record: &Record) -> [f64; 7] {
    record.map(f64::from_le_bytes)
}

/// Cuts the horizon wherever a price or a forecast ends. It stops where either runs out.
fn steps(now_s: i64) -> Result<Vec<Step>, &'static str> {
    let (prices, forecast) = (host::prices(), host::forecast());
    let most_samples = forecast.iter().map(|slot| slot.net_samples_w.len()).max();
    let scenarios = most_samples.unwrap_or(0).clamp(1, MOST_SCENARIOS);
    let (mut prices, mut forecast) = (&prices[..], &forecast[..]);
    let (mut steps, mut at_s) = (Vec::new(), now_s);
    while at_s < now_s - now_s % 3600 + HORIZON_S {
        prices = &prices[prices.iter().take_while(|slot| slot.end <= at_s).count()..];
        forecast = &forecast[forecast.iter().take_while(|slot| slot.end <= at_s).count()..];
        let price = prices.first().filter(|slot| slot.start <= at_s).ok_or("no prices");
        let expected = forecast.first().filter(|slot| slot.start <= at_s);
        let expected = expected.ok_or("no forecast yet, which takes a day of history");
        let (price, expected) = match price.and_then(|price| Ok((price, expected?))) {
            Ok(both) => both,
            Err(lacking) if steps.is_empty() => return Err(lacking),
            Err(_) => break,
        };
        let samples_w = &expected.net_samples_w;
        let sample_w =
            |scenario: usize| samples_w.get(scenario * samples_w.len() / scenarios).copied();
        let net_w = |scenario| sample_w(scenario).unwrap_or(expected.load_w - expected.pv_w);
        at_s = price.end.min(expected.end);
        steps.push(Step {
            start: price.start.max(expected.start),
            end: at_s,
            buy: price.buy,
            sell: price.sell,
            estimated: price.estimated,
            pv_kw: expected.pv_w / 1000.0,
            net_kw: (0..scenarios).map(|scenario| net_w(scenario) / 1000.0).collect(),
        });
    }
    Ok(steps)
}

export!(PriceOptimizer);

#[cfg(test)]
mod tests;
