//! Giving the devices back to their owner when the process that controlled them could not.
//!
//! Each device stands alone: it is reached as the ledger says, and failing that as the site file
//! says now. Its serial number decides whether it is the right one.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::bail;
use tokio::sync::mpsc::unbounded_channel;

use super::claim::{self, Claim};
use super::core::{Core, Message, Surroundings};
use super::disk::{Disk, open_ledger};
use super::engine::Engine;
use super::profile_copies;
use super::services::runtime;
use crate::bus::Polls;
use crate::common::clock::Stamp;
use crate::common::source::{Mistake, Source};
use crate::config::control::ControlConfig;
use crate::config::{Config, DeviceId, Salvage, Wiring};
use crate::control::RunMode;
use crate::control::ledger::{Access, INVERTER, Ledger, Loaded, Record};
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

/// The records that still hold an owner's settings.
pub fn owed(ledger: &Ledger) -> impl Iterator<Item = (&String, &Record)> {
    ledger.iter().filter(|(_, record)| record.owner.is_some())
}

pub enum Released {
    Nothing,
    All,
    /// These devices sleep at night and do not answer, so their settings stay saved.
    AllBut(Vec<String>),
}

pub fn release(data_dir: &Path, site_file: Option<&Salvage>) -> anyhow::Result<Released> {
    release_claimed(data_dir, site_file, &mut Claim::folder(data_dir)?)
}

/// For a process that has the data folder already.
pub(super) fn release_claimed(
    data_dir: &Path,
    site_file: Option<&Salvage>,
    claim: &mut Claim,
) -> anyhow::Result<Released> {
    let Loaded::Sound(ledger) = open_ledger(data_dir)?.1 else {
        bail!(
            "the saved settings are damaged; set the inverter's mode with `wattloop write`, or in its app"
        );
    };
    let mut debts: Vec<_> =
        owed(&ledger).map(|(key, record)| Debt::new(key, record, data_dir, site_file)).collect();
    if debts.is_empty() {
        return Ok(Released::Nothing);
    }
    while debts.iter().any(|debt| !debt.ways.is_empty()) {
        try_next_ways(&mut debts, data_dir, claim)?;
    }
    let describe = |debt: &Debt| {
        format!("{} does not have its owner's settings back: {}", debt.name, debt.failure)
    };
    if !debts.is_empty() {
        bail!("{}", debts.iter().map(describe).collect::<Vec<_>>().join("\n"));
    }
    let ledger = open_ledger(data_dir)?.1.records();
    let asleep: Vec<_> = owed(&ledger).map(|(_, record)| record.device.clone()).collect();
    Ok(if asleep.is_empty() { Released::All } else { Released::AllBut(asleep) })
}

/// A device that lacks its owner's settings.
struct Debt {
    name: String,
    /// The ways to reach it that are left, each a site of that device alone, the best last.
    ways: Vec<Config>,
    failure: String,
}

impl Debt {
    fn new(key: &str, record: &Record, data_dir: &Path, site_file: Option<&Salvage>) -> Self {
        let name = record.device.clone();
        let failure = format!("the site file has no [device.{name}] to reach it by");
        let mut debt = Self { name, ways: Vec::new(), failure };
        let now_named = site_file.and_then(|file| {
            let was_inverter = key == INVERTER && record.access.is_none();
            file.device(&record.device)
                .or_else(|| file.device(file.inverter().filter(|_| was_inverter)?))
        });
        let saved = record.access.as_ref().map(|access| saved_site(access, data_dir));
        for way in saved.into_iter().chain(now_named) {
            match way {
                Ok(site) => debt.add_way(site),
                Err(mistake) => debt.failure = mistake.0,
            }
        }
        debt
    }

    fn add_way(&mut self, mut site: Config) {
        let is_same = |known: &Config| {
            (&known.buses, known.devices[0].unit) == (&site.buses, site.devices[0].unit)
        };
        if !self.ways.iter().any(is_same) {
            // The ledger's serial number is the one that counts here.
            (site.devices[0].name, site.devices[0].serial_number) = (self.name.clone(), None);
            self.ways.insert(0, site);
        }
    }
}

/// With the copy of its profile, if the file itself no longer loads.
fn saved_site(access: &Access, data_dir: &Path) -> Result<Config, Mistake> {
    let parse = |text| Config::parse(Source { name: "the ledger".to_owned(), text }, data_dir);
    let mut site = parse(access.site_file.clone()).or_else(|mistake| {
        parse(profile_copies::substitute(&access.site_file, data_dir).ok_or(mistake)?)
    })?;
    let device =
        site.devices.first_mut().ok_or(Mistake("the ledger names no device".to_owned()))?;
    Arc::make_mut(&mut device.profile).name.clone_from(&access.profile);
    Ok(site)
}

/// Tries one way to each device, all at once, and keeps the debts that remain.
fn try_next_ways(debts: &mut Vec<Debt>, data_dir: &Path, claim: &mut Claim) -> anyhow::Result<()> {
    let (mut sites, mut tried) = (Vec::new(), Vec::new());
    claim.drop_devices();
    for (index, debt) in debts.iter_mut().enumerate() {
        let Some(site) = debt.ways.pop() else { continue };
        match claim.add_device(&site, 0) {
            Ok(()) => {
                sites.push(site);
                tried.push(index);
            }
            Err(error) => debt.failure = error.to_string(),
        }
    }
    let Some(config) = joined(sites) else { return Ok(()) };
    let failures = give_back(&config, data_dir)?;
    for (id, index) in tried.into_iter().enumerate().rev() {
        match failures.get(&id) {
            Some(failure) => debts[index].failure.clone_from(failure),
            None => drop(debts.remove(index)),
        }
    }
    Ok(())
}

/// One site of all the devices, in their order. Those on one port share it.
fn joined(sites: Vec<Config>) -> Option<Config> {
    let mut sites = sites.into_iter();
    let mut all = sites.next()?;
    for mut site in sites {
        let (bus, mut device) = (site.buses.remove(0), site.devices.remove(0));
        device.bus =
            all.buses.iter().position(|own| own.endpoint == bus.endpoint).unwrap_or_else(|| {
                all.buses.push(bus);
                all.buses.len() - 1
            });
        all.devices.push(device);
    }
    Some(Config {
        wiring: Wiring { inverter: Some(0), ..Wiring::default() },
        control: Some(ControlConfig::default()),
        source: Source::default(),
        ..all
    })
}

/// Returns why, for each device that still lacks its settings.
fn give_back(config: &Config, data_dir: &Path) -> anyhow::Result<BTreeMap<DeviceId, String>> {
    let ((file, ledger), now) = (open_ledger(data_dir)?, Stamp::now());
    let site = Site::new(config, Default::default(), |_| None);
    let mut engine = Engine::new(config, site, ledger, RunMode::Release, claim::serial_lock, now);
    for station in engine.buses.iter_mut().flat_map(|bus| &mut bus.stations) {
        station.polls = Polls::new(&station.config, |_, _| None, now.mono);
    }
    let (sender, messages) = unbounded_channel();
    let disk = Disk::start(data_dir, file, sender.clone())?;
    sender.send(Message::Stop).ok();
    let runtime = runtime()?;
    runtime.block_on(Core::new(&mut engine, &mut LogOnly, &disk).run(config, messages));
    runtime.shutdown_background();
    Ok(engine.unreleased(Instant::now()).into_iter().collect())
}
