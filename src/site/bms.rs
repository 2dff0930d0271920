//! What a battery management system reports, from a device or pushed in.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bms {
    pub soc_pct: f64,
    pub soh_pct: f64,
    pub battery_v: f64,
    /// Positive: discharge.
    pub battery_a: f64,
    pub battery_temp_c: f64,
    pub charge_limit_a: f64,
    pub discharge_limit_a: f64,
    pub charge_limit_v: f64,
    pub discharge_limit_v: f64,
    #[serde(default)]
    pub force_charge: bool,
    /// The three bit sets are laid out as `docs/profiles.md` lists.
    #[serde(default)]
    pub error_bits: u32,
    #[serde(default)]
    pub protection_bits: u32,
    #[serde(default)]
    pub warning_bits: u32,
}
