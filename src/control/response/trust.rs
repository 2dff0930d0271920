//! What the meter has made of the moves that control makes anyway, and so whether to probe it.

use std::time::{Duration, Instant};

use super::sample::Sample;
use super::step::{self, LEAST_MOVE_W, Outcome};

/// A meter that has not been seen to answer is probed once the grid stays this far from zero.
const FAR_FROM_ZERO_W: f64 = 300.0;
/// So many moves in a row that are wrong alike are worth a probe, however restless the site is.
const ALIKE_MOVES: u32 = 4;
/// The longest pause between them.
const ALIKE_WITHIN: Duration = Duration::from_secs(16);
/// PV that is not measured makes the load negative too, so that is tested no more often than this.
const LONG_PUSH: Duration = Duration::from_secs(300);
/// A sound site has corrected itself by then.
const LEAST_PUSH: Duration = Duration::from_secs(3);

/// A meter that has answered may then go wrong in this many moves, as loads make it do.
const MOST_CREDIT: u8 = 3;
/// But one move of this size that shows the wrong way round may be a whole runaway.
const LARGE_MOVE_W: f64 = 1000.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Untested,
    Answers {
        credit: u8,
    },
    Mirrors,
    /// It is the inverter's readings that have not answered.
    Unreported,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Trust {
    standing: Standing,
    /// Since when the battery has been at one power with the grid far from zero, as it does in a runaway.
    pushing_since: Option<Instant>,
    /// The gain of the last moves from one sample to the next, while they are wrong alike, and
    /// their number.
    alike: Option<(f64, u32)>,
    moved_at: Option<Instant>,
    has_ever_answered: bool,
    /// The readings add up to a load far below zero.
    is_load_negative: bool,
}

impl Trust {
    /// Takes two samples in a row.
    pub fn watch(&mut self, last: &Sample, sample: &Sample) {
        // Curtailment that has come to rest above zero shows a meter that answers.
        let is_curtailed = sample.told.is_some_and(|told| told.cuts_pv)
            && sample.own_w - sample.battery_w.unwrap_or(0.0) > FAR_FROM_ZERO_W;
        let is_pushing = !is_curtailed
            && sample.battery_w.is_some_and(|w| w.abs() >= LEAST_MOVE_W)
            && (sample.aim_w() - last.aim_w()).abs() < LEAST_MOVE_W
            && sample.grid_w() * last.grid_w() > 0.0
            && sample.grid_w().abs() > FAR_FROM_ZERO_W;
        self.pushing_since = is_pushing.then_some(self.pushing_since.unwrap_or(sample.at));
        self.is_load_negative = sample.grid_w() + sample.own_w < -LARGE_MOVE_W;
        let own_w = sample.own_w - last.own_w;
        if own_w.abs() >= LEAST_MOVE_W {
            let gain = (sample.grid_w() - last.grid_w()) / own_w;
            let is_soon =
                self.moved_at.replace(sample.at).is_some_and(|at| sample.at < at + ALIKE_WITHIN);
            self.alike = match self.alike.filter(|_| is_soon) {
                _ if !step::is_beyond_lag(gain) => None,
                // A load that toggles each cycle makes every move look twice as large.
                same if gain < 0.0 && own_w.abs() < LARGE_MOVE_W => same,
                Some((first, count)) if step::are_alike(gain, first) => Some((first, count + 1)),
                _ => Some((gain, 1)),
            };
        }
    }

    /// `own_w` is the size of the move.
    pub fn learn(&mut self, outcome: Outcome, own_w: f64) {
        let credit = match self.standing {
            Standing::Answers { credit } => credit,
            _ => 0,
        };
        if let Outcome::Answered(_) = outcome {
            (self.alike, self.has_ever_answered) = (None, true);
        }
        self.standing = match outcome {
            Outcome::Answered(_) => Standing::Answers { credit: MOST_CREDIT.min(credit + 1) },
            Outcome::Unreported => Standing::Unreported,
            Outcome::Mirrored(_) if credit <= 1 || own_w >= LARGE_MOVE_W => Standing::Mirrors,
            Outcome::Mirrored(gain) | Outcome::Gain(gain) if step::is_beyond_lag(gain) => {
                match credit {
                    0 => self.standing,
                    1 => Standing::Untested,
                    _ => Standing::Answers { credit: credit - 1 },
                }
            }
            Outcome::Mirrored(_) | Outcome::Gain(_) | Outcome::Unclear => self.standing,
        };
    }

    /// What it has answered before no longer counts.
    pub fn forget(&mut self) {
        if let Standing::Answers { .. } = self.standing {
            self.standing = Standing::Untested;
        }
    }

    pub fn probed(&mut self, is_sound: bool) {
        self.alike = None;
        if is_sound {
            self.standing = Standing::Answers { credit: MOST_CREDIT };
        }
    }

    pub fn has_mirrored(&self) -> bool {
        self.standing == Standing::Mirrors
    }

    /// Whether to hold the battery where it is and probe now, before it runs away.
    pub fn has_evidence(&self) -> bool {
        self.alike.is_some_and(|(_, count)| count >= ALIKE_MOVES)
            || (self.has_mirrored() && !self.has_ever_answered)
    }

    /// Whether to probe at the next quiet moment. `window` is the lag that is allowed for.
    pub fn needs_test(&self, window: Duration, is_obeying: bool, now: Instant) -> bool {
        let has_pushed_for = |span| self.pushing_since.is_some_and(|since| now > since + span);
        match self.standing {
            Standing::Answers { .. } => self.is_load_negative && has_pushed_for(LONG_PUSH),
            Standing::Untested => is_obeying && has_pushed_for(window * 2),
            Standing::Mirrors => has_pushed_for(LEAST_PUSH),
            Standing::Unreported => true,
        }
    }
}
