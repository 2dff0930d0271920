//! Sun, cloud and appliances as pure functions of a seed and the time.
//!
//! Times are seconds since a midnight, and may span any number of days.

use std::f64::consts::PI;

pub const DAY_S: f64 = 86_400.0;
const SUNRISE_H: f64 = 6.0;
const SUNSET_H: f64 = 20.0;
const STANDBY_W: [f64; 3] = [110.0, 70.0, 45.0];
const FRIDGE_W: f64 = 90.0;

/// Something that runs at most once in each slot of time.
struct Appliance {
    power_w: f64,
    phase: usize,
    slot_s: f64,
    run_s: f64,
    /// The chance of a run in a slot, at the busiest hour.
    chance: f64,
}

/// A kettle, a hob ring, an oven, a washing machine's heater, and lights and screens.
const APPLIANCES: [Appliance; 5] = [
    Appliance { power_w: 2000.0, phase: 0, slot_s: 900.0, run_s: 150.0, chance: 0.4 },
    Appliance { power_w: 1200.0, phase: 1, slot_s: 120.0, run_s: 25.0, chance: 0.5 },
    Appliance { power_w: 2300.0, phase: 2, slot_s: 7200.0, run_s: 1800.0, chance: 0.3 },
    Appliance { power_w: 1900.0, phase: 1, slot_s: 10_800.0, run_s: 1200.0, chance: 0.4 },
    Appliance { power_w: 260.0, phase: 0, slot_s: 3600.0, run_s: 3300.0, chance: 0.9 },
];

#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    pub seed: u64,
}

impl Pattern {
    /// The share of an array's peak power that the sky gives, above 0 all day and 0 at night.
    pub fn sun(self, time_s: f64) -> f64 {
        let daylight = (hour(time_s) - SUNRISE_H) / (SUNSET_H - SUNRISE_H);
        if !(0.0..1.0).contains(&daylight) {
            return 0.0;
        }
        let overcast = self.draw(0, (time_s / DAY_S).floor());
        let cloud = 0.7 * self.drift(1, time_s / 1500.0) + 0.3 * self.drift(2, time_s / 45.0);
        let shade = (3.0 * (cloud + overcast - 1.0)).clamp(0.0, 0.8);
        0.9 * (PI * daylight).sin().powi(2) * (1.0 - shade)
    }

    pub fn load_w(self, time_s: f64) -> [f64; 3] {
        let mut load_w = STANDBY_W;
        load_w[0] += 30.0 * self.drift(3, time_s / 7.0);
        if time_s.rem_euclid(2400.0) < 800.0 {
            load_w[2] += FRIDGE_W;
        }
        for (stream, appliance) in (10..).step_by(2).zip(&APPLIANCES) {
            let slot = (time_s / appliance.slot_s).floor();
            let delay_s = self.draw(stream, slot) * (appliance.slot_s - appliance.run_s);
            let start_s = slot * appliance.slot_s + delay_s;
            if (start_s..start_s + appliance.run_s).contains(&time_s)
                && self.draw(stream + 1, slot) < appliance.chance * activity(start_s)
            {
                load_w[appliance.phase] += appliance.power_w;
            }
        }
        load_w
    }

    /// A number from 0 to 1 that depends only on the seed, the stream and the whole `index`.
    fn draw(self, stream: u64, index: f64) -> f64 {
        let mixed = fastrand::Rng::with_seed(self.seed ^ (stream << 56)).u64(..);
        fastrand::Rng::with_seed(mixed.wrapping_add(index as i64 as u64)).fork().f64()
    }

    /// A continuous line through the draws.
    fn drift(self, stream: u64, position: f64) -> f64 {
        let index = position.floor();
        let (from, to) = (self.draw(stream, index), self.draw(stream, index + 1.0));
        from + (to - from) * (position - index)
    }
}

fn hour(time_s: f64) -> f64 {
    time_s.rem_euclid(DAY_S) / 3600.0
}

fn activity(time_s: f64) -> f64 {
    match hour(time_s) as u8 {
        6..=8 | 12 => 0.7,
        9..=16 | 22 => 0.4,
        17..=21 => 1.0,
        _ => 0.02,
    }
}
