//! Sending the feeds each cycle, and how the inverter takes them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::controlled_device::ControlledDevice;
use super::feed::FeedValues;
use super::register_writes::{self, Known};
use crate::bus::{Done, Failure, Fault, Job, Requester, Work};
use crate::profile::{FeedKind, Profile};
use crate::site::DeviceValues;

/// Refusals in a row that count as a fault.
const REFUSALS: u32 = 2;
const BUSY_PATIENCE: Duration = Duration::from_secs(5);
/// Where a feed breaks the connection, the fail-safe gets this long on each new one first.
const HEAD_START: Duration = Duration::from_secs(3);

/// A feed's values, and those that say it is stale.
pub struct Feed {
    pub kind: FeedKind,
    pub values: FeedValues,
    pub stale: FeedValues,
    pub expires: Instant,
}

#[derive(Default)]
pub struct Feeder {
    pub gaps: Gaps,
    /// `verify` is timing the inverter's watchdog.
    pub is_paused: bool,
    untaken: usize,
    /// The requests of a cycle that the inverter keeps turning down, by their place in it.
    rejected: BTreeMap<u8, Rejection>,
}

struct Rejection {
    since: Instant,
    refusals: u32,
    has_lasted: bool,
    fault: Fault,
}

impl Feeder {
    /// The jobs for one cycle's feeds.
    pub fn jobs(
        &mut self,
        inverter: &ControlledDevice,
        feeds: &[Feed],
        values: &DeviceValues,
        now: Instant,
    ) -> Vec<Job> {
        let session = inverter.driver.link().session();
        let must_wait = self.breaks_connection()
            && inverter.identified_at.is_some_and(|at| now < at + HEAD_START);
        if session.is_none() || inverter.driver.has_rival() || must_wait || self.is_paused {
            self.untaken = feeds.len();
            return Vec::new();
        }
        let (profile, mut jobs) = (&inverter.config.profile, Vec::new());
        for feed in feeds {
            let encode = |given: &FeedValues| {
                let signals = |id| values.number(id, now);
                let known = Known { given, signals: &signals, owners: &signals };
                register_writes::words(profile, &profile.feeds[&feed.kind], known)
            };
            // Values that the registers cannot hold are sent as stale, and never cut to fit.
            let writes = encode(&feed.values).or_else(|_| encode(&feed.stale)).unwrap_or_default();
            for request in register_writes::requests(profile, &writes) {
                jobs.push(Job {
                    requester: Requester::Feed(u8::try_from(jobs.len()).unwrap_or(u8::MAX)),
                    device: inverter.id,
                    work: Work::Write { signals: request.to_vec(), session },
                    expires: feed.expires,
                });
            }
        }
        self.untaken = jobs.len();
        jobs
    }

    /// Whether the inverter has taken all of the last cycle's feeds.
    pub fn is_complete(&self) -> bool {
        self.untaken == 0
    }

    pub fn finished(&mut self, index: u8, done: &Done, profile: &Profile, now: Instant) {
        match &done.failure {
            None => {
                self.rejected.remove(&index);
                self.untaken = self.untaken.saturating_sub(1);
                if index == 0 {
                    self.gaps.fed(now);
                }
            }
            Some(Failure::Line(fault @ (Fault::Exception(_) | Fault::Disconnected(_)))) => {
                let first =
                    Rejection { since: now, refusals: 0, has_lasted: false, fault: fault.clone() };
                let rejection = self.rejected.entry(index).or_insert(first);
                rejection.fault = fault.clone();
                let is_refusal = match fault {
                    Fault::Exception(code) => {
                        !profile.is_busy(*code) && !profile.is_slow_yes(*code)
                    }
                    _ => true,
                };
                if is_refusal {
                    rejection.refusals = REFUSALS.min(rejection.refusals + 1);
                }
                rejection.has_lasted =
                    rejection.refusals >= REFUSALS || now >= rejection.since + BUSY_PATIENCE;
            }
            Some(_) => {}
        }
    }

    pub fn breaks_connection(&self) -> bool {
        let breaks =
            |own: &Rejection| own.has_lasted && matches!(own.fault, Fault::Disconnected(_));
        self.rejected.values().any(breaks)
    }

    /// Set while the inverter keeps refusing a feed, stays too busy for it, or hangs up on it.
    pub fn failure(&self) -> Option<String> {
        let rejection = self.rejected.values().find(|rejection| rejection.has_lasted)?;
        Some(match &rejection.fault {
            Fault::Disconnected(_) => {
                "the inverter's feed keeps breaking the connection".to_owned()
            }
            fault => format!("the inverter's feed was {fault}"),
        })
    }
}

/// The time between feeds that the inverter has acknowledged.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gaps {
    last_fed: Option<Instant>,
    last: Duration,
    pub longest: Duration,
    /// Since the owner of the statistics last took it.
    pub recent: Duration,
}

impl Gaps {
    pub fn fed(&mut self, now: Instant) {
        self.last = self.last_fed.replace(now).map_or(Duration::ZERO, |last| now - last);
        (self.longest, self.recent) = (self.longest.max(self.last), self.recent.max(self.last));
    }

    pub fn current(&self, now: Instant) -> Option<Duration> {
        Some(self.last.max(now.saturating_duration_since(self.last_fed?)))
    }
}
