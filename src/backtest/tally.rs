//! The figures of one run. Its fields are the JSON's.

use serde::Serialize;

use super::replay::Step;
use crate::plugin::Limits;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Tally {
    pub strategy: String,
    pub cost: f64,
    /// Against having no battery.
    pub savings: f64,
    pub import_kwh: f64,
    pub export_kwh: f64,
    pub curtailed_kwh: f64,
    /// The share of the load that was not imported.
    pub self_sufficiency_pct: f64,
    /// What the battery delivered, over its capacity.
    pub cycles: f64,
    pub peak_import_w: f64,
    /// `None` where the site file names no inverter.
    pub persistent_writes: Option<u64>,
    pub end_soc_pct: Option<f64>,
    #[serde(skip)]
    load_kwh: f64,
    #[serde(skip)]
    discharge_kwh: f64,
}

impl Tally {
    pub fn new(strategy: String) -> Self {
        Self { strategy, ..Self::default() }
    }

    pub fn add(&mut self, step: &Step) {
        let kwh = |power_w: f64| if power_w > 0.0 { power_w / 1000.0 * step.hours() } else { 0.0 };
        self.cost += step.cost();
        self.import_kwh += kwh(step.grid_w());
        self.export_kwh += kwh(-step.grid_w());
        self.curtailed_kwh += kwh(step.curtailed_w);
        self.load_kwh += kwh(step.row.load_w);
        self.discharge_kwh += kwh(step.battery_w);
        self.peak_import_w = self.peak_import_w.max(step.grid_w());
        self.self_sufficiency_pct =
            (100.0 - 100.0 * self.import_kwh / self.load_kwh.max(1e-9)).max(0.0);
    }

    pub fn finish(self, limits: &Limits, soc_pct: f64, persistent_writes: Option<u64>) -> Self {
        Self {
            cycles: self.discharge_kwh / limits.capacity_kwh,
            end_soc_pct: Some(soc_pct),
            persistent_writes,
            ..self
        }
    }
}
