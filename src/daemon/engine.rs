//! The buses, the site and the controller wired together, still without I/O. A reply that
//! completes the cycle's inputs leads to the writes within the same call.

use std::time::Instant;

use super::statistics::Statistics;
use crate::bus::{Done, Job, Notice, Polls, Requester, Scheduler};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::problem::{self, Problem};
use crate::config::{Config, DeviceId};
use crate::control::ledger::Loaded;
use crate::control::{Actions, Controller, LeftBehind, NewLock, RunMode, records};
use crate::site::{Cadence, Site};

use super::raw_cache::RawCache;

pub struct Engine {
    pub buses: Vec<Scheduler>,
    pub site: Site,
    pub controller: Option<Controller>,
    pub statistics: Statistics,
    /// What is left for the caller: the records and the ledger to store.
    pub out: Actions,
    pub client_results: Vec<Done>,
    /// The buses that have something new to consider.
    pub stirred: Vec<usize>,
    pub raw: RawCache,
    left_behind: LeftBehind,
    bus_of: Vec<usize>,
    /// The buses that control depends on.
    cycled: Vec<usize>,
    told_cycle: Option<(Instant, bool)>,
}

/// A scheduler for each bus, with every device's polls.
pub fn schedulers(config: &Config, now: Instant) -> Vec<Scheduler> {
    let scheduler = |(index, bus)| {
        let devices =
            config.devices.iter().cloned().enumerate().filter(|(_, device)| device.bus == index);
        let mut scheduler = Scheduler::new(bus, devices, now);
        scheduler.tells_raw = config.share.is_some();
        for station in &mut scheduler.stations {
            let cadence = Cadence::of(config, station.id);
            station.polls =
                Polls::new(&station.config, |signal, period| cadence.pace(signal, period), now);
            station.register_map.needed = cadence.needed();
            station.is_vital = cadence.is_vital() || config.wiring.inverter == Some(station.id);
        }
        scheduler
    };
    config.buses.iter().enumerate().map(scheduler).collect()
}

impl Engine {
    pub fn new(
        config: &Config,
        site: Site,
        loaded: Loaded,
        mode: RunMode,
        new_lock: NewLock,
        now: Stamp,
    ) -> Self {
        let ledger = loaded.records();
        let controller = Controller::new(config, site.values.clone(), loaded, mode, new_lock, now);
        let mut buses = schedulers(config, now.mono);
        for id in controller.iter().flat_map(Controller::devices) {
            if let Some(station) = buses[config.devices[id].bus].station_mut(id) {
                station.vouched = Some(records::vouched(config, &ledger, id));
                station.is_vital |= mode == RunMode::Release;
            }
        }
        let is_cycled = |bus: &usize| buses[*bus].stations.iter().any(|station| station.is_vital);
        Self {
            cycled: (0..buses.len()).filter(is_cycled).collect(),
            statistics: Statistics::new(config, now.mono),
            left_behind: LeftBehind::new(config, &ledger),
            out: Actions::default(),
            client_results: Vec::new(),
            stirred: Vec::new(),
            raw: RawCache::default(),
            bus_of: config.devices.iter().map(|device| device.bus).collect(),
            told_cycle: None,
            buses,
            site,
            controller,
        }
    }

    pub fn next_wake(&self) -> Instant {
        let due = self.statistics.due;
        self.controller.as_ref().map_or(due, |controller| controller.next_wake().min(due))
    }

    pub fn tick(&mut self, now: Stamp) {
        if now.mono >= self.statistics.due {
            self.record_statistics(now);
        }
        if self.controller.as_ref().is_some_and(|controller| now.mono >= controller.next_wake()) {
            self.with_controller(now, |controller, out| controller.tick(now, out));
        }
    }

    pub fn with_controller<R>(
        &mut self,
        now: Stamp,
        action: impl FnOnce(&mut Controller, &mut Actions) -> R,
    ) -> Option<R> {
        let result = action(self.controller.as_mut()?, &mut self.out);
        self.settle(Vec::new(), now);
        Some(result)
    }

    pub fn with_bus<R>(
        &mut self,
        bus: usize,
        now: Stamp,
        action: impl FnOnce(&mut Scheduler) -> R,
    ) -> R {
        self.tick(now);
        let result = action(&mut self.buses[bus]);
        if !self.buses[bus].notices.is_empty() {
            let notices = std::mem::take(&mut self.buses[bus].notices);
            self.settle(notices, now);
        }
        result
    }

    pub fn submit(&mut self, job: Job, now: Stamp) {
        self.out.jobs.push(job);
        self.settle(Vec::new(), now);
    }

    pub fn station(&self, device: usize) -> Option<&crate::bus::Station> {
        self.buses[self.bus_of[device]].station(device)
    }

    /// The devices that do not have their owner's settings, each with the reason.
    pub fn unreleased(&self, now: Instant) -> Vec<(DeviceId, String)> {
        let mut unreleased =
            self.controller.as_ref().map(|own| own.unreleased(now)).unwrap_or_default();
        for (id, reason) in &mut unreleased {
            let station = self.station(*id).filter(|station| station.is_offline());
            if let Some(problem) = station.and_then(|station| station.health.problem.as_ref()) {
                *reason = format!("{reason}: {problem}");
            }
        }
        unreleased
    }

    /// What is wrong now with control and with the devices.
    pub fn problems(&mut self, now: Instant) -> Vec<Problem> {
        let mut problems =
            self.controller.as_mut().map(|own| own.problems(now)).unwrap_or_default();
        problems.extend(self.site.problems());
        let values = lock(&self.site.values);
        let is_attended = |key: &str| self.controller.as_ref().is_some_and(|own| own.attends(key));
        problems.extend(self.left_behind.problems(&values, is_attended, now));
        for station in self.buses.iter().flat_map(|bus| &bus.stations) {
            let mut raise =
                |kind, text: String| problems.push(Problem::new(kind, &station.config.name, text));
            match &station.health.problem {
                Some(_) if station.identity.is_none() && station.config.profile.modbus.sleeps => {}
                Some(text) if station.identity.is_none() => {
                    raise(problem::DEVICE_OFFLINE, format!("offline: {text}"));
                }
                // Control tells of its own devices.
                Some(text) if station.vouched.is_none() => {
                    raise(problem::DEVICE_MISMATCH, text.clone())
                }
                Some(_) | None => {}
            }
            let faults = values.devices[station.id].faults();
            if !faults.is_empty() {
                raise(problem::DEVICE_FAULT, format!("fault: {}", faults.join(", ")));
            }
        }
        problems
    }

    /// Passes notices and jobs back and forth until neither side has anything to add.
    fn settle(&mut self, mut notices: Vec<Notice>, now: Stamp) {
        while !notices.is_empty() || !self.out.jobs.is_empty() {
            for notice in std::mem::take(&mut notices) {
                self.take(notice, now);
            }
            for job in std::mem::take(&mut self.out.jobs) {
                let bus = self.bus_of[job.device];
                self.buses[bus].submit(job, now.mono);
                notices.append(&mut self.buses[bus].notices);
                self.stirred.push(bus);
            }
        }
        for device in std::mem::take(&mut self.out.to_identify) {
            if let Some(station) = self.buses[self.bus_of[device]].station_mut(device) {
                station.identify_again();
            }
            self.stirred.push(self.bus_of[device]);
        }
        let Some(cycle) = self.controller.as_ref().map(Controller::cycle) else { return };
        let phase = Some((cycle.next_start, cycle.gathering));
        if std::mem::replace(&mut self.told_cycle, phase) != phase {
            self.cycled.iter().for_each(|bus| self.buses[*bus].set_cycle(cycle));
            self.stirred.extend(&self.cycled);
        }
    }

    fn take(&mut self, notice: Notice, now: Stamp) {
        match &notice {
            Notice::Read { device, at, values } => {
                self.site.take(*device, *at, values, &mut self.out.records)
            }
            Notice::Raw { device, at, extent, words } => {
                self.raw.store(*device, *extent, words, *at)
            }
            Notice::Identified { device, identity, .. } => {
                lock(&self.site.values).devices[*device].identified(identity, now.mono);
            }
            Notice::Offline { device, is_silent } => {
                lock(&self.site.values).devices[*device].lost(*is_silent, now.mono);
                self.raw.forget(*device);
            }
            Notice::Done(done) if matches!(done.requester, Requester::Client(_)) => {
                self.client_results.push(done.clone())
            }
            Notice::Done(_) => {}
            Notice::Event(event) => self.out.records.events.push(event.clone()),
        }
        if let Some(controller) = &mut self.controller {
            controller.notice(&notice, now, &mut self.out);
        }
    }
}
