//! Which Home Assistant entities a site has, and what each means there.

use serde_json::{Value as Json, json};

use super::state::most_w;
use super::topics::Topics;
use crate::profile::{Rate, Signal};
use crate::status::ControlStatus;

pub struct Entity {
    pub component: &'static str,
    /// Its lasting name among the entities of one state topic.
    pub key: String,
    /// The entity is unavailable while this key of the state is `null` or absent.
    pub needs: String,
    /// Discovery settings. Those that are `null` are left out.
    pub settings: Json,
}

impl Entity {
    fn new(component: &'static str, key: &str, needs: &str, settings: Json) -> Self {
        Self { component, key: key.to_owned(), needs: needs.to_owned(), settings }
    }

    fn sensor(key: &str, name: &str) -> Self {
        let template = format!("{{{{ value_json.get({}) }}}}", json!(key));
        Self::new("sensor", key, key, json!({ "name": name, "value_template": template }))
    }

    fn with(mut self, setting: &str, value: impl Into<Json>) -> Self {
        self.settings[setting] = value.into();
        self
    }

    fn measuring(self, unit: Option<&str>, state_class: Option<&str>) -> Self {
        self.with("unit_of_measurement", unit)
            .with("device_class", unit.and_then(device_class))
            .with("state_class", state_class)
    }

    fn in_watts(self) -> Self {
        self.measuring(Some("W"), Some("measurement")).with("suggested_display_precision", 0)
    }
}

/// Home Assistant refuses a class whose unit it does not know, so other units get none.
fn device_class(unit: &str) -> Option<&'static str> {
    Some(match unit {
        "W" => "power",
        "VA" => "apparent_power",
        "var" => "reactive_power",
        "kWh" => "energy",
        "V" => "voltage",
        "A" => "current",
        "Hz" => "frequency",
        "°C" => "temperature",
        _ => return None,
    })
}

pub fn site_signal(key: &str) -> Entity {
    let name = match key {
        "grid_w" => "Grid power",
        "grid_l1_w" => "Grid power L1",
        "grid_l2_w" => "Grid power L2",
        "grid_l3_w" => "Grid power L3",
        "battery_w" => "Battery power",
        "inverter_w" => "Inverter power",
        "pv_w" => "Solar power",
        "load_w" => "Load power",
        "soc_pct" => "Battery level",
        "import_kwh" => "Grid import",
        "export_kwh" => "Grid export",
        "pv_kwh" => "Solar energy",
        "charge_kwh" => "Battery charged",
        "discharge_kwh" => "Battery discharged",
        "load_kwh" => "Load energy",
        other => other,
    };
    let sensor = Entity::sensor(key, name);
    match key.rsplit('_').next() {
        Some("w") => sensor.in_watts(),
        Some("kwh") => sensor
            .measuring(Some("kWh"), Some("total_increasing"))
            .with("suggested_display_precision", 2),
        _ if key == "soc_pct" => {
            sensor.measuring(Some("%"), Some("measurement")).with("device_class", "battery")
        }
        _ => sensor,
    }
}

pub fn problem(topics: &Topics) -> Entity {
    let settings = json!({
        "name": "Problem",
        "device_class": "problem",
        "entity_category": "diagnostic",
        "value_template": "{{ 'ON' if value_json.problems else 'OFF' }}",
        "json_attributes_topic": topics.own("site"),
        "json_attributes_template": "{{ {'problems': value_json.problems} | tojson }}",
    });
    Entity::new("binary_sensor", "problem", "problems", settings)
}

pub fn control() -> Vec<Entity> {
    // A reason holds live numbers, so it would fill Home Assistant's logbook.
    let reason = Entity::sensor("reason", "Control reason").with("enabled_by_default", false);
    vec![
        Entity::sensor("state", "Control state"),
        Entity::sensor("decided_by", "Strategy"),
        Entity::sensor("applied_w", "Setpoint").in_watts(),
        reason,
    ]
}

pub fn overrides(topics: &Topics, control: &ControlStatus) -> Vec<Entity> {
    let (action, preset) = (topics.own("set/action"), topics.own("set/preset"));
    let select = json!({
        "name": "Override",
        "options": ["auto", "charge", "discharge", "hold"],
        "value_template": "{{ value_json.action }}",
        "command_topic": action,
    });
    let power = json!({
        "name": "Next override power",
        "device_class": "power",
        "unit_of_measurement": "W",
        "min": 0,
        "max": most_w(control).max(1.0),
        "mode": "box",
        "value_template": "{{ value_json.get('preset_power_w') }}",
        "command_topic": preset,
        "command_template": "{\"power_w\": {{ value }} }",
    });
    let duration = json!({
        "name": "Next override duration",
        "unit_of_measurement": "min",
        "min": 1,
        "max": 1440,
        "mode": "box",
        "value_template": "{{ (value_json.get('preset_duration_s', 60) / 60) | round(0, 'ceil') }}",
        "command_topic": preset,
        "command_template": "{\"duration_s\": {{ value * 60 }} }",
    });
    let resume =
        json!({ "name": "Resume control", "command_topic": action, "payload_press": "resume" });
    // The state has a preset only while overrides are enabled, so the controls grey out otherwise.
    let control =
        |component, key, settings| Entity::new(component, key, "preset_power_w", settings);
    let remaining = Entity::sensor("remaining_s", "Override time left");
    vec![
        control("select", "action", select),
        control("number", "preset_power_w", power),
        control("number", "preset_duration_s", duration),
        control("button", "resume", resume),
        remaining.with("device_class", "duration").with("unit_of_measurement", "s"),
    ]
}

pub fn device_signal(signal: &Signal) -> Entity {
    // Not the label, which is often only a remark such as "Positive: export".
    let sensor = Entity::sensor(&signal.name, &signal.name)
        .with("enabled_by_default", signal.rate == Rate::Fast || signal.lifetime_counter);
    match signal.unit.as_deref() {
        _ if signal.registers().is_some_and(|registers| registers.codec.is_text()) => sensor,
        // With `total_increasing`, one reading of zero would count the whole lifetime again.
        Some("kWh") => sensor.measuring(Some("kWh"), signal.lifetime_counter.then_some("total")),
        unit => sensor.measuring(unit, unit.and(Some("measurement"))),
    }
}
