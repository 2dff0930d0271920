//! Brings one device to a goal, a request at a time, and keeps it there. It does no I/O.
//!
//! Three machines hold its state: the [`link`], the [`ownership`], and a [`write`] for each
//! register. These always hold, and `model_check` searches for a way to break them:
//!
//! - Nothing is written before the device is identified and its owner's settings are on the disk.
//! - The owner's settings are kept until they have read back, with no write still on its way.
//! - The way to safety needs only a device that takes writes: no read, live value or disk.
//! - A flash write that steers is within the budget, and counted on the disk before it is sent.
//! - A mode that someone else has set is left alone.

#[cfg(test)]
mod bench;
mod error;
mod flash_budget;
mod given_back;
mod history;
mod keep_alive;
mod link;
#[cfg(test)]
mod model_check;
mod moment;
mod ownership;
mod plan;
mod read_back;
mod register;
mod sending;
mod state;
mod storage;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;

pub use self::error::{DriverError, Objection};
pub use self::flash_budget::FlashBudget;
pub use self::given_back::GivenBack;
use self::link::LinkAction;
pub use self::link::{Link, LinkEvent};
pub use self::moment::Moment;
use self::ownership::{Ownership, OwnershipEvent, Reason, SettingsAction};
pub use self::plan::Settings;
use self::plan::{Plan, Planner, Registers};
use self::read_back::ReadBack;
use self::register::Register;
use self::storage::Storage;
use self::write::WriteEvent;
use super::register_writes::{self, RegisterWrites};
use crate::bus::{Failure, Words};
use crate::profile::{Profile, Role, SignalId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Goal {
    /// Write nothing, and leave the device as it is.
    Hold,
    Steer(RegisterWrites),
    /// The device's own self-consumption, or else its owner's settings.
    Safe,
    Owner,
}

/// What a driver needs done next.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    /// Answered with [`Driver::finished`].
    Read(Vec<SignalId>),
    /// One Modbus request. Answered with [`Driver::finished`].
    Write(Vec<Words>),
    /// Read the identity again. Answered with [`Driver::link_changed`].
    Identify,
    /// Lock the serial number. Answered with [`Driver::lock_tried`].
    Lock,
}

/// What the owner may want to know.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Notice {
    FoundForced,
    /// With the mode that it came back in, if that is another.
    Restarted(Option<Words>),
    Yielded,
    /// Someone set this mode while the owner's settings were going back anyway.
    ModeKept(Words),
    Released,
}

/// What came of trying to lock a serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    /// Another process is taking a device with that number over right now.
    Busy,
    Taken {
        has_rival: bool,
    },
}

/// What an earlier run has left.
#[derive(Clone, Debug)]
pub enum Inheritance {
    Nothing,
    Settings(Settings),
    /// The ledger was damaged, so a forced mode found on the device is not its owner's.
    Lost,
}

#[derive(Clone)]
pub struct Driver {
    pub profile: Arc<Profile>,
    pub budget: FlashBudget,
    pub given_back: GivenBack,
    pub storage: Storage,
    /// For the caller to drain.
    pub notices: Vec<Notice>,
    link: Link,
    ownership: Ownership,
    registers: Registers,
    goal: Goal,
    /// The owner's settings, from before the first write until they have read back.
    owner: Option<Settings>,
    /// The ledger was damaged, or a rival has been seen to steer.
    distrusts_forced_mode: bool,
    /// The last mode that someone else has set.
    foreign_mode: Option<Words>,
    neutral: RegisterWrites,
    read_back: ReadBack,
    /// The request that is on the bus, and when it was made.
    flight: Option<(Request, Moment)>,
    keep_alive_at: Option<Moment>,
    /// Nothing is to be done before then, unless something happens.
    idle_until: Option<Moment>,
}

impl Driver {
    pub fn new(
        profile: Arc<Profile>,
        inheritance: Inheritance,
        budget: FlashBudget,
        now: Moment,
    ) -> Self {
        let mut driver = Self {
            budget,
            given_back: GivenBack::default(),
            storage: Storage::default(),
            notices: Vec::new(),
            link: Link::Identifying { was_away: true },
            ownership: Ownership::Owners,
            registers: fresh_registers(&profile),
            goal: Goal::Owner,
            owner: None,
            distrusts_forced_mode: matches!(inheritance, Inheritance::Lost),
            foreign_mode: None,
            neutral: RegisterWrites::constant_general(&profile),
            read_back: ReadBack::default(),
            flight: None,
            keep_alive_at: None,
            idle_until: Some(now),
            profile,
        };
        if let Inheritance::Settings(mut settings) = inheritance {
            settings.retain(|signal, _| driver.registers.contains_key(signal));
            for (signal, register) in &mut driver.registers {
                if settings.contains_key(signal) || !register.is_readable {
                    register.inherit(now);
                }
            }
            driver.owner = Some(settings);
            driver.ownership = Ownership::Restoring(Reason::Inherited);
        }
        driver
    }

    /// Takes the same profile with other commands. What is known of the signals that stay is kept.
    pub fn set_profile(&mut self, profile: Arc<Profile>) {
        let mut registers = fresh_registers(&profile);
        for (signal, register) in &mut registers {
            if let Some(known) = self.registers.remove(signal) {
                register.carry_over(known);
            }
        }
        if let Goal::Steer(_) = self.goal {
            self.goal = Goal::Hold;
        }
        self.neutral = RegisterWrites::constant_general(&profile);
        (self.registers, self.profile) = (registers, profile);
    }

    pub fn set_goal(&mut self, goal: Goal, now: Moment) {
        if goal == self.goal {
            return;
        }
        let is_same_command = matches!(
            (&self.goal, &goal),
            (Goal::Steer(old), Goal::Steer(new)) if old.kind == new.kind
        );
        if !is_same_command {
            // Someone may have changed the mode that is about to be written.
            self.read_back.start_over();
            // While nothing kept it alive, its mode may have timed out.
            self.read_back.was_away |=
                self.profile.timeout().is_some() && self.keep_alive_at.is_none();
            self.keep_alive_at = None;
            self.step_all(WriteEvent::Pardoned, now);
        }
        self.goal = goal;
        self.wake(now);
    }

    /// Gives the profile's `general` command, whenever it can be worked out in full. The last one
    /// is kept, so that the fail-safe needs no live value.
    pub fn set_neutral(&mut self, general: RegisterWrites, now: Moment) {
        if general != self.neutral {
            self.neutral = general;
            self.wake(now);
        }
    }

    pub fn link_changed(&mut self, event: LinkEvent, now: Moment) {
        self.step_link(event, now);
        self.wake(now);
    }

    pub fn lock_tried(&mut self, lock: Lock, now: Moment) {
        let event = match lock {
            Lock::Busy => OwnershipEvent::LockBusy,
            Lock::Taken { has_rival } => OwnershipEvent::Locked { has_rival },
        };
        self.step_ownership(event, now);
        self.wake(now);
    }

    pub fn set_budget(&mut self, limit: usize, now: Moment) {
        self.budget.limit = limit;
        self.wake(now);
    }

    /// Ends a yield.
    pub fn resume(&mut self, now: Moment) {
        self.step_ownership(OwnershipEvent::Resume, now);
        self.wake(now);
    }

    /// Call as time passes, with how far the wall clock has stepped meanwhile.
    pub fn keep_time(&mut self, unix_s: i64, step_s: i64, now: Moment) {
        let count = self.budget.writes().len();
        self.budget.keep_time(unix_s, step_s);
        self.given_back.keep_time(unix_s, step_s);
        if step_s != 0 && (count > 0 || self.given_back.last().is_some()) {
            self.storage.changed();
        }
        if self.budget.writes().len() < count {
            self.wake(now);
        }
    }

    /// The ledger's save has ended, well or not.
    pub fn save_ended(&mut self, failure: Option<String>, now: Moment) {
        self.storage.save_ended(failure, now);
        self.wake(now);
    }

    /// Takes the result of the read or write that [`Self::poll`] last asked for.
    pub fn finished(&mut self, read: &[Words], failure: Option<&Failure>, now: Moment) {
        match self.flight.take() {
            Some((Request::Read(asked), at)) => self.read_ended(&asked, read, failure, at, now),
            Some((Request::Write(writes), _)) => self.write_ended(&writes, failure, now),
            _ => {}
        }
        self.wake(now);
    }

    /// When [`Self::poll`] may have something to ask for.
    pub fn next_wake(&self) -> Option<Moment> {
        self.idle_until.filter(|_| self.flight.is_none())
    }

    /// The next request, if one is needed now.
    pub fn poll(&mut self, now: Moment) -> Option<Request> {
        if self.next_wake().is_none_or(|wake| now < wake) {
            return None;
        }
        let request = self.choose_request(now);
        match &request {
            Some(on_bus @ (Request::Read(_) | Request::Write(_))) => {
                self.flight = Some((on_bus.clone(), now));
            }
            Some(Request::Identify | Request::Lock) => {}
            None => self.idle_until = self.timers().filter(|at| *at > now).min(),
        }
        request
    }

    /// Has the next [`Self::poll`] think again.
    fn wake(&mut self, now: Moment) {
        self.idle_until = Some(now);
    }

    fn choose_request(&mut self, now: Moment) -> Option<Request> {
        self.follow_goal(now);
        if self.step_link(LinkEvent::TimePassed, now) {
            return Some(Request::Identify);
        }
        self.link.session()?;
        match self.ownership {
            Ownership::Owners | Ownership::Yielded | Ownership::Saving => None,
            Ownership::Locking { try_at } | Ownership::Rivals { try_at } => {
                (now >= try_at).then_some(Request::Lock)
            }
            Ownership::Reading { .. } => self.owners_read(now),
            Ownership::Ours | Ownership::Restoring(_) => self.next_exchange(now),
        }
    }

    fn next_exchange(&mut self, now: Moment) -> Option<Request> {
        self.keep_alive(now);
        if let Some(read) = self.first_read() {
            return Some(read);
        }
        let plan = self.plan();
        if let Some(writes) = self.next_write(&plan, now) {
            return Some(Request::Write(writes));
        }
        if let Ownership::Restoring(_) = self.ownership {
            if self.has_reached(&plan) {
                self.notices.push(Notice::Released);
                self.step_ownership(OwnershipEvent::Restored, now);
                return self.choose_request(now);
            }
            if self.plan_error(&plan, now).is_some() {
                self.step_ownership(OwnershipEvent::RestoreFailed, now);
            }
        }
        self.due_read(&plan, now)
    }

    fn follow_goal(&mut self, now: Moment) {
        match &self.goal {
            Goal::Steer(_) => self.step_ownership(OwnershipEvent::Wanted, now),
            Goal::Hold if self.ownership.is_engaged() => {}
            // The owner's own mode is safe already, and leaving it must not be free.
            Goal::Safe if self.has_fail_safe() && self.has_left_owners_mode() => {}
            Goal::Hold | Goal::Safe | Goal::Owner => {
                self.step_ownership(OwnershipEvent::Unwanted, now);
            }
        }
        if self.storage.is_stored() {
            self.step_ownership(OwnershipEvent::SettingsStored, now);
        }
    }

    /// Whether the `general` command exists, and all of its mode is known.
    fn has_fail_safe(&self) -> bool {
        let general = self.profile.commands.get(&self.neutral.kind);
        general.is_some_and(|general| general.mode.len() == self.neutral.mode.len())
    }

    fn has_left_owners_mode(&self) -> bool {
        let Some(owner) = self.owner.as_ref().filter(|_| self.ownership.is_engaged()) else {
            return false;
        };
        let modes: Vec<_> = self.modes().collect();
        let is_owners = |(signal, register): &(SignalId, &Register)| {
            owner.get(signal).is_some_and(|words| register.holds(words, false))
        };
        modes.is_empty()
            || !modes.iter().all(is_owners)
            || register_writes::is_forced(&self.profile, |signal| owner.get(&signal))
    }

    fn plan(&self) -> Plan {
        let Some(owner) = &self.owner else { return Plan::empty() };
        let planner = Planner {
            profile: &self.profile,
            registers: &self.registers,
            owner,
            neutral: &self.neutral,
        };
        match (self.ownership, &self.goal) {
            (Ownership::Ours, Goal::Steer(command)) => planner.steering(command),
            (Ownership::Ours, Goal::Safe) => planner.fail_safe(&self.neutral),
            (Ownership::Restoring(_), _) => planner.restoring(),
            _ => Plan::empty(),
        }
    }

    fn has_reached(&self, plan: &Plan) -> bool {
        let holds =
            |step: &plan::Step| self.registers[&step.signal].holds(&step.words, step.enforce);
        plan.is_whole && plan.steps.iter().all(holds)
    }

    fn timers(&self) -> impl Iterator<Item = Moment> {
        let ownership = match self.ownership {
            Ownership::Locking { try_at } | Ownership::Rivals { try_at } => Some(try_at),
            _ => None,
        };
        let link = match self.link {
            Link::AnotherDevice { recheck_at, .. } => Some(recheck_at),
            _ => None,
        };
        let registers = self
            .registers
            .values()
            .flat_map(|register| [Some(register.read_at), register.write.retry_at()]);
        [ownership, link, self.keep_alive_at].into_iter().chain(registers).flatten()
    }

    /// Returns whether the identity is to be read again.
    fn step_link(&mut self, event: LinkEvent, now: Moment) -> bool {
        let (link, action) = std::mem::replace(&mut self.link, Link::Down).step(event, now);
        self.link = link;
        if let Some(LinkAction::SetUpAgain { was_away }) = action {
            self.set_up_again(was_away, now);
        }
        action == Some(LinkAction::Identify)
    }

    /// A device that `was_away` may have restarted, or timed out.
    fn set_up_again(&mut self, was_away: bool, now: Moment) {
        self.read_back.reconnected(was_away);
        for register in self.registers.values_mut() {
            register.reconnected(was_away, now);
        }
        self.invalidate_setpoints(now);
        if was_away {
            self.forget_unseen_modes(now);
        }
    }

    fn step_ownership(&mut self, event: OwnershipEvent, now: Moment) {
        let action;
        (self.ownership, action) = self.ownership.step(event, now);
        match action {
            None => {}
            Some(SettingsAction::Read) => self.read_back.start_over(),
            Some(SettingsAction::Save) => {
                self.owner = Some(self.owners_settings());
                self.storage.changed();
            }
            Some(SettingsAction::Forget) => {
                let mut unseen = self.owner.take().unwrap_or_default();
                unseen.retain(|id, _| self.registers.get(id).is_some_and(|own| !own.is_read_back));
                self.given_back.remember(unseen);
                self.registers = fresh_registers(&self.profile);
                self.storage.changed();
            }
        }
    }

    fn step_all(&mut self, event: WriteEvent, now: Moment) {
        for register in self.registers.values_mut() {
            register.step(event.clone(), now);
        }
    }

    /// What is not kept in flash may be lost, or no longer obeyed, though it reads right.
    fn invalidate_setpoints(&mut self, now: Moment) {
        for register in self.registers.values_mut() {
            if register.role != Role::Mode && !register.wears_flash {
                register.step(WriteEvent::Invalidated, now);
            }
        }
    }

    fn modes(&self) -> impl Iterator<Item = (SignalId, &Register)> {
        let all = self.registers.iter().map(|(signal, register)| (*signal, register));
        all.filter(|(_, register)| register.role == Role::Mode)
    }

    fn register_mut(&mut self, signal: SignalId) -> &mut Register {
        self.registers.entry(signal).or_insert_with(|| Register::new(&self.profile, signal))
    }
}

fn fresh_registers(profile: &Profile) -> Registers {
    let register = |signal| (signal, Register::new(profile, signal));
    profile.command_signals().into_iter().map(register).collect()
}
