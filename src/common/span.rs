//! Durations as people write them.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de::Error};

/// A duration written like "500ms", "5s" or "30d", of at most a century.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl std::str::FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
        match humantime::parse_duration(text.trim()) {
            Ok(span) if span <= CENTURY => Ok(Self(span)),
            _ => Err(format!(
                "`{text}` is not a duration; write it like \"500ms\", \"5s\" or \"1m\""
            )),
        }
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse().map_err(D::Error::custom),
            _ => Err(D::Error::custom(
                "a duration needs quotes and a unit, like \"500ms\" or \"5s\"",
            )),
        }
    }
}
