//! A made-up site of 100 signals, every one of them read each second.
//!
//! It is harder to compress than a real one: nothing rests at night, and the meter's floats are
//! noise down to their last bit.

use std::sync::Arc;
use std::time::Instant;

use super::SECOND_US;
use crate::common::clock::Stamp;
use crate::common::point::{Name, Point, Series, Value};

pub const SIGNALS: u64 = 100;

#[derive(Clone, Copy)]
enum Kind {
    /// A register that wanders around `level`, by `noise` a second, with so many decimals.
    Register {
        level: f64,
        noise: f64,
        decimals: i32,
    },
    Float {
        level: f64,
        noise: f64,
    },
    Total,
    Reason,
}

struct Reply {
    series: Arc<Series>,
    signals: Vec<(Name, Kind, f64)>,
}

pub struct Site {
    replies: Vec<Reply>,
    random: fastrand::Rng,
    mono: Instant,
}

impl Site {
    pub fn new() -> Self {
        let register = |level, noise, decimals| Kind::Register { level, noise, decimals };
        let (power, volts) = (register(2000.0, 40.0, 0), register(230.0, 0.4, 1));
        let (amps, heat) = (register(8.0, 0.2, 2), register(35.0, 0.02, 1));
        let state = register(3.0, 0.0, 0);
        let float = |level, noise| Kind::Float { level, noise };
        let inverter = Series::new("device", &[("device", "inverter")]);
        let meter = Series::new("device", &[("device", "meter")]);
        let layout = [
            (inverter.clone(), vec![(power, 12), (volts, 10), (amps, 10)]),
            (inverter.clone(), vec![(heat, 8), (state, 14), (volts, 2)]),
            (inverter, vec![(power, 2)]),
            (meter, vec![(float(230.0, 0.3), 4), (float(4.0, 0.1), 4), (float(500.0, 30.0), 12)]),
            (Series::new("site", &[]), vec![(power, 9), (Kind::Total, 6)]),
            (
                Series::new("control", &[("strategy", "self-consumption")]),
                vec![(power, 3), (state, 3), (Kind::Reason, 1)],
            ),
        ];
        let mut names = (0..).map(|number| Name::from(format!("signal_number_{number}")));
        let replies = layout.map(|(series, groups)| {
            let kinds = groups.into_iter().flat_map(|(kind, count)| vec![kind; count]);
            let signals = kinds.zip(&mut names).map(|(kind, name)| (name, kind, 0.0)).collect();
            Reply { series, signals }
        });
        Self { replies: replies.into(), random: fastrand::Rng::with_seed(5), mono: Instant::now() }
    }

    /// The points of the second that begins at `start`.
    pub fn second(&mut self, start: Stamp) -> Vec<Point> {
        let random = &mut self.random;
        let point = |(index, reply): (u64, &mut Reply)| {
            let delay = std::time::Duration::from_micros(index * 150_000 + random.u64(..4000));
            let signals = reply.signals.iter_mut();
            let fields =
                signals.map(|(name, kind, drift)| (name.clone(), next(*kind, drift, random)));
            Point { series: reply.series.clone(), at: start.after(delay), fields: fields.collect() }
        };
        (0..).zip(&mut self.replies).map(point).collect()
    }

    pub fn history(mut self, from_us: i64, step_s: i64, steps: i64) -> impl Iterator<Item = Point> {
        (0..steps).flat_map(move |step| {
            self.second(Stamp { mono: self.mono, unix_us: from_us + step * step_s * SECOND_US })
        })
    }
}

fn next(kind: Kind, drift: &mut f64, random: &mut fastrand::Rng) -> Value {
    let mut wander = |noise: f64| {
        *drift = *drift * 0.99 + (random.f64() + random.f64() - 1.0) * 2.0 * noise;
        *drift
    };
    Value::Number(match kind {
        Kind::Register { level, noise, decimals } => {
            let scale = 10f64.powi(decimals);
            ((level + wander(noise)) * scale).round() / scale
        }
        Kind::Float { level, noise } => {
            ryu::Buffer::new().format((level + wander(noise)) as f32).parse().unwrap()
        }
        Kind::Total => {
            *drift += random.f64() * 12.0;
            (52_000_000.0 + drift.round()) / 1e4
        }
        Kind::Reason => {
            let grid_w = wander(40.0).round();
            let verb = if grid_w > 0.0 { "covering" } else { "storing" };
            return Value::text(&format!(
                "{verb} {} W; the grid is at {grid_w} W",
                grid_w + 1500.0
            ));
        }
    })
}
