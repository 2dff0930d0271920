//! `wattloop init`: finds the devices on one port or host, and writes a site file that only logs.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};

use super::logging::print;
use crate::bus::discovery::{self, Found};
use crate::common::durable;
use crate::common::source::Mistake;
use crate::config::bus::{Parity, host_and_port};
use crate::config::{BusConfig, Endpoint};
use crate::daemon::runtime;
use crate::profile::{self, Kind, Profile};

/// The factory settings of the built-in devices, the most usual first.
const LINE_SETTINGS: [(u32, Parity); 5] = [
    (9600, Parity::None),
    (9600, Parity::Even),
    (2400, Parity::None),
    (19_200, Parity::None),
    (115_200, Parity::None),
];
/// Where WiFi modules speak RTU over TCP.
const DONGLE_PORT: u16 = 5743;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("where").required(true).args(["target", "serial", "tcp", "rtu_over_tcp"])))]
pub struct Args {
    /// A serial port such as /dev/ttyUSB0, or HOST[:PORT] to try both framings on
    target: Option<String>,
    #[arg(long, value_name = "PATH")]
    serial: Option<PathBuf>,
    /// Modbus TCP only
    #[arg(long, value_name = "HOST[:PORT]")]
    tcp: Option<String>,
    /// RTU over TCP only
    #[arg(long, value_name = "HOST[:PORT]")]
    rtu_over_tcp: Option<String>,
    /// Try only this baud rate
    #[arg(long, value_parser = clap::value_parser!(u32).range(300..=4_000_000))]
    baud: Option<u32>,
    /// Try only these unit ids
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u8).range(1..))]
    unit: Vec<u8>,
    /// Replace an existing site file
    #[arg(long)]
    force: bool,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    if config.exists() && !args.force {
        bail!(Mistake(format!(
            "{} exists; add --force to replace it, or name another file with -c",
            config.display()
        )));
    }
    let profiles: Vec<_> = profile::built_in_names()
        .map(|name| Profile::named(name).map(Arc::new))
        .collect::<Result<_, _>>()?;
    let (runtime, mut problems, mut has_opened) = (runtime()?, Vec::new(), false);
    for bus in candidates(&args)? {
        tracing::info!("trying {}", bus_keys(&bus).replace('\n', ", "));
        match runtime.block_on(discovery::search(&bus, &profiles, &args.unit)) {
            Ok(found) if found.is_empty() => has_opened = true,
            Ok(found) => {
                durable::replace(config, site_file(&bus, &found).as_bytes())
                    .with_context(|| format!("cannot write {}", config.display()))?;
                for Found { unit, profile, identity } in &found {
                    print(format!(
                        "Found {} at unit {unit}{}",
                        profile.name,
                        identity.in_brackets()
                    ))?;
                }
                return Ok(print(format!(
                    "Wrote {}, which only logs. Next: `wattloop check`, then `wattloop run`.",
                    config.display()
                ))?);
            }
            Err(problem) => problems.push(problem),
        }
    }
    match problems.first().filter(|_| !has_opened) {
        Some(problem) => bail!("{problem}"),
        None => bail!(
            "found no known device; check the wiring (A and B may be swapped), or name its --unit and --baud"
        ),
    }
}

fn candidates(args: &Args) -> Result<Vec<BusConfig>, Mistake> {
    let bus = |endpoint, baud, parity, timeout_ms| BusConfig {
        name: "main".to_owned(),
        endpoint,
        baud,
        parity,
        stop_bits: 1,
        timeout: Duration::from_millis(timeout_ms),
        logger_serial: None,
    };
    let is_path = |target: &&String| target.contains('/') || Path::new(target).exists();
    if let Some(path) =
        args.serial.clone().or_else(|| args.target.as_ref().filter(is_path).map(PathBuf::from))
    {
        let endpoint = Endpoint::Serial(lasting_name(&path));
        let settings = args.baud.map_or(LINE_SETTINGS.to_vec(), |baud| {
            vec![(baud, Parity::None), (baud, Parity::Even)]
        });
        return Ok(settings
            .into_iter()
            .map(|(baud, parity)| bus(endpoint.clone(), Some(baud), parity, 250))
            .collect());
    }
    let mut buses = Vec::new();
    if let Some(host) = args.tcp.as_ref().or(args.target.as_ref()) {
        buses.push(bus(
            Endpoint::Tcp(host_and_port(host).map_err(Mistake)?),
            args.baud,
            Parity::None,
            600,
        ));
    }
    if let Some(host) = args.rtu_over_tcp.as_ref().or(args.target.as_ref()) {
        let address = host_and_port(host).map_err(Mistake)?;
        let dongle = (address != *host).then(|| format!("{host}:{DONGLE_PORT}"));
        let rtu = |address| {
            bus(Endpoint::RtuOverTcp(address), args.baud.or(Some(9600)), Parity::None, 600)
        };
        buses.extend([address].into_iter().chain(dongle).map(rtu));
    }
    Ok(buses)
}

/// Adapters swap their `ttyUSB` numbers at boot, but not their names under `by-id`.
fn lasting_name(path: &Path) -> PathBuf {
    let port = path.canonicalize().ok();
    let mut links = std::fs::read_dir("/dev/serial/by-id")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let link = links.find(|link| port.is_some() && link.canonicalize().ok() == port);
    link.unwrap_or_else(|| std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
}

fn quoted(text: impl ToString) -> toml::Value {
    toml::Value::String(text.to_string())
}

fn bus_keys(bus: &BusConfig) -> String {
    let key = match bus.endpoint {
        Endpoint::Serial(_) => "serial",
        Endpoint::Tcp(_) => "tcp",
        Endpoint::RtuOverTcp(_) => "rtu_over_tcp",
        Endpoint::Solarman(_) => "solarman",
        Endpoint::Udp(_) => "udp",
    };
    let baud = bus.baud.map_or(String::new(), |baud| format!("\nbaud = {baud}"));
    let parity = if bus.parity == Parity::Even { "\nparity = \"even\"" } else { "" };
    format!("{key} = {}{baud}{parity}", quoted(&bus.endpoint))
}

fn site_file(bus: &BusConfig, found: &[Found]) -> String {
    let zone =
        iana_time_zone::get_timezone().ok().filter(|zone| zone.parse::<chrono_tz::Tz>().is_ok());
    let mut devices = String::new();
    let mut names: Vec<String> = Vec::new();
    for Found { unit, profile, identity } in found {
        let kind = match profile.kind {
            Kind::Hybrid | Kind::Pv => "inverter",
            Kind::Meter => "meter",
            Kind::Bms => "bms",
        };
        let is_further_meter = profile.kind == Kind::Meter && names.iter().any(|name| name == kind);
        let role = if is_further_meter {
            "role = \"none\"                  # only logged; or \"grid\" to add it to the first meter, or \"pv\"\n"
        } else {
            ""
        };
        names.push(if names.iter().any(|name| name == kind) {
            format!("{kind}{unit}")
        } else {
            kind.to_owned()
        });
        let _ = write!(
            devices,
            "# {}{}\n[device.{}]\nbus = \"main\"\nunit = {unit}\nprofile = {}\n{role}# poll = {{ fast = \"1s\", normal = \"5s\", slow = \"1m\" }}\n\n",
            profile.description,
            identity.in_brackets(),
            names[names.len() - 1],
            quoted(&profile.name),
        );
    }
    include_str!("init.toml")
        .replace("{zone}", &quoted(zone.as_deref().unwrap_or("UTC")).to_string())
        .replace("{bus}", &bus_keys(bus))
        .replace("{devices}", &devices)
}
