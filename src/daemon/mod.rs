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
mod publisher;
mod raw_cache;
mod release;
mod reload;
mod services;
mod share;
pub mod socket;
mod statistics;
pub mod strategies;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod trials;

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use anyhow::bail;
use sd_notify::NotifyState;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use self::claim::Claim;
use self::core::{Core, Message};
use self::disk::Disk;
use self::engine::Engine;
pub use self::engine::schedulers;
pub use self::handle::Handle;
use self::publisher::Publisher;
use self::reload::Reloader;
pub use self::services::runtime;
use self::services::{Services, Signals};
use crate::common::clock::Stamp;
use crate::common::point::{Event, Level, Series};
use crate::config::Config;
use crate::control::ledger::Loaded;
use crate::control::{Controller, Mission};
use crate::journal::{Journal, Reader};
use crate::outlook::Outlooks;
use crate::plugin::{Host, Mode};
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
    _claim: Claim,
}

/// What `wattloop release` does. Returns whether there was anything to give back.
pub fn release(config: &Config) -> anyhow::Result<bool> {
    let _claim = Claim::take(config, true)?;
    release::release(config)
}

/// Fails on a mistake in the user's files, and never because a device or server is absent.
pub fn start(config: Config, options: Options) -> anyhow::Result<Started> {
    if config.devices.is_empty() {
        bail!(config.source.mistake(
            &[],
            "there is no device to log",
            "add a [bus.NAME] and a [device.NAME] table, or run `wattloop init`"
        ));
    }
    let signals = Signals::catch()?;
    let claim = Claim::take(&config, !options.dry_run)?;
    let host = Host::new(Some(&config.data_dir))?;
    let (slots, needs): (Vec<_>, Vec<_>) = strategies::load_all(&config, &host, Mode::Live)?
        .into_iter()
        .map(|loaded| (loaded.slot, loaded.needs))
        .unzip();
    let (ledger_file, ledger) = disk::open_ledger(&config.data_dir)?;
    let energy = disk::load_energy(&config.data_dir)?;
    #[cfg(target_os = "linux")]
    memory::unmap_start_up_code();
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
        config: config.clone(),
        journal,
    });
    let mqtt = mqtt::start(&config, handle.clone(), handle.journal.recorder())?;
    let web = web::start(&config, handle.clone(), handle.journal.recorder())?;
    let services =
        Services::start(&handle, signals, Reloader::new(handle.clone(), host.clone(), needs))?;
    let (mission, now) =
        (if options.dry_run { Mission::DryRun } else { Mission::Control }, Stamp::now());
    let controller = Controller::new(&config, site.values.clone(), slots, ledger, mission, now);
    let engine = Engine::new(&config, site, controller, now.mono);
    Ok(Started { handle, engine, messages, disk, host, web, mqtt, services, _claim: claim })
}

fn warn_of_ledger(config: &Config, ledger: &Loaded, options: Options, journal: &Journal) {
    let will_restore = config.wiring.inverter.is_some() && !options.dry_run;
    let text = match ledger {
        Loaded::Damaged => "the saved settings of the owner are damaged; if the inverter is in a mode of wattloop's, its own self-consumption stands in for them".to_owned(),
        Loaded::Sound(ledger) => match release::owed(ledger).join(", ") {
            owed if owed.is_empty() => return,
            owed if will_restore => format!("the last run ended without releasing {owed}; restoring the owner's settings first"),
            owed => format!("{owed} may still be forced by an earlier run, and this one writes nothing; stop it and run `wattloop release`"),
        },
    };
    journal.recorder().event(Event::new("daemon", Level::Warning, "wattloop", text));
}

impl Started {
    pub fn page(&self) -> Option<SocketAddr> {
        self.web.as_ref().map(|web| web.address)
    }

    /// Runs until it is stopped. Whatever happens, the owner's settings go back and what was read
    /// is stored.
    pub fn run(self) -> anyhow::Result<()> {
        let Self { handle, mut engine, messages, disk, host, web, mqtt, services, _claim } = self;
        let tell = |text: String| {
            handle.journal.recorder().event(Event::new("daemon", Level::Info, "wattloop", text))
        };
        let duty = match (&engine.controller, handle.is_dry_run) {
            (None, _) => "logging only",
            (_, true) => "dry run: deciding, and writing nothing",
            _ => "logging and controlling",
        };
        tell(format!("version {} started, {duty}", env!("CARGO_PKG_VERSION")));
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
            Ok(()) => engine.controller.as_ref().and_then(Controller::unreleased).map_or(Ok(()), |problem| {
                bail!("{problem}; they are saved, and `wattloop release` or the next start restores them")
            }),
            // The engine cannot be trusted any more, so a new one starts from the ledger.
            Err(_) if engine.controller.is_some() && !handle.is_dry_run => {
                release::release(&handle.config).and_then(|_| bail!("an internal error; the owner's settings are back"))
            }
            Err(_) => Err(anyhow::anyhow!("an internal error")),
        };
        tell("stopped".to_owned());
        drop((services, web, mqtt));
        host.flush_state();
        handle.journal.close();
        handle.outputs.stop();
        outcome
    }
}
