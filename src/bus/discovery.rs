//! Finding out which known devices are on a line, with reads of their identity only.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use super::exchange::{Exchange, Extent, Fault, Request, Wire};
use super::identification::{Identification, Identity};
use super::job::Work;
use super::link::Link;
use super::runner::visit;
use super::scheduler::Scheduler;
use crate::config::{BusConfig, DeviceConfig};
use crate::profile::Profile;

/// Where a second meter is usually put.
const FURTHER_UNITS: [u8; 2] = [2, 3];
/// Nobody chooses this one, so a device that answers it answers every id.
const UNLIKELY_UNIT: u8 = 211;
/// Silent tries after which a unit counts as absent. Some devices ignore a bad address.
const SILENT_TRIES: usize = 3;

pub struct Found {
    pub unit: u8,
    pub profile: Arc<Profile>,
    pub identity: Identity,
}

/// With no `units`, tries the usual ones. The error is a link that does not open.
pub async fn search(
    bus: &BusConfig,
    profiles: &[Arc<Profile>],
    units: &[u8],
) -> Result<Vec<Found>, String> {
    let mut usual: Vec<u8> = profiles
        .iter()
        .flat_map(|profile| profile.modbus.units.clone())
        .chain(FURTHER_UNITS)
        .collect();
    usual.sort_by_key(|unit| (*unit != 247, *unit));
    usual.dedup();
    let mut search = Search { bus, link: Link::open(bus).await?, found: Vec::new() };
    for &unit in if units.is_empty() { &usual } else { units } {
        tracing::info!("  unit {unit}");
        let Some(found) = search.identify(unit, profiles).await? else { continue };
        let is_twin = |known: &Found| {
            known.profile.name == found.profile.name
                && (unit == 255
                    || (known.identity.serial.is_some() && known.identity == found.identity))
        };
        let answers_all = search.knock(UNLIKELY_UNIT, &found.profile).await?.is_ok();
        if !search.found.iter().any(is_twin) {
            tracing::info!("  unit {unit} is {}", found.profile.name);
            search.found.push(found);
        }
        if answers_all {
            break;
        }
    }
    Ok(search.found)
}

struct Search<'a> {
    bus: &'a BusConfig,
    link: Link,
    found: Vec<Found>,
}

impl Search<'_> {
    async fn identify(
        &mut self,
        unit: u8,
        profiles: &[Arc<Profile>],
    ) -> Result<Option<Found>, String> {
        // A fragile device must meet its own addresses first, and a fuller profile is the better fit.
        let mut profiles = profiles.to_vec();
        profiles.sort_by_key(|p| {
            (!p.modbus.fragile, !p.modbus.units.contains(&unit), Reverse(p.signals.len()))
        });
        let (mut silent, mut is_alive) = (Vec::new(), false);
        for profile in profiles {
            if silent.contains(&door(&profile)) {
                continue;
            }
            match self.knock(unit, &profile).await? {
                Ok(()) => {
                    is_alive = true;
                    if let Some(identity) = self.identification(unit, &profile).await {
                        return Ok(Some(Found { unit, profile, identity }));
                    }
                }
                Err(Fault::Exception(..=9)) => is_alive = true,
                Err(_) => silent.push(door(&profile)),
            }
            if silent.len() >= SILENT_TRIES && !is_alive {
                break;
            }
        }
        Ok(None)
    }

    /// One read that a device of this profile answers.
    async fn knock(&mut self, unit: u8, profile: &Profile) -> Result<Result<(), Fault>, String> {
        let Some(extent) = door(profile) else { return Ok(Err(Fault::Exception(2))) };
        let request = Request::Read(extent);
        let timeout = self.bus.timeout + Wire::of(self.bus).time(&request);
        let outcome = self
            .link
            .exchange(&Exchange { unit, request, timeout, silence: profile.modbus.request_gap.0 })
            .await;
        if let Err(Fault::Disconnected(_)) = outcome.result {
            self.link.close();
            self.link = Link::open(self.bus).await?;
        }
        Ok(outcome.result.map(drop))
    }

    async fn identification(&mut self, unit: u8, profile: &Arc<Profile>) -> Option<Identity> {
        let device = DeviceConfig { unit, ..DeviceConfig::new(&profile.name, 0, profile.clone()) };
        let mut scheduler = Scheduler::new(self.bus, [(0, device)].into_iter(), Instant::now());
        visit(&mut self.link, &mut scheduler, 0, Work::Read(Vec::new())).await;
        scheduler.stations[0].identity.take().filter(|identity| {
            identity.objection.is_none() && identity.doubt.is_none() && !identity.is_anonymous
        })
    }
}

/// The serial number's registers, or else those of the first identity signal.
fn door(profile: &Profile) -> Option<Extent> {
    let signal =
        profile.identity.serial.or(Identification::new(profile, true).pending.first().copied())?;
    let registers = profile.signals[signal].registers()?;
    Some(Extent::new(registers.table, registers.address, registers.codec.count))
}
