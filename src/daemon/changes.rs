//! Overrides and values from outside, checked and applied.

use std::time::Duration;

use super::engine::Engine;
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::config::PUSHED;
use crate::site::{Bms, Expiring};
use crate::status::{Change, Pushed};

const MAX_INPUTS: usize = 256;
const LONGEST_METER: Duration = Duration::from_secs(60);
const LONGEST_BMS: Duration = Duration::from_secs(300);
pub const LONGEST_OTHER: Duration = Duration::from_secs(7 * 86_400);

impl Engine {
    /// Prices, forecasts and the list of problems are not the engine's, and never come here.
    pub fn apply(&mut self, change: Change, now: Stamp) -> Result<(), String> {
        let controller =
            self.controller.as_mut().ok_or("this site only logs: it has no [control] table");
        let event = match change {
            Change::Override { action, power_w, duration } => {
                let event = controller?.set_override(action, power_w, duration, now.mono);
                Some(event.map_err(|error| error.to_string())?)
            }
            Change::ClearOverride => controller?.clear_override(),
            Change::Resume => controller?.resume(now.mono),
            Change::Dismiss { .. } => None,
            Change::Push { values, valid_for } => return self.push(values, valid_for, now),
        };
        self.out.records.events.extend(event);
        Ok(())
    }

    fn push(&mut self, pushed: Pushed, valid_for: Duration, now: Stamp) -> Result<(), String> {
        let mut values = lock(&self.site.values);
        let not_wired = |key: &str| {
            Err(format!("the site file does not have `{key} = \"{PUSHED}\"` under [control]"))
        };
        match pushed {
            Pushed::Meter { .. } if !values.wiring.grid_pushed => return not_wired("meter"),
            Pushed::Meter { grid_w, phases_w } => {
                check_meter(grid_w, phases_w)?;
                values.pushed_meter =
                    Some(expiring((grid_w, phases_w), valid_for, LONGEST_METER, now)?);
            }
            Pushed::Bms(_) if !values.wiring.bms_pushed => return not_wired("bms"),
            Pushed::Bms(bms) => {
                values.pushed_bms = Some(expiring(check_bms(bms)?, valid_for, LONGEST_BMS, now)?)
            }
            Pushed::Input { name, value } => {
                values
                    .pushed_inputs
                    .retain(|known, input| *known != name && input.get(now.mono).is_some());
                if values.pushed_inputs.len() >= MAX_INPUTS || name.len() > 64 || !value.is_finite()
                {
                    return Err(format!(
                        "there are at most {MAX_INPUTS} inputs, each a finite number with a name of up to 64 bytes"
                    ));
                }
                values.pushed_inputs.insert(name, expiring(value, valid_for, LONGEST_OTHER, now)?);
                return Ok(());
            }
            Pushed::Prices(_) | Pushed::Forecast(_) => return Ok(()),
        }
        drop(values);
        self.site.record(None, now, &mut self.out.records);
        Ok(())
    }
}

fn expiring<T>(
    value: T,
    valid_for: Duration,
    longest: Duration,
    now: Stamp,
) -> Result<Expiring<T>, String> {
    if valid_for.is_zero() || valid_for > longest {
        return Err(format!(
            "these values hold for at most {}",
            humantime::format_duration(longest)
        ));
    }
    Ok(Expiring { value, at: now.mono, valid_for })
}

fn check_meter(grid_w: f64, phases_w: Option<[f64; 3]>) -> Result<(), String> {
    if !phases_w.iter().flatten().chain([&grid_w]).all(|power_w| power_w.abs() <= 1e7) {
        return Err("a meter's power is at most 10 MW".to_owned());
    }
    let sum_w = phases_w.map_or(grid_w, |phases_w| phases_w.iter().sum());
    if (sum_w - grid_w).abs() > 100.0 + 0.05 * grid_w.abs() {
        return Err(format!("the phases add up to {sum_w} W, not to {grid_w} W"));
    }
    Ok(())
}

fn check_bms(bms: Bms) -> Result<Bms, String> {
    let ranges = [
        ("soc_pct", bms.soc_pct, 0.0..=100.0),
        ("soh_pct", bms.soh_pct, 0.0..=100.0),
        ("battery_v", bms.battery_v, 1.0..=1500.0),
        ("battery_a", bms.battery_a, -3000.0..=3000.0),
        ("battery_temp_c", bms.battery_temp_c, -60.0..=150.0),
        ("charge_limit_a", bms.charge_limit_a, 0.0..=3000.0),
        ("discharge_limit_a", bms.discharge_limit_a, 0.0..=3000.0),
        ("charge_limit_v", bms.charge_limit_v, 0.0..=1500.0),
        ("discharge_limit_v", bms.discharge_limit_v, 0.0..=1500.0),
    ];
    match ranges.into_iter().find(|(_, value, range)| !range.contains(value)) {
        Some((name, value, range)) => {
            Err(format!("`{name}` is {value}; it takes {} to {}", range.start(), range.end()))
        }
        None => Ok(bms),
    }
}
