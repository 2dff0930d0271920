//! Whether the daemon has had its chance to time a meter that has been slow or wrong.

use std::time::Duration;

use super::Checkers;
use crate::daemon::trials::faults::OF_THE_METER;
use crate::daemon::trials::rig::Rig;

/// As the manual has them.
const CLEAR_MOVES: u32 = 5;
const CLEAR_MOVE_W: f64 = 400.0;
const QUIET: Duration = Duration::from_secs(30);
const STEADY_W: f64 = 75.0;

#[derive(Default)]
pub struct Seen {
    moves_owed: u32,
    /// The site's own power, and since when it has been near that.
    level: (f64, Duration),
}

impl Seen {
    pub fn is_owed(&self) -> bool {
        self.moves_owed > 0
    }
}

impl Checkers {
    pub(super) fn count_clear_moves(&mut self, rig: &Rig, is_steered: bool) {
        let (flows, now) = (rig.world.house.flows, rig.elapsed);
        let (own_w, timing) = (flows.inverter_w() + flows.second_pv_w, &mut self.timing);
        let (level_w, since) = timing.level;
        let moved_w = (own_w - level_w).abs();
        if self.spells.within(&OF_THE_METER, Duration::ZERO, now) {
            timing.moves_owed = CLEAR_MOVES;
        } else if is_steered && moved_w >= CLEAR_MOVE_W && now >= since + QUIET {
            timing.moves_owed = timing.moves_owed.saturating_sub(1);
        }
        if !is_steered || moved_w > STEADY_W {
            timing.level = (own_w, now);
        }
    }
}
