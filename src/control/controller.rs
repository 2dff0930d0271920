//! The control cycle: gather the inputs, decide, feed the watchdog, and steer each device.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use chrono_tz::Tz;

use super::advice::Advisor;
use super::decider::{Decider, Decision, Situation};
use super::demand::serves;
use super::feed::{self, FeedValues, Gaps};
use super::ledger::{Ledger, Loaded};
use super::manual::Manual;
use super::order;
use super::report::Report;
use super::senses::{Named, Senses};
use super::stack::Slot;
use super::steering::Steering;
use super::supervisor::{Fault, State, Supervisor};
use crate::bus::{Asker, Cycle, Done, Job, Notice, Work};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Level};
use crate::config::control::ControlConfig;
use crate::config::{Config, DeviceId};
use crate::plugin::{Need, Outlook};
use crate::profile::FeedKind;
use crate::site::{Cadence, Records, Values};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mission {
    Control,
    /// Decide and record, and write nothing.
    DryRun,
    /// Only give the devices back to their owner.
    Release,
}

/// What the controller wants done.
#[derive(Default)]
pub struct Actions {
    pub jobs: Vec<Job>,
    /// Devices whose identity is to be read again.
    pub to_identify: Vec<DeviceId>,
    pub records: Records,
    /// To be made durable, and reported back to [`Controller::saved`].
    pub save: Option<Save>,
}

pub struct Save {
    pub ledger: Ledger,
    pub revisions: Vec<u64>,
}

pub struct Controller {
    pub decider: Decider,
    pub outlook: Arc<Outlook>,
    pub clock_is_set: bool,
    pub gaps: Gaps,
    pub cycles: u64,
    pub missed_cycles: u64,
    /// The longest that a cycle started late, since the statistics last took it.
    pub recent_lateness: Duration,
    pub(super) mission: Mission,
    pub(super) settings: ControlConfig,
    pub(super) steering: Steering,
    pub(super) supervisor: Supervisor,
    pub(super) manual: Option<Manual>,
    pub(super) report: Report,
    values: Arc<Mutex<Values>>,
    timezone: Tz,
    inputs: Vec<(DeviceId, Vec<usize>)>,
    started: Instant,
    next_start: Instant,
    gathering: Option<Gathering>,
    last_gather: Duration,
    last_frozen: Stamp,
    loss_w: f64,
    advisor: Advisor,
    feed_failure: Option<String>,
}

struct Gathering {
    started: Instant,
    deadline: Instant,
    awaited: Vec<DeviceId>,
}

impl Controller {
    /// `None` for a site that only logs.
    pub fn new(
        config: &Config,
        values: Arc<Mutex<Values>>,
        slots: Vec<Slot>,
        ledger: Loaded,
        mission: Mission,
        now: Stamp,
    ) -> Option<Self> {
        let (settings, inverter) = (config.control.clone()?, config.wiring.inverter?);
        let can_curtail = !config.wiring.curtail.is_empty()
            || serves(&config.devices[inverter].profile, Need::Curtailment);
        let inputs = (0..config.devices.len()).map(|id| (id, Cadence::of(config, id).inputs));
        Some(Self {
            decider: Decider::new(config, slots, can_curtail),
            outlook: Arc::default(),
            clock_is_set: false,
            gaps: Gaps::default(),
            cycles: 0,
            missed_cycles: 0,
            recent_lateness: Duration::ZERO,
            mission,
            steering: Steering::new(config, &settings, ledger, values.clone(), now),
            supervisor: Supervisor::new(now.mono),
            manual: None,
            report: Report::default(),
            values,
            timezone: config.timezone,
            inputs: inputs
                .filter(|(_, signals)| !signals.is_empty() && mission != Mission::Release)
                .collect(),
            started: now.mono,
            next_start: now.mono,
            gathering: None,
            last_gather: settings.cycle.0 / 2,
            last_frozen: now,
            loss_w: 0.0,
            advisor: Advisor::default(),
            feed_failure: None,
            settings,
        })
    }

    pub fn cycle(&self) -> Cycle {
        Cycle {
            period: self.settings.cycle.0,
            next_start: self.next_start,
            gathering: self.gathering.is_some(),
        }
    }

    /// When [`Self::tick`] has something to do.
    pub fn next_wake(&self) -> Instant {
        let due = self.gathering.as_ref().map_or(self.next_start, |gathering| gathering.deadline);
        self.steering.next_wake().map_or(due, |wake| wake.min(due))
    }

    pub fn tick(&mut self, now: Stamp, out: &mut Actions) {
        if self.gathering.as_ref().is_some_and(|gathering| now.mono >= gathering.deadline) {
            self.conclude(now, out);
        }
        if self.gathering.is_none() && now.mono >= self.next_start {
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
        // However the inputs fare, the feed then comes less than half a cycle later than the last.
        let deadline = now.mono + (self.last_gather + period.mul_f64(0.4)).min(period.mul_f64(0.9));
        let read = |(device, signals): &(DeviceId, Vec<usize>)| Job {
            asker: Asker::Input,
            device: *device,
            work: Work::Read(signals.clone()),
            expires: deadline,
        };
        out.jobs.extend(self.inputs.iter().map(read));
        let awaited = self.inputs.iter().map(|(device, _)| *device).collect();
        self.gathering = Some(Gathering { started: now.mono, deadline, awaited });
        if self.inputs.is_empty() {
            self.conclude(now, out);
        }
    }

    pub fn notice(&mut self, notice: &Notice, now: Stamp, out: &mut Actions) {
        match notice {
            Notice::Identified { device, session, identity } => {
                self.steering
                    .driver(*device)
                    .into_iter()
                    .for_each(|d| d.identified(*session, identity, now.mono));
            }
            Notice::Offline { device, is_silent } => {
                self.steering.driver(*device).into_iter().for_each(|driver| driver.lost(*is_silent))
            }
            Notice::Done(done) => self.finished(done, now, out),
            _ => return,
        }
        self.drive(now, out);
    }

    fn finished(&mut self, done: &Done, now: Stamp, out: &mut Actions) {
        match (done.asker, &mut self.gathering) {
            (Asker::Input, Some(gathering)) if done.expires == gathering.deadline => {
                gathering.awaited.retain(|device| *device != done.device);
                if gathering.awaited.is_empty() {
                    self.conclude(now, out);
                }
            }
            (Asker::Feed(_), _)
                if let Some(crate::bus::Failure::Line(fault @ crate::bus::Fault::Exception(_))) =
                    &done.failure =>
            {
                self.feed_failure = Some(format!("the inverter's feed was {fault}"));
            }
            (Asker::Feed(0), _) if done.failure.is_none() => self.gaps.fed(now.mono),
            (Asker::Driver, _) => {
                let cycle = self.settings.cycle.0;
                self.steering
                    .driver(done.device)
                    .into_iter()
                    .for_each(|driver| driver.finished(done, now.mono, cycle));
            }
            _ => {}
        }
    }

    fn conclude(&mut self, now: Stamp, out: &mut Actions) {
        self.last_gather = self
            .gathering
            .take()
            .map_or(self.last_gather, |gathering| now.mono - gathering.started);
        self.cycles += 1;
        self.advisor.advise(
            &self.settings,
            self.last_gather,
            &lock(&self.values).devices[self.steering.inverter().device],
            now.mono,
            &mut out.records.events,
        );
        let last = std::mem::replace(&mut self.last_frozen, now);
        self.steering.age_flash_writes(now);
        if self.manual.take_if(|manual| now.mono >= manual.until).is_some() {
            out.records.events.push(Event::new(
                "override",
                Level::Info,
                "control",
                "the override has expired",
            ));
        }
        let mut senses = Senses::freeze(
            &lock(&self.values),
            self.steering.inverter().device,
            now.mono - last.mono,
            &mut self.loss_w,
            now.mono,
        );
        if self.mission == Mission::Release {
            self.steering.release();
        } else {
            senses.plant.manual = self.manual.map(|manual| manual.proposal());
            // A failing or starting strategy must be asked, whatever the readings are like.
            senses.plant.out_of_step &= self.supervisor.is_active() && senses.stale.is_none();
            let decision = self.decide(&senses, now, out);
            self.steer(decision.as_ref(), &senses, now.mono);
            self.report = Report { at: Some(now), decision, is_stored: false };
        }
        if self.mission != Mission::DryRun && !self.inputs.is_empty() {
            self.feed(&senses, now.mono, out);
        }
    }

    /// The decision, if control is active after this cycle's faults.
    fn decide(&mut self, senses: &Senses, now: Stamp, out: &mut Actions) -> Option<Decision> {
        let situation = Situation {
            time: self.clock_is_set.then(|| now.utc().with_timezone(&self.timezone)),
            uptime: now.mono - self.started,
            cycle: self.settings.cycle.0,
            site: senses.site,
            outlook: self.outlook.clone(),
            lookup: Arc::new(Named { values: self.values.clone(), now: now.mono }),
            plant: senses.plant.clone(),
        };
        let decided = self.decider.decide(&situation);
        let troubles = [self.steering.take_trouble(), self.feed_failure.take()];
        let is_recovering = !self.supervisor.is_active() && self.mission == Mission::Control;
        let fault = (self.steering.absence().map(Fault::Unreachable))
            .or_else(|| senses.stale.clone().map(Fault::Stale))
            .or_else(|| decided.as_ref().err().map(|failed| Fault::Other(failed.to_string())))
            .or_else(|| troubles.into_iter().flatten().next().map(Fault::Other))
            .or_else(|| self.steering.lack_of_budget().filter(|_| is_recovering).map(Fault::Other));
        let was_active = self.supervisor.is_active();
        let mut event =
            self.supervisor.update(fault, self.steering.inverter().has_written, now.mono);
        event
            .iter_mut()
            .filter(|_| self.mission == Mission::DryRun)
            .for_each(|event| event.text.push_str(" (dry run)"));
        out.records.events.extend(event);
        if was_active && !self.supervisor.is_active() {
            self.steering.mark_fall_back();
        }
        if !self.supervisor.is_active() {
            self.decider.forget_applied();
        }
        decided.ok().filter(|_| self.supervisor.is_active())
    }

    fn steer(&mut self, decision: Option<&Decision>, senses: &Senses, now: Instant) {
        let has_a_say = self.manual.is_some() || self.decider.slots.iter().any(|slot| !slot.shadow);
        let is_settling =
            matches!(self.supervisor.state, State::FailSafe { fault: Fault::Unreachable(_), .. })
                && self
                    .steering
                    .inverter()
                    .identified_at
                    .is_none_or(|at| now < at + self.settings.cycle.0 * 2);
        match decision {
            _ if self.mission == Mission::DryRun => {}
            _ if !has_a_say || self.steering.inverter().yielded.is_some() => {
                self.decider.forget_applied();
                self.steering.release();
            }
            Some(decision) => self.steering.follow(decision, senses, now),
            None if is_settling => self.steering.pause(),
            None => self.steering.fall_back(now),
        }
    }

    fn feed(&mut self, senses: &Senses, now: Instant, out: &mut Actions) {
        let meter_w = self.decider.virtual_meter_w().filter(|_| self.mission == Mission::Control);
        let meter = |phases_w| feed::meter(phases_w, self.settings.feed_meter_invert);
        let caps_a = self.decider.current_caps_a();
        let mut feeds: Vec<(FeedKind, [FeedValues; 2])> = Vec::new();
        if self.settings.feed_meter {
            feeds.push((FeedKind::Meter, [meter(meter_w.or(senses.meter_w)), meter(None)]));
        }
        if self.settings.feed_bms {
            feeds.push((FeedKind::Bms, [feed::bms(senses.bms, caps_a), feed::bms(None, caps_a)]));
        }
        let driver = self.steering.inverter();
        let Some(session) = driver.session else { return };
        let (values, profile) = (lock(&self.values), &driver.profile);
        let signals = |id| values.devices[driver.device].number(id, now);
        let mut index = 0;
        for (kind, attempts) in feeds {
            // Values that the registers cannot hold are sent as stale, and never cut to fit.
            let work_out = |given: &FeedValues| {
                order::words(profile, &profile.feeds[&kind], given, &signals).ok()
            };
            let writes = attempts.iter().find_map(work_out).unwrap_or_default();
            for request in order::requests(profile, &writes) {
                let work = Work::Write { signals: request.to_vec(), session: Some(session) };
                let expires = now + self.settings.cycle.0;
                out.jobs.push(Job {
                    asker: Asker::Feed(index),
                    device: driver.device,
                    work,
                    expires,
                });
                index = index.saturating_add(1);
            }
        }
    }

    fn drive(&mut self, now: Stamp, out: &mut Actions) {
        if self.mission != Mission::DryRun {
            let may_send = self.gathering.is_none();
            self.steering.drive(now, may_send.then_some(self.next_start), out);
        }
    }

    pub fn saved(
        &mut self,
        revisions: &[u64],
        result: &Result<(), String>,
        now: Stamp,
        out: &mut Actions,
    ) {
        self.steering.saved(revisions, result, now.mono);
        self.drive(now, out);
    }

    /// From now on, only gives the devices back. The feed goes on until that is done.
    pub fn release(&mut self, now: Stamp, out: &mut Actions) {
        self.store_report(out);
        if self.mission != Mission::DryRun {
            self.mission = Mission::Release;
            if !self.settings.feed_meter && !self.settings.feed_bms {
                self.inputs.clear();
            }
            self.steering.release();
            self.drive(now, out);
        }
    }

    /// The devices that do not have their owner's settings, and why if that is known.
    pub fn unreleased(&self) -> Option<String> {
        self.steering.unreleased().filter(|_| self.mission != Mission::DryRun)
    }
}
