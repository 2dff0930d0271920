//! What `verify` has found, as it is printed and as it is kept in the data folder.

use std::io;
use std::path::Path;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::common::durable;
use crate::config::Config;

const FILE_NAME: &str = "verification.json";
/// A lag beyond this was not measured by `verify`.
const LONGEST_LAG_S: f64 = 30.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    pub time: DateTime<Utc>,
    pub passed: bool,
    pub checks: Vec<Check>,
    pub meter_lag_s: Option<f64>,
    pub battery_lag_s: Option<f64>,
    /// The settings that it holds for.
    pub setup: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub result: Outcome,
    pub text: String,
    /// For a failure: what to put in the site file.
    pub fix: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Passed,
    Failed,
    NotTold,
}

impl Check {
    pub fn passed(name: &str, text: impl Into<String>) -> Self {
        Self { name: name.to_owned(), result: Outcome::Passed, text: text.into(), fix: None }
    }

    pub fn not_told(name: &str, text: impl Into<String>) -> Self {
        Self { result: Outcome::NotTold, ..Self::passed(name, text) }
    }

    pub fn failed(name: &str, text: impl Into<String>, fix: Option<String>) -> Self {
        Self { result: Outcome::Failed, fix, ..Self::passed(name, text) }
    }
}

/// All in the site file that could change a result.
pub fn setup(config: &Config) -> Vec<String> {
    let wiring = &config.wiring;
    let mut lines = Vec::new();
    for id in wiring.controlled().chain(wiring.grid.iter().copied()).chain(wiring.bms) {
        let device = &config.devices[id];
        let mut options: Vec<_> = device.installation.options.iter().collect();
        options.sort_by_key(|(key, _)| *key);
        let options: String = options.iter().map(|(key, own)| format!(", {key} {own}")).collect();
        lines.push(format!(
            "{}, unit {}, serial_number {}, invert {}, ct_ratio {}{options}",
            device.profile.name,
            device.unit,
            device.serial_number.as_deref().unwrap_or("any"),
            device.installation.invert,
            device.installation.ct_ratio.unwrap_or(1.0),
        ));
    }
    lines.extend(config.control.as_ref().map(|control| {
        let (meter, invert, bms) =
            (control.feed_meter, control.feed_meter_invert, control.feed_bms);
        format!("feed_meter {meter}, feed_meter_invert {invert}, feed_bms {bms}")
    }));
    lines
}

impl Report {
    pub const VERSION: u32 = 1;

    /// The last report, if it has passed with this site file's settings.
    pub fn in_force(config: &Config) -> Option<Self> {
        let bytes = std::fs::read(config.data_dir.join(FILE_NAME)).ok()?;
        let report: Self = serde_json::from_slice(&bytes).ok()?;
        (report.version == Self::VERSION && report.passed && report.setup == setup(config))
            .then_some(report)
    }

    pub fn save(&self, data_dir: &Path) -> io::Result<()> {
        durable::replace(&data_dir.join(FILE_NAME), &serde_json::to_vec_pretty(self)?)
    }

    /// The meter's and the battery's.
    pub fn lags(&self) -> [Option<Duration>; 2] {
        [self.meter_lag_s, self.battery_lag_s]
            .map(|lag_s| Duration::try_from_secs_f64(lag_s?.min(LONGEST_LAG_S)).ok())
    }
}
