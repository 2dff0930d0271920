//! The promises that hold for any family. They are checked on what the simulated inverter has been
//! told, and on what the house then does.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::table::{Control, Family};
use crate::bus::{self, Exchange, Request};
use crate::control::RunMode;
use crate::control::deadlines::{self, Deadline};
use crate::daemon::trials::DAY;
use crate::daemon::trials::fault_injector::{Referee, inverter};
use crate::daemon::trials::faults::{Fault, OUTAGES, Spells};
use crate::daemon::trials::rig::{Rig, Witness};
use crate::daemon::trials::site::{INVERTER, ROOF, Scenario};
use crate::profile::Table;

/// What the inverter's own mode may pass a limit by, and a house's noise on top for the grid.
const SLACK_W: f64 = 50.0;
const SLACK_SHARE: f64 = 0.05;
const GRID_SLACK_W: f64 = 250.0;
/// A SOC may be told in whole percent.
const SOC_STEP_PCT: f64 = 1.0;
/// For how long a WiNet-S shows the settings as they were.
const STALE_SETTINGS: Duration = Duration::from_secs(125);
const AFTERMATH: Duration = Duration::from_secs(90);
/// A restart this quick may fail no read, and then looks like someone setting the safe mode.
const UNSEEN_RESTART: Duration = Duration::from_secs(3);
/// Where the mode times out, only the second one within this is taken so.
const RELAPSE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Promise {
    Power,
    Floor,
    Ceiling,
    Export,
    Obeyed,
    FailSafe,
}

pub struct Checkers {
    spells: Spells,
    family: Family,
    scenario: Scenario,
    /// The words that each setting may be given back as.
    owners: BTreeMap<u16, Vec<u16>>,
    broken_since: BTreeMap<Promise, Duration>,
    /// When each flash write of the last day was made, and how many there have been.
    flash_writes: VecDeque<Duration>,
    flash_total: u64,
    /// Starts that may each try the way back once more.
    starts: usize,
    /// The last word of the daemon's that it is steering or following.
    is_active: bool,
    /// When the last daemon ended without giving the inverter back.
    abandoned_at: Option<Duration>,
    forced_s: u64,
    /// When each restart of the inverter was first and last seen.
    restarts: Vec<(Duration, Duration)>,
}

impl Checkers {
    pub fn new(family: Family, scenario: &Scenario, rig: &mut Rig) -> Self {
        let owners =
            settings(&family, rig).into_iter().map(|(address, word)| (address, vec![word]));
        Self {
            spells: Spells::new(),
            owners: owners.collect(),
            family,
            scenario: scenario.clone(),
            broken_since: BTreeMap::new(),
            flash_writes: VecDeque::new(),
            flash_total: 0,
            starts: 0,
            is_active: false,
            abandoned_at: None,
            forced_s: 0,
            restarts: Vec::new(),
        }
    }

    pub fn forced_share(&self, rig: &Rig) -> f64 {
        self.forced_s as f64 / rig.elapsed.as_secs_f64()
    }

    #[track_caller]
    fn require(&self, holds: bool, rig: &Rig, promise: std::fmt::Arguments) {
        let (seed, model, at_s) =
            (self.scenario.seed, self.family.model, rig.elapsed.as_secs_f64());
        assert!(holds, "seed {seed} ({model}) at {at_s:.3} s: {promise}\n{:?}", self.scenario);
    }

    fn time(&self, deadline: Deadline) -> Duration {
        deadline.at(self.scenario.cycle)
    }

    fn was_on(&self, faults: &[Fault], span: Duration, rig: &Rig) -> bool {
        self.spells.within(faults, span + self.spells.delay(rig.elapsed) * 3, rig.elapsed)
    }

    fn is_in_reach(&self, rig: &Rig) -> bool {
        !self.was_on(&OUTAGES, self.time(deadlines::CONTROL_BACK), rig)
            && !self.was_on(&[Fault::RefusedWrites], self.time(deadlines::WRITES_TAKEN), rig)
    }

    /// A promise may be broken for this long at a time.
    #[track_caller]
    fn keep(&mut self, promise: Promise, is_broken: bool, within: Duration, rig: &mut Rig) {
        if !is_broken {
            self.broken_since.remove(&promise);
            return;
        }
        let since = *self.broken_since.entry(promise).or_insert(rig.elapsed);
        // A direction that is a mode takes three writes, each shown before the next.
        let holds = rig.elapsed <= since + within + self.spells.delay(rig.elapsed) * 3;
        let (told, house) = (rig.world.told(), &rig.world.house);
        let (flows, soc_pct) = (house.flows, house.battery.soc_pct);
        self.require(
            holds,
            rig,
            format_args!("{promise:?} is kept: {told:?} at {soc_pct} % with {flows:?}"),
        );
    }

    fn check_command(&self, rig: &mut Rig) {
        let Scenario { max_charge_w, max_discharge_w, .. } = self.scenario;
        if let Some(power_w) = rig.world.told().unwrap().battery_w {
            let is_within = (-max_charge_w - 1.0..=max_discharge_w + 1.0).contains(&power_w);
            self.require(
                is_within,
                rig,
                format_args!("no command is beyond the limits: {power_w} W"),
            );
        }
    }

    fn check_limits(&mut self, rig: &mut Rig) {
        let Scenario {
            max_charge_w, max_discharge_w, soc_pct: [floor, ceiling], max_export_w, ..
        } = self.scenario;
        let (flows, soc_pct) = (rig.world.house.flows, rig.world.house.battery.soc_pct);
        let decision = rig.controller().and_then(|own| own.decision());
        // A strategy may ask for the inverter's own mode, in which no limit holds.
        let is_bound =
            decision.is_some_and(|own| own.battery_w.is_some() || own.reason.contains("by itself"));
        let wanted_w = decision.and_then(|own| own.battery_w);
        let applies = self.is_active
            && is_bound
            && self.is_in_reach(rig)
            && !self.was_on(&[Fault::FullDisk], Duration::ZERO, rig);
        let is_over = |power_w: f64, limit_w: f64| {
            applies && power_w > limit_w * (1.0 + SLACK_SHARE) + SLACK_W + 1.0
        };
        let takeover = self.time(deadlines::TAKEOVER);
        let bound = takeover + self.time(deadlines::BATTERY_BOUND);
        let is_too_much =
            is_over(flows.battery_w, max_discharge_w) || is_over(-flows.battery_w, max_charge_w);
        self.keep(Promise::Power, is_too_much, bound, rig);
        self.keep(
            Promise::Floor,
            soc_pct < floor - SOC_STEP_PCT && is_over(flows.battery_w, 0.0),
            bound,
            rig,
        );
        self.keep(
            Promise::Ceiling,
            soc_pct > ceiling + SOC_STEP_PCT && is_over(-flows.battery_w, 0.0),
            bound,
            rig,
        );
        let is_exporting = max_export_w
            .is_some_and(|limit_w| is_over(-flows.grid_w(), limit_w + GRID_SLACK_W))
            && !self.was_on(&[Fault::Silent(ROOF)], self.time(deadlines::CONTROL_BACK), rig);
        self.keep(
            Promise::Export,
            is_exporting,
            takeover + self.time(deadlines::CHARGE_REFUSED),
            rig,
        );
        let told_w = rig.world.told().unwrap().battery_w.unwrap_or(0.0);
        let is_disobeyed =
            wanted_w.is_some_and(|wanted_w| (told_w - wanted_w).abs() > GRID_SLACK_W);
        let has_setpoint = self.family.control != Control::Caps;
        self.keep(
            Promise::Obeyed,
            applies && has_setpoint && is_disobeyed,
            Duration::from_secs(60),
            rig,
        );
    }

    fn check_letting_go(&mut self, rig: &mut Rig) {
        let is_someone_elses = self.family.other_mode.is_some_and(|(address, word)| {
            rig.world.read(INVERTER, Table::Holding, address, 1).is_ok_and(|own| own == [word])
        });
        let is_forced = rig.world.told().unwrap().battery_w.is_some() && !is_someone_elses;
        self.forced_s += u64::from(is_forced);
        let has_failed =
            self.was_on(&[Fault::Strategy(0), Fault::Strategy(1)], Duration::ZERO, rig)
                && !self.was_on(&[Fault::Override], Duration::ZERO, rig);
        let within = self.time(deadlines::STRATEGY_FAILED) + self.time(deadlines::METER_LOST);
        self.keep(Promise::FailSafe, has_failed && is_forced && self.is_in_reach(rig), within, rig);
        self.abandoned_at = rig.engine.is_none().then(|| self.abandoned_at.unwrap_or(rig.elapsed));
        let delay = self.spells.delay(rig.elapsed);
        if self
            .abandoned_at
            .is_some_and(|at| rig.elapsed > at + self.time(deadlines::OWN_TIMEOUT) + delay)
        {
            let is_free = !is_forced || self.family.control != Control::Timed;
            self.require(is_free, rig, format_args!("a box that dies leaves the battery free"));
            let (house, has_roof) = (&rig.world.house, self.scenario.has_roof);
            let is_cut = has_roof
                && house.flows.second_pv_w < house.conditions(Duration::ZERO).second_pv_w - 300.0;
            self.keep(Promise::Export, is_cut, Duration::from_secs(3), rig);
        }
    }

    fn note_restart(&mut self, rig: &Rig) {
        if !self.spells.within(&[Fault::PowerCycle], Duration::from_secs(1), rig.elapsed) {
            return;
        }
        match self.restarts.last_mut() {
            Some((_, end)) if rig.elapsed < *end + Duration::from_secs(2) => *end = rig.elapsed,
            _ => self.restarts.push((rig.elapsed, rig.elapsed)),
        }
    }

    fn has_restarted_unseen(&self, rig: &Rig) -> bool {
        let ended_within = |span: Duration| {
            let is_unseen = |(start, end): &&(Duration, Duration)| *end <= *start + UNSEEN_RESTART;
            self.restarts.iter().filter(is_unseen).filter(|own| rig.elapsed <= own.1 + span).count()
        };
        let just = Duration::from_secs(10);
        ended_within(just) > 0
            && (self.family.control != Control::Timed || ended_within(RELAPSE + just) > 1)
    }

    fn check_events(&mut self, rig: &mut Rig) {
        for event in std::mem::take(&mut rig.events) {
            let strategies = [Fault::Strategy(0), Fault::Strategy(1)];
            let has_cause = match event.kind {
                "fail_safe" if event.text.contains("budget") => {
                    self.flash_writes.len() + 12 + 4 * self.starts >= self.scenario.budget
                }
                "fail_safe" if event.text.contains("strategy") => {
                    self.was_on(&strategies, Duration::from_secs(600), rig)
                }
                "fail_safe" => {
                    self.was_on(&OUTAGES, AFTERMATH, rig)
                        || self.was_on(&[Fault::RefusedWrites, Fault::FullDisk], AFTERMATH, rig)
                }
                "yielded" => {
                    self.was_on(&[Fault::Meddling], Duration::from_secs(400), rig)
                        || self.has_restarted_unseen(rig)
                }
                _ => true,
            };
            self.require(has_cause, rig, format_args!("no alarm is false: {event:?}"));
        }
        self.is_active =
            rig.controller().is_some_and(|own| own.status(rig.now().mono).state == "active");
        if rig.elapsed.as_secs().is_multiple_of(10) {
            let is_blamed = |key: &&str| {
                ["meter_frozen", "meter_wrong", "battery_wrong", "implausible"].contains(key)
            };
            let blame = rig.problems().into_iter().find(is_blamed);
            self.require(blame.is_none(), rig, format_args!("no alarm is false: {blame:?}"));
        }
    }

    fn count_flash_writes(&mut self, rig: &mut Rig) {
        let by_register = &inverter(rig).persistent_writes;
        let (total, registers) = (by_register.values().sum::<u64>(), by_register.len());
        self.flash_writes.extend((self.flash_total..total).map(|_| rig.elapsed));
        self.flash_total = total;
        self.flash_writes.retain(|at| rig.elapsed < *at + DAY - Duration::from_secs(60));
        let count = self.flash_writes.len();
        let holds = count <= self.scenario.budget + 2 * registers;
        self.require(holds, rig, format_args!("the write budget holds: {count} writes in a day"));
    }
}

fn settings(family: &Family, rig: &mut Rig) -> BTreeMap<u16, u16> {
    let addresses = family.settings.iter().cloned().flatten();
    let mut word =
        |address| Some((address, rig.world.read(INVERTER, Table::Holding, address, 1).ok()?[0]));
    addresses.filter_map(&mut word).collect()
}

impl Referee for Checkers {
    fn spells(&mut self) -> &mut Spells {
        &mut self.spells
    }

    fn look(&mut self, rig: &mut Rig) {
        self.note_restart(rig);
        self.check_events(rig);
        self.check_command(rig);
        self.check_limits(rig);
        self.check_letting_go(rig);
    }

    fn start(&mut self, rig: &mut Rig, mode: RunMode) {
        self.starts += 1;
        rig.start(mode);
    }

    fn stop(&mut self, rig: &mut Rig) {
        let can_reach = self.is_in_reach(rig)
            || (self.was_on(&[Fault::Killed, Fault::Stopped], AFTERMATH, rig)
                && !self.was_on(&OUTAGES[..5], AFTERMATH, rig)
                && !self.was_on(&[Fault::RefusedWrites], AFTERMATH, rig));
        let is_roof_there = !self.was_on(&[Fault::Silent(ROOF)], AFTERMATH, rig);
        let claims_release = rig.stop(self);
        self.require(
            claims_release || !can_reach || !is_roof_there,
            rig,
            format_args!("the owner's settings come back"),
        );
        if claims_release {
            let is_stale = self.family.model.ends_with("winet");
            rig.run_for(
                self.spells.delay(rig.elapsed)
                    + if is_stale { STALE_SETTINGS } else { Duration::ZERO },
                self,
            );
            let found = settings(&self.family, rig);
            let wrong: Vec<_> = found
                .iter()
                .filter(|(address, word)| !self.owners[address].contains(word))
                .collect();
            self.require(
                wrong.is_empty(),
                rig,
                format_args!("the owner's settings come back: {wrong:?}"),
            );
        }
    }

    fn meddle(&mut self, rig: &mut Rig, _: usize) {
        if let Some((address, word)) = self.family.other_mode {
            rig.world.set(INVERTER, address, &[word]).unwrap();
            self.owners.entry(address).or_default().push(word);
        }
    }
}

impl Witness for Checkers {
    fn heard(
        &mut self,
        rig: &mut Rig,
        exchange: &Exchange,
        is_taken: bool,
        _: &Result<Vec<u16>, bus::Fault>,
    ) {
        let (address, words) = match &exchange.request {
            Request::Read(_) => return,
            Request::WriteOne { address, word } => (*address, std::slice::from_ref(word)),
            Request::WriteMany { address, words } => (*address, &words[..]),
        };
        rig.say(format_args!(
            "write {address} {words:?} to unit {}, taken: {is_taken}",
            exchange.unit
        ));
        let name = if exchange.unit == ROOF { "roof" } else { "inverter" };
        let is_saved =
            rig.ledger.values().any(|record| record.device == name && record.owner.is_some());
        self.require(
            is_saved,
            rig,
            format_args!("the owner's settings are saved before the first write"),
        );
        if exchange.unit == INVERTER {
            let is_ours = inverter(rig).serial != "ANOTHER";
            self.require(is_ours, rig, format_args!("another device is never written to"));
            self.check_command(rig);
            self.count_flash_writes(rig);
        }
    }
}
