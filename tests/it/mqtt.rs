//! MQTT, between a simulated inverter and a real mosquitto.

mod broker;
mod commands;
mod connection;
mod discovery;

use serde_json::Value;

use self::broker::Broker;
use crate::simulator::Simulator;
use crate::support::{Folder, Process};

const STATUS: &str = "wattloop/home/status";
const SITE: &str = "wattloop/home/site";
const CONTROL: &str = "wattloop/home/control";

const STEERED: &str = "
[battery]
capacity_kwh = 10
max_charge_w = 4000
max_discharge_w = 5000
[control]
inverter = 'inverter'
[[control.strategy]]
plugin = 'self-consumption'
";

struct Site {
    simulator: Simulator,
    folder: Folder,
}

impl Site {
    /// `more` continues the `[mqtt]` table.
    fn new(broker: &Broker, more: &str) -> Self {
        Self::at(&format!("mqtt://127.0.0.1:{}", broker.port), more)
    }

    fn at(url: &str, more: &str) -> Self {
        let house = ["--load-w", "1500", "--pv-w", "700", "--also", "eastron-sdm630@1"];
        let simulator = Simulator::tcp("wattsonic-ems", &house);
        let folder = Folder::with_site(&format!(
            "[bus.main]\ntcp = '{}'
            [device.inverter]\nbus = 'main'\nprofile = 'wattsonic-ems'
            [web]\nlisten = '127.0.0.1:0'
            [mqtt]\nurl = '{url}'\ninterval = '1s'\n{more}",
            simulator.address
        ));
        Self { simulator, folder }
    }

    fn run(&self) -> Process {
        self.folder.start(&["run"])
    }
}

fn is_near(value: &Value, expected: f64) -> bool {
    value.as_f64().is_some_and(|value| (value - expected).abs() < 50.0)
}

#[test]
fn a_silent_device_gives_null_and_a_problem_and_never_its_last_value() {
    let Some(broker) = Broker::running() else { return };
    let (site, mut watcher) = (Site::new(&broker, "devices = true"), broker.watch());
    let _daemon = site.run();
    watcher.expect(SITE, |json| is_near(&json["pv_w"], 700.0) && is_near(&json["load_w"], 1500.0));
    let device = "wattloop/home/device/inverter";
    watcher.expect(device, |json| is_near(&json["pv_w"], 700.0));

    watcher.forget();
    site.simulator.send("silence");
    watcher.expect(device, |json| json.get("pv_w") == Some(&Value::Null));
    let json = watcher.expect(SITE, |json| json["problems"].to_string().contains("inverter: "));
    assert_eq!(json.get("pv_w"), Some(&Value::Null));

    watcher.forget();
    site.simulator.send("answer");
    watcher.expect(SITE, |json| is_near(&json["pv_w"], 700.0) && json["problems"][0].is_null());
}
