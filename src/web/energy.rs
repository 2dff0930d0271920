//! Energy by day, month or year in the site's time zone: differences of the rising totals.
//! A period in which nothing was recorded has no values; it is not a period of zeros.

use anyhow::Result;
use axum::extract::State;
use axum::http::Uri;
use chrono::{Datelike, Days, Months, NaiveDate, NaiveTime, TimeDelta, Utc};
use chrono_tz::Tz;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::answer::{Answer, Refusal, encode, json, query, within};
use super::history::{HOUR_S, SECOND_US, rounded};
use super::routes::Shared;
use crate::common::point::Series;
use crate::journal::Reader;
use crate::site::TOTALS;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Period {
    #[default]
    Day,
    Month,
    Year,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EnergyQuery {
    #[serde(default)]
    period: Period,
    count: Option<u32>,
    /// A day in the last period.
    until: Option<NaiveDate>,
}

#[derive(Serialize)]
struct Energy {
    periods: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    date: NaiveDate,
    start: i64,
    end: i64,
    #[serde(flatten)]
    totals_kwh: IndexMap<String, Option<f64>>,
}

impl Period {
    fn most(self) -> u32 {
        match self {
            Self::Day => 366,
            Self::Month => 120,
            Self::Year => 10,
        }
    }

    /// The first days of `count` periods up to the one that holds `day`, and of the next.
    fn first_days(self, day: NaiveDate, count: u32) -> Option<Vec<NaiveDate>> {
        let first_day = |back: u32| match self {
            Self::Day => day.succ_opt()?.checked_sub_days(Days::new(back.into())),
            Self::Month => {
                (day.with_day(1)? + Months::new(1)).checked_sub_months(Months::new(back))
            }
            Self::Year => NaiveDate::from_yo_opt(day.year() + 1 - back as i32, 1),
        };
        (2000..2200).contains(&day.year()).then(|| (0..=count).rev().map(first_day).collect())?
    }
}

/// Where the clocks skip midnight, a day begins when they land.
fn start_s(day: NaiveDate, timezone: Tz) -> Option<i64> {
    let mut times =
        (0..=48).map(|half| day.and_time(NaiveTime::MIN) + TimeDelta::minutes(30 * half));
    Some(times.find_map(|time| time.and_local_timezone(timezone).earliest())?.timestamp())
}

fn read(reader: &Reader, days: &[NaiveDate], starts_s: &[i64]) -> Result<Vec<Row>> {
    let names = TOTALS.map(|total| total.key());
    let boundaries_us: Vec<_> = starts_s.iter().map(|start_s| start_s * SECOND_US).collect();
    let fields = names.each_ref().map(String::as_str);
    let totals = reader.totals_at(&Series::new("site", &[]), &fields, &boundaries_us)?;
    let row = |index: usize| {
        let gain = |at: &Vec<Option<f64>>| Some(at[index + 1]? - at[index]?).filter(|d| *d >= 0.0);
        let gains = totals.iter().map(|total| gain(total).map(rounded));
        let (start, end) = (starts_s[index], starts_s[index + 1]);
        Row {
            date: days[index],
            start,
            end,
            totals_kwh: names.iter().cloned().zip(gains).collect(),
        }
    };
    let mut rows: Vec<_> = (0..days.len() - 1).map(row).collect();
    blank_unrecorded(reader, &mut rows)?;
    Ok(rows)
}

/// Totals stand still both when nothing flows and when nothing is recorded.
fn blank_unrecorded(reader: &Reader, rows: &mut [Row]) -> Result<()> {
    let is_still = |row: &&mut Row| row.totals_kwh.values().flatten().all(|kwh| *kwh == 0.0);
    let known = |row: &Row| row.totals_kwh.iter().find_map(|(name, kwh)| kwh.map(|_| name.clone()));
    let still: Vec<_> =
        rows.iter_mut().filter(is_still).filter(|row| known(row).is_some()).collect();
    let (Some(first), Some(last)) = (still.first(), still.last()) else { return Ok(()) };
    let (field, range_us) =
        (known(first).unwrap_or_default(), first.start * SECOND_US..last.end * SECOND_US);
    let hours =
        reader.history(&Series::new("site", &[]), &[&field], range_us, HOUR_S * SECOND_US)?;
    for row in still {
        let holds = |time_us: i64| (row.start..row.end).contains(&(time_us / SECOND_US));
        if !hours.iter().flatten().any(|hour| holds(hour.start_us)) {
            row.totals_kwh.values_mut().for_each(|kwh| *kwh = None);
        }
    }
    Ok(())
}

pub async fn energy(State(app): Shared, uri: Uri) -> Answer {
    let EnergyQuery { period, count, until } = query(&uri)?;
    let count = within("count", count.unwrap_or(1), period.most())?;
    let until = until.unwrap_or_else(|| Utc::now().with_timezone(&app.timezone).date_naive());
    let out_of_range = || Refusal::bad_request("`until` must be in the years 2000 to 2199");
    let days = period.first_days(until, count).ok_or_else(out_of_range)?;
    let starts_s: Option<Vec<_>> = days.iter().map(|day| start_s(*day, app.timezone)).collect();
    let (starts_s, reader) = (starts_s.ok_or_else(out_of_range)?, app.reader.clone());
    let periods = app.queries.join()?.run(move || read(&reader, &days, &starts_s)).await??;
    Ok(json(encode(&Energy { periods })))
}
