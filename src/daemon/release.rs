//! Giving the devices back to their owner when the process that controlled them could not.

use std::time::Instant;

use anyhow::{Context, bail};
use tokio::sync::mpsc::unbounded_channel;

use super::core::{Core, Message, Surroundings};
use super::disk::{Disk, open_ledger};
use super::engine::Engine;
use super::services::runtime;
use crate::bus::Polls;
use crate::common::clock::Stamp;
use crate::config::control::ControlConfig;
use crate::config::{Config, DeviceId, Wiring};
use crate::control::ledger::{INVERTER, Ledger, Loaded};
use crate::control::{Controller, Mission};
use crate::site::Site;

/// No journal is open, so events are only logged.
struct LogOnly;

impl Surroundings for LogOnly {
    fn collect(&mut self, engine: &mut Engine, _: Stamp) {
        engine.out.records.points.clear();
        engine.out.records.events.drain(..).for_each(|event| event.log());
    }

    fn publish(&mut self, _: &mut Engine, _: Stamp) {}

    fn next_wake(&self) -> Option<Instant> {
        None
    }
}

/// The names of the devices that still lack their owner's settings.
pub fn owed(ledger: &Ledger) -> Vec<&str> {
    ledger
        .values()
        .filter(|record| record.owner.is_some())
        .map(|record| record.device.as_str())
        .collect()
}

/// Returns whether there was anything to give back. The caller holds the site's claim.
pub fn release(config: &Config) -> anyhow::Result<bool> {
    let (file, loaded) = open_ledger(&config.data_dir)?;
    let Loaded::Sound(ledger) = &loaded else {
        bail!(
            "the saved settings are damaged; set the inverter's mode with `wattloop write`, or in its app"
        );
    };
    if owed(ledger).is_empty() {
        return Ok(false);
    }
    let config = for_release(config, ledger)?;
    let now = Stamp::now();
    let site = Site::new(&config, Default::default(), |_| None);
    let controller =
        Controller::new(&config, site.values.clone(), Vec::new(), loaded, Mission::Release, now);
    let mut engine = Engine::new(&config, site, controller, now.mono);
    for station in engine.buses.iter_mut().flat_map(|bus| &mut bus.stations) {
        station.polls = Polls::new(&station.config, |_, _| None, now.mono);
    }
    let (sender, messages) = unbounded_channel();
    let disk = Disk::start(&config.data_dir, file, sender.clone())?;
    sender.send(Message::Stop).ok();
    let runtime = runtime()?;
    runtime.block_on(Core::new(&mut engine, &mut LogOnly, &disk).run(&config, messages));
    runtime.shutdown_background();
    engine
        .controller
        .and_then(|controller| controller.unreleased())
        .map_or(Ok(true), |problem| bail!(problem))
}

/// A site of just the devices in the ledger. The site file may have lost its `[control]` since.
fn for_release(config: &Config, ledger: &Ledger) -> anyhow::Result<Config> {
    let named = |name: &str| {
        config
            .device_id(name)
            .map_err(anyhow::Error::msg)
            .context("the saved settings cannot go back")
    };
    let inverter: DeviceId = match (config.wiring.inverter, ledger.get(INVERTER)) {
        (Some(inverter), _) => inverter,
        (None, record) => named(record.map_or("", |record| &record.device))?,
    };
    let mut devices = vec![config.devices[inverter].clone()];
    for (_, record) in
        ledger.iter().filter(|(key, record)| *key != INVERTER && record.owner.is_some())
    {
        devices.push(config.devices[named(&record.device)?].clone());
    }
    let wiring =
        Wiring { inverter: Some(0), curtail: (1..devices.len()).collect(), ..Wiring::default() };
    Ok(Config {
        devices,
        wiring,
        control: Some(ControlConfig::default()),
        share: None,
        ..config.clone()
    })
}
