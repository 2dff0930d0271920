//! The faults of the plant itself: its meter, its battery, its counters and the grid.

use std::time::Duration;

use super::fault_injector::{apply, inverter};
use super::faults::{BATTERY_POWER, Fault, PV_COUNTER, SOC};
use super::rig::Rig;
use super::site::{INVERTER, METER};
use crate::sim::{Battery, Sensor};
use crate::status::Change;

pub fn meter(rig: &mut Rig) -> &mut Sensor {
    &mut rig.world.device(METER).unwrap().sensor
}

pub fn begin(fault: Fault, rig: &mut Rig, rng: &mut fastrand::Rng) {
    match fault {
        Fault::FrozenMeter => meter(rig).is_frozen = true,
        Fault::ReversedMeter => meter(rig).grid_gain = -1.0,
        Fault::SlowMeter if rng.bool() => meter(rig).interval = Duration::from_millis(5100),
        Fault::SlowMeter => meter(rig).delay = Duration::from_secs(3),
        Fault::ColdBattery => rig.world.house.battery.max_charge_w = [0.0, 800.0][rng.usize(..2)],
        Fault::GridDown => rig.world.house.is_grid_down = true,
        Fault::ChargeRequest => rig.world.house.battery.asks_for_charge = true,
        Fault::Glitch => {
            let torn = [(BATTERY_POWER, 0), (BATTERY_POWER + 1, 0xFFFF)];
            let glitches = [&[(SOC, 0)][..], &[(SOC, 10_000)], &torn];
            inverter(rig).glitches.extend(glitches[rng.usize(..3)].iter().copied());
        }
        Fault::StuckCounter => {
            for address in [PV_COUNTER, PV_COUNTER + 1] {
                let word = rig.world.get(INVERTER, address).unwrap();
                inverter(rig).pinned.insert(address, word);
            }
        }
        _ => unreachable!("{fault:?} is no fault of the plant"),
    }
}

pub fn end(fault: Fault, rig: &mut Rig) {
    match fault {
        Fault::FrozenMeter => meter(rig).is_frozen = false,
        Fault::ReversedMeter => {
            meter(rig).grid_gain = 1.0;
            apply(rig, Change::Resume);
        }
        Fault::SlowMeter => (meter(rig).interval, meter(rig).delay) = Default::default(),
        Fault::ColdBattery => {
            rig.world.house.battery.max_charge_w = Battery::default().max_charge_w;
        }
        Fault::GridDown => rig.world.house.is_grid_down = false,
        Fault::ChargeRequest => rig.world.house.battery.asks_for_charge = false,
        Fault::Glitch => inverter(rig).glitches.clear(),
        Fault::StuckCounter => inverter(rig).pinned.retain(|address, _| *address == SOC),
        _ => unreachable!("{fault:?} is no fault of the plant"),
    }
}
