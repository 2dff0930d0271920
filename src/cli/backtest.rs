//! `wattloop backtest`.

use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use chrono_tz::Tz;

use crate::backtest::{Backtest, COLUMNS, Data, Page, Report, Step, Trace, lineup, rfc3339};
use crate::common::clock::Stamp;
use crate::common::source::Mistake;
use crate::config::Config;
use crate::config::units::Span;
use crate::outlook::table::{self, DateOrder, Decimal, Layout, Mapping};

#[derive(clap::Args)]
pub struct Args {
    /// A CSV file with the columns time,load_w,pv_w,buy,sell [default: the journal]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// A strategy to run on its own; repeat it to compare [default: the site's strategies]
    #[arg(long, value_name = "NAME|FILE")]
    strategy: Vec<String>,
    /// Where scoring starts, like 2026-06-01 or 30d. Earlier rows are history for forecasts
    #[arg(long, value_name = "T")]
    from: Option<String>,
    /// Where scoring ends
    #[arg(long, value_name = "T")]
    to: Option<String>,
    /// The battery's charge at the start
    #[arg(long, value_name = "PCT", default_value = "50", value_parser = percent)]
    start_soc: f64,
    /// Hand strategies the true future as their prices and forecast
    #[arg(long)]
    foresight: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write a report with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also write every step as CSV
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Where a column is and its unit, like load_w=Consumption:kWh, time=1 or pv_w=none
    #[arg(long, value_name = "NAME=HEADING[:UNIT]", requires = "data", value_parser = mapping)]
    column: Vec<Mapping>,
    /// The zone of the file's times that have no offset [default: the site's]
    #[arg(long, value_name = "ZONE", requires = "data")]
    timezone: Option<Tz>,
    /// The file's decimal mark, where its numbers leave that open
    #[arg(long, value_name = "MARK", requires = "data")]
    decimal: Option<Decimal>,
    /// How to read 01/02/2026, where the file's dates leave that open
    #[arg(long, value_name = "ORDER", requires = "data")]
    date_order: Option<DateOrder>,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|pct| (0.0..=100.0).contains(pct)).ok_or("use a number from 0 to 100")
}

fn mapping(text: &str) -> Result<Mapping, String> {
    text.parse().and_then(|mapping: Mapping| mapping.check(&COLUMNS).map(|()| mapping))
}

pub fn run(config: &Path, args: Args) -> Result<()> {
    let config = Config::load(config)?;
    if config.battery.is_none() {
        let help = "add [battery] with `capacity_kwh`, `max_charge_w` and `max_discharge_w`";
        return Err(
            Mistake(format!("{}: a backtest needs a battery; {help}", config.source.name)).into()
        );
    }
    let (data, span) = read(&config, &args)?;
    let backtest = Backtest {
        config: &config,
        data: &data,
        span,
        start_soc_pct: args.start_soc,
        foresight: args.foresight,
    };
    let report = compare(&backtest, &args)?;
    let text = if args.json { serde_json::to_string_pretty(&report)? } else { report.table() };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// The data, and the part of it that is scored.
fn read(config: &Config, args: &Args) -> Result<(Data, Range<i64>)> {
    let now_s = Stamp::now().unix_us / 1_000_000;
    let time = |text: &Option<String>, unset: i64| {
        let Some(text) = text else { return Ok(unset) };
        let ago = || Some(now_s - text.parse::<Span>().ok()?.0.as_secs() as i64);
        let help = "write it like 2026-06-01, \"2026-06-01 14:30\", 2026-06-01T12:30:00Z, or 30d for 30 days ago";
        table::moment(text, config.timezone)
            .or_else(ago)
            .ok_or_else(|| Mistake(format!("`{text}` is not a time; {help}")))
    };
    let asked = time(&args.from, 0)?..time(&args.to, i64::MAX)?;
    if asked.is_empty() {
        return Err(Mistake("--from must be before --to".to_owned()).into());
    }
    let layout = Layout {
        zone: args.timezone.unwrap_or(config.timezone),
        mappings: args.column.clone(),
        decimal: args.decimal,
        date_order: args.date_order,
        has_flags: true,
        bridges_all_gaps: true,
    };
    let data = match &args.data {
        Some(file) => Data::from_csv(config, file, &layout)?,
        None => Data::from_journal(config, asked.clone(), now_s)?,
    };
    let Range { start, end } = data.span();
    if data.rows_in(asked.clone()).next().is_none() {
        let (start, end) = (rfc3339(start), rfc3339(end));
        return Err(Mistake(format!(
            "no row lies between --from and --to; the data runs from {start} to {end}"
        ))
        .into());
    }
    Ok((data, asked.start.max(start)..asked.end.min(end)))
}

fn compare(backtest: &Backtest, args: &Args) -> Result<Report> {
    let contenders = lineup(backtest.config, &args.strategy)?;
    let cannot_write = |path: &Path| format!("cannot write {}", path.display());
    let inputs = [args.data.as_deref(), Some(Path::new(&backtest.config.source.name))];
    for path in args.trace.iter().chain(&args.html) {
        let real = |path: &Path| path.canonicalize().ok();
        if real(path).is_some_and(|output| {
            inputs.iter().any(|input| input.and_then(real) == Some(output.clone()))
        }) {
            return Err(Mistake(format!(
                "{} is an input; name another file to write",
                path.display()
            ))
            .into());
        }
    }
    let trace =
        args.trace.as_deref().map(|path| Trace::create(path).with_context(|| cannot_write(path)));
    let (mut trace, mut page) =
        (trace.transpose()?, args.html.as_ref().map(|_| Page::new(backtest)));
    let mut report = Report::new(backtest);
    for warning in &report.warnings {
        writeln!(io::stderr(), "warning: {warning}").ok();
    }
    for contender in contenders {
        let name = contender.name();
        let mut progress = Progress { name: &name, span: &backtest.span, shown_pct: -1 };
        page.iter_mut().for_each(|page| page.begin(&name));
        report.add(backtest.run(contender, |step, reason| {
            progress.show(step);
            page.iter_mut().for_each(|page| page.add(step));
            trace.iter_mut().try_for_each(|trace| trace.add(&name, step, reason))
        })?);
    }
    trace.map(Trace::finish).transpose()?;
    if let Some((page, path)) = page.zip(args.html.as_deref()) {
        std::fs::write(path, page.render(&report)).with_context(|| cannot_write(path))?;
    }
    Ok(report)
}

/// One line on a terminal, which is cleared when the run ends.
struct Progress<'a> {
    name: &'a str,
    span: &'a Range<i64>,
    shown_pct: i64,
}

impl Progress<'_> {
    fn show(&mut self, step: &Step) {
        let pct = 100 * (step.row.end - self.span.start) / (self.span.end - self.span.start);
        if std::mem::replace(&mut self.shown_pct, pct) != pct {
            Self::draw(&format!("{}: {pct} %", self.name));
        }
    }

    fn draw(line: &str) {
        if io::stderr().is_terminal() {
            write!(io::stderr(), "\x1b[K{line}\r").ok();
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        Self::draw("");
    }
}
