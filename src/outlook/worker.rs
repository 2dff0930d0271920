//! The outlook's thread. It publishes on each full minute and whenever something changes, and a
//! slow service never holds that up.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::calendar::Calendar;
use super::feed::{Feed, Service};
use super::learn::{History, MEMORY_S, SLOT_S};
use super::live::{Orders, Shared};
use super::market::Market;
use super::slots::{at, between, overlay};
use super::tariff::{self, Tariff};
use super::weather::{PvSlot, Weather, mean_w};
use super::{DAY_S, HORIZON_S, HOUR_S, estimate, from_now_on, recorded};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::problem::{self, Problem};
use crate::config::Config;
use crate::journal::{Alarm, Reader, Recorder, lower_priority};
use crate::plugin::{ForecastSlot, Outlook, PriceSlot};

const MINUTE_US: i64 = 60_000_000;
/// How often a feed looks whether it is due, and the worker whether the clock has been set.
const GLANCE: Duration = Duration::from_secs(5);

pub struct Worker {
    shared: Arc<Shared>,
    recorder: Recorder,
    reader: Reader,
    calendar: Calendar,
    data_dir: PathBuf,
    tariff: RefCell<Option<Tariff>>,
    /// When the price file had been changed, if it was there, at the last try to read it.
    file_changed: Cell<Option<Option<SystemTime>>>,
    weather: Option<Weather>,
    weather_pv: RefCell<Vec<PvSlot>>,
    /// The past, and the hour in which it was read.
    history: RefCell<(i64, History)>,
    price_source: Alarm,
    stale_prices: Alarm,
    weather_source: Alarm,
    unreadable_history: Alarm,
}

impl Worker {
    pub(super) fn new(
        config: &Config,
        recorder: Recorder,
        shared: Arc<Shared>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            shared,
            reader: Reader::open(&config.data_dir)?,
            calendar: Calendar(config.timezone),
            data_dir: config.data_dir.clone(),
            tariff: Tariff::without_file(config).into(),
            file_changed: Cell::default(),
            weather: Weather::new(&config.forecast)?,
            weather_pv: RefCell::default(),
            history: RefCell::default(),
            price_source: Alarm::new(&recorder, problem::PRICE_SOURCE, "prices"),
            stale_prices: Alarm::new(&recorder, problem::PRICES_STALE, "prices"),
            weather_source: Alarm::new(&recorder, problem::WEATHER_SOURCE, "forecast"),
            unreadable_history: Alarm::new(&recorder, problem::FORECAST_HISTORY, "forecast"),
            recorder,
        })
    }

    pub fn spawn(self) {
        let recorder = self.recorder.clone();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let thread = std::thread::Builder::new().name("outlook".into());
        let started = runtime.and_then(|runtime| {
            thread.spawn(move || {
                lower_priority();
                runtime.block_on(self.run());
            })
        });
        if let Err(error) = started {
            let text =
                format!("cannot start a thread, so there are no prices or forecasts: {error}");
            recorder.raise(Problem::new(problem::PRICE_SOURCE, "prices", text));
        }
    }

    async fn run(mut self) {
        let weather = self.weather.take();
        let market = self.tariff.get_mut().as_ref().filter(|tariff| tariff.config.is_market());
        let market = market.map(|tariff| Market::new(&tariff.config));
        let take_prices = |bare: Vec<PriceSlot>| self.set_bare_prices(bare);
        let take_pv = |pv| *self.weather_pv.borrow_mut() = pv;
        tokio::select! {
            biased;
            () = self.follow(market, &self.price_source, take_prices) => {}
            () = self.follow(weather, &self.weather_source, take_pv) => {}
            () = self.publish_until_stopped() => {}
        }
    }

    fn now_s(&self) -> Option<i64> {
        self.recorder.clock_is_set().then(|| Stamp::now().unix_us / 1_000_000)
    }

    /// Never ends.
    async fn follow<S: Service>(
        &self,
        service: Option<S>,
        alarm: &Alarm,
        take: impl Fn(Vec<S::Slot>),
    ) {
        let Some(service) = service else { return std::future::pending().await };
        let mut feed = Feed::new(service, &self.data_dir);
        take(feed.slots.clone());
        loop {
            if let Some(now_s) = self.now_s().filter(|now_s| feed.is_due(*now_s)) {
                match feed.refresh(now_s).await {
                    Ok(()) => alarm.clear(&format!("{} answers again", feed.service.name())),
                    Err(problem) => alarm.raise(problem),
                }
                take(feed.slots.clone());
                lock(&self.shared.orders).changed = true;
                self.shared.wake.notify_one();
            }
            tokio::time::sleep(GLANCE).await;
        }
    }

    async fn publish_until_stopped(&self) {
        let (mut whole, mut whole_hour, mut recorded_minute) = (Outlook::default(), None, None);
        loop {
            let (orders, now) = (self.take_orders(), Stamp::now());
            if orders.stop {
                return;
            }
            let now_s = now.unix_us / 1_000_000;
            let hour = self.recorder.clock_is_set().then_some(now_s / HOUR_S);
            if self.reread_price_file() || orders.changed || hour != whole_hour {
                whole = hour.map(|_| self.compose(&orders, now_s)).unwrap_or_default();
                whole_hour = hour;
            }
            self.publish(from_now_on(&whole, now_s));
            let minute = hour.map(|_| now.unix_us / MINUTE_US);
            if minute != recorded_minute {
                let point = recorded::price_point(&whole.prices, now);
                // A minute's grace lets the first fetch finish.
                if recorded_minute.is_some() && minute.is_some() {
                    self.watch_staleness(&whole.prices, now_s);
                }
                point.into_iter().for_each(|point| self.recorder.record(point));
                recorded_minute = minute;
            }
            let to_minute = Duration::from_micros((MINUTE_US - now.unix_us % MINUTE_US) as u64);
            let usual = now.mono + if hour.is_some() { to_minute } else { GLANCE };
            let expiries = [orders.prices.expires(), orders.forecast.expires()];
            let until = expiries.into_iter().flatten().fold(usual, Instant::min);
            tokio::time::timeout_at(until.into(), self.shared.wake.notified()).await.ok();
        }
    }

    fn take_orders(&self) -> Orders {
        let (mut orders, now) = (lock(&self.shared.orders), Instant::now());
        let expired = orders.prices.expire(now) | orders.forecast.expire(now);
        Orders { changed: std::mem::take(&mut orders.changed) || expired, ..orders.clone() }
    }

    fn publish(&self, outlook: Outlook) {
        // This thread runs at low priority, so it holds the cycle's lock for a pointer's copy only.
        let last = lock(&self.shared.current).clone();
        if *last != outlook {
            let outlook = Arc::new(outlook);
            *lock(&self.shared.current) = outlook;
        }
    }

    fn set_bare_prices(&self, bare: Vec<PriceSlot>) {
        if let Some(tariff) = self.tariff.borrow_mut().as_mut() {
            tariff.bare = bare;
        }
    }

    /// Whether there are new prices. A broken file leaves the old ones, and is tried each time.
    fn reread_price_file(&self) -> bool {
        let file = self.tariff.borrow().as_ref().and_then(|tariff| tariff.config.file.clone());
        let Some(file) = file else { return false };
        let changed = std::fs::metadata(&file).and_then(|file| file.modified()).ok();
        if self.file_changed.replace(Some(changed)) == Some(changed)
            && self.price_source.text().is_none()
        {
            return false;
        }
        let read = tariff::read_file(&file, self.calendar).map(|bare| self.set_bare_prices(bare));
        match &read {
            Ok(()) => self.price_source.clear("the price file can be read again"),
            Err(mistake) => self.price_source.raise(format!("{mistake}; the last prices stay")),
        }
        read.is_ok()
    }

    fn watch_staleness(&self, prices: &[PriceSlot], now_s: i64) {
        match at(prices, now_s) {
            _ if self.tariff.borrow().is_none() => {}
            Some(slot) if !slot.estimated => self.stale_prices.clear("the price is known again"),
            Some(_) => self
                .stale_prices
                .raise("the price is not known: estimating it from the last 14 days".into()),
            None => self
                .stale_prices
                .raise("the price is not known, and there is none to estimate it from".into()),
        }
    }

    fn compose(&self, orders: &Orders, now_s: i64) -> Outlook {
        let start = now_s - now_s % SLOT_S;
        let (earliest, end) = (start - estimate::MEMORY_S - DAY_S, start + HORIZON_S);
        let own = self.tariff.borrow().as_ref().map(|tariff| tariff.between(earliest, end));
        let known =
            overlay(&own.unwrap_or_default(), between(orders.prices.slots(), earliest, end));
        let learnt = if orders.wants_forecast { self.learn(start) } else { Vec::new() };
        Outlook {
            prices: estimate::complete(&known, start, end, self.calendar),
            forecast: overlay(&learnt, between(orders.forecast.slots(), start, end)),
        }
    }

    fn learn(&self, start: i64) -> Vec<ForecastSlot> {
        let (read_in, history) = &mut *self.history.borrow_mut();
        if *read_in != start / HOUR_S {
            *read_in = start / HOUR_S;
            match recorded::load_and_pv(&self.reader, start - MEMORY_S - DAY_S..start, SLOT_S) {
                Ok(past) => {
                    *history = History::default();
                    past.iter()
                        .for_each(|slot| history.add(slot.start, slot.end, slot.load_w, slot.pv_w));
                    self.unreadable_history.clear("the history can be read again");
                }
                Err(error) => self.unreadable_history.raise(format!("{error:#}")),
            }
        }
        let weather_pv = self.weather_pv.borrow();
        history.forecast(start, self.calendar, |start, end| mean_w(&weather_pv, start, end))
    }
}
