//! Overrides and outside values.

use rustix::process::Signal;

use super::broker::Broker;
use super::{CONTROL, SITE, STATUS, STEERED, Site, is_near};
use crate::support::wait_until;

const OVERRIDE: &str = "wattloop/home/set/override";
const ACTION: &str = "wattloop/home/set/action";
const METER: &str = "wattloop/home/set/meter";
const CHARGE: &str = r#"{"action": "charge", "power_w": 2000, "duration_s": 600}"#;
const IMPORT: &str = r#"{"grid_w": 4321, "valid_for_s": 5}"#;

#[test]
fn an_override_reaches_the_battery_and_a_preset_outlasts_a_restart() {
    let Some(broker) = Broker::running() else { return };
    let site = Site::new(&broker, &format!("overrides = true\n{STEERED}"));
    let (mut watcher, mut daemon) = (broker.watch(), site.run());
    let battery_reaches = |power_w: f64| {
        wait_until("the battery", || is_near(&site.simulator.state()["battery_w"], power_w));
    };
    watcher.expect(CONTROL, |json| json["state"] == "active");
    broker.publish(OVERRIDE, CHARGE);
    battery_reaches(-2000.0);
    watcher.expect(CONTROL, |json| json["action"] == "charge" && json["applied_w"] == -2000.0);
    broker.publish(ACTION, "auto");
    battery_reaches(800.0);

    broker.publish("wattloop/home/set/preset", r#"{"power_w": 1700, "duration_s": 900}"#);
    watcher.expect(CONTROL, |json| json["preset_power_w"] == 1700.0);
    daemon.stop(Signal::TERM);
    watcher.expect(STATUS, |word| word == "offline");
    watcher.forget();
    let _daemon = site.run();
    watcher.expect(CONTROL, |json| json["state"] == "active");
    broker.publish(ACTION, "discharge");
    battery_reaches(1700.0);
    let json = watcher.expect(CONTROL, |json| json["action"] == "discharge");
    assert!((600.0..=900.0).contains(&json["remaining_s"].as_f64().unwrap()), "{json}");
}

#[test]
fn commands_from_before_the_connection_are_never_obeyed() {
    let Some(broker) = Broker::running() else { return };
    let site = Site::new(&broker, &format!("overrides = true\n{STEERED}"));
    let (mut watcher, mut daemon) = (broker.watch(), site.run());
    watcher.expect(CONTROL, |json| json["state"] == "active");
    daemon.stop(Signal::KILL);
    watcher.expect(STATUS, |word| word == "offline");
    broker.publish(ACTION, "charge");
    broker.publish_with("-r", OVERRIDE, CHARGE);

    watcher.forget();
    let _daemon = site.run();
    watcher.expect_refusal("retained");
    broker.publish_with("-r", OVERRIDE, "");
    // Commands are taken in order, so this one's effect comes after any of theirs.
    broker.publish("wattloop/home/set/preset", r#"{"power_w": 123}"#);
    watcher.expect(CONTROL, |json| json["preset_power_w"] == 123.0 && json["state"] == "active");
    assert!(watcher.all(CONTROL).iter().all(|json| json["action"] == "auto"));
    assert_eq!(watcher.all("wattloop/home/error").len(), 1);
}

#[test]
fn each_kind_of_command_needs_its_own_key() {
    let Some(broker) = Broker::running() else { return };
    for (key, topic, payload, missing) in [
        ("overrides", METER, IMPORT, "`outside_values`"),
        ("outside_values", OVERRIDE, CHARGE, "`overrides`"),
        ("outside_values", ACTION, "charge", "`overrides`"),
    ] {
        let site = Site::new(&broker, &format!("{key} = true\n{STEERED}"));
        let (watcher, _daemon) = (broker.watch(), site.run());
        watcher.expect(CONTROL, |json| json["state"] == "active");
        broker.publish(topic, payload);
        watcher.expect_refusal(missing);
    }
}

#[test]
fn a_pushed_meter_counts_until_it_expires_and_bad_payloads_are_answered() {
    let Some(broker) = Broker::running() else { return };
    let steered = STEERED.replace("[control]", "[control]\nmeter = 'pushed'");
    let site = Site::new(&broker, &format!("outside_values = true\n{steered}"));
    let (mut watcher, _daemon) = (broker.watch(), site.run());
    watcher.expect(SITE, |json| is_near(&json["pv_w"], 700.0));
    wait_until("the pushed value", || {
        broker.publish(METER, IMPORT);
        watcher.all(SITE).iter().any(|json| json["grid_w"] == 4321.0)
    });
    watcher.forget();
    watcher.expect(SITE, |json| json["grid_w"].is_null());

    for (command, payload, words) in [
        ("meter", "4321", "JSON object"),
        ("bms", r#"{"valid_for_s": 5}"#, "soc_pct"),
        ("forecast", r#"{"valid_for_s": 5}"#, "slots"),
        ("prices", &" ".repeat(300_000), "over the limit"),
        ("input/a/b", r#"{"value": 1, "valid_for_s": 5}"#, "an input's name"),
    ] {
        broker.publish(&format!("wattloop/home/set/{command}"), payload);
        watcher.expect_refusal(words);
    }
}
