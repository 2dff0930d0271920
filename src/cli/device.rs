//! `wattloop read`, `write` and `set-clock`: through the daemon while it runs, and else directly.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, anyhow, bail};

use super::logging::print;
use crate::bus::{self, Done, Link, Scheduler, Work};
use crate::common::source::Mistake;
use crate::config::{BusConfig, Config, DeviceConfig, DeviceId};
use crate::daemon::access::{self, Port, Scan, Write};
use crate::daemon::runtime;
use crate::daemon::socket::{Request, ask};
use crate::journal;
use crate::status::{SignalStatus, Status};

#[derive(clap::Args)]
pub struct ReadArgs {
    device: String,
    /// A final `*` stands for any ending [default: all that are polled]
    #[arg(value_name = "SIGNAL")]
    signals: Vec<String>,
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct WriteArgs {
    device: String,
    signal: String,
    /// A number in the signal's unit, or the name of one of its values
    #[arg(allow_negative_numbers = true)]
    value: String,
    /// Also write a grid-protection setting or a reset
    #[arg(long)]
    allow_protected: bool,
}

pub struct Direct {
    link: Link,
    scheduler: Scheduler,
}

impl Direct {
    async fn open(config: &Config, device: DeviceId, with_identity: bool) -> Result<Self, String> {
        let own = &config.devices[device];
        Self::on(&config.buses[own.bus], own.clone(), with_identity).await
    }

    pub async fn on(
        bus: &BusConfig,
        device: DeviceConfig,
        with_identity: bool,
    ) -> Result<Self, String> {
        let link = Link::open(bus).await?;
        let mut scheduler = Scheduler::new(bus, [(0, device)].into_iter(), Instant::now());
        scheduler.stations[0].with_identity = with_identity;
        scheduler.link_opened(Instant::now());
        Ok(Self { link, scheduler })
    }
}

impl Port for Direct {
    async fn run(&mut self, work: Work) -> Result<Done, String> {
        Ok(bus::visit(&mut self.link, &mut self.scheduler, 0, work).await)
    }
}

pub fn read(config: &Path, ReadArgs { device, signals, json }: ReadArgs) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    let id = config.device_id(&device).map_err(Mistake)?;
    let profile = &config.devices[id].profile;
    let ids = access::select(profile, &signals)?;
    let directly =
        async { access::read(profile, &ids, &mut Direct::open(&config, id, false).await?).await };
    let scan: Scan = match ask(&config.data_dir, &Request::Read { device: device.clone(), signals })
        .context(device.clone())?
    {
        Some(scan) => scan,
        None => runtime()?.block_on(directly).map_err(|cause| anyhow!("{device}: {cause}"))?,
    };
    if json {
        let signal = |s: &SignalStatus| serde_json::json!({"name": s.name, "address": s.address, "value": s.value, "unit": s.unit, "text": s.text});
        print(
            serde_json::json!({ "signals": scan.signals.iter().map(signal).collect::<Vec<_>>() }),
        )?;
    } else {
        let width = scan.signals.iter().map(|signal| signal.name.len()).max().unwrap_or(0);
        scan.signals.iter().try_for_each(|signal| print(row(signal, width).trim_end()))?;
    }
    scan.failure.map_or(Ok(()), |cause| Err(anyhow!("{device}: not everything was read: {cause}")))
}

fn row(signal: &SignalStatus, width: usize) -> String {
    let address = signal.address.map(|address| address.to_string()).unwrap_or_default();
    let value = signal.value.as_ref().map_or("-".to_owned(), ToString::to_string);
    let unit = signal.unit.as_deref().filter(|_| signal.value.is_some()).unwrap_or_default();
    let meaning = signal.text.as_deref().unwrap_or_default();
    format!("{address:>5}  {:width$}  {value:>12} {unit:3}  {meaning}", signal.name)
}

pub fn write(config: &Path, args: WriteArgs) -> anyhow::Result<()> {
    write_to(&Config::load(config)?, args)
}

fn write_to(
    config: &Config,
    WriteArgs { device, signal, value, allow_protected }: WriteArgs,
) -> anyhow::Result<()> {
    let id = config.device_id(&device).map_err(Mistake)?;
    let write = Write::new(config, id, &signal, &value, allow_protected)?;
    let is_clock = access::is_clock(&config.devices[id].profile.signals[write.signal]);
    if is_clock && value == "now" && !trusts_clock(config).context(device.clone())? {
        bail!(
            "{device}: nothing was written, since this box's own clock is in doubt: it is behind the journal, or no time service has confirmed it; set the box's clock first"
        );
    }
    let directly = async {
        write.send(&config.devices[id].profile, &mut Direct::open(config, id, true).await?).await
    };
    let request = Request::Write { device: device.clone(), signal, value, allow_protected };
    let said: String = match ask(&config.data_dir, &request).context(device.clone())? {
        Some(said) => said,
        None => runtime()?.block_on(directly).map_err(|cause| anyhow!("{device}: {cause}"))?,
    };
    Ok(print(said)?)
}

/// The running daemon's judgement, or else the one that it would make at a start.
fn trusts_clock(config: &Config) -> anyhow::Result<bool> {
    Ok(match ask::<Status>(&config.data_dir, &Request::Status)? {
        Some(status) => status.clock_set,
        None => journal::trusts_clock(&config.data_dir, &config.journal),
    })
}

pub fn set_clock(config: &Path, device: String) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    let profile = &config.devices[config.device_id(&device).map_err(Mistake)?].profile;
    let clock = profile.signals.iter().find(|signal| access::is_clock(signal));
    let signal = clock
        .ok_or_else(|| Mistake(format!("{} has no clock to set", profile.name)))?
        .name
        .to_string();
    write_to(&config, WriteArgs { device, signal, value: "now".to_owned(), allow_protected: false })
}

/// Reads one signal, to see that the device answers.
pub fn probe(config: &Config, id: DeviceId) -> anyhow::Result<String> {
    let (device, profile) = (config.devices[id].name.clone(), &config.devices[id].profile);
    let first = access::select(profile, &[])?.into_iter().next().unwrap_or(0);
    let request = Request::Read { device, signals: vec![profile.signals[first].name.to_string()] };
    if ask::<Scan>(&config.data_dir, &request)?.is_some() {
        return Ok("answers the running daemon".to_owned());
    }
    let directly = async {
        let mut port = Direct::open(config, id, true).await?;
        access::read(profile, &[first], &mut port).await?;
        let identity = port.scheduler.stations[0].identity.clone().unwrap_or_default();
        identity
            .objection
            .clone()
            .map_or_else(|| Ok(format!("answers{}", identity.in_brackets())), Err)
    };
    runtime()?.block_on(directly).map_err(anyhow::Error::msg)
}
