//! A lifetime counter that stands still while its power flows. The power stands in for it.

use std::time::{Duration, Instant};

/// More than one step of the coarsest counter.
const MISSING_KWH: f64 = 1.5;
/// Twice the longest that a sound counter waits to move.
const LONGEST_REST: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default)]
pub enum Standstill {
    #[default]
    Unread,
    /// It has not moved since then, and this much has flowed.
    Resting { since: Instant, flowed_kwh: f64 },
    /// This much has been counted in its place.
    Stuck { covered_kwh: f64 },
}

/// What a new reading of the counter says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Count {
    Unmoved,
    /// It has moved, and this much is new.
    Moved(f64),
}

impl Standstill {
    /// Takes the energy of the power since the last call. Returns what is to be counted of it.
    pub fn flowed(&mut self, kwh: f64) -> Option<f64> {
        match self {
            Self::Unread => None,
            Self::Resting { flowed_kwh, .. } => {
                *flowed_kwh += kwh;
                None
            }
            Self::Stuck { covered_kwh } => {
                *covered_kwh += kwh;
                Some(kwh)
            }
        }
    }

    /// Returns what is to be counted. A counter that catches up brings nothing a second time.
    pub fn read(&mut self, count: Count, now: Instant) -> f64 {
        let resting = Self::Resting { since: now, flowed_kwh: 0.0 };
        let (next, kwh) = match (*self, count) {
            (Self::Stuck { covered_kwh }, Count::Moved(kwh)) => {
                (resting, (kwh - covered_kwh).max(0.0))
            }
            (_, Count::Moved(kwh)) => (resting, kwh),
            (Self::Unread, Count::Unmoved) => (resting, 0.0),
            (Self::Resting { since, flowed_kwh }, Count::Unmoved)
                if flowed_kwh > MISSING_KWH && now >= since + LONGEST_REST =>
            {
                (Self::Stuck { covered_kwh: flowed_kwh }, flowed_kwh)
            }
            (same, Count::Unmoved) => (same, 0.0),
        };
        *self = next;
        kwh
    }

    pub fn is_stuck(self) -> bool {
        matches!(self, Self::Stuck { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The energy counted at 6 kW, from a counter's rise in each minute, and whether it ends stuck.
    fn counted(rises_kwh: impl IntoIterator<Item = f64>) -> (f64, bool) {
        let (mut standstill, mut now) = (Standstill::default(), Instant::now());
        let mut total_kwh = standstill.read(Count::Unmoved, now);
        for rise_kwh in rises_kwh {
            now += Duration::from_secs(60);
            let count = if rise_kwh > 0.0 { Count::Moved(rise_kwh) } else { Count::Unmoved };
            total_kwh += standstill.flowed(0.1).unwrap_or(0.0) + standstill.read(count, now);
        }
        (crate::profile::tidy(total_kwh), standstill.is_stuck())
    }

    #[test]
    fn nothing_is_lost_of_the_time_before_it_was_noticed() {
        assert_eq!(counted([0.0; 30]), (3.0, true));
    }

    #[test]
    fn a_counter_in_whole_kilowatt_hours_is_sound() {
        assert_eq!(counted((1..=39).map(|minute| f64::from(minute % 10 == 0))), (3.0, false));
    }

    #[test]
    fn the_total_is_the_same_whether_or_not_it_catches_up() {
        assert_eq!(counted([0.0; 20].into_iter().chain([2.1, 0.1])), (2.2, false));
        assert_eq!(counted([0.0; 20].into_iter().chain([0.1, 0.1])), (2.2, false));
    }
}
