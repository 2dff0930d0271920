//! Reading and writing a device by hand. The same code runs in the daemon, and in the command
//! itself when no daemon has the bus.

use chrono::NaiveDateTime;
use serde::{Deserialize, Serialize};

use crate::bus::{Done, Extent, Failure, Fault, Trouble, Work};
use crate::common::clock::{EARLIEST_UNIX_US, Stamp};
use crate::common::point::Value;
use crate::common::source::Mistake;
use crate::config::{Config, DeviceId};
use crate::profile::{DATETIME_FORMAT, Profile, Rate, Signal, SignalId, Type};
use crate::status::SignalStatus;

/// The time between setting a clock and reading it back, on a slow line.
const CLOCK_TOLERANCE_S: i64 = 10;

/// Does one job on the device's bus.
pub trait Port {
    async fn run(&mut self, work: Work) -> Result<Done, String>;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Scan {
    pub signals: Vec<SignalStatus>,
    /// Why some are missing.
    pub failure: Option<String>,
}

pub fn describe(signal: &Signal, value: Option<Value>) -> SignalStatus {
    SignalStatus {
        name: signal.name.to_string(),
        address: signal.registers().filter(|own| own.layout.is_none()).map(|own| own.address),
        text: value.as_ref().and_then(|value| signal.meaning(value)),
        unit: signal.unit.clone(),
        label: signal.label.clone(),
        age_s: None,
        value,
    }
}

/// The signals with these names, where a final `*` stands for any ending. No name means all polled.
pub fn select(profile: &Profile, names: &[String]) -> Result<Vec<SignalId>, Mistake> {
    let is_shown = |signal: &Signal| signal.readable() && !signal.is_internal;
    let readable = || (0..profile.signals.len()).filter(|id| is_shown(&profile.signals[*id]));
    if names.is_empty() {
        return Ok(readable().filter(|id| profile.signals[*id].rate != Rate::Request).collect());
    }
    let mut ids = Vec::new();
    for name in names {
        let prefix = name.strip_suffix('*');
        let matching: Vec<_> = readable()
            .filter(|id| prefix.is_some_and(|p| profile.signals[*id].name.starts_with(p)))
            .collect();
        if matching.is_empty() {
            ids.push(profile.signal_id(name).map_err(Mistake)?);
        }
        ids.extend(matching);
    }
    Ok(ids)
}

pub async fn read(
    profile: &Profile,
    ids: &[SignalId],
    port: &mut impl Port,
) -> Result<Scan, String> {
    let done = port.run(Work::Read(profile.sources_of(ids.iter().copied()))).await?;
    let failure = done.failure.as_ref().map(|failure| explain(profile, failure));
    if let (Some(failure), true) = (&failure, done.read.is_empty()) {
        return Err(failure.clone());
    }
    let values = profile
        .complete(done.read.iter().map(|(id, words)| (*id, profile.signals[*id].decode(words))));
    let status = |id: &SignalId| {
        let signal = &profile.signals[*id];
        // After a failure, a fallback may have stood in for a value that was never read.
        let is_whole = failure.is_none() || signal.registers().is_some();
        let status = describe(signal, values[*id].clone().filter(|_| is_whole));
        let placed =
            signal.registers().and_then(|own| own.locate((*done.placements.get(own.layout?)?)?));
        SignalStatus { address: placed.map(|own| own.address).or(status.address), ..status }
    };
    Ok(Scan { signals: ids.iter().map(status).collect(), failure })
}

/// `None` if the device refuses them.
pub async fn read_registers(
    profile: &Profile,
    extent: Extent,
    port: &mut impl Port,
) -> Result<Option<Vec<u16>>, String> {
    let done = port.run(Work::ReadRaw(extent)).await?;
    match &done.failure {
        None => Ok(Some(done.raw)),
        Some(Failure::Line(Fault::Exception(_))) => Ok(None),
        Some(failure) => Err(explain(profile, failure)),
    }
}

/// A write that has passed every check that needs no device.
pub struct Write {
    pub signal: SignalId,
    value: Value,
}

impl Write {
    pub fn new(
        config: &Config,
        device: DeviceId,
        name: &str,
        text: &str,
        allow_protected: bool,
    ) -> Result<Self, Mistake> {
        let profile = &config.devices[device].profile;
        let id = profile.signal_id(name).map_err(Mistake)?;
        let signal = &profile.signals[id];
        let value = if is_clock(signal) && text == "now" {
            local_time(config)?
        } else {
            signal.parse(text).map_err(Mistake)?
        };
        if signal.scale_factor().is_none() {
            signal.encode(&value).map_err(Mistake)?;
        }
        if signal.protected && !allow_protected {
            return Err(Mistake(format!(
                "`{name}` is a grid-protection setting or a reset, and a wrong value can be unsafe or unlawful; add --allow-protected if you mean it"
            )));
        }
        Ok(Self { signal: id, value })
    }

    /// Returns what to tell the user.
    pub async fn send(&self, profile: &Profile, port: &mut impl Port) -> Result<String, String> {
        let signal = &profile.signals[self.signal];
        let show = |value: &Value| {
            format!(
                "{} = {}{}",
                signal.name,
                signal.describe(value),
                signal.unit.as_ref().map_or(String::new(), |u| format!(" {u}"))
            )
        };
        if signal.persistent
            && signal.readable()
            && read_one(profile, self.signal, port).await?.as_ref() == Some(&self.value)
        {
            return Ok(format!("{} already; nothing was written", show(&self.value)));
        }
        let scale_factor = match signal.scale_factor() {
            Some(id) => read_one(profile, id, port).await?.and_then(|value| value.number()),
            None => None,
        };
        let signals = vec![(self.signal, signal.encode_at(&self.value, scale_factor)?)];
        let done = port.run(Work::Write { signals, session: None }).await?;
        match &done.failure {
            Some(failure @ Failure::Line(Fault::Exception(_))) => {
                return Err(explain(profile, failure));
            }
            Some(failure @ Failure::Line(_)) => {
                return Err(format!(
                    "{}; it may have been written all the same",
                    explain(profile, failure)
                ));
            }
            Some(failure) => return Err(format!("nothing was written: {failure}")),
            None if !signal.readable() => {
                return Ok(format!("{} was sent; it cannot be read back", show(&self.value)));
            }
            None => {}
        }
        match read_one(profile, self.signal, port).await? {
            Some(held) if held == self.value || is_same_time(&held, &self.value) => Ok(show(&held)),
            Some(held) => Err(format!(
                "{} was written, but it reads back {}",
                show(&self.value),
                signal.describe(&held)
            )),
            None => Err(format!("{} was written, but it reads back no value", show(&self.value))),
        }
    }
}

async fn read_one(
    profile: &Profile,
    id: SignalId,
    port: &mut impl Port,
) -> Result<Option<Value>, String> {
    Ok(read(profile, &[id], port).await?.signals.pop().and_then(|signal| signal.value))
}

pub fn is_clock(signal: &Signal) -> bool {
    signal.writable()
        && signal.registers().is_some_and(|registers| registers.codec.r#type == Type::Datetime)
}

fn local_time(config: &Config) -> Result<Value, Mistake> {
    let now = Stamp::now();
    if !config.names_timezone {
        return Err(config.source.mistake(
            &["site"],
            "a device's clock runs on local time",
            "set `timezone` under [site]",
        ));
    }
    if now.unix_us < EARLIEST_UNIX_US {
        return Err(Mistake("this box's own clock is not set".to_owned()));
    }
    Ok(Value::text(&now.utc().with_timezone(&config.timezone).format(DATETIME_FORMAT).to_string()))
}

fn is_same_time(a: &Value, b: &Value) -> bool {
    let [a, b] =
        [a, b].map(|value| NaiveDateTime::parse_from_str(&value.to_string(), DATETIME_FORMAT).ok());
    a.zip(b).is_some_and(|(a, b)| (a - b).num_seconds().abs() <= CLOCK_TOLERANCE_S)
}

fn explain(profile: &Profile, failure: &Failure) -> String {
    match failure {
        Failure::Line(Fault::Exception(code)) => {
            let usual = tokio_modbus::ExceptionCode::new(*code).to_string().to_lowercase();
            format!(
                "it refused with exception {code}: {}",
                profile.exception(*code).unwrap_or(&usual)
            )
        }
        Failure::Line(Fault::Disconnected(cause)) => cause.clone(),
        Failure::Line(fault) => Trouble::of(fault).hint().to_owned(),
        failure => failure.to_string(),
    }
}
