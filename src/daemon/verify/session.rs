//! Joins the script to an engine, without I/O.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::findings;
use super::moves::Row;
use super::report::{self, Check, Outcome, Report};
use super::script::{Abilities, Order, Script};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::config::units::Span;
use crate::config::{Config, DeviceId};
use crate::control::{Controller, Slot, serves};
use crate::daemon::engine::Engine;
use crate::plugin::{Inputs, Need, Proposal, Range, Strategy, StrategyFailure, Target};
use crate::profile::Quantity;

/// No limit of the site makes the battery do more than this meanwhile.
pub const MOST_W: f64 = 1000.0;
const LONGEST_CYCLE: Duration = Duration::from_secs(2);
/// How long the devices get to answer.
const START_PATIENCE: Duration = Duration::from_secs(20);

/// The site as `verify` runs it.
pub fn gentle(site: &Config) -> Config {
    let mut config = site.clone();
    if let Some(battery) = &mut config.battery {
        battery.max_charge_w.0 = battery.max_charge_w.0.min(MOST_W);
        battery.max_discharge_w.0 = battery.max_discharge_w.0.min(MOST_W);
    }
    if let Some(control) = &mut config.control {
        control.stale_after = Some(Span(control.stale_after()));
        control.cycle.0 = control.cycle.0.min(LONGEST_CYCLE);
        control.ramp_w_per_s = None;
    }
    for device in &mut config.devices {
        device.poll.fast = device.poll.fast.min(LONGEST_CYCLE);
    }
    config
}

#[derive(Clone, Debug, PartialEq)]
enum State {
    Connecting,
    Running,
    Finished,
    /// Control could not start, or has stopped, for this reason.
    Broken(String),
}

pub struct Session {
    state: State,
    script: Script,
    abilities: Abilities,
    order: Arc<Mutex<Order>>,
    inverter: DeviceId,
    wants_watchdog: bool,
    takes_caps: bool,
    started: Instant,
    cycles: u64,
}

struct Obedient(Arc<Mutex<Order>>);

impl Strategy for Obedient {
    fn name(&self) -> &str {
        "verify"
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, StrategyFailure> {
        let Order { battery_w: power_w, pv_max_w, fails, .. } = *lock(&self.0);
        if fails {
            return Err(StrategyFailure::Reported("this tries the fail-safe".to_owned()));
        }
        let mut proposal = Proposal { pv_max_w, ..Proposal::default() };
        if inputs.limits.capacity_kwh > 0.0 {
            proposal.target = Some(Target::Battery { power_w, battery_first: false });
            proposal.battery_w = Range { min: power_w, max: power_w };
        }
        Ok(proposal)
    }
}

fn has_feeds(config: &Config) -> bool {
    config.control.as_ref().is_some_and(|control| control.feed_meter || control.feed_bms)
}

impl Session {
    /// `config` comes from [`gentle`], and has an inverter to control.
    pub fn start(config: &Config, engine: &mut Engine, wants_watchdog: bool, now: Instant) -> Self {
        let inverter = config.wiring.inverter.unwrap_or_default();
        let profile = &config.devices[inverter].profile;
        let rounds = if serves(profile, Need::Battery) { 2 } else { 0 };
        let order = Arc::<Mutex<Order>>::default();
        let mut can_curtail = false;
        if let Some(controller) = &mut engine.controller {
            let slot = Slot::new(Box::new(Obedient(order.clone())), false);
            controller.reconfigure(vec![slot], None, now);
            controller.stop_monitoring();
            controller.decider.always_use_setpoints();
            can_curtail = controller.decider.limits.can_curtail;
        }
        let times_watchdog = wants_watchdog && has_feeds(config) && rounds > 0;
        let abilities = Abilities { rounds, can_curtail, times_watchdog };
        let (state, script) = (State::Connecting, Script::new(abilities));
        Self {
            state,
            script,
            abilities,
            order,
            inverter,
            wants_watchdog,
            takes_caps: false,
            started: now,
            cycles: 0,
        }
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Finished | State::Broken(_))
    }

    pub fn has_measured(&self) -> bool {
        self.state == State::Finished
    }

    /// Call after each step of the engine. Returns a line of progress when a stage begins.
    pub fn advance(&mut self, engine: &mut Engine, now: Instant) -> Option<String> {
        let controller = engine.controller.as_ref()?;
        if self.is_over() || std::mem::replace(&mut self.cycles, controller.cycles) == self.cycles {
            return None;
        }
        let status = controller.status(now);
        let is_expected = status.state == "fail_safe" && self.script.order.fails;
        let was_connecting = self.state == State::Connecting;
        if status.state != "active" && !is_expected {
            if status.state == "released" {
                self.state = State::Broken("it was interrupted".to_owned());
            } else if !was_connecting || now >= self.started + START_PATIENCE {
                self.state = State::Broken(status.reason);
            }
            self.give(Order { fails: self.is_over(), ..Order::default() }, engine);
            return None;
        }
        // Only now is it known which of its family's commands the inverter takes.
        if was_connecting && controller.takes_caps() {
            (self.takes_caps, self.abilities.rounds) = (true, self.abilities.rounds.min(1));
            self.script = Script::new(self.abilities);
        }
        let row = self.row(engine, controller, now);
        let is_new = self.script.advance(row, status.inverter_state, status.limited_by.as_deref());
        self.give(self.script.order, engine);
        self.state = if self.script.is_over() { State::Finished } else { State::Running };
        (is_new || was_connecting).then(|| self.script.progress())
    }

    fn give(&self, order: Order, engine: &mut Engine) {
        *lock(&self.order) = order;
        if let Some(controller) = &mut engine.controller {
            controller.feeder.is_paused = order.withholds_feeds;
        }
    }

    fn row(&self, engine: &Engine, controller: &Controller, now: Instant) -> Row {
        let values = lock(&engine.site.values);
        let (site, decision) = (values.snapshot_for(self.inverter, now), controller.decision());
        let shown = values.devices[self.inverter].quantity(Quantity::GridW, now);
        Row {
            at_s: (now - self.started).as_secs_f64(),
            told_w: decision.and_then(|own| own.battery_w).unwrap_or(0.0),
            battery_w: site.battery_w.map_or(0.0, |own| own.value),
            pv_w: values.known_pv_w(now),
            pv_max_w: decision.and_then(|own| own.pv_max_w),
            grid_w: site.grid_w.map(|own| own.value),
            shown_grid_w: shown.map(|own| own.value),
            bms_w: values.bms(now).map(|bms| bms.battery_a * bms.battery_v),
            soc_pct: site.soc_pct.map(|own| own.value),
        }
    }

    /// Call once the engine has given the devices back, or has given up on that.
    pub fn report(&self, config: &Config, engine: &Engine, now: Stamp) -> Report {
        let mut checks = vec![self.identity(config, engine, now.mono)];
        match &self.state {
            State::Finished => checks.extend(self.findings(config)),
            State::Broken(reason) => checks.push(Check::failed("control", reason, None)),
            State::Connecting | State::Running => {
                checks.push(Check::failed("control", "it was interrupted", None));
            }
        }
        let owed = engine.unreleased(now.mono).into_iter().map(|(id, reason)| {
            format!("{} lacks its owner's settings: {reason}", config.devices[id].name)
        });
        checks.push(match owed.collect::<Vec<_>>().join("; ") {
            all if all.is_empty() => Check::passed("release", "the owner's settings are in place"),
            all => Check::failed("release", format!("{all}; run `wattloop release`"), None),
        });
        let has_passed =
            |name: &str| checks.iter().any(|own| own.name == name && own.result == Outcome::Passed);
        let has_moved = match self.abilities.rounds {
            0 => has_passed("curtailment"),
            _ => has_passed("charge") || has_passed("discharge"),
        };
        let is_metered = has_passed("meter") || checks.iter().all(|own| own.name != "meter");
        let measured = &self.script.measured;
        let tenths = |time_s: f64| (time_s * 10.0).round() / 10.0;
        Report {
            version: Report::VERSION,
            time: now.utc(),
            passed: has_moved && is_metered && checks.iter().all(|c| c.result != Outcome::Failed),
            meter_lag_s: measured.meter_response().map(|(_, lag_s)| tenths(lag_s)),
            battery_lag_s: measured.battery_lag_s().map(tenths),
            setup: report::setup(config),
            checks,
        }
    }

    fn identity(&self, config: &Config, engine: &Engine, now: Instant) -> Check {
        const NAME: &str = "identity";
        let device = &config.devices[self.inverter];
        let station = engine.station(self.inverter);
        let Some(identity) = station.and_then(|own| own.identity.as_ref()) else {
            let problem = station.and_then(|own| own.health.problem.as_deref());
            let text =
                format!("{} does not answer: {}", device.name, problem.unwrap_or("no reply"));
            return Check::failed(NAME, text, None);
        };
        let who = format!("{} is a {}{}", device.name, device.profile.name, identity.in_brackets());
        if let Some(objection) = &identity.objection {
            return Check::failed(NAME, format!("{}: {objection}", device.name), None);
        }
        let rated =
            lock(&engine.site.values).devices[self.inverter].quantity(Quantity::RatedW, now);
        match rated {
            Some(rated) if device.rated_w.is_some() || identity.has_known_model() => {
                Check::passed(NAME, format!("{who}, rated {} W", rated.value))
            }
            _ => {
                let fix =
                    format!("rated_w = the watts on its nameplate, under [device.{}]", device.name);
                Check::failed(NAME, format!("{who}, whose rating is not known"), Some(fix))
            }
        }
    }

    fn findings(&self, config: &Config) -> Vec<Check> {
        let (measured, wiring) = (&self.script.measured, &config.wiring);
        let mut checks = Vec::new();
        if self.abilities.rounds > 0 {
            checks
                .extend([-1.0, 1.0].map(|sign| findings::battery(measured, sign, self.takes_caps)));
        }
        if !wiring.grid.is_empty() {
            let meter = findings::meter(measured, config);
            let is_fed = config.control.as_ref().is_some_and(|own| own.feed_meter);
            let feed = (is_fed && wiring.has_meter())
                .then(|| findings::meter_feed(measured, config, meter.result));
            checks.extend([meter].into_iter().chain(feed));
        }
        if let Some(id) = wiring.bms {
            checks.push(findings::bms_current(measured, &config.devices[id]));
        }
        if config.control.as_ref().is_some_and(|own| own.feed_bms) {
            let text = "the inverter does not tell the current that it is fed; see its display";
            checks.push(Check::not_told("BMS feed", text));
        }
        if self.abilities.can_curtail {
            checks.push(findings::curtailment(measured, config));
        }
        if self.wants_watchdog {
            checks.push(findings::watchdog(measured, has_feeds(config)));
        }
        checks.extend((self.abilities.rounds > 0).then(|| findings::fail_safe(measured)));
        checks
    }
}
