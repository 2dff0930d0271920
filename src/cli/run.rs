//! `wattloop run` and `wattloop release`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::logging::print;
use crate::config::{Config, Salvage};
use crate::control::ledger;
use crate::daemon::{self, Options, Released, Started};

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
    let only_logs = || Salvage::of(config).is_ok_and(|file| !file.has_control());
    if started.is_err() && !args.dry_run && !only_logs() {
        release_by(config).ok();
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
    Ok(print(match release_by(config)? {
        Released::Nothing => "Nothing to release.".to_owned(),
        Released::All => "The owner's settings are back.".to_owned(),
        Released::AllBut(asleep) => format!(
            "No answer from {}, which may be asleep. Its settings stay saved for the next start or `wattloop release`. Any other device has its owner's settings back.",
            asleep.join(", ")
        ),
    })?)
}

/// The site file need only name the data folder. Where that has no ledger, it is looked for in the
/// service's folder, and in the usual one beside the file.
fn release_by(config: &Path) -> anyhow::Result<Released> {
    let site_file = Salvage::of(config).ok();
    let loaded = Config::load(config).map(|site| site.data_dir);
    let named = loaded.clone().ok().or(site_file.as_ref().map(Salvage::data_dir));
    let of_service = std::env::var_os("STATE_DIRECTORY").map(PathBuf::from);
    let mut folders = named.into_iter().chain(of_service).chain([config.with_file_name("data")]);
    let data_dir = match folders.find(|folder| folder.join(ledger::FILE_NAME).exists()) {
        Some(folder) => folder,
        None => loaded?,
    };
    daemon::release(&data_dir, site_file.as_ref())
}
