//! Dates and times as they are written, to Unix microseconds.

use std::collections::HashSet;

use chrono::{
    DateTime, Datelike, FixedOffset, LocalResult, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta,
    TimeZone,
};
use chrono_tz::Tz;

use super::{Flaw, Layout, quoted};

const YEARS: std::ops::RangeInclusive<i32> = 1971..=2100;
const DATES: [&str; 10] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
];
const DAY_FIRST: [&str; 4] = ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y"];
const MONTH_FIRST: [&str; 4] = ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y"];
const TIMES: [&str; 4] = ["%I:%M:%S %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

/// How to read `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy)]
struct Written {
    clock: NaiveDateTime,
    offset: Option<FixedOffset>,
}

fn written(text: &str, order: Option<DateOrder>) -> Option<Written> {
    let fixed = |time: DateTime<FixedOffset>| Written {
        clock: time.naive_local(),
        offset: Some(*time.offset()),
    };
    let epoch = || match (text.parse().ok()?, text.len()) {
        (seconds, 10) => DateTime::from_timestamp(seconds, 0),
        (millis, 13) => DateTime::from_timestamp_millis(millis),
        _ => None,
    };
    let by_order: &[&str] = match order {
        Some(DateOrder::DayFirst) => &DAY_FIRST,
        Some(DateOrder::MonthFirst) => &MONTH_FIRST,
        None => &[],
    };
    let is_likely = |written: &Written| YEARS.contains(&written.clock.year());
    let exact = DateTime::parse_from_rfc3339(text).ok().or_else(|| Some(epoch()?.fixed_offset()));
    let mut spelt = DATES.iter().chain(by_order).filter_map(|format| in_format(text, format));
    exact.map(fixed).filter(is_likely).or_else(|| spelt.find(is_likely))
}

fn in_format(text: &str, date_format: &str) -> Option<Written> {
    let (date, rest) = NaiveDate::parse_and_remainder(text, date_format).ok()?;
    let rest = rest.trim_start_matches(['T', 't', ',', ' ', '\u{a0}']);
    let (time, zone) =
        match TIMES.iter().find_map(|format| NaiveTime::parse_and_remainder(rest, format).ok()) {
            Some((time, zone)) => (time - NaiveTime::MIN, zone.trim()),
            None if ["24:00", "24:00:00"].contains(&rest) => (TimeDelta::days(1), ""),
            // Spreadsheets leave out the time at midnight.
            None if rest.is_empty() => (TimeDelta::zero(), ""),
            None => return None,
        };
    let offset = match zone {
        "" => None,
        "Z" | "z" | "UTC" | "GMT" => FixedOffset::east_opt(0),
        _ if zone.len() == 3 => Some(format!("{zone}:00").parse().ok()?),
        _ if zone.len() <= 6 => Some(zone.parse().ok()?),
        _ => return None,
    };
    Some(Written { clock: date.and_time(NaiveTime::MIN).checked_add_signed(time)?, offset })
}

/// One time from the command line, in Unix seconds.
pub fn moment(text: &str, zone: Tz) -> Option<i64> {
    let Written { clock, offset } = written(text.trim(), None)?;
    match offset {
        Some(offset) => Some((clock - offset).and_utc().timestamp()),
        None => Some(zone.from_local_datetime(&clock).earliest()?.timestamp()),
    }
}

/// The order that the first unmistakable date has.
fn order_of(cells: &[(usize, &str)]) -> Result<Option<DateOrder>, Flaw> {
    let mut doubtful = None;
    for &(line, cell) in cells.iter().filter(|(_, cell)| written(cell, None).is_none()) {
        let reads = |order| written(cell, Some(order)).is_some();
        match (reads(DateOrder::DayFirst), reads(DateOrder::MonthFirst)) {
            (true, false) => return Ok(Some(DateOrder::DayFirst)),
            (false, true) => return Ok(Some(DateOrder::MonthFirst)),
            (true, true) => doubtful = doubtful.or(Some((line, cell))),
            (false, false) => return Err(not_a_time(line, cell)),
        }
    }
    doubtful.map_or(Ok(None), |(line, cell)| {
        let cause = format!(
            "{} may have the day or the month first; write dates like 2024-03-01",
            quoted(cell)
        );
        Err(Flaw::new(line, cause).or_pass("--date-order day-first or --date-order month-first"))
    })
}

fn not_a_time(line: usize, cell: &str) -> Flaw {
    if cell.is_empty() {
        return Flaw::new(line, "this row has no time; remove it, and put any units in the header");
    }
    Flaw::new(
        line,
        format!("{} is not a time from 1971 to 2100 like 2024-03-01 14:30", quoted(cell)),
    )
}

/// The cells are lines' numbers and texts. In the hour that the clocks repeat, a time is the later
/// one if it has been seen before or if the file has stepped back.
pub(super) fn read_all(cells: &[(usize, &str)], layout: &Layout) -> Result<Vec<i64>, Flaw> {
    let order = layout.date_order.map_or_else(|| order_of(cells), |order| Ok(Some(order)))?;
    let read =
        |&(line, cell): &(usize, &str)| written(cell, order).ok_or_else(|| not_a_time(line, cell));
    let times: Vec<Written> = cells.iter().map(read).collect::<Result<_, _>>()?;
    let mut oldest_first: Vec<usize> = (0..times.len()).collect();
    if times.first().zip(times.last()).is_some_and(|(first, last)| first.clock > last.clock) {
        oldest_first.reverse();
    }
    let (mut unix_us, mut seen) = (vec![0; times.len()], HashSet::new());
    let mut latest = NaiveDateTime::MIN;
    for index in oldest_first {
        let Written { clock, offset } = times[index];
        unix_us[index] = match (offset, layout.zone.from_local_datetime(&clock)) {
            (Some(offset), _) => (clock - offset).and_utc().timestamp_micros(),
            (None, LocalResult::Single(time)) => time.timestamp_micros(),
            (None, LocalResult::Ambiguous(earlier, later)) => {
                let stepped_back = clock < latest && latest - clock < later - earlier;
                if !seen.insert(clock) || stepped_back { later } else { earlier }.timestamp_micros()
            }
            (None, LocalResult::None) => {
                let ((line, cell), zone) = (cells[index], layout.zone);
                let cause = format!(
                    "the clocks of {zone} skipped {}; give the times an offset",
                    quoted(cell)
                );
                return Err(Flaw::new(line, cause).or_pass("the file's own zone to --timezone"));
            }
        };
        latest = latest.max(clock);
    }
    Ok(unix_us)
}
