//! `wattloop simulate`: serves a simulated house until it is told to stop.

use std::io::{self, BufRead, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::value_parser;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use crate::bus::capture::Capture;
use crate::common::clock::Stamp;
use crate::common::source::Mistake;
use crate::config::units::Span;
use crate::sim::wire::{self, Framing, Line, Pty, Timing, Trace};
use crate::sim::{House, World};

/// The sun is up whatever the real hour, so that a PV inverter answers.
const STARTING_HOUR: f64 = 11.0;
const MAX_LINE_BYTES: u64 = 1024;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("device").required(true),
    group = clap::ArgGroup::new("transport").required(true),
    after_help = "While it runs, type lines such as `load 2500`, `pv 0`, `silence` or `state`."
)]
pub struct Args {
    /// A built-in profile's name, or the path of your own
    #[arg(long, value_name = "NAME", group = "device")]
    profile: Option<String>,
    /// Serve the registers of this file from `wattloop capture`
    #[arg(long, value_name = "FILE", group = "device")]
    capture: Option<PathBuf>,
    /// Serve Modbus TCP here; port 0 picks a free one
    #[arg(long, value_name = "ADDR", group = "transport", value_parser = socket_address)]
    tcp: Option<SocketAddr>,
    /// Serve RTU on a pseudo-terminal, linked at this path
    #[arg(long, value_name = "PATH", group = "transport")]
    pty: Option<PathBuf>,
    /// Serve RTU frames over TCP here
    #[arg(long, value_name = "ADDR", group = "transport", value_parser = socket_address)]
    rtu_over_tcp: Option<SocketAddr>,
    /// The unit id [default: the device's usual one]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    unit: Option<u8>,
    /// Another device of the same house, on the same line
    #[arg(long, value_name = "PROFILE@UNIT", value_parser = profile_at_unit)]
    also: Vec<(String, Option<u8>)>,
    /// Take as long as a serial line of this speed
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(300..))]
    baud: Option<u32>,
    /// How long a device takes to answer
    #[arg(long, value_name = "DURATION", default_value = "0ms")]
    latency: Span,
    /// Serve this many separate houses, all but the first on free ports
    #[arg(long, value_name = "N", default_value = "1", conflicts_with = "pty")]
    #[arg(value_parser = value_parser!(u16).range(1..=500))]
    count: u16,
    /// Print a JSON line for each request
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    house: Box<HouseArgs>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The house")]
struct HouseArgs {
    /// A fixed load [default: a daily pattern]
    #[arg(long, value_name = "W", value_parser = watts)]
    load_w: Option<f64>,
    /// A fixed available PV power [default: a daily pattern]
    #[arg(long, value_name = "W", value_parser = watts)]
    pv_w: Option<f64>,
    /// The battery's charge at the start
    #[arg(long, value_name = "PCT", default_value = "50", value_parser = percent)]
    soc_pct: f64,
    /// The time constant with which the battery follows its target
    #[arg(long, value_name = "DURATION", default_value = "300ms")]
    battery_lag: Span,
    /// The inverter has no BMS of its own, and needs both feeds
    #[arg(long)]
    bms_from_ems: bool,
    /// How long the inverter goes without a feed before it protects itself
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    feed_timeout: Span,
}

pub fn run(_config: &Path, args: Args) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let lines: Vec<_> =
            (0..args.count).map(|index| args.line(index)).collect::<Result<_, _>>()?;
        let _pty = args.serve(&lines)?;
        std::thread::Builder::new().name("sim-console".into()).spawn(move || console(&lines))?;
        tokio::select! {
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    })
}

impl HouseArgs {
    fn build(&self, seed: u64) -> House {
        let mut house = House::new(seed, Stamp::now().unix_us);
        house.utc_offset_s = chrono::Local::now().offset().local_minus_utc();
        house.pretend_hour(STARTING_HOUR);
        if let Some(load_w) = self.load_w {
            house.fix_load(load_w);
        }
        house.fixed_pv_w = self.pv_w;
        house.battery.soc_pct = self.soc_pct;
        house.battery.lag = self.battery_lag.0;
        house
    }
}

impl Args {
    fn line(&self, index: u16) -> Result<Arc<Line>, Mistake> {
        let mut world = World::new(self.house.build(index.into()));
        if let Some(profile) = &self.profile {
            world.add(profile, self.unit)?;
        }
        if let Some(path) = &self.capture {
            world.add_capture(&Capture::load(path)?, self.unit)?;
        }
        for (profile, unit) in &self.also {
            world.add(profile, *unit)?;
        }
        world.set_feed_timeout(self.house.feed_timeout.0);
        if self.house.bms_from_ems {
            world.take_bms_from_ems()?;
        }
        let observer = move |trace: &Trace| {
            let mut trace = json!(trace);
            trace["house"] = index.into();
            print(&trace);
        };
        let timing = Timing { baud: self.baud, latency: self.latency.0 };
        Ok(Line::new(world, timing, self.trace.then(|| Box::new(observer) as _)))
    }

    fn serve(&self, lines: &[Arc<Line>]) -> anyhow::Result<Option<Pty>> {
        let announce = |line: &Line, place: String| {
            let units: Vec<_> = line.world().devices().iter().map(|device| device.unit).collect();
            print(&json!({ "listening": place, "units": units }));
        };
        if let Some(mut address) = self.tcp.or(self.rtu_over_tcp) {
            let framing = if self.tcp.is_some() { Framing::Tcp } else { Framing::Rtu };
            for line in lines {
                let bound = wire::listen(line, address, framing).with_context(|| {
                    format!("cannot listen on {address} (port 0 picks a free one)")
                })?;
                announce(line, bound.to_string());
                address.set_port(0);
            }
        }
        let Some(link) = &self.pty else { return Ok(None) };
        let pty = Pty::serve(&lines[0], link)?;
        announce(&lines[0], link.display().to_string());
        Ok(Some(pty))
    }
}

/// Gives each line of stdin to every house, and prints the first one's answer.
fn console(lines: &[Arc<Line>]) -> io::Result<()> {
    let mut stdin = io::stdin().lock();
    loop {
        // Reading a terminal from a background job would stop the whole process.
        while rustix::termios::tcgetpgrp(&stdin).is_ok_and(|job| job != rustix::process::getpgrp())
        {
            std::thread::sleep(Duration::from_millis(500));
        }
        let mut bytes = Vec::new();
        let length = stdin.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let text = text.trim_start_matches('\u{feff}').trim();
        if length == 0 {
            return Ok(());
        } else if length as u64 == MAX_LINE_BYTES && !bytes.ends_with(b"\n") {
            stdin.skip_until(b'\n')?;
            print(&json!({ "ok": false, "error": format!("over {MAX_LINE_BYTES} bytes") }));
        } else if !text.is_empty() {
            let answers: Vec<_> = lines.iter().map(|line| wire::obey(line, text)).collect();
            print(&answers[0]);
        }
    }
}

/// The devices keep answering when nobody reads this any more.
fn print(line: &Value) {
    io::stdout().write_all(format!("{line}\n").as_bytes()).ok();
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.ok_or_else(|| "write a host and a port, like 127.0.0.1:5020".to_owned())
}

fn profile_at_unit(text: &str) -> Result<(String, Option<u8>), String> {
    match text.rsplit_once('@').map(|(profile, unit)| (profile, unit.parse())) {
        None => Ok((text.to_owned(), None)),
        Some((profile, Ok(unit @ 1..))) => Ok((profile.to_owned(), Some(unit))),
        Some(_) => Err("the unit is 1 to 255, as in eastron-sdm630@1".to_owned()),
    }
}

fn watts(text: &str) -> Result<f64, String> {
    wire::number(text, wire::POWER_W)
}

fn percent(text: &str) -> Result<f64, String> {
    wire::number(text, 0.0..=100.0)
}
