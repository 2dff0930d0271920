//! The unit of storage, in the shape of the InfluxDB schema. Outputs add the `site` tag.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::clock::Stamp;

pub type Name = Arc<str>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    /// Always finite.
    Number(f64),
    Text(Name),
}

impl Value {
    pub fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(_) => None,
        }
    }
}

impl std::fmt::Display for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

/// A measurement and its tags, sorted by key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Series {
    pub measurement: String,
    pub tags: Vec<(String, String)>,
}

impl Series {
    pub fn new(measurement: &str, tags: &[(&str, &str)]) -> Arc<Self> {
        let owned = |(key, value): &(&str, &str)| (key.to_string(), value.to_string());
        let mut tags: Vec<_> = tags.iter().map(owned).collect();
        tags.sort();
        Arc::new(Self { measurement: measurement.to_owned(), tags })
    }

    pub fn tag(&self, key: &str) -> Option<&str> {
        let found = self.tags.iter().find(|(name, _)| name == key);
        found.map(|(_, value)| value.as_str())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub series: Arc<Series>,
    pub at: Stamp,
    pub fields: Vec<(Name, Value)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Info,
    Warning,
    Error,
}

impl Level {
    /// As events and problems show it.
    pub fn number(self) -> u8 {
        match self {
            Self::Info => 0,
            Self::Warning => 1,
            Self::Error => 2,
        }
    }
}

/// Something the owner may want to know. It is logged once and stored as an `event` point.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// The `kind` tag, such as `fault_raised`. `docs/schema.md` lists them.
    pub kind: &'static str,
    pub level: Level,
    /// The device, strategy, bus or output that it concerns.
    pub source: String,
    pub text: String,
}

impl Event {
    pub fn new(kind: &'static str, level: Level, source: &str, text: impl Into<String>) -> Self {
        Self { kind, level, source: source.to_owned(), text: text.into() }
    }

    pub fn log(&self) {
        let (source, text) = (&self.source, &self.text);
        match self.level {
            Level::Info => tracing::info!("{source}: {text}"),
            Level::Warning => tracing::warn!("{source}: {text}"),
            Level::Error => tracing::error!("{source}: {text}"),
        }
    }

    pub fn point(&self, at: Stamp) -> Point {
        Point {
            series: Series::new("event", &[("kind", self.kind)]),
            at,
            fields: vec![
                ("level".into(), Value::Number(self.level.number().into())),
                ("source".into(), Value::text(&self.source)),
                ("text".into(), Value::text(&self.text)),
            ],
        }
    }
}
