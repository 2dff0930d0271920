//! One contender, row by row: measure, decide, and let the battery follow at once.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::data::{Data, Row, rfc3339};
use super::foresee::Seer;
use super::lineup::Contender;
use super::tally::Tally;
use super::writes::Writes;
use crate::common::clock::utc;
use crate::config::Config;
use crate::control::{Decider, Decision, Plant, Situation};
use crate::outlook::Calendar;
use crate::plugin::{Limits, NoLookup, Outlook, Target};
use crate::sim::Battery;
use crate::site::{Reading, Snapshot};

pub struct Backtest<'a> {
    pub config: &'a Config,
    pub data: &'a Data,
    /// The span that is scored, within the data's.
    pub span: Range<i64>,
    pub start_soc_pct: f64,
    pub foresight: bool,
}

/// What happened during one row.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub row: Row,
    pub battery_w: f64,
    pub curtailed_w: f64,
    /// At its end.
    pub soc_pct: f64,
    pub buy: f64,
    pub sell: f64,
}

impl Step {
    pub fn hours(&self) -> f64 {
        (self.row.end - self.row.start) as f64 / 3600.0
    }

    pub fn grid_w(&self) -> f64 {
        self.row.load_w - self.row.pv_w + self.curtailed_w - self.battery_w
    }

    pub fn cost(&self) -> f64 {
        self.grid_w() / 1000.0
            * self.hours()
            * if self.grid_w() > 0.0 { self.buy } else { self.sell }
    }
}

impl Backtest<'_> {
    /// The same site without a battery, which curtails only at the export limit.
    pub fn without_battery(&self) -> impl Iterator<Item = Step> {
        self.data.rows_in(self.span.clone()).map(|row| self.step(row, 0.0, None))
    }

    /// Shows `watch` each step and the reason for it. A strategy that fails ends the run.
    pub fn run(
        &self,
        contender: Contender,
        mut watch: impl FnMut(&Step, &str) -> Result<()>,
    ) -> Result<Tally> {
        let mut tally = Tally::new(contender.name());
        let calendar = Calendar(self.config.timezone);
        let mut seer =
            contender.reads_outlook.then(|| Seer::new(self.data, calendar, self.foresight));
        let mut decider = Decider::new(self.config, contender.slots, true);
        let (limits, no_outlook) = (decider.limits, Arc::<Outlook>::default());
        let mut writes = Writes::new(self.config);
        let (mut soc_pct, mut commanded_w) = (self.start_soc_pct, None);
        for row in self.data.rows_in(self.span.clone()) {
            // Left to itself, the inverter has already followed the load when the row is measured.
            let battery_w =
                commanded_w.unwrap_or_else(|| possible_w(row.load_w - row.pv_w, soc_pct, &limits));
            let outlook =
                seer.as_mut().map_or_else(|| no_outlook.clone(), |seer| seer.outlook(row.start));
            let now = self.situation(row, battery_w, soc_pct, outlook);
            let decision =
                decider.decide(&now).with_context(|| format!("at {}", rfc3339(row.start)))?;
            let mut step = self.follow(row, &decision);
            soc_pct = soc_after(soc_pct, &step, &limits);
            (step.soc_pct, commanded_w) = (soc_pct, decision.battery_w.map(|_| step.battery_w));
            writes.add(&decision, row.load_w - step.grid_w());
            tally.add(&step);
            watch(&step, &decision.reason)?;
        }
        Ok(tally.finish(&limits, soc_pct, writes.persistent()))
    }

    fn situation(
        &self,
        row: Row,
        battery_w: f64,
        soc_pct: f64,
        outlook: Arc<Outlook>,
    ) -> Situation {
        let (fresh, grid_w) =
            (|value| Some(Reading::fresh(value)), row.load_w - row.pv_w - battery_w);
        Situation {
            time: Some(utc(row.start * 1_000_000).with_timezone(&self.config.timezone)),
            uptime: Duration::from_secs(row.start.abs_diff(self.span.start)),
            cycle: Duration::from_secs(row.end.abs_diff(row.start)),
            site: Snapshot {
                grid_w: fresh(grid_w),
                grid_phases_w: [fresh(grid_w / 3.0); 3],
                battery_w: fresh(battery_w),
                inverter_w: fresh(row.pv_w + battery_w),
                pv_w: fresh(row.pv_w),
                load_w: fresh(row.load_w),
                soc_pct: fresh(soc_pct),
            },
            outlook,
            lookup: Arc::new(NoLookup),
            plant: Plant::with_pv(row.pv_w),
            deadline: None,
        }
    }

    fn follow(&self, row: Row, decision: &Decision) -> Step {
        let pv_w = row.pv_w.min(decision.pv_max_w.unwrap_or(f64::INFINITY));
        let battery_w = decision.allowed_w.clamp(decision.battery_w.unwrap_or(row.load_w - pv_w));
        let room_w =
            if decision.target == Target::OffGrid { row.load_w } else { decision.ac_w.max };
        self.step(row, battery_w, Some(pv_w.min(room_w - battery_w)))
    }

    fn step(&self, row: Row, battery_w: f64, pv_max_w: Option<f64>) -> Step {
        let for_export_w =
            self.config.grid.max_export_w.map(|limit_w| row.load_w + limit_w.0 - battery_w);
        let pv_w = pv_max_w.into_iter().chain(for_export_w).fold(row.pv_w, f64::min).max(0.0);
        let (buy, sell, _) = self.data.price_of(&row);
        Step { row, battery_w, curtailed_w: row.pv_w - pv_w, soc_pct: 0.0, buy, sell }
    }
}

/// What the battery can deliver of `wanted_w` at this instant.
fn possible_w(wanted_w: f64, soc_pct: f64, limits: &Limits) -> f64 {
    let charge_w = if soc_pct < limits.max_soc_pct { limits.max_charge_w } else { 0.0 };
    let discharge_w = if soc_pct > limits.min_soc_pct { limits.max_discharge_w } else { 0.0 };
    wanted_w.clamp(-charge_w, discharge_w)
}

fn soc_after(soc_pct: f64, step: &Step, limits: &Limits) -> f64 {
    let (capacity_kwh, efficiency_pct) = (limits.capacity_kwh, limits.efficiency_pct);
    let mut battery = Battery { capacity_kwh, efficiency_pct, soc_pct, ..Battery::default() };
    battery.deliver(step.battery_w, step.hours() * 3600.0);
    battery.soc_pct
}
