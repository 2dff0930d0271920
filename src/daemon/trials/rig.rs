//! What the daemon's threads do, in virtual time: the lines, the disk and the clock.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::bus::{Exchange, Fault, Next, Noise, Outcome, Wire};
use crate::common::clock::{Stamp, micros};
use crate::common::lock;
use crate::common::point::Event;
use crate::config::Config;
use crate::control::ledger::{Ledger, Loaded};
use crate::control::{Controller, Lock, RunMode, SerialLock, Slot};
use crate::daemon::core::release_patience;
use crate::daemon::engine::Engine;
use crate::sim::{Refusal, World};
use crate::site::{SavedEnergy, Site};

const LATENCY: Duration = Duration::from_millis(20);
const MAX_LOADS: usize = 100;
const DISK_DELAY: Duration = Duration::from_millis(40);

/// Sees each request as it reaches its device, whether that took it, and what the daemon will hear.
pub trait Witness {
    fn heard(
        &mut self,
        _rig: &mut Rig,
        _: &Exchange,
        _is_taken: bool,
        _result: &Result<Vec<u16>, Fault>,
    ) {
    }
}

impl Witness for () {}

/// The trials have one daemon.
struct NoRivals;

impl SerialLock for NoRivals {
    fn take(&mut self, _: &str) -> Lock {
        Lock::Taken { has_rival: false }
    }

    fn end_turn(&mut self) {}

    fn leave(&mut self) {}
}

pub struct Rig {
    pub config: Config,
    pub world: World,
    pub engine: Option<Engine>,
    pub elapsed: Duration,
    /// How far the box's wall clock is off.
    pub clock_error_us: i64,
    /// The share of requests and of replies that the line loses.
    pub loss: f64,
    /// The first bus's connection breaks during its next exchange, and is back at once.
    pub drops_connection: bool,
    /// The time that strategies have just held the engine's thread for.
    pub stall: Arc<Mutex<Duration>>,
    pub disk_is_full: bool,
    pub ledger: Ledger,
    pub energy: SavedEnergy,
    pub events: Vec<Event>,
    /// The key of each problem that [`Self::problems`] has ever found.
    pub problems_seen: BTreeSet<&'static str>,
    pub stored_loads_w: Vec<f64>,
    /// The furthest that a stored SOC, and a stored battery power, have been from the truth.
    pub stored_errors: [f64; 2],
    pub narrates: bool,
    pub strategies: Box<dyn Fn() -> Vec<Slot>>,
    rng: fastrand::Rng,
    origin: Stamp,
    lines: Vec<Line>,
    saving: Option<(Duration, Ledger)>,
}

enum Line {
    Idle(Option<Instant>),
    Busy(Outcome),
}

impl Rig {
    pub fn new(site_file: &str, world: World, seed: u64) -> Self {
        Self {
            config: Config::from_text(site_file),
            origin: Stamp { mono: Instant::now(), unix_us: world.house.unix_us },
            world,
            engine: None,
            elapsed: Duration::ZERO,
            clock_error_us: 0,
            loss: 0.0,
            drops_connection: false,
            stall: Arc::default(),
            disk_is_full: false,
            ledger: Ledger::new(),
            energy: SavedEnergy::default(),
            events: Vec::new(),
            problems_seen: BTreeSet::new(),
            stored_loads_w: Vec::new(),
            stored_errors: [0.0; 2],
            narrates: false,
            strategies: Box::new(Vec::new),
            rng: fastrand::Rng::with_seed(seed),
            lines: Vec::new(),
            saving: None,
        }
    }

    pub fn now(&self) -> Stamp {
        Stamp {
            mono: self.origin.mono + self.elapsed,
            unix_us: self.origin.unix_us + micros(self.elapsed) + self.clock_error_us,
        }
    }

    pub fn say(&self, text: impl std::fmt::Display) {
        if self.narrates {
            println!("{:10.3} {text}", self.elapsed.as_secs_f64());
        }
    }

    pub fn start(&mut self, mode: RunMode) {
        let (now, site) = (self.now(), Site::new(&self.config, self.energy.clone(), |_| None));
        let ledger = Loaded::Sound(self.ledger.clone());
        let mut engine = Engine::new(&self.config, site, ledger, mode, || Box::new(NoRivals), now);
        if let Some(controller) = &mut engine.controller {
            controller.reconfigure((self.strategies)(), None, now.mono);
        }
        engine.buses.iter_mut().for_each(|bus| bus.link_opened(now.mono));
        self.lines = engine.buses.iter().map(|_| Line::Idle(Some(now.mono))).collect();
        self.engine = Some(engine);
    }

    /// What has not reached the disk is lost.
    pub fn kill(&mut self) {
        (self.engine, self.saving) = (None, None);
        self.lines.clear();
    }

    /// Returns whether the devices were released.
    pub fn stop(&mut self, witness: &mut dyn Witness) -> bool {
        let (now, stopped) = (self.now(), self.elapsed);
        let Some(engine) = &mut self.engine else { return false };
        engine.with_controller(now, |controller, out| controller.release(now, out));
        while let Some(engine) = &self.engine
            && self.elapsed < stopped + release_patience(engine)
            && self.controller().is_some_and(|controller| !controller.is_released(self.now().mono))
        {
            self.run_for(Duration::from_millis(20), witness);
        }
        let released =
            self.controller().is_none_or(|own| own.unreleased(self.now().mono).is_empty());
        if let Some(save) = self.engine.as_mut().and_then(|engine| engine.out.save.take()) {
            self.saving = Some((self.elapsed, save));
        }
        self.finish_saving();
        self.energy = self
            .engine
            .as_ref()
            .map(|engine| engine.site.energy_to_save(self.now()))
            .unwrap_or_default();
        self.kill();
        released
    }

    /// The keys of the problems that stand now.
    pub fn problems(&mut self) -> Vec<&'static str> {
        let now = self.now().mono;
        let problems = self.engine.iter_mut().flat_map(|engine| engine.problems(now));
        let keys: Vec<_> = problems.map(|problem| problem.kind.key).collect();
        self.problems_seen.extend(&keys);
        keys
    }

    pub fn controller(&self) -> Option<&Controller> {
        self.engine.as_ref()?.controller.as_ref()
    }

    pub fn run_for(&mut self, span: Duration, witness: &mut dyn Witness) {
        let end = self.elapsed + span;
        for _ in 0..100_000 + span.as_millis() {
            let next = self.settle(witness).map_or(end, |wake| wake.min(end));
            if next > self.elapsed {
                self.world.advance(next - self.elapsed);
                self.elapsed = next;
            }
            if self.elapsed >= end {
                return;
            }
        }
        panic!("the engine spins at {:?}", self.elapsed);
    }

    /// Does what is due now, and returns when something next is.
    fn settle(&mut self, witness: &mut dyn Witness) -> Option<Duration> {
        let now = self.now();
        self.engine.as_mut()?.tick(now);
        self.sit_out_stall();
        if self.saving.as_ref().is_some_and(|(at, _)| self.elapsed >= *at) {
            self.finish_saving();
        }
        for bus in 0..self.lines.len() {
            self.carry(bus, witness);
        }
        let now = self.now();
        let engine = self.engine.as_mut()?;
        let house = &self.world.house;
        for point in engine.out.records.points.drain(..) {
            let is_sites = point.series.measurement == "site";
            for (name, value) in point.fields.iter().filter(|_| is_sites) {
                let (errors, number) = (&mut self.stored_errors, value.number().unwrap_or(0.0));
                match &**name {
                    "load_w" if self.stored_loads_w.len() < MAX_LOADS => {
                        self.stored_loads_w.push(number);
                    }
                    "soc_pct" => errors[0] = errors[0].max((number - house.battery.soc_pct).abs()),
                    "battery_w" => {
                        errors[1] = errors[1].max((number - house.flows.battery_w).abs())
                    }
                    _ => {}
                }
            }
        }
        let (events, save) =
            (std::mem::take(&mut engine.out.records.events), engine.out.save.take());
        let lines = self.lines.iter().filter_map(|line| match line {
            Line::Idle(until) => *until,
            Line::Busy(outcome) => Some(outcome.at.mono),
        });
        let wake = if engine.stirred.is_empty() {
            lines.fold(engine.next_wake(), Instant::min)
        } else {
            now.mono
        };
        events.iter().for_each(|event| self.say(format_args!("{}: {}", event.source, event.text)));
        self.events.extend(events);
        if let Some(save) = save {
            self.saving = Some((self.elapsed + DISK_DELAY, save));
        }
        Some(self.saving.iter().map(|(at, _)| *at).fold(wake - self.origin.mono, Duration::min))
    }

    fn sit_out_stall(&mut self) {
        let stall = std::mem::take(&mut *lock(&self.stall));
        if !stall.is_zero() {
            self.world.advance(stall);
            self.elapsed += stall;
        }
    }

    fn finish_saving(&mut self) {
        let (now, Some((_, ledger))) = (self.now(), self.saving.take()) else { return };
        let failure = self.disk_is_full.then_some("the disk is full");
        if failure.is_none() {
            self.ledger = ledger;
        }
        if let Some(engine) = &mut self.engine {
            engine.with_controller(now, |controller, out| controller.saved(failure, now, out));
        }
    }

    fn carry(&mut self, bus: usize, witness: &mut dyn Witness) {
        let now = self.now();
        let Some(engine) = &mut self.engine else { return };
        let is_stirred = engine.stirred.contains(&bus);
        engine.stirred.retain(|other| *other != bus);
        match &self.lines[bus] {
            Line::Busy(outcome) if now.mono >= outcome.at.mono => {
                engine.with_bus(bus, now, |scheduler| {
                    scheduler.complete(Outcome { at: now, ..outcome.clone() });
                    if let Err(Fault::Disconnected(_)) = outcome.result {
                        scheduler.link_opened(now.mono);
                    }
                });
                engine.stirred.retain(|other| *other != bus);
            }
            Line::Idle(until) if is_stirred || until.is_some_and(|until| now.mono >= until) => {}
            _ => return,
        }
        self.sit_out_stall();
        let now = self.now();
        let Some(engine) = &mut self.engine else { return };
        let next = engine.with_bus(bus, now, |scheduler| scheduler.next(now.mono));
        self.sit_out_stall();
        self.lines[bus] = match next {
            Next::Idle(until) => Line::Idle(until),
            Next::Send(exchange) => Line::Busy(self.exchange(bus, &exchange, self.now(), witness)),
        };
    }

    fn exchange(
        &mut self,
        bus: usize,
        exchange: &Exchange,
        now: Stamp,
        witness: &mut dyn Witness,
    ) -> Outcome {
        let wire = Wire::of(&self.config.buses[bus]);
        let drops = bus == 0 && std::mem::take(&mut self.drops_connection);
        let arrives = self.rng.f64() >= if drops { 0.5 } else { self.loss };
        let answer = if arrives { self.world.answer(exchange) } else { Err(Refusal::Silence) };
        let has_reached = answer != Err(Refusal::Silence);
        let usual = wire.time(&exchange.request) - wire.frame_gap + LATENCY;
        let is_taken = answer.is_ok();
        let (result, took) = match answer {
            _ if drops => (Err(Fault::Disconnected("the other end closed".to_owned())), usual),
            _ if !has_reached || usual > exchange.timeout || self.rng.f64() < self.loss / 2.0 => {
                (Err(Fault::Timeout), exchange.timeout)
            }
            _ if self.rng.f64() < self.loss / 2.0 => (Err(Fault::Garbled), usual),
            Err(Refusal::Exception(code) | Refusal::Unflagged(code)) => {
                (Err(Fault::Exception(code)), wire.read_time(0) + LATENCY)
            }
            answer => (answer.map_err(|_| Fault::Timeout), usual),
        };
        if has_reached {
            witness.heard(self, exchange, is_taken, &result);
        }
        let sent = now.after(wire.frame_gap);
        Outcome { result, noise: Noise::default(), sent: sent.mono, at: sent.after(took) }
    }
}
