//! What the inverter is fed in each cycle.

use std::time::{Duration, Instant};

use super::{Controller, Phase, RunMode};
use crate::bus::{Done, Failure, Job, Requester};
use crate::common::lock;
use crate::control::actions::Actions;
use crate::control::cycle_inputs;
use crate::control::feed::{self, FeedValues};
use crate::control::feeder::Feed;
use crate::profile::{CommandKind, FeedKind};
use crate::site::Values;

/// How long a reading that is about to go stale may wait for the line.
const LAST_CALL: Duration = Duration::from_millis(100);
/// The time that it has spent on the wire when it arrives, as a reply and as a feed.
const TRANSIT: Duration = Duration::from_millis(200);

impl Controller {
    pub(super) fn feed_jobs(&mut self, now: Instant) -> Vec<Job> {
        if self.mode == RunMode::DryRun || self.inputs.is_empty() {
            return Vec::new();
        }
        let (values, inverter) = (lock(&self.values), self.steering.inverter());
        let mut feeds = Vec::new();
        if self.settings.feed_meter {
            let meter = |phases_w| feed::meter(phases_w, self.settings.feed_meter_invert);
            let real_w = |at| feed::measured_phases_w(&values, at);
            let as_of = |at| meter(self.virtual_meter_w(&values, at).or_else(|| real_w(at)));
            feeds.push(self.timed(FeedKind::Meter, as_of, meter(None), now));
        }
        if self.settings.feed_bms {
            let bms = |reported| feed::bms(reported, self.decider.current_caps_a());
            feeds.push(self.timed(FeedKind::Bms, |at| bms(values.bms(at)), bms(None), now));
        }
        self.feeder.jobs(inverter, &feeds, &values.devices[inverter.id], now)
    }

    /// A feed may wait a cycle for the line, unless its readings do not last that long.
    fn timed(
        &self,
        kind: FeedKind,
        as_of: impl Fn(Instant) -> FeedValues,
        stale: FeedValues,
        now: Instant,
    ) -> Feed {
        let (values, expires) = (as_of(now), now + self.settings.cycle.0);
        if values == as_of(expires + TRANSIT) {
            Feed { kind, values, stale, expires }
        } else {
            Feed { kind, values: as_of(now + LAST_CALL + TRANSIT), stale, expires: now + LAST_CALL }
        }
    }

    /// A virtual meter steers the inverter, so it ends with control, and with the readings that it
    /// was made from. On a site without a meter it is the only one, and outlasts control.
    fn virtual_meter_w(&self, values: &Values, at: Instant) -> Option<[f64; 3]> {
        let phases_w = self.decider.virtual_meter_w().filter(|_| self.mode == RunMode::Control)?;
        let inverter = self.steering.inverter();
        let holds = if values.wiring.has_meter() {
            let is_ours =
                inverter.driver.is_ours() || !inverter.config.profile.can(CommandKind::General);
            let is_fresh = self.last_metered.is_some_and(|metered| {
                values.wiring.grid_pushed || at < metered + self.settings.stale_after()
            });
            self.supervisor.is_active() && self.has_a_say() && is_ours && is_fresh
        } else {
            cycle_inputs::stale(values, inverter.id, at).is_none()
        };
        holds.then_some(phases_w)
    }

    /// Takes the result of one request. One that has missed its last call is worked out again.
    pub(super) fn fed(&mut self, index: u8, done: &Done, now: Instant, out: &mut Actions) {
        self.feeder.finished(index, done, &self.steering.inverter().config.profile, now);
        if done.failure == Some(Failure::Expired)
            && now >= done.expires
            && matches!(self.phase, Phase::Steering { .. })
        {
            let jobs = self.feed_jobs(now).into_iter();
            out.jobs.extend(jobs.filter(|job| job.requester == Requester::Feed(index)));
        }
    }
}
