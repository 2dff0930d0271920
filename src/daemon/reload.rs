//! Loading strategies, and swapping them and the limits, while the cycle runs. All that is slow
//! happens here, on another thread, and whatever fails leaves the old ones running.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use super::core::Message;
use super::handle::Handle;
use super::strategies::{self, LoadFailure, configured};
use crate::common::point::{Event, Level};
use crate::common::problem::{self, Problem};
use crate::common::source::Mistake;
use crate::config::Config;
use crate::control::{Controller, Slot};
use crate::outlook;
use crate::plugin::{Fingerprint, Host, Mode, Need};

/// What SIGHUP reloads, beside the strategies.
const LIMITS: [&str; 5] = [
    "battery",
    "grid",
    "control.deadband_w",
    "control.ramp_w_per_s",
    "control.flash_writes_per_day",
];

const FIRST_RETRY: Duration = Duration::from_secs(10);
const LAST_RETRY: Duration = Duration::from_secs(1800);
/// A first load that takes longer is remarked on when it ends.
const SLOW_LOAD: Duration = Duration::from_secs(2);

pub struct Update {
    /// In the new order: a new strategy, or the name of one that stays.
    slots: Vec<Result<Slot, String>>,
    limits: Option<Config>,
}

impl Update {
    /// Returns the strategies that were replaced.
    pub fn apply(self, controller: &mut Controller, now: Instant) -> Vec<Slot> {
        let mut old = std::mem::take(&mut controller.decider.slots);
        let mut keep =
            |name: String| Some(old.remove(old.iter().position(|slot| *slot.name == name)?));
        let slots =
            self.slots.into_iter().filter_map(|slot| slot.map_or_else(&mut keep, Some)).collect();
        controller.reconfigure(slots, self.limits.as_ref(), now);
        old
    }
}

pub struct Reloader {
    handle: Arc<Handle>,
    host: Host,
    /// The site file that the running strategies come from.
    config: Config,
    /// The last one that parsed, and the one that the running limits come from.
    latest: Config,
    limits: Config,
    /// `None` until the strategies have loaded for the first time.
    running: Option<Vec<(Fingerprint, Vec<Need>)>>,
    /// After a failure that may pass: when to try again, and the wait that led there.
    retry: Option<(Instant, Duration)>,
    /// The files at the last look, and when they were last acted on.
    seen: Files,
    tried: Files,
}

#[derive(Clone, PartialEq)]
struct Files {
    site: Option<(SystemTime, u64)>,
    plugins: Vec<Fingerprint>,
}

impl Files {
    fn now(config: &Config) -> Self {
        let site = std::fs::metadata(&config.source.name)
            .ok()
            .and_then(|file| Some((file.modified().ok()?, file.len())));
        Self { site, plugins: configured(config).iter().map(Fingerprint::of).collect() }
    }
}

impl Reloader {
    pub fn new(handle: Arc<Handle>, host: Host) -> Self {
        let config = Config::clone(&handle.config);
        let files = Files::now(&config);
        Self {
            handle,
            host,
            running: configured(&config).is_empty().then(Vec::new),
            retry: None,
            seen: files.clone(),
            tried: files,
            latest: config.clone(),
            limits: config.clone(),
            config,
        }
    }

    /// Loads the strategies that the daemon was started with. A mistake in them stops it.
    pub fn load_first(&mut self) {
        let began = Instant::now();
        match self.swap(self.config.clone(), None) {
            Ok(_) if began.elapsed() < SLOW_LOAD => {}
            Ok(_) => {
                let took_s = began.elapsed().as_secs();
                self.tell(
                    "daemon",
                    Level::Info,
                    format!("the strategies are ready, after {took_s} s"),
                );
            }
            Err(LoadFailure::Mistake(mistake)) => {
                self.handle.fatal_mistake.set(mistake).ok();
                self.handle.stop();
            }
            Err(LoadFailure::Passing(error)) => {
                let wait = humantime::format_duration(self.retry_later());
                let text =
                    format!("the strategies are not loaded: {error}; trying again in {wait}");
                self.raise(problem::STRATEGIES_NOT_LOADED, text);
            }
        }
    }

    fn retry_later(&mut self) -> Duration {
        let wait = self.retry.map_or(FIRST_RETRY, |(_, wait)| LAST_RETRY.min(wait * 2));
        self.retry = Some((Instant::now() + wait, wait));
        wait
    }

    fn tell(&self, kind: &'static str, level: Level, text: String) {
        self.handle.journal.recorder().event(Event::new(kind, level, "wattloop", text));
    }

    fn raise(&self, kind: problem::Kind, text: String) {
        self.handle.journal.recorder().raise(Problem::new(kind, "wattloop", text));
    }

    fn clear(&self, kind: problem::Kind, good_news: &str) {
        self.handle.journal.recorder().clear(kind, "wattloop", good_news);
    }

    /// Call every second or so. A file that is still being written is left until it holds still.
    pub fn watch(&mut self) {
        let files = Files::now(&self.latest);
        let is_retry_due = self.retry.is_some_and(|(at, _)| Instant::now() >= at);
        if std::mem::replace(&mut self.seen, files.clone()) == files && files != self.tried {
            self.reload(false);
        } else if is_retry_due && self.running.is_none() {
            self.load_first();
        } else if is_retry_due {
            self.reload(false);
        }
    }

    pub fn reload(&mut self, with_limits: bool) {
        self.tried = Files::now(&self.latest);
        match self.try_reload(with_limits) {
            Ok(said) => {
                self.clear(problem::RELOAD_REFUSED, "");
                if !said.is_empty() {
                    self.tell("reload", Level::Info, said.join("; "));
                }
            }
            Err(failure) => {
                match failure {
                    LoadFailure::Passing(_) => drop(self.retry_later()),
                    LoadFailure::Mistake(_) if self.running.is_some() => self.retry = None,
                    LoadFailure::Mistake(_) => {}
                }
                let text = format!("not reloaded, so everything runs as before: {failure}");
                self.raise(problem::RELOAD_REFUSED, text.clone());
                self.tell("reload", Level::Error, text);
            }
        }
    }

    /// Returns what was taken, and what still waits.
    fn try_reload(&mut self, with_limits: bool) -> Result<Vec<String>, LoadFailure> {
        let started = self.handle.config.clone();
        let file = Config::load(started.source.name.as_ref())?;
        self.latest = file.clone();
        self.tried.plugins = Files::now(&file).plugins;
        let (mut limits, mut others) =
            (differences(&self.limits, &file), differences(&started, &file));
        limits.retain(|key| LIMITS.contains(&key.as_str()));
        others.retain(|key| !LIMITS.contains(&key.as_str()));
        let (mut said, mut waiting) = (Vec::new(), Vec::new());
        if let (Some(control), true) = (&started.control, file.wiring.inverter.is_some()) {
            // Held against the devices that are running, whatever the file now says of them.
            let control = crate::config::control::ControlConfig {
                strategy: configured(&file).to_vec(),
                ..control.clone()
            };
            let wanted = Config {
                control: Some(control),
                source: file.source.clone(),
                ..Config::clone(&started)
            };
            let takes_limits = with_limits && file.battery.is_some() == started.battery.is_some();
            said.extend(self.swap(wanted, takes_limits.then(|| file.clone()))?);
            if takes_limits {
                self.limits = file;
            }
            if takes_limits && !limits.is_empty() {
                said.push(format!("reloaded {}", limits.join(", ")));
            } else if !limits.is_empty() {
                waiting.push(format!("SIGHUP reloads {}", limits.join(", ")));
            }
        }
        if !others.is_empty() {
            waiting.push(format!("only a restart applies the changes to {}", others.join(", ")));
        }
        if waiting.is_empty() {
            self.clear(problem::RELOAD_WAITING, "");
        } else {
            let text = format!("the site file has changed: {}", waiting.join("; "));
            self.raise(problem::RELOAD_WAITING, text);
        }
        said.append(&mut waiting);
        if said.is_empty() && with_limits {
            said.push("reloaded; nothing has changed".to_owned());
        }
        Ok(said)
    }

    fn swap(
        &mut self,
        wanted: Config,
        limits: Option<Config>,
    ) -> Result<Option<String>, LoadFailure> {
        let (mut slots, mut running, mut loaded) = (Vec::new(), Vec::new(), Vec::new());
        for (index, strategy) in configured(&wanted).iter().enumerate() {
            let fingerprint = Fingerprint::of(strategy);
            if let Some(same) =
                self.running.iter().flatten().find(|(known, _)| *known == fingerprint)
            {
                running.push(same.clone());
                slots.push(Err(strategy.name().to_owned()));
            } else {
                let new = strategies::load(&wanted, &self.host, index, Mode::Live)?;
                running.push((fingerprint, new.needs));
                slots.push(Ok(self.tried_out(new.slot)?));
                loaded.push(strategy.name());
            }
        }
        strategies::check_meter_feed(&wanted, running.iter().map(|(_, needs)| &needs[..]))?;
        let said = match &loaded[..] {
            [] => (Some(&running) != self.running.as_ref())
                .then(|| "reloaded the list of strategies".to_owned()),
            names => Some(format!("reloaded {}", names.join(", "))),
        };
        if said.is_some() || limits.is_some() {
            let (reply, replaced) = mpsc::sync_channel(1);
            self.handle.core.send(Message::Update(Box::new(Update { slots, limits }), reply)).ok();
            drop(replaced.recv());
        }
        let mut strategies = configured(&wanted).iter().zip(&running);
        if strategies.any(|(strategy, (_, needs))| outlook::is_read_by(strategy, needs)) {
            self.handle.outlooks.want_forecast();
        }
        (self.running, self.retry, self.config) = (Some(running), None, wanted);
        self.clear(problem::STRATEGIES_NOT_LOADED, "the strategies are loaded");
        Ok(said)
    }

    /// A strategy that loads can still fail on its first call, and then replaces none.
    fn tried_out(&self, mut slot: Slot) -> Result<Slot, Mistake> {
        if let (Some(inputs), Some(_)) = (&self.handle.published().inputs, &self.running) {
            slot.ask(inputs);
        }
        match &slot.failure {
            Some(failure) => {
                Err(Mistake(format!("{} fails on the present readings: {failure}", slot.name)))
            }
            None => Ok(slot),
        }
    }
}

/// The tables that differ, and within `[control]` the keys, leaving out its strategies.
fn differences(old: &Config, new: &Config) -> Vec<String> {
    let flat = |config: &Config| {
        let mut table: toml::Table = config.source.parse().unwrap_or_default();
        let grid = table.entry("grid").or_insert_with(|| toml::Table::new().into());
        if let Some(metering) = grid.as_table_mut().and_then(|grid| grid.remove("metering")) {
            table.insert("grid.metering".to_owned(), metering);
        }
        if let Some(toml::Value::Table(control)) = table.remove("control") {
            table.extend(
                control
                    .into_iter()
                    .filter(|(key, _)| key != "strategy")
                    .map(|(key, value)| (format!("control.{key}"), value)),
            );
        }
        table
    };
    let (old, new) = (flat(old), flat(new));
    let keys = old.keys().chain(new.keys().filter(|key| !old.contains_key(*key)));
    keys.filter(|key| old.get(*key) != new.get(*key)).cloned().collect()
}
