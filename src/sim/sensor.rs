//! The ways in which a device's measurements can differ from the truth.

use std::collections::VecDeque;
use std::time::Duration;

use super::house::House;
use crate::common::clock::micros;

#[derive(Clone, Debug)]
pub struct Sensor {
    /// How old each measurement is when it is taken.
    pub delay: Duration,
    /// The time between two measurements.
    pub interval: Duration,
    /// What the grid's power is multiplied by. -1 is a meter that is fitted backwards.
    pub grid_gain: f64,
    pub is_frozen: bool,
    /// The import and export counters add up each phase apart.
    pub counts_phases: bool,
    /// The oldest first, back to the delay.
    recent: VecDeque<House>,
    /// When it last measured, and what.
    held: Option<(i64, House)>,
}

impl Default for Sensor {
    fn default() -> Self {
        Self {
            delay: Duration::ZERO,
            interval: Duration::ZERO,
            grid_gain: 1.0,
            is_frozen: false,
            counts_phases: false,
            recent: VecDeque::new(),
            held: None,
        }
    }
}

impl Sensor {
    /// Call after each step of the house.
    pub(super) fn measure(&mut self, house: &House) {
        if self.delay.is_zero() && self.interval.is_zero() && !self.is_frozen {
            self.recent.clear();
            self.held = None;
            return;
        }
        let then_us = house.unix_us - micros(self.delay);
        self.recent.push_back(house.clone());
        while self.recent.get(1).is_some_and(|next| next.unix_us <= then_us) {
            self.recent.pop_front();
        }
        let is_due = |(at_us, _): &(i64, House)| {
            !self.is_frozen && house.unix_us >= at_us + micros(self.interval)
        };
        if self.held.as_ref().is_none_or(is_due) {
            self.held = Some((house.unix_us, self.recent[0].clone()));
        }
    }

    /// The house as the device sees it. `None` if that is the truth.
    pub(super) fn seen(&self, house: &House) -> Option<House> {
        if self.held.is_none() && self.grid_gain == 1.0 && !self.counts_phases {
            return None;
        }
        let mut seen = self.held.as_ref().map_or(house, |(_, held)| held).clone();
        seen.flows.grid_phases_w = seen.flows.grid_phases_w.map(|w| w * self.grid_gain);
        if self.counts_phases {
            seen.lifetime.import_kwh += seen.lifetime.between_phases_kwh;
            seen.lifetime.export_kwh += seen.lifetime.between_phases_kwh;
        }
        Some(seen)
    }
}
