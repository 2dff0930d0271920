//! `wattloop run` and `wattloop release`.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::logging::print;
use crate::config::Config;
use crate::daemon::{self, Options, Started};

#[derive(clap::Args)]
pub struct Args {
    /// Decide and record, and write to no device
    #[arg(long)]
    dry_run: bool,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    until_stopped(daemon::start(
        Config::load(config)?,
        Options { dry_run: args.dry_run, simulated: false },
    )?)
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
    let was_owed = daemon::release(&Config::load(config)?)?;
    Ok(print(if was_owed { "The owner's settings are back." } else { "Nothing to release." })?)
}
