//! Finding out which known devices are on a line, with reads of their identity only.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::exchange::{Exchange, Extent, Fault, Request, Wire};
use super::identification::{Identification, Identity};
use super::job::Work;
use super::link::Link;
use super::runner::visit;
use super::scheduler::Scheduler;
use crate::config::{BusConfig, DeviceConfig, Endpoint};
use crate::profile::Profile;

/// Most devices are at one of these.
const LIKELIEST_UNITS: [u8; 2] = [247, 1];
/// Where a second meter is usually put.
const FURTHER_UNITS: [u8; 2] = [2, 3];
/// Nobody chooses this one, so a device that answers it answers every id.
const UNLIKELY_UNIT: u8 = 211;
/// A slow dongle gets this long, once quicker tries have found nothing.
const PATIENT_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a line on which nothing answers is tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Only the likeliest units, unless one of them answers.
    Glance,
    Usual,
    /// For devices that are slow, or that ignore a bad address.
    Thorough,
}

pub struct Found {
    pub unit: u8,
    pub profile: Arc<Profile>,
    pub identity: Identity,
}

/// A unit that answers, and fits no profile.
pub struct Unknown {
    pub unit: u8,
    /// The profiles whose first read it has answered, each with that read and its words.
    pub answers: Vec<(Arc<Profile>, Extent, Vec<u16>)>,
    pub refusals: usize,
}

/// It is filled in as the search goes, so one that is cut short loses nothing.
#[derive(Default)]
pub struct Survey {
    pub found: Vec<Found>,
    pub unknown: Vec<Unknown>,
}

impl Survey {
    pub fn is_empty(&self) -> bool {
        self.found.is_empty() && self.unknown.is_empty()
    }
}

pub struct Search<'a> {
    bus: BusConfig,
    link: Link,
    profiles: &'a [Arc<Profile>],
    effort: Effort,
}

impl<'a> Search<'a> {
    /// The error is a link that does not open.
    pub async fn open(
        bus: &BusConfig,
        profiles: &'a [Arc<Profile>],
        effort: Effort,
    ) -> Result<Self, String> {
        let mut bus = bus.clone();
        if effort == Effort::Thorough && !matches!(bus.endpoint, Endpoint::Serial(_)) {
            bus.timeout = bus.timeout.max(PATIENT_TIMEOUT);
        }
        let link = Link::open(&bus).await?;
        pause_after_connecting(&bus, profiles).await;
        Ok(Self { link, bus, profiles, effort })
    }

    /// With no `units`, tries the usual ones.
    pub async fn run(mut self, units: &[u8], survey: &mut Survey) -> Result<(), String> {
        let units = if units.is_empty() { self.usual_units() } else { units.to_vec() };
        for (index, unit) in units.into_iter().enumerate() {
            if self.effort == Effort::Glance && index >= LIKELIEST_UNITS.len() && survey.is_empty()
            {
                break;
            }
            tracing::info!("  unit {unit}");
            let Some(door) = self.visit_unit(unit, survey).await? else { continue };
            if self.knock(UNLIKELY_UNIT, door, Duration::ZERO).await?.is_ok() {
                break;
            }
        }
        Ok(())
    }

    fn usual_units(&self) -> Vec<u8> {
        let named = self.profiles.iter().flat_map(|profile| profile.modbus.units.clone());
        let mut units: Vec<u8> = named.chain(FURTHER_UNITS).collect();
        units.retain(|unit| *unit != 0 || self.bus.endpoint.allows_unit_0());
        let rank =
            |unit: u8| LIKELIEST_UNITS.iter().position(|own| *own == unit).unwrap_or(usize::MAX);
        units.sort_by_key(|unit| (rank(*unit), *unit == 0, *unit));
        units.dedup();
        units
    }

    /// Returns a read that the unit answers, if there is one.
    async fn visit_unit(
        &mut self,
        unit: u8,
        survey: &mut Survey,
    ) -> Result<Option<Extent>, String> {
        // A fragile device must meet its own addresses first, and a fuller profile is the better fit.
        let mut profiles = self.profiles.to_vec();
        profiles.sort_by_key(|own| {
            let modbus = &own.modbus;
            (
                !modbus.fragile,
                own.identity.is_generic,
                !modbus.units.contains(&unit),
                Reverse(own.signals.len()),
            )
        });
        let most_silences = match self.effort {
            Effort::Glance | Effort::Usual => 3,
            Effort::Thorough => usize::MAX,
        };
        let mut unknown = Unknown { unit, answers: Vec::new(), refusals: 0 };
        let mut silent = Vec::new();
        for profile in profiles {
            let Some(door) = door(&profile).filter(|door| !silent.contains(door)) else { continue };
            match self.knock(unit, door, profile.modbus.request_gap.0).await? {
                Ok(words) => {
                    if let Some(identity) = self.identification(unit, &profile).await {
                        note(Found { unit, profile, identity }, survey);
                        return Ok(Some(door));
                    }
                    unknown.answers.push((profile, door, words));
                }
                Err(Fault::Exception(..=9)) => unknown.refusals += 1,
                Err(_) => silent.push(door),
            }
            if silent.len() >= most_silences && unknown.answers.len() + unknown.refusals == 0 {
                break;
            }
        }
        let door = unknown.answers.first().map(|(_, door, _)| *door);
        if unknown.answers.len() + unknown.refusals > 0 {
            survey.unknown.push(unknown);
        }
        Ok(door)
    }

    async fn knock(
        &mut self,
        unit: u8,
        door: Extent,
        silence: Duration,
    ) -> Result<Result<Vec<u16>, Fault>, String> {
        let request = Request::Read(door);
        let timeout = self.bus.timeout + Wire::of(&self.bus).time(&request);
        let outcome = self.link.exchange(&Exchange { unit, request, timeout, silence }).await;
        if let Err(Fault::Disconnected(_)) = outcome.result {
            self.link.close();
            self.link = Link::open(&self.bus).await?;
            if self.effort == Effort::Thorough {
                pause_after_connecting(&self.bus, self.profiles).await;
            }
        }
        Ok(outcome.result)
    }

    async fn identification(&mut self, unit: u8, profile: &Arc<Profile>) -> Option<Identity> {
        let device = DeviceConfig { unit, ..DeviceConfig::new(&profile.name, 0, profile.clone()) };
        let mut scheduler = Scheduler::new(&self.bus, [(0, device)].into_iter(), Instant::now());
        visit(&mut self.link, &mut scheduler, 0, Work::Read(Vec::new())).await;
        scheduler.stations[0].identity.take().filter(|identity| {
            identity.objection.is_none() && identity.doubt.is_none() && !identity.is_anonymous
        })
    }
}

/// As long as any of these devices may need.
async fn pause_after_connecting(bus: &BusConfig, profiles: &[Arc<Profile>]) {
    if let Endpoint::Tcp(_) = bus.endpoint {
        let pauses = profiles.iter().map(|profile| profile.modbus.connect_pause.0);
        tokio::time::sleep(pauses.max().unwrap_or_default()).await;
    }
}

/// One device may answer under several ids.
fn note(found: Found, survey: &mut Survey) {
    let is_twin = |known: &Found| {
        known.profile.name == found.profile.name
            && (found.unit == 255
                || (known.identity.serial.is_some() && known.identity == found.identity))
    };
    if !survey.found.iter().any(is_twin) {
        tracing::info!("  unit {} is {}", found.unit, found.profile.name);
        survey.found.push(found);
    }
}

/// One read that a device of this profile answers: its serial number, or else the first that its
/// identification makes.
fn door(profile: &Profile) -> Option<Extent> {
    let identification = Identification::new(profile, true);
    let mut signals =
        profile.identity.serial.into_iter().chain(identification.pending.iter().copied());
    let fixed = signals.find_map(|signal| profile.signals[signal].registers());
    match fixed.filter(|registers| registers.layout.is_none()) {
        Some(own) => Some(Extent::new(own.table, own.address, own.codec.count)),
        None => identification.probe(profile),
    }
}
