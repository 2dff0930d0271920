//! `wattloop run` and `wattloop release`.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::logging::print;
use crate::common::source::Source;
use crate::config::Config;
use crate::daemon::{self, Options, Started};

#[derive(clap::Args)]
pub struct Args {
    /// Decide and record, and write to no device
    #[arg(long)]
    dry_run: bool,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    let options = Options { dry_run: args.dry_run, simulated: false };
    let started =
        Config::load(config).map_err(Into::into).and_then(|site| daemon::start(site, options));
    // A start that fails after a kill must not leave the battery forced.
    let controls =
        |source: Source| source.text.lines().any(|line| line.trim_start().starts_with("[control"));
    if started.is_err() && !args.dry_run && Source::read(config).is_ok_and(controls) {
        let quiet = tracing::subscriber::NoSubscriber::new();
        let essentials =
            tracing::subscriber::with_default(quiet, || Config::load_essentials(config));
        essentials.ok().and_then(|site| daemon::release(&site).ok());
    }
    until_stopped(started?)
}

/// A panic on any thread stops the daemon in good order, so that it is restarted whole.
pub fn until_stopped(daemon: Started) -> anyhow::Result<()> {
    static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
    let (report, handle) = (std::panic::take_hook(), Arc::downgrade(&daemon.handle));
    std::panic::set_hook(Box::new(move |panic| {
        HAS_PANICKED.store(true, Ordering::SeqCst);
        handle.upgrade().inspect(|handle| handle.stop());
        report(panic);
    }));
    daemon.run()?;
    anyhow::ensure!(!HAS_PANICKED.load(Ordering::SeqCst), "stopped after an internal error");
    Ok(())
}

pub fn release(config: &Path) -> anyhow::Result<()> {
    let was_owed = daemon::release(&Config::load_essentials(config)?)?;
    Ok(print(if was_owed { "The owner's settings are back." } else { "Nothing to release." })?)
}
