//! The running daemon as other threads see it. They read what the core last published, and send
//! it messages; none can make it wait.

use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::core::Message;
use crate::bus::{Done, Work};
use crate::common::clock::{Stamp, utc};
use crate::common::problem::{self, Problem};
use crate::common::source::Mistake;
use crate::common::{lock, printable};
use crate::config::{Config, DeviceId};
use crate::journal::Journal;
use crate::outlook::Outlooks;
use crate::output::Outputs;
use crate::plugin::{Inputs, Outlook, Plan};
use crate::profile::{Quantity, Rate};
use crate::site::Values;
use crate::status::{Change, Daemon, Measured, ProblemStatus, Pushed, SignalStatus, Status};

const ANSWER_PATIENCE: Duration = Duration::from_millis(500);
const LEAST_STALL: Duration = Duration::from_secs(3);

pub struct Handle {
    pub config: Arc<Config>,
    pub is_dry_run: bool,
    pub is_simulated: bool,
    pub journal: Journal,
    pub outputs: Outputs,
    pub outlooks: Outlooks,
    pub values: Arc<Mutex<Values>>,
    pub published: Mutex<Arc<Published>>,
    pub core: UnboundedSender<Message>,
    pub started: Instant,
    /// A mistake that came to light after the start, and that the daemon is stopping for.
    pub fatal_mistake: OnceLock<Mistake>,
}

#[derive(Default)]
pub struct Published {
    /// The core's own parts of it.
    pub status: Status,
    /// When the cycle last ran, or on a site that only logs, the core.
    pub beat: Option<Instant>,
    pub plan: Option<(String, Arc<Plan>)>,
    /// The last cycle's, to try a new strategy on.
    pub inputs: Option<Inputs>,
}

impl Handle {
    pub fn stop(&self) {
        self.core.send(Message::Stop).ok();
    }

    pub fn published(&self) -> Arc<Published> {
        lock(&self.published).clone()
    }

    pub fn stall(&self) -> Option<String> {
        let silence = self.published().beat.unwrap_or(self.started).elapsed();
        let cycle = self.config.control.as_ref().map_or(Duration::ZERO, |control| control.cycle.0);
        (silence > LEAST_STALL.max(cycle * 3))
            .then(|| format!("the cycle has not run for {} s", silence.as_secs()))
    }

    /// A core that has stalled cannot say so itself, so whoever looks puts it in the list.
    pub fn note_stall(&self) -> Option<String> {
        let (stall, recorder) = (self.stall(), self.journal.recorder());
        match &stall {
            Some(why) => recorder.raise(Problem::new(problem::STALLED, "wattloop", why)),
            None => recorder.clear(problem::STALLED, "wattloop", "the cycle runs again"),
        }
        stall
    }

    fn problems(&self, now: Stamp) -> Vec<ProblemStatus> {
        const CLOCK_STEP_US: i64 = 2_000_000;
        let standing = self.journal.recorder().problems().standing(now.mono);
        let status = |(problem, since): (Problem, Stamp)| {
            let step_us = Some(now.step_since_us(since)).filter(|us| us.abs() > CLOCK_STEP_US);
            ProblemStatus {
                key: problem.kind.key.to_owned(),
                level: problem.kind.level.number(),
                source: problem.source,
                text: problem.text,
                since: utc((since.unix_us + step_us.unwrap_or(0)) / 1_000_000 * 1_000_000),
                dismissible: problem.kind.is_past,
            }
        };
        standing.into_iter().map(status).collect()
    }

    fn dismiss(&self, key: Option<&str>) -> Result<(), String> {
        if self.journal.recorder().problems().dismiss(key) {
            return Ok(());
        }
        let key = printable(key.unwrap_or_default(), 40);
        Err(format!(
            "`{key}` is not the key of a past loss; any other problem ends when its cause does"
        ))
    }

    pub async fn job(
        &self,
        device: DeviceId,
        work: Work,
        max_age: Option<Duration>,
    ) -> Result<Done, String> {
        let (reply, answer) = oneshot::channel();
        self.core.send(Message::Job { device, work, max_age, reply }).ok();
        answer.await.map_err(|_| "the daemon is stopping".to_owned())
    }

    fn site_signals(&self, now: Instant) -> IndexMap<String, Measured> {
        let values = lock(&self.values);
        let (wiring, snapshot) = (&values.wiring, values.snapshot(now));
        let has_grid = wiring.grid_pushed || !wiring.grid.is_empty();
        let has_phase = |phase| {
            !wiring.grid.is_empty()
                && wiring.grid.iter().all(|id| values.devices[*id].supplies(phase))
        };
        let [l1, l2, l3] = Quantity::PHASES.map(has_phase);
        let (has_battery, has_pv) =
            (!wiring.hybrids.is_empty(), values.pv_parts(now).next().is_some());
        let has_inverter = has_battery || !wiring.pv_inverters.is_empty();
        let expected = [
            has_grid,
            l1,
            l2,
            l3,
            has_battery,
            has_inverter,
            has_pv,
            has_grid,
            has_battery || values.has_bms(),
        ];
        drop(values);
        let shown = snapshot
            .named()
            .into_iter()
            .zip(expected)
            .filter(|((_, reading), expected)| *expected || reading.is_some());
        let measured = |reading: Option<crate::site::Reading>| Measured {
            value: reading.map(|reading| reading.value),
            age_s: reading.map(|reading| reading.age.as_secs_f64()),
        };
        shown.map(|((name, reading), _)| (name.to_owned(), measured(reading))).collect()
    }
}

impl Daemon for Handle {
    fn status(&self) -> Status {
        let (now, core) = (Stamp::now(), self.published().status.clone());
        let mut signals = self.site_signals(now.mono);
        signals.extend(core.signals);
        Status {
            site: self.config.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            timezone: self.config.timezone.name().to_owned(),
            simulated: self.is_simulated,
            time: now.utc(),
            clock_set: self.journal.recorder().clock_is_set(),
            uptime_s: (now.mono - self.started).as_secs_f64(),
            stalled: self.note_stall(),
            problems: self.problems(now),
            signals,
            journal: self.journal.status(),
            outputs: self.outputs.status(),
            ..core
        }
    }

    fn signals(&self, device: &str) -> Option<Vec<SignalStatus>> {
        let id = self.config.device_id(device).ok()?;
        let (profile, now) = (&self.config.devices[id].profile, Instant::now());
        let values = lock(&self.values);
        let own = &values.devices[id];
        let known: Vec<_> = (0..profile.signals.len())
            .map(|id| (own.value(id, now).cloned(), own.age(id, now)))
            .collect();
        drop(values);
        let polled = profile.signals.iter().zip(known).filter(|(signal, _)| {
            signal.readable() && !signal.is_internal && signal.rate != Rate::Request
        });
        let status = polled.map(|(signal, (value, age))| SignalStatus {
            age_s: age.map(|age| age.as_secs_f64()),
            ..super::access::describe(signal, value)
        });
        Some(status.collect())
    }

    fn plan(&self) -> Option<(String, Plan)> {
        self.published().plan.as_ref().map(|(name, plan)| (name.clone(), Plan::clone(plan)))
    }

    fn outlook(&self) -> Outlook {
        Outlook::clone(&self.outlooks.current())
    }

    fn apply(&self, change: Change) -> Result<(), String> {
        match change {
            Change::Push { values: Pushed::Prices(slots), valid_for } => {
                self.outlooks.push_prices(slots, valid_for)
            }
            Change::Push { values: Pushed::Forecast(slots), valid_for } => {
                self.outlooks.push_forecast(slots, valid_for)
            }
            Change::Dismiss { key } => self.dismiss(key.as_deref()),
            change => {
                let (reply, answer) = mpsc::sync_channel(1);
                if self.stall().is_none() {
                    self.core.send(Message::Change(change, reply)).ok();
                }
                answer
                    .recv_timeout(ANSWER_PATIENCE)
                    .unwrap_or_else(|_| Err("the control cycle is not answering".to_owned()))
            }
        }
    }
}
