//! Forecasts of load and PV from the site's own past. The daemon and the backtest share this.
//!
//! Each past day is one way in which the next two may go. It is first moved towards today, by as
//! much as the past shows that the kind of day and the last hours matter. Days that are alike are
//! then merged, and sample `i` of every slot belongs to the same scenario.

use std::collections::BTreeMap;

use super::calendar::{Calendar, is_weekend};
use super::{DAY_S, HORIZON_S};
use crate::plugin::ForecastSlot;

pub const SLOT_S: i64 = 1800;
pub const MEMORY_S: i64 = DAYS as i64 * DAY_S;
const DAYS: usize = 56;
const SLOTS_A_DAY: usize = (DAY_S / SLOT_S) as usize;
const SCENARIOS: usize = 14;
/// How much of the recent level of load, and of PV, is left after one more slot.
const LOAD_MEMORY: f64 = 0.97;
const PV_MEMORY: f64 = 0.85;
/// A slope counts by half at this squared t statistic: two standard errors.
const DOUBT: f64 = 4.0;
/// Below this share of its daily mean, PV says nothing about the sky.
const DARK: f64 = 0.05;

/// The load and PV of the last [`MEMORY_S`], in slots of [`SLOT_S`].
#[derive(Clone, Debug, Default)]
pub struct History {
    /// By slot number: the seconds seen, and the joules of load and PV in them.
    slots: BTreeMap<i64, [f64; 3]>,
}

impl History {
    pub fn add(&mut self, start: i64, end: i64, load_w: f64, pv_w: f64) {
        for slot in start.div_euclid(SLOT_S)..=(end - 1).div_euclid(SLOT_S) {
            let seen_s = (end.min((slot + 1) * SLOT_S) - start.max(slot * SLOT_S)) as f64;
            let [s, load, pv] = self.slots.entry(slot).or_default();
            (*s, *load, *pv) = (*s + seen_s, *load + load_w * seen_s, *pv + pv_w * seen_s);
        }
        let oldest = (end - MEMORY_S - DAY_S).div_euclid(SLOT_S);
        while self.slots.first_key_value().is_some_and(|(slot, _)| *slot < oldest) {
            self.slots.pop_first();
        }
    }

    /// From `start`, a multiple of [`SLOT_S`], using only what lies before it. Empty until the
    /// history reaches back a day. `weather_pv_w` may know a slot's PV better.
    pub fn forecast(
        &self,
        start: i64,
        calendar: Calendar,
        weather_pv_w: impl Fn(i64, i64) -> Option<f64>,
    ) -> Vec<ForecastSlot> {
        let Some([load, pv]) = self.traces(start / SLOT_S) else { return Vec::new() };
        let days = 1..=(load.values.len() / SLOTS_A_DAY).min(DAYS) as i64;
        // PV follows the sun, and load the wall clock.
        let local_s = calendar.local_s(start);
        let by_sun: Vec<i64> = days.clone().map(|day| day * DAY_S / SLOT_S).collect();
        let by_clock = |day| (start - calendar.unix_s(local_s - day * DAY_S)) / SLOT_S;
        let by_clock: Vec<i64> = days.clone().map(by_clock).collect();
        let like_today = |values: &mut [f64], local_s: i64| {
            let kind = |day: i64| f64::from(u8::from(is_weekend(local_s - day * DAY_S)));
            move_towards(values, &days.clone().map(kind).collect::<Vec<_>>(), kind(0), f64::MIN);
        };
        let mut recent_load = load.recent_on(&by_clock);
        like_today(&mut recent_load, local_s);
        let recent_pv = pv.recent_on(&by_sun);
        let daylight = mean(&pv.days_at(-1, &by_sun)) > DARK * pv.mean;

        let slot = |lead: i64| {
            let (start, end) = (start + lead * SLOT_S, start + (lead + 1) * SLOT_S);
            let (mut load_w, mut pv_w) = (load.days_at(lead, &by_clock), pv.days_at(lead, &by_sun));
            like_today(&mut load_w, calendar.local_s(start));
            move_towards(&mut load_w, &recent_load, load.recent_now(), 0.0);
            if daylight {
                move_towards(&mut pv_w, &recent_pv, pv.recent_now(), 0.0);
            }
            if let Some(expected_w) = weather_pv_w(start, end) {
                centre_on(&mut pv_w, expected_w);
            }
            let net_samples_w = load_w.iter().zip(&pv_w).map(|(load, pv)| load - pv).collect();
            ForecastSlot { start, end, load_w: mean(&load_w), pv_w: mean(&pv_w), net_samples_w }
        };
        merge_alike((0..HORIZON_S / SLOT_S).map(slot).collect())
    }

    fn traces(&self, now: i64) -> Option<[Trace; 2]> {
        let past = || self.slots.range(now - (MEMORY_S + DAY_S) / SLOT_S..now);
        let first = *past().next()?.0;
        if now - first < SLOTS_A_DAY as i64 || past().count() < SLOTS_A_DAY / 2 {
            return None;
        }
        let mut watts = [(); 2].map(|()| vec![None; (now - first) as usize]);
        for (slot, [seen_s, load, pv]) in past() {
            watts[0][(slot - first) as usize] = Some(load / seen_s);
            watts[1][(slot - first) as usize] = Some(pv.max(0.0) / seen_s);
        }
        let [load, pv] = watts;
        Some([Trace::new(load, LOAD_MEMORY, true), Trace::new(pv, PV_MEMORY, false)])
    }
}

/// One quantity, slot by slot up to now.
struct Trace {
    values: Vec<Option<f64>>,
    /// The smoothed level after each slot.
    recent: Vec<f64>,
    mean: f64,
    /// Taken for a time of day that was never seen.
    unseen: f64,
}

impl Trace {
    fn new(values: Vec<Option<f64>>, memory: f64, never_stops: bool) -> Self {
        let mean = mean_of_known(&values).unwrap_or(0.0);
        let unseen = if never_stops { mean } else { 0.0 };
        let smooth = |level: &mut f64, value: &Option<f64>| {
            *level += (value.unwrap_or(*level) - *level) * (1.0 - memory);
            Some(*level)
        };
        Self { recent: values.iter().scan(unseen, smooth).collect(), values, mean, unseen }
    }

    fn index(&self, lead: i64, ago: i64) -> Option<usize> {
        usize::try_from(self.values.len() as i64 + lead - ago).ok()
    }

    /// The value `lead` slots ahead, as it was each of `ago` slots earlier. Gaps get the mean.
    fn days_at(&self, lead: i64, ago: &[i64]) -> Vec<f64> {
        let value = |ago: &i64| *self.values.get(self.index(lead, *ago)?)?;
        let values: Vec<_> = ago.iter().map(value).collect();
        // With one day of history, the second day ahead repeats the first.
        let usual = mean_of_known(&values).or_else(|| value(&(2 * SLOTS_A_DAY as i64)));
        values.iter().map(|value| value.or(usual).unwrap_or(self.unseen)).collect()
    }

    fn recent_on(&self, ago: &[i64]) -> Vec<f64> {
        ago.iter()
            .map(|ago| self.index(-1, *ago).map_or(self.unseen, |at| self.recent[at]))
            .collect()
    }

    fn recent_now(&self) -> f64 {
        self.recent.last().copied().unwrap_or(self.unseen)
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn mean_of_known(values: &[Option<f64>]) -> Option<f64> {
    let (sum, count) = values.iter().flatten().fold((0.0, 0.0), |(sum, n), v| (sum + v, n + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// Makes each day's value what it would have been had that day's `sign` been `today`. The slope is
/// fitted over the days, shrunk by its uncertainty, and never used beyond what was seen.
fn move_towards(values: &mut [f64], signs: &[f64], today: f64, least_slope: f64) {
    let (mean_value, mean_sign) = (mean(values), mean(signs));
    let (mut xx, mut xy, mut yy) = (1e-9, 0.0, 1e-9);
    let (mut lowest, mut highest, mut floor) = (f64::MAX, f64::MIN, 0.0_f64);
    for (value, sign) in values.iter().zip(signs) {
        let (x, y) = (sign - mean_sign, value - mean_value);
        (xx, xy, yy) = (xx + x * x, xy + x * y, yy + y * y);
        (lowest, highest, floor) = (lowest.min(*sign), highest.max(*sign), floor.min(*value));
    }
    let explained = xy * xy / (xx * yy);
    let t_squared = explained * values.len().saturating_sub(2) as f64 / (1.0 - explained).max(1e-6);
    let slope = (xy / xx * t_squared / (t_squared + DOUBT)).max(least_slope);
    let today = today.max(lowest).min(highest);
    for (value, sign) in values.iter_mut().zip(signs) {
        *value = (*value + slope * (today - sign)).max(floor);
    }
}

/// A weather forecast sets the mean, and is taken to halve the relative spread.
fn centre_on(pv_w: &mut [f64], expected_w: f64) {
    let usual_w = mean(pv_w);
    for w in pv_w {
        *w = expected_w * if usual_w > 0.0 { 0.5 + 0.5 * *w / usual_w } else { 1.0 };
    }
}

/// Ranks the days by their net load over the next 24 hours, and averages equal shares of them.
fn merge_alike(mut slots: Vec<ForecastSlot>) -> Vec<ForecastSlot> {
    let days = slots[0].net_samples_w.len();
    let total = |day: usize| slots[..SLOTS_A_DAY].iter().map(|slot| slot.net_samples_w[day]).sum();
    let mut ranked: Vec<(f64, usize)> = (0..days).map(|day| (total(day), day)).collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    let scenarios = days.min(SCENARIOS);
    // A day spans `scenarios` units and a scenario spans `days`, so a day may feed two of them.
    let mut shares = Vec::new();
    for (rank, (_, day)) in ranked.into_iter().enumerate() {
        let (from, to) = (rank * scenarios, (rank + 1) * scenarios);
        for scenario in from / days..=(to - 1) / days {
            let units = to.min((scenario + 1) * days) - from.max(scenario * days);
            shares.push((day, scenario, units as f64 / days as f64));
        }
    }
    for slot in &mut slots {
        let mut merged = vec![0.0; scenarios];
        for &(day, scenario, share) in &shares {
            merged[scenario] += slot.net_samples_w[day] * share;
        }
        slot.net_samples_w = merged;
    }
    slots
}
