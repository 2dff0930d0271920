//! Charts and events from the journal. An answer's size is bounded, whatever its range.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use chrono::{DateTime, Offset, Utc};
use chrono_tz::Tz;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::answer::{Answer, Refusal, encode, json, query, within};
use super::routes::Shared;
use crate::common::clock::utc;
use crate::common::point::{Level, Series};
use crate::journal::{Bucket, StoredEvent};
use crate::status::change::parse_time;

pub const SECOND_US: i64 = 1_000_000;
pub const HOUR_S: i64 = 3600;
const DAY_S: i64 = 86_400;
const LONGEST_RANGE_YEARS: i64 = 20;
const MAX_FIELDS: usize = 8;
const MAX_POINTS: u32 = 1000;
const MAX_EVENTS: u32 = 500;
/// Beyond these come whole days. Half days would draw day and night as a saw.
const STEPS_S: [i64; 15] = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryQuery {
    fields: String,
    measurement: Option<String>,
    device: Option<String>,
    bus: Option<String>,
    strategy: Option<String>,
    from: Option<String>,
    to: Option<String>,
    points: Option<u32>,
}

#[derive(Serialize)]
struct History<'a> {
    start: i64,
    step_s: i64,
    fields: IndexMap<&'a str, Columns>,
}

#[derive(Serialize)]
struct Columns {
    mean: Vec<Option<f64>>,
    min: Vec<Option<f64>>,
    max: Vec<Option<f64>>,
}

/// Equal steps that cover a range.
#[derive(Clone, Copy)]
struct Steps {
    start_s: i64,
    step_s: i64,
    count: i64,
}

impl HistoryQuery {
    fn series(&self) -> Result<Arc<Series>, Refusal> {
        let given = [("bus", &self.bus), ("device", &self.device), ("strategy", &self.strategy)];
        let tags: Vec<_> =
            given.iter().filter_map(|(key, value)| Some((*key, value.as_deref()?))).collect();
        let measurement = self.measurement.as_deref().unwrap_or("site");
        let keys: Vec<_> = tags.iter().map(|(key, _)| *key).collect();
        match (measurement, &keys[..]) {
            ("site", [])
            | ("device", ["device"])
            | ("control", ["strategy"])
            | ("bus", ["bus", "device"]) => Ok(Series::new(measurement, &tags)),
            _ => Err(Refusal::bad_request(
                "`measurement` is site, device (with `device`), control (with `strategy`) \
                 or bus (with `bus` and `device`)",
            )),
        }
    }

    fn steps(&self, timezone: Tz) -> Result<Steps, Refusal> {
        let time = |given: &Option<String>, default_s| {
            // A `+` that was not escaped arrives as a space.
            let parsed = given.as_ref().map(|text| parse_time(&text.replace(' ', "+")));
            parsed.unwrap_or(Ok(default_s)).map_err(Refusal::bad_request)
        };
        let to_s = time(&self.to, Utc::now().timestamp() + 1)?;
        let from_s = time(&self.from, to_s - DAY_S)?;
        if !(1..=LONGEST_RANGE_YEARS * 366 * DAY_S).contains(&(to_s - from_s)) {
            return Err(Refusal::bad_request(format!(
                "`from` must be before `to`, by at most {LONGEST_RANGE_YEARS} years"
            )));
        }
        let points = i64::from(within("points", self.points.unwrap_or(500), MAX_POINTS)?);
        let steps_in = |span_s: i64, step_s: i64| (span_s + step_s - 1) / step_s;
        let least_s = steps_in(to_s - from_s, points);
        let step_s = STEPS_S.into_iter().find(|step_s| *step_s >= least_s);
        let step_s = step_s.unwrap_or(steps_in(least_s, DAY_S) * DAY_S);
        // Steps keep their place while a chart is panned, and days begin near local midnight.
        let offset = utc(to_s * SECOND_US).with_timezone(&timezone).offset().fix();
        let offset_s = i64::from(offset.local_minus_utc()) / HOUR_S * HOUR_S;
        let start_s = from_s - (from_s + offset_s).rem_euclid(step_s);
        Ok(Steps { start_s, step_s, count: steps_in(to_s - start_s, step_s) })
    }
}

/// To a thousandth, which halves the size of an answer.
pub fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0 + 0.0
}

fn columns(buckets: &[Bucket], steps: Steps) -> Columns {
    let column = |pick: fn(&Bucket) -> f64| {
        let mut values = vec![None; steps.count as usize];
        for bucket in buckets {
            let index = (bucket.start_us / SECOND_US - steps.start_s) / steps.step_s;
            values[index as usize] = Some(rounded(pick(bucket)));
        }
        values
    };
    Columns { mean: column(|b| b.mean), min: column(|b| b.min), max: column(|b| b.max) }
}

pub async fn history(State(app): Shared, uri: Uri) -> Answer {
    let asked: HistoryQuery = query(&uri)?;
    let (series, steps) = (asked.series()?, asked.steps(app.timezone)?);
    if asked.fields.split(',').count() > MAX_FIELDS || asked.fields.split(',').any(str::is_empty) {
        return Err(Refusal::bad_request(format!("`fields` takes 1 to {MAX_FIELDS} names")));
    }
    let reader = app.reader.clone();
    let read = move || {
        let Steps { start_s, step_s, count } = steps;
        let names: Vec<_> = asked.fields.split(',').collect();
        let range_us = start_s * SECOND_US..(start_s + count * step_s) * SECOND_US;
        let found = reader.history(&series, &names, range_us, step_s * SECOND_US)?;
        let fields = names.into_iter().zip(found.iter().map(|field| columns(field, steps)));
        anyhow::Ok(encode(&History { start: start_s, step_s, fields: fields.collect() }))
    };
    Ok(json(app.queries.join()?.run(read).await??))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EventsQuery {
    count: Option<u32>,
}

#[derive(Serialize)]
struct Events {
    events: Vec<EventJson>,
}

#[derive(Serialize)]
struct EventJson {
    time: DateTime<Utc>,
    kind: String,
    level: Level,
    source: String,
    text: String,
}

impl From<StoredEvent> for EventJson {
    fn from(StoredEvent { time_us, kind, level, source, text }: StoredEvent) -> Self {
        Self { time: utc(time_us), kind, level, source, text }
    }
}

pub async fn events(State(app): Shared, uri: Uri) -> Answer {
    let EventsQuery { count } = query(&uri)?;
    let (count, reader) = (within("count", count.unwrap_or(100), MAX_EVENTS)?, app.reader.clone());
    let stored = app.queries.join()?.run(move || reader.events(count as usize)).await??;
    Ok(json(encode(&Events { events: stored.into_iter().map(EventJson::from).collect() })))
}
