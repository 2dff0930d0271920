//! The site signals at one moment. `load_w = pv_w + battery_w + grid_w`.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub value: f64,
    pub age: Duration,
}

impl Reading {
    pub fn fresh(value: f64) -> Self {
        Self { value, age: Duration::ZERO }
    }
}

/// A value that is missing or stale is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// Positive: import.
    pub grid_w: Option<Reading>,
    pub grid_phases_w: [Option<Reading>; 3],
    /// Positive: discharge.
    pub battery_w: Option<Reading>,
    /// Positive: the inverter delivers AC.
    pub inverter_w: Option<Reading>,
    pub pv_w: Option<Reading>,
    pub load_w: Option<Reading>,
    pub soc_pct: Option<Reading>,
}

impl Snapshot {
    /// The signals under their public names.
    pub fn named(&self) -> [(&'static str, Option<Reading>); 9] {
        let [l1, l2, l3] = self.grid_phases_w;
        [
            ("grid_w", self.grid_w),
            ("grid_l1_w", l1),
            ("grid_l2_w", l2),
            ("grid_l3_w", l3),
            ("battery_w", self.battery_w),
            ("inverter_w", self.inverter_w),
            ("pv_w", self.pv_w),
            ("load_w", self.load_w),
            ("soc_pct", self.soc_pct),
        ]
    }
}
