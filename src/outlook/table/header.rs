//! Finding the header among title and comment rows, and the wanted columns in it.

use std::str::FromStr;

use super::{Column, Flaw, Layout, Quantity, quoted};

const MAX_TITLE_LINES: usize = 100;
const MAX_HEADER_BYTES: usize = 1 << 16;
const TIME_NAMES: [&str; 4] = ["time", "timestamp", "datetime", "date"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit {
    name: &'static str,
    quantity: Quantity,
    pub factor: f64,
    /// The energy of the row's span, in place of a power.
    pub is_energy: bool,
}

const UNITS: [Unit; 7] = [
    Unit { name: "W", quantity: Quantity::Power, factor: 1.0, is_energy: false },
    Unit { name: "kW", quantity: Quantity::Power, factor: 1e3, is_energy: false },
    Unit { name: "Wh", quantity: Quantity::Power, factor: 1.0, is_energy: true },
    Unit { name: "kWh", quantity: Quantity::Power, factor: 1e3, is_energy: true },
    Unit { name: "/kWh", quantity: Quantity::Price, factor: 1.0, is_energy: false },
    Unit { name: "ct/kWh", quantity: Quantity::Price, factor: 1e-2, is_energy: false },
    Unit { name: "/MWh", quantity: Quantity::Price, factor: 1e-3, is_energy: false },
];

/// `NAME=HEADING[:UNIT]`: the heading, or number, of the column that holds one of ours.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    name: String,
    heading: String,
    unit: Option<Unit>,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, heading) = text.split_once('=').ok_or("write it like load_w=Consumption:kW")?;
        let unit =
            |name: &str| UNITS.into_iter().find(|unit| unit.name.eq_ignore_ascii_case(name.trim()));
        let split =
            heading.rsplit_once(':').and_then(|(heading, name)| Some((heading, unit(name)?)));
        let (heading, unit) =
            split.map_or((heading, None), |(heading, unit)| (heading, Some(unit)));
        Ok(Self { name: name.trim().to_owned(), heading: heading.trim().to_owned(), unit })
    }
}

impl Mapping {
    pub fn check(&self, columns: &[Column]) -> Result<(), String> {
        let (name, column) = (&self.name, columns.iter().find(|column| column.name == self.name));
        if column.is_none() && name != "time" {
            let names: Vec<_> = columns.iter().map(|column| column.name).collect();
            return Err(format!("`{name}` is none of time, {}", names.join(", ")));
        }
        match self.unit {
            Some(unit) if column.map(|column| column.quantity) != Some(unit.quantity) => {
                Err(format!("{name} cannot be in {}", unit.name))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub index: usize,
    pub unit: Unit,
}

pub struct Header<const N: usize> {
    pub line: usize,
    /// The offset of the line below it.
    pub end: usize,
    pub delimiter: u8,
    pub names: Vec<String>,
    /// One column, or a date's and a time's.
    pub time: Vec<usize>,
    pub places: [Option<Place>; N],
}

pub fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

/// Makes `Load (kW)` and `load_kw` the same.
fn plain(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl<const N: usize> Header<N> {
    /// The first line that has all that is needed. Failing that, the flaw of the nearest miss.
    pub(super) fn find(text: &str, columns: &[Column; N], layout: &Layout) -> Result<Self, Flaw> {
        let wanted: Vec<_> = columns.iter().map(|column| column.name).collect();
        let none = format!("no header was found; start the file with `time,{}`", wanted.join(","));
        let (mut nearest, mut end) = (((0, 1), Flaw::new(1, none)), 0);
        for (line, content) in (1..).zip(text.split_inclusive('\n').take(MAX_TITLE_LINES)) {
            end += content.len();
            for delimiter in b",;\t|".iter().copied().filter(|_| content.len() < MAX_HEADER_BYTES) {
                let Some(Ok(record)) = reader(content, delimiter).records().next() else {
                    continue;
                };
                let names: Vec<String> = record.iter().map(|name| name.trim().to_owned()).collect();
                let search = Search { line, names: &names, layout };
                let (time, places) = (search.time(), columns.map(|column| search.place(column)));
                let found = places.iter().filter(|place| matches!(place, Ok(Some(_)))).count();
                let likeness = (found + usize::from(time.is_ok()), names.len());
                let places: Result<Vec<_>, _> = places.into_iter().collect();
                match time.and_then(|time| Ok((time, places?))) {
                    Ok((time, places)) if names.len() > 1 => {
                        let places = std::array::from_fn(|index| places[index]);
                        return Ok(Self { line, end, delimiter, names, time, places });
                    }
                    Err(flaw) if likeness > nearest.0 && names.len() > 1 => {
                        nearest = (likeness, flaw)
                    }
                    _ => {}
                }
            }
        }
        Err(nearest.1)
    }
}

/// One line, taken for a header.
struct Search<'a> {
    line: usize,
    names: &'a [String],
    layout: &'a Layout,
}

impl Search<'_> {
    fn mapping(&self, name: &str) -> Option<&Mapping> {
        self.layout.mappings.iter().rfind(|mapping| mapping.name == name)
    }

    fn named(&self, heading: &str) -> Result<Option<usize>, Flaw> {
        let mut found =
            (0..self.names.len()).filter(|index| plain(&self.names[*index]) == plain(heading));
        match (found.next(), found.next()) {
            (Some(_), Some(_)) => {
                let cause = format!("two columns are named {}; rename one", quoted(heading));
                Err(Flaw::new(self.line, cause).or_pass("its number to --column"))
            }
            (first, _) => Ok(first),
        }
    }

    fn mapped(&self, Mapping { heading, .. }: &Mapping) -> Result<usize, Flaw> {
        let by_number =
            heading.parse().ok().filter(|number| (1..=self.names.len()).contains(number));
        let found = by_number.map_or_else(|| self.named(heading), |number| Ok(Some(number - 1)))?;
        let units = UNITS.map(|unit| unit.name).join(", ");
        let hint =
            if heading.contains(':') { format!("; the units are {units}") } else { String::new() };
        found.ok_or_else(|| self.lacks(heading, &hint))
    }

    fn lacks(&self, heading: &str, hint: &str) -> Flaw {
        let names: Vec<_> = self.names.iter().take(12).map(|name| quoted(name)).collect();
        Flaw::new(
            self.line,
            format!("there is no column {} among {}{hint}", quoted(heading), names.join(", ")),
        )
    }

    fn time(&self) -> Result<Vec<usize>, Flaw> {
        if let Some(mapping) = self.mapping("time") {
            return Ok(vec![self.mapped(mapping)?]);
        }
        if let (Some(date), Some(time)) = (self.named("date")?, self.named("time")?) {
            return Ok(vec![date, time]);
        }
        // pandas leaves the heading of its index empty.
        let unnamed = self.names[0].is_empty().then_some(0);
        let named = TIME_NAMES.iter().find_map(|name| self.named(name).transpose()).transpose()?;
        let found = named.or(unnamed).map(|index| vec![index]);
        found.ok_or_else(|| self.lacks("time", "; rename one").or_pass("--column time=HEADING"))
    }

    fn place(&self, Column { name, quantity, required }: Column) -> Result<Option<Place>, Flaw> {
        let units: Vec<Unit> = UNITS.into_iter().filter(|unit| unit.quantity == quantity).collect();
        match self.mapping(name) {
            Some(mapping) if mapping.heading == "none" => return Ok(None),
            Some(mapping) => {
                return Ok(Some(Place {
                    index: self.mapped(mapping)?,
                    unit: mapping.unit.unwrap_or(units[0]),
                }));
            }
            None => {}
        }
        let stem = name.trim_end_matches("_w");
        let with_units = units.iter().map(|unit| (format!("{stem}{}", unit.name), *unit));
        for (heading, unit) in [(name.to_owned(), units[0])].into_iter().chain(with_units) {
            if let Some(index) = self.named(&heading)? {
                return Ok(Some(Place { index, unit }));
            }
        }
        // A price column under a longer name must not be passed over in silence.
        if required || self.names.iter().any(|heading| plain(heading).starts_with(stem)) {
            let flag = format!("--column {name}=HEADING:{} (or {name}=none)", units[1].name);
            return Err(self.lacks(name, "; rename one").or_pass(flag));
        }
        Ok(None)
    }
}
