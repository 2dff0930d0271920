//! A lifetime total that may dip or jump for a moment, or really be reset.

use std::time::{Duration, Instant};

/// A new level must be read this often, and for this long, before it is believed.
const HOLD_READINGS: u32 = 3;
const HOLD_TIME: Duration = Duration::from_secs(20);
/// Some devices move their counters only every few minutes.
const LONGEST_BURST: Duration = Duration::from_secs(300);
/// One step of the coarsest counter.
const RESOLUTION: f64 = 1.0;
/// A lasting dip up to this size is a counter that lost its last minutes, not a reset.
const ROLLBACK: f64 = 5.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// It is believed, and this much has truly been added.
    Rose(f64),
    Doubted,
    /// A new level has held. Nothing was added.
    Reset,
}

#[derive(Clone, Debug)]
pub struct Counter {
    value: f64,
    read_at: Instant,
    changed_at: Instant,
    /// How long it went unread before `read_at`, while the daemon was down.
    unseen: Option<Duration>,
    doubt: Option<Doubt>,
    /// The level before the last dip that was believed.
    high_water: Option<f64>,
}

#[derive(Clone, Debug)]
struct Doubt {
    value: f64,
    since: Instant,
    read_at: Instant,
    readings: u32,
}

impl Counter {
    pub fn new(value: f64, now: Instant) -> Self {
        Self { value, read_at: now, changed_at: now, unseen: None, doubt: None, high_water: None }
    }

    /// From before a restart. The wide step that this allows must be read twice.
    pub fn resumed(value: f64, unseen: Duration, now: Instant) -> Self {
        Self { unseen: Some(unseen), ..Self::new(value, now) }
    }

    pub fn value(&self) -> f64 {
        self.value
    }

    /// `per_hour` is the most that it can really rise.
    pub fn judge(&mut self, value: f64, now: Instant, per_hour: f64) -> Verdict {
        let follows = |earlier: f64, elapsed: Duration| {
            (0.0..=RESOLUTION + per_hour * elapsed.as_secs_f64() / 3600.0)
                .contains(&(value - earlier))
        };
        let burst = LONGEST_BURST.min(self.read_at - self.changed_at);
        let is_plausible =
            follows(self.value, now - self.read_at + burst + self.unseen.unwrap_or_default());
        let doubt =
            match self.doubt.take().filter(|doubt| follows(doubt.value, now - doubt.read_at)) {
                Some(doubt) => Doubt { value, read_at: now, readings: doubt.readings + 1, ..doubt },
                None => Doubt { value, since: now, read_at: now, readings: 1 },
            };
        let is_wide_step = !follows(self.value, LONGEST_BURST);
        let verdict = if is_plausible && (!is_wide_step || doubt.readings > 1) {
            Verdict::Rose(self.rise_to(value))
        } else if doubt.readings >= HOLD_READINGS && now - doubt.since >= HOLD_TIME {
            self.high_water =
                Some(self.value.max(self.high_water.unwrap_or(0.0))).filter(|level| value < *level);
            Verdict::Reset
        } else {
            self.doubt = Some(doubt);
            return Verdict::Doubted;
        };
        if value != self.value {
            self.changed_at = now;
        }
        (self.value, self.read_at, self.unseen) = (value, now, None);
        verdict
    }

    /// What lies below the high-water mark has been counted before, unless there was a real reset.
    fn rise_to(&mut self, value: f64) -> f64 {
        match self.high_water {
            Some(level) if value >= level => {
                self.high_water = None;
                value - level
            }
            Some(level) if level - self.value <= ROLLBACK && self.value > level / 2.0 => 0.0,
            _ => value - self.value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The energy counted from readings a minute apart, at up to 30 kW. `None` is a night's silence.
    fn counted(readings: &[Option<f64>]) -> f64 {
        let mut now = Instant::now();
        let mut counter = Counter::new(readings[0].unwrap(), now);
        let mut total = 0.0;
        for reading in &readings[1..] {
            now += Duration::from_secs(if reading.is_some() { 60 } else { 43_200 });
            if let Some(Verdict::Rose(rise)) = reading.map(|value| counter.judge(value, now, 30.0))
            {
                total += rise;
            }
        }
        crate::profile::tidy(total)
    }

    fn steady(readings: &[f64]) -> f64 {
        counted(&readings.iter().copied().map(Some).collect::<Vec<_>>())
    }

    #[test]
    fn a_dip_or_a_jump_for_a_moment_adds_nothing() {
        assert_eq!(steady(&[900.0, 900.1, 0.0, 0.0, 900.2, 900.3]), 0.3);
        assert_eq!(steady(&[900.0, 900.1, 7453.6, 900.2, 900.3]), 0.3);
    }

    #[test]
    fn a_reset_is_accepted_once_it_holds() {
        assert_eq!(steady(&[900.0, 900.1, 0.0, 0.0, 0.0, 0.1, 0.4]), 0.5);
    }

    #[test]
    fn a_long_dip_that_ends_adds_nothing_either() {
        assert_eq!(steady(&[900.0, 0.0, 0.0, 0.0, 0.0, 900.0, 900.0, 900.0, 900.2]), 0.2);
        let overnight = [Some(90.0), Some(0.0), Some(0.0), Some(0.0), None, Some(90.5), Some(90.5)];
        assert_eq!(counted(&overnight), 0.5);
    }

    #[test]
    fn a_counter_that_rolls_back_is_not_counted_twice() {
        assert_eq!(steady(&[900.0, 900.5, 900.1, 900.1, 900.1, 900.3, 900.7]), 0.7);
    }

    #[test]
    fn energy_during_a_gap_is_counted_but_a_glitch_after_one_is_not() {
        assert_eq!(counted(&[Some(900.0), None, Some(925.0), Some(925.1)]), 25.1);
        assert_eq!(counted(&[Some(900.0), None, Some(1100.0), Some(900.1), Some(900.2)]), 0.2);
    }
}
