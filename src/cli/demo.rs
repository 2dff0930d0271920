//! `wattloop demo`: the real daemon against a simulated house on a loopback port.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Context;
use chrono::Timelike;

use super::logging::print;
use super::status::{decision, flows};
use crate::common::clock::{Stamp, micros};
use crate::common::point::{Name, Point, Series, Value};
use crate::common::source::{Mistake, Source};
use crate::common::span::Span;
use crate::config::Config;
use crate::daemon::{self, Handle, Options};
use crate::journal::Journal;
use crate::sim::wire::{self, Framing, Line, Timing};
use crate::sim::{House, World};
use crate::status::Daemon;

const SITE_FILE: &str = include_str!("demo.toml");
const USUAL_PAGE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8470);
const FREE_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const HISTORY_STEP: Duration = Duration::from_secs(60);
const LONGEST_HISTORY: Duration = Duration::from_secs(3 * 366 * 86_400);
/// The house stands where it is this hour now, so that the sun is always up.
const LOCAL_HOUR: i32 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// Where to serve the page [default: 127.0.0.1:8470, or a free port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// How much simulated history to start with
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    history: Span,
    /// Keep the data in this new folder [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.history.0 > LONGEST_HISTORY {
        return Err(Mistake("--history is at most three years".to_owned()).into());
    }
    let temporary =
        || std::env::temp_dir().join(format!("wattloop-demo-{:08x}", fastrand::u32(..)));
    let data_dir = args.data_dir.clone().unwrap_or_else(temporary);
    // Only a new folder will do: simulated history must never end up in a real journal.
    fs::create_dir(&data_dir)
        .with_context(|| format!("cannot create the new folder {}", data_dir.display()))?;
    let outcome = show(&args, &data_dir);
    if args.data_dir.is_none() {
        fs::remove_dir_all(&data_dir).ok();
    }
    outcome
}

fn show(args: &Args, data_dir: &Path) -> anyhow::Result<()> {
    let now = Stamp::now();
    let offset_h = (LOCAL_HOUR - now.utc().hour() as i32 + 11).rem_euclid(24) - 11;
    let mut house = House::new(1, now.unix_us - micros(args.history.0));
    house.utc_offset_s = offset_h * 3600;
    let mut world = World::new(house);
    world.add("wattsonic-ems", None)?;
    world.add("eastron-sdm630", None)?;
    tracing::info!("simulating the last {} days", args.history.0.as_secs().div_ceil(86_400));
    Journal::open(data_dir, &Default::default())?.import(history(&mut world, now))?;
    let timing = Timing { baud: Some(9600), latency: Duration::from_millis(20) };
    let devices = wire::listen(&Line::new(world, timing, None), FREE_PORT, Framing::Tcp)?;
    let page = args.listen.unwrap_or(if TcpListener::bind(USUAL_PAGE).is_ok() {
        USUAL_PAGE
    } else {
        FREE_PORT
    });
    // These zones' signs are the reverse of their offsets.
    let text = SITE_FILE
        .replace("{zone}", &format!("Etc/GMT{:+}", -offset_h))
        .replace("{devices}", &devices.to_string())
        .replace("{page}", &page.to_string());
    let config = Config::parse(Source { name: "the demo".to_owned(), text }, data_dir)?;
    let daemon = daemon::start(config, Options { dry_run: false, simulated: true })?;
    print(
        "A simulated house, with a Wattsonic inverter and a meter on a 9600 baud line. Ctrl-C stops it.",
    )?;
    daemon
        .page()
        .into_iter()
        .try_for_each(|address| print(format!("The page: http://{address}/")))?;
    let handle = daemon.handle.clone();
    thread::Builder::new().name("narrator".into()).spawn(move || narrate(&handle))?;
    super::run::until_stopped(daemon)
}

/// The house's past, under the inverter's own self-consumption.
fn history(world: &mut World, until: Stamp) -> impl Iterator<Item = Point> {
    const FIELDS: [&str; 12] = [
        "grid_w",
        "battery_w",
        "inverter_w",
        "pv_w",
        "load_w",
        "soc_pct",
        "import_kwh",
        "export_kwh",
        "pv_kwh",
        "load_kwh",
        "charge_kwh",
        "discharge_kwh",
    ];
    let (series, names) = (Series::new("site", &[]), FIELDS.map(Name::from));
    let energy = |house: &House| {
        let total = &house.lifetime;
        [
            total.import_kwh,
            total.export_kwh,
            total.pv_kwh,
            total.load_kwh,
            total.charge_kwh,
            total.discharge_kwh,
        ]
    };
    let at_first = energy(&world.house);
    std::iter::from_fn(move || {
        (world.house.unix_us + micros(HISTORY_STEP) < until.unix_us)
            .then(|| world.advance(HISTORY_STEP))?;
        let (house, flows) = (&world.house, &world.house.flows);
        let powers =
            [flows.grid_w(), flows.battery_w, flows.inverter_w(), flows.pv_w, flows.load_w()]
                .map(f64::round);
        let totals = energy(house).into_iter().zip(at_first).map(|(kwh, first)| kwh - first);
        let others = [house.battery.soc_pct]
            .into_iter()
            .chain(totals)
            .map(|value| (value * 100.0).floor() / 100.0);
        let values = powers.into_iter().chain(others).map(|value| Value::Number(value + 0.0));
        Some(Point {
            series: series.clone(),
            at: Stamp { unix_us: house.unix_us, ..until },
            fields: names.iter().cloned().zip(values).collect(),
        })
    })
}

fn narrate(handle: &Arc<Handle>) {
    let mut last_reason = String::new();
    loop {
        thread::sleep(Duration::from_secs(1));
        let status = handle.status();
        let Some(control) = status.control.as_ref().filter(|control| control.state != "released")
        else {
            continue;
        };
        let reason = decision(control);
        let why =
            if reason == last_reason { String::new() } else { format!("\n          {reason}") };
        print(format!(
            "{}  {}{why}",
            status.time.with_timezone(&handle.config.timezone).format("%T"),
            flows(&status)
        ))
        .ok();
        last_reason = reason;
    }
}
