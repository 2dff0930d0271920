//! InfluxDB outputs. Each is a cursor into the journal with a low-priority thread of its own, so
//! a slow or absent server delays neither another output nor the control cycle.

mod client;
mod delivery;
mod line;
mod parcel;
mod policy;
#[cfg(test)]
mod tests;
pub mod trust;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use indexmap::IndexMap;
use tokio::runtime::{self, Runtime};
use tokio::sync::watch;

use self::client::Client;
use self::delivery::{Delivery, Health};
pub use self::line::write_line;
use self::parcel::Courier;
use self::policy::{Verdict, judge};
use crate::common::lock;
use crate::common::problem;
use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::influx::InfluxConfig;
use crate::journal::{Alarm, Feed, Journal, lower_priority};
use crate::status::OutputStatus;

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// The running outputs. Dropping them stops them.
pub struct Outputs {
    outputs: Vec<(String, Feed, Arc<Health>)>,
    running: Mutex<Option<Running>>,
}

struct Running {
    stop: watch::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

/// Fails on a missing secret or certificate, and never because of a server.
/// Call it on a site without outputs too, so that retention stops waiting for former ones.
pub fn start(config: &Config, journal: &Journal) -> Result<Outputs, Mistake> {
    start_named(&config.name, &config.data_dir, &config.influx, journal)
}

fn start_named(
    site: &str,
    data_dir: &Path,
    configs: &IndexMap<String, InfluxConfig>,
    journal: &Journal,
) -> Result<Outputs, Mistake> {
    let clients = configs.iter().map(|(name, config)| Client::new(name, config, WRITE_TIMEOUT));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;
    let wanted = configs.iter().map(|(name, config)| (&**name, config.backfill.unwrap_or(true)));
    let feeds = journal.feeds(&wanted.collect::<Vec<_>>());
    let (stop, stopped) = watch::channel(());
    let (mut outputs, mut threads) = (Vec::new(), Vec::new());
    for ((name, client), feed) in configs.keys().zip(clients).zip(feeds) {
        let alarm = |kind| Alarm::new(&journal.recorder(), kind, &format!("influx.{name}"));
        let health = Arc::new(Health {
            connection: alarm(problem::OUTPUT),
            loss: alarm(problem::DATA_LOST),
            last_round: Mutex::default(),
        });
        let delivery = Delivery {
            site: site.to_owned(),
            untried: feed.end(),
            feed: feed.clone(),
            courier: Courier::new(client),
            health: health.clone(),
            set_aside: data_dir.join("refused.lp"),
        };
        match spawn(delivery, stopped.clone()) {
            Ok(thread) => threads.push(thread),
            Err(error) => health.connection.raise(format!("cannot start: {error}")),
        }
        outputs.push((name.clone(), feed, health));
    }
    Ok(Outputs { outputs, running: Mutex::new(Some(Running { stop, threads })) })
}

fn new_runtime() -> std::io::Result<Runtime> {
    runtime::Builder::new_current_thread().enable_all().build()
}

fn spawn(delivery: Delivery, stop: watch::Receiver<()>) -> std::io::Result<JoinHandle<()>> {
    thread::Builder::new().name("influx".into()).spawn(move || {
        lower_priority();
        match new_runtime() {
            Ok(runtime) => {
                runtime.block_on(delivery.run(stop));
                // A name look-up that hangs must not hold up the exit.
                runtime.shutdown_background();
            }
            Err(error) => delivery.health.connection.raise(format!("cannot start: {error}")),
        }
    })
}

impl Outputs {
    /// Never waits for a disk or a server. The counts of values last across restarts.
    pub fn status(&self) -> Vec<OutputStatus> {
        let status = |(name, feed, health): &(String, Feed, Arc<Health>)| {
            let progress = feed.progress();
            OutputStatus {
                name: name.clone(),
                backlog_values: feed.owed_values(0..health.due_until().unwrap_or(feed.end())),
                delivered_values: progress.delivered_values,
                lost_values: progress.lost_values,
                problem: health.connection.text().or_else(|| health.loss.text()),
            }
        };
        self.outputs.iter().map(status).collect()
    }

    /// Makes one last delivery of at most two seconds. Flush or close the journal first.
    pub fn stop(&self) {
        let Some(Running { stop, threads }) = lock(&self.running).take() else { return };
        drop(stop);
        for thread in threads {
            thread.join().ok();
        }
    }
}

impl Drop for Outputs {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Finds the mistakes that [`start`] would, such as a token that is not set.
pub fn check(config: &Config) -> Result<(), Mistake> {
    config.influx.iter().try_for_each(|(name, own)| Client::new(name, own, PROBE_TIMEOUT).map(drop))
}

/// Tests the address, the login and the database with an empty write, which changes nothing.
/// Gives a line to print. It blocks for up to five seconds; the error is a [`Mistake`] where the
/// site file is at fault.
pub fn probe(name: &str, config: &InfluxConfig) -> anyhow::Result<String> {
    let client = Client::new(name, config, PROBE_TIMEOUT)?;
    // On a thread of its own, as the caller may be inside a runtime.
    let outcome = thread::scope(|scope| {
        let write = || {
            let runtime = new_runtime().map_err(|error| error.to_string())?;
            let outcome = runtime.block_on(client.write(b""));
            runtime.shutdown_background();
            outcome
        };
        scope.spawn(write).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    let address = client.address();
    let wants_points = |why: &str| why.contains("requires points") || why.contains("empty");
    match judge(outcome) {
        Verdict::Stored | Verdict::Partly { .. } => Ok(format!("{address} accepts writes")),
        // Some versions object to an empty body, but only once they have let the writer in.
        Verdict::Refused(why) if wants_points(&why) => Ok(format!("{address} accepts writes")),
        Verdict::NoDatabase(_) => {
            Ok(format!("{address} answers, but lacks the database; `run` will try to create it"))
        }
        Verdict::Refused(why) | Verdict::TooLarge(why) | Verdict::Later(why) => anyhow::bail!(why),
    }
}
