//! Short ways to build the interface's records.

use std::ops::RangeInclusive;

use crate::*;

impl Manifest {
    pub fn new(about: &str, parameters: impl Into<Vec<Parameter>>) -> Self {
        Self { about: about.to_owned(), parameters: parameters.into() }
    }
}

/// A parameter is required until it is given a default or made optional.
impl Parameter {
    pub fn number(name: &str, unit: &str, range: RangeInclusive<f64>, about: &str) -> Self {
        let kind = Kind::Number(Range::new(*range.start(), *range.end()));
        Self { unit: unit.to_owned(), ..Self::of_kind(name, kind, about) }
    }

    pub fn flag(name: &str, about: &str) -> Self {
        Self::of_kind(name, Kind::Flag, about)
    }

    pub fn text(name: &str, about: &str) -> Self {
        Self::of_kind(name, Kind::Text, about)
    }

    /// One of `words`.
    pub fn choice(name: &str, words: &[&str], about: &str) -> Self {
        Self::of_kind(name, Kind::Choice(owned(words)), about)
    }

    /// Any of `words`.
    pub fn choices(name: &str, words: &[&str], about: &str) -> Self {
        Self::of_kind(name, Kind::Choices(owned(words)), about)
    }

    /// Read as a number of minutes since midnight.
    pub fn time_of_day(name: &str, about: &str) -> Self {
        Self::of_kind(name, Kind::TimeOfDay, about)
    }

    pub fn default(self, value: impl Into<Value>) -> Self {
        Self { default: Some(value.into()), ..self.optional() }
    }

    pub fn optional(self) -> Self {
        Self { required: false, ..self }
    }

    fn of_kind(name: &str, kind: Kind, about: &str) -> Self {
        let (name, about) = (name.to_owned(), about.to_owned());
        Self { name, about, unit: String::new(), kind, default: None, required: true }
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl<const N: usize> From<[&str; N]> for Value {
    fn from(words: [&str; N]) -> Self {
        Self::Texts(owned(&words))
    }
}

impl Range {
    pub const ANY: Self = Self::new(f64::NEG_INFINITY, f64::INFINITY);

    pub const fn new(min: f64, max: f64) -> Self {
        Self { min, max }
    }

    pub const fn at_least(min: f64) -> Self {
        Self { min, ..Self::ANY }
    }

    pub const fn at_most(max: f64) -> Self {
        Self { max, ..Self::ANY }
    }

    pub fn clamp(self, value: f64) -> f64 {
        value.max(self.min).min(self.max)
    }
}

impl Time {
    /// By the clock on the wall, from 0 to 1439.
    pub fn minute_of_day(&self) -> u32 {
        u32::from(self.hour) * 60 + u32::from(self.minute)
    }
}

impl Proposal {
    /// A proposal that asks for nothing yet. The reason is stored each time it changes, so put
    /// numbers that change each cycle in metrics.
    pub fn because(reason: impl Into<String>) -> Self {
        Self {
            target: None,
            battery_w: None,
            ac_w: None,
            grid_w: None,
            pv_max_w: None,
            meter_w: None,
            charge_limit_a: None,
            discharge_limit_a: None,
            reason: reason.into(),
            metrics: Vec::new(),
        }
    }

    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// Asks for this battery power. Positive: discharge.
    pub fn battery(self, power_w: f64) -> Self {
        self.target(Target::Battery(power_w))
    }

    pub fn battery_within(self, range_w: Range) -> Self {
        Self { battery_w: Some(range_w), ..self }
    }

    pub fn ac_within(self, range_w: Range) -> Self {
        Self { ac_w: Some(range_w), ..self }
    }

    /// Positive: import.
    pub fn grid_within(self, range_w: Range) -> Self {
        Self { grid_w: Some(range_w), ..self }
    }

    pub fn pv_at_most(self, power_w: f64) -> Self {
        Self { pv_max_w: Some(power_w), ..self }
    }

    pub fn metric(mut self, name: &str, value: f64) -> Self {
        self.metrics.push(Metric { name: name.to_owned(), value });
        self
    }
}
