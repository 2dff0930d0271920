//! From a source's bare prices to what the owner pays and gets.

use std::path::Path;

use super::calendar::{Calendar, weekday};
use super::table::{self, Column, Layout, Quantity};
use super::{DAY_S, HOUR_S, feed, market, slots};
use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::outlook::{Period, Price, PriceSource, PricesConfig};
use crate::plugin::PriceSlot;

#[derive(Clone, Debug)]
pub struct Tariff {
    pub(super) config: PricesConfig,
    calendar: Calendar,
    /// From the file or the market, before fees and tax.
    pub(super) bare: Vec<PriceSlot>,
}

impl Tariff {
    /// Reads the price file, or a market's cache. `None` without `[prices]`.
    pub fn load(site: &Config) -> Result<Option<Self>, Mistake> {
        let Some(mut tariff) = Self::without_file(site) else { return Ok(None) };
        if let Some(file) = &tariff.config.file {
            tariff.bare = read_file(file, tariff.calendar)?;
        }
        Ok(Some(tariff))
    }

    /// For the daemon, which starts whatever state the price file is in, and reads it later.
    pub(super) fn without_file(site: &Config) -> Option<Self> {
        let config = site.prices.clone()?;
        let bare = if config.is_market() {
            feed::Cache::new(&site.data_dir, &market::Market::new(&config)).load().1
        } else {
            Vec::new()
        };
        Some(Self { config, calendar: Calendar(site.timezone), bare })
    }

    /// Whether its prices stand in the site file, so that all of the future's are known.
    pub fn is_fixed(&self) -> bool {
        self.config.source == PriceSource::Fixed
    }

    /// The slots that reach into this span. None runs past a full hour or a period's edge.
    pub fn between(&self, start: i64, end: i64) -> Vec<PriceSlot> {
        let always =
            PriceSlot { start: i64::MIN, end: i64::MAX, buy: 0.0, sell: 0.0, estimated: false };
        let bare =
            if self.is_fixed() { &[always][..] } else { slots::between(&self.bare, start, end) };
        let hour_start = start - self.calendar.local_s(start).rem_euclid(HOUR_S);
        let mut priced = Vec::new();
        for slot in bare {
            let mut at_s = slot.start.max(hour_start);
            while at_s < slot.end.min(end) {
                let local_s = self.calendar.local_s(at_s);
                let until_s = slot.end.min(at_s + self.seconds_to_next_edge(local_s));
                let (buy, sell) = self.prices(slot, local_s);
                priced.push(PriceSlot { start: at_s, end: until_s, buy, sell, estimated: false });
                at_s = until_s;
            }
        }
        priced.retain(|slot| slot.end > start);
        priced
    }

    fn seconds_to_next_edge(&self, local_s: i64) -> i64 {
        let edges = self.config.periods.iter().flat_map(|period| [period.from.0, period.to.0]);
        let waits = edges.map(|edge| (edge - local_s - 1).rem_euclid(DAY_S) + 1);
        waits.fold(HOUR_S - local_s.rem_euclid(HOUR_S), i64::min)
    }

    fn prices(&self, bare: &PriceSlot, local_s: i64) -> (f64, f64) {
        let config = &self.config;
        let open = || config.periods.iter().filter(|period| is_open(period, local_s));
        let set = |key: fn(&Period) -> Option<Price>, usual: Option<Price>| {
            open().find_map(key).or(usual).map(|price| price.0)
        };
        let rate = config.currency_per_eur.map_or(1.0, |rate| rate.0);
        let buy = set(|period| period.buy, config.buy).unwrap_or(bare.buy * rate);
        let sell = set(|period| period.sell, config.sell).unwrap_or(bare.sell * rate);
        let fee = set(|period| period.buy_fee, config.buy_fee).unwrap_or(0.0);
        let tax = config.buy_tax_pct.map_or(0.0, |pct| pct.0 / 100.0);
        ((buy + fee) * (1.0 + tax), sell - config.sell_fee.map_or(0.0, |fee| fee.0))
    }
}

fn is_open(period: &Period, local_s: i64) -> bool {
    let since_s = (local_s - period.from.0).rem_euclid(DAY_S);
    let length_s = (period.to.0 - period.from.0 - 1).rem_euclid(DAY_S) + 1;
    let opened_on = weekday(local_s - since_s);
    let on_its_day = |days: &Vec<_>| days.iter().any(|day| *day as usize == opened_on);
    since_s < length_s && period.days.as_ref().is_none_or(on_its_day)
}

/// `time,buy` and perhaps `sell`. Gaps stay gaps, which are then estimated.
pub(super) fn read_file(path: &Path, calendar: Calendar) -> Result<Vec<PriceSlot>, Mistake> {
    let columns = [
        Column { name: "buy", quantity: Quantity::Price, required: true },
        Column { name: "sell", quantity: Quantity::Price, required: false },
    ];
    let table = table::read(path, &columns, &Layout::in_zone(calendar.0))?;
    let slot = |row: &table::Row<2>| {
        let [buy, sell] = row.values;
        PriceSlot { start: row.start, end: row.end, buy, sell, estimated: false }
    };
    Ok(table.rows.iter().map(slot).collect())
}
