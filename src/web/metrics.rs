//! The status in Prometheus's text format. A missing or stale value has no sample.

use std::fmt::Write;

use crate::status::{ControlStatus, DeviceStatus, InverterState, SignalStatus, Status};

const STATES: [&str; 7] =
    ["starting", "active", "dry_run", "fail_safe", "yielded", "blocked", "released"];

#[derive(Default)]
struct Text {
    out: String,
    name: &'static str,
}

fn flag(holds: bool) -> f64 {
    u8::from(holds).into()
}

impl Text {
    /// Opens a family, which is a counter if its name says so.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(self.out, "# HELP wattloop_{name} {help}\n# TYPE wattloop_{name} {kind}").ok();
        self.name = name;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Into<Option<f64>>) {
        let Some(value) = value.into().filter(|value| value.is_finite()) else { return };
        write!(self.out, "wattloop_{}", self.name).ok();
        for (index, (key, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            write!(self.out, "{}{key}=\"{text}\"", if index == 0 { '{' } else { ',' }).ok();
        }
        let close = if labels.is_empty() { "" } else { "}" };
        writeln!(self.out, "{close} {}", ryu::Buffer::new().format_finite(value)).ok();
    }

    fn one(&mut self, value: impl Into<Option<f64>>) {
        self.sample(&[], value);
    }

    fn each<'a, V: Into<Option<f64>>>(
        &mut self,
        key: &str,
        all: impl Iterator<Item = (&'a str, V)>,
    ) {
        all.for_each(|(label, value)| self.sample(&[(key, label)], value));
    }
}

pub fn render(status: &Status, signals: impl Fn(&str) -> Option<Vec<SignalStatus>>) -> String {
    let mut text = Text::default();
    site(&mut text, status);
    status.control.iter().for_each(|status| control(&mut text, status));
    devices(&mut text, &status.devices);
    text.family("device_signal", "A device's own signal, in the vendor's sign.");
    for device in &status.devices {
        for signal in signals(&device.name).unwrap_or_default() {
            let unit = signal.unit.as_deref().unwrap_or_default();
            let labels = [("device", &*device.name), ("signal", &signal.name), ("unit", unit)];
            text.sample(&labels, signal.value.and_then(|value| value.number()));
        }
    }
    plumbing(&mut text, status);
    text.out
}

fn site(text: &mut Text, status: &Status) {
    let ending = |suffix| {
        let all = status.signals.iter();
        all.filter_map(move |(name, signal)| Some((name.strip_suffix(suffix)?, signal.value)))
    };
    text.family("info", "The site's name and the version.")
        .sample(&[("site", &status.site), ("version", &status.version)], 1.0);
    text.family("uptime_seconds", "Time since the start.").one(status.uptime_s);
    text.family("stalled", "1 while the cycle is stalled.").one(flag(status.stalled.is_some()));
    text.family("problems", "Problems that stand now.").one(status.problems.len() as f64);
    text.family("problem", "The level of each: 1 a warning, 2 an error.");
    for problem in &status.problems {
        text.sample(
            &[("key", &problem.key), ("source", &problem.source)],
            f64::from(problem.level),
        );
    }
    text.family("clock_set", "1 once the clock can be believed.").one(flag(status.clock_set));
    text.family("power_watts", "Site power. Import and discharge are positive.")
        .each("signal", ending("_w"));
    text.family("energy_kwh_total", "Site energy.").each("signal", ending("_kwh"));
    text.family("soc_percent", "The battery's state of charge.")
        .one(status.signals.get("soc_pct").and_then(|soc| soc.value));
}

fn control(text: &mut Text, control: &ControlStatus) {
    text.family("control_state", "1 for the state that control is in.")
        .each("state", STATES.into_iter().map(|state| (state, flag(state == control.state))));
    let is_shown = |state: InverterState| (state.key(), flag(state == control.inverter_state));
    text.family("inverter_state", "1 for the inverter's state, as last read back.")
        .each("state", InverterState::ALL.into_iter().map(is_shown));
    text.family("control_asked_watts", "The setpoint asked for.").one(control.asked_w);
    text.family("control_applied_watts", "The setpoint after limits.").one(control.applied_w);
    text.family("control_cycles_total", "Cycles run.").one(control.cycles as f64);
    text.family("control_missed_cycles_total", "Cycles missed.").one(control.missed_cycles as f64);
    text.family("override_remaining_seconds", "0 without an override.")
        .one(control.manual.as_ref().map_or(0.0, |manual| manual.remaining_s));
    text.family("feed_gap_seconds", "Time between watchdog feeds.").one(control.feed_gap_s);
    text.family("feed_gap_max_seconds", "The longest gap so far.").one(control.max_feed_gap_s);
    text.family("flash_writes", "Flash writes in 24 hours.").one(f64::from(control.flash_writes));
    text.family("flash_budget", "Flash writes allowed.").one(f64::from(control.flash_budget));
    let strategies = control.strategies.iter();
    text.family("strategy_failing", "1 while a strategy fails.")
        .each("strategy", strategies.clone().map(|s| (&*s.name, flag(s.error.is_some()))));
    text.family("strategy_metric", "A figure that a strategy reports.");
    for strategy in strategies {
        for (name, value) in &strategy.metrics {
            text.sample(&[("strategy", &strategy.name), ("metric", name)], *value);
        }
    }
}

fn devices(text: &mut Text, devices: &[DeviceStatus]) {
    let mut family = |name, help, value: fn(&DeviceStatus) -> Option<f64>| {
        text.family(name, help).each("device", devices.iter().map(|d| (&*d.name, value(d))));
    };
    family("device_online", "1 while a device answers.", |d| Some(flag(d.online)));
    family("device_faults", "Faults that are raised.", |d| Some(d.faults.len() as f64));
    family("device_requests_total", "Requests sent.", |d| Some(d.requests as f64));
    family("device_skipped_polls_total", "Polls skipped.", |d| Some(d.skipped_polls as f64));
    family("device_latency_seconds", "Time to answer.", |d| Some(d.latency_ms? / 1000.0));
    text.family("device_errors_total", "Failed requests.");
    for device in devices {
        for (kind, count) in &device.errors {
            text.sample(&[("device", &device.name), ("kind", kind)], *count as f64);
        }
    }
}

fn plumbing(text: &mut Text, Status { buses, journal, outputs, .. }: &Status) {
    text.family("bus_connected", "1 while a bus is open.")
        .each("bus", buses.iter().map(|bus| (&*bus.name, flag(bus.connected))));
    text.family("bus_load_ratio", "The share of time that a bus is busy.")
        .each("bus", buses.iter().map(|bus| (&*bus.name, bus.load_pct / 100.0)));
    text.family("journal_size_bytes", "Disk in use.").one(journal.size_bytes as f64);
    text.family("journal_stored_values_total", "Values stored.").one(journal.stored_values as f64);
    text.family("journal_lost_values_total", "Values lost.").one(journal.lost_values as f64);
    text.family("journal_failing", "1 during a problem.").one(flag(journal.problem.is_some()));
    text.family("output_backlog_values", "Values waiting for delivery.")
        .each("output", outputs.iter().map(|o| (&*o.name, o.backlog_values as f64)));
    text.family("output_delivered_values_total", "Values delivered.")
        .each("output", outputs.iter().map(|o| (&*o.name, o.delivered_values as f64)));
    text.family("output_lost_values_total", "Values refused, or expired before delivery.")
        .each("output", outputs.iter().map(|o| (&*o.name, o.lost_values as f64)));
    text.family("output_failing", "1 during a problem.")
        .each("output", outputs.iter().map(|o| (&*o.name, flag(o.problem.is_some()))));
}
