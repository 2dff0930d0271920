//! `wattloop init`: finds the devices on one port or host, and writes a site file that only logs.

use std::fmt::Write as _;
use std::path::Path;

use anyhow::{Context, bail};

use super::logging::print;
use super::search::{self, Target};
use crate::bus::discovery::{Found, Unknown};
use crate::common::durable;
use crate::common::source::Mistake;
use crate::config::BusConfig;
use crate::config::bus::Parity;
use crate::profile::{Kind, Quantity, Table};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("where").required(true).args(["anywhere", "serial", "tcp", "rtu_over_tcp", "solarman", "udp"])))]
pub struct Args {
    /// A serial port such as /dev/ttyUSB0, or HOST[:PORT] to try in every way
    #[arg(value_name = "TARGET")]
    anywhere: Option<String>,
    #[command(flatten)]
    target: Target,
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
    let (bus, survey) = args.target.search(args.anywhere.as_ref())?;
    let unknown: Vec<_> = survey.unknown.iter().map(|own| describe(own, &bus)).collect();
    if survey.found.is_empty() {
        bail!("found no known device.\n{}", unknown.join("\n"));
    }
    durable::replace(config, site_file(&bus, &survey.found).as_bytes())
        .with_context(|| format!("cannot write {}", config.display()))?;
    for Found { unit, profile, identity } in &survey.found {
        print(format!("Found {} at unit {unit}{}", profile.name, identity.in_brackets()))?;
    }
    unknown.iter().try_for_each(print)?;
    Ok(print(format!(
        "Wrote {}, which only logs. Next: `wattloop check`, then `wattloop run`.",
        config.display()
    ))?)
}

fn describe(Unknown { unit, answers, refusals }: &Unknown, bus: &BusConfig) -> String {
    let mut reads = Vec::new();
    for (_, extent, words) in answers {
        let table = if extent.table == Table::Input { "input" } else { "holding" };
        let read = format!("\n  {table} {}: {}", extent.start, shown(words));
        if !reads.contains(&read) {
            reads.push(read);
        }
    }
    format!(
        "Unit {unit} answers, and fits no profile. It refused {refusals} reads, and answered {}.{}\n\
         To report it, save its registers: wattloop capture {} --unit {unit}",
        reads.len(),
        reads.concat(),
        search::flags(bus),
    )
}

/// As text where that is what they hold.
fn shown(words: &[u16]) -> String {
    const MOST_WORDS: usize = 4;
    let bytes = words.iter().flat_map(|word| word.to_be_bytes());
    let text: String = bytes.filter(|byte| *byte != 0).map(char::from).collect();
    if text.is_empty() {
        "zeros".to_owned()
    } else if text.len() >= 4 && text.chars().all(|c| c.is_ascii_graphic() || c == ' ') {
        format!("{:?}", text.trim())
    } else {
        words
            .iter()
            .take(MOST_WORDS)
            .map(|word| format!("{word:04X} "))
            .collect::<String>()
            .trim()
            .to_owned()
    }
}

/// A device of an inverter's profile that has a meter's registers, and none of an inverter's.
fn is_only_a_meter(Found { profile, identity, .. }: &Found) -> bool {
    let has = |quantity| {
        let sources = profile.supply(quantity).map_or(&[][..], |supply| &supply.sources);
        sources.iter().any(|source| !identity.absent.contains(source))
    };
    profile.kind == Kind::Pv && has(Quantity::GridW) && !has(Quantity::PvW)
}

fn quoted(text: impl ToString) -> toml::Value {
    toml::Value::String(text.to_string())
}

fn bus_keys(bus: &BusConfig) -> String {
    let key = bus.endpoint.key();
    let baud = bus.baud.map_or(String::new(), |baud| format!("\nbaud = {baud}"));
    let parity = if bus.parity == Parity::Even { "\nparity = \"even\"" } else { "" };
    format!("{key} = {}{baud}{parity}", quoted(&bus.endpoint))
}

fn site_file(bus: &BusConfig, found: &[Found]) -> String {
    let zone =
        iana_time_zone::get_timezone().ok().filter(|zone| zone.parse::<chrono_tz::Tz>().is_ok());
    let mut devices = String::new();
    let mut names: Vec<String> = Vec::new();
    for own @ Found { unit, profile, identity } in found {
        let kind = match profile.kind {
            Kind::Pv if is_only_a_meter(own) => "meter",
            Kind::Hybrid | Kind::Pv => "inverter",
            Kind::Meter => "meter",
            Kind::Bms => "bms",
        };
        let role = if kind == "meter" && names.iter().any(|name| name == kind) {
            "role = \"none\"                  # only logged; or \"grid\" to add it to the first meter, or \"pv\"\n"
        } else if is_only_a_meter(own) {
            "role = \"grid\"\n"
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
