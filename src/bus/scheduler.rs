//! Decides what goes on one bus next, without I/O.
//!
//! Feeds go first, then control writes, control inputs, and last the polls and outside clients by
//! how long they have waited. Under control, nothing starts that would run into the next cycle.
//! A silent device is only probed, briefly, so that it takes a twentieth of the line at most.

use std::time::{Duration, Instant};

use super::exchange::{Exchange, Extent, Fault, Outcome, Request, Wire};
use super::pending_job::PendingJob;

use super::job::{Job, Notice, Requester, Work};

use super::planner::{Block, Cost};
use super::station::Station;
use crate::config::{BusConfig, DeviceConfig, DeviceId};
use crate::profile::SignalId;

/// Cycles without room for a poll, after which one may delay the next cycle.
const STARVED_CYCLES: u32 = 4;
/// And after which one that control depends on may, and goes before a read-back.
const GUARD_CYCLES: u32 = 3;
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
/// For timers that fire late, and estimates that are a little off.
const MARGIN: Duration = Duration::from_millis(4);

pub enum Next {
    Send(Exchange),
    /// Until then, or until a job or a new cycle comes.
    Idle(Option<Instant>),
}

/// The control cycle, as a bus that serves it must know it.
#[derive(Clone, Copy, Debug)]
pub struct Cycle {
    pub period: Duration,
    pub next_start: Instant,
    /// Inputs are being gathered, and the line is kept free for the writes that follow.
    pub gathering: bool,
}

pub struct Scheduler {
    pub stations: Vec<Station>,
    /// For the caller to drain after each call.
    pub notices: Vec<Notice>,
    pub busy: Duration,
    pub connected: bool,
    pub tells_raw: bool,
    wire: Wire,
    timeout: Duration,
    pending_jobs: Vec<PendingJob>,
    flight: Option<Flight>,
    cycle: Option<Cycle>,
    cycles_without_poll: u32,
    driver_has_run: bool,
    /// The station whose request was the last, if that went unanswered.
    unanswered: Option<usize>,
}

struct Flight {
    station: usize,
    /// Another unit id than the station's own.
    unit: Option<u8>,
    request: Request,
    purpose: Purpose,
    block: Option<Block>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    Job(Requester),
    Probe,
    Identification,
    Poll(SignalId),
}

/// Why something cannot be sent now: it may be worth trying again at this time.
type Later = Option<Instant>;

impl Scheduler {
    pub fn new(
        bus: &BusConfig,
        devices: impl Iterator<Item = (DeviceId, DeviceConfig)>,
        now: Instant,
    ) -> Self {
        let wire = Wire::of(bus);
        Self {
            stations: devices.map(|(id, device)| Station::new(id, device, bus, now)).collect(),
            notices: Vec::new(),
            busy: Duration::ZERO,
            connected: false,
            tells_raw: false,
            wire,
            timeout: bus.timeout,
            pending_jobs: Vec::new(),
            flight: None,
            cycle: None,
            cycles_without_poll: 0,
            driver_has_run: false,
            unanswered: None,
        }
    }

    pub fn station(&self, device: DeviceId) -> Option<&Station> {
        self.stations.iter().find(|station| station.id == device)
    }

    pub fn set_cycle(&mut self, cycle: Cycle) {
        if self.cycle.is_some_and(|known| known.next_start != cycle.next_start) {
            self.cycles_without_poll += 1;
            self.driver_has_run = false;
        }
        self.cycle = Some(cycle);
    }

    /// Every job ends in one [`Notice::Done`]. A requester has one job a device at a time.
    pub fn submit(&mut self, job: Job, now: Instant) {
        let Some(station) = self.stations.iter().position(|station| station.id == job.device)
        else {
            return;
        };
        // A refused input keeps its own pace, and all else that is asked for is tried at once.
        if let Work::Read(signals) = &job.work
            && job.requester != Requester::Input
        {
            for signal in signals {
                self.stations[station].register_map.reopen(*signal, now);
            }
        }
        self.pending_jobs.push(PendingJob::new(job, station, now));
        self.sweep_jobs(now);
    }

    pub fn station_mut(&mut self, device: DeviceId) -> Option<&mut Station> {
        self.stations.iter_mut().find(|station| station.id == device)
    }

    pub fn link_opened(&mut self, now: Instant) {
        self.connected = true;
        let pauses =
            self.stations.iter().map(|station| station.config.profile.modbus.connect_pause.0);
        let ready_at = now + pauses.max().unwrap_or_default();
        self.stations.iter_mut().for_each(|station| station.rests_until = ready_at);
    }

    pub fn link_failed(&mut self, problem: &str, now: Instant) {
        self.connected = false;
        self.stations
            .iter_mut()
            .for_each(|station| station.go_offline(problem, now, &mut self.notices));
        self.sweep_jobs(now);
    }

    /// A connection that was cut without a word looks like this.
    pub fn is_silent(&self) -> bool {
        self.stations.iter().all(Station::is_offline)
    }

    pub fn next(&mut self, now: Instant) -> Next {
        let due = self.stations.iter_mut().map(|station| station.start_due(now, &mut self.notices));
        let mut wake = due.flatten().min();
        self.sweep_jobs(now);
        let mut wake_at = |time: Later| wake = wake.into_iter().chain(time).min();
        let queue = self.queue(now);
        if queue.iter().all(|(urgency, ..)| urgency.is_none()) {
            self.cycles_without_poll = 0;
        }
        for (_, purpose, station) in queue {
            match self.prepare(station, purpose, now) {
                Ok(flight) => return Next::Send(self.launch(flight, now)),
                Err(later) => wake_at(later),
            }
        }
        wake_at(self.pending_jobs.iter().map(|pending| pending.job.expires).min());
        Next::Idle(wake)
    }

    /// Ends the jobs that have nothing left to do, or cannot be done.
    pub fn sweep_jobs(&mut self, now: Instant) {
        let flying = self.flight.as_ref().map(|flight| (flight.station, flight.purpose));
        self.pending_jobs.retain_mut(|pending| {
            let is_flying = flying == Some((pending.station, Purpose::Job(pending.job.requester)));
            let done = if is_flying {
                None
            } else {
                pending.conclude(&self.stations[pending.station], now)
            };
            done.map(|done| self.notices.push(Notice::Done(done))).is_none()
        });
    }

    /// All that wants the line, in order. `None` sorts before any time.
    fn queue(&self, now: Instant) -> Vec<(Option<Instant>, Purpose, usize)> {
        let mut queue = Vec::new();
        // On a line with room for one request a cycle, reading back would take it every time.
        let is_guard_starved = self.stations.iter().any(|station| self.is_guard_starved(station));
        for pending in
            self.pending_jobs.iter().filter(|pending| self.stations[pending.station].is_ready())
        {
            let Job { requester, work, .. } = &pending.job;
            let gives_way = is_guard_starved
                && *requester == Requester::Driver
                && matches!(work, Work::Read(_));
            let urgency = if gives_way { Some(now) } else { pending.urgency };
            queue.push((urgency, Purpose::Job(*requester), pending.station));
        }
        for (index, station) in self.stations.iter().enumerate() {
            let since = Some(station.rests_until.min(now));
            if station.is_offline() {
                queue.push((since, Purpose::Probe, index));
            } else if station.identification.is_some() {
                // The feed waits for it, so no absent device's timeout may come first.
                let goes_first =
                    station.is_vital && station.identity.is_none() && station.failures <= 1;
                queue.push((since.filter(|_| !goes_first), Purpose::Identification, index));
            }
            let poll = station.polls.most_urgent();
            queue.extend(
                poll.map(|(urgency, signal)| (Some(urgency), Purpose::Poll(signal), index)),
            );
        }
        queue.sort_unstable();
        queue
    }

    fn is_guard_starved(&self, station: &Station) -> bool {
        self.cycles_without_poll >= GUARD_CYCLES && station.polls.pending_guards().next().is_some()
    }

    /// The time that an exchange may take now.
    fn room(&self, station: &Station, purpose: Purpose, cost: Cost, now: Instant) -> Duration {
        let Some(cycle) = self.cycle.filter(|_| self.serves_control()) else {
            return Duration::MAX;
        };
        let window = cycle.next_start.saturating_duration_since(now + MARGIN);
        match purpose {
            Purpose::Job(Requester::Feed(_) | Requester::Input) => Duration::MAX,
            _ if cycle.gathering => Duration::ZERO,
            Purpose::Job(Requester::Driver) if !self.driver_has_run => Duration::MAX,
            Purpose::Poll(_) if self.is_guard_starved(station) => {
                window.max(cost.request + cost.register * 4)
            }
            _ if self.cycles_without_poll >= STARVED_CYCLES => {
                window.max(cost.request + cost.register * 16)
            }
            _ => window,
        }
    }

    fn serves_control(&self) -> bool {
        self.stations.iter().any(|station| station.is_vital && station.is_ready())
    }

    fn prepare(&self, index: usize, purpose: Purpose, now: Instant) -> Result<Flight, Later> {
        let station = &self.stations[index];
        if now < station.rests_until {
            return Err(Some(station.rests_until));
        }
        let cost = station.cost();
        let room = self.room(station, purpose, cost, now);
        let fits = |extent: Extent| cost.of(extent) <= room;
        let plain = |unit, request: Request| {
            let fits = self.wire.time(&request) + station.overhead() <= room;
            fits.then_some(Flight { station: index, unit, request, purpose, block: None })
                .ok_or(None)
        };
        let raw = |extent: Extent| match station.late.clash(extent).filter(|until| now < *until) {
            Some(until) => Err(Some(until)),
            None => plain(extent.unit, Request::Read(extent)),
        };
        let first_of = |blocks: &[Block]| {
            let mut later = None;
            let mut shape =
                |block| station.shape(block, now, fits).map_err(|time| later = later.or(time)).ok();
            let block = blocks.iter().find_map(&mut shape).ok_or(later)?;
            Ok(Flight {
                station: index,
                unit: block.extent.unit,
                request: Request::Read(block.extent),
                purpose,
                block: Some(block),
            })
        };
        match purpose {
            Purpose::Probe if room < self.room_for_probe(station, now) => Err(None),
            Purpose::Probe => plain(None, Request::Read(station.probe().ok_or(None)?)),
            Purpose::Identification => {
                let identification = station.identification.as_ref().ok_or(None)?;
                match identification.probe(&station.config.profile) {
                    Some(probe) => raw(probe),
                    None => {
                        let pending = identification.pending.iter().copied();
                        let mut blocks = station.register_map.plan(pending, cost);
                        blocks.sort_by_key(|block| !identification.has_serial(&block.signals));
                        first_of(&blocks)
                    }
                }
            }
            Purpose::Poll(urgent) => {
                let mut blocks = station.register_map.plan(station.polls.pending(), cost);
                let first = blocks.iter().position(|block| block.signals.contains(&urgent));
                blocks.rotate_left(first.unwrap_or(0));
                // A read that is cut to fit could lose the very signal that control waits for.
                if station.polls.pending_guards().next().is_some()
                    && blocks.first().is_some_and(|block| !fits(block.extent))
                {
                    blocks = station.register_map.plan(station.polls.pending_guards(), cost);
                }
                first_of(&blocks)
            }
            Purpose::Job(requester) => {
                let pending =
                    &self.pending_jobs[self.pending_index(index, requester).ok_or(None)?];
                match &pending.job.work {
                    Work::Read(signals) => {
                        first_of(&station.register_map.plan(signals.iter().copied(), cost))
                    }
                    Work::Write { signals, session } => {
                        match station.write_request(signals, *session, &pending.read_first) {
                            Ok((_, Request::Read(extent))) => raw(extent),
                            Ok((unit, write)) => plain(unit, write),
                            Err(_) => Err(None),
                        }
                    }
                    Work::ReadRaw(extent) => {
                        raw(station.register_map.head(*extent, fits).ok_or(None)?)
                    }
                }
            }
        }
    }

    /// A probe usually times out, so it waits a few cycles for a gap that holds its timeout.
    fn room_for_probe(&self, station: &Station, now: Instant) -> Duration {
        match self.cycle {
            Some(cycle) if now < station.rests_until + cycle.period * 3 => self.brief_wait(station),
            _ => Duration::ZERO,
        }
    }

    fn brief_wait(&self, station: &Station) -> Duration {
        let cycle = self.cycle.filter(|_| self.serves_control());
        let lateness =
            cycle.map_or(station.lateness, |cycle| station.lateness.min(cycle.period * 2 / 5));
        SHORTEST_WAIT.max(station.latency() * 4).max(lateness)
    }

    fn pending_index(&self, station: usize, requester: Requester) -> Option<usize> {
        self.pending_jobs
            .iter()
            .position(|pending| (pending.station, pending.job.requester) == (station, requester))
    }

    fn launch(&mut self, flight: Flight, now: Instant) -> Exchange {
        let timeout = self.patience(&flight, now);
        match flight.purpose {
            Purpose::Job(Requester::Driver) => self.driver_has_run = true,
            Purpose::Job(Requester::Feed(_) | Requester::Input) => {}
            _ => self.cycles_without_poll = 0,
        }
        let config = &self.stations[flight.station].config;
        let exchange = Exchange {
            unit: flight.unit.unwrap_or(config.unit),
            request: flight.request.clone(),
            timeout,
            silence: config.request_gap,
        };
        self.flight = Some(flight);
        exchange
    }

    /// The configured timeout, cut short where waiting it out would hurt the others.
    fn patience(&mut self, flight: &Flight, now: Instant) -> Duration {
        let on_wire = self.wire.time(&flight.request);
        let cycle = self.cycle.filter(|_| self.serves_control());
        let has_company = self.has_company(flight.station);
        let input = self
            .pending_index(flight.station, Requester::Input)
            .filter(|_| flight.purpose == Purpose::Job(Requester::Input));
        let input_expires = input.map(|pending| self.pending_jobs[pending].job.expires);
        let brief = self.brief_wait(&self.stations[flight.station]);
        let station = &mut self.stations[flight.station];
        let mut wait = self.timeout;
        if station.failures > 0 && has_company && now < station.last_long_wait + self.timeout * 60 {
            wait = wait.min(brief);
        } else {
            station.last_long_wait = now;
        }
        if let Some(cycle) = cycle {
            let spare = match flight.purpose {
                Purpose::Job(Requester::Feed(_) | Requester::Input) => cycle.period / 4,
                _ => cycle.next_start.saturating_duration_since(now + on_wire),
            };
            wait = wait.min(spare.max(brief));
            // An input that is still awaited at its deadline must not hold the feed back.
            if let Some(expires) = input_expires {
                wait = wait.min(
                    expires.saturating_duration_since(now + on_wire).max(station.latency() * 2),
                );
            }
        }
        on_wire + wait
    }

    /// Whether another device wants the line. A silent one does if its feed and safety wait for it.
    fn has_company(&self, station: usize) -> bool {
        let wants_line = |other: &Station| !other.is_offline() || other.is_steered();
        self.stations.iter().enumerate().any(|(index, other)| index != station && wants_line(other))
    }

    pub fn complete(&mut self, outcome: Outcome) {
        let Some(Flight { station: index, request, purpose, block, .. }) = self.flight.take()
        else {
            return;
        };
        let (at, took) = (outcome.at, outcome.at.mono.saturating_duration_since(outcome.sent));
        self.busy += took + self.wire.frame_gap;
        self.learn_lateness(index, &outcome);
        let pending = if let Purpose::Job(requester) = purpose {
            self.pending_index(index, requester)
        } else {
            None
        };
        let station = &mut self.stations[index];
        let result = station.account(&request, outcome, &mut self.notices);
        let harvest = match &block {
            Some(block) => station.harvest(block, &result, at.mono, &mut self.notices),
            None => result.clone().map(|_| Vec::new()),
        };
        let settled: Vec<SignalId> = match (&harvest, purpose, &block) {
            (Ok(values), ..) => values.iter().map(|(signal, _)| *signal).collect(),
            (Err(_), Purpose::Poll(_), Some(block)) => block.signals.clone(),
            _ => Vec::new(),
        };
        station.polls.settle(&settled);
        match (pending.map(|pending| &mut self.pending_jobs[pending]), &harvest) {
            (Some(pending), Ok(_)) => {
                pending.advance(station, block.as_ref(), result.as_deref().unwrap_or(&[]), &settled)
            }
            (Some(pending), Err(fault))
                if matches!(
                    (&pending.job.work, &request),
                    (Work::Write { .. }, Request::Read(_))
                ) && !station.is_busy(fault) =>
            {
                pending.fail_to_prepare(fault);
            }
            (Some(pending), Err(fault)) => pending.fail(fault.clone(), station.is_busy(fault)),
            (None, _) => {}
        }
        let fault = harvest.as_ref().err().cloned();
        match (purpose, harvest) {
            (Purpose::Identification, _) if block.is_none() => {
                if let Request::Read(extent) = request {
                    station.take_layout_probe(extent, &result);
                }
            }
            (Purpose::Identification, Ok(values)) => station
                .identification
                .iter_mut()
                .for_each(|identification| identification.take(at, &values)),
            (Purpose::Identification, Err(_)) => station.identification_failed(block.as_ref()),
            (_, Ok(values)) if !values.is_empty() => {
                self.notices.push(Notice::Read { device: station.id, at, values })
            }
            _ => {}
        }
        if let (true, Request::Read(extent @ Extent { unit: None, .. }), Ok(words)) =
            (self.tells_raw && station.is_ready(), request, result)
        {
            self.notices.push(Notice::Raw { device: station.id, at: at.mono, extent, words });
        }
        self.recover(index, fault, took, at.mono);
    }

    /// Stray bytes right after a timeout are the reply that was not waited for.
    fn learn_lateness(&mut self, index: usize, outcome: &Outcome) {
        let is_stray =
            outcome.noise.late_reply || outcome.noise.junk || outcome.result == Err(Fault::Garbled);
        let timed_out = (outcome.result == Err(Fault::Timeout)).then_some(index);
        if let (Some(late), true) = (std::mem::replace(&mut self.unanswered, timed_out), is_stray) {
            let lateness = &mut self.stations[late].lateness;
            *lateness = self.timeout.min(SHORTEST_WAIT.max(*lateness) * 2);
        }
    }

    fn recover(&mut self, index: usize, fault: Option<Fault>, took: Duration, now: Instant) {
        if let Some(Fault::Disconnected(_)) = fault {
            self.connected = false;
            self.stations
                .iter_mut()
                .for_each(|station| station.connection_broke(&mut self.notices));
        }
        let absent = self.stations.iter().filter(|station| station.is_failing()).count() as u32;
        let rest = match (self.cycle, self.has_company(index)) {
            (Some(cycle), _) if self.stations[index].is_vital => {
                cycle.period.saturating_sub(took) / 2
            }
            (_, true) => {
                (took * 20 * absent).clamp(Duration::from_secs(1), Duration::from_secs(60))
            }
            (_, false) => Duration::from_secs(1),
        };
        let station = &mut self.stations[index];
        if station.is_offline() {
            station.rests_until = now + rest;
            station.report_offline(now, &mut self.notices);
        } else if station.is_failing() && !station.is_vital {
            station.rests_until = station.given_up_at.unwrap_or(now);
        }
        self.sweep_jobs(now);
    }
}
