//! Home Assistant's discovery messages. They are not retained, so what a site no longer has does
//! not come back.

use serde_json::{Value as Json, json};

use super::Bridge;
use super::entities::{self, Entity};
use super::topics::slug;
use crate::config::DeviceConfig;
use crate::status::Status;

/// The entities of one state topic.
struct Group {
    /// Starts the entities' ids.
    id: String,
    state_topic: String,
    device: Json,
    entities: Vec<Entity>,
}

/// Topics and payloads, made one device at a time.
pub fn messages(bridge: &Bridge, status: &Status) -> impl Iterator<Item = (String, Json)> {
    let devices = bridge.devices.iter().map(|config| device_group(bridge, &status.site, config));
    let groups = site_groups(bridge, status).into_iter().chain(devices);
    groups.take_while(|_| bridge.settings.discovery).flat_map(move |mut group| {
        let entities = std::mem::take(&mut group.entities);
        entities.into_iter().map(move |entity| message(bridge, &status.version, &group, entity))
    })
}

fn site_groups(bridge: &Bridge, status: &Status) -> [Group; 2] {
    let topics = &bridge.topics;
    let signals = status.signals.keys().map(|key| entities::site_signal(key));
    let mut control = Vec::new();
    if let Some(state) = &status.control {
        control = entities::control();
        if bridge.settings.overrides {
            control.extend(entities::overrides(topics, state));
        }
    }
    let site = signals.chain([entities::problem(topics)]).collect();
    [("site", site), ("control", control)].map(|(leaf, entities)| Group {
        id: leaf.to_owned(),
        state_topic: topics.own(leaf),
        device: json!({
            "identifiers": [topics.id],
            "name": status.site,
            "model": "wattloop",
            "sw_version": status.version,
        }),
        entities,
    })
}

fn device_group(bridge: &Bridge, site: &str, config: &DeviceConfig) -> Group {
    let (topics, id) = (&bridge.topics, format!("device-{}", slug(&config.name)));
    let published = bridge.daemon.signals(&config.name).unwrap_or_default();
    let signals = config.profile.signals.iter();
    let signals = signals.filter(|signal| published.iter().any(|p| *p.name == *signal.name));
    Group {
        state_topic: topics.device(&config.name),
        device: json!({
            "identifiers": [format!("{}/{id}", topics.id)],
            "name": format!("{site} {}", config.name),
            "model": config.profile.name,
            "via_device": topics.id,
        }),
        entities: signals.map(entities::device_signal).collect(),
        id,
    }
}

fn message(bridge: &Bridge, version: &str, group: &Group, entity: Entity) -> (String, Json) {
    let (topics, state_topic) = (&bridge.topics, &group.state_topic);
    let object = format!("{}-{}", group.id, slug(&entity.key));
    let has_value = format!(
        "{{{{ 'offline' if value_json.get({}) is none else 'online' }}}}",
        json!(entity.needs)
    );
    let mut json = entity.settings;
    json["unique_id"] = json!(format!("{}/{object}", topics.id));
    json["device"] = group.device.clone();
    json["origin"] = json!({ "name": "wattloop", "sw_version": version });
    json["availability_mode"] = json!("all");
    json["availability"] = json!([
        { "topic": topics.own("status") },
        { "topic": state_topic, "value_template": has_value },
    ]);
    if entity.component != "button" {
        json["state_topic"] = json!(state_topic);
    }
    if entity.component.ends_with("sensor") {
        // For when no will arrives, as after the broker itself has lost power.
        json["expire_after"] = json!(3 * bridge.settings.interval.0.as_secs() + 30);
    }
    if let Json::Object(settings) = &mut json {
        settings.retain(|_, value| !value.is_null());
    }
    (topics.discovery(entity.component, &object), json)
}
