//! Forecasts of load and PV from the site's own past. The daemon and the backtest share this.
//!
//! Each past day is one way in which the next two may go. It is first moved towards today, by as
//! much as the past shows that the kind of day and the last hours matter. Days that are alike are
//! then merged, and sample `i` of every slot belongs to the same scenario.

use std::collections::BTreeMap;

use super::calendar::{Calendar, SATURDAY, weekday};
use super::{DAY_S, HORIZON_S};
use crate::plugin::ForecastSlot;

pub const SLOT_S: i64 = 1800;
pub const MEMORY_S: i64 = DAYS * DAY_S;
const DAYS: i64 = 56;
const SLOTS_A_DAY: i64 = DAY_S / SLOT_S;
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
        let Some([load, pv]) = self.traces(start / SLOT_S, calendar) else { return Vec::new() };
        let days = (pv.values.len() as i64 / SLOTS_A_DAY).min(DAYS);
        let local_s = calendar.local_s(start);
        let kinds_of_day = [0, 1, 2, 3, 4, 5, 6].map(|weekday| {
            let kind =
                |ago: i64| f64::from(u8::from((weekday - ago).rem_euclid(7) >= SATURDAY as i64));
            Sign::new((1..=days).map(kind).collect(), kind(0), f64::MIN)
        });
        let mut recent_load = load.recent_on(days);
        kinds_of_day[weekday(local_s)].move_to_today(&mut recent_load);
        let recent_load = Sign::new(recent_load, load.recent_now(), 0.0);
        let recent_pv = Sign::new(pv.recent_on(days), pv.recent_now(), 0.0);
        let daylight = mean(&pv.days_at(-1, days)) > DARK * pv.mean;

        let slot = |lead: i64| {
            let (start, end) = (start + lead * SLOT_S, start + (lead + 1) * SLOT_S);
            let then_s = calendar.local_s(start);
            let mut load_w = load.days_at((then_s - local_s) / SLOT_S, days);
            let mut pv_w = pv.days_at(lead, days);
            kinds_of_day[weekday(then_s)].move_to_today(&mut load_w);
            recent_load.move_to_today(&mut load_w);
            if daylight {
                recent_pv.move_to_today(&mut pv_w);
            }
            if let Some(expected_w) = weather_pv_w(start, end) {
                centre_on(&mut pv_w, expected_w);
            }
            let net_samples_w = load_w.iter().zip(&pv_w).map(|(load, pv)| load - pv).collect();
            ForecastSlot { start, end, load_w: mean(&load_w), pv_w: mean(&pv_w), net_samples_w }
        };
        merge_alike((0..HORIZON_S / SLOT_S).map(slot).collect())
    }

    /// Load follows the wall clock, and PV the sun.
    fn traces(&self, now: i64, calendar: Calendar) -> Option<[Trace; 2]> {
        let past = || self.slots.range(now - (MEMORY_S + DAY_S) / SLOT_S..now);
        let first = *past().next()?.0;
        if now - first < SLOTS_A_DAY || past().nth(SLOTS_A_DAY as usize / 2).is_none() {
            return None;
        }
        let first_local_s = calendar.local_s(first * SLOT_S);
        let by_clock = |slot: i64| (calendar.local_s(slot * SLOT_S) - first_local_s) / SLOT_S;
        let mut load = vec![None; by_clock(now).max(0) as usize];
        let mut pv = vec![None; (now - first) as usize];
        for (&slot, [seen_s, load_j, pv_j]) in past() {
            pv[(slot - first) as usize] = Some(pv_j.max(0.0) / seen_s);
            if let Some(load_w) = load.get_mut(by_clock(slot) as usize) {
                *load_w = Some(load_j / seen_s);
            }
        }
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

    fn index(&self, lead: i64, days_ago: i64) -> Option<usize> {
        usize::try_from(self.values.len() as i64 + lead - days_ago * SLOTS_A_DAY).ok()
    }

    /// The value `lead` slots ahead, as it was on each of the last `days`. A gap gets the value
    /// of a week before it, or else the mean.
    fn days_at(&self, lead: i64, days: i64) -> Vec<f64> {
        let value = |ago: i64| *self.values.get(self.index(lead, ago)?)?;
        let values: Vec<_> = (1..=days).map(|ago| value(ago).or_else(|| value(ago + 7))).collect();
        // With one day of history, the second day ahead repeats the first.
        let usual = mean_of_known(&values).or_else(|| value(2));
        values.iter().map(|value| value.or(usual).unwrap_or(self.unseen)).collect()
    }

    fn recent_on(&self, days: i64) -> Vec<f64> {
        (1..=days)
            .map(|ago| self.index(-1, ago).map_or(self.unseen, |at| self.recent[at]))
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

/// Something known of each past day and of today that may foretell a value.
struct Sign {
    /// As distances from the days' mean. Today's is kept within what was seen.
    days: Vec<f64>,
    today: f64,
    sum_of_squares: f64,
    least_slope: f64,
}

impl Sign {
    fn new(days: Vec<f64>, today: f64, least_slope: f64) -> Self {
        let lowest = days.iter().copied().fold(f64::MAX, f64::min);
        let highest = days.iter().copied().fold(f64::MIN, f64::max);
        let usual = mean(&days);
        let days: Vec<f64> = days.iter().map(|day| day - usual).collect();
        let sum_of_squares = days.iter().map(|day| day * day).sum::<f64>() + 1e-9;
        Self { days, today: today.max(lowest).min(highest) - usual, sum_of_squares, least_slope }
    }

    /// Makes each day's value what it would have been with today's sign. The slope is fitted over
    /// the days and shrunk by its uncertainty. No value is made negative.
    fn move_to_today(&self, values: &mut [f64]) {
        let (usual, xx) = (mean(values), self.sum_of_squares);
        let (mut xy, mut yy) = (0.0, 1e-9);
        for (value, x) in values.iter().zip(&self.days) {
            (xy, yy) = (xy + x * (value - usual), yy + (value - usual) * (value - usual));
        }
        let (explained, freedom) = (xy * xy / (xx * yy), values.len().saturating_sub(2) as f64);
        let t_squared = explained * freedom / (1.0 - explained).max(1e-6);
        let slope = (xy / xx * t_squared / (t_squared + DOUBT)).max(self.least_slope);
        for (value, x) in values.iter_mut().zip(&self.days) {
            *value = (*value + slope * (self.today - x)).max(value.min(0.0));
        }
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
    let total =
        |day: usize| slots[..SLOTS_A_DAY as usize].iter().map(|slot| slot.net_samples_w[day]).sum();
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
