//! Small moves of the battery, there and back, to see what the readings make of them.

use std::time::{Duration, Instant};

use super::sample::Sample;
use super::step::{Outcome, START_PATIENCE, Step, WORKABLE};
use super::verdict::Verdict;

const PROBE_W: f64 = 400.0;
/// For a house that is too restless for the usual size.
const LOUD_PROBE_W: f64 = 1500.0;
/// So many moves in a row must go wrong in the same way. No load keeps step with them all.
const MOVES: u32 = 4;
/// A probe that a load spoils when it is half done starts again, up to this often.
const TRIES: u32 = 3;
/// The last move must stay wrong for this long. A slow meter that keeps step with the others by
/// chance then shows what it still owes.
const DWELL: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    GoesOn,
    Sound,
    Undecided,
    Found(Verdict),
}

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    /// Where the battery goes first, and where it was.
    powers_w: [f64; 2],
    /// Set while the battery is held where it was, until it stands still.
    settling_since: Option<Instant>,
    moves: u32,
    first: Option<Verdict>,
    tries: u32,
}

impl Probe {
    /// Within every limit if it can. Those may rest on a wrong meter, so else towards zero.
    pub fn around(sample: &Sample, is_loud: bool) -> Option<Self> {
        let told_w = sample.told?.battery_w;
        // A battery that does less than it is told would not move for a little less.
        let base_w = sample.battery_w?.clamp(told_w.min(0.0), told_w.max(0.0));
        let there_w = |size_w: f64| {
            let towards_zero = (base_w.abs() >= size_w).then_some(-base_w.signum());
            Some(base_w + size_w * sample.free_direction(base_w, size_w).or(towards_zero)?)
        };
        let there_w = there_w(LOUD_PROBE_W).filter(|_| is_loud).or(there_w(PROBE_W))?;
        Some(Self {
            powers_w: [there_w, base_w],
            settling_since: Some(sample.at),
            moves: 0,
            first: None,
            tries: 1,
        })
    }

    pub fn power_w(&self) -> f64 {
        self.powers_w[if self.is_settling() { 1 } else { self.moves as usize % 2 }]
    }

    pub fn is_settling(&self) -> bool {
        self.settling_since.is_some()
    }

    /// The move that begins now. `None` while it settles.
    pub fn step_from(&self, sample: &Sample) -> Option<Step> {
        let dwell = if self.moves + 1 == MOVES { DWELL } else { Duration::ZERO };
        (!self.is_settling()).then(|| Step::dwelling(*sample, dwell))
    }

    /// Starts the first move, once the battery is told to be at its base and stands still.
    pub fn settle(&mut self, sample: &Sample, is_still: bool) -> Progress {
        let is_there = is_still && (sample.aim_w() - self.powers_w[1]).abs() < PROBE_W / 4.0;
        match self.settling_since {
            Some(_) if is_there => self.settling_since = None,
            Some(since) if sample.at >= since + START_PATIENCE => return Progress::Undecided,
            _ => {}
        }
        Progress::GoesOn
    }

    pub fn advance(&mut self, outcome: Outcome, now: Instant) -> Progress {
        let found = match outcome {
            Outcome::Answered(_) => return Progress::Sound,
            Outcome::Gain(gain) if self.moves == 0 && WORKABLE.contains(&gain) => {
                return Progress::Sound;
            }
            Outcome::Gain(gain) if WORKABLE.contains(&gain) => return self.spoiled(now),
            Outcome::Unclear => return self.spoiled(now),
            Outcome::Gain(gain) | Outcome::Mirrored(gain) => Verdict::of_gain(gain),
            Outcome::Unreported => Verdict::Unreported,
        };
        let first = *self.first.get_or_insert(found);
        if !first.is_like(found) {
            return self.spoiled(now);
        }
        self.moves += 1;
        if self.moves < MOVES { Progress::GoesOn } else { Progress::Found(first) }
    }

    fn spoiled(&mut self, now: Instant) -> Progress {
        if self.moves < MOVES / 2 || self.tries == TRIES {
            return Progress::Undecided;
        }
        *self = Self {
            settling_since: Some(now),
            moves: 0,
            first: None,
            tries: self.tries + 1,
            ..*self
        };
        Progress::GoesOn
    }
}
