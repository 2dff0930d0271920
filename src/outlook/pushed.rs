//! Prices and forecasts from outside. A push replaces the last one, and counts until it expires.

use std::time::{Duration, Instant};

use super::DAY_S;
use super::slots::{Timed, is_ordered};
use crate::plugin::{ForecastSlot, PriceSlot};

const MAX_SLOTS: usize = 2000;
const MAX_SAMPLES: usize = 64;
const MAX_PRICE: f64 = 1e6;
const MAX_POWER_W: f64 = 1e7;
const SHORTEST_SLOT_S: i64 = 300;
const LONGEST_VALID: Duration = Duration::from_secs(7 * DAY_S as u64);

#[derive(Clone)]
pub struct Pushed<T> {
    slots: Vec<T>,
    expires: Option<Instant>,
}

impl<T> Default for Pushed<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), expires: None }
    }
}

impl<T: Timed> Pushed<T> {
    /// An empty list withdraws the last push. The error tells the sender what is wrong.
    pub fn new(
        mut slots: Vec<T>,
        valid_for: Duration,
        check: fn(&T) -> Result<(), String>,
    ) -> Result<Self, String> {
        if slots.len() > MAX_SLOTS {
            return Err(format!("at most {MAX_SLOTS} slots can be pushed"));
        }
        if valid_for.is_zero() || valid_for > LONGEST_VALID {
            return Err(
                "pushed values must be valid for more than 0 s and at most 7 days".to_owned()
            );
        }
        slots.sort_by_key(Timed::span);
        if !is_ordered(&slots) {
            return Err(
                "slots must end after they start and not overlap, with times in Unix seconds"
                    .to_owned(),
            );
        }
        for slot in &slots {
            let (start, end) = slot.span();
            let long_enough = (end - start >= SHORTEST_SLOT_S)
                .then_some(())
                .ok_or("it is shorter than 5 minutes".to_owned());
            long_enough
                .and_then(|()| check(slot))
                .map_err(|cause| format!("the slot at {start}: {cause}"))?;
        }
        Ok(Self { slots, expires: Some(Instant::now() + valid_for) })
    }

    pub fn slots(&self) -> &[T] {
        &self.slots
    }

    pub fn expires(&self) -> Option<Instant> {
        self.expires
    }

    /// Drops the slots once their time is up, and says whether it just did.
    pub fn expire(&mut self, now: Instant) -> bool {
        let is_over = self.expires.is_some_and(|expires| now >= expires);
        if is_over {
            *self = Self::default();
        }
        is_over
    }
}

pub fn check_price(slot: &PriceSlot) -> Result<(), String> {
    match [slot.buy, slot.sell].into_iter().find(|price| !(-MAX_PRICE..=MAX_PRICE).contains(price))
    {
        Some(price) => Err(format!("{price} is not a price per kWh")),
        None => Ok(()),
    }
}

pub fn check_forecast(slot: &ForecastSlot) -> Result<(), String> {
    let mut powers = [&slot.load_w, &slot.pv_w].into_iter().chain(&slot.net_samples_w);
    match powers.find(|w| !(-MAX_POWER_W..=MAX_POWER_W).contains(*w)) {
        Some(power_w) => Err(format!("{power_w} is not a power in W")),
        None if slot.pv_w < 0.0 => Err("`pv_w` is negative".to_owned()),
        None if slot.net_samples_w.len() > MAX_SAMPLES => {
            Err(format!("it has over {MAX_SAMPLES} samples"))
        }
        None => Ok(()),
    }
}
