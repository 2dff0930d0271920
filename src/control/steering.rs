//! The controlled devices together: a goal for each, and the ledger that they share.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::controller::{Actions, Save};
use super::decider::Decision;
use super::demand::{Demand, Inverter};
use super::driver::{Driver, Goal};
use super::ledger::{INVERTER, Ledger, Loaded};
use super::order::Order;
use super::senses::Senses;
use crate::bus::{Asker, Job, Work};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Level};
use crate::config::control::ControlConfig;
use crate::config::{Config, DeviceId};
use crate::plugin::Range;
use crate::profile::{CommandKind, Kind, Quantity};
use crate::site::Values;

/// Where each new setpoint wears flash.
const FLASH_DEADBAND_W: f64 = 200.0;
const READ_PATIENCE: std::time::Duration = std::time::Duration::from_secs(30);
const FULL_PCT: f64 = 99.5;

pub struct Steering {
    /// The inverter first.
    units: Vec<Unit>,
    /// Also holds the records of devices that have left the site file.
    ledger: Ledger,
    values: Arc<Mutex<Values>>,
    pub deadband_w: f64,
    last_seen: Stamp,
}

struct Unit {
    driver: Driver,
    key: String,
    demand: Option<Demand>,
    sent_revision: u64,
    reported_trouble: Option<String>,
}

impl Steering {
    pub fn new(
        config: &Config,
        settings: &ControlConfig,
        loaded: Loaded,
        values: Arc<Mutex<Values>>,
        now: Stamp,
    ) -> Self {
        let (ledger, was_damaged) = match loaded {
            Loaded::Sound(ledger) => (ledger, false),
            Loaded::Damaged => (Ledger::new(), true),
        };
        let unit = |(index, id): (usize, DeviceId)| {
            let device = &config.devices[id];
            let key =
                if index == 0 { INVERTER.to_owned() } else { format!("curtail/{}", device.name) };
            let record = ledger.get(&key).cloned().unwrap_or_default();
            let driver =
                Driver::new(id, device, record, settings.flash_writes_per_day.into(), was_damaged);
            Unit { driver, key, demand: None, sent_revision: 0, reported_trouble: None }
        };
        let units = config.wiring.controlled().enumerate().map(unit).collect();
        Self { units, ledger, values, deadband_w: settings.deadband_w.0, last_seen: now }
    }

    pub fn inverter(&self) -> &Driver {
        &self.units[0].driver
    }

    /// What the inverter was last asked for, and whether it has taken that.
    pub fn demand(&self) -> Option<(&Demand, bool)> {
        self.units[0].demand.as_ref().map(|demand| (demand, self.inverter().has_arrived()))
    }

    pub fn drivers(&mut self) -> impl Iterator<Item = &mut Driver> {
        self.units.iter_mut().map(|unit| &mut unit.driver)
    }

    pub fn driver(&mut self, device: DeviceId) -> Option<&mut Driver> {
        self.drivers().find(|driver| driver.device == device)
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.units.iter().filter_map(|unit| unit.driver.pause_until).min()
    }

    pub fn age_flash_writes(&mut self, now: Stamp) {
        self.keep_time(now);
        self.drivers().for_each(|driver| driver.record.age_writes(now.unix_us / 1_000_000));
    }

    fn keep_time(&mut self, now: Stamp) {
        let step_us = now.step_since_us(std::mem::replace(&mut self.last_seen, now));
        self.drivers().for_each(|driver| driver.keep_time(now, step_us));
    }

    pub fn absence(&self) -> Option<String> {
        let driver = self.inverter();
        let usual = if driver.is_silent { "it is not answering" } else { "it is being identified" };
        let why = driver.objection.as_deref().unwrap_or(usual);
        driver.session.is_none().then(|| format!("{} cannot be controlled: {why}", driver.name))
    }

    pub fn take_trouble(&mut self) -> Option<String> {
        let driver = &mut self.units[0].driver;
        let lasting = (driver.is_engaged() && driver.cannot_read_mode())
            .then(|| "its mode cannot be read".to_owned());
        driver.trouble.take().or(lasting).map(|trouble| format!("{}: {trouble}", driver.name))
    }

    pub fn lack_of_budget(&self) -> Option<String> {
        let driver = self.inverter();
        (!driver.has_budget()).then(|| format!("{}: {}", driver.name, driver.budget_used_up()))
    }

    pub fn mark_fall_back(&mut self) {
        self.units[0].driver.has_written = false;
    }

    /// PV-only inverters are cut first; the hybrid only when they are at zero.
    pub fn follow(&mut self, decision: &Decision, senses: &Senses, now: Instant) {
        let shared = self.values.clone();
        let values = lock(&shared);
        let measured = |unit: &Unit, quantity| {
            Some(values.devices[unit.driver.device].quantity(quantity, now)?.value)
        };
        let is_pv_only = |unit: &Unit| unit.driver.profile.kind == Kind::Pv;
        let obeys = |unit: &&Unit| {
            is_pv_only(unit) && unit.driver.session.is_some() && unit.driver.yielded.is_none()
        };
        let total = |quantity| {
            self.units.iter().filter(obeys).filter_map(|unit| measured(unit, quantity)).sum::<f64>()
        };
        let (pv_only_w, pv_only_rated_w) = (total(Quantity::PvW), total(Quantity::RatedW));
        let hybrid_pv_w = measured(&self.units[0], Quantity::PvW)
            .filter(|_| !is_pv_only(&self.units[0]))
            .unwrap_or(0.0);
        let beyond_control_w = senses.plant.known_pv_w - pv_only_w - hybrid_pv_w;
        let cap_w = decision.pv_max_w.map(|cap_w| (cap_w - beyond_control_w).max(0.0));
        for index in 0..self.units.len() {
            let unit = &self.units[index];
            let Some(rated_w) = measured(unit, Quantity::RatedW).filter(|rated_w| *rated_w > 0.0)
            else {
                continue;
            };
            let demand = if is_pv_only(unit) {
                let share_w = cap_w
                    .map(|cap_w| (cap_w - hybrid_pv_w) * rated_w / pv_only_rated_w.max(rated_w));
                Demand::pv_cap(CommandKind::PvLimit, share_w, rated_w)
            } else {
                let is_full = senses.site.soc_pct.is_some_and(|soc| soc.value >= FULL_PCT)
                    || senses.plant.currents.is_some_and(|currents| currents.charge_a <= 0.0);
                let inverter =
                    Inverter { rated_w, own_pv_w: senses.plant.own_pv_w, pv_max_w: cap_w, is_full };
                Demand::of(decision, &unit.driver.profile, inverter)
            };
            let own_pv_w =
                if demand.kind == CommandKind::Battery { 0.0 } else { senses.plant.own_pv_w };
            let least_w =
                if unit.driver.profile.commands_settings() { FLASH_DEADBAND_W } else { 0.0 };
            let demand = demand.steadied(
                unit.demand.as_ref(),
                self.deadband_w.max(least_w),
                decision.allowed_w.shift(own_pv_w),
            );
            self.units[index].command(demand, decision.allowed_w, &values, now);
        }
    }

    /// The inverter's own self-consumption. A PV inverter keeps its last limit, as lifting it
    /// blindly could break an export limit.
    pub fn fall_back(&mut self, now: Instant) {
        let values = lock(&self.values);
        for unit in &mut self.units {
            match (unit.driver.profile.kind, unit.driver.is_steered()) {
                (Kind::Pv, _) => unit.aim(Goal::Stay),
                (_, true) => {
                    unit.command(Demand::general(), Range { min: 0.0, max: 0.0 }, &values, now)
                }
                (_, false) => unit.aim(Goal::Owner),
            }
        }
    }

    pub fn pause(&mut self) {
        self.units.iter_mut().for_each(|unit| unit.aim(Goal::Stay));
    }

    pub fn release(&mut self) {
        self.units.iter_mut().for_each(|unit| unit.aim(Goal::Owner));
    }

    pub fn unreleased(&self) -> Option<String> {
        // One that is asleep stays in the ledger for the next start, and is no failure.
        let is_owed = |driver: &&Driver| {
            driver.is_engaged() && !(driver.profile.modbus.sleeps && driver.is_silent)
        };
        let driver = self.units.iter().map(|unit| &unit.driver).find(is_owed)?;
        let why = [&driver.objection, &driver.trouble].into_iter().flatten().next();
        let usual = if driver.session.is_some() {
            "it did not take the writes"
        } else {
            "it is not answering"
        };
        Some(format!(
            "{} does not have its owner's settings back: {}",
            driver.name,
            why.map_or(usual, String::as_str)
        ))
    }

    /// Lets each driver send its next request, if the cycle has room `until` some time.
    pub fn drive(&mut self, now: Stamp, until: Option<Instant>, out: &mut Actions) {
        self.keep_time(now);
        for (index, unit) in self.units.iter_mut().enumerate() {
            let driver = &mut unit.driver;
            if let Some(expires) = until
                && let Some(work) = driver.next_work(now)
            {
                // A write is worked out anew each cycle, but a read of several requests must not start over.
                let expires =
                    if matches!(work, Work::Read(_)) { expires + READ_PATIENCE } else { expires };
                out.jobs.push(Job { asker: Asker::Driver, device: driver.device, work, expires });
            }
            if driver.resurvey_at.take_if(|at| now.mono >= *at).is_some() {
                out.to_identify.push(driver.device);
            }
            out.records.events.append(&mut driver.events);
            // One PV inverter that will not obey is no reason to give up the battery.
            if let Some(trouble) = driver.trouble.take_if(|_| index > 0)
                && unit.reported_trouble.replace(trouble.clone()).as_ref() != Some(&trouble)
            {
                out.records.events.push(Event::new(
                    "control_blocked",
                    Level::Warning,
                    &driver.name,
                    trouble,
                ));
            }
        }
        if self.units.iter().any(|unit| unit.sent_revision != unit.driver.revision) {
            for unit in &mut self.units {
                unit.sent_revision = unit.driver.revision;
                self.ledger.insert(unit.key.clone(), unit.driver.record.clone());
            }
            let revisions = self.units.iter().map(|unit| unit.sent_revision).collect();
            out.save = Some(Save { ledger: self.ledger.clone(), revisions });
        }
    }

    pub fn saved(&mut self, revisions: &[u64], result: &Result<(), String>, now: Instant) {
        self.drivers()
            .zip(revisions)
            .for_each(|(driver, revision)| driver.saved(*revision, result, now));
    }
}

impl Unit {
    fn aim(&mut self, goal: Goal) {
        self.demand = None;
        self.driver.set_goal(goal);
    }

    fn command(&mut self, demand: Demand, allowed_w: Range, values: &Values, now: Instant) {
        let (profile, device) = (&self.driver.profile, &values.devices[self.driver.device]);
        let rated_w =
            device.quantity(Quantity::RatedW, now).map(|rated| ("cmd.rated_w", rated.value));
        let common = [("cmd.max_charge_w", -allowed_w.min), ("cmd.max_discharge_w", allowed_w.max)];
        let given: Vec<_> = demand
            .setpoints
            .iter()
            .chain(&demand.bounds)
            .chain(&common)
            .copied()
            .chain(rated_w)
            .collect();
        let goal = match Order::of(profile, demand.kind, &given, &|id| device.number(id, now)) {
            Ok(order) => Goal::Command(demand.kind, order),
            Err(_) if demand.kind == CommandKind::General => Goal::Owner,
            Err(cause) => {
                self.driver.trouble = Some(cause);
                return self.aim(Goal::Stay);
            }
        };
        self.driver.set_goal(goal);
        self.demand = Some(demand);
    }
}
