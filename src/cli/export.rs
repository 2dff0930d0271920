//! `wattloop export`: the journal's points, streamed in order of time.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use anyhow::{Result, bail};
use chrono::{DateTime, NaiveDate, NaiveDateTime, SecondsFormat, TimeZone};
use chrono_tz::Tz;
use indexmap::IndexSet;

use crate::common::clock::{Stamp, micros, utc};
use crate::common::point::{Name, Series, Value};
use crate::common::source::{Mistake, suggest};
use crate::config::Config;
use crate::config::units::Span;
use crate::journal::{Reader, Row, Scan};
use crate::output::write_line;

const MEASUREMENTS: [&str; 6] = ["site", "device", "control", "bus", "health", "event"];

#[derive(clap::Args)]
pub struct Args {
    /// site, device, control, bus, health or event; `all` for line protocol [default: site, or device
    /// with --device]
    #[arg(long, value_name = "NAME")]
    measurement: Option<String>,
    /// Only this device's points
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The first time: RFC 3339, a local date or time, or an age like 2h
    #[arg(long, value_name = "T")]
    from: Option<String>,
    /// The time to stop before
    #[arg(long, value_name = "T")]
    to: Option<String>,
    #[arg(long, value_enum, default_value_t = Format::Csv)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Csv,
    /// InfluxDB line protocol, in nanoseconds
    Line,
}

pub fn run(config: &Path, args: Args) -> Result<()> {
    let config = Config::load(config)?;
    let bound = |text: &Option<String>| text.as_deref().map(|t| parse_time(t, config.timezone));
    let from_us = bound(&args.from).unwrap_or(Ok(i64::MIN))?;
    let to_us = bound(&args.to).unwrap_or(Ok(i64::MAX))?;
    if from_us > to_us {
        bail!(Mistake("--from is after --to".into()));
    }
    let measurement = args.measurement()?;
    let reader = Reader::open(&config.data_dir)?;
    if !reader.exists() {
        bail!("there is no journal in {}; `wattloop run` writes it", config.data_dir.display());
    }
    args.check_device(&reader)?;
    let is_wanted = |series: &Series| {
        (measurement == "all" || series.measurement == measurement)
            && args.device.as_deref().is_none_or(|name| series.tag("device") == Some(name))
    };
    let mut rows = Rows { scan: reader.scan(is_wanted, from_us..to_us)?, damage: None };
    let out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let written = match args.format {
        Format::Csv => write_csv(&mut rows, args.device.is_some(), out),
        Format::Line => write_lines(&mut rows, &config.name, out),
    };
    match (written, rows.damage) {
        (Err(error), _) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        (Err(error), _) => bail!("cannot write the export: {error}"),
        (Ok(()), Some(damage)) => Err(damage.context("the export lacks some points")),
        (Ok(()), None) => Ok(()),
    }
}

impl Args {
    fn measurement(&self) -> Result<&str, Mistake> {
        let default = if self.device.is_some() { "device" } else { "site" };
        match self.measurement.as_deref().unwrap_or(default) {
            "all" if self.format == Format::Line => Ok("all"),
            "all" => Err(Mistake("a CSV holds one measurement; add --format line".into())),
            name @ ("site" | "control" | "event") if self.device.is_some() => {
                Err(Mistake(format!("`{name}` points belong to no device; leave --device out")))
            }
            name if MEASUREMENTS.contains(&name) => Ok(name),
            name => {
                let advice = suggest(name, MEASUREMENTS);
                Err(Mistake(format!("unknown measurement `{name}`; {advice}")))
            }
        }
    }

    fn check_device(&self, reader: &Reader) -> Result<()> {
        let Some(name) = self.device.as_deref() else { return Ok(()) };
        let series = reader.series()?;
        let known: IndexSet<_> = series.iter().filter_map(|series| series.tag("device")).collect();
        if !known.is_empty() && !known.contains(name) {
            bail!(Mistake(format!("the journal has no device `{name}`; {}", suggest(name, known))));
        }
        Ok(())
    }
}

/// A time without an offset is the site's. Of one that occurs twice, the first is meant.
fn parse_time(text: &str, zone: Tz) -> Result<i64, Mistake> {
    let exact = text.trim().replacen(' ', "T", 1);
    if let Ok(time) = DateTime::parse_from_rfc3339(&exact) {
        return Ok(time.timestamp_micros());
    }
    let midnight = exact.parse::<NaiveDate>().ok().map(NaiveDateTime::from);
    let formats = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"];
    let local =
        formats.iter().find_map(|format| NaiveDateTime::parse_from_str(&exact, format).ok());
    if let Some(local) = local.or(midnight) {
        let skipped = || Mistake(format!("`{text}` does not exist in {zone}; add an offset or Z"));
        let time = zone.from_local_datetime(&local).earliest().ok_or_else(skipped)?;
        return Ok(time.timestamp_micros());
    }
    let age = text.parse::<Span>().map_err(|_| {
        Mistake(format!(
            "`{text}` is not a time; write it like 2026-06-01, \"2026-06-01 14:30\", \
             2026-06-01T12:30:00Z, or 2h for two hours ago"
        ))
    })?;
    Ok(Stamp::now().unix_us - micros(age.0))
}

/// A scan that goes on past damage, and remembers it.
struct Rows {
    scan: Scan,
    damage: Option<anyhow::Error>,
}

impl Rows {
    fn each(&mut self, mut visit: impl FnMut(Row) -> io::Result<()>) -> io::Result<()> {
        self.scan.rewind();
        loop {
            match self.scan.next_row() {
                Ok(Some(row)) => visit(row)?,
                Ok(None) => return Ok(()),
                Err(error) => self.damage = Some(error),
            }
        }
    }
}

fn write_lines(rows: &mut Rows, site: &str, mut out: impl Write) -> io::Result<()> {
    let mut line = Vec::new();
    rows.each(|row| {
        line.clear();
        write_line(&mut line, site, row.series, row.time_us, row.fields());
        out.write_all(&line)
    })?;
    out.flush()
}

/// Reads the points twice, as the header must name every column.
fn write_csv(rows: &mut Rows, is_one_device: bool, out: impl Write) -> io::Result<()> {
    let (mut tags, mut fields) = (IndexSet::<String>::new(), IndexSet::<Name>::new());
    rows.each(|row| {
        let keys = row.series.tags.iter().map(|(key, _)| key);
        for key in keys.filter(|key| !(is_one_device && *key == "device")) {
            tags.extend((!tags.contains(key)).then(|| key.clone()));
        }
        fields.extend(row.fields().map(|(name, _)| name.clone()));
        Ok(())
    })?;
    // So that exports of different ranges line up.
    tags.sort();
    fields.sort();
    let mut csv = csv::Writer::from_writer(out);
    let names = tags.iter().map(|tag| &**tag).chain(fields.iter().map(|field| &**field));
    let mut cells: Vec<_> = ["time"].into_iter().chain(names).map(as_text).collect();
    csv.write_record(&cells).map_err(into_io)?;
    rows.each(|row| {
        cells.iter_mut().for_each(String::clear);
        cells[0] = utc(row.time_us).to_rfc3339_opts(SecondsFormat::Micros, true);
        for (cell, tag) in cells[1..].iter_mut().zip(&tags) {
            *cell = as_text(row.series.tag(tag).unwrap_or_default());
        }
        for (name, value) in row.fields() {
            if let Some(index) = fields.get_index_of(name) {
                cells[1 + tags.len() + index] = match value {
                    Value::Number(number) => number.to_string(),
                    Value::Text(text) => as_text(text),
                };
            }
        }
        csv.write_record(&cells).map_err(into_io)
    })?;
    csv.flush()
}

fn into_io(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}

/// Puts an apostrophe wherever a spreadsheet could start a formula. That includes the place after
/// a semicolon, tab or line break, since many open a CSV with those as separators.
fn as_text(text: &str) -> String {
    let (mut safe, mut could_start_cell) = (String::with_capacity(text.len()), true);
    for character in text.chars() {
        if could_start_cell && "=+-@＝＋－＠".contains(character) {
            safe.push('\'');
        }
        let is_skipped = character.is_whitespace() || character.is_control() || character == '"';
        could_start_cell = ";\t\r\n".contains(character) || (could_start_cell && is_skipped);
        safe.push(character);
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_become_a_formula() {
        assert_eq!(as_text("=1+1"), "'=1+1");
        assert_eq!(as_text("\t @SUM(A1)"), "\t '@SUM(A1)");
        assert_eq!(as_text("fine;-2+3"), "fine;'-2+3");
        assert_eq!(as_text("grid at -20 W = fine"), "grid at -20 W = fine");
    }

    #[test]
    fn a_time_without_an_offset_is_the_sites() {
        let seconds = |text| parse_time(text, Tz::Europe__Berlin).map(|us| us / 1_000_000);
        // From `date -d '2026-06-01 00:00 CEST' +%s`.
        for text in ["2026-06-01", "2026-06-01 00:00", "2026-05-31T22:00:00Z"] {
            assert_eq!(seconds(text).unwrap(), 1_780_264_800, "{text}");
        }
        assert!(seconds("2026-03-29 02:30").unwrap_err().0.contains("does not exist"));
        assert!(seconds("01.06.2026").unwrap_err().0.contains("2026-06-01"));
    }
}
