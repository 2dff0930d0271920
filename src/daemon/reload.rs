//! Swapping strategies and limits while the cycle runs. All that is slow happens here, on another
//! thread, and whatever fails leaves the old ones running.

use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use super::core::Message;
use super::handle::Handle;
use super::strategies::{self, configured};
use crate::common::point::{Event, Level};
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

pub struct Update {
    /// In the new order: a new strategy, or the name of one that stays.
    slots: Vec<Result<Slot, String>>,
    limits: Option<Config>,
}

impl Update {
    /// Returns the strategies that were replaced.
    pub fn apply(self, controller: &mut Controller) -> Vec<Slot> {
        let mut old = std::mem::take(&mut controller.decider.slots);
        let mut keep =
            |name: String| Some(old.remove(old.iter().position(|slot| *slot.name == name)?));
        let slots =
            self.slots.into_iter().filter_map(|slot| slot.map_or_else(&mut keep, Some)).collect();
        controller.reconfigure(slots, self.limits.as_ref());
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
    running: Vec<(Fingerprint, Vec<Need>)>,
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
    pub fn new(handle: Arc<Handle>, host: Host, needs: Vec<Vec<Need>>) -> Self {
        let config = Config::clone(&handle.config);
        let files = Files::now(&config);
        let running = files.plugins.iter().cloned().zip(needs).collect();
        let reloader = Self {
            handle,
            host,
            running,
            seen: files.clone(),
            tried: files,
            latest: config.clone(),
            limits: config.clone(),
            config,
        };
        reloader.want_forecast();
        reloader
    }

    fn want_forecast(&self) {
        let mut strategies = configured(&self.config).iter().zip(&self.running);
        if strategies.any(|(strategy, (_, needs))| outlook::is_read_by(strategy, needs)) {
            self.handle.outlooks.want_forecast();
        }
    }

    /// Call every second or so. A file that is still being written is left until it holds still.
    pub fn watch(&mut self) {
        let files = Files::now(&self.latest);
        if std::mem::replace(&mut self.seen, files.clone()) == files && files != self.tried {
            self.reload(false);
        }
    }

    pub fn reload(&mut self, with_limits: bool) {
        self.tried = Files::now(&self.latest);
        let (level, text) = match self.try_reload(with_limits) {
            Ok(Some(text)) => (Level::Info, text),
            Ok(None) => return,
            Err(mistake) => {
                (Level::Error, format!("not reloaded, so everything runs as before: {mistake}"))
            }
        };
        self.handle.journal.recorder().event(Event::new("reload", level, "wattloop", text));
    }

    fn try_reload(&mut self, with_limits: bool) -> Result<Option<String>, Mistake> {
        let started = self.handle.config.clone();
        let file = Config::load(started.source.name.as_ref())?;
        self.latest = file.clone();
        self.tried.plugins = Files::now(&file).plugins;
        let (mut limits, mut others) =
            (differences(&self.limits, &file), differences(&started, &file));
        limits.retain(|key| LIMITS.contains(&key.as_str()));
        others.retain(|key| !LIMITS.contains(&key.as_str()));
        let mut said = Vec::new();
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
            if !limits.is_empty() {
                said.push(format!(
                    "{} {}",
                    if takes_limits { "reloaded" } else { "SIGHUP reloads" },
                    limits.join(", ")
                ));
            }
        }
        if !others.is_empty() {
            said.push(format!("only a restart applies the changes to {}", others.join(", ")));
        }
        if said.is_empty() && with_limits {
            said.push("reloaded; nothing has changed".to_owned());
        }
        Ok(Some(said.join("; ")).filter(|text| !text.is_empty()))
    }

    fn swap(&mut self, wanted: Config, limits: Option<Config>) -> Result<Option<String>, Mistake> {
        let (mut slots, mut running, mut loaded) = (Vec::new(), Vec::new(), Vec::new());
        for (index, strategy) in configured(&wanted).iter().enumerate() {
            let fingerprint = Fingerprint::of(strategy);
            if let Some(same) = self.running.iter().find(|(known, _)| *known == fingerprint) {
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
            [] => (running != self.running).then(|| "reloaded the list of strategies".to_owned()),
            names => Some(format!("reloaded {}", names.join(", "))),
        };
        if said.is_some() || limits.is_some() {
            let (reply, replaced) = mpsc::sync_channel(1);
            self.handle.core.send(Message::Update(Box::new(Update { slots, limits }), reply)).ok();
            drop(replaced.recv());
        }

        (self.running, self.config) = (running, wanted);
        self.want_forecast();
        Ok(said)
    }

    /// A strategy that loads can still fail on its first call.
    fn tried_out(&self, mut slot: Slot) -> Result<Slot, Mistake> {
        if let Some(inputs) = &self.handle.published().inputs {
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
