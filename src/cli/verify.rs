//! `wattloop verify`.

use std::io::Write;
use std::path::Path;
use std::sync::mpsc;

use anyhow::{bail, ensure};

use super::logging::print;
use crate::common::printable;
use crate::config::Config;
use crate::daemon::verify::{self, MOST_W, MOVE_W, Outcome, Report};

#[derive(clap::Args)]
pub struct Args {
    /// Do not ask first
    #[arg(long)]
    yes: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Also stop the feeds for up to 3 minutes, and time the inverter's own watchdog
    #[arg(long)]
    watchdog: bool,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    let Some(inverter) = config.wiring.inverter else {
        let help = "add [battery], and [control] with `inverter`";
        bail!(config.source.mistake(
            &[],
            "this site only logs, so there is nothing to verify",
            help
        ));
    };
    if config.wiring.grid_pushed || config.wiring.bms_pushed {
        bail!("`verify` cannot run on values that are pushed in; use `override` and watch instead");
    }
    tell(&intention(&config.devices[inverter].name, args.watchdog));
    ensure!(args.yes || agrees(), "nothing was done; answer `y`, or pass --yes");
    // On a thread of its own, since a terminal that is held must not hold the control cycle.
    let (progress, lines) = mpsc::channel::<String>();
    let printer = std::thread::spawn(move || lines.iter().for_each(|line| tell(&line)));
    let report = verify::verify(&config, args.watchdog, progress)?;
    printer.join().ok();
    print(if args.json { serde_json::to_string_pretty(&report)? } else { describe(&report) })?;
    ensure!(report.passed, "the site is not verified");
    Ok(())
}

fn tell(line: &str) {
    writeln!(std::io::stderr(), "{line}").ok();
}

fn intention(inverter: &str, times_watchdog: bool) -> String {
    let watchdog = if times_watchdog {
        "\nIt then stops the feeds for up to 3 minutes. The inverter may show a fault meanwhile."
    } else {
        ""
    };
    format!(
        "This takes {inverter} over for about a minute. It charges and discharges the battery at {MOVE_W} W,\n\
         never asks for over {MOST_W} W, cuts PV by {MOVE_W} W if there is sun, and tries the fail-safe.{watchdog}\n\
         Your settings go back at the end, and at Ctrl-C. Leave large appliances as they are meanwhile."
    )
}

fn agrees() -> bool {
    write!(std::io::stderr(), "Go on? [y/N] ").ok();
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
}

fn describe(report: &Report) -> String {
    let mut lines = Vec::new();
    for check in &report.checks {
        let result = match check.result {
            Outcome::Passed => "passed",
            Outcome::Failed => "FAILED",
            Outcome::NotTold => "could not be told",
        };
        lines.push(format!("{:13}{result}: {}", check.name, printable(&check.text, 400)));
        lines.extend(check.fix.iter().map(|fix| format!("{:13}In the site file: {fix}", "")));
    }
    lines.extend(report.passed.then(|| "The site is verified.".to_owned()));
    lines.join("\n")
}
