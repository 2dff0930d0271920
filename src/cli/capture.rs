//! `wattloop capture`: a device's registers as one JSON file, for a report or a new profile.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};

use super::device::Direct;
use super::logging::print;
use super::search::Target;
use crate::bus::Extent;
use crate::bus::capture::{Capture, Places, Reader};
use crate::common::durable;
use crate::common::source::Mistake;
use crate::config::{BusConfig, Config, DeviceConfig};
use crate::daemon::socket::{Request, ask};
use crate::daemon::{access, runtime};
use crate::profile::{self, Profile, Table};

/// Short enough for every device with a profile, and a refusal then loses little.
const PIECE: u16 = 16;
const MOST_REGISTERS: u32 = 5000;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("which").required(true).args(["device", "serial", "tcp", "rtu_over_tcp", "solarman", "udp"])))]
pub struct Args {
    /// A device of the site file. For one that `init` does not know, give its port or host instead
    #[arg(conflicts_with_all = ["unit", "baud"])]
    device: Option<String>,
    #[command(flatten)]
    target: Target,
    /// Also read these, such as 30000-30100 or input:0x100-0x17F
    #[arg(long, value_name = "RANGE", value_parser = range)]
    registers: Vec<Extent>,
    /// The file to write [default: stdout, or capture.json if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    let capture = match &args.device {
        Some(name) => of_device(&Config::load(config)?, name, &args.registers)?,
        None => of_target(&args.target, &args.registers)?,
    };
    ensure!(!capture.is_empty(), "it has refused every read; name its registers with --registers");
    let json = serde_json::to_string_pretty(&capture)?;
    let at_terminal = std::io::stdout().is_terminal().then(|| PathBuf::from("capture.json"));
    let Some(path) = args.output.or(at_terminal) else { return Ok(print(json)?) };
    durable::replace(&path, (json + "\n").as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))?;
    let count = capture.holding.len() + capture.input.len();
    Ok(print(format!(
        "Saved {count} registers to {}, with the serial numbers replaced.",
        path.display()
    ))?)
}

fn of_device(config: &Config, name: &str, ranges: &[Extent]) -> anyhow::Result<Capture> {
    let device = &config.devices[config.device_id(name).map_err(Mistake)?];
    let is_running = ask::<serde_json::Value>(&config.data_dir, &Request::Status)?.is_some();
    let captured = if is_running {
        let mut read = async |extent| {
            let answer =
                ask(&config.data_dir, &Request::Registers { device: name.to_owned(), extent });
            answer.map_err(|error| format!("{error:#}"))?.ok_or("the daemon has stopped".to_owned())
        };
        runtime()?.block_on(known(device, ranges, &mut read))
    } else {
        runtime()?.block_on(directly(&config.buses[device.bus], device, ranges))
    };
    captured.map_err(|cause| anyhow!("{name}: {cause}"))
}

async fn directly(
    bus: &BusConfig,
    device: &DeviceConfig,
    ranges: &[Extent],
) -> Result<Capture, String> {
    let mut port = Direct::on(bus, device.clone(), false).await?;
    let mut read = async |extent| access::read_registers(&device.profile, extent, &mut port).await;
    known(device, ranges, &mut read).await
}

async fn known(
    device: &DeviceConfig,
    ranges: &[Extent],
    read: &mut impl Reader,
) -> Result<Capture, String> {
    let mut capture = empty(device.unit);
    // The path of a profile of one's own may tell who one is.
    capture.profile = device.profile.name.rsplit('/').next().map(str::to_owned);
    let places = capture.add_device(device, read).await?;
    for range in ranges {
        capture.add_range(*range, PIECE, read).await?;
    }
    capture.replace_serials(&places);
    Ok(capture)
}

fn of_target(target: &Target, ranges: &[Extent]) -> anyhow::Result<Capture> {
    let (bus, survey) = target.search(None)?;
    let at = |unit, profile: &Arc<Profile>| DeviceConfig {
        unit,
        ..DeviceConfig::new("it", 0, profile.clone())
    };
    let captured = match (&survey.found[..], &survey.unknown[..]) {
        ([found], []) => {
            runtime()?.block_on(directly(&bus, &at(found.unit, &found.profile), ranges))
        }
        ([], [unknown]) => {
            let devices: Vec<_> =
                unknown.answers.iter().map(|(profile, ..)| at(unknown.unit, profile)).collect();
            runtime()?.block_on(unknown_device(&bus, unknown.unit, &devices, ranges))
        }
        _ => {
            let units = survey
                .found
                .iter()
                .map(|own| own.unit)
                .chain(survey.unknown.iter().map(|own| own.unit));
            bail!(Mistake(format!(
                "the units {:?} answer; choose one with --unit",
                units.collect::<Vec<_>>()
            )));
        }
    };
    captured.map_err(anyhow::Error::msg)
}

/// Reads it as each of the devices whose first read it has answered.
async fn unknown_device(
    bus: &BusConfig,
    unit: u8,
    devices: &[DeviceConfig],
    ranges: &[Extent],
) -> Result<Capture, String> {
    let plain = DeviceConfig {
        unit,
        ..DeviceConfig::new("it", 0, Arc::new(profile::blank().map_err(|mistake| mistake.0)?))
    };
    let mut port = Direct::on(bus, plain.clone(), false).await?;
    let mut read = async |extent| access::read_registers(&plain.profile, extent, &mut port).await;
    let (mut capture, mut serials) = (empty(unit), Vec::new());
    for range in ranges {
        capture.add_range(*range, PIECE, &mut read).await?;
    }
    for device in devices {
        serials.extend(capture.add_device(device, &mut read).await?.serials);
    }
    capture.replace_serials(&Places { serials, public: Vec::new() });
    Ok(capture)
}

fn empty(unit: u8) -> Capture {
    let source =
        concat!("wattloop ", env!("CARGO_PKG_VERSION"), ", with the serial numbers replaced");
    Capture { source: source.to_owned(), unit, ..Capture::default() }
}

fn range(text: &str) -> Result<Extent, String> {
    let (table, addresses) = match text.split_once(':') {
        Some(("input", addresses)) => (Table::Input, addresses),
        Some(("holding", addresses)) => (Table::Holding, addresses),
        _ => (Table::Holding, text),
    };
    let address = |text: &str| u16::try_from(profile::integer(text.trim())?).ok();
    let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
    match address(first).zip(address(last)) {
        Some((first, last)) if first <= last && u32::from(last - first) < MOST_REGISTERS => {
            Ok(Extent::new(table, first, last - first + 1))
        }
        _ => Err(format!(
            "write FIRST-LAST or input:FIRST-LAST, of at most {MOST_REGISTERS} registers from 0 to 65535"
        )),
    }
}
