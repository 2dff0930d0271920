//! The `[battery]`, `[grid]` and `[control]` tables.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de::Error};

use super::Objection;
use super::units::{Percent, Span, Watts, Within};
use crate::profile::{CYCLES, Follow};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BatteryConfig {
    pub capacity_kwh: Within<0, 100_000>,
    pub max_charge_w: Watts,
    pub max_discharge_w: Watts,
    #[serde(default = "percent::<10>")]
    pub min_soc_pct: Percent,
    #[serde(default = "percent::<100>")]
    pub max_soc_pct: Percent,
    /// How far the charge must come back from a floor or ceiling before that direction reopens.
    #[serde(default = "percent::<2>")]
    pub soc_hysteresis_pct: Percent,
    #[serde(default = "percent::<90>")]
    pub efficiency_pct: Percent,
}

fn percent<const DEFAULT: u8>() -> Percent {
    Within(DEFAULT.into())
}

impl BatteryConfig {
    pub(super) fn settle(&self) -> Result<(), Objection> {
        if self.capacity_kwh.0 <= 0.0 {
            return Err(Objection::new("capacity_kwh", "the capacity must be above 0"));
        }
        if self.efficiency_pct.0 < 10.0 {
            return Err(Objection::new(
                "efficiency_pct",
                "the efficiency is in percent, from 10 to 100",
            ));
        }
        if self.min_soc_pct.0 + self.soc_hysteresis_pct.0 >= self.max_soc_pct.0 {
            let cause = "`min_soc_pct` must be more than `soc_hysteresis_pct` below `max_soc_pct`";
            return Err(Objection::new("min_soc_pct", cause));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GridConfig {
    pub max_import_w: Option<Watts>,
    pub max_export_w: Option<Watts>,
    #[serde(default)]
    pub metering: Metering,
}

/// How import and export are billed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Metering {
    /// By the sum of the phases.
    #[default]
    Net,
    PerPhase,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ControlConfig {
    /// Only a backtest does without it.
    pub inverter: Option<String>,
    #[serde(deserialize_with = "one_or_more")]
    pub meter: Vec<String>,
    /// PV-only inverters that may be curtailed.
    #[serde(deserialize_with = "one_or_more")]
    pub curtail: Vec<String>,
    /// A BMS device, or "pushed". By default, the first BMS of the site.
    pub bms: Option<String>,
    pub feed_meter: bool,
    pub feed_meter_invert: bool,
    pub feed_bms: bool,
    /// Loading the site file fills these two in from the inverter's profile, where it is silent.
    pub follow: Follow,
    pub cycle: Span,
    pub stale_after: Option<Span>,
    pub deadband_w: Watts,
    pub ramp_w_per_s: Option<Within<1, 10_000_000>>,
    pub flash_writes_per_day: u16,
    pub strategy: Vec<StrategyConfig>,
}

impl Default for ControlConfig {
    fn default() -> Self {
        Self {
            inverter: None,
            meter: Vec::new(),
            curtail: Vec::new(),
            bms: None,
            feed_meter: false,
            feed_meter_invert: false,
            feed_bms: false,
            follow: Follow::Setpoint,
            cycle: Span(Duration::from_secs(1)),
            stale_after: None,
            deadband_w: Within(20.0),
            ramp_w_per_s: None,
            flash_writes_per_day: 48,
            strategy: Vec::new(),
        }
    }
}

impl ControlConfig {
    /// The age at which a power reading no longer counts.
    pub fn stale_after(&self) -> Duration {
        let usual = self.cycle.0.mul_f64(2.5).max(Duration::from_millis(1500));
        self.stale_after.map_or(usual, |span| span.0)
    }

    pub(super) fn settle(&self) -> Result<(), Objection> {
        if !CYCLES.contains(&self.cycle.0) {
            let cause = "the cycle must be from 100ms to 15s, so that one lost feed cannot trip the inverter";
            return Err(Objection::new("cycle", cause));
        }
        if !(self.cycle.0..=Duration::from_secs(60)).contains(&self.stale_after()) {
            return Err(Objection::new(
                "stale_after",
                "`stale_after` must be from one cycle to 1m",
            ));
        }
        if self.flash_writes_per_day > 1000 {
            return Err(Objection::new("flash_writes_per_day", "at most 1000 flash writes a day"));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StrategyConfig {
    /// A built-in name, or a path ending in `.wasm`, which loading the site file makes absolute.
    pub plugin: String,
    /// The `strategy` tag. Needed only to tell two uses of one plugin apart.
    pub name: Option<String>,
    #[serde(default)]
    pub params: toml::Table,
    #[serde(default)]
    pub shadow: bool,
}

impl StrategyConfig {
    pub fn is_file(&self) -> bool {
        self.plugin.ends_with(".wasm") || self.plugin.contains('/')
    }

    pub fn name(&self) -> &str {
        let file = self.plugin.rsplit('/').next().unwrap_or_default();
        self.name.as_deref().unwrap_or(file.trim_end_matches(".wasm"))
    }
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(name) => Ok(vec![name]),
        list => list
            .try_into()
            .map_err(|_| D::Error::custom("expected a device name, or a list of them")),
    }
}
