//! From a message under `set/` to a change. What the site file has not enabled is refused.

use super::Bridge;
use crate::status::{Action, Change};

const UNKNOWN: &str = "there is no such command; use override, action, preset, prices, forecast, \
    meter, bms or input/NAME";

/// Whether `overrides` governs this command, and not `outside_values`.
pub fn steers(command: &str) -> bool {
    matches!(command, "override" | "action" | "preset")
}

/// `command` is what follows `set/`. The error is for the sender.
pub fn obey(bridge: &Bridge, command: &str, payload: &[u8]) -> Result<(), String> {
    let (what, key, is_enabled) = if steers(command) {
        ("no overrides", "overrides", bridge.settings.overrides)
    } else {
        ("only override, action and preset", "outside_values", bridge.settings.outside_values)
    };
    if !is_enabled {
        return Err(format!("this site takes {what}; see `{key}` in its [mqtt] table"));
    }
    let change = match command {
        "preset" => return bridge.preset.borrow_mut().update(payload),
        "action" => action(bridge, payload),
        "override" => Change::parse_override(payload),
        "prices" => Change::parse_prices(payload),
        "forecast" => Change::parse_forecast(payload),
        "meter" => Change::parse_meter(payload),
        "bms" => Change::parse_bms(payload),
        _ => Change::parse_input(command.strip_prefix("input/").ok_or(UNKNOWN)?, payload),
    };
    bridge.daemon.apply(change?)
}

fn action(bridge: &Bridge, word: &[u8]) -> Result<Change, String> {
    let preset = bridge.preset.borrow();
    let start = |action, power_w| Change::Override { action, power_w, duration: preset.duration() };
    match word.trim_ascii() {
        b"charge" => Ok(start(Action::Charge, preset.power_w())),
        b"discharge" => Ok(start(Action::Discharge, preset.power_w())),
        b"hold" => Ok(start(Action::Hold, None)),
        b"auto" => Ok(Change::ClearOverride),
        b"resume" => Ok(Change::Resume),
        _ => Err("send one word: charge, discharge, hold, auto or resume".to_owned()),
    }
}
