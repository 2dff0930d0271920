//! A time series in a CSV file, read as people and spreadsheets save it.
//!
//! Nothing is guessed: what the file leaves open is refused, with the line and the way out.
//! A row holds until the next, except across a long gap in a price file.

mod header;
mod number;
mod spans;
mod time;

use std::path::Path;

use chrono_tz::Tz;

pub use self::header::Mapping;
use self::header::{Header, Place};
pub use self::number::Decimal;
pub use self::spans::{Gap, ends};
pub use self::time::{DateOrder, moment};
use crate::common::printable;
use crate::common::source::{Mistake, read_table_text};

const MAX_BYTES: u64 = 100 << 20;
const MAX_ROWS: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    /// Read as W.
    Power,
    /// Read as money per kWh.
    Price,
}

/// A column that the caller wants, besides `time`.
#[derive(Clone, Copy, Debug)]
pub struct Column {
    pub name: &'static str,
    pub quantity: Quantity,
    pub required: bool,
}

/// What the user has said about the file.
#[derive(Clone, Debug)]
pub struct Layout {
    /// For times without an offset.
    pub zone: Tz,
    pub mappings: Vec<Mapping>,
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
    /// Whether the user can say more through the backtest's flags.
    pub has_flags: bool,
    /// Whether a row holds until the next however far away that is.
    pub bridges_all_gaps: bool,
}

impl Layout {
    pub fn in_zone(zone: Tz) -> Self {
        Self {
            zone,
            mappings: Vec::new(),
            decimal: None,
            date_order: None,
            has_flags: false,
            bridges_all_gaps: false,
        }
    }
}

/// Times are Unix seconds. A column that the file lacks is 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<const N: usize> {
    pub start: i64,
    pub end: i64,
    pub values: [f64; N],
}

#[derive(Debug)]
pub struct Table<const N: usize> {
    /// At least two, oldest first.
    pub rows: Vec<Row<N>>,
    pub present: [bool; N],
    pub gaps: Vec<Gap>,
    /// The lines that were left out because a value is missing.
    pub incomplete_lines: Vec<usize>,
}

/// What is wrong with a file, and the flag that would settle it.
#[derive(Debug)]
struct Flaw {
    line: usize,
    cause: String,
    flag: Option<String>,
}

impl Flaw {
    fn new(line: usize, cause: impl Into<String>) -> Self {
        Self { line, cause: cause.into(), flag: None }
    }

    fn or_pass(self, flag: impl Into<String>) -> Self {
        Self { flag: Some(flag.into()), ..self }
    }
}

fn quoted(cell: &str) -> String {
    format!("`{}`", printable(cell, 40))
}

/// The wanted cells of one line.
struct Line<const N: usize> {
    number: usize,
    time: Box<str>,
    cells: [Box<str>; N],
}

pub fn read<const N: usize>(
    path: &Path,
    columns: &[Column; N],
    layout: &Layout,
) -> Result<Table<N>, Mistake> {
    parse(&read_table_text(path, MAX_BYTES)?, columns, layout).map_err(
        |Flaw { line, cause, flag }| {
            let flag = flag.filter(|_| layout.has_flags).map(|flag| format!(", or pass {flag}"));
            Mistake(format!("{}:{line}: {cause}{}", path.display(), flag.unwrap_or_default()))
        },
    )
}

fn parse<const N: usize>(
    text: &str,
    columns: &[Column; N],
    layout: &Layout,
) -> Result<Table<N>, Flaw> {
    let header = Header::find(text, columns, layout)?;
    let lines = lines(text, &header)?;
    let cells = lines.iter().flat_map(|line| line.cells.iter().map(|cell| (line.number, &**cell)));
    let decimal = layout.decimal.map_or_else(|| number::decimal_of(cells, header.delimiter), Ok)?;
    let times: Vec<_> = lines.iter().map(|line| (line.number, &*line.time)).collect();
    let times_us = time::read_all(&times, layout)?;

    let (mut stamped, mut incomplete_lines) = (Vec::new(), Vec::new());
    for (line, time_us) in lines.iter().zip(times_us) {
        match values(line, &header, columns, decimal)? {
            Some(values) => stamped.push((time_us, line.number, values)),
            None => incomplete_lines.push(line.number),
        }
    }
    stamped.sort_by_key(|(time_us, line, _)| (*time_us, *line));
    if let Some([first, second]) = stamped.array_windows().find(|[a, b]| a.0 == b.0 && a.2 != b.2) {
        let cause = format!(
            "line {} has the same time and other values; remove one. If the clocks went back here, name the time zone in the site file",
            first.1
        );
        return Err(Flaw::new(second.1, cause).or_pass("--timezone"));
    }
    stamped.dedup_by_key(|(time_us, ..)| *time_us / 1_000_000);
    let is_blank = |index: &usize| {
        let is_missing = |line: &Line<N>| number::read(&line.cells[*index], decimal) == Ok(None);
        header.places[*index].is_some() && !lines.is_empty() && lines.iter().all(is_missing)
    };
    if let Some(name) = (0..N).find(is_blank).map(|index| columns[index].name) {
        let cause = format!("the column {name} has no values; fill it");
        return Err(Flaw::new(header.line, cause).or_pass(format!("--column {name}=none")));
    }
    if stamped.len() < 2 {
        let cause =
            "at least two complete rows must follow this header, since a row holds until the next";
        return Err(Flaw::new(header.line, cause));
    }
    let (rows, gaps) = rows(stamped, &header, layout.bridges_all_gaps);
    Ok(Table { rows, present: header.places.map(|place| place.is_some()), gaps, incomplete_lines })
}

/// From the time, line and values of each, in order.
fn rows<const N: usize>(
    stamped: Vec<(i64, usize, [f64; N])>,
    header: &Header<N>,
    bridges_all_gaps: bool,
) -> (Vec<Row<N>>, Vec<Gap>) {
    let starts: Vec<i64> = stamped.iter().map(|(time_us, ..)| time_us / 1_000_000).collect();
    let (spans, gaps) = ends(&starts, bridges_all_gaps);
    let mut rows = Vec::with_capacity(starts.len());
    for ((start, (end, own_s)), (_, _, mut values)) in starts.into_iter().zip(spans).zip(stamped) {
        for (value, place) in values.iter_mut().zip(&header.places) {
            if place.is_some_and(|place| place.unit.is_energy) {
                *value *= 3600.0 / own_s as f64;
            }
        }
        rows.push(Row { start, end, values });
    }
    (rows, gaps)
}

/// `None` if one is missing.
fn values<const N: usize>(
    line: &Line<N>,
    header: &Header<N>,
    columns: &[Column; N],
    decimal: Decimal,
) -> Result<Option<[f64; N]>, Flaw> {
    let (mut values, mut complete) = ([0.0; N], true);
    for (index, Column { name, quantity, .. }) in columns.iter().enumerate() {
        let (Some(Place { unit, .. }), cell) = (header.places[index], &line.cells[index]) else {
            continue;
        };
        let wrong =
            |why: &str| Flaw::new(line.number, format!("{name} is {}, which {why}", quoted(cell)));
        match number::read(cell, decimal).map_err(|why| wrong(&why))? {
            Some(number) => values[index] = number * unit.factor,
            None => complete = false,
        }
        match quantity {
            Quantity::Power if values[index].abs() > 1e7 => {
                return Err(wrong("is over the limit of 10 MW"));
            }
            Quantity::Price if values[index].abs() > 1e6 => {
                return Err(wrong("is over the limit of a million a kWh"));
            }
            _ => {}
        }
    }
    Ok(complete.then_some(values))
}

/// The lines below the header, without comments, empty rows, repeated headers and a footer.
fn lines<const N: usize>(text: &str, header: &Header<N>) -> Result<Vec<Line<N>>, Flaw> {
    let (mut lines, mut record) = (Vec::<Line<N>>::new(), csv::StringRecord::new());
    let body = &text[header.end..];
    let mut reader = header::reader(body, header.delimiter);
    let (mut number, mut offset) = (header.line + 1, 0);
    while reader.read_record(&mut record).map_err(|error| Flaw::new(number, error.to_string()))? {
        let raw = &body[offset..reader.position().byte() as usize];
        let skipped =
            raw.split_inclusive('\n').take_while(|line| *line == "\n" || line.starts_with('#'));
        let at = number + skipped.count();
        (number, offset) = (number + raw.matches('\n').count(), offset + raw.len());
        let cell = |index: usize| record.get(index).unwrap_or_default().trim();
        if record.as_slice().contains('\n')
            && (raw.matches('"').count() % 2 == 1 || number > at + 20)
        {
            return Err(Flaw::new(at, "a quotation mark opens here and is not closed"));
        }
        let is_empty = record.as_slice().trim().is_empty();
        if is_empty
            || cell(0).starts_with('#')
            || header.names.iter().enumerate().all(|(index, name)| cell(index) == name)
        {
            continue;
        }
        if (header.names.len()..record.len()).any(|index| !cell(index).is_empty()) {
            let cause = "this row has more cells than the header; with decimal commas, separate the cells by semicolons";
            return Err(Flaw::new(at, cause));
        }
        if lines.len() == MAX_ROWS {
            return Err(Flaw::new(at, "the file is over the limit of 2 million rows"));
        }
        let time = header.time.iter().map(|index| cell(*index)).collect::<Vec<_>>().join(" ");
        let cells = header.places.map(|place| place.map_or("", |place| cell(place.index)).into());
        lines.push(Line { number: at, time: time.trim().into(), cells });
    }
    lines.pop_if(|last| last.time.starts_with(char::is_alphabetic) && !last.time.contains(':'));
    Ok(lines)
}

#[cfg(test)]
mod tests;
