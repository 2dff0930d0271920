//! `wattloop status`, `override`, `resume` and `dismiss`, which talk to the running daemon.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use serde::de::DeserializeOwned;

use super::logging::print;
use crate::common::source::Mistake;
use crate::common::span::Span;
use crate::config::Salvage;
use crate::daemon::socket::{Request, ask};
use crate::status::{
    Action, Change, ControlStatus, DeviceStatus, InverterState, ProblemStatus, Status,
};

#[derive(clap::Args)]
pub struct StatusArgs {
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct OverrideArgs {
    action: Choice,
    /// The power, without a sign [default: the battery's limit]
    #[arg(value_name = "WATTS")]
    power_w: Option<f64>,
    /// How long, up to 24h
    #[arg(long = "for", value_name = "DURATION", default_value = "1h")]
    duration: Span,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Choice {
    Charge,
    Discharge,
    Hold,
    /// End the override now
    Clear,
}

fn ask_daemon<T: DeserializeOwned>(config: &Path, request: Request) -> anyhow::Result<T> {
    let data_dir = Salvage::of(config)?.data_dir();
    ask(&data_dir, &request)?.with_context(|| {
        format!("no daemon is running on {}; start it with `wattloop run`", data_dir.display())
    })
}

pub fn status(config: &Path, args: StatusArgs) -> anyhow::Result<()> {
    let status: Status = ask_daemon(config, Request::Status)?;
    Ok(print(if args.json {
        serde_json::to_string_pretty(&status)?
    } else {
        describe(&status).join("\n")
    })?)
}

pub fn set_override(
    config: &Path,
    OverrideArgs { action, power_w, duration }: OverrideArgs,
) -> anyhow::Result<()> {
    let action = match action {
        Choice::Charge => Action::Charge,
        Choice::Discharge => Action::Discharge,
        Choice::Hold => Action::Hold,
        Choice::Clear => {
            ask_daemon::<()>(config, Request::Change(Change::ClearOverride))?;
            return Ok(print("No override is in force.")?);
        }
    };
    crate::control::check_override(action, power_w, duration.0)
        .map_err(|error| Mistake(error.to_string()))?;
    ask_daemon::<()>(
        config,
        Request::Change(Change::Override { action, power_w, duration: duration.0 }),
    )?;
    let status: Status = ask_daemon(config, Request::Status)?;
    let control = status.control.unwrap_or_default();
    let caveat = (control.state != "active")
        .then(|| format!("Control is {} now: {}", words(&control.state), control.reason));
    let said = format!(
        "The override ends in {}. The battery's limits still apply.",
        humantime::format_duration(duration.0)
    );
    Ok([said].into_iter().chain(caveat).try_for_each(print)?)
}

pub fn resume(config: &Path) -> anyhow::Result<()> {
    ask_daemon::<()>(config, Request::Change(Change::Resume))?;
    Ok(print("Control resumes as soon as all is well.")?)
}

pub fn dismiss(config: &Path, key: Option<String>) -> anyhow::Result<()> {
    ask_daemon::<()>(config, Request::Change(Change::Dismiss { key }))?;
    Ok(print("Dismissed.")?)
}

fn words(name: &str) -> String {
    name.replace("fail_safe", "in fail-safe").replace('_', " ")
}

fn span(seconds: f64) -> String {
    humantime::format_duration(Duration::from_secs(seconds as u64)).to_string()
}

/// The power flows on one line.
pub fn flows(status: &Status) -> String {
    let show = |name: &str, label: &str, directions: Option<[&str; 2]>| {
        let Some(power_w) = status.signals.get(name)?.value else {
            return Some(format!("{label}      ?"));
        };
        let idle = power_w.abs() < 0.5;
        let direction = directions.map_or(String::new(), |words| {
            format!(" {:3}", if idle { "" } else { words[usize::from(power_w < 0.0)] })
        });
        Some(format!(
            "{label} {:>5.0} W{direction}",
            if directions.is_some() { power_w.abs() } else { power_w }
        ))
    };
    let soc = status
        .signals
        .get("soc_pct")
        .map(|soc| soc.value.map_or("SOC     ?".to_owned(), |pct| format!("SOC {pct:>5.1} %")));
    let parts = [
        show("pv_w", "PV", None),
        show("load_w", "load", None),
        show("grid_w", "grid", Some(["in", "out"])),
        show("battery_w", "battery", Some(["out", "in"])),
        soc,
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" | ")
}

/// What control decided, and why.
pub fn decision(control: &ControlStatus) -> String {
    let Some(who) = control
        .decided_by
        .as_ref()
        .filter(|_| ["active", "dry_run"].contains(&control.state.as_str()))
    else {
        return format!("{}: {}", words(&control.state), control.reason);
    };
    let power = match (control.applied_w, control.asked_w, &control.mode) {
        (Some(power_w), _, Some(mode)) => format!(" sets {} to {power_w:.0} W", words(mode)),
        (_, Some(power_w), _) => format!(" asks for {power_w:.0} W"),
        _ => String::new(),
    };
    let limit = control
        .limited_by
        .as_ref()
        .map(|limit| format!(" (limited by: {limit})"))
        .unwrap_or_default();
    let dry = if control.state == "dry_run" { "dry run: " } else { "" };
    format!("{dry}{who}{power}{limit}: {}", control.reason)
}

fn describe(status: &Status) -> Vec<String> {
    let mut lines = vec![format!(
        "{}: wattloop {}, running for {}",
        status.site,
        status.version,
        span(status.uptime_s)
    )];
    let mut add = |label: &str, text: String| lines.push(format!("{label:10}{text}"));
    for problem in &status.problems {
        let ProblemStatus { key, source, .. } = problem;
        let since = span((status.time - problem.since).as_seconds_f64().max(0.0));
        let note = if problem.dismissible {
            format!("{since} ago; `wattloop dismiss {key}` ends this")
        } else {
            format!("{key}, for {since}")
        };
        let text = problem.text.replace('\n', &format!("\n{:10}", ""));
        add(
            if problem.level >= 2 { "PROBLEM" } else { "Warning" },
            format!("{source} ({note}): {text}"),
        );
    }
    add("Power", flows(status));
    match &status.control {
        Some(control) => {
            control_lines(control).into_iter().for_each(|(label, text)| add(label, text))
        }
        None => add("Control", "none: this site only logs".to_owned()),
    }
    status.devices.iter().for_each(|device| add("Device", device_line(device)));
    for bus in &status.buses {
        add(
            "Bus",
            format!(
                "{}: {}",
                bus.name,
                if bus.connected {
                    format!("{:.0} % load", bus.load_pct)
                } else {
                    "not connected".to_owned()
                }
            ),
        );
    }
    let losses = |lost: u64| if lost > 0 { format!("; {lost} values lost") } else { String::new() };
    let journal = &status.journal;
    add(
        "Journal",
        format!("{:.1} MB{}", journal.size_bytes as f64 / 1e6, losses(journal.lost_values)),
    );
    for output in &status.outputs {
        add(
            "InfluxDB",
            format!(
                "{}: {} values waiting{}",
                output.name,
                output.backlog_values,
                losses(output.lost_values)
            ),
        );
    }
    lines
}

fn control_lines(control: &ControlStatus) -> Vec<(&'static str, String)> {
    let inverter = match control.inverter_state {
        InverterState::Forced => "in a forced mode",
        InverterState::Safe => "in its safe mode",
        InverterState::Owner => "in its owner's mode",
        InverterState::Unknown => "its mode is not known",
    };
    let mut lines = vec![("Control", decision(control)), ("Inverter", inverter.to_owned())];
    lines.extend(
        control
            .manual
            .iter()
            .map(|manual| ("Override", format!("ends in {}", span(manual.remaining_s)))),
    );
    for strategy in control
        .strategies
        .iter()
        .filter(|strategy| Some(&strategy.name) != control.decided_by.as_ref())
    {
        let said = strategy
            .error
            .as_ref()
            .map_or(strategy.reason.clone(), |error| format!("failed: {error}"));
        lines.push((
            "Strategy",
            format!("{}{}: {said}", strategy.name, if strategy.shadow { " (shadow)" } else { "" }),
        ));
    }
    let gap = control
        .max_feed_gap_s
        .map(|gap_s| format!(", longest feed gap {gap_s:.2} s"))
        .unwrap_or_default();
    let flash =
        format!("{} of {} flash writes in 24 h", control.flash_writes, control.flash_budget);
    lines.push((
        "Cycle",
        format!(
            "{} s, {} of {} missed{gap}; {flash}",
            control.cycle_s,
            control.missed_cycles,
            control.cycles + control.missed_cycles
        ),
    ));
    lines
}

fn device_line(device: &DeviceStatus) -> String {
    let errors = device
        .errors
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(kind, count)| format!("{count} {kind}"));
    let counts: Vec<_> =
        [format!("{} requests", device.requests)].into_iter().chain(errors).collect();
    let faults =
        (!device.faults.is_empty()).then(|| format!("FAULT: {}", device.faults.join(", ")));
    let state = if device.online { "online" } else { "offline" };
    let parts = [
        Some(format!("{} ({}): {state}", device.name, device.profile)),
        Some(counts.join(", ")),
        device.problem.clone(),
        faults,
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}
