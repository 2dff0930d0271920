//! From the site file's text to a [`Config`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use chrono_tz::{TZ_VARIANTS, Tz};
use indexmap::IndexMap;
use serde::Deserialize;

use super::Endpoint;
use super::bus::{BusConfig, BusTable, DeviceConfig, DeviceTable, Role, ShareConfig};
use super::control::{BatteryConfig, ControlConfig, GridConfig};
use super::influx::InfluxConfig;
use super::journal::JournalConfig;
use super::mqtt::MqttConfig;
use super::outlook::{ForecastConfig, PricesConfig};
use super::units::Span;
use super::web::WebConfig;
use super::{Config, Objection, PUSHED, wiring};
use crate::common::source::{Mistake, Source, suggest};
use crate::profile::{self, Installation, Kind, Profile};

/// No Solarman stick is known to keep up with a shorter one.
const STICK_CYCLE: Span = Span(Duration::from_secs(5));
const MAX_DEVICES: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct File {
    site: SiteTable,
    bus: IndexMap<String, BusTable>,
    device: IndexMap<String, DeviceTable>,
    battery: Option<BatteryConfig>,
    grid: GridConfig,
    control: Option<ControlConfig>,
    journal: JournalConfig,
    influx: IndexMap<String, InfluxConfig>,
    web: WebConfig,
    mqtt: Option<MqttConfig>,
    share: Option<ShareConfig>,
    prices: Option<PricesConfig>,
    forecast: ForecastConfig,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct SiteTable {
    name: Option<String>,
    timezone: Option<String>,
    data_dir: Option<PathBuf>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Mistake> {
        Self::parse(read_site_file(path)?, &folder_of(path))
    }

    /// Paths in `source` are relative to `folder`.
    pub fn parse(source: Source, folder: &Path) -> Result<Self, Mistake> {
        let mut file: File = source.parse()?;
        file.check_names(&source)?;
        file.settle(&source, folder)?;
        let buses = buses(file.bus, &source, folder)?;
        let mut config = Self {
            name: file.site.name.unwrap_or_else(|| "home".to_owned()),
            timezone: timezone(file.site.timezone.as_deref(), &source)?,
            names_timezone: file.site.timezone.is_some(),
            data_dir: folder.join(file.site.data_dir.unwrap_or_else(|| "data".into())),
            devices: devices(&file.device, &buses, &source, folder)?,
            buses,
            wiring: Default::default(),
            battery: file.battery,
            grid: file.grid,
            control: file.control,
            journal: file.journal,
            influx: file.influx,
            web: file.web,
            mqtt: file.mqtt,
            share: file.share,
            prices: file.prices,
            forecast: file.forecast,
            source,
        };
        config.wiring = wiring::resolve(&config)?;
        suit_control_to_inverter(&mut config)?;
        check_shared_units(&config)?;
        Ok(config)
    }
}

pub(super) fn read_site_file(path: &Path) -> Result<Source, Mistake> {
    if !path.exists() {
        let name = path.display();
        return Err(Mistake(format!(
            "there is no site file {name}; name one with -c, write one with `wattloop init`, or try `wattloop demo`"
        )));
    }
    Source::read(path)
}

pub(super) fn folder_of(file: &Path) -> PathBuf {
    let absolute = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
    absolute.parent().unwrap_or(Path::new("")).to_owned()
}

fn locate<'a>(source: &'a Source, table: &'a [&'a str]) -> impl Fn(Objection) -> Mistake + 'a {
    move |objection| {
        let keys: Vec<_> = table.iter().copied().chain(objection.key.split('.')).collect();
        source.mistake(&keys, &objection.cause, "")
    }
}

impl File {
    fn settle(&mut self, source: &Source, folder: &Path) -> Result<(), Mistake> {
        self.journal.settle(folder).map_err(locate(source, &["journal"]))?;
        self.web.settle(folder).map_err(locate(source, &["web"]))?;
        self.forecast.settle(folder).map_err(locate(source, &["forecast"]))?;
        for (name, influx) in &mut self.influx {
            influx.settle(folder).map_err(locate(source, &["influx", name]))?;
        }
        if let Some(mqtt) = &mut self.mqtt {
            mqtt.settle(folder).map_err(locate(source, &["mqtt"]))?;
        }
        if let Some(prices) = &mut self.prices {
            prices.settle(folder).map_err(locate(source, &["prices"]))?;
        }
        if let Some(battery) = &self.battery {
            battery.settle().map_err(locate(source, &["battery"]))?;
        }
        if let Some(control) = &mut self.control {
            control.settle().map_err(locate(source, &["control"]))?;
            for strategy in control.strategy.iter_mut().filter(|strategy| strategy.is_file()) {
                strategy.plugin = folder.join(&strategy.plugin).display().to_string();
            }
        }
        Ok(())
    }

    /// These names become InfluxDB tags, where servers disagree on backslashes and newlines.
    fn check_names(&self, source: &Source) -> Result<(), Mistake> {
        let check = |keys: &[&str], name: &str| {
            let forbidden = |c: char| c.is_control() || c == '\\';
            if name.trim().is_empty() || name.chars().count() > 100 || name.contains(forbidden) {
                let cause =
                    "a name has 1 to 100 characters, with no backslash or control character";
                return Err(source.mistake(keys, cause, ""));
            }
            Ok(())
        };
        self.site.name.iter().try_for_each(|name| check(&["site", "name"], name))?;
        self.bus.keys().try_for_each(|name| check(&["bus", name], name))?;
        self.device.keys().try_for_each(|name| check(&["device", name], name))?;
        self.influx.keys().try_for_each(|name| check(&["influx", name], name))?;
        let strategies = self.control.as_ref().map_or(&[][..], |control| &control.strategy);
        for (index, strategy) in strategies.iter().enumerate() {
            let (name, keys) =
                (strategy.name(), ["control", "strategy", &index.to_string(), "plugin"]);
            check(&keys, name)?;
            if ["host", "host-prices", "override"].contains(&name)
                || strategies[..index].iter().any(|s| s.name() == name)
            {
                let cause = format!("the strategy name `{name}` is taken");
                return Err(source.mistake(
                    &keys,
                    &cause,
                    "give this one its own with `name = \"…\"`",
                ));
            }
        }
        Ok(())
    }
}

/// Where `[control]` is silent, the inverter's profile has the say.
fn suit_control_to_inverter(config: &mut Config) -> Result<(), Mistake> {
    let Some((control, id)) = config.control.as_mut().zip(config.wiring.inverter) else {
        return Ok(());
    };
    let file: toml::Table = config.source.parse()?;
    let is_named = |key: &str| file.get("control").is_some_and(|table| table.get(key).is_some());
    let usual = &config.devices[id].profile.control;
    if let Some(follow) = usual.follow.filter(|_| !is_named("follow")) {
        control.follow = follow;
    }
    let is_on_a_stick =
        matches!(config.buses[config.devices[id].bus].endpoint, Endpoint::Solarman(_));
    let cycle = if is_on_a_stick { Some(STICK_CYCLE) } else { usual.cycle };
    if let Some(cycle) = cycle.filter(|_| !is_named("cycle")) {
        control.cycle = cycle;
    }
    control.settle().map_err(locate(&config.source, &["control"]))
}

fn check_shared_units(config: &Config) -> Result<(), Mistake> {
    let Some(share) = &config.share else { return Ok(()) };
    share.units.keys().try_for_each(|name| {
        config
            .device_id(name)
            .map(drop)
            .map_err(|cause| config.source.mistake(&["share", "units", name], &cause, ""))
    })?;
    let mut seen = IndexMap::new();
    for device in &config.devices {
        if let Some(twin) = seen.insert(share.unit_of(device), &device.name) {
            let cause = format!("`{twin}` and `{}` would be shared under one unit id", device.name);
            return Err(config.source.mistake(
                &["share"],
                &cause,
                "give one another with `units = { NAME = ID }`",
            ));
        }
    }
    Ok(())
}

fn timezone(name: Option<&str>, source: &Source) -> Result<Tz, Mistake> {
    let Some(name) = name else { return Ok(Tz::UTC) };
    name.trim().parse().map_err(|_| {
        let help = suggest(name, TZ_VARIANTS.iter().map(|zone| zone.name()));
        source.mistake(&["site", "timezone"], &format!("unknown time zone `{name}`"), &help)
    })
}

fn buses(
    tables: IndexMap<String, BusTable>,
    source: &Source,
    folder: &Path,
) -> Result<Vec<BusConfig>, Mistake> {
    let mut buses: Vec<BusConfig> = Vec::new();
    for (name, table) in tables {
        let bus = table.settle(&name, folder).map_err(locate(source, &["bus", &name]))?;
        let is_serial = matches!(bus.endpoint, Endpoint::Serial(_));
        if let Some(twin) = buses.iter().find(|other| is_serial && other.endpoint == bus.endpoint) {
            let cause = format!("bus `{}` uses this port already", twin.name);
            return Err(source.mistake(
                &["bus", &name, "serial"],
                &cause,
                "put both devices on one bus",
            ));
        }
        buses.push(bus);
    }
    Ok(buses)
}

fn devices(
    tables: &IndexMap<String, DeviceTable>,
    buses: &[BusConfig],
    source: &Source,
    folder: &Path,
) -> Result<Vec<DeviceConfig>, Mistake> {
    let mut devices: Vec<DeviceConfig> = Vec::new();
    let mut loaded: Vec<(Installation, Arc<Profile>)> = Vec::new();
    for (name, table) in tables {
        let wrong = |key: &str, cause: &str, help: &str| {
            source.mistake(&["device", name, key], cause, help)
        };
        if name == PUSHED || devices.len() == MAX_DEVICES {
            return Err(wrong(
                "",
                &format!("a site has at most {MAX_DEVICES} devices, none called `{PUSHED}`"),
                "",
            ));
        }
        let bus = buses.iter().position(|bus| bus.name == table.bus).ok_or_else(|| {
            let help = suggest(&table.bus, buses.iter().map(|bus| &bus.name));
            wrong("bus", &format!("there is no bus `{}`", table.bus), &help)
        })?;
        let installation = Installation {
            invert: table.invert,
            ct_ratio: table.ct_ratio.map(|ratio| ratio.0),
            options: table.options.clone(),
            kind: table.role.and_then(|role| match role {
                Role::Grid => Some(Kind::Meter),
                Role::Pv => Some(Kind::Pv),
                Role::None => None,
            }),
        };
        let known = loaded
            .iter()
            .find(|(own, profile)| *own == installation && profile.name == table.profile);
        let profile = match known {
            Some((_, profile)) => profile.clone(),
            None => {
                let text = profile::find(&table.profile, folder)
                    .map_err(|cause| wrong("profile", &cause, ""))?;
                let profile = Arc::new(Profile::load(&table.profile, text, &installation)?);
                loaded.push((installation.clone(), profile.clone()));
                profile
            }
        };
        let device =
            device(table, DeviceConfig { installation, ..DeviceConfig::new(name, bus, profile) })
                .map_err(locate(source, &["device", name]))?;
        if device.unit == 0 && !buses[bus].endpoint.allows_unit_0() {
            let cause =
                "unit 0 is a broadcast on this bus: every device obeys it, and none answers";
            return Err(wrong(
                "unit",
                cause,
                "give the device's own id; only a `tcp` bus allows 0",
            ));
        }
        if let Some(twin) =
            devices.iter().find(|other| (other.bus, other.unit) == (bus, device.unit))
        {
            let cause = format!("`{}` has unit {} on this bus already", twin.name, twin.unit);
            return Err(wrong("unit", &cause, "every device on a bus needs its own unit id"));
        }
        devices.push(device);
    }
    Ok(devices)
}

fn device(table: &DeviceTable, usual: DeviceConfig) -> Result<DeviceConfig, Objection> {
    let profile = &usual.profile;
    if let Some(option) = table.options.keys().find(|option| !profile.option_names.contains(option))
    {
        let hint = suggest(option, &profile.option_names);
        return Err(Objection::new(
            "options",
            format!("{} has no option `{option}`; {hint}", profile.name),
        ));
    }
    for (option, value) in &table.options {
        if let Some(choices) = profile.choices.get(option).filter(|own| !own.contains(value)) {
            let choices: Vec<_> = choices.iter().map(f64::to_string).collect();
            let cause = format!("`{option}` must be one of {}", choices.join(", "));
            return Err(Objection::new("options", cause));
        }
    }
    let has_gain = |applies: fn(f64) -> bool| {
        profile
            .signals
            .iter()
            .filter_map(|signal| signal.registers())
            .any(|r| applies(r.codec.gain))
    };
    let ratio = table.ct_ratio.map_or(1.0, |ratio| ratio.0);
    let slow = |span: Option<Span>| span.is_some_and(|span| span.0.as_secs() >= 10);
    for (wrong, key, cause) in [
        (
            table.unit.is_some_and(|unit| unit.0.fract() != 0.0),
            "unit",
            "a unit id is a whole number",
        ),
        (
            table.invert && !has_gain(|gain| gain < 0.0),
            "invert",
            "this profile has no signal to invert",
        ),
        (
            table.zero_when_asleep && !profile.modbus.sleeps,
            "zero_when_asleep",
            "this device does not sleep",
        ),
        (ratio == 0.0, "ct_ratio", "the ratio must be above 0"),
        (
            ratio != 1.0 && !has_gain(|gain| gain.abs() != 1.0),
            "ct_ratio",
            "this profile has no signal to scale",
        ),
        (
            table.options.values().any(|value| !value.is_finite()),
            "options",
            "an option is a finite number",
        ),
        (slow(table.latency), "latency", "the latency must be under 10s"),
        (slow(table.request_gap), "request_gap", "the gap must be under 10s"),
        (
            profile.kind != Kind::Meter && table.role == Some(Role::Grid),
            "role",
            "only a meter has the role \"grid\"",
        ),
        (
            profile.kind == Kind::Bms && table.role == Some(Role::Pv),
            "role",
            "only a meter or an inverter has the role \"pv\"",
        ),
    ] {
        if wrong {
            return Err(Objection::new(key, cause));
        }
    }
    Ok(DeviceConfig {
        unit: table.unit.map_or(usual.unit, |unit| unit.0 as u8),
        poll: table.poll,
        role: table.role,
        zero_when_asleep: table.zero_when_asleep,
        serial_number: table.serial_number.clone(),
        rated_w: table.rated_w.map(|watts| watts.0),
        latency: table.latency.map_or(usual.latency, |span| span.0),
        request_gap: table.request_gap.map_or(usual.request_gap, |span| span.0),
        max_registers: table.max_registers.map_or(usual.max_registers, |count| count.0 as u16),
        max_gap: table.max_gap.unwrap_or(usual.max_gap),
        ..usual
    })
}

#[cfg(test)]
#[path = "reference_tests.rs"]
mod reference_tests;
