//! The fixed words between the host and a profile: what it supplies and what it is asked.

use serde::{Deserialize, Serialize};

use super::SignalId;
use super::expr::Expr;
use crate::common::point::Name;

/// A key of `[site]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Quantity {
    GridW,
    GridL1W,
    GridL2W,
    GridL3W,
    BatteryW,
    InverterW,
    PvW,
    SocPct,
    ImportKwh,
    ExportKwh,
    PvKwh,
    LoadKwh,
    ChargeKwh,
    DischargeKwh,
    RatedW,
    MeterFault,
    GridDown,
    BatteryV,
    ChargeLimitA,
    DischargeLimitA,
    SohPct,
    BatteryA,
    BatteryTempC,
    ChargeLimitV,
    DischargeLimitV,
    ForceCharge,
    ErrorBits,
    ProtectionBits,
    WarningBits,
}

impl Quantity {
    pub const COUNT: usize = Self::WarningBits as usize + 1;
    pub const PHASES: [Self; 3] = [Self::GridL1W, Self::GridL2W, Self::GridL3W];
    /// What a BMS must supply before it can be fed to an inverter.
    pub const OF_A_BMS: [Self; 9] = [
        Self::SocPct,
        Self::SohPct,
        Self::BatteryV,
        Self::BatteryA,
        Self::BatteryTempC,
        Self::ChargeLimitA,
        Self::DischargeLimitA,
        Self::ChargeLimitV,
        Self::DischargeLimitV,
    ];
    pub const OPTIONAL_OF_A_BMS: [Self; 4] =
        [Self::ForceCharge, Self::ErrorBits, Self::ProtectionBits, Self::WarningBits];

    /// Whether it is the grid's power, or a phase's.
    pub fn is_metered(self) -> bool {
        self == Self::GridW || Self::PHASES.contains(&self)
    }

    pub fn key(self) -> String {
        toml::Value::try_from(self).ok().and_then(|key| key.try_into().ok()).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CommandKind {
    Battery,
    Ac,
    AcPhases,
    OffGrid,
    PvLimit,
    General,
}

impl CommandKind {
    pub fn key(self) -> &'static str {
        match self {
            Self::Battery => "battery",
            Self::Ac => "ac",
            Self::AcPhases => "ac_phases",
            Self::OffGrid => "off_grid",
            Self::PvLimit => "pv_limit",
            Self::General => "general",
        }
    }

    pub(super) fn given(self) -> Vec<&'static str> {
        let own: &[&str] = match self {
            Self::Battery => &[
                "cmd.battery_w",
                "cmd.ac_min_w",
                "cmd.ac_max_w",
                "cmd.battery_first",
                "cmd.export_max_w",
            ],
            Self::Ac => &["cmd.ac_w"],
            Self::AcPhases => &["cmd.l1_w", "cmd.l2_w", "cmd.l3_w"],
            Self::OffGrid | Self::PvLimit => &["cmd.pv_max_w"],
            Self::General => &["cmd.export_max_w"],
        };
        [own, &["cmd.rated_w", "cmd.max_charge_w", "cmd.max_discharge_w"]].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FeedKind {
    Meter,
    Bms,
}

impl FeedKind {
    pub const METER_VALUES: [&str; 5] =
        ["feed.ok", "feed.w", "feed.l1_w", "feed.l2_w", "feed.l3_w"];
    pub const BMS_VALUES: [&str; 16] = [
        "feed.ok",
        "feed.charge_allowed",
        "feed.discharge_allowed",
        "feed.soc_pct",
        "feed.soh_pct",
        "feed.battery_v",
        "feed.battery_a",
        "feed.battery_temp_c",
        "feed.charge_limit_a",
        "feed.discharge_limit_a",
        "feed.charge_limit_v",
        "feed.discharge_limit_v",
        "feed.force_charge",
        "feed.error_bits",
        "feed.protection_bits",
        "feed.warning_bits",
    ];

    pub fn key(self) -> &'static str {
        match self {
            Self::Meter => "meter",
            Self::Bms => "bms",
        }
    }

    pub(super) fn given(self) -> &'static [&'static str] {
        match self {
            Self::Meter => &Self::METER_VALUES,
            Self::Bms => &Self::BMS_VALUES,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Assignment {
    pub signal: SignalId,
    pub value: Assigned,
    /// It is left out while this gives 0.
    pub when: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum Assigned {
    Number(Expr),
    Text(Name),
}
