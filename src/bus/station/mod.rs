//! One device on a bus: whether it answers, who it is, and what came of each request to it.

mod blocks;
mod identity;
mod writes;

use std::time::{Duration, Instant};

use super::exchange::{Extent, Fault, Outcome, Request, Wire};
use super::guard::Framing;
use super::health::{Health, Trouble};
use super::identification::{Identification, Identity};
use super::job::Notice;
use super::late::LateReplies;
use super::link::framing;
use super::planner::Cost;
use super::polls::Polls;
use super::register_map::RegisterMap;
use crate::common::point::{Event, Level};
use crate::config::{BusConfig, DeviceConfig, DeviceId};
use crate::profile::SignalId;

const FAILURES_UNTIL_OFFLINE: u32 = 3;
const BUSY_PAUSE: Duration = Duration::from_millis(50);
/// A run of bad addresses can hang a fragile device.
const FRAGILE_PAUSE: Duration = Duration::from_secs(1);
/// A device that comes and goes is reported this often at most.
const REPORT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Station {
    pub id: DeviceId,
    pub config: DeviceConfig,
    pub register_map: RegisterMap,
    pub polls: Polls,
    pub health: Health,
    pub late: LateReplies,
    pub identification: Option<Identification>,
    pub identity: Option<Identity>,
    pub session: u64,
    /// Unanswered requests in a row.
    pub failures: u32,
    /// When it will have been silent for too long to be a hiccup.
    pub given_up_at: Option<Instant>,
    /// A wait that its late replies have shown to be needed.
    pub lateness: Duration,
    is_offline: bool,
    timeout: Duration,
    /// No request goes to it before this.
    pub rests_until: Instant,
    pub last_long_wait: Instant,
    /// Control depends on it, so it is looked for in every cycle.
    pub is_vital: bool,
    pub with_identity: bool,
    /// For a controlled device: the serial numbers that have passed this profile's checks before.
    pub vouched: Option<Vec<String>>,
    /// Who it was when the connection broke, while it has not been silent since.
    before_drop: Option<Identity>,
    wire: Wire,
    recheck: Option<(Instant, Duration)>,
    reported_offline: (bool, Option<Instant>),
    reported_refusals: Vec<SignalId>,
}

impl Station {
    pub fn new(id: DeviceId, config: DeviceConfig, bus: &BusConfig, now: Instant) -> Self {
        Self {
            id,
            register_map: RegisterMap::new(&config),
            polls: Polls::new(&config, |_, _| None, now),
            health: Health::default(),
            late: LateReplies::new(framing(bus) == Framing::Rtu, bus.timeout),
            identification: None,
            identity: None,
            session: 0,
            failures: 0,
            given_up_at: None,
            lateness: Duration::ZERO,
            is_offline: false,
            timeout: bus.timeout,
            rests_until: now,
            last_long_wait: now,
            is_vital: false,
            with_identity: true,
            vouched: None,
            before_drop: None,
            wire: Wire::of(bus),
            recheck: None,
            reported_offline: (false, None),
            reported_refusals: Vec::new(),
            config,
        }
    }

    pub fn is_offline(&self) -> bool {
        self.is_offline
    }

    /// Control writes to it, and a silence is not just its night.
    pub fn is_steered(&self) -> bool {
        self.vouched.is_some() && !self.config.profile.modbus.sleeps
    }

    /// It has stopped answering, whether or not it has been given up yet.
    pub fn is_failing(&self) -> bool {
        self.is_offline || self.failures >= FAILURES_UNTIL_OFFLINE
    }

    pub fn is_ready(&self) -> bool {
        self.identity.as_ref().is_some_and(|identity| !identity.is_stranger)
    }

    pub fn latency(&self) -> Duration {
        self.health.latency.unwrap_or(self.config.latency)
    }

    /// What an exchange takes beyond its time on the wire.
    pub fn overhead(&self) -> Duration {
        self.latency() + self.config.request_gap.saturating_sub(self.wire.frame_gap)
    }

    pub fn cost(&self) -> Cost {
        Cost {
            request: self.wire.read_time(0) + self.overhead(),
            register: self.wire.character * 2,
        }
    }

    /// Starts the identification and the polls that are due. Returns when the next will be.
    pub fn start_due(&mut self, now: Instant, notices: &mut Vec<Notice>) -> Option<Instant> {
        if self.is_offline() {
            return None;
        }
        let recheck_at = self.identify(now, notices);
        if self.is_ready() {
            self.health.skipped_polls +=
                self.polls.start_due(now, |signal| self.register_map.is_open(signal, now));
        }
        self.polls.next_due().into_iter().chain(recheck_at).min()
    }

    pub fn is_busy(&self, fault: &Fault) -> bool {
        matches!(fault, Fault::Exception(code) if self.config.profile.is_busy(*code))
    }

    /// A short read that a living device will answer, if only with an exception.
    pub fn probe(&self) -> Option<Extent> {
        let profile = &self.config.profile;
        let polled =
            self.config.poll.rates().into_iter().flat_map(|(rate, _)| profile.polled_at(rate));
        let mut candidates = polled.chain(0..profile.signals.len());
        let block = candidates.find_map(|signal| {
            self.register_map
                .plan([signal], self.cost())
                .pop()
                .filter(|own| own.extent.unit.is_none())
        });
        block
            .map(|block| block.extent)
            .or_else(|| Identification::new(profile, false).probe(profile))
    }

    /// Counts an exchange. Returns its result, with an exception that may be another request's
    /// turned into a mismatch.
    pub fn account(
        &mut self,
        request: &Request,
        outcome: Outcome,
        notices: &mut Vec<Notice>,
    ) -> Result<Vec<u16>, Fault> {
        let now = outcome.at.mono;
        let was_offline = self.is_offline();
        let result = match outcome.result {
            // A gateway's way to say that the device is silent.
            Err(Fault::Exception(code @ (10 | 11)))
                if self.config.profile.exception(code).is_none() =>
            {
                Err(Fault::Timeout)
            }
            result => result,
        };
        self.health.requests += 1;
        Trouble::in_noise(outcome.noise).for_each(|trouble| self.note(trouble, notices));
        let clue = outcome.noise.clue;
        if let Some(clue) = clue
            && clue.is_about_protocol()
            && self.health.count(Trouble::Protocol)
        {
            notices.push(self.event("bus", Level::Warning, clue.to_string()));
        }
        if let Err(fault) = &result {
            self.note(Trouble::of(fault), notices);
        }
        let extent = if let Request::Read(extent) = request { Some(*extent) } else { None };
        // The device's other unit ids, such as its meter's, can be silent while it lives.
        if let (Some(extent @ Extent { unit: Some(_), .. }), Err(Fault::Timeout)) =
            (extent, &result)
        {
            self.late.expect(extent, now);
            return result;
        }
        if let Err(
            fault @ (Fault::Timeout | Fault::Garbled | Fault::Mismatch | Fault::Disconnected(_)),
        ) = &result
        {
            extent.inspect(|extent| self.late.expect(*extent, now));
            self.failures += 1;
            let given_up_at = *self.given_up_at.get_or_insert(outcome.sent + self.timeout * 2);
            if let (true, Fault::Disconnected(cause)) = (self.is_failing(), fault) {
                self.go_offline(cause, now, notices);
            } else if self.is_failing() && now >= given_up_at && !was_offline {
                let hint = Trouble::of(fault).hint_on(self.wire.medium);
                self.go_offline(&clue.map_or(hint.to_owned(), |c| c.to_string()), now, notices);
            } else if was_offline && let Some(clue) = clue {
                self.health.problem = Some(clue.to_string());
            }
            return result;
        }
        (self.failures, self.given_up_at, self.is_offline) = (0, None, false);
        self.lateness = self.lateness * 7 / 8;
        if result.is_ok() {
            let on_wire = self.wire.time(request).saturating_sub(self.wire.frame_gap);
            self.health
                .measure(now.saturating_duration_since(outcome.sent).saturating_sub(on_wire));
        } else if self.config.profile.modbus.fragile {
            self.rests_until = now + FRAGILE_PAUSE;
        } else if result.as_ref().is_err_and(|fault| self.is_busy(fault)) {
            self.rests_until = now + BUSY_PAUSE;
        }
        match extent {
            Some(probe) if was_offline => self.late.revived(probe, now),
            Some(extent) if self.late.is_doubtful(extent) => {
                self.late.revived(extent, now);
                return Err(Fault::Mismatch);
            }
            Some(extent) if result.is_err() && !self.late.refused(extent, now) => {
                return Err(Fault::Mismatch);
            }
            Some(_) => self.late.answered(now),
            None => {}
        }
        result
    }

    fn note(&mut self, trouble: Trouble, notices: &mut Vec<Notice>) {
        // These are told when they have a consequence: an outage, or an unreadable signal.
        let has_own_report =
            matches!(trouble, Trouble::Timeout | Trouble::Exception | Trouble::Disconnect);
        if self.health.count(trouble) && !has_own_report {
            notices.push(self.event("bus", Level::Warning, trouble.hint_on(self.wire.medium)));
        }
    }

    pub fn go_offline(&mut self, problem: &str, now: Instant, notices: &mut Vec<Notice>) {
        (self.failures, self.is_offline) = (self.failures.max(1), true);
        notices.push(Notice::Offline { device: self.id, is_silent: true });
        self.identify_again();
        self.health.problem = Some(problem.to_owned());
        self.report_offline(now, notices);
    }

    pub fn report_offline(&mut self, now: Instant, notices: &mut Vec<Notice>) {
        let (reported, last) = self.reported_offline;
        if let Some(problem) = &self.health.problem
            && !reported
            && last.is_none_or(|last| now >= last + REPORT_INTERVAL)
        {
            let level =
                if self.config.profile.modbus.sleeps { Level::Info } else { Level::Warning };
            notices.push(self.event("device_offline", level, format!("offline: {problem}")));
            self.reported_offline = (true, Some(now));
        }
    }

    fn event(&self, kind: &'static str, level: Level, text: impl Into<String>) -> Notice {
        Notice::Event(Event::new(kind, level, &self.config.name, text))
    }
}
