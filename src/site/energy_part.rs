//! One device's share of one energy total: its lifetime counter, held against its power.

use std::time::{Duration, Instant};

use super::counter::{Counter, Verdict};
use super::snapshot::Reading;
use super::standstill::{Count, Standstill};
use super::values::Values;
use crate::config::DeviceId;
use crate::profile::Quantity;

const PUSHED_METER_GAP: Duration = Duration::from_secs(60);

/// The power that a counter counts.
#[derive(Clone, Copy, Debug)]
pub enum Power {
    Positive(Quantity),
    Negative(Quantity),
    /// The grid's and the inverter's together.
    Load,
    /// What comes in on some phases and leaves on the others.
    BetweenPhases,
}

pub struct Part {
    /// `None` for the pushed meter.
    pub device: Option<DeviceId>,
    pub counts: Quantity,
    power: Power,
    counter: Option<Counter>,
    counter_read_at: Option<Instant>,
    standstill: Standstill,
    last_power: Option<(f64, Instant)>,
    /// The power's energy since the counter was read. `None` if that time has a gap.
    flowed_kwh: Option<f64>,
}

/// What one reading of the device has brought.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rise {
    /// `None` if nothing was read that tells.
    pub kwh: Option<f64>,
    /// How much of that came from the counter.
    pub counted_kwh: f64,
    /// With a new reading of a sound counter: what the power gave in the same time.
    pub flowed_kwh: Option<f64>,
}

impl Part {
    pub fn new(device: Option<DeviceId>, counts: Quantity, power: Power) -> Self {
        Self {
            device,
            counts,
            power,
            counter: None,
            counter_read_at: None,
            standstill: Standstill::default(),
            last_power: None,
            flowed_kwh: None,
        }
    }

    pub fn has_counter(&self, values: &Values) -> bool {
        self.device.is_some_and(|id| !values.devices[id].lacks(self.counts))
    }

    pub fn has_power(&self) -> bool {
        self.last_power.is_some()
    }

    pub fn is_stuck(&self) -> bool {
        self.standstill.is_stuck()
    }

    /// A stuck counter is left out, or it could catch up after a restart and count twice.
    pub fn to_save(&self, values: &Values) -> Option<(String, f64)> {
        let counter = self.counter.as_ref().filter(|_| !self.is_stuck())?;
        Some((self.key(values, self.device?), counter.value()))
    }

    fn key(&self, values: &Values, id: DeviceId) -> String {
        let device = &values.devices[id];
        let serial = device.serial.as_deref().unwrap_or_default();
        format!("{}/{serial}/{}", device.name, self.counts.key())
    }

    /// `saved` gives a counter's value from before the restart by its key, with the time since.
    pub fn advance(
        &mut self,
        values: &mut Values,
        now: Instant,
        saved: impl FnOnce(&str) -> Option<(f64, Duration)>,
    ) -> Rise {
        let integrated_kwh = self.integrate(values, now);
        let Some(id) = self.device.filter(|_| self.has_counter(values)) else {
            (self.counter, self.standstill) = (None, Standstill::Unread);
            return Rise { kwh: integrated_kwh, ..Rise::default() };
        };
        let covered_kwh = integrated_kwh.and_then(|kwh| self.standstill.flowed(kwh));
        let Some(count) = self.count(values, id, now, saved) else {
            return Rise { kwh: covered_kwh, ..Rise::default() };
        };
        let was_stuck = self.is_stuck();
        let kwh = self.standstill.read(count, now);
        let is_sound = !was_stuck && !self.is_stuck();
        Rise {
            kwh: Some(kwh + covered_kwh.unwrap_or(0.0)),
            counted_kwh: if is_sound { kwh } else { 0.0 },
            flowed_kwh: self.flowed_kwh.replace(0.0).filter(|_| is_sound && self.has_power()),
        }
    }

    /// `None` without a new reading.
    fn count(
        &mut self,
        values: &mut Values,
        id: DeviceId,
        now: Instant,
        saved: impl FnOnce(&str) -> Option<(f64, Duration)>,
    ) -> Option<Count> {
        let reading = values.devices[id].quantity(self.counts, now)?;
        let read_at = now - reading.age;
        if self.counter_read_at.replace(read_at) == Some(read_at) {
            return None;
        }
        let key = self.counter.is_none().then(|| self.key(values, id));
        let counter = self.counter.get_or_insert_with(|| match key.and_then(|key| saved(&key)) {
            Some((value, unseen)) => Counter::resumed(value, unseen, now),
            None => Counter::new(reading.value, now),
        });
        let before = counter.value();
        Some(match counter.judge(reading.value, now, values.devices[id].most_kw(now)) {
            Verdict::Rose(rise_kwh) if counter.value() != before => Count::Moved(rise_kwh),
            Verdict::Rose(_) => Count::Unmoved,
            Verdict::Doubted => {
                self.flowed_kwh = None;
                Count::Unmoved
            }
            Verdict::Reset => {
                self.flowed_kwh = None;
                Count::Moved(0.0)
            }
        })
    }

    /// The power's energy since the last call. A gap counts as nothing.
    pub fn integrate(&mut self, values: &Values, now: Instant) -> Option<f64> {
        let Some((reading, longest_gap)) = self.power(values, now) else {
            self.flowed_kwh = None;
            return None;
        };
        let (power_w, at) = (reading.value.max(0.0), now - reading.age);
        let (before_w, before) = self.last_power.replace((power_w, at)).unwrap_or((power_w, at));
        if at - before > longest_gap {
            self.flowed_kwh = None;
            return Some(0.0);
        }
        let kwh = power_w.midpoint(before_w) * (at - before).as_secs_f64() / 3.6e6;
        self.flowed_kwh = self.flowed_kwh.map(|flowed_kwh| flowed_kwh + kwh);
        Some(kwh)
    }

    /// With the longest time that two readings of it may be apart.
    fn power(&self, values: &Values, now: Instant) -> Option<(Reading, Duration)> {
        let read = |quantity: Quantity| match self.device {
            None => Some((values.grid(quantity, now)?, PUSHED_METER_GAP)),
            Some(id) => {
                let is_void = values.is_meter_unsound
                    && values.wiring.grid.contains(&id)
                    && quantity.is_metered();
                let device = &values.devices[id];
                Some((
                    device.quantity(quantity, now).filter(|_| !is_void)?,
                    device.max_age(quantity),
                ))
            }
        };
        let (first, power_w) = match self.power {
            Power::Positive(quantity) => return read(quantity),
            Power::Negative(quantity) => read(quantity).map(|own| (own, -own.0.value))?,
            Power::Load => {
                let grid = read(Quantity::GridW)?;
                (grid, grid.0.value + read(Quantity::InverterW)?.0.value)
            }
            Power::BetweenPhases => {
                let [l1, l2, l3] = Quantity::PHASES.map(read);
                let phases_w = [l1?, l2?, l3?].map(|(phase, _)| phase.value);
                let sizes_w: f64 = phases_w.iter().map(|w| w.abs()).sum();
                (l1?, (sizes_w - phases_w.iter().sum::<f64>().abs()) / 2.0)
            }
        };
        Some((Reading { value: power_w, ..first.0 }, first.1))
    }
}
