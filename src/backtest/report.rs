//! The results: as a table, as JSON, and step by step as CSV.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::data::rfc3339;
use super::replay::{Backtest, Step};
use super::tally::Tally;
use crate::common::printable;

pub const HEADINGS: [&str; 10] = [
    "strategy",
    "cost",
    "savings",
    "import kWh",
    "export kWh",
    "curtailed kWh",
    "self-sufficiency",
    "cycles",
    "peak kW",
    "persistent writes",
];

#[derive(Debug, Serialize)]
pub struct Report {
    pub from: String,
    pub to: String,
    /// Without the gaps that were left out.
    pub days: f64,
    pub foresight: bool,
    pub results: Vec<Tally>,
    pub no_battery: Tally,
    pub warnings: Vec<String>,
}

impl Report {
    pub fn new(backtest: &Backtest) -> Self {
        let (mut no_battery, mut hours, mut unpriced_s) =
            (Tally::new("no battery".to_owned()), 0.0, 0);
        for step in backtest.without_battery() {
            no_battery.add(&step);
            hours += step.hours();
            unpriced_s += backtest.data.price_of(&step.row).2;
        }
        let mut warnings = backtest.data.notes.clone();
        warnings
            .extend([true, false].into_iter().filter_map(|bridged| gap_warning(backtest, bridged)));
        if unpriced_s > 0 {
            let unpriced_h = unpriced_s as f64 / 3600.0;
            warnings.push(format!("{unpriced_h:.1} of {hours:.1} hours have no price and cost nothing; add `buy` and `sell` columns, or [prices] to the site file"));
        }
        let (from, to) = (rfc3339(backtest.span.start), rfc3339(backtest.span.end));
        Self {
            from,
            to,
            days: hours / 24.0,
            foresight: backtest.foresight,
            results: Vec::new(),
            no_battery,
            warnings,
        }
    }

    pub fn add(&mut self, mut result: Tally) {
        result.savings = self.no_battery.cost - result.cost;
        self.results.push(result);
    }

    pub fn title(&self) -> String {
        let foresight = if self.foresight { ", with foresight" } else { "" };
        format!("{:.1} days from {} to {}{foresight}", self.days, self.from, self.to)
    }

    /// The cells under [`HEADINGS`].
    pub fn rows(&self) -> Vec<[String; 10]> {
        let decimals = if self.no_battery.cost.abs() < 100.0 { 3 } else { 2 };
        let row = |tally: &Tally| {
            [
                printable(&tally.strategy, 200),
                format!("{:.decimals$}", tally.cost),
                format!("{:.decimals$}", tally.savings),
                format!("{:.1}", tally.import_kwh),
                format!("{:.1}", tally.export_kwh),
                format!("{:.1}", tally.curtailed_kwh),
                format!("{:.1} %", tally.self_sufficiency_pct),
                format!("{:.1}", tally.cycles),
                format!("{:.2}", tally.peak_import_w / 1000.0),
                tally.persistent_writes.map_or("-".to_owned(), |count| count.to_string()),
            ]
        };
        [&self.no_battery].into_iter().chain(&self.results).map(row).collect()
    }

    pub fn table(&self) -> String {
        let rows = [vec![HEADINGS.map(str::to_owned)], self.rows()].concat();
        let width =
            |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let cell = |(column, text): (usize, &String)| match column {
            0 => format!("{text:<0$}", width(0)),
            _ => format!("  {text:>0$}", width(column)),
        };
        let lines: Vec<String> =
            rows.iter().map(|row| row.iter().enumerate().map(cell).collect()).collect();
        format!("{}\n\n{}", self.title(), lines.join("\n"))
    }
}

fn gap_warning(backtest: &Backtest, bridged: bool) -> Option<String> {
    let span = &backtest.span;
    let counts = |gap: &&crate::outlook::table::Gap| {
        gap.bridged == bridged && gap.start < span.end && gap.end > span.start
    };
    let gaps: Vec<_> = backtest.data.gaps.iter().filter(counts).collect();
    let longest = gaps.iter().max_by_key(|gap| gap.end - gap.start)?;
    let hours = gaps.iter().map(|gap| gap.end - gap.start).sum::<i64>() as f64 / 3600.0;
    let count = if gaps.len() == 1 { "1 gap".to_owned() } else { format!("{} gaps", gaps.len()) };
    let fate = if bridged { "filled with the row before" } else { "left out" };
    let (from, to) = (rfc3339(longest.start), rfc3339(longest.end));
    Some(format!("{count} of {hours:.2} hours in all, {fate}; the longest is from {from} to {to}"))
}

pub struct Trace(csv::Writer<File>);

impl Trace {
    pub fn create(path: &Path) -> Result<Self> {
        let mut writer = csv::Writer::from_path(path)?;
        writer.write_record(
            "time,strategy,load_w,pv_w,curtailed_w,battery_w,grid_w,soc_pct,buy,sell,reason"
                .split(','),
        )?;
        Ok(Self(writer))
    }

    pub fn add(&mut self, strategy: &str, step: &Step, reason: &str) -> Result<()> {
        // A spreadsheet would take these for the start of a formula.
        let text = |text: &str| {
            format!(
                "{}{text}",
                if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" }
            )
        };
        let Step { row, curtailed_w, battery_w, soc_pct, buy, sell } = *step;
        let numbers =
            [row.load_w, row.pv_w, curtailed_w, battery_w, step.grid_w(), soc_pct, buy, sell];
        let numbers = numbers.map(|number| ((number * 1e6).round() / 1e6 + 0.0).to_string());
        let cells =
            [rfc3339(row.start), text(strategy)].into_iter().chain(numbers).chain([text(reason)]);
        Ok(self.0.write_record(cells)?)
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
