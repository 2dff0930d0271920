//! Looking for devices on a port or host, in each way that they may be reached.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use tokio::time::{Instant, timeout_at};

use crate::bus::discovery::{Effort, Search, Survey};
use crate::common::source::Mistake;
use crate::config::bus::{Parity, host_and_port};
use crate::config::{BusConfig, Endpoint};
use crate::daemon::runtime;
use crate::profile::{self, Profile};

/// The factory settings of the built-in devices, the most usual first.
const LINE_SETTINGS: [(u32, Parity); 5] = [
    (9600, Parity::None),
    (9600, Parity::Even),
    (2400, Parity::None),
    (19_200, Parity::None),
    (115_200, Parity::None),
];
/// Modbus's own, SolarEdge's, and that of Huawei's WiFi.
const TCP_PORTS: [u16; 3] = [502, 1502, 6607];
/// Where gateways and WiFi modules speak RTU over TCP.
const RTU_PORTS: [u16; 3] = [502, 5743, 8899];
const STICK_PORTS: [u16; 1] = [8899];
const LONGEST_SEARCH: Duration = Duration::from_secs(50);

#[derive(clap::Args)]
pub struct Target {
    #[arg(long, value_name = "PATH")]
    serial: Option<PathBuf>,
    /// Modbus TCP only
    #[arg(long, value_name = "HOST[:PORT]")]
    tcp: Option<String>,
    /// RTU over TCP only
    #[arg(long, value_name = "HOST[:PORT]")]
    rtu_over_tcp: Option<String>,
    /// A Solarman stick only
    #[arg(long, value_name = "HOST[:PORT]")]
    solarman: Option<String>,
    /// GoodWe's WiFi stick only
    #[arg(long, value_name = "HOST[:PORT]")]
    udp: Option<String>,
    /// Try only this baud rate
    #[arg(long, value_parser = clap::value_parser!(u32).range(300..=4_000_000))]
    baud: Option<u32>,
    /// Try only these unit ids
    #[arg(long, value_name = "ID")]
    unit: Vec<u8>,
}

impl Target {
    /// The first bus on which something answers. `anywhere` is a port or host to try in every way.
    pub fn search(&self, anywhere: Option<&String>) -> anyhow::Result<(BusConfig, Survey)> {
        let profiles: Vec<_> = profile::built_in_names()
            .map(|name| Profile::named(name).map(Arc::new))
            .collect::<Result<_, _>>()?;
        let mut buses = self.candidates(anywhere)?;
        if self.unit.contains(&0) {
            buses.retain(|bus| bus.endpoint.allows_unit_0());
            if buses.is_empty() {
                bail!(Mistake("unit 0 is a broadcast, except over Modbus TCP".to_owned()));
            }
        }
        runtime()?.block_on(self.try_each(buses, &profiles))
    }

    async fn try_each(
        &self,
        mut buses: Vec<BusConfig>,
        profiles: &[Arc<Profile>],
    ) -> anyhow::Result<(BusConfig, Survey)> {
        let deadline = Instant::now() + LONGEST_SEARCH;
        let mut problems = Vec::new();
        let is_glance_enough = (1..=2).contains(&self.unit.len());
        for effort in [Effort::Glance, Effort::Usual, Effort::Thorough] {
            if effort == Effort::Usual && is_glance_enough {
                continue;
            }
            let mut open = Vec::new();
            for bus in buses {
                tracing::info!("trying {}", flags(&bus));
                let mut survey = Survey::default();
                let search = async {
                    Search::open(&bus, profiles, effort).await?.run(&self.unit, &mut survey).await
                };
                let ended = timeout_at(deadline, search).await;
                match ended {
                    _ if !survey.is_empty() => return Ok((bus, survey)),
                    Ok(Ok(())) => open.push(bus),
                    Ok(Err(problem)) => problems.push(problem),
                    Err(_) => bail!(nothing_answers(&bus)),
                }
            }
            buses = open;
        }
        // UDP cannot tell a silent stick from none at all.
        match (buses.iter().find(|bus| !matches!(bus.endpoint, Endpoint::Udp(_))), problems.first())
        {
            (None, Some(problem)) => bail!("{problem}"),
            (bus, _) => {
                bail!(bus.or(buses.first()).map_or("found no device".to_owned(), nothing_answers))
            }
        }
    }

    fn candidates(&self, anywhere: Option<&String>) -> Result<Vec<BusConfig>, Mistake> {
        let is_path = |target: &&String| target.contains('/') || Path::new(target).exists();
        if let Some(path) =
            self.serial.clone().or_else(|| anywhere.filter(is_path).map(PathBuf::from))
        {
            let endpoint = Endpoint::Serial(lasting_name(&path));
            let settings = (self.baud).map_or(LINE_SETTINGS.to_vec(), |baud| {
                vec![(baud, Parity::None), (baud, Parity::Even)]
            });
            let at = |(baud, parity)| BusConfig {
                baud: Some(baud),
                parity,
                ..trial(endpoint.clone(), 250)
            };
            return Ok(settings.into_iter().map(at).collect());
        }
        let ways = [
            (&self.tcp, &TCP_PORTS[..], Endpoint::Tcp as fn(String) -> Endpoint, 600),
            (&self.udp, &STICK_PORTS, Endpoint::Udp, 600),
            (&self.solarman, &STICK_PORTS, Endpoint::Solarman, 2500),
            (&self.rtu_over_tcp, &RTU_PORTS, Endpoint::RtuOverTcp, 600),
        ];
        let mut buses = Vec::new();
        for (named, ports, endpoint, timeout_ms) in ways {
            let Some(host) = named.as_ref().or(anywhere) else { continue };
            for port in ports {
                let usual =
                    trial(endpoint(host_and_port(host, *port).map_err(Mistake)?), timeout_ms);
                let bus = BusConfig { baud: self.baud.or(usual.baud), ..usual };
                if !buses.contains(&bus) {
                    buses.push(bus);
                }
            }
        }
        Ok(buses)
    }
}

fn trial(endpoint: Endpoint, timeout_ms: u64) -> BusConfig {
    BusConfig { timeout: Duration::from_millis(timeout_ms), ..BusConfig::usual("main", endpoint) }
}

fn nothing_answers(bus: &BusConfig) -> String {
    let hint = match bus.endpoint {
        Endpoint::Serial(_) => {
            "check the wiring (A and B may be swapped), or name its --unit and --baud"
        }
        _ => {
            "check that Modbus is switched on in its settings and that no other client has it, or name its --unit"
        }
    };
    format!("found no known device, as nothing answers; {hint}")
}

/// The arguments that name this bus.
pub fn flags(bus: &BusConfig) -> String {
    let baud = bus.baud.filter(|_| matches!(bus.endpoint, Endpoint::Serial(_)));
    let baud = baud.map_or(String::new(), |baud| format!(" --baud {baud}"));
    format!("--{} {}{baud}", bus.endpoint.key().replace('_', "-"), bus.endpoint)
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
