//! The expectations are Home Assistant's: `components/energy/validate.py` for the Energy dashboard,
//! and `components/mqtt/discovery.py` for topics.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::broker::{Broker, Watcher};
use super::{SITE, STATUS, STEERED, Site};

const IMPORT: &str = "homeassistant/sensor/wattloop-home/site-import_kwh/config";

fn entities(watcher: &Watcher) -> BTreeMap<String, Value> {
    let messages = watcher.messages().into_iter().filter(|(topic, _)| topic.ends_with("/config"));
    messages.map(|(topic, json)| (topic, serde_json::from_str(&json).unwrap())).collect()
}

#[test]
fn the_energy_dashboard_gets_its_classes_again_after_a_birth() {
    let Some(broker) = Broker::running() else { return };
    let (site, mut watcher) = (Site::new(&broker, STEERED), broker.watch());
    let _daemon = site.run();
    watcher.expect(SITE, |json| json["import_kwh"].is_number() && json["pv_kwh"].is_number());
    watcher.forget();
    broker.publish("homeassistant/status", "online");
    watcher.expect(IMPORT, Value::is_object);

    let energy = ["energy", "total_increasing", "kWh"];
    let energies = ["import", "export", "pv", "charge", "discharge"].map(|n| format!("{n}_kwh"));
    let powers = ["grid_w", "pv_w", "battery_w"].map(|key| (key, ["power", "measurement", "W"]));
    let level = ("soc_pct", ["battery", "measurement", "%"]);
    for (key, expected) in energies.iter().map(|key| (&**key, energy)).chain(powers).chain([level])
    {
        let json = watcher.expect(&IMPORT.replace("import_kwh", key), Value::is_object);
        let classes = ["device_class", "state_class", "unit_of_measurement"].map(|k| &json[k]);
        assert_eq!(classes.map(|class| class.as_str().unwrap()), expected, "{key}");
        assert_eq!(json["unique_id"], format!("wattloop-home/site-{key}"));
        assert_eq!(json["availability_mode"], "all");
        let topics = [0, 1].map(|index| json["availability"][index]["topic"].as_str().unwrap());
        assert_eq!(topics, [STATUS, SITE]);
        watcher.expect(SITE, |state| state[key].is_number());
    }
    assert!(entities(&watcher).values().all(|json| json.get("command_topic").is_none()));
}

#[test]
fn awkward_names_give_valid_topics_and_distinct_entities() {
    let Some(broker) = Broker::running() else { return };
    let more = format!(
        "devices = true\noverrides = true\n{STEERED}
        [site]\nname = 'Süd/+ #1'
        [device.'a/b']\nbus = 'main'\nprofile = 'eastron-sdm630'\nunit = 1\nrole = 'none'
        [device.'a+b']\nbus = 'main'\nprofile = 'eastron-sdm630'\nunit = 2\nrole = 'none'"
    );
    let (site, watcher) = (Site::new(&broker, &more), broker.watch());
    let _daemon = site.run();
    let base = "wattloop/S_d____1-ed078c14";
    watcher.expect(&format!("{base}/status"), |word| word == "online");

    let entities = entities(&watcher);
    let distinct = |pointer: &str| -> BTreeSet<&str> {
        entities.values().filter_map(|json| json.pointer(pointer)?.as_str()).collect()
    };
    assert_eq!(distinct("/unique_id").len(), entities.len());
    assert_eq!(distinct("/device/identifiers/0").len(), 4);
    assert!(distinct("/device/name").contains("Süd/+ #1 a/b"));
    assert_eq!(distinct("/state_topic").len(), 5);
    assert_eq!(distinct("/command_topic").len(), 2);
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_-/".contains(c);
    for (topic, json) in &entities {
        assert!(topic.chars().all(is_allowed) && topic.split('/').count() == 5, "{topic}");
        assert!(json.as_object().unwrap().values().all(|setting| !setting.is_null()), "{json}");
    }
    for topic in distinct("/state_topic") {
        watcher.expect(topic, Value::is_object);
    }
}

#[test]
fn discovery_can_be_turned_off() {
    let Some(broker) = Broker::running() else { return };
    let site = Site::new(&broker, "discovery = false\nprefix = 'house/power'");
    let (watcher, _daemon) = (broker.watch(), site.run());
    watcher.expect("house/power/home/status", |word| word == "online");
    assert!(entities(&watcher).is_empty());
}
