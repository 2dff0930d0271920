//! The site file. Unknown keys are refused, and every mistake is reported with its line.

pub mod bus;
pub mod control;
pub mod influx;
pub mod journal;
mod load;
pub mod mqtt;
pub mod outlook;
mod salvage;
pub mod units;
pub mod web;
mod wiring;

use std::path::PathBuf;

use indexmap::IndexMap;

pub use bus::{BusConfig, DeviceConfig, Endpoint};
pub use salvage::Salvage;
pub use wiring::Wiring;

use crate::common::source::{Source, suggest};

/// In place of a device's name: the values are pushed in over HTTP or MQTT.
pub const PUSHED: &str = "pushed";

/// An index into [`Config::devices`].
pub type DeviceId = usize;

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
    pub source: Source,
    pub name: String,
    pub timezone: chrono_tz::Tz,
    /// Whether the zone was given, and is not just the default of UTC.
    pub names_timezone: bool,
    pub data_dir: PathBuf,
    pub buses: Vec<BusConfig>,
    pub devices: Vec<DeviceConfig>,
    pub wiring: Wiring,
    pub battery: Option<control::BatteryConfig>,
    pub grid: control::GridConfig,
    pub control: Option<control::ControlConfig>,
    pub journal: journal::JournalConfig,
    pub influx: IndexMap<String, influx::InfluxConfig>,
    pub web: web::WebConfig,
    pub mqtt: Option<mqtt::MqttConfig>,
    pub share: Option<bus::ShareConfig>,
    pub prices: Option<outlook::PricesConfig>,
    pub forecast: outlook::ForecastConfig,
}

impl Config {
    pub fn device_id(&self, name: &str) -> Result<DeviceId, String> {
        self.devices.iter().position(|device| device.name == name).ok_or_else(|| {
            let hint = suggest(name, self.devices.iter().map(|device| &device.name));
            format!("there is no device `{name}`; {hint}")
        })
    }

    #[cfg(test)]
    pub fn from_text(text: &str) -> Self {
        let source = Source { name: "wattloop.toml".to_owned(), text: text.to_owned() };
        Self::parse(source, "".as_ref()).unwrap_or_else(|mistake| panic!("{mistake}"))
    }
}
