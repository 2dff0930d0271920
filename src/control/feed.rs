//! The values that keep the inverter's watchdog satisfied. Nothing is made up: what is stale is
//! sent as bad, with zeros.

use std::time::Instant;

use crate::profile::{FeedKind, Quantity};
use crate::site::{Bms, DeviceValues, Values};

pub type FeedValues = Vec<(&'static str, f64)>;

/// The grid meter's phases. A meter that has only a total has it spread evenly.
pub fn measured_phases_w(values: &Values, now: Instant) -> Option<[f64; 3]> {
    // The inverter's own meter registers only mirror what it is fed.
    if values.wiring.inverter.is_some_and(|inverter| values.wiring.grid.contains(&inverter)) {
        return None;
    }
    let total_w = values.grid(Quantity::GridW, now)?.value;
    let meters = || values.wiring.grid.iter().map(|id| &values.devices[*id]);
    let has_phases = |meter: &DeviceValues| {
        meter.supplies(Quantity::GridL3W)
            && !Quantity::PHASES.iter().all(|own| meter.leaves_out(*own, now))
    };
    let phases_w =
        Quantity::PHASES.map(|phase| values.grid(phase, now).map(|reading| reading.value));
    match (phases_w, Quantity::PHASES.map(|phase| meters().any(|meter| meter.supplies(phase)))) {
        ([Some(l1), Some(l2), Some(l3)], _) => Some([l1, l2, l3]),
        (_, [true, false, false]) => Some([total_w, 0.0, 0.0]),
        _ if meters().all(has_phases) && !values.wiring.grid_pushed => None,
        _ => Some([total_w / 3.0; 3]),
    }
}

/// When the oldest of the readings behind [`measured_phases_w`] was made.
pub fn metered_at(values: &Values, now: Instant) -> Option<Instant> {
    measured_phases_w(values, now)?;
    let quantities = Quantity::PHASES.into_iter().chain([Quantity::GridW]);
    let ages = quantities.filter_map(|quantity| Some(values.grid(quantity, now)?.age));
    now.checked_sub(ages.max()?)
}

pub fn meter(phases_w: Option<[f64; 3]>, invert: bool) -> FeedValues {
    let [l1, l2, l3] = phases_w.unwrap_or_default().map(|w| (if invert { -w } else { w }).round());
    let ok = f64::from(u8::from(phases_w.is_some()));
    FeedKind::METER_VALUES.into_iter().zip([ok, l1 + l2 + l3, l1, l2, l3]).collect()
}

/// `caps_a` are the strategies' limits for charging and discharging, which can only tighten.
pub fn bms(reported: Option<Bms>, caps_a: (Option<f64>, Option<f64>)) -> FeedValues {
    let bms = reported.unwrap_or_default();
    let charge_a = bms.charge_limit_a.min(caps_a.0.unwrap_or(f64::INFINITY)).max(0.0);
    let discharge_a = bms.discharge_limit_a.min(caps_a.1.unwrap_or(f64::INFINITY)).max(0.0);
    let flag = |holds: bool| f64::from(u8::from(holds));
    let values = [
        flag(reported.is_some()),
        flag(charge_a > 0.0),
        flag(discharge_a > 0.0),
        bms.soc_pct,
        bms.soh_pct,
        bms.battery_v,
        bms.battery_a,
        bms.battery_temp_c,
        charge_a,
        discharge_a,
        bms.charge_limit_v,
        bms.discharge_limit_v,
        flag(bms.force_charge),
        bms.error_bits.into(),
        bms.protection_bits.into(),
        bms.warning_bits.into(),
    ];
    FeedKind::BMS_VALUES.into_iter().zip(values).collect()
}
