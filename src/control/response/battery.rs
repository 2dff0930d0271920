//! Whether the battery does what it is told.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::sample::{Sample, Told};
use super::verdict::Verdict;
use crate::plugin::Range;

/// The time that a battery gets to follow, unless `verify` has found that it needs more.
const USUAL_WINDOW: Duration = Duration::from_secs(6);
/// Charge that is refused by more than this is allowed for in the export limit.
const REFUSED_W: f64 = 25.0;
/// A battery that takes this much more when it is offered more has not refused.
const RECOVERED_W: f64 = 100.0;
/// A refusal ends once the battery has taken more for this long, or has not been asked for this.
const RECOVERY: Duration = Duration::from_secs(10);
const UNTESTED: Duration = Duration::from_secs(600);
/// A difference is a problem from this size and share, once it has lasted for longer than a
/// sleeping battery takes to wake.
const DEVIATION_W: f64 = 300.0;
const DEVIATION_SHARE: f64 = 0.1;
const WAKING: Duration = Duration::from_secs(30);
/// Beyond these, a sound battery tapers its charge, and a sound inverter keeps a reserve.
pub const NEARLY_FULL_PCT: f64 = 90.0;
pub const NEARLY_EMPTY_PCT: f64 = 20.0;

#[derive(Clone, Debug)]
pub struct Following {
    window: Duration,
    steered_since: Option<Instant>,
    /// The time, what was told and what was measured, within the window.
    recent: VecDeque<(Instant, Told, f64)>,
    refusal: Option<Refusal>,
    /// By how much it has been short while it could have taken more, as with conversion losses.
    usual_gap_w: f64,
    deviation: Option<Deviation>,
    contrary_since: Option<Instant>,
}

/// The battery takes less charge than it is told. Powers are negative for charge.
#[derive(Clone, Copy, Debug)]
struct Refusal {
    began: Instant,
    seen_at: Instant,
    /// How far it was short at first.
    gap_w: f64,
    /// The most that it took then, and the most that it has taken since.
    stuck_w: f64,
    reached_w: f64,
}

#[derive(Clone, Copy, Debug)]
struct Deviation {
    since: Instant,
    seen_at: Instant,
    told_w: f64,
    measured_w: f64,
}

fn span(values: impl Iterator<Item = f64>) -> Range {
    let empty = Range { min: f64::INFINITY, max: f64::NEG_INFINITY };
    values.fold(empty, |span, value| Range { min: span.min.min(value), max: span.max.max(value) })
}

impl Following {
    pub fn new(measured_lag: Option<Duration>) -> Self {
        Self {
            window: USUAL_WINDOW.max(measured_lag.unwrap_or_default().mul_f64(1.5)),
            steered_since: None,
            recent: VecDeque::new(),
            refusal: None,
            usual_gap_w: 0.0,
            deviation: None,
            contrary_since: None,
        }
    }

    pub fn least_taken_w(&self) -> Option<f64> {
        self.refusal.map(|refusal| refusal.reached_w.min(0.0))
    }

    pub fn is_obeying(&self) -> bool {
        self.refusal.is_none() && self.deviation.is_none()
    }

    pub fn deviation_w(&self) -> Option<(f64, f64)> {
        let deviation = self.deviation.filter(|own| own.seen_at >= own.since + WAKING)?;
        Some((deviation.told_w, deviation.measured_w))
    }

    /// The battery is not being told anything.
    pub fn rest(&mut self) {
        *self = Self { window: self.window, usual_gap_w: self.usual_gap_w, ..Self::new(None) };
    }

    pub fn observe(&mut self, sample: &Sample) -> Option<Verdict> {
        let (now, Some((told, measured_w))) = (sample.at, sample.told.zip(sample.battery_w)) else {
            self.rest();
            return None;
        };
        self.recent.retain(|(at, ..)| now < *at + self.window);
        self.recent.push_back((now, told, measured_w));
        if now < *self.steered_since.get_or_insert(now) + self.window / 2 {
            return None;
        }
        // Both move, so only a gap between all of one and all of the other counts.
        let told_w = span(self.recent.iter().map(|(_, told, _)| told.expected_w));
        let did_w = span(self.recent.iter().map(|(.., measured_w)| *measured_w));
        // An AC power that keeps moving is always a little ahead of the inverter.
        let ac_w = span(self.recent.iter().filter_map(|(_, told, _)| told.ac_w));
        let beyond = |gap_w: f64| (gap_w - (ac_w.max - ac_w.min).max(0.0)).max(0.0);
        let above_w = beyond(did_w.min - told_w.max) - beyond(told_w.min - did_w.max);
        let takes_all = told_w.max < -DEVIATION_W && did_w.max < told_w.min + REFUSED_W;
        if takes_all {
            self.usual_gap_w = 0.0;
        }
        let usual_w = self.usual_gap_w.min(RECOVERED_W + DEVIATION_SHARE * told_w.max.abs());
        let refuses = told_w.max < 0.0 && above_w > REFUSED_W + usual_w;
        self.watch_refusal(refuses.then_some(above_w), did_w.min, now);

        let least_w = DEVIATION_W.max(DEVIATION_SHARE * told.expected_w.abs());
        let deviates = above_w.abs() > least_w && !is_excused(sample, above_w);
        self.watch_deviation(deviates.then_some((told.expected_w, measured_w)), now);

        let is_contrary = deviates
            && told.expected_w * measured_w < 0.0
            && told.expected_w.abs().min(measured_w.abs()) > DEVIATION_W;
        let since = self.contrary_since.unwrap_or(now);
        self.contrary_since = is_contrary.then_some(since);
        (is_contrary && now >= since + WAKING)
            .then_some(Verdict::Contrary { told_w: told.expected_w, measured_w })
    }

    fn watch_refusal(&mut self, gap_w: Option<f64>, most_w: f64, now: Instant) {
        if let Some(refusal) = &mut self.refusal {
            refusal.reached_w = refusal.reached_w.min(most_w);
            let has_recovered = refusal.reached_w < refusal.stuck_w - RECOVERED_W;
            if has_recovered && now < refusal.began + RECOVERY * 3 {
                self.usual_gap_w = self.usual_gap_w.max(refusal.gap_w);
            }
            if now >= refusal.seen_at + if has_recovered { RECOVERY } else { UNTESTED } {
                self.refusal = None;
            }
        }
        if let Some(gap_w) = gap_w {
            let (began, gap_w) = self.refusal.map_or((now, gap_w), |own| (own.began, own.gap_w));
            self.refusal =
                Some(Refusal { began, seen_at: now, gap_w, stuck_w: most_w, reached_w: most_w });
        }
    }

    /// One that has become a problem outlasts a short pause, as when the load passes through zero.
    fn watch_deviation(&mut self, powers_w: Option<(f64, f64)>, now: Instant) {
        let is_problem = self.deviation_w().is_some();
        self.deviation = match (powers_w, self.deviation) {
            (Some((told_w, measured_w)), last) => {
                let since = last.map_or(now, |last| last.since);
                Some(Deviation { since, seen_at: now, told_w, measured_w })
            }
            (None, Some(last)) if is_problem && now < last.seen_at + WAKING => Some(last),
            (None, _) => None,
        };
    }
}

/// Whether a sound battery would differ so too. `above_w` is positive where it takes less or gives
/// more than it is told.
fn is_excused(sample: &Sample, above_w: f64) -> bool {
    let soc_pct = sample.soc_pct.unwrap_or(50.0);
    let is_at_end = if above_w > 0.0 {
        soc_pct >= NEARLY_FULL_PCT && sample.battery_w.is_some_and(|w| w < DEVIATION_W)
    } else {
        soc_pct <= NEARLY_EMPTY_PCT
    };
    is_at_end || sample.is_at_rating
}
