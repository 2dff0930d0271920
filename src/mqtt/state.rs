//! The state topics' payloads: flat JSON objects, in which a missing value is `null`.

use serde_json::{Value as Json, json};

use super::Bridge;
use crate::common::point::Value;
use crate::common::printable;
use crate::status::{ControlStatus, ProblemStatus, SignalStatus, Status};

/// The longest state that Home Assistant takes.
const MAX_TEXT_CHARS: usize = 255;
const MAX_PROBLEMS: usize = 20;

/// Topics and payloads. A device is read only when its turn comes, so none waits in a queue.
pub fn messages(bridge: &Bridge) -> impl Iterator<Item = (String, Json)> {
    let (topics, status) = (&bridge.topics, bridge.daemon.status());
    let control = status.control.as_ref().map(|state| control(bridge, &status, state));
    let devices = bridge.devices.iter().map(|config| {
        let signals = bridge.daemon.signals(&config.name).unwrap_or_default();
        (topics.device(&config.name), device(signals))
    });
    let site = (topics.own("site"), site(&status));
    [site].into_iter().chain(control.map(|json| (topics.own("control"), json))).chain(devices)
}

fn text(text: &str) -> String {
    printable(text, MAX_TEXT_CHARS)
}

fn site(status: &Status) -> Json {
    let mut json = json!({ "time": status.clock_set.then_some(status.time) });
    for (name, measured) in &status.signals {
        json[name] = json!(measured.value);
    }
    let line = |problem: &ProblemStatus| text(&format!("{}: {}", problem.source, problem.text));
    let problems = || status.problems.iter().take(MAX_PROBLEMS);
    json["problems"] = problems().map(line).collect();
    json["problem_keys"] = problems().map(|problem| problem.key.clone()).collect();
    json
}

fn control(bridge: &Bridge, status: &Status, reported: &ControlStatus) -> Json {
    // What a stalled cycle last reported is no longer true.
    let stalled = status.stalled.clone().map(|reason| ControlStatus {
        state: "stalled".to_owned(),
        reason,
        ..Default::default()
    });
    let control = stalled.as_ref().unwrap_or(reported);
    let manual = control.manual.as_ref();
    let action = manual.map_or(json!("auto"), |manual| json!(manual.action));
    let mut json = json!({
        "state": control.state,
        "reason": text(&control.reason),
        "inverter_state": control.inverter_state,
        "decided_by": control.decided_by,
        "limited_by": control.limited_by,
        "mode": control.mode,
        "asked_w": control.asked_w.map(f64::round),
        "applied_w": control.applied_w.map(f64::round),
        "action": stalled.is_none().then_some(action),
        "remaining_s": manual.map(|manual| manual.remaining_s.ceil()),
    });
    if bridge.settings.overrides {
        let (preset, most_w) = (bridge.preset.borrow(), most_w(reported));
        json["preset_power_w"] = json!(preset.power_w().map_or(most_w, |w| w.min(most_w)));
        json["preset_duration_s"] = json!(preset.duration().as_secs_f64());
    }
    json
}

/// The most that an override can ask for.
pub fn most_w(control: &ControlStatus) -> f64 {
    control.max_charge_w.max(control.max_discharge_w)
}

fn device(signals: Vec<SignalStatus>) -> Json {
    let entry = |signal: SignalStatus| {
        let value = match (signal.value, signal.text) {
            (Some(Value::Text(value)), _) => json!(text(&value)),
            (Some(_), Some(meaning)) if signal.unit.is_none() => json!(text(&meaning)),
            (value, _) => json!(value),
        };
        (signal.name, value)
    };
    signals.into_iter().map(entry).collect()
}
