//! The `[journal]` table of the site file.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de::Error};

use super::Objection;
use super::units::Span;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct JournalConfig {
    pub keep: Span,
    pub keep_minutes: Span,
    pub keep_hours: Span,
    pub max_size: Bytes,
    pub sync_interval: Span,
    pub clock_wait: Span,
}

impl Default for JournalConfig {
    fn default() -> Self {
        let days = |count: u64| Span(Duration::from_hours(24 * count));
        Self {
            keep: days(400),
            keep_minutes: days(3 * 366),
            keep_hours: days(30 * 366),
            max_size: Bytes(2_000_000_000),
            sync_interval: Span(Duration::from_secs(30)),
            clock_wait: days(1),
        }
    }
}

impl JournalConfig {
    /// Checks the ranges that the keys' types cannot.
    pub fn settle(&mut self, _folder: &Path) -> Result<(), Objection> {
        let ages = [
            ("keep", self.keep),
            ("keep_minutes", self.keep_minutes),
            ("keep_hours", self.keep_hours),
        ];
        if let Some((key, _)) = ages.iter().find(|(_, age)| age.0 < Duration::from_hours(1)) {
            let cause = format!("`{key}` must be at least \"1h\"; write months like \"6months\"");
            return Err(Objection::new(key, cause));
        }
        if !(Duration::from_secs(1)..=Duration::from_mins(10)).contains(&self.sync_interval.0) {
            let cause = "`sync_interval` must be from \"1s\" to \"10m\"";
            return Err(Objection::new("sync_interval", cause));
        }
        if self.max_size.0 < 2_000_000 {
            return Err(Objection::new("max_size", "`max_size` must be at least \"2MB\""));
        }
        Ok(())
    }
}

/// A size written like "500MB" or "1.5 GiB".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

impl Bytes {
    fn parse(text: &str) -> Option<Self> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
        let unit_bytes: u64 = match unit.trim().to_lowercase().as_str() {
            "kb" => 1_000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "tb" => 1_000_000_000_000,
            "kib" => 1 << 10,
            "mib" => 1 << 20,
            "gib" => 1 << 30,
            "tib" => 1 << 40,
            _ => return None,
        };
        let bytes = number.trim().parse::<f64>().ok()? * unit_bytes as f64;
        (0.0..1e18).contains(&bytes).then_some(Self(bytes as u64))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let size = toml::Value::deserialize(deserializer)?.as_str().and_then(Self::parse);
        size.ok_or_else(|| D::Error::custom("write a size in quotes, like \"500MB\" or \"2GB\""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled(text: &str) -> Result<JournalConfig, String> {
        let mut config: JournalConfig = toml::from_str(text).map_err(|e| e.to_string())?;
        config.settle(Path::new(".")).map_err(|objection| objection.cause)?;
        Ok(config)
    }

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        assert_eq!(settled("max_size = '500MB'").unwrap().max_size, Bytes(500_000_000));
        assert_eq!(settled("max_size = '1.5 gib'").unwrap().max_size, Bytes(1_610_612_736));
        for wrong in ["500", "'500'", "'-1GB'", "'GB'", "'1,5GB'", "'5 apples'"] {
            assert!(settled(&format!("max_size = {wrong}")).unwrap_err().contains("\"500MB\""));
        }
    }

    #[test]
    fn minutes_written_for_months_do_not_wipe_the_history() {
        assert!(settled("keep = '6m'").unwrap_err().contains("6months"));
        assert!(settled("keep = '6months'").is_ok());
    }
}
