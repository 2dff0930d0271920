//! What a backtest runs over, from a CSV file or the journal.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;

use crate::common::clock::utc;
use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::outlook::PriceSource;
use crate::journal::Reader;
use crate::outlook::slots::{between, overlay};
use crate::outlook::table::{self, Column, Gap, Layout, Quantity};
use crate::outlook::{DAY_S, HORIZON_S, MEMORY_S, Tariff, recorded};
use crate::plugin::PriceSlot;

pub const COLUMNS: [Column; 4] = [
    Column { name: "load_w", quantity: Quantity::Power, required: true },
    Column { name: "pv_w", quantity: Quantity::Power, required: true },
    Column { name: "buy", quantity: Quantity::Price, required: false },
    Column { name: "sell", quantity: Quantity::Price, required: false },
];
const JOURNAL_STEP_S: i64 = 300;
const JOURNAL_REACH_S: i64 = 10 * 366 * DAY_S;

/// Times are Unix seconds. PV is what the sun offers, and never negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    pub start: i64,
    pub end: i64,
    pub load_w: f64,
    pub pv_w: f64,
}

impl Row {
    /// What an inverter draws at night counts as load.
    fn new(start: i64, end: i64, load_w: f64, pv_w: f64) -> Self {
        Self { start, end, load_w: load_w - pv_w.min(0.0), pv_w: pv_w.max(0.0) }
    }
}

pub struct Data {
    /// In order, and at least one.
    pub rows: Vec<Row>,
    pub prices: Vec<PriceSlot>,
    /// The prices are the site file's own, so none has to wait for its publication.
    pub prices_are_fixed: bool,
    pub gaps: Vec<Gap>,
    /// What the user should know about how the data was read.
    pub notes: Vec<String>,
}

pub fn rfc3339(unix_s: i64) -> String {
    utc(unix_s.saturating_mul(1_000_000)).format("%Y-%m-%dT%H:%M:%SZ").to_string()
}

impl Data {
    pub fn from_csv(config: &Config, path: &Path, layout: &Layout) -> Result<Self> {
        let (table, name) = (table::read(path, &COLUMNS, layout)?, path.display());
        let sum_w =
            |sign: f64| table.rows.iter().map(|row| (row.values[1] * sign).max(0.0)).sum::<f64>();
        if table.rows.iter().any(|row| row.values[1] < -100.0) && sum_w(-1.0) > sum_w(1.0) {
            return Err(Mistake(format!(
                "{name}: pv_w is mostly negative; production must be positive"
            ))
            .into());
        }
        let rows =
            table.rows.iter().map(|row| Row::new(row.start, row.end, row.values[0], row.values[1]));
        let mut data = Self::new(rows.collect(), table.gaps);
        if let [first, ..] = table.incomplete_lines[..] {
            let count = table.incomplete_lines.len();
            data.notes.push(format!(
                "{name}:{first}: a value is missing; rows left out for that: {count}"
            ));
        }
        match table.present {
            [_, _, false, true] => {
                return Err(
                    Mistake(format!("{name} has `sell` but no column `buy`; add it")).into()
                );
            }
            [_, _, false, false] => data.take_site_prices(config)?,
            [_, _, true, has_sell] => {
                let usual_sell = config
                    .prices
                    .as_ref()
                    .and_then(|prices| prices.sell)
                    .map_or(0.0, |price| price.0);
                if !has_sell {
                    data.notes.push(format!(
                        "{name} has no column `sell`, so export earns {usual_sell} a kWh"
                    ));
                }
                for &table::Row { start, end, values: [_, _, buy, sell] } in &table.rows {
                    let sell = if has_sell { sell } else { usual_sell };
                    append(&mut data.prices, PriceSlot { start, end, buy, sell, estimated: false });
                }
            }
        }
        Ok(data)
    }

    /// Reads `scored`, the history before it and the horizon after it, up to `now_s`.
    pub fn from_journal(config: &Config, scored: Range<i64>, now_s: i64) -> Result<Self> {
        let reader = Reader::open(&config.data_dir)?;
        let start =
            scored.start.saturating_sub(MEMORY_S + DAY_S).max(now_s - JOURNAL_REACH_S).max(0);
        let end = scored.end.saturating_add(HORIZON_S).min(now_s);
        let days = recorded::load_and_pv(&reader, start - start % DAY_S..end, DAY_S)?;
        let start = days.first().map_or(end, |day| day.start);
        let steps = recorded::load_and_pv(&reader, start..end, JOURNAL_STEP_S)?;
        if steps.len() < 2 {
            let folder = config.data_dir.display();
            let cause = format!(
                "the journal in {folder} has under 10 minutes of `load_w` for this time; let `wattloop run` record more, or pass --data FILE"
            );
            return Err(Mistake(cause).into());
        }
        let (ends, gaps) =
            table::ends(&steps.iter().map(|step| step.start).collect::<Vec<_>>(), false);
        let rows = steps
            .iter()
            .zip(ends)
            .map(|(step, (end, _))| Row::new(step.start, end, step.load_w, step.pv_w));
        let mut data = Self::new(rows.collect(), gaps);
        data.take_site_prices(config)?;
        Ok(data)
    }

    fn new(rows: Vec<Row>, gaps: Vec<Gap>) -> Self {
        Self { rows, prices: Vec::new(), prices_are_fixed: false, gaps, notes: Vec::new() }
    }

    pub fn span(&self) -> Range<i64> {
        self.rows[0].start..self.rows[self.rows.len() - 1].end
    }

    /// Those of `[prices]`, and in their gaps those that the daemon recorded.
    fn take_site_prices(&mut self, config: &Config) -> Result<()> {
        let (Range { start, end }, tariff) = (self.span(), Tariff::load(config)?);
        self.prices_are_fixed =
            config.prices.as_ref().is_some_and(|prices| prices.source == PriceSource::Fixed);
        let own = tariff.map(|tariff| tariff.between(start, end + HORIZON_S)).unwrap_or_default();
        let mut stored = Vec::new();
        if !self.prices_are_fixed {
            let reader = Reader::open(&config.data_dir)?;
            for slot in
                recorded::prices(&reader, start - start % JOURNAL_STEP_S..end, JOURNAL_STEP_S)?
            {
                append(&mut stored, slot);
            }
        }
        self.prices = overlay(&stored, &own);
        Ok(())
    }

    /// The mean buying and selling price of a row, and for how many of its seconds none is known.
    pub fn price_of(&self, row: &Row) -> (f64, f64, i64) {
        let (mut buy, mut sell, mut unknown_s) = (0.0, 0.0, row.end - row.start);
        for slot in between(&self.prices, row.start, row.end) {
            let shared_s = slot.end.min(row.end) - slot.start.max(row.start);
            let share = shared_s as f64 / (row.end - row.start) as f64;
            (buy, sell, unknown_s) =
                (buy + slot.buy * share, sell + slot.sell * share, unknown_s - shared_s);
        }
        (buy, sell, unknown_s)
    }

    /// The rows within `span`, cut to it.
    pub fn rows_in(&self, span: Range<i64>) -> impl Iterator<Item = Row> {
        let rows = &self.rows[self.rows.partition_point(|row| row.end <= span.start)..];
        let within = rows.iter().take_while(move |row| row.start < span.end);
        within.map(move |row| Row {
            start: row.start.max(span.start),
            end: row.end.min(span.end),
            ..*row
        })
    }
}

/// Joins equal prices within a quarter of an hour, so that short rows make no long lists.
fn append(prices: &mut Vec<PriceSlot>, next: PriceSlot) {
    let same = |a: f64, b: f64| (a - b).abs() < 1e-9;
    match prices.last_mut() {
        Some(last)
            if last.end == next.start
                && last.start / 900 == next.start / 900
                && same(last.buy, next.buy)
                && same(last.sell, next.sell) =>
        {
            last.end = next.end;
        }
        _ => prices.push(next),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::clock::Stamp;
    use crate::common::point::{Point, Series, Value};
    use crate::journal::Journal;

    #[test]
    fn the_journal_gives_mean_rows_with_the_recorded_prices() {
        const START: i64 = 1_780_272_000;
        let folder = tempfile::tempdir().unwrap();
        let config = Config { data_dir: folder.path().into(), ..Config::from_text("") };
        let point = |series, minute: i64, fields: [(&str, f64); 2]| Point {
            series,
            at: Stamp { unix_us: (START + minute * 60) * 1_000_000, ..Stamp::now() },
            fields: fields.map(|(name, value)| (name.into(), Value::Number(value))).into(),
        };
        let both = |minute: i64| {
            let prices = Series::new("control", &[("strategy", "host-prices")]);
            [
                point(
                    Series::new("site", &[]),
                    minute,
                    [("load_w", (minute % 5 * 100) as f64), ("pv_w", 50.0)],
                ),
                point(prices, minute, [("buy_price", 0.25), ("sell_price", 0.125)]),
            ]
        };
        let journal = Journal::open(folder.path(), &config.journal).unwrap();
        journal.import((0..60).chain(600..660).flat_map(both)).unwrap();

        let data = Data::from_journal(&config, 0..i64::MAX, START + 30 * DAY_S).unwrap();
        assert_eq!(data.rows.len(), 24);
        assert_eq!(data.rows[0], Row { start: START, end: START + 300, load_w: 200.0, pv_w: 50.0 });
        assert_eq!(data.price_of(&data.rows[23]), (0.25, 0.125, 0));
        assert_eq!(data.gaps, [Gap { start: START + 3600, end: START + 36_000, bridged: false }]);
    }
}
