//! The outlook's traffic with the journal: the prices that it stores, and the past that it reads.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use super::slots;
use crate::common::clock::Stamp;
use crate::common::point::{Point, Series, Value};
use crate::journal::Reader;
use crate::plugin::{ForecastSlot, PriceSlot};

const PRICE_FIELDS: [&str; 2] = ["buy_price", "sell_price"];

fn price_series() -> Arc<Series> {
    Series::new("control", &[("strategy", "host-prices")])
}

/// The price in force. An estimate is never stored as if it were one.
pub(super) fn price_point(prices: &[PriceSlot], at: Stamp) -> Option<Point> {
    let slot = slots::at(prices, at.unix_us / 1_000_000).filter(|slot| !slot.estimated)?;
    let fields = PRICE_FIELDS.iter().zip([slot.buy, slot.sell]);
    let fields = fields.map(|(name, price)| ((*name).into(), Value::Number(price))).collect();
    Some(Point { series: price_series(), at, fields })
}

pub fn prices(reader: &Reader, span: Range<i64>, step_s: i64) -> Result<Vec<PriceSlot>> {
    let slot =
        |(start, buy, sell)| PriceSlot { start, end: start + step_s, buy, sell, estimated: false };
    Ok(means(reader, &price_series(), PRICE_FIELDS, span, step_s)?.into_iter().map(slot).collect())
}

/// The steps in which the load is known. PV that is missing, as while an inverter sleeps, is 0.
pub fn load_and_pv(reader: &Reader, span: Range<i64>, step_s: i64) -> Result<Vec<ForecastSlot>> {
    let slot = |(start, load_w, pv_w)| ForecastSlot {
        start,
        end: start + step_s,
        load_w,
        pv_w,
        net_samples_w: Vec::new(),
    };
    let site = Series::new("site", &[]);
    Ok(means(reader, &site, ["load_w", "pv_w"], span, step_s)?.into_iter().map(slot).collect())
}

/// The start of each step that has the first field, and the means of both.
fn means(
    reader: &Reader,
    series: &Series,
    fields: [&str; 2],
    span: Range<i64>,
    step_s: i64,
) -> Result<Vec<(i64, f64, f64)>> {
    const US: i64 = 1_000_000;
    /// Keeps the reader's working memory small, however long the span.
    const STEPS_A_CALL: i64 = 5000;
    let mut all = Vec::new();
    for start in span.clone().step_by((STEPS_A_CALL * step_s) as usize) {
        let end = span.end.min(start + STEPS_A_CALL * step_s);
        let found = reader.history(series, &fields, start * US..end * US, step_s * US)?;
        let [first, second] = &found[..] else { continue };
        all.extend(first.iter().map(|bucket| {
            let same = second.binary_search_by_key(&bucket.start_us, |other| other.start_us);
            (bucket.start_us / US, bucket.mean, same.map_or(0.0, |index| second[index].mean))
        }));
    }
    Ok(all)
}
