//! The awkward situations that `plugin check` puts a strategy in. Each is a usual house in Berlin
//! with one thing changed.

use std::f64::consts::PI;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, TimeDelta};

use crate::plugin::{ForecastSlot, Inputs, Limits, NoLookup, Outlook, PriceSlot, Range};
use crate::site::{Reading, Snapshot};

/// Noon in Berlin on 1 June 2026, and three hours before each of its clock changes that year.
const JUNE_NOON: i64 = 1_780_308_000;
const SPRING: i64 = 1_774_735_200;
const AUTUMN: i64 = 1_792_879_200;

pub struct Scenario {
    pub name: &'static str,
    pub cycles: u32,
    start: i64,
    cycle_s: i64,
    twist: fn(&mut Inputs, u32),
}

const fn seconds(name: &'static str, twist: fn(&mut Inputs, u32)) -> Scenario {
    Scenario { name, cycles: 30, start: JUNE_NOON, cycle_s: 1, twist }
}

const fn hours(name: &'static str, start: i64, hours: u32) -> Scenario {
    Scenario { name, cycles: hours * 2, start, cycle_s: 1800, twist: |_, _| {} }
}

pub const ALL: &[Scenario] = &[
    hours("a whole day", JUNE_NOON, 24),
    seconds("a load of 30 kW", |inputs, _| inputs.site = site(30_000.0, 0.0, 0.0, 50.0)),
    seconds("all powers 0", |inputs, _| inputs.site = site(0.0, 0.0, 0.0, 50.0)),
    seconds("no readings", |inputs, _| inputs.site = Snapshot::default()),
    seconds("each reading missing in turn", drop_a_reading),
    seconds("full battery in the sun", |inputs, _| {
        inputs.site = site(400.0, 6000.0, 0.0, 100.0);
        inputs.allowed_battery_w.min = 0.0;
    }),
    seconds("empty battery under load", |inputs, _| {
        inputs.site = site(3000.0, 0.0, 0.0, 0.0);
        inputs.allowed_battery_w.max = 0.0;
    }),
    seconds("no battery", |inputs, _| {
        inputs.limits = Limits { efficiency_pct: 100.0, ..Limits::default() };
        inputs.site = Snapshot { soc_pct: None, ..site(400.0, 3000.0, 0.0, 0.0) };
        inputs.allowed_battery_w = Range { min: 0.0, max: 0.0 };
    }),
    seconds("clock not set", |inputs, _| (inputs.time, inputs.outlook) = (None, Arc::default())),
    seconds("clock set back an hour", |inputs, cycle| {
        inputs.time = inputs.time.map(|time| time - TimeDelta::hours((cycle >= 15).into()));
    }),
    hours("daylight saving begins", SPRING, 6),
    hours("daylight saving ends", AUTUMN, 6),
    seconds("no prices", |inputs, _| Arc::make_mut(&mut inputs.outlook).prices.clear()),
    seconds("no forecast", |inputs, _| Arc::make_mut(&mut inputs.outlook).forecast.clear()),
    seconds("negative prices", |inputs, _| {
        for slot in &mut Arc::make_mut(&mut inputs.outlook).prices {
            (slot.buy, slot.sell) = (slot.buy - 0.5, slot.sell - 0.5);
        }
    }),
];

impl Scenario {
    /// The inputs of one cycle, with the battery doing `battery_w`.
    pub fn inputs(&self, cycle: u32, battery_w: f64) -> Inputs {
        let elapsed_s = i64::from(cycle) * self.cycle_s;
        let now = self.start + elapsed_s;
        let utc = DateTime::from_timestamp(now, 0);
        let mut inputs = Inputs {
            deadline: None,
            time: utc.map(|utc| utc.with_timezone(&chrono_tz::Europe::Berlin)),
            uptime: Duration::from_secs(elapsed_s.unsigned_abs()),
            cycle: Duration::from_secs(self.cycle_s.unsigned_abs()),
            site: site(load_w(now), pv_w(now), battery_w, 50.0),
            limits: Limits {
                capacity_kwh: 10.0,
                max_charge_w: 5000.0,
                max_discharge_w: 5000.0,
                min_soc_pct: 10.0,
                max_soc_pct: 100.0,
                efficiency_pct: 90.0,
                max_import_w: Some(17_000.0),
                max_export_w: Some(10_000.0),
                rated_w: Some(10_000.0),
                can_curtail: true,
            },
            allowed_battery_w: Range { min: -5000.0, max: 5000.0 },
            applied: None,
            outlook: Arc::new(outlook(now)),
            lookup: Arc::new(NoLookup),
        };
        (self.twist)(&mut inputs, cycle);
        inputs
    }
}

fn site(load_w: f64, pv_w: f64, battery_w: f64, soc_pct: f64) -> Snapshot {
    let reading = |value| Some(Reading::fresh(value));
    let grid_w = load_w - pv_w - battery_w;
    Snapshot {
        grid_w: reading(grid_w),
        grid_phases_w: [reading(grid_w / 3.0); 3],
        battery_w: reading(battery_w),
        inverter_w: reading(pv_w + battery_w),
        pv_w: reading(pv_w),
        load_w: reading(load_w),
        soc_pct: reading(soc_pct),
    }
}

fn drop_a_reading(inputs: &mut Inputs, cycle: u32) {
    let Snapshot { grid_w, grid_phases_w, battery_w, inverter_w, pv_w, load_w, soc_pct } =
        &mut inputs.site;
    let [l1, l2, l3] = grid_phases_w;
    let readings = [soc_pct, grid_w, l1, l2, l3, battery_w, inverter_w, pv_w, load_w];
    *readings[cycle as usize % readings.len()] = None;
}

/// 1 at this hour of the day in UTC, and -1 twelve hours later.
fn peaking_at(hour: f64, unix_s: i64) -> f64 {
    (((unix_s % 86_400) as f64 / 3600.0 - hour) * PI / 12.0).cos()
}

fn load_w(unix_s: i64) -> f64 {
    900.0 + 600.0 * peaking_at(17.0, unix_s)
}

fn pv_w(unix_s: i64) -> f64 {
    5000.0 * peaking_at(11.0, unix_s).max(0.0)
}

/// Two days of quarter-hours, with a spread: as much as a strategy is usually given.
fn outlook(now: i64) -> Outlook {
    let starts = (0..192).map(|slot| now - now % 900 + slot * 900);
    let price = |start| {
        let sell = 0.1 + 0.08 * peaking_at(18.0, start);
        PriceSlot {
            start,
            end: start + 900,
            buy: sell + 0.15,
            sell,
            estimated: start > now + 86_400,
        }
    };
    let forecast = |start| {
        let (load_w, pv_w) = (load_w(start), pv_w(start));
        let net_samples_w = (3..=7).map(|fifths| load_w - pv_w * f64::from(fifths) / 5.0).collect();
        ForecastSlot { start, end: start + 900, load_w, pv_w, net_samples_w }
    };
    Outlook {
        prices: starts.clone().map(price).collect(),
        forecast: starts.map(forecast).collect(),
    }
}
