//! What a device's rating and physics rule out. Such a reading is held back, from the journal and
//! from control alike, until the next readings confirm it. The last one that was believed stays,
//! and grows old as if the device had not answered.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::profile::{Profile, Quantity, SignalId};

/// A reading is confirmed once it has come this often in a row, and for this long.
const CONFIRMING_READINGS: u32 = 3;
const CONFIRMING_TIME: Duration = Duration::from_millis(1500);
/// An inverter that has lost its BMS, or is starting, tells a charge of 0 for a while.
const CONFIRMING_EMPTY: Duration = Duration::from_secs(30);
/// A doubt that has lasted this long is a problem.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a device without a rating may show before it has shown more.
const UNRATED_W: f64 = 30_000.0;
const MOST_W: f64 = 1e7;
/// A rating may be a profile's guess, so only this multiple of it is never believed.
const MOST_RATINGS: f64 = 5.0;
/// A BMS counts in whole percent, and corrects itself by a few.
const SOC_STEP_PCT: f64 = 3.0;
/// Four full charges an hour.
const SOC_PCT_PER_S: f64 = 400.0 / 3600.0;
/// Readings within this of each other tell of the same charge.
const SOC_SPREAD_PCT: f64 = 10.0;

#[derive(Clone, Debug)]
enum Rule {
    /// Usually within these multiples of the device's rating.
    Rated(RangeInclusive<f64>),
    /// The grid's power, which no rating bounds.
    Unrated,
    Charge,
    /// Never outside this range, and seldom further than the second number from the last reading.
    Level(RangeInclusive<f64>, f64),
    /// A lower limit counts at once. One that is far higher must be confirmed.
    CurrentLimit,
}

fn rules() -> [(Quantity, Rule); 16] {
    [
        (Quantity::GridW, Rule::Unrated),
        (Quantity::GridL1W, Rule::Unrated),
        (Quantity::GridL2W, Rule::Unrated),
        (Quantity::GridL3W, Rule::Unrated),
        (Quantity::BatteryW, Rule::Rated(-2.0..=2.0)),
        (Quantity::InverterW, Rule::Rated(-1.5..=1.5)),
        (Quantity::PvW, Rule::Rated(-0.2..=2.0)),
        (Quantity::SocPct, Rule::Charge),
        (Quantity::SohPct, Rule::Level(0.0..=120.0, 20.0)),
        (Quantity::BatteryV, Rule::Level(0.0..=1500.0, 100.0)),
        (Quantity::BatteryA, Rule::Level(-3000.0..=3000.0, 500.0)),
        (Quantity::BatteryTempC, Rule::Level(-60.0..=150.0, 20.0)),
        (Quantity::ChargeLimitV, Rule::Level(0.0..=1500.0, 100.0)),
        (Quantity::DischargeLimitV, Rule::Level(0.0..=1500.0, 100.0)),
        (Quantity::ChargeLimitA, Rule::CurrentLimit),
        (Quantity::DischargeLimitA, Rule::CurrentLimit),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Likelihood {
    Usual,
    Unusual,
    Impossible,
}

/// Watches one key of a profile's `[site]`.
#[derive(Clone, Debug)]
pub struct Guard {
    pub quantity: Quantity,
    pub sources: Vec<SignalId>,
    rule: Rule,
    believed: Option<(f64, Instant)>,
    /// The largest size that has been believed.
    peak: f64,
    doubt: Option<Doubt>,
    /// A source that came with the last reading.
    last_source: Option<SignalId>,
}

#[derive(Clone, Copy, Debug)]
struct Doubt {
    value: f64,
    /// When the first reading was held back.
    began: Instant,
    /// Since when the readings have agreed with each other, and how many they are.
    agreed_since: Instant,
    readings: u32,
    read_at: Instant,
}

/// One for each quantity of this profile that has a rule.
pub fn guards(profile: &Profile) -> Vec<Guard> {
    let guard = |(quantity, rule)| {
        let sources = profile.supply(quantity)?.sources.clone();
        Some(Guard {
            quantity,
            sources,
            rule,
            believed: None,
            peak: 0.0,
            doubt: None,
            last_source: None,
        })
    };
    rules().into_iter().filter_map(guard).collect()
}

impl Guard {
    /// Whether a reply with these signals is to be judged. Sources can come in several replies, and
    /// only the one that raised a doubt can settle it.
    pub fn takes_up(&mut self, is_read: impl Fn(SignalId) -> bool) -> bool {
        if self.doubt.is_none() {
            self.last_source = self.sources.iter().copied().find(|source| is_read(*source));
        }
        self.last_source.is_some_and(is_read)
    }

    pub fn believes(&mut self, value: f64, rated_w: Option<f64>, now: Instant) -> bool {
        let is_believed = match self.likelihood(value, rated_w, now) {
            Likelihood::Usual => true,
            Likelihood::Unusual => {
                let doubt = self.doubt(value, now);
                doubt.readings >= CONFIRMING_READINGS
                    && now >= doubt.agreed_since + self.confirming_time(value)
            }
            Likelihood::Impossible => {
                self.doubt(value, now);
                false
            }
        };
        if is_believed {
            (self.believed, self.doubt) = (Some((value, now)), None);
            self.peak = self.peak.max(value.abs());
        }
        is_believed
    }

    /// For another device in this one's place.
    pub fn forget(&mut self) {
        (self.believed, self.peak, self.doubt) = (None, 0.0, None);
    }

    /// What is wrong, once readings have been held back for a while.
    pub fn complaint(&self) -> Option<String> {
        let doubt = self.doubt.filter(|doubt| {
            doubt.readings >= CONFIRMING_READINGS && doubt.read_at >= doubt.began + PATIENCE
        })?;
        let advice = match self.rule {
            Rule::Rated(_) => "; if it is, set the device's `rated_w`",
            _ => "",
        };
        let (key, value) = (self.quantity.key(), doubt.value);
        Some(format!("`{key}` reads {value}, which is not plausible, and is left out{advice}"))
    }

    fn likelihood(&self, value: f64, rated_w: Option<f64>, now: Instant) -> Likelihood {
        let size = value.abs();
        let (is_possible, is_usual) = match (&self.rule, rated_w) {
            (Rule::Rated(usual), Some(rated_w)) => (
                size <= UNRATED_W.max(MOST_RATINGS * rated_w),
                usual.contains(&(value / rated_w)) || self.has_shown(value, 1.5),
            ),
            (Rule::Rated(_) | Rule::Unrated, _) => {
                (size <= MOST_W, size <= UNRATED_W.max(3.0 * self.peak))
            }
            (Rule::Charge, _) => {
                let follows = |(last_pct, at): (f64, Instant)| {
                    let elapsed_s = now.saturating_duration_since(at).as_secs_f64();
                    let is_sudden_zero = value == 0.0 && last_pct > SOC_SPREAD_PCT;
                    !is_sudden_zero
                        && (value - last_pct).abs() <= SOC_STEP_PCT + SOC_PCT_PER_S * elapsed_s
                };
                ((0.0..=105.0).contains(&value), self.believed.is_none_or(follows))
            }
            (Rule::Level(possible, step), _) => (
                possible.contains(&value),
                self.believed.is_none_or(|(last, _)| (value - last).abs() <= *step),
            ),
            (Rule::CurrentLimit, _) => {
                (true, self.believed.is_none() || value <= f64::max(500.0, 2.0 * self.peak))
            }
        };
        match (is_possible, is_usual) {
            (false, _) => Likelihood::Impossible,
            (true, false) => Likelihood::Unusual,
            (true, true) => Likelihood::Usual,
        }
    }

    /// Whether a power is near one that was confirmed. PV that flows backwards never gets usual.
    fn has_shown(&self, power_w: f64, margin: f64) -> bool {
        power_w.abs() <= margin * self.peak && (power_w >= 0.0 || self.quantity != Quantity::PvW)
    }

    fn doubt(&mut self, value: f64, now: Instant) -> Doubt {
        let first = Doubt { value, began: now, agreed_since: now, readings: 1, read_at: now };
        let doubt = match self.doubt {
            Some(last) if self.agrees(last.value, value) => {
                Doubt { value, readings: last.readings.saturating_add(1), read_at: now, ..last }
            }
            Some(last) => Doubt { began: last.began, ..first },
            None => first,
        };
        *self.doubt.insert(doubt)
    }

    fn agrees(&self, last: f64, value: f64) -> bool {
        let spread = match self.rule {
            Rule::Charge => SOC_SPREAD_PCT,
            Rule::Level(_, step) => step,
            Rule::Rated(_) | Rule::Unrated | Rule::CurrentLimit => 0.5 * last.abs(),
        };
        (value - last).abs() <= spread
    }

    fn confirming_time(&self, value: f64) -> Duration {
        match self.rule {
            Rule::Charge if value == 0.0 => CONFIRMING_EMPTY,
            _ => CONFIRMING_TIME,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The readings that are believed, of these from a 10 kW hybrid.
    fn believed(quantity: Quantity, every_s: u64, readings: &[f64]) -> Vec<f64> {
        let mut guard = guard(quantity);
        let mut now = Instant::now();
        let mut believes = |value: &f64| {
            now += Duration::from_secs(every_s);
            guard.believes(*value, Some(10_000.0), now)
        };
        readings.iter().copied().filter(|value| believes(value)).collect()
    }

    fn guard(quantity: Quantity) -> Guard {
        let guards = guards(&Profile::named("wattsonic-ems").unwrap());
        guards.into_iter().find(|guard| guard.quantity == quantity).unwrap()
    }

    #[test]
    fn a_charge_that_leaps_and_comes_back_is_left_out() {
        let readings = [64.2, 0.0, 64.2, 100.0, 100.0, 64.3, 31.0, 90.0, 12.0, 64.4];
        assert_eq!(believed(Quantity::SocPct, 3, &readings), [64.2, 64.2, 64.3, 64.4]);
    }

    #[test]
    fn a_bms_that_corrects_itself_is_believed_at_the_third_reading() {
        let readings = [88.0, 100.0, 100.0, 100.0, 99.0];
        assert_eq!(believed(Quantity::SocPct, 3, &readings), [88.0, 100.0, 99.0]);
    }

    #[test]
    fn a_sudden_zero_must_last_half_a_minute_even_after_a_gap() {
        let readings = [[50.0].as_slice(), &[0.0; 4]].concat();
        assert_eq!(believed(Quantity::SocPct, 9, &readings), [50.0]);
        assert_eq!(believed(Quantity::SocPct, 10, &readings), [50.0, 0.0]);
        assert_eq!(believed(Quantity::SocPct, 3600, &[50.0, 0.0, 90.0]), [50.0, 90.0]);
    }

    #[test]
    fn a_battery_that_charges_at_twice_its_capacity_an_hour_loses_no_reading() {
        let readings: Vec<_> = (0..=30).map(|minute| f64::from(minute * 10 / 3)).collect();
        assert_eq!(believed(Quantity::SocPct, 60, &readings), readings);
    }

    #[test]
    fn a_power_far_beyond_the_rating_is_never_believed_and_becomes_a_problem() {
        let (mut guard, start) = (guard(Quantity::BatteryW), Instant::now());
        for second in 0..=10 {
            assert_eq!(guard.complaint(), None);
            let now = start + Duration::from_secs(second);
            assert!(!guard.believes(65_535.0, Some(10_000.0), now));
        }
        assert!(guard.complaint().unwrap().starts_with("`battery_w` reads 65535"));
        assert!(guard.believes(20.0, Some(10_000.0), start + Duration::from_secs(11)));
        assert_eq!(guard.complaint(), None);
    }

    #[test]
    fn a_unit_that_is_larger_than_its_rating_says_loses_two_readings() {
        let readings = [9000.0, 24_000.0, 24_100.0, 24_050.0, 30_000.0, -9000.0];
        assert_eq!(believed(Quantity::PvW, 1, &readings), [9000.0, 24_050.0, 30_000.0]);
    }

    #[test]
    fn a_large_site_teaches_its_meter_what_is_usual() {
        let readings = [500.0, -65_536.0, 500.0, 80e3, 81e3, 80e3, 200e3, 3e38, 3e38, 3e38];
        assert_eq!(believed(Quantity::GridW, 1, &readings), [500.0, 500.0, 80e3, 200e3]);
    }

    #[test]
    fn a_current_limit_tightens_at_once() {
        let readings = [25.0, 0.0, 6553.4, 25.0];
        assert_eq!(believed(Quantity::ChargeLimitA, 3, &readings), [25.0, 0.0, 25.0]);
    }
}
