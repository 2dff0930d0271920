//! Day-ahead prices from aWATTar and Energy-Charts, in euros per kWh before fees.

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::calendar::Calendar;
use super::feed::{Service, get_json};
use super::{DAY_S, HOUR_S, estimate};
use crate::config::outlook::{PriceSource, PricesConfig};
use crate::plugin::PriceSlot;

/// The auction's results come out at about 13:00, Central European time.
const AUCTION: (Calendar, i64) = (Calendar(chrono_tz::Europe::Berlin), 13 * HOUR_S);
/// At most 72 requests a day, where aWATTar asks for no more than 100.
const WAITING_S: i64 = 20 * 60;
/// Far beyond the exchange's own bounds.
const ABSURD_EUR_PER_MWH: f64 = 100_000.0;

pub struct Market {
    is_awattar: bool,
    base: String,
    zone: String,
}

impl Market {
    pub fn new(config: &PricesConfig) -> Self {
        let is_awattar = config.source == PriceSource::Awattar;
        let zone = config.zone.clone().unwrap_or_default();
        let base = match &config.url {
            Some(url) => url.0.clone(),
            None if is_awattar => format!("https://api.awattar.{}", zone.to_lowercase()),
            None => "https://api.energy-charts.info".to_owned(),
        };
        Self { is_awattar, base, zone }
    }
}

impl Service for Market {
    type Slot = PriceSlot;
    const KIND: &str = "prices";

    fn name(&self) -> &'static str {
        if self.is_awattar { "aWATTar" } else { "Energy-Charts" }
    }

    fn identity(&self) -> String {
        format!("{} {}", self.name(), self.zone)
    }

    /// Until the auction for the first day that is not known to its end.
    fn rest_s(&self, known: &[PriceSlot], now_s: i64) -> i64 {
        let (calendar, published_s) = AUCTION;
        let unknown_day = calendar.local_s(known.last().map_or(0, |slot| slot.end)) / DAY_S;
        (calendar.unix_s((unknown_day - 1) * DAY_S + published_s) - now_s).clamp(WAITING_S, DAY_S)
    }

    async fn fetch(&self, known: &[PriceSlot], now_s: i64) -> Result<Vec<PriceSlot>> {
        let hour_s = now_s - now_s % HOUR_S;
        let known_until = known.last().map_or(0, |slot| slot.end);
        let start = (known_until.min(hour_s) - DAY_S).max(hour_s - estimate::MEMORY_S);
        let (base, zone, end) = (&self.base, &self.zone, hour_s + 2 * DAY_S);
        if self.is_awattar {
            let url = format!("{base}/v1/marketdata?start={start}000&end={end}000");
            let answer: Awattar = get_json(&url).await?;
            let entry = |e: &Entry| {
                slot(e.start_timestamp / 1000, e.end_timestamp / 1000, e.marketprice, &e.unit)
            };
            answer.data.iter().map(entry).collect()
        } else {
            let url = format!("{base}/price?bzn={zone}&start={start}&end={end}");
            get_json::<EnergyCharts>(&url).await?.slots()
        }
    }
}

#[derive(Deserialize)]
struct Awattar {
    data: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    start_timestamp: i64,
    end_timestamp: i64,
    marketprice: f64,
    unit: String,
}

#[derive(Deserialize)]
struct EnergyCharts {
    unix_seconds: Vec<u32>,
    price: Vec<Option<f64>>,
    unit: String,
}

impl EnergyCharts {
    /// It gives only starts. A price lasts until the next, unless that would bridge a gap.
    fn slots(&self) -> Result<Vec<PriceSlot>> {
        let starts: Vec<i64> = self.unix_seconds.iter().map(|start| i64::from(*start)).collect();
        ensure!(starts.len() == self.price.len(), "its times and prices differ in number");
        let mut slots = Vec::new();
        let mut length_s = HOUR_S;
        for (index, (&start, price)) in starts.iter().zip(&self.price).enumerate() {
            length_s = starts.get(index + 1).map_or(length_s, |next| length_s.min(next - start));
            slots.extend(
                price.map(|price| slot(start, start + length_s, price, &self.unit)).transpose()?,
            );
        }
        Ok(slots)
    }
}

fn slot(start: i64, end: i64, eur_per_mwh: f64, unit: &str) -> Result<PriceSlot> {
    let is_known = unit.replace(' ', "").eq_ignore_ascii_case("EUR/MWh");
    ensure!(is_known, "its prices are in `{unit}`, not in EUR/MWh");
    ensure!(eur_per_mwh.abs() < ABSURD_EUR_PER_MWH, "it gave a price of {eur_per_mwh} EUR/MWh");
    let price = eur_per_mwh / 1000.0;
    Ok(PriceSlot { start, end, buy: price, sell: price, estimated: false })
}
