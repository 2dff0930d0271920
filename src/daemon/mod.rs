//! The running product: the `engine` on one thread that never waits, and everything that can wait
//! on others.

pub mod access;
mod changes;
mod claim;
mod core;
mod disk;
mod engine;
mod handle;
#[cfg(target_os = "linux")]
mod memory;
mod profile_copies;
mod publisher;
mod raw_cache;
mod release;
mod reload;
mod services;
mod share;
mod share_clients;
pub mod socket;
mod statistics;
pub mod strategies;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod trials;
pub mod verify;

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{anyhow, bail};
use sd_notify::NotifyState;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use self::claim::Claim;
use self::core::{Core, Message};
use self::disk::Disk;
use self::engine::Engine;
pub use self::engine::schedulers;
pub use self::handle::Handle;
use self::publisher::Publisher;
pub use self::release::{Released, release};
use self::reload::Reloader;
pub use self::services::runtime;
use self::services::{Services, Signals};
use self::verify::Report;
use crate::common::clock::Stamp;
use crate::common::point::{Event, Level, Series};
use crate::common::problem::{self, Problem};
use crate::config::{Config, DeviceId};
use crate::control::RunMode;
use crate::control::ledger::Loaded;
use crate::journal::{Journal, Reader};
use crate::outlook::Outlooks;
use crate::plugin::Host;
use crate::site::Site;
use crate::{mqtt, output, web};

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub dry_run: bool,
    pub simulated: bool,
}

/// A daemon that has started up, and has not yet touched a device.
pub struct Started {
    pub handle: Arc<Handle>,
    engine: Engine,
    messages: UnboundedReceiver<Message>,
    disk: Disk,
    host: Host,
    web: Option<web::Web>,
    mqtt: Option<mqtt::Mqtt>,
    services: Services,
    claim: Claim,
}

/// Fails on a mistake in the user's files, and never because a device or server is absent. The
/// strategies are loaded while it runs, so a mistake in them comes from [`Started::run`].
pub fn start(config: Config, options: Options) -> anyhow::Result<Started> {
    if config.devices.is_empty() {
        bail!(config.source.mistake(
            &[],
            "there is no device to log",
            "add a [bus.NAME] and a [device.NAME] table, or run `wattloop init`"
        ));
    }
    let signals = Signals::catch()?;
    let mut claim = Claim::folder(&config.data_dir)?;
    if !options.dry_run {
        config.wiring.controlled().try_for_each(|id| claim.add_device(&config, id))?;
        if let Err(error) = profile_copies::save(&config) {
            tracing::warn!("cannot keep a copy of the profiles for `release`: {error}");
        }
    }
    let host = Host::new(Some(&config.data_dir))?;
    let (ledger_file, ledger) = disk::open_ledger(&config.data_dir)?;
    let energy = disk::load_energy(&config.data_dir)?;
    let journal = Journal::open(&config.data_dir, &config.journal)?;
    warn_of_ledger(&config, &ledger, options, &journal);
    let stored = Reader::open(&config.data_dir)
        .and_then(|reader| reader.latest(&Series::new("site", &[])))
        .unwrap_or_default();
    let site = Site::new(&config, energy, |name| stored.get(name)?.1.number());
    let (sender, messages) = unbounded_channel();
    let disk = Disk::start(&config.data_dir, ledger_file, sender.clone())?;
    let config = Arc::new(config);
    let handle = Arc::new(Handle {
        is_dry_run: options.dry_run,
        is_simulated: options.simulated,
        outputs: output::start(&config, &journal)?,
        outlooks: Outlooks::start(&config, journal.recorder())?,
        values: site.values.clone(),
        published: Default::default(),
        core: sender,
        started: Instant::now(),
        fatal_mistake: Default::default(),
        config: config.clone(),
        journal,
    });
    let mqtt = mqtt::start(&config, handle.clone(), handle.journal.recorder())?;
    let web = web::start(&config, handle.clone(), handle.journal.recorder())?;
    let services = Services::start(&handle, signals, Reloader::new(handle.clone(), host.clone()))?;
    let mode = if options.dry_run { RunMode::DryRun } else { RunMode::Control };
    let mut engine = Engine::new(&config, site, ledger, mode, claim::serial_lock, Stamp::now());
    if let Some((controller, report)) = engine.controller.as_mut().zip(Report::in_force(&config)) {
        let [meter_lag, battery_lag] = report.lags();
        controller.start_verified(meter_lag, battery_lag);
    }
    Ok(Started { handle, engine, messages, disk, host, web, mqtt, services, claim })
}

fn warn_of_ledger(config: &Config, ledger: &Loaded, options: Options, journal: &Journal) {
    let Loaded::Sound(ledger) = ledger else {
        let text = "the saved settings of the owner are damaged; if the inverter is in a mode of wattloop's, its own self-consumption stands in for them";
        return journal.recorder().raise(Problem::new(problem::LEDGER_DAMAGED, "control", text));
    };
    let owed: Vec<_> = release::owed(ledger).map(|(_, record)| record.device.as_str()).collect();
    if !owed.is_empty() && config.wiring.inverter.is_some() && !options.dry_run {
        let text = format!(
            "the last run ended without releasing {}; restoring the owner's settings first",
            owed.join(", ")
        );
        journal.recorder().event(Event::new("daemon", Level::Warning, "wattloop", text));
    }
}

impl Started {
    pub fn page(&self) -> Option<SocketAddr> {
        self.web.as_ref().map(|web| web.address)
    }

    /// Runs until it is stopped. Whatever happens, the owner's settings go back and what was read
    /// is stored.
    pub fn run(self) -> anyhow::Result<()> {
        let Self { handle, mut engine, messages, disk, host, web, mqtt, services, mut claim } =
            self;
        let tell = |text: String| {
            handle.journal.recorder().event(Event::new("daemon", Level::Info, "wattloop", text))
        };
        let duty = match (&engine.controller, handle.is_dry_run) {
            (None, _) => "logging only",
            (_, true) => "dry run: deciding, and writing nothing",
            _ => "logging and controlling",
        };
        tell(format!("version {} started, {duty}", env!("CARGO_PKG_VERSION")));
        if engine.controller.is_some() && !strategies::configured(&handle.config).is_empty() {
            tell(
                "loading the strategies; logging and the feeds go on while they compile".to_owned(),
            );
        }
        sd_notify::notify(&[NotifyState::Ready]).ok();
        let mut publisher = Publisher::new(&handle, &disk);
        let runtime = runtime()?;
        let ended = catch_unwind(AssertUnwindSafe(|| {
            runtime.block_on(
                Core::new(&mut engine, &mut publisher, &disk).run(&handle.config, messages),
            );
            publisher.finish(&mut engine);
        }));
        runtime.shutdown_background();
        sd_notify::notify(&[NotifyState::Stopping]).ok();
        drop(disk);
        let outcome = match ended {
            Ok(()) => verdict(&handle, &engine),
            // The engine cannot be trusted any more, so a new one starts from the ledger.
            Err(_) if engine.controller.is_some() && !handle.is_dry_run => {
                release::release_claimed(&handle.config.data_dir, None, &mut claim)
                    .and_then(|_| bail!("an internal error; the owner's settings are back"))
            }
            Err(_) => Err(anyhow!("an internal error")),
        };
        tell("stopped".to_owned());
        drop((services, web, mqtt));
        host.flush_state();
        handle.journal.close();
        handle.outputs.stop();
        outcome
    }
}

/// How a run that was stopped in good order has ended.
fn verdict(handle: &Handle, engine: &Engine) -> anyhow::Result<()> {
    let describe = |(id, reason): (DeviceId, String)| {
        let name = &handle.config.devices[id].name;
        format!("{name} does not have its owner's settings back: {reason}")
    };
    let unreleased: Vec<_> = engine.unreleased(Instant::now()).into_iter().map(describe).collect();
    let owed = (!unreleased.is_empty()).then(|| {
        let all = unreleased.join("; ");
        format!("{all}; they are saved, and `wattloop release` or the next start restores them")
    });
    match (owed, handle.fatal_mistake.get()) {
        // Status 2 would keep the service down with the inverter still forced.
        (Some(owed), Some(mistake)) => bail!("{mistake}\n{owed}"),
        (Some(owed), None) => bail!(owed),
        (None, Some(mistake)) => Err(mistake.clone().into()),
        (None, None) => Ok(()),
    }
}
