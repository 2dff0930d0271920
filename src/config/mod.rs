//! The site file. Unknown keys are refused, and every mistake is reported with its line.

pub mod control;
pub mod influx;
pub mod journal;
pub mod mqtt;
pub mod outlook;
pub mod units;
pub mod web;

/// What is wrong with one key of a table. The loader adds the file and line.
#[derive(Debug)]
pub struct Objection {
    pub key: &'static str,
    pub cause: String,
}

impl Objection {
    pub fn new(key: &'static str, cause: impl Into<String>) -> Self {
        Self { key, cause: cause.into() }
    }
}

/// A loaded and checked site file.
#[derive(Clone, Debug)]
pub struct Config {
    pub source: crate::common::source::Source,
    pub name: String,
    pub timezone: chrono_tz::Tz,
    pub data_dir: std::path::PathBuf,
    pub battery: Option<control::BatteryConfig>,
    pub grid: control::GridConfig,
    pub control: Option<control::ControlConfig>,
    pub journal: journal::JournalConfig,
    pub influx: indexmap::IndexMap<String, influx::InfluxConfig>,
    pub web: web::WebConfig,
    pub mqtt: Option<mqtt::MqttConfig>,
    pub prices: Option<outlook::PricesConfig>,
    pub forecast: outlook::ForecastConfig,
}

impl Config {
    pub fn load(path: &std::path::Path) -> Result<Self, crate::common::source::Mistake> {
        Err(crate::common::source::Mistake(format!(
            "{}: the loader is not written",
            path.display()
        )))
    }
}
