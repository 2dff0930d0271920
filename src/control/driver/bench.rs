//! A driver with a model of its device and its disk, for tests. The device has three registers.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::{
    Driver, FlashBudget, Goal, Inheritance, LinkEvent, Lock, Moment, Notice, Request, Settings,
};
use crate::bus::{Failure, Fault, Words};
use crate::control::register_writes::{Known, RegisterWrites};
use crate::profile::{self, CommandKind, Profile, SignalId};

pub const MODE: SignalId = 0;
pub const CAP: SignalId = 1;
pub const POWER: SignalId = 2;
pub const SAFE: u16 = 2;
pub const FORCED: u16 = 3;
/// A mode that only someone else sets.
pub const OTHER: u16 = 4;
/// The owner has left an old setpoint in its register.
pub const OWNERS: [u16; 3] = [1, 90, 55];
/// The cap and the setpoint after a power cycle.
const FACTORY: [u16; 2] = [100, 0];
const OUR_CAP: u16 = 7;
pub const BUDGET: usize = 2;

pub const SIGNALS: &str = r#"
    kind = "hybrid"
    [signals]
    mode = { address = 10, access = "rw", persistent = true }
    cap = { address = 20, access = "rw" }
    power = { address = 30, access = "rw" }
"#;
const COMMANDS: &str = r#"
    [commands.battery]
    mode = ["mode = 3"]
    set = ["cap = cmd.ac_max_w", "power = cmd.battery_w"]
    [commands.general]
    mode = ["mode = 2"]
    set = ["power = 0"]
"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Behaviour {
    Sound,
    Late(Duration),
    Refusing,
    Busy,
    IgnoringMode,
    IgnoringSetpoints,
    LosingWrites,
    LosingReplies,
    FailingReads,
    FailingSetpointReads,
    Silent,
}

#[derive(Clone, Debug, Hash)]
pub struct Device {
    pub registers: Vec<u16>,
    behaviour: Behaviour,
    /// Acknowledged, and still to take effect.
    delayed: VecDeque<(Moment, SignalId, u16)>,
}

/// What the ledger holds.
#[derive(Clone, Default, Hash)]
pub struct Disk {
    pub owner: Option<Settings>,
    flash_writes: usize,
}

/// What really happened, which the driver cannot always know.
#[derive(Clone, Default, Hash)]
pub struct Truth {
    pub flash_writes: usize,
    /// Each start may try the way back once more.
    kills: usize,
    pub has_ignored_mode: bool,
    has_lost_power: bool,
    has_meddled: bool,
    /// The driver has seen the meddling, so the owner's earlier mode no longer counts.
    has_yielded: bool,
    broken_promise: Option<&'static str>,
}

#[derive(Clone)]
pub struct Bench {
    pub driver: Driver,
    pub device: Device,
    pub disk: Disk,
    pub saving: Option<Disk>,
    pub disk_fails: bool,
    pub truth: Truth,
    pub now: Moment,
    /// The write requests that have reached the device, if they are being kept.
    pub log: Option<Vec<Vec<(SignalId, u16)>>>,
}

impl Bench {
    pub fn new() -> Self {
        static PROFILE: LazyLock<Arc<Profile>> =
            LazyLock::new(|| profile::from_text(&[SIGNALS, COMMANDS].concat()).unwrap().into());
        Self::with(PROFILE.clone())
    }

    /// Any further signals read 0 at first.
    pub fn with(profile: Arc<Profile>) -> Self {
        let mut registers = OWNERS.to_vec();
        registers.resize(profile.signals.len(), 0);
        Self {
            driver: start(profile, &Disk::default(), Moment::START),
            device: Device { registers, behaviour: Behaviour::Sound, delayed: VecDeque::new() },
            disk: Disk::default(),
            saving: None,
            disk_fails: false,
            truth: Truth::default(),
            now: Moment::START,
            log: None,
        }
    }

    pub fn aim(&mut self, goal: Goal) {
        self.driver.set_goal(goal, self.now);
    }

    pub fn steer(&mut self, power: u16) {
        let given = [("cmd.ac_max_w", OUR_CAP.into()), ("cmd.battery_w", power.into())];
        let writes =
            RegisterWrites::of(&self.driver.profile, CommandKind::Battery, Known::given(&given));
        self.aim(Goal::Steer(writes.unwrap()));
    }

    pub fn behave(&mut self, behaviour: Behaviour) {
        match (std::mem::replace(&mut self.device.behaviour, behaviour), behaviour) {
            (Behaviour::Silent, Behaviour::Silent) => {}
            (Behaviour::Silent, _) => self.link(LinkEvent::Accepted { session: 1 }),
            (_, Behaviour::Silent) => self.link(LinkEvent::Silent),
            _ => {}
        }
    }

    fn link(&mut self, event: LinkEvent) {
        self.driver.link_changed(event, self.now);
    }

    /// A request that is under way reaches the device, and its reply is lost.
    pub fn drop_connection(&mut self) {
        if let Some((request, _)) = self.driver.flight.clone() {
            self.exchange(&request);
            self.driver.finished(
                &[],
                Some(&Failure::Line(Fault::Disconnected(String::new()))),
                self.now,
            );
        }
        if self.device.behaviour != Behaviour::Silent {
            self.link(LinkEvent::Dropped);
            self.link(LinkEvent::Accepted { session: 1 });
        }
    }

    pub fn power_cycle(&mut self) {
        self.device.registers[CAP..=POWER].copy_from_slice(&FACTORY);
        self.device.delayed.clear();
        self.truth.has_lost_power = true;
    }

    pub fn meddle(&mut self) {
        (self.device.registers[MODE], self.truth.has_meddled) = (OTHER, true);
    }

    /// A request that is under way still reaches the device. A save does not reach the disk.
    pub fn kill(&mut self) {
        if let Some((request, _)) = self.driver.flight.clone() {
            self.exchange(&request);
        }
        let goal = self.driver.goal.clone();
        self.driver = start(self.driver.profile.clone(), &self.disk, self.now);
        self.aim(goal);
        if self.device.behaviour == Behaviour::Silent {
            self.link(LinkEvent::Silent);
        }
        self.saving = None;
        self.truth.kills += 1;
        self.truth.has_yielded &=
            self.disk.owner.as_ref().is_none_or(|owner| owner[&MODE] == [OTHER]);
    }

    /// Does the next thing, and returns the time that has passed for it.
    pub fn step(&mut self) -> Duration {
        if let Some((_, signal, word)) =
            self.device.delayed.pop_front_if(|(at, ..)| *at <= self.now)
        {
            self.device.registers[signal] = word;
        } else if let Some((request, _)) = self.driver.flight.clone() {
            let (read, failure) = self.exchange(&request);
            self.driver.finished(&read, failure.as_ref(), self.now);
            self.truth.has_yielded |= self.driver.notices.contains(&Notice::Yielded);
        } else if let Some(request) = self.driver.poll(self.now) {
            match request {
                Request::Lock => self.driver.lock_tried(Lock::Taken { has_rival: false }, self.now),
                Request::Identify if self.device.behaviour == Behaviour::Silent => {}
                Request::Identify => self.link(LinkEvent::Accepted { session: 1 }),
                Request::Write(writes) => self.check_write(&writes),
                Request::Read(_) => {}
            }
        } else if let Some(content) = self.saving.take() {
            if !self.disk_fails {
                self.disk = content;
            }
            self.driver.save_ended(self.disk_fails.then(|| "full".to_owned()), self.now);
        } else if self.driver.storage.wants_save(self.now) {
            self.driver.storage.save_started();
            let flash_writes = self.driver.budget.writes().len();
            self.saving = Some(Disk { owner: self.driver.owner().cloned(), flash_writes });
        } else {
            return self.wait();
        }
        Duration::ZERO
    }

    fn wait(&mut self) -> Duration {
        let due = self
            .device
            .delayed
            .front()
            .map(|(at, ..)| *at)
            .into_iter()
            .chain(self.driver.next_wake());
        let (then, start) =
            (due.min().unwrap_or(self.now + Duration::from_secs(10)), Instant::now());
        then.instant(start) - std::mem::replace(&mut self.now, then).instant(start)
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.step();
            assert_eq!(self.broken_promise(), None);
        }
    }

    fn exchange(&mut self, request: &Request) -> (Vec<Words>, Option<Failure>) {
        let fault = |fault| (Vec::new(), Some(Failure::Line(fault)));
        let read = |signal: &SignalId| (*signal, vec![self.device.registers[*signal]]);
        match (request, self.device.behaviour) {
            (_, Behaviour::Silent) | (Request::Write(_), Behaviour::LosingWrites) => {
                fault(Fault::Timeout)
            }
            (_, Behaviour::Busy) => fault(Fault::Exception(6)),
            (Request::Read(_), Behaviour::FailingReads)
            | (Request::Write(_), Behaviour::Refusing) => fault(Fault::Exception(4)),
            (Request::Read(signals), Behaviour::FailingSetpointReads) if signals != &[MODE] => {
                let modes = signals.iter().filter(|signal| **signal == MODE);
                (modes.map(read).collect(), Some(Failure::Line(Fault::Exception(4))))
            }
            (Request::Read(signals), _) => (signals.iter().map(read).collect(), None),
            (Request::Write(writes), behaviour) => {
                self.take(writes);
                if behaviour == Behaviour::LosingReplies {
                    fault(Fault::Timeout)
                } else {
                    (Vec::new(), None)
                }
            }
            (Request::Identify | Request::Lock, _) => unreachable!("these never go on the bus"),
        }
    }

    fn take(&mut self, writes: &[Words]) {
        if let Some(log) = &mut self.log {
            log.push(writes.iter().map(|(signal, words)| (*signal, words[0])).collect());
        }
        for (signal, words) in writes {
            self.truth.flash_writes += usize::from(self.driver.profile.signals[*signal].persistent);
            match self.device.behaviour {
                Behaviour::IgnoringMode if *signal == MODE => self.truth.has_ignored_mode = true,
                Behaviour::IgnoringSetpoints if *signal != MODE => {}
                Behaviour::Late(delay) => {
                    self.device.delayed.push_back((self.now + delay, *signal, words[0]))
                }
                _ => self.device.delayed.push_back((self.now, *signal, words[0])),
            }
        }
    }

    fn check_write(&mut self, writes: &[Words]) {
        let writes_to = |signal, word| writes.contains(&(signal, vec![word]));
        let broken = if self.disk.owner.is_none() {
            "the owner's settings are on the disk before the first write"
        } else if writes_to(MODE, FORCED)
            && self.disk.flash_writes < self.driver.budget.writes().len()
        {
            "a flash write that steers is counted on the disk first"
        } else if writes_to(POWER, OWNERS[POWER]) && self.may_show(MODE).any(|mode| mode == FORCED)
        {
            "the owner's old setpoint is never written under our mode"
        } else {
            return;
        };
        self.truth.broken_promise = Some(broken);
    }

    fn may_show(&self, signal: SignalId) -> impl Iterator<Item = u16> {
        let delayed = self.device.delayed.iter().filter(move |(_, own, _)| *own == signal);
        delayed.map(|(.., word)| *word).chain([self.device.registers[signal]])
    }

    pub fn is_our_cap(&self, cap: u16) -> bool {
        cap == OUR_CAP
    }

    fn is_owners(&self, signal: SignalId, word: u16) -> bool {
        match signal {
            MODE if word == OTHER => self.truth.has_meddled,
            MODE => word == OWNERS[MODE] && !self.truth.has_yielded,
            _ => {
                word == OWNERS[signal]
                    || (self.truth.has_lost_power && word == FACTORY[signal - CAP])
            }
        }
    }

    pub fn has_owners_settings(&self) -> bool {
        (MODE..=POWER).all(|signal| self.may_show(signal).all(|word| self.is_owners(signal, word)))
    }

    pub fn broken_promise(&self) -> Option<&'static str> {
        let is_saved = |owner: &Settings| {
            let is_mode =
                owner.get(&MODE).is_none_or(|mode| [OWNERS[MODE], OTHER].contains(&mode[0]));
            is_mode
                && owner.range(CAP..=POWER).all(|(signal, words)| self.is_owners(*signal, words[0]))
        };
        if !self.has_owners_settings() && !self.disk.owner.as_ref().is_some_and(is_saved) {
            Some("the owner's settings are never lost")
        } else if self.truth.flash_writes > BUDGET + 2 + 2 * self.truth.kills {
            Some("the flash budget holds")
        } else if self.driver.notices.contains(&Notice::Yielded) && !self.truth.has_meddled {
            Some("its own write is never taken for another's")
        } else {
            self.truth.broken_promise
        }
    }
}

fn start(profile: Arc<Profile>, disk: &Disk, now: Moment) -> Driver {
    let inheritance = disk.owner.clone().map_or(Inheritance::Nothing, Inheritance::Settings);
    let budget = FlashBudget::new(BUDGET, vec![0; disk.flash_writes], 0);
    let mut driver = Driver::new(profile, inheritance, budget, now);
    driver.link_changed(LinkEvent::Accepted { session: 1 }, now);
    driver
}
