//! The plan in words, for the mean forecast.

use wattloop_sdk::{Limits, PlanSlot, host};

use crate::model::{Levels, Model, Step};

/// Less than this is not worth a word.
const NOTABLE_KW: f64 = 0.05;
const MOST_NAMED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Charge,
    Sell,
    Hold,
    Export,
    Curtail,
    Follow,
}

impl Action {
    /// `battery_kw` is what the plan asks of the battery.
    pub fn of(net_kw: f64, battery_kw: f64, curtailing: bool) -> Self {
        match battery_kw - net_kw {
            _ if battery_kw < net_kw.min(0.0) - NOTABLE_KW => Self::Charge,
            _ if battery_kw > net_kw.max(0.0) + NOTABLE_KW => Self::Sell,
            _ if curtailing => Self::Curtail,
            export_kw if export_kw > NOTABLE_KW => Self::Export,
            export_kw if export_kw < -NOTABLE_KW => Self::Hold,
            _ => Self::Follow,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Charge => "charge",
            Self::Sell => "sell",
            Self::Hold => "hold",
            Self::Export => "export",
            Self::Curtail => "curtail",
            Self::Follow => "follow load",
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Charge => "charging from the grid: power is worth more later",
            Self::Sell => "selling: the charge is worth less later",
            Self::Hold => "holding: what charge there is is worth more later",
            Self::Export => "exporting PV: storing more would not pay",
            Self::Curtail => "curtailing PV: the price is negative",
            Self::Follow => "following the load",
        }
    }
}

/// A summary, and what each step is expected to bring when starting with `kwh`.
pub fn explain(
    model: &Model,
    limits: &Limits,
    steps: &[Step],
    plan: &[Levels],
    mut kwh: f64,
) -> (String, Vec<PlanSlot>) {
    let (mut slots, mut trades) = (Vec::new(), Vec::<(Action, &Step, i64, f64)>::new());
    for (step, levels) in steps.iter().zip(plan) {
        let (hours, net_kw) =
            (step.hours(), step.net_kw.iter().sum::<f64>() / step.net_kw.len() as f64);
        let planned_kw = model.planned_kw(levels, kwh, hours, hours);
        let battery_kw = model.battery_kw(net_kw, planned_kw, model.possible_kw(kwh, hours));
        let grid_kw = model.curtailed_grid_kw(net_kw - battery_kw, step.pv_kw, step.buy, step.sell);
        let action = Action::of(net_kw, battery_kw, grid_kw > net_kw - battery_kw + NOTABLE_KW);
        kwh = model.charge_after(kwh, battery_kw, hours);
        let soc_pct = limits.min_soc_pct + kwh / limits.capacity_kwh * 100.0;
        let empty = action == Action::Hold && kwh < 0.01 * model.usable_kwh;
        match trades.last_mut() {
            Some((same, _, end, reached_pct)) if *same == action && *end == step.start => {
                (*end, *reached_pct) = (step.end, soc_pct);
            }
            _ if empty || matches!(action, Action::Follow | Action::Export) => {}
            _ => trades.push((action, step, step.end, soc_pct)),
        }
        slots.push(PlanSlot {
            start: step.start,
            end: step.end,
            battery_w: battery_kw * 1000.0,
            grid_w: grid_kw * 1000.0,
            soc_pct,
            action: if empty { "empty" } else { action.word() }.to_owned(),
        });
    }
    let named: Vec<String> = trades.iter().take(MOST_NAMED).map(describe).collect();
    if named.is_empty() {
        return ("Follow the load: no trade pays for its losses and wear.".to_owned(), slots);
    }
    (format!("Follow the load, but {}.", named.join("; ")), slots)
}

fn describe(&(action, first, end, soc_pct): &(Action, &Step, i64, f64)) -> String {
    let clock = |unix_s| match host::local_time(unix_s) {
        Some(time) => format!("{:02}:{:02}", time.hour, time.minute),
        None => "?".to_owned(),
    };
    let (what, price) = match action {
        Action::Charge => (format!("charge to {soc_pct:.0} %"), first.buy),
        Action::Sell => (format!("sell down to {soc_pct:.0} %"), first.sell),
        Action::Hold => (format!("hold {soc_pct:.0} %"), first.buy),
        _ => ("curtail PV".to_owned(), first.sell),
    };
    let about = if first.estimated { "about " } else { "" };
    format!("{what} from {} to {} at {about}{price:.3}", clock(first.start), clock(end))
}
