//! What passes between the host and a strategy, free of any WebAssembly type.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use crate::site::{Reading, Snapshot};

/// One cycle's view of the world.
#[derive(Clone)]
pub struct Inputs {
    /// `None` while the clock is unset.
    pub time: Option<DateTime<Tz>>,
    /// Monotonic time since control started.
    pub uptime: Duration,
    pub cycle: Duration,
    pub site: Snapshot,
    pub limits: Limits,
    /// The battery power that the host's limits and the earlier strategies still allow.
    pub allowed_battery_w: Range,
    /// What the host commanded in the last cycle.
    pub applied: Option<Applied>,
    pub outlook: Arc<Outlook>,
    pub lookup: Arc<dyn Lookup>,
    /// `None` where only fuel bounds a call, as in a backtest, which must repeat exactly.
    pub deadline: Option<Deadline>,
}

/// When all of a cycle's strategies together must have answered.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    pub at: Instant,
    /// The time that they were given.
    pub span: Duration,
}

impl Deadline {
    pub fn after(span: Duration) -> Self {
        Self { at: Instant::now() + span, span }
    }
}

/// Values that a strategy asks for by name. Stale or expired ones are `None`.
pub trait Lookup: Send + Sync {
    fn device_signal(&self, device: &str, signal: &str) -> Option<Reading>;
    fn outside_value(&self, name: &str) -> Option<Reading>;
}

/// For backtests and checks, which have neither devices nor outside values.
pub struct NoLookup;

impl Lookup for NoLookup {
    fn device_signal(&self, _: &str, _: &str) -> Option<Reading> {
        None
    }

    fn outside_value(&self, _: &str) -> Option<Reading> {
        None
    }
}

/// The site's fixed limits. Without a battery, its size and powers are 0.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub capacity_kwh: f64,
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    pub min_soc_pct: f64,
    pub max_soc_pct: f64,
    /// Round trip.
    pub efficiency_pct: f64,
    pub max_import_w: Option<f64>,
    pub max_export_w: Option<f64>,
    pub rated_w: Option<f64>,
    pub can_curtail: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Applied {
    pub target: Target,
    pub pv_max_w: Option<f64>,
}

/// A closed interval. An open end is infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub min: f64,
    pub max: f64,
}

impl Range {
    pub const ANY: Self = Self { min: f64::NEG_INFINITY, max: f64::INFINITY };

    pub fn clamp(self, value: f64) -> f64 {
        value.max(self.min).min(self.max)
    }

    /// The part of `self` inside `other`, or the end of `self` that is nearest to it.
    pub fn narrow(self, other: Self) -> Self {
        Self { min: self.clamp(other.min), max: self.clamp(other.max) }
    }

    pub fn shift(self, by: f64) -> Self {
        Self { min: self.min + by, max: self.max + by }
    }
}

impl Default for Range {
    fn default() -> Self {
        Self::ANY
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// Positive: discharge. With `battery_first`, an AC bound cuts PV before the battery.
    Battery {
        power_w: f64,
        battery_first: bool,
    },
    /// Positive: the inverter delivers.
    Ac {
        power_w: f64,
    },
    AcPhases {
        power_w: [f64; 3],
    },
    /// The inverter's own self-consumption.
    General,
    OffGrid,
}

/// A strategy's answer, unchecked: it may hold NaN, absurd numbers and reversed ranges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proposal {
    pub target: Option<Target>,
    pub battery_w: Range,
    pub ac_w: Range,
    /// Held by the battery within its range; export beyond that is curtailed.
    pub grid_w: Range,
    /// A cap on all of the site's PV, and the PV setting when off-grid.
    pub pv_max_w: Option<f64>,
    /// A virtual meter's phases, import positive, for the meter feed.
    pub meter_w: Option<[f64; 3]>,
    pub charge_limit_a: Option<f64>,
    pub discharge_limit_a: Option<f64>,
    pub reason: String,
    pub metrics: Vec<(String, f64)>,
}

/// What a strategy declares that it may ask for, so that `check` can hold it against the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Battery,
    Ac,
    AcPhases,
    OffGrid,
    Curtailment,
    MeterFeed,
    Prices,
}

/// Prices and forecasts from the present slot on, in order, without overlaps.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outlook {
    pub prices: Vec<PriceSlot>,
    pub forecast: Vec<ForecastSlot>,
}

/// Prices per kWh, with fees and tax. Times are Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PriceSlot {
    pub start: i64,
    pub end: i64,
    pub buy: f64,
    pub sell: f64,
    /// Not published yet, or stale: the host's estimate.
    #[serde(default)]
    pub estimated: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForecastSlot {
    pub start: i64,
    pub end: i64,
    pub load_w: f64,
    pub pv_w: f64,
    /// Equally likely values of load minus PV. Empty where the forecast has no spread.
    #[serde(default)]
    pub net_samples_w: Vec<f64>,
}

/// What a strategy means to do, for people to read.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Plan {
    pub summary: String,
    pub slots: Vec<PlanSlot>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PlanSlot {
    pub start: i64,
    pub end: i64,
    pub battery_w: f64,
    pub grid_w: f64,
    /// At the slot's end.
    pub soc_pct: f64,
    pub action: String,
}

/// Why a strategy gave no proposal.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StrategyFailure {
    /// It said so itself, and runs on.
    #[error("{0}")]
    Reported(String),
    /// A trap, or exhausted fuel or memory.
    #[error("{0}")]
    Crashed(String),
    #[error("it was still running after the {} ms that the strategies have together", .0.as_millis())]
    TooSlow(Duration),
}

/// A strategy as the control cycle sees it.
pub trait Strategy: Send {
    fn name(&self) -> &str;

    /// Returns within its fuel and the deadline, and never waits for a disk, a compiler or a planner.
    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, StrategyFailure>;

    fn plan(&self) -> Option<Arc<Plan>> {
        None
    }

    /// Why its plans fail, once more than one in a row has.
    fn failing_plans(&self) -> Option<&str> {
        None
    }
}
