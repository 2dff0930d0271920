//! Everything known about the site now: the devices' values, what was pushed in, and their sums.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::bms::Bms;
use super::cadence::Cadence;
use super::device::DeviceValues;
use super::snapshot::{Reading, Snapshot};
use crate::config::{Config, DeviceId, Wiring};
use crate::profile::{Quantity, tidy};

pub struct Values {
    pub devices: Vec<DeviceValues>,
    pub wiring: Wiring,
    /// The grid's power, and its phases'.
    pub pushed_meter: Option<Expiring<(f64, Option<[f64; 3]>)>>,
    pub pushed_bms: Option<Expiring<Bms>>,
    pub pushed_inputs: HashMap<String, Expiring<f64>>,
    /// Control has found that the meter does not tell the truth, so the grid is unknown.
    pub is_meter_unsound: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Expiring<T> {
    pub value: T,
    pub at: Instant,
    pub valid_for: Duration,
}

impl<T: Copy> Expiring<T> {
    pub fn get(&self, now: Instant) -> Option<(T, Duration)> {
        let age = now.saturating_duration_since(self.at);
        (age < self.valid_for).then_some((self.value, age))
    }
}

/// `None` if there is no part, or one is missing.
fn sum(parts: impl Iterator<Item = Option<Reading>>) -> Option<Reading> {
    let add = |a: Option<Reading>, b: Option<Reading>| {
        a.zip(b).map(|(a, b)| Reading { value: tidy(a.value + b.value), age: a.age.max(b.age) })
    };
    parts.reduce(add).flatten()
}

impl Values {
    pub fn new(config: &Config) -> Self {
        let device = |(id, device)| DeviceValues::new(device, &Cadence::of(config, id));
        Self {
            devices: config.devices.iter().enumerate().map(device).collect(),
            wiring: config.wiring.clone(),
            pushed_meter: None,
            pushed_bms: None,
            pushed_inputs: HashMap::new(),
            is_meter_unsound: false,
        }
    }

    pub fn snapshot(&self, now: Instant) -> Snapshot {
        self.snapshot_with(&self.wiring.hybrids, now)
    }

    /// For control, which moves one battery: any other counts as part of the load.
    pub fn snapshot_for(&self, inverter: DeviceId, now: Instant) -> Snapshot {
        let own = [inverter];
        let batteries = if self.wiring.hybrids.contains(&inverter) { &own[..] } else { &[] };
        Snapshot {
            inverter_w: self.inverter_w(inverter, now),
            ..self.snapshot_with(batteries, now)
        }
    }

    fn snapshot_with(&self, batteries: &[DeviceId], now: Instant) -> Snapshot {
        let wiring = &self.wiring;
        let grid_w = self.grid(Quantity::GridW, now);
        let battery_w = self.sum(batteries, Quantity::BatteryW, now);
        let pv_w = sum(self.pv_parts(now));
        let has_pv = self.pv_parts(now).next().is_some();
        let parts =
            [Some(grid_w), (!batteries.is_empty()).then_some(battery_w), has_pv.then_some(pv_w)];
        let inverters = wiring.hybrids.iter().chain(&wiring.pv_inverters);
        Snapshot {
            grid_w,
            grid_phases_w: Quantity::PHASES.map(|phase| self.grid(phase, now)),
            battery_w,
            inverter_w: sum(inverters.map(|id| self.inverter_w(*id, now))),
            pv_w,
            load_w: sum(parts.into_iter().flatten()),
            soc_pct: self.soc_pct(batteries, now),
        }
    }

    fn sum(&self, devices: &[DeviceId], quantity: Quantity, now: Instant) -> Option<Reading> {
        sum(devices.iter().map(|id| self.devices[*id].quantity(quantity, now)))
    }

    fn inverter_w(&self, id: DeviceId, now: Instant) -> Option<Reading> {
        let device = &self.devices[id];
        let is_all_pv =
            !device.supplies(Quantity::InverterW) && self.wiring.pv_inverters.contains(&id);
        device.quantity(if is_all_pv { Quantity::PvW } else { Quantity::InverterW }, now)
    }

    pub fn grid(&self, quantity: Quantity, now: Instant) -> Option<Reading> {
        self.metered(quantity, now).filter(|_| !self.is_meter_unsound)
    }

    /// What the meter says, sound or not.
    pub fn metered(&self, quantity: Quantity, now: Instant) -> Option<Reading> {
        if !self.wiring.grid_pushed {
            return self.sum(&self.wiring.grid, quantity, now);
        }
        let ((total_w, phases_w), age) = self.pushed_meter?.get(now)?;
        let phase = Quantity::PHASES.iter().position(|phase| *phase == quantity);
        Some(Reading { value: phase.map_or(Some(total_w), |phase| Some(phases_w?[phase]))?, age })
    }

    /// The PV that is measured now. A sleeping inverter's is left out.
    pub fn known_pv_w(&self, now: Instant) -> f64 {
        self.pv_parts(now).flatten().map(|part| part.value).sum()
    }

    pub fn pv_parts(&self, now: Instant) -> impl Iterator<Item = Option<Reading>> {
        let wiring = &self.wiring;
        let inverters =
            wiring.hybrids.iter().chain(&wiring.pv_inverters).map(|id| &self.devices[*id]);
        let own = inverters.filter(|device| device.supplies(Quantity::PvW));
        // Generation flows out through its meter.
        let metered =
            wiring.pv_meters.iter().map(move |id| self.devices[*id].quantity(Quantity::GridW, now));
        own.map(move |device| device.quantity(Quantity::PvW, now)).chain(
            metered.map(|power| power.map(|power| Reading { value: 0.0 - power.value, ..power })),
        )
    }

    /// Whether the battery is known through a BMS of its own, and not through the inverter.
    pub fn has_bms(&self) -> bool {
        self.wiring.bms_pushed || self.wiring.bms.is_some()
    }

    pub fn soc_pct(&self, batteries: &[DeviceId], now: Instant) -> Option<Reading> {
        match self.wiring.bms {
            Some(bms) => self.devices[bms].quantity(Quantity::SocPct, now),
            None if self.wiring.bms_pushed => {
                self.pushed_bms?.get(now).map(|(bms, age)| Reading { value: bms.soc_pct, age })
            }
            None => {
                let total = self.sum(batteries, Quantity::SocPct, now)?;
                Some(Reading { value: tidy(total.value / batteries.len() as f64), ..total })
            }
        }
    }

    /// `None` unless every value is fresh.
    pub fn bms(&self, now: Instant) -> Option<Bms> {
        let Some(id) = self.wiring.bms else { return Some(self.pushed_bms?.get(now)?.0) };
        let device = &self.devices[id];
        let get = |quantity| Some(device.quantity(quantity, now)?.value);
        let optional = |quantity| if device.supplies(quantity) { get(quantity) } else { Some(0.0) };
        Some(Bms {
            soc_pct: get(Quantity::SocPct)?,
            soh_pct: get(Quantity::SohPct)?,
            battery_v: get(Quantity::BatteryV)?,
            battery_a: get(Quantity::BatteryA)?,
            battery_temp_c: get(Quantity::BatteryTempC)?,
            charge_limit_a: get(Quantity::ChargeLimitA)?,
            discharge_limit_a: get(Quantity::DischargeLimitA)?,
            charge_limit_v: get(Quantity::ChargeLimitV)?,
            discharge_limit_v: get(Quantity::DischargeLimitV)?,
            force_charge: optional(Quantity::ForceCharge)? != 0.0,
            error_bits: optional(Quantity::ErrorBits)? as u32,
            protection_bits: optional(Quantity::ProtectionBits)? as u32,
            warning_bits: optional(Quantity::WarningBits)? as u32,
        })
    }
}
