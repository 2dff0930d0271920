//! A meter that repeats its reading: between two samples of its own, or because it has frozen.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::sample::{Metered, Sample};

/// A reading is outdated once the site's own power has moved this far from where it then was.
const OUTDATING_W: f64 = 30.0;
/// No meter misses a move of this size.
const UNMISSABLE_W: f64 = 100.0;
/// Longer than the slowest usual meters take between two samples.
const FROZEN_AFTER: Duration = Duration::from_secs(15);
/// Stillness is tested after this long in a meter that jittered, and in any other.
const SUSPECT_IF_LIVELY: Duration = Duration::from_secs(10);
const SUSPECT: Duration = Duration::from_secs(300);
const JITTER_W: f64 = 50.0;
const KEPT_CHANGES: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Stillness {
    run: Option<Run>,
    /// The total's change in each of the last cycles before the present run, the latest first.
    changes_w: VecDeque<f64>,
    /// The longest run that has ended.
    longest: Duration,
}

/// Equal readings in a row.
#[derive(Clone, Copy, Debug)]
struct Run {
    first: Metered,
    last_at: Instant,
    repeats: usize,
    /// The site's own power when the reading was new, or while it was not steered.
    own_w: f64,
    aim_w: f64,
    inverters: usize,
    is_outdated: bool,
    missed_since: Option<Instant>,
}

impl Stillness {
    pub fn observe(&mut self, sample: &Sample, metered: Metered) {
        let was_lively = self.was_lively();
        let is_repeated = |run: &&mut Run| {
            (run.first.total_w, run.first.phases_w) == (metered.total_w, metered.phases_w)
        };
        let Some(run) = self.run.as_mut().filter(is_repeated) else {
            return self.start_run(sample, metered);
        };
        (run.last_at, run.repeats) = (metered.at, run.repeats.saturating_add(1));
        // An inverter that decides for itself holds the grid still on purpose.
        if sample.told.is_none() || sample.inverters != run.inverters {
            (run.own_w, run.aim_w, run.inverters) =
                (sample.own_w, sample.aim_w(), sample.inverters);
        }
        let moved_w = (sample.own_w - run.own_w).abs();
        run.is_outdated = moved_w >= OUTDATING_W;
        // An inverter that has the meter freezes as a whole, and then only the command moves.
        let is_unanswered = was_lively && (sample.aim_w() - run.aim_w).abs() >= 2.0 * UNMISSABLE_W;
        if moved_w >= UNMISSABLE_W || is_unanswered {
            run.missed_since.get_or_insert(sample.at);
        } else {
            run.missed_since = None;
        }
    }

    fn start_run(&mut self, sample: &Sample, metered: Metered) {
        if let Some(run) = self.run {
            self.longest = self.longest.max(run.length());
            for _ in 0..run.repeats.min(KEPT_CHANGES) {
                self.changes_w.push_front(0.0);
            }
            self.changes_w.push_front(metered.total_w - run.first.total_w);
            self.changes_w.truncate(KEPT_CHANGES);
        }
        self.run = Some(Run {
            first: metered,
            last_at: metered.at,
            repeats: 0,
            own_w: sample.own_w,
            aim_w: sample.aim_w(),
            inverters: sample.inverters,
            is_outdated: false,
            missed_since: None,
        });
    }

    pub fn is_outdated(&self) -> bool {
        self.run.is_some_and(|run| run.is_outdated)
    }

    pub fn has_missed_a_move(&self) -> bool {
        self.run.is_some_and(|run| run.missed_since.is_some())
    }

    /// Whether it has missed a move for too long. `window` is the lag that is allowed for.
    pub fn is_frozen(&self, window: Duration) -> bool {
        let Some(Run { missed_since: Some(since), last_at, .. }) = self.run else { return false };
        last_at >= since + FROZEN_AFTER.max(window + Duration::from_secs(5))
    }

    /// Whether it has been still for longer than is like it.
    pub fn is_suspect(&self) -> bool {
        let Some(run) = self.run else { return false };
        let usual = if self.was_lively() { SUSPECT_IF_LIVELY } else { SUSPECT };
        run.length() >= usual.max(self.longest * 2).min(SUSPECT)
    }

    /// Whether the total went up and down by a little, as a real house's does.
    fn was_lively(&self) -> bool {
        let small = self.changes_w.iter().filter(|w| **w != 0.0 && w.abs() < JITTER_W);
        let rises = small.map(|change_w| *change_w > 0.0);
        rises.clone().zip(rises.skip(1)).filter(|(one, next)| one != next).count() >= 2
    }
}

impl Run {
    fn length(&self) -> Duration {
        self.last_at.saturating_duration_since(self.first.at)
    }
}
