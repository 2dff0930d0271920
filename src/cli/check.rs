//! `wattloop check`: validates everything, and shows what each bus will carry.

use std::path::Path;
use std::time::{Duration, Instant};

use super::logging::print;
use crate::bus::{Station, Wire};
use crate::common::printable;
use crate::config::{Config, DeviceConfig};
use crate::daemon::verify::Report;
use crate::daemon::{self, strategies};
use crate::outlook::Outlooks;
use crate::plugin::Host;
use crate::profile::{Assignment, FeedKind, Follow, SignalId};
use crate::site::Cadence;
use crate::{mqtt, output, web};

#[derive(clap::Args)]
pub struct Args {
    /// Also test the connection to each device and each InfluxDB
    #[arg(long)]
    connect: bool,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    if config.devices.is_empty() && config.battery.is_none() {
        let help =
            "a logger needs a [bus.NAME] and a [device.NAME] table; a backtest needs [battery]";
        return Err(config
            .source
            .mistake(&[], "the site file describes nothing to do", help)
            .into());
    }
    strategies::check(&config, &Host::new(None)?)?;
    Outlooks::check(&config)?;
    output::check(&config)?;
    web::check(&config)?;
    mqtt::check(&config)?;
    let mut lines = vec![format!(
        "Site {} ({}), with its data in {}",
        config.name,
        config.timezone,
        config.data_dir.display()
    )];
    for (bus, scheduler) in config.buses.iter().zip(daemon::schedulers(&config, Instant::now())) {
        let speed = bus.baud.map_or(String::new(), |baud| format!(" at {baud} baud"));
        lines.push(format!("\nBus {}: {}{speed}", bus.name, bus.endpoint));
        let mut load = Load::default();
        for mut station in scheduler.stations {
            // Before the probe, any known layout gives the right times.
            station.register_map.set_placements(station.config.profile.likely_placements());
            lines.extend(device(&config, &station, Wire::of(bus), &mut load));
        }
        lines.extend(load.describe(&config));
    }
    lines.push(format!("\n{}", control(&config)));
    if config.wiring.inverter.is_some() {
        lines.push(match Report::in_force(&config) {
            Some(report) => format!("Verified on {}.", report.time.date_naive()),
            None => "Unverified: `wattloop verify` has not passed with these devices and settings."
                .to_owned(),
        });
    }
    lines.extend(config.wiring.controlled().map(|id| if_the_box_dies(&config.devices[id])));
    let follows = config.control.as_ref().is_some_and(|own| own.follow == Follow::Inverter);
    if follows {
        lines.push("Plain self-consumption is left to the inverter's own mode.".to_owned());
    } else if config.wiring.controlled().any(|id| config.devices[id].profile.commands_settings()) {
        lines.push("Warning: each new setpoint wears this inverter's flash, so a strategy that follows the load will use up `flash_writes_per_day`.".to_owned());
    }
    print(lines.join("\n"))?;
    if args.connect {
        connect(&config)?;
    }
    Ok(print(format!("{} is valid.", config.source.name))?)
}

#[derive(Default)]
struct Load {
    share: f64,
    per_cycle: Duration,
    is_filled: bool,
}

impl Load {
    fn describe(&self, config: &Config) -> Vec<String> {
        let filled = if self.is_filled { ", and \"max\" takes the rest" } else { "" };
        let mut lines = vec![format!("  Bus load: {:.0} %{filled}", 100.0 * self.share)];
        let cycle = config.control.as_ref().map_or(Duration::MAX, |control| control.cycle.0);
        if self.per_cycle.as_secs_f64() > 0.9 * cycle.as_secs_f64() {
            lines.push(format!(
                "  Warning: control needs {} ms of each cycle; choose a longer `cycle`.",
                self.per_cycle.as_millis()
            ));
        } else if self.share > 1.0 {
            lines.push("  Warning: this is more than the line carries, so some polls will be skipped. Control goes first.".to_owned());
        }
        lines
    }
}

fn device(config: &Config, station: &Station, wire: Wire, load: &mut Load) -> Vec<String> {
    let (own, cost) = (&station.config, station.cost());
    let commands = own.profile.commands.keys().map(|kind| kind.key().to_owned());
    let takes: Vec<_> = commands
        .chain(own.profile.feeds.keys().map(|feed| format!("{} feed", feed.key())))
        .collect();
    let takes =
        if takes.is_empty() { String::new() } else { format!("; takes {}", takes.join(", ")) };
    let mut lines = vec![format!(
        "  {}: unit {}, {} ({}){takes}",
        own.name, own.unit, own.profile.name, own.profile.description
    )];
    let mut reads = |when: String, signals: &[SignalId]| {
        let blocks = station.register_map.plan(signals.iter().copied(), cost);
        let time: Duration = blocks.iter().map(|block| cost.of(block.extent)).sum();
        let list: Vec<_> = blocks
            .iter()
            .map(|block| format!("{}+{}", block.extent.start, block.extent.count()))
            .collect();
        lines.push(format!(
            "    {when:11} {:3} signals, {:2} reads, {:4} ms: {}",
            signals.len(),
            blocks.len(),
            time.as_millis(),
            list.join(" ")
        ));
        time
    };
    let (inputs, control) = (Cadence::of(config, station.id).inputs, config.control.as_ref());
    let mut per_cycle =
        if inputs.is_empty() { Duration::ZERO } else { reads("each cycle".to_owned(), &inputs) };
    for (period, signals) in station.polls.periods() {
        let when = if period.is_zero() {
            "max".to_owned()
        } else {
            format!("every {}", humantime::format_duration(period))
        };
        let time = reads(when, signals);
        load.is_filled |= period.is_zero();
        load.share += if period.is_zero() { 0.0 } else { time.div_duration_f64(period) };
    }
    if let Some(control) = control.filter(|_| config.wiring.controlled().any(|id| id == station.id))
    {
        let registers = |set: &Assignment| {
            own.profile.signals[set.signal].registers().map_or(0, |r| u32::from(r.codec.count))
        };
        let feeds = [(FeedKind::Meter, control.feed_meter), (FeedKind::Bms, control.feed_bms)];
        let fed =
            feeds.iter().filter(|(_, on)| *on).filter_map(|(kind, _)| own.profile.feeds.get(kind));
        // A setpoint and its confirmation, and then the feeds.
        let lengths =
            [2, 1].into_iter().chain(fed.map(|feed| 2 + feed.iter().map(registers).sum::<u32>()));
        let time: Duration =
            lengths.map(|length| wire.read_time(length) + station.overhead()).sum();
        lines.push(format!(
            "    each cycle  writes and their confirmation, {} ms",
            time.as_millis()
        ));
        per_cycle += time;
    }
    load.share += control.map_or(0.0, |control| per_cycle.div_duration_f64(control.cycle.0));
    load.per_cycle += per_cycle;
    lines
}

fn control(config: &Config) -> String {
    let name = |strategy: &crate::config::control::StrategyConfig| {
        format!("{}{}", strategy.name(), if strategy.shadow { " (shadow)" } else { "" })
    };
    let names: Vec<_> = strategies::configured(config).iter().map(name).collect();
    let strategies =
        if names.is_empty() { "no strategy".to_owned() } else { names.join(", then ") };
    match config.control.as_ref().zip(config.wiring.inverter) {
        Some((control, id)) => format!(
            "Controls {} every {} with {strategies}.",
            config.devices[id].name,
            humantime::format_duration(control.cycle.0)
        ),
        None => "Only logs: nothing is written to any device.".to_owned(),
    }
}

fn if_the_box_dies(device: &DeviceConfig) -> String {
    let profile = &device.profile;
    let fate = match (&profile.control.if_the_box_dies, profile.timeout()) {
        (Some(text), _) => printable(text, 400),
        (None, Some(timeout)) => {
            format!("its own time-out ends the last command within {} s", timeout.as_secs())
        }
        (None, None) => "it has no time-out, so the last command stays in force".to_owned(),
    };
    format!("If this box dies, {}: {fate}.", device.name)
}

fn connect(config: &Config) -> anyhow::Result<()> {
    let devices = (0..config.devices.len()).map(|id| {
        (format!("Device {}", config.devices[id].name), super::device::probe(config, id))
    });
    let outputs = config
        .influx
        .iter()
        .map(|(name, influx)| (format!("InfluxDB {name}"), output::probe(name, influx)));
    let mut failed = Vec::new();
    for (what, outcome) in devices.chain(outputs) {
        match outcome {
            Ok(said) => print(format!("{what}: {said}"))?,
            Err(error) => failed.push(format!("{what}: {error:#}")),
        }
    }
    anyhow::ensure!(failed.is_empty(), "{}", failed.join("\n"));
    Ok(())
}
