//! What the running daemon shows of itself and accepts from outside. The web page, MQTT and the
//! command line all go through [`Daemon`], and these types are their JSON.

pub mod change;

use std::time::Duration;

use chrono::{DateTime, Utc};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::common::point::Value;
use crate::plugin::{ForecastSlot, Outlook, Plan, PriceSlot};

/// Every call returns at once, and none can hold up the control cycle.
pub trait Daemon: Send + Sync {
    fn status(&self) -> Status;
    /// `None` for an unknown device.
    fn signals(&self, device: &str) -> Option<Vec<SignalStatus>>;
    /// The plan of the first strategy that has one, and that strategy's name.
    fn plan(&self) -> Option<(String, Plan)>;
    fn outlook(&self) -> Outlook;
    /// The error tells the sender why it was refused.
    fn apply(&self, change: Change) -> Result<(), String>;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    /// `power_w` is a magnitude; `None` means the battery's limit. At most 24 hours.
    Override {
        action: Action,
        power_w: Option<f64>,
        duration: Duration,
    },
    ClearOverride,
    /// Takes control again after yielding to someone else.
    Resume,
    /// Takes the past problems with this key out of the list, or all past ones.
    Dismiss {
        key: Option<String>,
    },
    Push {
        values: Pushed,
        valid_for: Duration,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Charge,
    Discharge,
    Hold,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pushed {
    Prices(Vec<PriceSlot>),
    Forecast(Vec<ForecastSlot>),
    /// Import positive. Used where the site file has `meter = "pushed"`.
    Meter {
        grid_w: f64,
        phases_w: Option<[f64; 3]>,
    },
    Bms(crate::site::Bms),
    Input {
        name: String,
        value: f64,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub site: String,
    pub version: String,
    pub timezone: String,
    /// The devices and their history are simulated.
    pub simulated: bool,
    pub time: DateTime<Utc>,
    pub clock_set: bool,
    pub uptime_s: f64,
    /// Why the cycle counts as stalled. `None` while it runs.
    pub stalled: Option<String>,
    /// What is wrong now, the gravest first.
    pub problems: Vec<ProblemStatus>,
    /// The site signals and energy totals that this site has, by name.
    pub signals: IndexMap<String, Measured>,
    /// `None` on a site that only logs.
    pub control: Option<ControlStatus>,
    pub devices: Vec<DeviceStatus>,
    pub buses: Vec<BusStatus>,
    pub journal: JournalStatus,
    pub outputs: Vec<OutputStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProblemStatus {
    pub key: String,
    /// 1 for a warning and 2 for an error, as in events.
    pub level: u8,
    pub source: String,
    pub text: String,
    pub since: DateTime<Utc>,
    /// It is over, and only shown until it is dismissed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dismissible: bool,
}

/// The inverter's mode as last read back, from the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InverterState {
    Owner,
    /// Its own self-consumption, set by wattloop.
    Safe,
    #[default]
    Unknown,
    Forced,
}

impl InverterState {
    pub const ALL: [Self; 4] = [Self::Owner, Self::Safe, Self::Unknown, Self::Forced];

    pub fn key(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Safe => "safe",
            Self::Unknown => "unknown",
            Self::Forced => "forced",
        }
    }
}

/// Both are `None` when the value is missing or stale.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    pub value: Option<f64>,
    pub age_s: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ControlStatus {
    /// `starting`, `active`, `dry_run`, `fail_safe`, `yielded`, `blocked` or `released`.
    pub state: String,
    pub reason: String,
    pub inverter_state: InverterState,
    /// A strategy's name, `override` or `host`.
    pub decided_by: Option<String>,
    /// The host's limit that changed what was asked.
    pub limited_by: Option<String>,
    /// `battery`, `ac`, `ac_phases`, `general`, `off_grid` or `pv_limit`.
    pub mode: Option<String>,
    pub asked_w: Option<f64>,
    pub applied_w: Option<f64>,
    pub pv_max_w: Option<f64>,
    pub strategies: Vec<StrategyStatus>,
    #[serde(rename = "override")]
    pub manual: Option<OverrideStatus>,
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    pub cycle_s: f64,
    pub cycles: u64,
    pub missed_cycles: u64,
    /// The time between the last two feeds, or since the last if that is longer.
    pub feed_gap_s: Option<f64>,
    pub max_feed_gap_s: Option<f64>,
    /// Writes to flash-backed registers in the last 24 hours.
    pub flash_writes: u32,
    pub flash_budget: u32,
    /// How late the meter shows the battery's moves, once that has been measured.
    #[serde(default)]
    pub meter_lag_s: Option<f64>,
    /// `wattloop verify` has passed with these devices and settings.
    #[serde(default)]
    pub verified: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StrategyStatus {
    pub name: String,
    pub shadow: bool,
    pub asked_w: Option<f64>,
    pub reason: String,
    pub error: Option<String>,
    pub metrics: IndexMap<String, f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OverrideStatus {
    pub action: Action,
    pub power_w: f64,
    pub remaining_s: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub name: String,
    pub bus: String,
    pub profile: String,
    pub online: bool,
    pub serial_number: Option<String>,
    pub model: Option<String>,
    /// The faults that are raised now, by name.
    pub faults: Vec<String>,
    /// What is wrong with the connection, with a hint.
    pub problem: Option<String>,
    pub requests: u64,
    pub skipped_polls: u64,
    pub errors: IndexMap<String, u64>,
    pub latency_ms: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SignalStatus {
    pub name: String,
    pub address: Option<u16>,
    /// `None` when missing or stale.
    pub value: Option<Value>,
    pub unit: Option<String>,
    /// The name of an enum's value, or of the bits that are set.
    pub text: Option<String>,
    pub label: Option<String>,
    pub age_s: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BusStatus {
    pub name: String,
    pub connected: bool,
    pub load_pct: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct JournalStatus {
    pub size_bytes: u64,
    pub stored_values: u64,
    pub lost_values: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OutputStatus {
    pub name: String,
    pub backlog_values: u64,
    pub delivered_values: u64,
    /// Refused by the server, or removed by retention before delivery.
    pub lost_values: u64,
    pub problem: Option<String>,
}
