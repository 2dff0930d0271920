//! A job under way.

use std::time::{Duration, Instant};

use super::exchange::Fault;
use super::job::{Done, Failure, Job, Requester, Work};
use super::planner::Block;
use super::station::Station;
use crate::profile::SignalId;

/// A client's request lets this much polling go ahead of it, so neither can starve the other.
const CLIENT_HANDICAP: Duration = Duration::from_millis(100);
const RETRIES: u8 = 3;

pub struct PendingJob {
    pub job: Job,
    pub station: usize,
    /// A client's place among the polls. Everything else goes before them.
    pub urgency: Option<Instant>,
    /// What a write has had to read first.
    pub read_first: Vec<u16>,
    done: Done,
    failures: u8,
    finished: bool,
}

impl PendingJob {
    pub fn new(job: Job, station: usize, now: Instant) -> Self {
        Self {
            urgency: matches!(job.requester, Requester::Client(_)).then_some(now + CLIENT_HANDICAP),
            done: Done::of(&job),
            job,
            station,
            read_first: Vec::new(),
            failures: 0,
            finished: false,
        }
    }

    /// Takes in a reply. `settled` are the signals that were read or found unreadable.
    pub fn advance(
        &mut self,
        station: &Station,
        block: Option<&Block>,
        words: &[u16],
        settled: &[SignalId],
    ) {
        self.failures = 0;
        match (&mut self.job.work, block) {
            (Work::Read(signals), Some(block)) => {
                let own = |signal: &SignalId| {
                    Some((*signal, station.words_of(*signal, block.extent, words)?.into_owned()))
                };
                self.done.read.extend(
                    settled.iter().filter(|signal| signals.contains(signal)).filter_map(own),
                );
                signals.retain(|signal| !settled.contains(signal));
            }
            (Work::ReadRaw(extent), _) => {
                self.done.raw.extend(words);
                extent.start += words.len() as u32;
                self.finished = extent.count() == 0;
            }
            (Work::Write { .. }, _) if !words.is_empty() => self.read_first = words.to_vec(),
            _ => self.finished = true,
        }
    }

    /// A busy device is asked again. Otherwise only a client's read is: control has fresher things
    /// to send by then.
    pub fn fail(&mut self, fault: Fault, is_busy: bool) {
        let is_final = match self.job.work {
            Work::Read(_) => false,
            Work::ReadRaw(_) => matches!(fault, Fault::Exception(_)),
            Work::Write { .. } => true,
        };
        let may_retry = is_busy || (self.urgency.is_some() && !is_final);
        self.failures += 1;
        if !may_retry || self.failures > RETRIES {
            self.finished = true;
            self.done.failure = Some(Failure::Line(fault));
        }
    }

    /// The read before a write has failed, so nothing was written.
    pub fn fail_to_prepare(&mut self, fault: &Fault) {
        self.finished = true;
        self.done.failure = Some(match fault {
            Fault::Exception(_) => Failure::Withheld(format!("it cannot be read first: {fault}")),
            _ => Failure::Expired,
        });
    }

    /// The result, once there is nothing left to do or no way to do it.
    pub fn conclude(&mut self, station: &Station, now: Instant) -> Option<Done> {
        if let (Work::Read(signals), true) = (&mut self.job.work, station.is_ready()) {
            signals.retain(|signal| station.register_map.is_open(*signal, now));
            self.finished |= signals.is_empty();
        }
        if !self.finished {
            self.done.failure = Some(self.obstacle(station, now)?);
        }
        self.done.placements.clone_from(&station.register_map.placements);
        Some(std::mem::replace(&mut self.done, Done::of(&self.job)))
    }

    fn obstacle(&self, station: &Station, now: Instant) -> Option<Failure> {
        let may_wait =
            self.urgency.is_some() && !station.is_offline() && station.identity.is_none();
        if !station.is_ready() && !may_wait {
            let problem =
                station.health.problem.as_deref().unwrap_or("it has not been identified yet");
            return Some(Failure::Withheld(problem.to_owned()));
        }
        let withheld = match &self.job.work {
            Work::Write { signals, session } if station.is_ready() => {
                station.write_request(signals, *session, &self.read_first).err()
            }
            Work::ReadRaw(extent)
                if station.config.profile.modbus.fragile
                    && !station.register_map.is_documented(*extent) =>
            {
                Some(Failure::Line(Fault::Exception(2)))
            }
            _ => None,
        };
        withheld.or((now >= self.job.expires).then_some(Failure::Expired))
    }
}
