//! The response monitor. wattloop moves the battery, so it knows what the readings must do next.
//!
//! A house's load can mimic any one fault for a moment. So what merely looks wrong is tested by a
//! probe, a few small moves of the host's own, and only those give a verdict on the meter.

mod battery;
mod lag;
mod nudge;
mod prediction;
mod probe;
mod sample;
mod step;
mod stillness;
mod trust;
mod verdict;

use std::time::{Duration, Instant};

use self::battery::Following;
pub use self::battery::{NEARLY_EMPTY_PCT, NEARLY_FULL_PCT};
use self::lag::Lag;
use self::nudge::Nudge;
use self::prediction::Prediction;
use self::probe::{Probe, Progress};
pub use self::sample::{Metered, Sample, Told};
use self::step::{LEAST_MOVE_W, Outcome, Step};
use self::stillness::Stillness;
use self::trust::Trust;
pub use self::verdict::Verdict;

/// The wait after a test. It doubles with each that tells nothing.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LAST_PAUSE: Duration = Duration::from_secs(3600);

/// What the rest of control is to go by in this cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Guidance {
    /// The grid's power now, where the meter's reading is behind.
    pub grid_w: Option<f64>,
    /// The battery power that a probe needs.
    pub probe_w: Option<f64>,
    /// The most charge that the battery takes, while that is less than it is told.
    pub least_taken_w: Option<f64>,
}

pub struct Monitor {
    verdict: Option<(Verdict, Sample)>,
    trust: Trust,
    lag: Lag,
    stillness: Stillness,
    prediction: Prediction,
    following: Following,
    step: Option<Step>,
    probe: Option<Probe>,
    nudge: Option<Nudge>,
    /// No probe starts before this, and the wait that led there.
    pause: Option<(Instant, Duration)>,
    last: Option<Sample>,
    /// When the site's own power last moved, unless the meter has shown that move since.
    unshown_move: Option<Instant>,
}

impl Monitor {
    /// The lags are those that `verify` has measured.
    pub fn new(meter_lag: Option<Duration>, battery_lag: Option<Duration>) -> Self {
        Self {
            verdict: None,
            trust: Trust::default(),
            lag: Lag::new(meter_lag),
            stillness: Stillness::default(),
            prediction: Prediction::default(),
            following: Following::new(battery_lag),
            step: None,
            probe: None,
            nudge: None,
            pause: None,
            last: None,
            unshown_move: None,
        }
    }

    /// Why the site must not be steered.
    pub fn verdict(&self) -> Option<Verdict> {
        self.verdict.map(|(verdict, _)| verdict)
    }

    /// What the battery is told and what it does, while those have differed for long.
    pub fn deviation_w(&self) -> Option<(f64, f64)> {
        self.following.deviation_w()
    }

    pub fn meter_lag(&self) -> Option<Duration> {
        self.lag.measured()
    }

    /// The owner has acted, so everything is tested anew. A frozen meter must still move first.
    pub fn forgive(&mut self) {
        self.verdict.take_if(|(verdict, _)| *verdict != Verdict::Frozen);
        (self.pause, self.step, self.probe, self.nudge) = (None, None, None, None);
    }

    /// Call in a cycle that lacks a reading. The last cycle's guidance stands, but for the grid.
    pub fn skip(&mut self, is_steered: bool) -> Guidance {
        if !is_steered {
            self.rest();
            self.following.rest();
            self.last = None;
        }
        self.guidance(None)
    }

    /// Call once a cycle, before the decision.
    pub fn observe(&mut self, sample: Sample) -> Guidance {
        let last = self.last.replace(sample).filter(|last| last.is_like(&sample));
        if last.is_none() {
            self.rest();
        }
        if self.verdict.take_if(|(verdict, then)| verdict.has_ended(then, &sample)).is_some() {
            self.trust = Trust::default();
        }
        if let Some(last) = &last {
            self.lag.watch_writes(last, &sample);
        }
        let mut found = self.following.observe(&sample);
        let mut grid_w = None;
        if let Some(metered) = sample.metered {
            self.stillness.observe(&sample, metered);
            let window = self.lag.window(sample.battery_w.is_some());
            if sample.told.is_some() {
                found = found.or(last.and_then(|last| self.judge(&last, &sample, window)));
            } else {
                self.rest();
            }
            let window = self.lag.window(sample.battery_w.is_some());
            let is_outdated = self.stillness.is_outdated();
            let is_guess = self.lag.is_first_guess();
            let predicted_w =
                self.prediction.grid_w(&sample, metered, window, is_guess, is_outdated);
            let is_behind = is_outdated || window > lag::USUAL;
            grid_w = (is_behind && sample.told.is_some()).then_some(predicted_w);
        }
        if let Some(verdict) = found {
            self.verdict = Some((verdict, sample));
            self.rest();
        }
        self.guidance(grid_w)
    }

    fn guidance(&self, grid_w: Option<f64>) -> Guidance {
        let nudge_w = self.nudge.zip(self.last).and_then(|(own, last)| own.power_w(last.at));
        let probe_w = self.probe.as_ref().map(Probe::power_w).or(nudge_w);
        Guidance { grid_w, probe_w, least_taken_w: self.following.least_taken_w() }
    }

    /// Ends what only makes sense while the site is steered.
    fn rest(&mut self) {
        (self.step, self.probe, self.nudge) = (None, None, None);
        self.prediction = Prediction::default();
    }

    fn judge(&mut self, last: &Sample, sample: &Sample, window: Duration) -> Option<Verdict> {
        if self.stillness.is_frozen(window) {
            return Some(Verdict::Frozen);
        }
        let is_caught_up = self.unshown_move.is_none_or(|at| last.at >= at + window);
        if self.step.is_none() && self.probe.is_none() && is_caught_up && step::begins(last, sample)
        {
            self.step = Some(Step::new(*last));
        }
        let has_moved = (sample.own_w - last.own_w).abs() >= LEAST_MOVE_W / 2.0;
        if has_moved {
            self.unshown_move = Some(sample.at);
        }
        self.watch_stillness(sample);
        // Either it samples rarely or it has frozen, and only time tells.
        if self.stillness.has_missed_a_move() {
            self.step.iter_mut().for_each(|step| step.wait(sample.at));
            return None;
        }
        self.trust.watch(last, sample);
        self.lag.watch_for_lead(last, sample);
        if self.lag.is_refuted_by(last, sample) {
            self.trust.forget();
        }
        let is_patient = self.probe.is_some() || self.lag.measured().is_none();
        let outcome = self.step.as_mut().and_then(|step| step.observe(sample, window, is_patient));
        if let Some(outcome) = outcome {
            let own_w = self.step.take().map_or(0.0, |step| step.size_w(sample));
            self.learn(outcome, own_w);
            let progress = self.probe.as_mut()?.advance(outcome, sample.at);
            return self.follow_probe(progress, sample);
        }
        let is_still = self.unshown_move.is_none_or(|at| sample.at >= at + window);
        if self.wants_probe(sample, window, is_still) {
            let has_failed_before = self.pause.is_some_and(|(_, wait)| wait > FIRST_PAUSE);
            self.probe = Probe::around(sample, has_failed_before && self.trust.has_mirrored());
            self.step = self.step.filter(|_| self.probe.is_none());
        }
        let probe = self.probe.as_mut().filter(|probe| probe.is_settling())?;
        let is_held = (sample.aim_w() - last.aim_w()).abs() < LEAST_MOVE_W / 2.0;
        let progress = probe.settle(sample, is_held && !has_moved);
        self.follow_probe(progress, sample)
    }

    fn learn(&mut self, outcome: Outcome, own_w: f64) {
        self.trust.learn(outcome, own_w);
        if let Outcome::Answered(lag) = outcome {
            self.lag.add(lag);
            self.unshown_move = None;
        }
    }

    fn wants_probe(&self, sample: &Sample, window: Duration, is_still: bool) -> bool {
        let is_untested = self.step.is_none()
            && self.trust.needs_test(window, self.following.is_obeying(), sample.at);
        let is_doubted = self.trust.has_evidence() || (is_still && is_untested);
        is_doubted && self.may_test(sample.at)
    }

    fn may_test(&self, now: Instant) -> bool {
        self.probe.is_none() && self.nudge.is_none() && self.pause.is_none_or(|(at, _)| now >= at)
    }

    fn pause_tests(&mut self, has_told_nothing: bool, now: Instant) {
        let last = self.pause.map_or(FIRST_PAUSE, |(_, wait)| wait);
        let wait = if has_told_nothing { LAST_PAUSE.min(last * 2) } else { FIRST_PAUSE };
        (self.probe, self.nudge, self.pause) = (None, None, Some((now + wait, wait)));
    }

    fn watch_stillness(&mut self, sample: &Sample) {
        let is_suspect = self.stillness.is_suspect();
        let is_of_use = !self.stillness.has_missed_a_move() && self.following.is_obeying();
        match self.nudge {
            None if is_suspect && is_of_use && self.may_test(sample.at) => {
                self.nudge = Nudge::around(sample);
            }
            Some(_) if !is_suspect => self.nudge = None,
            Some(nudge) if nudge.power_w(sample.at).is_none() => self.pause_tests(true, sample.at),
            None | Some(_) => {}
        }
    }

    fn follow_probe(&mut self, progress: Progress, sample: &Sample) -> Option<Verdict> {
        if progress == Progress::GoesOn {
            self.step = self.probe.and_then(|probe| probe.step_from(sample));
            return None;
        }
        self.pause_tests(progress == Progress::Undecided, sample.at);
        self.trust.probed(progress == Progress::Sound);
        match progress {
            Progress::Found(verdict) => Some(verdict),
            Progress::GoesOn | Progress::Sound | Progress::Undecided => None,
        }
    }
}
