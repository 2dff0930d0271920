//! The `[bus.*]`, `[device.*]` and `[share]` tables.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Deserializer, de::Error};

use super::Objection;
use super::units::{Span, Watts, Within};
use crate::profile::{Installation, Profile, Rate};

const MODBUS_PORT: u16 = 502;
/// Of Solarman's sticks on TCP, and of GoodWe's on UDP.
const STICK_PORT: u16 = 8899;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct BusTable {
    serial: Option<PathBuf>,
    tcp: Option<String>,
    rtu_over_tcp: Option<String>,
    solarman: Option<String>,
    udp: Option<String>,
    logger_serial: Option<u32>,
    baud: Option<u32>,
    parity: Parity,
    stop_bits: Option<u8>,
    timeout: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Parity {
    #[default]
    None,
    Even,
    Odd,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BusConfig {
    pub name: String,
    pub endpoint: Endpoint,
    /// Over TCP, that of the line behind the gateway, where there is one.
    pub baud: Option<u32>,
    pub parity: Parity,
    pub stop_bits: u8,
    pub timeout: Duration,
    /// A Solarman stick's own serial number, where it is not to be learnt.
    pub logger_serial: Option<u32>,
}

impl BusConfig {
    /// With every setting at its default.
    pub fn usual(name: &str, endpoint: Endpoint) -> Self {
        Self {
            name: name.to_owned(),
            baud: (!matches!(endpoint, Endpoint::Tcp(_))).then_some(9600),
            parity: Parity::None,
            stop_bits: 1,
            timeout: endpoint.usual_timeout(),
            logger_serial: None,
            endpoint,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Serial(PathBuf),
    Tcp(String),
    RtuOverTcp(String),
    /// Solarman V5 on TCP.
    Solarman(String),
    /// GoodWe's WiFi stick.
    Udp(String),
}

impl Endpoint {
    /// Everywhere else, unit 0 is a broadcast: every device obeys it, and none answers.
    pub fn allows_unit_0(&self) -> bool {
        matches!(self, Self::Tcp(_))
    }

    /// Its key in the site file.
    pub fn key(&self) -> &'static str {
        match self {
            Self::Serial(_) => "serial",
            Self::Tcp(_) => "tcp",
            Self::RtuOverTcp(_) => "rtu_over_tcp",
            Self::Solarman(_) => "solarman",
            Self::Udp(_) => "udp",
        }
    }

    fn usual_timeout(&self) -> Duration {
        Duration::from_secs(match self {
            Self::Serial(_) | Self::Tcp(_) | Self::RtuOverTcp(_) => 1,
            Self::Udp(_) => 2,
            // The stick takes up to 2 s to say that its inverter did not answer.
            Self::Solarman(_) => 3,
        })
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Serial(path) => path.display().fmt(f),
            Self::Tcp(address)
            | Self::RtuOverTcp(address)
            | Self::Solarman(address)
            | Self::Udp(address) => address.fmt(f),
        }
    }
}

/// Adds the usual port to a bare host.
pub fn host_and_port(text: &str, usual: u16) -> Result<String, String> {
    let parsed = url::Url::parse(&format!("modbus://{}", text.trim())).ok();
    let plain = parsed
        .filter(|url| url.path().is_empty() && url.username().is_empty() && url.port() != Some(0));
    let address =
        plain.and_then(|url| Some(format!("{}:{}", url.host_str()?, url.port().unwrap_or(usual))));
    address
        .ok_or_else(|| format!("`{text}` is no address; write it like \"inverter.local:{usual}\""))
}

impl BusTable {
    fn endpoint(&self, folder: &Path) -> Result<Endpoint, Objection> {
        let address =
            |key, text, port| host_and_port(text, port).map_err(|cause| Objection::new(key, cause));
        match (&self.serial, &self.tcp, &self.rtu_over_tcp, &self.solarman, &self.udp) {
            (Some(path), None, None, None, None) if path.as_os_str().is_empty() => {
                Err(Objection::new("serial", "name the port, such as \"/dev/ttyUSB0\""))
            }
            (Some(path), None, None, None, None) => Ok(Endpoint::Serial(folder.join(path))),
            (None, Some(text), None, None, None) => {
                address("tcp", text, MODBUS_PORT).map(Endpoint::Tcp)
            }
            (None, None, Some(text), None, None) => {
                address("rtu_over_tcp", text, MODBUS_PORT).map(Endpoint::RtuOverTcp)
            }
            (None, None, None, Some(text), None) => {
                address("solarman", text, STICK_PORT).map(Endpoint::Solarman)
            }
            (None, None, None, None, Some(text)) => {
                address("udp", text, STICK_PORT).map(Endpoint::Udp)
            }
            _ => Err(Objection::new(
                "",
                "a bus needs exactly one of `serial`, `tcp`, `rtu_over_tcp`, `solarman` and `udp`",
            )),
        }
    }

    pub(super) fn settle(self, name: &str, folder: &Path) -> Result<BusConfig, Objection> {
        let endpoint = self.endpoint(folder)?;
        if self.logger_serial.is_some() && !matches!(endpoint, Endpoint::Solarman(_)) {
            return Err(Objection::new("logger_serial", "only a `solarman` bus has this key"));
        }
        if self.logger_serial == Some(0) {
            return Err(Objection::new(
                "logger_serial",
                "give the number on the stick's label, or leave the key out",
            ));
        }
        let usual = BusConfig::usual(name, endpoint);
        let baud = self.baud.or(usual.baud);
        let stop_bits = self.stop_bits.unwrap_or(usual.stop_bits);
        let timeout = self.timeout.map_or(usual.timeout, |span| span.0);
        if baud.is_some_and(|baud| !(300..=4_000_000).contains(&baud)) {
            return Err(Objection::new(
                "baud",
                "the baud rate must be from 300 to 4000000; 9600 is usual",
            ));
        }
        if !(1..=2).contains(&stop_bits) {
            return Err(Objection::new("stop_bits", "use 1 or 2 stop bits"));
        }
        if !(Duration::from_millis(10)..=Duration::from_secs(30)).contains(&timeout) {
            return Err(Objection::new("timeout", "the timeout must be from 10ms to 30s"));
        }
        Ok(BusConfig {
            baud,
            parity: self.parity,
            stop_bits,
            timeout,
            logger_serial: self.logger_serial,
            ..usual
        })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DeviceTable {
    pub bus: String,
    pub unit: Option<Within<0, 255>>,
    pub profile: String,
    #[serde(default)]
    pub poll: Poll,
    pub role: Option<Role>,
    pub serial_number: Option<String>,
    pub rated_w: Option<Watts>,
    #[serde(default)]
    pub invert: bool,
    pub ct_ratio: Option<Within<0, 100_000>>,
    #[serde(default)]
    pub zero_when_asleep: bool,
    pub latency: Option<Span>,
    pub request_gap: Option<Span>,
    pub max_registers: Option<Within<2, 125>>,
    pub max_gap: Option<u16>,
    #[serde(default)]
    pub options: IndexMap<String, f64>,
}

/// What a device's readings count as in the site signals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// A meter at the grid connection.
    Grid,
    /// A meter on a PV inverter that wattloop does not read itself, or an inverter without a battery.
    Pv,
    /// Only logged.
    None,
}

#[derive(Clone, Debug)]
pub struct DeviceConfig {
    pub name: String,
    /// An index into [`super::Config::buses`].
    pub bus: usize,
    pub unit: u8,
    pub profile: Arc<Profile>,
    /// What was folded into the profile.
    pub installation: Installation,
    pub poll: Poll,
    pub role: Option<Role>,
    pub serial_number: Option<String>,
    pub rated_w: Option<f64>,
    pub zero_when_asleep: bool,
    pub latency: Duration,
    pub request_gap: Duration,
    pub max_registers: u16,
    pub max_gap: u16,
}

impl DeviceConfig {
    /// With every setting at the profile's default.
    pub fn new(name: &str, bus: usize, profile: Arc<Profile>) -> Self {
        let modbus = &profile.modbus;
        Self {
            installation: Installation::default(),
            name: name.to_owned(),
            bus,
            unit: modbus.units[0],
            poll: Poll::default(),
            role: None,
            serial_number: None,
            rated_w: None,
            zero_when_asleep: false,
            latency: modbus.latency.0,
            request_gap: modbus.request_gap.0,
            max_registers: modbus.max_registers,
            max_gap: modbus.max_gap,
            profile,
        }
    }
}

/// A period of zero means as fast as the line allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    deny_unknown_fields,
    default,
    expecting = "a table like { fast = \"max\", normal = \"5s\" }"
)]
pub struct Poll {
    #[serde(deserialize_with = "period")]
    pub fast: Duration,
    #[serde(deserialize_with = "period")]
    pub normal: Duration,
    #[serde(deserialize_with = "period")]
    pub slow: Duration,
}

impl Default for Poll {
    fn default() -> Self {
        Self {
            fast: Duration::from_secs(1),
            normal: Duration::from_secs(5),
            slow: Duration::from_secs(60),
        }
    }
}

impl Poll {
    pub fn rates(&self) -> [(Rate, Duration); 3] {
        [(Rate::Fast, self.fast), (Rate::Normal, self.normal), (Rate::Slow, self.slow)]
    }

    pub fn period(&self, rate: Rate) -> Option<Duration> {
        self.rates().into_iter().find(|(own, _)| *own == rate).map(|(_, period)| period)
    }
}

fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    if value.as_str() == Some("max") {
        return Ok(Duration::ZERO);
    }
    let span = Span::deserialize(value)
        .map_err(|e| D::Error::custom(format!("{}, or \"max\"", e.message())))?;
    if (Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&span.0) {
        Ok(span.0)
    } else {
        Err(D::Error::custom("a poll period is from 1ms to 24h, or \"max\""))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShareConfig {
    pub listen: SocketAddr,
    /// How old a cached register may be.
    #[serde(default = "usual_max_age")]
    pub max_age: Span,
    #[serde(default)]
    pub allow_writes: bool,
    /// Other unit ids than their own, by device.
    #[serde(default)]
    pub units: IndexMap<String, u8>,
}

impl ShareConfig {
    pub fn unit_of(&self, device: &DeviceConfig) -> u8 {
        self.units.get(&device.name).copied().unwrap_or(device.unit)
    }
}

fn usual_max_age() -> Span {
    Span(Duration::from_secs(2))
}
