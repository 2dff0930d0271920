//! `wattloop verify`: the real engine runs a short script of small moves in place of the
//! strategies, so every limit, the ledger and the way back are those of a usual run.

mod findings;
mod moves;
mod report;
mod script;
mod session;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Instant;

use anyhow::bail;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

pub use self::report::{Outcome, Report};
pub use self::script::MOVE_W;
pub use self::session::{MOST_W, Session, gentle};
use super::claim::{self, Claim};
use super::core::{Core, Message, Surroundings};
use super::disk::{Disk, open_ledger};
use super::engine::Engine;
use super::services::{Signals, runtime};
use super::{profile_copies, release};
use crate::common::clock::Stamp;
use crate::config::Config;
use crate::control::RunMode;
use crate::site::Site;

struct Live {
    session: Session,
    progress: mpsc::Sender<String>,
    core: UnboundedSender<Message>,
}

impl Surroundings for Live {
    fn collect(&mut self, engine: &mut Engine, now: Stamp) {
        engine.out.records.points.clear();
        engine.out.records.events.clear();
        let was_over = self.session.is_over();
        if let Some(news) = self.session.advance(engine, now.mono) {
            self.progress.send(news).ok();
        }
        if self.session.is_over() && !was_over {
            self.core.send(Message::Stop).ok();
        }
    }

    fn publish(&mut self, _: &mut Engine, _: Stamp) {}

    fn next_wake(&self) -> Option<Instant> {
        None
    }
}

/// Runs the checks, gives the owner's settings back, and keeps the report if it has measured.
/// `progress` gets a line for each stage.
pub fn verify(
    site: &Config,
    times_watchdog: bool,
    progress: mpsc::Sender<String>,
) -> anyhow::Result<Report> {
    let (core, messages) = unbounded_channel();
    Signals::catch()?.stop_at_any(core.clone())?;
    let mut claim = Claim::folder(&site.data_dir)?;
    site.wiring.controlled().try_for_each(|id| claim.add_device(site, id))?;
    if let Err(error) = profile_copies::save(site) {
        tracing::warn!("cannot keep a copy of the profiles for `release`: {error}");
    }
    let (file, ledger) = open_ledger(&site.data_dir)?;
    let disk = Disk::start(&site.data_dir, file, core.clone())?;
    let (config, now) = (gentle(site), Stamp::now());
    let values = Site::new(&config, Default::default(), |_| None);
    let mut engine =
        Engine::new(&config, values, ledger, RunMode::Control, claim::serial_lock, now);
    let session = Session::start(&config, &mut engine, times_watchdog, now.mono);
    let (mut live, runtime) = (Live { session, progress, core }, runtime()?);
    let ended = catch_unwind(AssertUnwindSafe(|| {
        runtime.block_on(Core::new(&mut engine, &mut live, &disk).run(&config, messages));
    }));
    runtime.shutdown_background();
    drop(disk);
    if ended.is_err() {
        release::release_claimed(&site.data_dir, None, &mut claim)?;
        bail!("an internal error; the owner's settings are back");
    }
    let report = live.session.report(site, &engine, Stamp::now());
    if live.session.has_measured()
        && let Err(error) = report.save(&site.data_dir)
    {
        tracing::warn!("the result cannot be kept in {}: {error}", site.data_dir.display());
    }
    Ok(report)
}
