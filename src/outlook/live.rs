//! The daemon's handle on prices and forecasts. No call waits for a disk or a network.
//!
//! The work is done on a thread of its own, which starts only once there is something to do.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;

use super::pushed::{Pushed, check_forecast, check_price};
use super::tariff::Tariff;
use super::weather::Weather;
use super::worker::Worker;
use crate::common::lock;
use crate::common::source::Mistake;
use crate::config::Config;
use crate::journal::Recorder;
use crate::plugin::{ForecastSlot, Outlook, PriceSlot};

/// What the handle tells the worker.
#[derive(Clone, Default)]
pub(super) struct Orders {
    pub prices: Pushed<PriceSlot>,
    pub forecast: Pushed<ForecastSlot>,
    pub wants_forecast: bool,
    pub changed: bool,
    pub stop: bool,
}

#[derive(Default)]
pub(super) struct Shared {
    pub orders: Mutex<Orders>,
    pub wake: Notify,
    pub current: Mutex<Arc<Outlook>>,
}

/// Dropping it ends the thread.
pub struct Outlooks {
    shared: Arc<Shared>,
    unstarted: Mutex<Option<Worker>>,
}

impl Outlooks {
    /// Finds the mistakes that [`Self::start`] would, and those in the price file.
    pub fn check(config: &Config) -> Result<(), Mistake> {
        Tariff::load(config).and(Weather::new(&config.forecast)).map(drop)
    }

    pub fn start(config: &Config, recorder: Recorder) -> anyhow::Result<Self> {
        let shared = Arc::new(Shared::default());
        let worker = Worker::new(config, recorder, shared.clone())?;
        let outlooks = Self { shared, unstarted: Mutex::new(Some(worker)) };
        if config.prices.is_some() || config.forecast != Default::default() {
            outlooks.order(|orders| orders.wants_forecast = config.forecast != Default::default());
        }
        Ok(outlooks)
    }

    /// Starts learning forecasts. Call it when a strategy loads for which `is_read_by` holds.
    pub fn want_forecast(&self) {
        self.order(|orders| orders.wants_forecast = true);
    }

    /// The same `Arc` until something changes. It is empty while the clock is unset.
    pub fn current(&self) -> Arc<Outlook> {
        lock(&self.shared.current).clone()
    }

    /// Final prices, to which no fee is added. The error is for the sender.
    pub fn push_prices(&self, slots: Vec<PriceSlot>, valid_for: Duration) -> Result<(), String> {
        Pushed::new(slots, valid_for, check_price)
            .map(|pushed| self.order(|orders| orders.prices = pushed))
    }

    pub fn push_forecast(
        &self,
        slots: Vec<ForecastSlot>,
        valid_for: Duration,
    ) -> Result<(), String> {
        Pushed::new(slots, valid_for, check_forecast)
            .map(|pushed| self.order(|orders| orders.forecast = pushed))
    }

    fn order(&self, change: impl FnOnce(&mut Orders)) {
        {
            let mut orders = lock(&self.shared.orders);
            change(&mut orders);
            orders.changed = true;
        }
        self.shared.wake.notify_one();
        if let Some(worker) = lock(&self.unstarted).take() {
            worker.spawn();
        }
    }
}

impl Drop for Outlooks {
    fn drop(&mut self) {
        lock(&self.shared.orders).stop = true;
        self.shared.wake.notify_one();
    }
}
