//! The report as one HTML file, with no script and nothing to fetch. Its size is independent of
//! the data's.

use std::ops::Range;

use chrono_tz::Tz;

use super::chart::{Curve, Line, escape, figure};
use super::replay::{Backtest, Step};
use super::report::{HEADINGS, Report};
use crate::common::clock::utc;
use crate::outlook::{Calendar, DAY_S};

const STYLE: &str = "
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .5rem; text-align: right; border-bottom: 1px solid #8884 }
th:first-child, td:first-child { text-align: left }
figure { margin: 1rem 0 }
h3, figcaption span { display: inline-block; margin: 0 1.2rem 0 0; font-size: 1em }
path { fill: none; stroke-width: 1.5; stroke-linejoin: round }
.rule { stroke: #8884; stroke-width: 1 }
text { font-size: 12px; fill: currentColor }";

/// The curves of one run.
#[derive(Clone)]
struct Run {
    name: String,
    cost: f64,
    cost_so_far: Curve,
    day_grid_kw: Curve,
    day_soc_pct: Curve,
    week_grid_kw: Curve,
    week_soc_pct: Curve,
}

pub struct Page {
    zone: Tz,
    span: Range<i64>,
    week: Range<i64>,
    /// The first is the one without a battery.
    runs: Vec<Run>,
    week_prices: [Curve; 2],
}

impl Page {
    pub fn new(backtest: &Backtest) -> Self {
        let span = backtest.span.clone();
        let week = span.start.max(span.end - 7 * DAY_S)..span.end;
        let week_prices = [(); 2].map(|()| Curve::new(week.clone(), 336));
        let mut page =
            Self { zone: backtest.config.timezone, span, week, runs: Vec::new(), week_prices };
        page.begin("no battery");
        for step in backtest.without_battery() {
            page.add(&step);
            for (curve, price) in page.week_prices.iter_mut().zip([step.buy, step.sell]) {
                curve.add(step.row.start, step.row.end, price);
            }
        }
        page
    }

    pub fn begin(&mut self, name: &str) {
        let (day, week) = (Curve::new(0..DAY_S, 48), Curve::new(self.week.clone(), 336));
        self.runs.push(Run {
            name: name.to_owned(),
            cost: 0.0,
            cost_so_far: Curve::new(self.span.clone(), 400),
            day_grid_kw: day.clone(),
            day_soc_pct: day,
            week_grid_kw: week.clone(),
            week_soc_pct: week,
        });
    }

    /// Adds to the run that was begun last.
    pub fn add(&mut self, step: &Step) {
        let Some(run) = self.runs.last_mut() else { return };
        let (start, end, grid_kw) = (step.row.start, step.row.end, step.grid_w() / 1000.0);
        let of_day = Calendar(self.zone).local_s(start).rem_euclid(DAY_S);
        run.cost += step.cost();
        run.cost_so_far.add(start, end, run.cost);
        run.day_grid_kw.add(of_day, of_day + end - start, grid_kw);
        run.day_soc_pct.add(of_day, of_day + end - start, step.soc_pct);
        run.week_grid_kw.add(start, end, grid_kw);
        run.week_soc_pct.add(start, end, step.soc_pct);
    }

    pub fn render(&self, report: &Report) -> String {
        let lines = |curve: fn(&Run) -> &Curve| -> Vec<Line> {
            self.runs
                .iter()
                .enumerate()
                .map(|(index, run)| (index, &*run.name, curve(run)))
                .collect()
        };
        let hours: Vec<String> = (0..=8).map(|index| format!("{:02}:00", index * 3)).collect();
        let (whole, week) = (self.labels(&self.span), self.labels(&self.week));
        let prices = [(1, "buy", &self.week_prices[0]), (2, "sell", &self.week_prices[1])];
        let charts = [
            figure("Cost so far", &lines(|run| &run.cost_so_far), &whole),
            format!("<h2>The average day, in {}</h2>", self.zone),
            figure("Import, kW", &lines(|run| &run.day_grid_kw), &hours),
            figure("Charge, %", &lines(|run| &run.day_soc_pct)[1..], &hours),
            "<h2>The last days</h2>".to_owned(),
            figure("Price of a kWh", &prices, &week),
            figure("Import, kW", &lines(|run| &run.week_grid_kw), &week),
            figure("Charge, %", &lines(|run| &run.week_soc_pct)[1..], &week),
        ];
        let wrap = |tag: &str, texts: &[String]| -> String {
            texts.iter().map(|text| format!("<{tag}>{}</{tag}>", escape(text))).collect()
        };
        let rows: String =
            report.rows().iter().map(|row| format!("<tr>{}</tr>\n", wrap("td", row))).collect();
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>wattloop backtest</title>\n<style>{STYLE}</style>\n\
             <h1>Backtest</h1>\n<p>{}</p>\n<ul>{}</ul>\n\
             <div class=\"scroll\"><table>\n<tr>{}</tr>\n{rows}</table></div>\n{}\n</html>\n",
            report.title(),
            wrap("li", &report.warnings),
            wrap("th", &HEADINGS.map(str::to_owned)),
            charts.join("\n"),
        )
    }

    fn labels(&self, span: &Range<i64>) -> Vec<String> {
        let length_s = span.end - span.start;
        let format = if length_s > 7 * DAY_S { "%Y-%m-%d" } else { "%d %b %H:%M" };
        let time =
            |index| utc((span.start + length_s * index / 7) * 1_000_000).with_timezone(&self.zone);
        (0..=7).map(|index| time(index).format(format).to_string()).collect()
    }
}
