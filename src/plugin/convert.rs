//! Between the host's types and the interface's. Text and lists from a plugin are bounded here;
//! the numbers of a proposal pass as they are, for the limits to judge.

use chrono::{DateTime, Datelike, Offset, Timelike};
use chrono_tz::Tz;

use super::exchange::*;
use super::wit;
use crate::common::printable;
use crate::site::Reading;

const MAX_REASON_CHARS: usize = 200;
const MAX_METRICS: usize = 32;
const MAX_METRIC_NAME_CHARS: usize = 40;
const MAX_SUMMARY_CHARS: usize = 500;
const MAX_ACTION_CHARS: usize = 40;
const MAX_PLAN_SLOTS: usize = 1000;
const MAX_PLAN_DATA_BYTES: usize = 1 << 20;

pub fn inputs(inputs: &Inputs, plan_serial: u64) -> wit::Inputs {
    let (site, limits, allowed) = (&inputs.site, &inputs.limits, inputs.allowed_battery_w);
    let [grid_l1_w, grid_l2_w, grid_l3_w] = site.grid_phases_w.map(reading);
    wit::Inputs {
        time: inputs.time.map(time),
        uptime_s: inputs.uptime.as_secs_f64(),
        cycle_s: inputs.cycle.as_secs_f64(),
        site: wit::Site {
            grid_w: reading(site.grid_w),
            grid_l1_w,
            grid_l2_w,
            grid_l3_w,
            battery_w: reading(site.battery_w),
            inverter_w: reading(site.inverter_w),
            pv_w: reading(site.pv_w),
            load_w: reading(site.load_w),
            soc_pct: reading(site.soc_pct),
        },
        limits: wit::Limits {
            capacity_kwh: limits.capacity_kwh,
            max_charge_w: limits.max_charge_w,
            max_discharge_w: limits.max_discharge_w,
            min_soc_pct: limits.min_soc_pct,
            max_soc_pct: limits.max_soc_pct,
            efficiency_pct: limits.efficiency_pct,
            max_import_w: limits.max_import_w,
            max_export_w: limits.max_export_w,
            rated_w: limits.rated_w,
            can_curtail: limits.can_curtail,
        },
        allowed_battery_w: wit::Range { min: allowed.min, max: allowed.max },
        applied: inputs.applied.map(applied),
        plan_serial,
    }
}

pub fn reading(reading: Option<Reading>) -> Option<wit::Reading> {
    reading.map(|Reading { value, age }| wit::Reading { value, age_s: age.as_secs_f64() })
}

pub fn time(time: DateTime<Tz>) -> wit::Time {
    let local = time.naive_local();
    wit::Time {
        unix_s: time.timestamp(),
        utc_offset_s: time.offset().fix().local_minus_utc(),
        year: local.year() as u16,
        month: local.month() as u8,
        day: local.day() as u8,
        weekday: local.weekday().num_days_from_monday() as u8,
        hour: local.hour() as u8,
        minute: local.minute() as u8,
        second: local.second() as u8,
    }
}

fn applied(applied: Applied) -> wit::Applied {
    let target = match applied.target {
        Target::Battery { power_w, battery_first: false } => wit::Target::Battery(power_w),
        Target::Battery { power_w, battery_first: true } => wit::Target::BatteryFirst(power_w),
        Target::Ac { power_w } => wit::Target::Ac(power_w),
        Target::AcPhases { power_w } => wit::Target::AcPhases(power_w.into()),
        Target::General => wit::Target::General,
        Target::OffGrid => wit::Target::OffGrid,
    };
    wit::Applied { target, pv_max_w: applied.pv_max_w }
}

pub fn price_slot(&PriceSlot { start, end, buy, sell, estimated }: &PriceSlot) -> wit::PriceSlot {
    wit::PriceSlot { start, end, buy, sell, estimated }
}

pub fn forecast_slot(slot: &ForecastSlot) -> wit::ForecastSlot {
    let ForecastSlot { start, end, load_w, pv_w, net_samples_w } = slot.clone();
    wit::ForecastSlot { start, end, load_w, pv_w, net_samples_w }
}

pub fn needs(declared: &[wit::Need]) -> Vec<Need> {
    let all = [
        (wit::Need::Battery, Need::Battery),
        (wit::Need::Ac, Need::Ac),
        (wit::Need::AcPhases, Need::AcPhases),
        (wit::Need::OffGrid, Need::OffGrid),
        (wit::Need::Curtailment, Need::Curtailment),
        (wit::Need::MeterFeed, Need::MeterFeed),
        (wit::Need::Prices, Need::Prices),
    ];
    all.into_iter().filter(|(theirs, _)| declared.contains(theirs)).map(|(_, ours)| ours).collect()
}

pub fn proposal(proposal: wit::Proposal) -> Proposal {
    let range = |range: Option<wit::Range>| {
        range.map_or(Range::ANY, |wit::Range { min, max }| Range { min, max })
    };
    Proposal {
        target: proposal.target.map(target),
        battery_w: range(proposal.battery_w),
        ac_w: range(proposal.ac_w),
        grid_w: range(proposal.grid_w),
        pv_max_w: proposal.pv_max_w,
        meter_w: proposal.meter_w.map(Into::into),
        charge_limit_a: proposal.charge_limit_a,
        discharge_limit_a: proposal.discharge_limit_a,
        reason: printable(&proposal.reason, MAX_REASON_CHARS),
        metrics: metrics(proposal.metrics),
    }
}

fn target(target: wit::Target) -> Target {
    match target {
        wit::Target::Battery(power_w) => Target::Battery { power_w, battery_first: false },
        wit::Target::BatteryFirst(power_w) => Target::Battery { power_w, battery_first: true },
        wit::Target::Ac(power_w) => Target::Ac { power_w },
        wit::Target::AcPhases(power_w) => Target::AcPhases { power_w: power_w.into() },
        wit::Target::General => Target::General,
        wit::Target::OffGrid => Target::OffGrid,
    }
}

/// Keeps those that can be stored as fields: finite, and each under a plain name of its own.
fn metrics(given: Vec<wit::Metric>) -> Vec<(String, f64)> {
    let mut kept: Vec<(String, f64)> = Vec::new();
    for wit::Metric { name, value } in given.into_iter().take(MAX_METRICS) {
        // InfluxDB refuses a field named `time`.
        let is_new = name != "time" && kept.iter().all(|(earlier, _)| *earlier != name);
        if value.is_finite() && is_plain_name(&name) && is_new {
            kept.push((name, value));
        }
    }
    kept
}

pub fn is_plain_name(name: &str) -> bool {
    name.len() <= MAX_METRIC_NAME_CHARS
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}

pub fn bounded_plan(mut plan: wit::Plan) -> Result<wit::Plan, String> {
    if plan.data.len() > MAX_PLAN_DATA_BYTES {
        return Err(format!("its data is over {MAX_PLAN_DATA_BYTES} bytes"));
    }
    plan.summary = printable(&plan.summary, MAX_SUMMARY_CHARS);
    plan.slots.truncate(MAX_PLAN_SLOTS);
    for slot in &mut plan.slots {
        if ![slot.battery_w, slot.grid_w, slot.soc_pct].iter().all(|number| number.is_finite()) {
            return Err("a slot holds a number that is not finite".to_owned());
        }
        slot.action = printable(&slot.action, MAX_ACTION_CHARS);
    }
    Ok(plan)
}

pub fn shown_plan(plan: &wit::Plan) -> Plan {
    let slot = |slot: &wit::PlanSlot| {
        let wit::PlanSlot { start, end, battery_w, grid_w, soc_pct, action } = slot.clone();
        PlanSlot { start, end, battery_w, grid_w, soc_pct, action }
    };
    Plan { summary: plan.summary.clone(), slots: plan.slots.iter().map(slot).collect() }
}
