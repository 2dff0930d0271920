//! Which device plays which part in the site, and whether it is able to.

use super::bus::Role;
use super::control::ControlConfig;
use super::{Config, DeviceId, PUSHED};
use crate::common::source::Mistake;
use crate::profile::{CommandKind, FeedKind, Kind, Quantity};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wiring {
    /// The devices whose grid readings add up to the site's.
    pub grid: Vec<DeviceId>,
    /// The grid readings are pushed in from outside instead.
    pub grid_pushed: bool,
    pub hybrids: Vec<DeviceId>,
    pub pv_inverters: Vec<DeviceId>,
    pub pv_meters: Vec<DeviceId>,
    pub bms: Option<DeviceId>,
    /// The BMS values are pushed in from outside instead.
    pub bms_pushed: bool,
    /// The inverter that strategies command.
    pub inverter: Option<DeviceId>,
    /// Further PV inverters that may be curtailed.
    pub curtail: Vec<DeviceId>,
}

impl Wiring {
    /// Whether the grid is measured by anything but the controlled inverter, whose own registers
    /// only mirror what it is fed.
    pub fn has_meter(&self) -> bool {
        self.grid_pushed || self.grid.iter().any(|id| Some(*id) != self.inverter)
    }

    /// The devices that control writes to.
    pub fn controlled(&self) -> impl Iterator<Item = DeviceId> {
        self.inverter.iter().chain(&self.curtail).copied()
    }
}

pub(super) fn resolve(config: &Config) -> Result<Wiring, Mistake> {
    let of = |kind: Kind, roles: &[Option<Role>]| -> Vec<DeviceId> {
        let fits = |id: &DeviceId| {
            let device = &config.devices[*id];
            device.profile.kind == kind && roles.contains(&device.role)
        };
        (0..config.devices.len()).filter(fits).collect()
    };
    let mut wiring = Wiring {
        grid: of(Kind::Meter, &[None, Some(Role::Grid)]),
        hybrids: of(Kind::Hybrid, &[None]),
        pv_inverters: of(Kind::Pv, &[None, Some(Role::Pv)]),
        pv_meters: of(Kind::Meter, &[Some(Role::Pv)]),
        bms: of(Kind::Bms, &[None]).first().copied(),
        ..Wiring::default()
    };
    if wiring.grid.is_empty() {
        // Inverters of one site share their meter, so adding theirs up would count it twice.
        let mut inverters = wiring.hybrids.iter().chain(&wiring.pv_inverters);
        wiring.grid.extend(inverters.find(|id| supplies(config, **id, Quantity::GridW)));
    }
    if let Some(control) = &config.control {
        Parts { config, control }.assign(&mut wiring)?;
    }
    Ok(wiring)
}

fn supplies(config: &Config, device: DeviceId, quantity: Quantity) -> bool {
    config.devices[device].profile.supply(quantity).is_some()
}

struct Parts<'a> {
    config: &'a Config,
    control: &'a ControlConfig,
}

impl Parts<'_> {
    fn wrong(&self, key: &str, cause: &str, help: &str) -> Mistake {
        self.config.source.mistake(&["control", key], cause, help)
    }

    fn device(&self, key: &str, name: &str) -> Result<DeviceId, Mistake> {
        self.config.device_id(name).map_err(|cause| self.wrong(key, &cause, ""))
    }

    fn unable(&self, key: &str, device: DeviceId, lack: &str) -> Mistake {
        let device = &self.config.devices[device];
        self.wrong(key, &format!("`{}` ({}) {lack}", device.name, device.profile.name), "")
    }

    fn assign(&self, wiring: &mut Wiring) -> Result<(), Mistake> {
        let Some(name) = &self.control.inverter else {
            return match self.config.devices.is_empty() {
                true => Ok(()),
                false => Err(self.wrong("", "`inverter` is missing", "name the device to control")),
            };
        };
        let inverter = self.inverter(name)?;
        wiring.inverter = Some(inverter);
        self.meters(wiring, inverter)?;
        self.bms(wiring)?;
        for name in &self.control.curtail {
            let id = self.device("curtail", name)?;
            if !wiring.pv_inverters.contains(&id)
                || !self.config.devices[id].profile.can(CommandKind::PvLimit)
            {
                return Err(self.unable(
                    "curtail",
                    id,
                    "is no PV inverter of this site that can be curtailed",
                ));
            }
            if !wiring.controlled().any(|known| known == id) {
                wiring.curtail.push(id);
            }
        }
        wiring.controlled().try_for_each(|id| self.rating(id))
    }

    fn inverter(&self, name: &str) -> Result<DeviceId, Mistake> {
        let id = self.device("inverter", name)?;
        let device = &self.config.devices[id];
        let profile = &device.profile;
        if profile.commands.is_empty() && profile.feeds.is_empty() {
            return Err(self.unable("inverter", id, "takes no commands"));
        }
        if device.role == Some(Role::None) {
            return Err(self.unable(
                "inverter",
                id,
                "has the role \"none\", so it is not part of the site",
            ));
        }
        for (key, wanted, feed) in [
            ("feed_meter", self.control.feed_meter, FeedKind::Meter),
            ("feed_bms", self.control.feed_bms, FeedKind::Bms),
        ] {
            if wanted && !profile.feeds.contains_key(&feed) {
                return Err(self.unable(key, id, &format!("takes no {} feed", feed.key())));
            }
        }
        if profile.kind == Kind::Hybrid && self.config.battery.is_none() {
            let help = "add [battery] with capacity_kwh, max_charge_w and max_discharge_w";
            return Err(self.wrong("inverter", "controlling a battery needs its limits", help));
        }
        Ok(id)
    }

    fn meters(&self, wiring: &mut Wiring, inverter: DeviceId) -> Result<(), Mistake> {
        let names = &self.control.meter;
        if names.is_empty() {
            // A PV inverter's profile only allows for a meter, which most are without.
            let is_hybrid = self.config.devices[inverter].profile.kind == Kind::Hybrid;
            if is_hybrid && supplies(self.config, inverter, Quantity::GridW) {
                wiring.grid = vec![inverter];
            }
            return Ok(());
        }
        wiring.grid.clear();
        wiring.grid_pushed = names == &[PUSHED];
        for name in names.iter().filter(|_| !wiring.grid_pushed) {
            let id = self.device("meter", name)?;
            if !supplies(self.config, id, Quantity::GridW) || wiring.pv_meters.contains(&id) {
                return Err(self.unable("meter", id, "does not measure the grid"));
            }
            if !wiring.grid.contains(&id) {
                wiring.grid.push(id);
            }
        }
        Ok(())
    }

    fn bms(&self, wiring: &mut Wiring) -> Result<(), Mistake> {
        match self.control.bms.as_deref() {
            Some(PUSHED) => (wiring.bms, wiring.bms_pushed) = (None, true),
            Some(name) => wiring.bms = Some(self.device("bms", name)?),
            None if self.control.feed_bms && wiring.bms.is_none() => {
                let help =
                    format!("add a BMS device, or set `bms = \"{PUSHED}\"` and push its values in");
                return Err(self.wrong(
                    "feed_bms",
                    "there is no BMS to feed the inverter from",
                    &help,
                ));
            }
            None => {}
        }
        let Some(id) = wiring.bms else { return Ok(()) };
        match Quantity::OF_A_BMS.iter().find(|quantity| !supplies(self.config, id, **quantity)) {
            Some(quantity) => {
                Err(self.unable("bms", id, &format!("is no BMS: it lacks `{}`", quantity.key())))
            }
            None => Ok(()),
        }
    }

    fn rating(&self, id: DeviceId) -> Result<(), Mistake> {
        let device = &self.config.devices[id];
        if device.rated_w.is_some() || supplies(self.config, id, Quantity::RatedW) {
            return Ok(());
        }
        let cause =
            format!("{} does not tell its rated power, which control needs", device.profile.name);
        Err(self.config.source.mistake(
            &["device", &device.name],
            &cause,
            "add `rated_w = …` from its nameplate",
        ))
    }
}
