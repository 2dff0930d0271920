//! One device that control writes to: its driver, joined to the site's values, the bus, the lock on
//! its serial number and its record in the ledger.

mod state;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::actions::Actions;
use super::command::Command;
use super::driver::{
    Driver, FlashBudget, GivenBack, Goal, Inheritance, LinkEvent, Lock, Moment, Objection, Request,
    Settings,
};
use super::ledger::{self, Access, Record};
use super::records;
use super::register_writes::{EncodeError, Known, RegisterWrites};
use super::thrift::{self, LastingCap, LastingPower};
use crate::bus::{Done, Identity, Job, Requester, Work};
use crate::common::clock::Stamp;
use crate::common::point::{Event, Level};
use crate::config::{Config, DeviceConfig, DeviceId};
use crate::plugin::Range;
use crate::profile::{CommandKind, Confirmation, Kind, Profile, Quantity, SignalId};
use crate::site::DeviceValues;
use crate::status::InverterState;

/// The longest that one process keeps others from taking over a device with its serial number.
const LONGEST_TURN: Duration = Duration::from_secs(3);

/// A lock on a serial number, among the processes of one box. Two devices can report the same
/// number, so it tells of other holders and leaves the verdict to the driver.
pub trait SerialLock {
    /// Becomes a holder, and gets the one turn at taking over.
    fn take(&mut self, serial: &str) -> Lock;
    fn end_turn(&mut self);
    /// Stops being a holder.
    fn leave(&mut self);
}

pub type NewLock = fn() -> Box<dyn SerialLock>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// The one that strategies command.
    Inverter,
    Curtailed,
    /// An earlier run steered it, and this one only gives it back.
    GiveBack,
}

pub struct ControlledDevice {
    pub id: DeviceId,
    /// Its profile has only the commands that this very device takes, once that is known.
    pub config: DeviceConfig,
    whole_profile: Arc<Profile>,
    /// The signals that have been left out of those commands.
    absent: Vec<SignalId>,
    pub duty: Duty,
    pub driver: Driver,
    /// Of its record in the ledger.
    pub key: String,
    pub serial: Option<String>,
    /// As the ledger has it, and as the site file has it.
    pub saved_access: Option<Access>,
    pub access: Option<Access>,
    /// What it is asked to do. `None` while it is left alone or given back.
    pub command: Option<Command>,
    lasting_cap: LastingCap,
    lasting_power: LastingPower,
    /// Why the last command could not be put into words.
    encode_error: Option<EncodeError>,
    pub identified_at: Option<Instant>,
    /// Whether a write has been sent since this was last cleared.
    pub has_written: bool,
    /// Since when it has been, or may have been, forced without being steered.
    unsteered_since: Option<Instant>,
    /// Control is in fail-safe, and found it in a forced mode that is in no ledger.
    was_found_forced: bool,
    lock: Box<dyn SerialLock>,
    turn_ends: Option<Instant>,
    started: Instant,
}

impl ControlledDevice {
    pub fn new(
        config: &Config,
        id: DeviceId,
        duty: Duty,
        (key, record): (String, &Record),
        has_lost_ledger: bool,
        lock: Box<dyn SerialLock>,
        now: Stamp,
    ) -> Self {
        let device = &config.devices[id];
        let limit = config.control.as_ref().map_or(0, |control| control.flash_writes_per_day);
        Self {
            id,
            duty,
            driver: driver_for(device, record, has_lost_ledger, limit.into(), Moment::START, now),
            key,
            serial: record.serial.clone(),
            saved_access: record.access.clone(),
            access: records::access(config, id),
            command: None,
            lasting_cap: LastingCap::default(),
            lasting_power: LastingPower::default(),
            encode_error: None,
            identified_at: None,
            has_written: false,
            unsteered_since: None,
            was_found_forced: false,
            lock,
            turn_ends: None,
            started: now.mono,
            config: device.clone(),
            whole_profile: device.profile.clone(),
            absent: Vec::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn moment(&self, now: Instant) -> Moment {
        Moment::of(now, self.started)
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let wake = self.driver.next_wake().map(|wake| wake.instant(self.started));
        wake.into_iter().chain(self.turn_ends).min()
    }

    pub fn record(&self) -> Record {
        let by_name = |settings: &Settings| {
            let name = |id: SignalId| self.config.profile.signals[id].name.to_string();
            settings.iter().map(|(id, words)| (name(*id), words.clone())).collect()
        };
        Record {
            device: self.name().to_owned(),
            serial: self.serial.clone(),
            owner: self.driver.owner().map(by_name),
            flash_writes: self.driver.budget.writes().to_vec(),
            access: self.saved_access.clone(),
            given_back: self.driver.given_back.last().map(|(own, at_s)| (by_name(own), *at_s)),
        }
    }

    /// The device that answers has turned out to be the one of another record.
    pub fn switch_record(&mut self, key: String, record: &Record, now: Stamp) {
        let (limit, moment) = (self.driver.budget.limit, self.moment(now.mono));
        (self.config.profile, self.absent) = (self.whole_profile.clone(), Vec::new());
        self.driver = driver_for(&self.config, record, false, limit, moment, now);
        self.driver.storage.changed();
        (self.key, self.serial) = (key, record.serial.clone());
        (self.saved_access, self.command) = (record.access.clone(), None);
    }

    /// Why the device that answers must not be written to.
    pub fn objection_to(&self, identity: &Identity) -> Option<Objection> {
        if let Some(objection) = &identity.objection {
            return Some(Objection::FailedCheck(objection.clone()));
        }
        match (&self.serial, &identity.serial) {
            _ if identity.is_anonymous => Some(Objection::Anonymous),
            (Some(_), None) => Some(Objection::NoSerial),
            (Some(known), Some(found)) if known != found => {
                Some(Objection::OtherSerial { found: found.clone(), known: known.clone() })
            }
            _ => None,
        }
    }

    pub fn identified(
        &mut self,
        session: u64,
        identity: &Identity,
        now: Instant,
        out: &mut Actions,
    ) {
        if let Some(objection) = self.objection_to(identity) {
            return self.driver.link_changed(LinkEvent::Rejected(objection), self.moment(now));
        }
        self.fit_commands(&identity.absent);
        let access = self.access.as_ref().or(self.saved_access.as_ref()).cloned();
        if (&self.serial, &self.saved_access) != (&identity.serial, &access) {
            (self.serial, self.saved_access) = (identity.serial.clone(), access);
            self.driver.storage.changed();
        }
        let needs_rating = self.config.rated_w.is_none() && self.duty != Duty::GiveBack;
        if self.identified_at.replace(now).is_none() && !identity.has_known_model() && needs_rating
        {
            let text =
                "its model is not in the profile, so its rated power may be a guess; set `rated_w`";
            out.records.events.push(Event::new("device", Level::Warning, self.name(), text));
        }
        self.driver.link_changed(LinkEvent::Accepted { session }, self.moment(now));
    }

    /// Leaves out of the commands what this device is without. That never changes under a command,
    /// and never drops a setting that is owed to the owner.
    fn fit_commands(&mut self, absent: &[SignalId]) {
        let mut written = self.whole_profile.command_signals();
        written.retain(|signal| absent.contains(signal));
        let owed = self.driver.owner();
        let is_free = owed.is_none() || self.absent.is_empty();
        let drops_owed = owed.is_some_and(|owed| written.iter().any(|own| owed.contains_key(own)));
        if written != self.absent
            && is_free
            && !drops_owed
            && !self.driver.is_in_flight()
            && let Some(profile) = self.whole_profile.for_device_without(&written)
        {
            self.config.profile = Arc::new(profile);
            self.driver.set_profile(self.config.profile.clone());
            self.absent = written;
        }
    }

    pub fn finished(&mut self, done: &Done, now: Instant) {
        self.driver.finished(&done.read, done.failure.as_ref(), self.moment(now));
    }

    /// For the goals that need no command: holding, and giving back.
    pub fn aim(&mut self, goal: Goal, now: Instant) {
        (self.command, self.encode_error, self.was_found_forced) = (None, None, false);
        self.lasting_cap = LastingCap::default();
        self.driver.set_goal(goal, self.moment(now));
    }

    /// `allowed_w` is what the battery may do now.
    pub fn steer(
        &mut self,
        command: Command,
        allowed_w: Range,
        values: &DeviceValues,
        now: Instant,
    ) {
        if self.command.as_ref().is_none_or(|last| last.kind != command.kind) {
            self.work_out_fail_safe(values, now);
        }
        let writes = match self.encode(&command, allowed_w, values, now) {
            Ok(writes) => writes,
            Err(EncodeError::NoCommand(CommandKind::General)) => return self.aim(Goal::Owner, now),
            Err(error) => {
                self.aim(Goal::Hold, now);
                self.encode_error = Some(error);
                return;
            }
        };
        if let Some(has_effect) = self.command.as_ref().and_then(|last| effect(last, values, now)) {
            self.driver.effect_observed(has_effect, self.moment(now));
        }
        self.driver.set_goal(Goal::Steer(writes), self.moment(now));
        (self.command, self.encode_error, self.was_found_forced) = (Some(command), None, false);
    }

    /// The inverter's own self-consumption. A PV inverter keeps its last limit, as lifting it
    /// blindly could break an export limit. With `takes_over`, a forced mode that is in no ledger
    /// is ended too.
    pub fn fall_back(&mut self, takes_over: bool, values: &DeviceValues, now: Instant) {
        if self.config.profile.kind == Kind::Pv && self.driver.is_ours() {
            return self.aim(Goal::Hold, now);
        }
        let was_found_forced = takes_over
            && !self.driver.is_engaged()
            && self.inverter_state(values, now) == InverterState::Forced;
        if was_found_forced && self.driver.budget.has_room() {
            self.steer(Command::general(), Range { min: 0.0, max: 0.0 }, values, now);
        } else {
            self.work_out_fail_safe(values, now);
            self.aim(Goal::Safe, now);
            let has_general = self.config.profile.can(CommandKind::General);
            self.command = (has_general && self.driver.is_ours()).then(Command::general);
        }
        self.was_found_forced = was_found_forced;
    }

    fn work_out_fail_safe(&mut self, values: &DeviceValues, now: Instant) {
        let idle = Range { min: 0.0, max: 0.0 };
        if let Ok(general) = self.encode(&Command::general(), idle, values, now) {
            self.driver.set_neutral(general, self.moment(now));
        }
    }

    fn encode(
        &self,
        command: &Command,
        allowed_w: Range,
        values: &DeviceValues,
        now: Instant,
    ) -> Result<RegisterWrites, EncodeError> {
        let mut given = [&command.setpoints[..], &command.bounds].concat();
        given
            .extend([("cmd.max_charge_w", -allowed_w.min), ("cmd.max_discharge_w", allowed_w.max)]);
        given.extend(
            values.quantity(Quantity::RatedW, now).map(|rated| ("cmd.rated_w", rated.value)),
        );
        let profile = &self.config.profile;
        let signals = |id| values.number(id, now);
        let owners = |id| match self.driver.owner().filter(|_| self.driver.commands(id)) {
            Some(saved) => profile.signals[id].decode(saved.get(&id)?).value()?.number(),
            None => signals(id),
        };
        RegisterWrites::of(
            profile,
            command.kind,
            Known { given: &given, signals: &signals, owners: &owners },
        )
    }

    /// The share of the day's flash writes that is used.
    pub fn flash_used(&self) -> f64 {
        let budget = &self.driver.budget;
        budget.writes().len() as f64 / budget.limit.max(1) as f64
    }

    /// Steadies a cap on PV that is a stored setting.
    pub fn spare_flash(
        &mut self,
        command: &mut Command,
        rated_w: f64,
        pv: thrift::Pv,
        now: Instant,
    ) {
        let pause = thrift::pause(self.flash_used());
        self.lasting_cap.apply(command, &self.config.profile, rated_w, pv, pause, now);
    }

    /// Steadies a battery power that is a stored setting.
    pub fn keep_power(&mut self, command: &mut Command, free_w: Range, now: Instant) {
        let pause = thrift::pause(self.flash_used());
        self.lasting_power.apply(command, self.command.as_ref(), free_w, pause, now);
    }

    /// Lets the driver make its next request. A write is worked out anew each cycle, so it expires
    /// when the next begins. A read may take one more.
    pub fn drive(&mut self, next_cycle: Instant, cycle: Duration, now: Instant, out: &mut Actions) {
        let moment = self.moment(now);
        while let Some(request) = self.driver.poll(moment) {
            let (requester, device) = (Requester::Driver, self.id);
            match request {
                Request::Identify => out.to_identify.push(device),
                Request::Lock => self.take_lock(now),
                Request::Read(signals) => {
                    let (work, expires) = (Work::Read(signals), next_cycle + cycle);
                    out.jobs.push(Job { requester, device, work, expires });
                }
                Request::Write(signals) => {
                    self.has_written = true;
                    let work = Work::Write { signals, session: self.driver.link().session() };
                    out.jobs.push(Job { requester, device, work, expires: next_cycle });
                }
            }
        }
        if self.turn_ends.take_if(|at| now >= *at || !self.driver.is_taking_over()).is_some() {
            self.lock.end_turn();
        }
        if self.driver.has_rival() {
            self.lock.leave();
        }
        for notice in std::mem::take(&mut self.driver.notices) {
            out.records.events.push(self.event_of(&notice));
        }
    }

    fn take_lock(&mut self, now: Instant) {
        let lock = match &self.serial {
            Some(serial) => self.lock.take(serial),
            None => Lock::Taken { has_rival: false },
        };
        if lock != Lock::Busy {
            self.turn_ends = Some(now + LONGEST_TURN);
        }
        self.driver.lock_tried(lock, self.moment(now));
    }
}

fn driver_for(
    device: &DeviceConfig,
    record: &Record,
    has_lost_ledger: bool,
    limit: usize,
    moment: Moment,
    now: Stamp,
) -> Driver {
    let profile = &device.profile;
    let by_id = |settings: &ledger::Words| -> Settings {
        let known = |(name, words): (&String, &Vec<u16>)| {
            Some((profile.signal_id(name).ok()?, words.clone()))
        };
        settings.iter().filter_map(known).collect()
    };
    let inheritance = match &record.owner {
        Some(owner) => Inheritance::Settings(by_id(owner)),
        None if has_lost_ledger => Inheritance::Lost,
        None => Inheritance::Nothing,
    };
    let now_s = now.unix_us / 1_000_000;
    let budget = FlashBudget::new(limit, record.flash_writes.clone(), now_s);
    let mut driver = Driver::new(profile.clone(), inheritance, budget, moment);
    let given_back = record.given_back.as_ref().map(|(own, at_s)| (by_id(own), *at_s));
    driver.given_back = GivenBack::new(given_back, now_s);
    driver
}

/// Whether a command shows its effect. `None` where reading back confirms it, or nothing can tell.
fn effect(command: &Command, values: &DeviceValues, now: Instant) -> Option<bool> {
    /// A battery that is nearly full or empty gives less than it is told.
    const SHORTFALL: f64 = 0.5;
    const NOISE_W: f64 = 150.0;
    match &values.profile.commands.get(&command.kind)?.confirm {
        Confirmation::ReadBack => None,
        Confirmation::Holds(formula) => {
            Some(formula.eval(&|id| values.number(id, now), &[])? != 0.0)
        }
        Confirmation::Power => {
            let quantity = if command.kind == CommandKind::Battery {
                Quantity::BatteryW
            } else {
                Quantity::InverterW
            };
            let (asked_w, measured_w) = (command.power_w()?, values.quantity(quantity, now)?.value);
            Some((measured_w - asked_w).abs() <= NOISE_W + SHORTFALL * asked_w.abs())
        }
    }
}
