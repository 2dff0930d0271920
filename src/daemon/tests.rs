use std::time::Duration;

use super::trials::site::{INVERTER, scripted};
use super::*;
use crate::common::source::Source;
use crate::plugin::{Proposal, Target};
use crate::sim::wire::{Framing, Line, Timing, listen};
use crate::sim::{House, World};

#[test]
fn a_panic_in_the_cycle_gives_the_owners_mode_back() {
    let mut world = World::new(House::new(1, Stamp::now().unix_us));
    world.add("wattsonic-ems", None).unwrap();
    world.set(INVERTER, 50000, &[0x0102]).unwrap();
    let line = Line::new(world, Timing::default(), None);
    let address = listen(&line, "127.0.0.1:0".parse().unwrap(), Framing::Tcp).unwrap();
    let text = format!(
        r#"web.enabled = false
        bus.main.tcp = "{address}"
        device.inverter = {{ bus = "main", profile = "wattsonic-ems" }}
        battery = {{ capacity_kwh = 10, max_charge_w = 5000, max_discharge_w = 5000 }}
        control = {{ inverter = "inverter", cycle = "200ms", stale_after = "10s" }}"#
    );
    let folder = tempfile::tempdir().unwrap();
    let config = Config::parse(Source { name: "none".to_owned(), text }, folder.path()).unwrap();
    let mut daemon = start(config, Options::default()).unwrap();
    let watched = line.clone();
    let panicking = scripted("panicking", move |inputs| {
        let is_forced = watched.world().told().unwrap().battery_w == Some(-2000.0);
        assert!(!is_forced && inputs.uptime < Duration::from_secs(60), "on purpose");
        Proposal {
            target: Some(Target::Battery { power_w: -2000.0, battery_first: false }),
            ..Proposal::default()
        }
    });
    daemon.engine.controller.as_mut().unwrap().reconfigure(vec![panicking], None, Instant::now());
    assert!(daemon.run().unwrap_err().to_string().contains("the owner's settings are back"));
    let mut world = line.world();
    assert_eq!((world.get(INVERTER, 50000), world.get(INVERTER, 50207)), (Some(0x0102), Some(0)));
    assert!(world.device(INVERTER).unwrap().persistent_writes[&50000] >= 2);
}
