//! The control cycle: gather the inputs, decide, feed the watchdog, and steer each device.

mod feeding;
mod monitoring;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use chrono_tz::Tz;

use super::actions::Actions;
use super::advice::Advisor;
use super::command::serves;
use super::controlled_device::NewLock;
use super::cycle_inputs::{self, CycleInputs, Named, Stale};
use super::decider::{Decider, Decision, Failed, Situation};
use super::driver::{DriverError, LinkEvent};
use super::feed;
use super::feeder::Feeder;
use super::ledger::Loaded;
use super::manual::Manual;
use super::report::Report;
use super::response::Monitor;
use super::steering::Steering;
use super::supervisor::{Fault, State, Supervisor};
use crate::bus::{Cycle, Done, Job, Notice, Requester, Work};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Level};
use crate::config::control::ControlConfig;
use crate::config::{Config, DeviceId};
use crate::plugin::{Deadline, Need, Outlook, Target};
use crate::profile::SignalId;
use crate::site::{Cadence, Values};

/// The strategies' share of a cycle, all together.
const STRATEGY_SHARE: f64 = 0.25;
/// How much later in its cycle than the last a feed may come: for slow inputs, and in all.
const INPUT_DELAY: f64 = 0.4;
const FEED_DELAY: f64 = 0.45;
/// How closely readings are watched that will go stale before the next cycle.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long a start that cannot steer yet leaves an inverter in the forced mode it was found in.
const FORCED_START_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    Control,
    /// Decide and record, and write nothing.
    DryRun,
    /// Only give the devices back to their owner.
    Release,
}

pub struct Controller {
    pub decider: Decider,
    pub outlook: Arc<Outlook>,
    pub clock_is_set: bool,
    pub feeder: Feeder,
    pub cycles: u64,
    pub missed_cycles: u64,
    /// The longest that a cycle started late, since the statistics last took it.
    pub recent_lateness: Duration,
    pub(super) mode: RunMode,
    pub(super) settings: ControlConfig,
    pub(super) steering: Steering,
    pub(super) supervisor: Supervisor,
    pub(super) manual: Option<Manual>,
    /// The site file names strategies, and they have not been handed over yet.
    pub(super) awaits_strategies: bool,
    pub(super) report: Report,
    pub(super) advisor: Advisor,
    /// `None` while `verify` judges the response itself.
    pub(super) monitor: Option<Monitor>,
    pub(super) is_verified: bool,
    pub(super) values: Arc<Mutex<Values>>,
    timezone: Tz,
    inputs: Vec<(DeviceId, Vec<SignalId>)>,
    started: Instant,
    next_start: Instant,
    phase: Phase,
    last_gather: Duration,
    last_frozen: Instant,
    /// When the strategies were last asked.
    last_asked: Instant,
    /// When the oldest meter reading that they then saw was made. `None` if one was missing.
    last_metered: Option<Instant>,
    loss_w: f64,
}

enum Phase {
    Gathering {
        started: Instant,
        deadline: Instant,
        awaited: Vec<DeviceId>,
    },
    /// Until the next cycle. `watch_at` is set if a reading will go stale before then.
    Steering {
        watch_at: Option<Instant>,
    },
}

impl Controller {
    /// `None` for a site that only logs. The strategies follow through [`Self::reconfigure`].
    pub fn new(
        config: &Config,
        values: Arc<Mutex<Values>>,
        ledger: Loaded,
        mode: RunMode,
        new_lock: NewLock,
        now: Stamp,
    ) -> Option<Self> {
        let (settings, inverter) = (config.control.clone()?, config.wiring.inverter?);
        let can_curtail = !config.wiring.curtail.is_empty()
            || serves(&config.devices[inverter].profile, Need::Curtailment);
        let mut inputs: Vec<_> =
            (0..config.devices.len()).map(|id| (id, Cadence::of(config, id).inputs)).collect();
        inputs.retain(|(_, signals)| !signals.is_empty() && mode != RunMode::Release);
        // A dry run leaves the ledger alone, and knows a device by its readings only.
        let ledger = if mode == RunMode::DryRun { ledger.without_settings() } else { ledger };
        Some(Self {
            decider: Decider::new(config, Vec::new(), can_curtail),
            outlook: Arc::default(),
            clock_is_set: false,
            feeder: Feeder::default(),
            cycles: 0,
            missed_cycles: 0,
            recent_lateness: Duration::ZERO,
            mode,
            steering: Steering::new(config, ledger, new_lock, now),
            supervisor: Supervisor::new(now.mono),
            manual: None,
            awaits_strategies: !settings.strategy.is_empty(),
            report: Report::default(),
            advisor: Advisor::default(),
            monitor: Some(Monitor::new(None, None)),
            is_verified: false,
            values,
            timezone: config.timezone,
            inputs,
            started: now.mono,
            next_start: now.mono,
            phase: Phase::Steering { watch_at: None },
            last_gather: settings.cycle.0 / 2,
            last_frozen: now.mono,
            last_asked: now.mono,
            last_metered: None,
            loss_w: 0.0,
            settings,
        })
    }

    pub fn cycle(&self) -> Cycle {
        Cycle {
            period: self.settings.cycle.0,
            next_start: self.next_start,
            gathering: matches!(self.phase, Phase::Gathering { .. }),
        }
    }

    /// Whether the inverter only takes caps, and decides for itself below them.
    pub fn takes_caps(&self) -> bool {
        self.steering.traits().takes_caps
    }

    /// The devices that may be written to.
    pub fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.steering.devices.iter().map(|device| device.id)
    }

    /// When [`Self::tick`] has something to do.
    pub fn next_wake(&self) -> Instant {
        match self.phase {
            Phase::Gathering { deadline, .. } => deadline,
            Phase::Steering { watch_at } => {
                let drivers = self.steering.next_wake().filter(|_| self.mode != RunMode::DryRun);
                drivers.into_iter().chain(watch_at).fold(self.next_start, Instant::min)
            }
        }
    }

    pub fn tick(&mut self, now: Stamp, out: &mut Actions) {
        match self.phase {
            Phase::Gathering { deadline, .. } if now.mono >= deadline => self.conclude(now, out),
            Phase::Steering { watch_at: Some(at) }
                if now.mono >= at && now.mono < self.next_start =>
            {
                self.watch(now.mono, out);
            }
            _ => {}
        }
        if matches!(self.phase, Phase::Steering { .. }) && now.mono >= self.next_start {
            self.begin(now, out);
        }
        self.drive(now, out);
    }

    fn begin(&mut self, now: Stamp, out: &mut Actions) {
        let (period, late) = (self.settings.cycle.0, now.mono - self.next_start);
        let missed = (late.as_nanos() / period.as_nanos()) as u32;
        self.missed_cycles += u64::from(missed);
        self.recent_lateness = self.recent_lateness.max(late);
        self.next_start += period * (missed + 1);
        self.store_report(out);
        let longest = (self.last_gather + period.mul_f64(INPUT_DELAY)).min(period.mul_f64(0.9));
        let deadline = now.mono + longest;
        for (device, signals) in &self.inputs {
            let (requester, work) = (Requester::Input, Work::Read(signals.clone()));
            out.jobs.push(Job { requester, device: *device, work, expires: deadline });
        }
        let awaited = self.inputs.iter().map(|(device, _)| *device).collect();
        self.phase = Phase::Gathering { started: now.mono, deadline, awaited };
        if self.inputs.is_empty() {
            self.conclude(now, out);
        }
    }

    pub fn notice(&mut self, notice: &Notice, now: Stamp, out: &mut Actions) {
        match notice {
            Notice::Identified { device, session, identity } => {
                self.steering.identified(*device, *session, identity, now, out);
                self.catch_up(*device, now.mono, out);
            }
            Notice::Offline { device, is_silent } => {
                if let Some(device) = self.steering.device(*device) {
                    let event = if *is_silent { LinkEvent::Silent } else { LinkEvent::Dropped };
                    let moment = device.moment(now.mono);
                    device.driver.link_changed(event, moment);
                }
            }
            Notice::Done(done) => self.finished(done, now, out),
            _ => return,
        }
        self.drive(now, out);
    }

    /// Makes up for the inputs and the feed that a dropped connection has cost this cycle.
    fn catch_up(&mut self, device: DeviceId, now: Instant, out: &mut Actions) {
        if !matches!(self.phase, Phase::Steering { .. }) || !self.supervisor.has_started() {
            return;
        }
        if let Some((_, signals)) = self.inputs.iter().find(|(own, _)| *own == device) {
            let (requester, work) = (Requester::Input, Work::Read(signals.clone()));
            out.jobs.push(Job { requester, device, work, expires: self.next_start });
        }
        if device == self.steering.inverter().id && !self.feeder.is_complete() {
            out.jobs.extend(self.feed_jobs(now));
        }
    }

    fn finished(&mut self, done: &Done, now: Stamp, out: &mut Actions) {
        match (done.requester, &mut self.phase) {
            (Requester::Input, Phase::Gathering { deadline, awaited, .. })
                if done.expires == *deadline =>
            {
                awaited.retain(|device| *device != done.device);
                if awaited.is_empty() {
                    self.conclude(now, out);
                }
            }
            (Requester::Feed(index), _) => self.fed(index, done, now.mono, out),
            (Requester::Driver, _) => {
                if let Some(device) = self.steering.device(done.device) {
                    device.finished(done, now.mono);
                }
            }
            (Requester::Input | Requester::Client(_), _) => {}
        }
    }

    fn conclude(&mut self, now: Stamp, out: &mut Actions) {
        let Phase::Gathering { started, .. } = self.phase else { return };
        let (period, gather) = (self.settings.cycle.0, now.mono - started);
        let delay = gather.saturating_sub(std::mem::replace(&mut self.last_gather, gather));
        let time_for_strategies = (period.mul_f64(FEED_DELAY).saturating_sub(delay))
            .clamp(period.mul_f64(FEED_DELAY - INPUT_DELAY), period.mul_f64(STRATEGY_SHARE));
        self.cycles += 1;
        self.advisor.observe(gather, period);
        self.steering.keep_time(now);
        if self.manual.take_if(|manual| now.mono >= manual.until).is_some() {
            let text = "the override has expired";
            out.records.events.push(Event::new("override", Level::Info, "control", text));
        }
        let inputs = self.freeze(now.mono);
        if self.mode != RunMode::Release {
            let decided = self.decider.decide(&self.situation(&inputs, time_for_strategies, now));
            let fault = self.fault(inputs.stale, decided.as_ref().map(Some), now.mono);
            self.supervise(fault, now.mono, out);
            let decision = decided.ok().filter(|_| self.supervisor.is_active());
            self.steer(decision.as_ref().map(|decision| (decision, &inputs)), now.mono);
            self.report = Report { at: Some(now), decision, is_stored: false };
        }
        out.jobs.extend(self.feed_jobs(now.mono));
        self.phase = Phase::Steering { watch_at: self.next_watch(now.mono) };
    }

    fn freeze(&mut self, now: Instant) -> CycleInputs {
        let since_last = now - std::mem::replace(&mut self.last_frozen, now);
        let guidance = self.monitor(since_last, now);
        let (values, inverter) = (lock(&self.values), self.steering.inverter().id);
        let mut inputs = CycleInputs::freeze(&values, inverter, since_last, &mut self.loss_w, now);
        inputs.follow(guidance);
        inputs.plant.curtailable = self.steering.curtailable(&values, now);
        inputs.plant.traits = self.steering.traits();
        inputs.plant.manual = self.manual.map(|manual| manual.proposal());
        // A failing or starting strategy must be asked, whatever the readings are like.
        inputs.plant.out_of_step &= self.supervisor.is_active()
            && inputs.stale.is_none()
            && now < self.last_asked + self.settings.stale_after();
        if !inputs.plant.out_of_step {
            (self.last_asked, self.last_metered) = (now, feed::metered_at(&values, now));
        }
        inputs
    }

    fn situation(&self, inputs: &CycleInputs, time: Duration, now: Stamp) -> Situation {
        Situation {
            time: self.clock_is_set.then(|| now.utc().with_timezone(&self.timezone)),
            uptime: now.mono - self.started,
            cycle: self.settings.cycle.0,
            site: inputs.site,
            outlook: self.outlook.clone(),
            lookup: Arc::new(Named { values: self.values.clone(), now: now.mono }),
            plant: inputs.plant.clone(),
            deadline: Some(Deadline::after(time)),
        }
    }

    /// The first reason not to steer.
    fn fault(
        &self,
        stale: Option<Stale>,
        decided: Result<Option<&Decision>, &Failed>,
        now: Instant,
    ) -> Option<Fault> {
        let inverter = self.steering.inverter();
        let name = inverter.name();
        // A lost connection is ridden out for as long as the readings last.
        let is_ridden_out = self.supervisor.is_active()
            && stale.is_none()
            && inverter.blockage().is_none()
            && !lock(&self.values).devices[inverter.id].has_expired(now);
        if let Some(absence) = inverter.absence().filter(|_| !is_ridden_out) {
            return Some(Fault::Unreachable(format!("{name} cannot be controlled: {absence}")));
        }
        // Without a grid the inverter must carry the house by itself, which no setpoint lets it do.
        let wants_off_grid = matches!(decided, Ok(Some(own)) if own.target == Target::OffGrid);
        if !wants_off_grid && cycle_inputs::is_grid_down(&lock(&self.values), inverter.id, now) {
            return Some(Fault::Other("the grid is down".to_owned()));
        }
        if let Some(verdict) = self.verdict() {
            return Some(Fault::Other(verdict.to_string()));
        }
        if let Some(stale) = stale {
            return Some(Fault::Stale(stale.to_string()));
        }
        if self.awaits_strategies && self.manual.is_none() {
            return Some(Fault::Loading("the strategies are being compiled".to_owned()));
        }
        if let Err(failed) = decided {
            return Some(Fault::Other(failed.to_string()));
        }
        if self.mode == RunMode::DryRun {
            return None;
        }
        // Setpoints that will not go back do nothing in the owner's mode, and ours replace them.
        if let Some(error) = inverter.error(now).filter(|_| !inverter.driver.has_owners_mode()) {
            return Some(Fault::Other(format!("{name}: {error}")));
        }
        let budget = &inverter.driver.budget;
        if !self.supervisor.is_active() && !budget.has_room() {
            return Some(Fault::Other(format!(
                "{name}: {}",
                DriverError::FlashBudget(budget.limit)
            )));
        }
        self.feeder.failure().map(Fault::Other)
    }

    fn supervise(&mut self, fault: Option<Fault>, now: Instant, out: &mut Actions) {
        let was_active = self.supervisor.is_active();
        let has_fallen_back = self.steering.inverter().has_written;
        if let Some(mut event) = self.supervisor.update(fault, has_fallen_back, now) {
            if self.mode == RunMode::DryRun {
                event.text.push_str(" (dry run)");
            }
            out.records.events.push(event);
        }
        if !self.supervisor.is_active() {
            self.decider.forget_applied();
            if was_active {
                self.steering.inverter_mut().has_written = false;
            }
        }
    }

    fn steer(&mut self, decided: Option<(&Decision, &CycleInputs)>, now: Instant) {
        if self.mode != RunMode::Control {
            return;
        }
        let values = lock(&self.values);
        if !self.has_a_say() {
            self.decider.forget_applied();
            self.steering.release(now);
        } else if let Some((decision, inputs)) = decided {
            self.steering.follow(decision, inputs, &values, now);
        } else if self.may_resume_at_once(now) {
            self.steering.hold(now);
        } else {
            let has_failed = matches!(self.supervisor.state, State::FailSafe { .. });
            let takes_over = has_failed || now >= self.started + FORCED_START_PATIENCE;
            self.steering.fall_back(takes_over, &values, now);
        }
    }

    /// Whether anyone is to steer: not with shadows only, nor after yielding.
    fn has_a_say(&self) -> bool {
        let is_live = if self.awaits_strategies {
            self.settings.strategy.iter().any(|strategy| !strategy.shadow)
        } else {
            self.decider.slots.iter().any(|slot| !slot.shadow)
        };
        (is_live || self.manual.is_some()) && self.steering.inverter().driver.yielded_to().is_none()
    }

    /// An inverter that is back from an outage gets two cycles for its readings to arrive, which
    /// spares it the way through the fail-safe and two flash writes.
    fn may_resume_at_once(&self, now: Instant) -> bool {
        let inverter = self.steering.inverter();
        let is_just_back =
            inverter.identified_at.is_some_and(|at| now < at + self.settings.cycle.0 * 2);
        matches!(self.supervisor.state, State::FailSafe { fault: Fault::Unreachable(_), .. })
            && !inverter.has_written
            && !self.feeder.breaks_connection()
            && (is_just_back || inverter.absence().is_some())
    }

    fn next_watch(&self, now: Instant) -> Option<Instant> {
        if self.mode == RunMode::Release || !self.supervisor.is_active() {
            return None;
        }
        let inverter = self.steering.inverter().id;
        cycle_inputs::stale(&lock(&self.values), inverter, self.next_start)?;
        Some(now + WATCH_INTERVAL)
    }

    /// Falls back the moment that a reading goes stale, and not only in the next cycle.
    fn watch(&mut self, now: Instant, out: &mut Actions) {
        let stale = cycle_inputs::stale(&lock(&self.values), self.steering.inverter().id, now);
        if stale.is_some() && self.mode != RunMode::Release {
            self.store_report(out);
            self.supervise(self.fault(stale, Ok(self.report.decision.as_ref()), now), now, out);
            self.steer(None, now);
            self.report.decision = None;
        }
        self.phase = Phase::Steering { watch_at: self.next_watch(now) };
    }

    fn drive(&mut self, now: Stamp, out: &mut Actions) {
        if self.mode != RunMode::DryRun {
            let may_send = matches!(self.phase, Phase::Steering { .. });
            self.steering.drive(may_send, self.next_start, self.settings.cycle.0, now, out);
        }
    }

    /// The ledger's save has ended, with the reason if it failed.
    pub fn saved(&mut self, failure: Option<&str>, now: Stamp, out: &mut Actions) {
        self.steering.saved(failure, now.mono);
        self.drive(now, out);
    }

    /// From now on, only gives the devices back. The feed goes on until that is done.
    pub fn release(&mut self, now: Stamp, out: &mut Actions) {
        self.store_report(out);
        if self.mode != RunMode::DryRun {
            self.mode = RunMode::Release;
            if !self.settings.feed_meter && !self.settings.feed_bms {
                self.inputs.clear();
            }
            self.steering.release(now.mono);
            self.drive(now, out);
        }
    }

    pub fn is_released(&self, now: Instant) -> bool {
        self.mode == RunMode::DryRun || self.steering.is_released(now)
    }

    /// Whether a device that is not released yet is taking its writes, and only slow to show them.
    pub fn is_settling(&self) -> bool {
        self.steering.devices.iter().any(|device| device.driver.is_settling())
    }

    /// The devices that do not have their owner's settings, each with the reason.
    pub fn unreleased(&self, now: Instant) -> Vec<(DeviceId, String)> {
        self.steering.unreleased(now)
    }

    /// Whether this run gives back what the ledger holds under this key.
    pub fn attends(&self, key: &str) -> bool {
        self.mode != RunMode::DryRun && self.steering.attends(key)
    }
}
