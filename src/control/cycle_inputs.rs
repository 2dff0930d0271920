//! One cycle's frozen view of the site, and whether it is good enough to act on.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::bounds::Currents;
use super::decider::Plant;
use super::response::Guidance;
use crate::common::lock;
use crate::config::DeviceId;
use crate::plugin::Lookup;
use crate::profile::{Kind, Quantity};
use crate::site::{Reading, Snapshot, Values};

pub struct CycleInputs {
    pub site: Snapshot,
    pub plant: Plant,
    pub stale: Option<Stale>,
}

impl CycleInputs {
    /// Readings older than `since_last_cycle` were used in that cycle already. `loss_w` is the
    /// running estimate of the inverter's conversion loss.
    pub fn freeze(
        values: &Values,
        inverter: DeviceId,
        since_last_cycle: Duration,
        loss_w: &mut f64,
        now: Instant,
    ) -> Self {
        let device = &values.devices[inverter];
        let own = |quantity| Some(device.quantity(quantity, now)?.value);
        let site = values.snapshot_for(inverter, now);
        let bms = values.bms(now);
        let rated_w = own(Quantity::RatedW).filter(|rated_w| *rated_w > 0.0);
        let currents = match bms {
            _ if !values.has_bms() => reported_currents(own),
            bms => Some(bms.unwrap_or_default()).map(|bms| Currents {
                battery_v: bms.battery_v,
                charge_a: bms.charge_limit_a,
                discharge_a: bms.discharge_limit_a,
            }),
        };
        let pv_w = own(Quantity::PvW).unwrap_or(0.0);
        // The three are not read at one moment, so only their long-run difference is the loss.
        if let Some((ac, battery)) = site.inverter_w.zip(site.battery_w) {
            let most_w = 0.05 * (pv_w + battery.value.abs());
            *loss_w += ((pv_w + battery.value - ac.value).clamp(-most_w, most_w) - *loss_w) / 16.0;
        }
        let is_old = |reading: &Reading| reading.age >= since_last_cycle;
        let plant = Plant {
            own_pv_w: pv_w - loss_w.max(0.0).round(),
            known_pv_w: values.known_pv_w(now),
            rated_w,
            currents,
            out_of_step: [site.grid_w, site.battery_w].iter().flatten().any(is_old),
            asks_for_charge: asks_for_charge(values, inverter, now),
            ..Plant::default()
        };
        Self { site, plant, stale: stale(values, inverter, now) }
    }

    pub fn follow(&mut self, guidance: Guidance) {
        (self.plant.probe_w, self.plant.least_taken_w) = (guidance.probe_w, guidance.least_taken_w);
        let site = &mut self.site;
        let Some((grid_w, metered)) = guidance.grid_w.zip(site.grid_w) else { return };
        let change_w = grid_w - metered.value;
        for total in [&mut site.grid_w, &mut site.load_w].into_iter().flatten() {
            total.value += change_w;
        }
        for phase in site.grid_phases_w.iter_mut().flatten() {
            phase.value += change_w / 3.0;
        }
    }
}

pub fn is_grid_down(values: &Values, inverter: DeviceId, now: Instant) -> bool {
    values.devices[inverter].quantity(Quantity::GridDown, now).is_some_and(|flag| flag.value != 0.0)
}

/// Whether the BMS asks for a forced charge, itself or through the inverter.
pub fn asks_for_charge(values: &Values, inverter: DeviceId, now: Instant) -> bool {
    if values.has_bms() {
        return values.bms(now).is_some_and(|bms| bms.force_charge);
    }
    let flag = values.devices[inverter].quantity(Quantity::ForceCharge, now);
    flag.is_some_and(|flag| flag.value != 0.0)
}

/// What is missing at this time, of all that this site is wired to measure. For a time to come, it
/// tells what will be if nothing is read before.
pub fn stale(values: &Values, inverter: DeviceId, at: Instant) -> Option<Stale> {
    let (wiring, device) = (&values.wiring, &values.devices[inverter]);
    let lacks = |quantity| device.quantity(quantity, at).is_none();
    let has_battery = device.profile.kind == Kind::Hybrid;
    let has_grid = wiring.grid_pushed || !wiring.grid.is_empty();
    let what = if has_grid && values.grid(Quantity::GridW, at).is_none() {
        "the grid meter"
    } else if values.has_bms() && values.bms(at).is_none() {
        "the BMS"
    } else if has_battery && lacks(Quantity::BatteryW) {
        "the battery's power"
    } else if has_battery && !values.has_bms() && lacks(Quantity::SocPct) {
        "the battery's charge"
    } else if device.supplies(Quantity::PvW) && lacks(Quantity::PvW) {
        "the inverter's PV"
    } else if device.formula_inputs.iter().any(|id| device.age(*id, at).is_none()) {
        "the settings that commands depend on"
    } else if device.quantity(Quantity::RatedW, at).is_none_or(|rated| rated.value <= 0.0) {
        "the inverter's rated power (set `rated_w`)"
    } else {
        return None;
    };
    Some(Stale(what))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no fresh reading of {0}")]
pub struct Stale(&'static str);

/// An inverter that talks to its BMS enforces these itself, so they may be unknown.
fn reported_currents(own: impl Fn(Quantity) -> Option<f64>) -> Option<Currents> {
    Some(Currents {
        battery_v: own(Quantity::BatteryV).filter(|volts| *volts > 0.0)?,
        charge_a: own(Quantity::ChargeLimitA).unwrap_or(f64::INFINITY),
        discharge_a: own(Quantity::DischargeLimitA).unwrap_or(f64::INFINITY),
    })
}

/// Values by name, as of one moment. No reading arrives while strategies run, so it is frozen too.
pub struct Named {
    pub values: Arc<Mutex<Values>>,
    pub now: Instant,
}

impl Lookup for Named {
    fn device_signal(&self, device: &str, signal: &str) -> Option<Reading> {
        let values = lock(&self.values);
        let device = values.devices.iter().find(|known| known.name == device)?;
        let id = device.profile.signals.iter().position(|known| *known.name == *signal)?;
        Some(Reading { value: device.number(id, self.now)?, age: device.age(id, self.now)? })
    }

    fn outside_value(&self, name: &str) -> Option<Reading> {
        let (value, age) = lock(&self.values).pushed_inputs.get(name)?.get(self.now)?;
        Some(Reading { value, age })
    }
}
