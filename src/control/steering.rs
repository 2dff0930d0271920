//! The controlled devices together: a goal for each, and the ledger that they share.

use std::time::{Duration, Instant};

use super::actions::Actions;
use super::command::{Command, Inverter};
use super::controlled_device::{ControlledDevice, Duty, NewLock};
use super::cycle_inputs::CycleInputs;
use super::decider::{Curtailable, Decision, Plant, Traits};
use super::driver::{Goal, Objection};
use super::ledger::{Ledger, Loaded, Record};
use super::records;
use crate::bus::Identity;
use crate::common::clock::Stamp;
use crate::config::{Config, DeviceId};
use crate::profile::{CommandKind, Kind, Quantity};
use crate::site::Values;

/// Where each new setpoint wears flash.
const FLASH_DEADBAND_W: f64 = 200.0;
const FULL_PCT: f64 = 99.5;
/// A wall clock that moves more than this against the monotonic one has been set.
const CLOCK_STEP_US: i64 = 2_000_000;
/// A save that takes longer counts as failed, since a command may be waiting for it.
const SAVE_PATIENCE: Duration = Duration::from_secs(5);

pub struct Steering {
    /// The inverter first.
    pub devices: Vec<ControlledDevice>,
    pub deadband_w: f64,
    /// Also holds the records of devices that have left the site file.
    ledger: Ledger,
    disk: Disk,
    last_seen: Stamp,
}

/// The ledger has one save under way at a time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Disk {
    Idle,
    Saving { overdue_at: Instant },
    Overdue,
}

impl Steering {
    pub fn new(config: &Config, loaded: Loaded, new_lock: NewLock, now: Stamp) -> Self {
        let (mut ledger, was_damaged) = match loaded {
            Loaded::Sound(ledger) => (ledger, false),
            Loaded::Damaged => (Ledger::new(), true),
        };
        let keys = records::keys(config, &ledger);
        let mut duties: Vec<_> =
            config.wiring.inverter.map(|id| (id, Duty::Inverter)).into_iter().collect();
        duties.extend(config.wiring.curtail.iter().map(|id| (*id, Duty::Curtailed)));
        for (id, key) in keys.iter().enumerate() {
            let is_owed = key.as_ref().is_some_and(|key| ledger[key].owner.is_some());
            let takes_commands = !config.devices[id].profile.commands.is_empty();
            if is_owed && takes_commands && config.wiring.controlled().all(|own| own != id) {
                duties.push((id, Duty::GiveBack));
            }
        }
        let mut devices = Vec::new();
        for (id, duty) in duties {
            let name = &config.devices[id].name;
            let key = keys[id].clone().unwrap_or_else(|| records::new_key(&ledger, name));
            let record = ledger.entry(key.clone()).or_default();
            devices.push(ControlledDevice::new(
                config,
                id,
                duty,
                (key, record),
                was_damaged,
                new_lock(),
                now,
            ));
        }
        let deadband_w = config.control.as_ref().map_or(0.0, |control| control.deadband_w.0);
        Self { devices, deadband_w, ledger, disk: Disk::Idle, last_seen: now }
    }

    pub fn inverter(&self) -> &ControlledDevice {
        &self.devices[0]
    }

    pub fn inverter_mut(&mut self) -> &mut ControlledDevice {
        &mut self.devices[0]
    }

    pub fn device(&mut self, id: DeviceId) -> Option<&mut ControlledDevice> {
        self.devices.iter_mut().find(|device| device.id == id)
    }

    /// Whether a device has the record with this key, or there is nothing in it to give back.
    pub fn attends(&self, key: &str) -> bool {
        self.devices.iter().any(|device| device.key == key)
            || self.ledger.get(key).is_none_or(|record| record.owner.is_none())
    }

    pub fn identified(
        &mut self,
        id: DeviceId,
        session: u64,
        identity: &Identity,
        now: Stamp,
        out: &mut Actions,
    ) {
        let Some(index) = self.devices.iter().position(|device| device.id == id) else { return };
        if let Some(found) = &identity.serial {
            let device = &self.devices[index];
            let is_named = device.config.serial_number.is_some() && device.duty != Duty::GiveBack;
            match device.objection_to(identity) {
                None if device.serial.is_none() => self.find_record(index, found, now),
                Some(Objection::OtherSerial { .. }) if is_named => self.replace(index, found, now),
                _ => {}
            }
        }
        self.devices[index].identified(session, identity, now.mono, out);
    }

    /// A device that is new by its name and its place may be an old one by its serial number.
    fn find_record(&mut self, index: usize, serial: &str, now: Stamp) {
        let is_its = |(key, record): &(&String, &Record)| {
            record.serial.as_deref() == Some(serial)
                && self.devices.iter().all(|own| own.key != **key)
        };
        if !self.devices[index].driver.is_engaged()
            && let Some((key, record)) = self.ledger.iter().find(is_its)
        {
            let (key, record) = (key.clone(), record.clone());
            self.ledger.remove(&self.devices[index].key);
            self.devices[index].switch_record(key, &record, now);
        }
    }

    /// The site file names another serial number. At the same place, the old device has been
    /// replaced, and its settings mean nothing. Elsewhere it may still be there, and still forced.
    fn replace(&mut self, index: usize, serial: &str, now: Stamp) {
        let device = &mut self.devices[index];
        let old = device.record();
        let has_moved = match (&old.access, &device.access) {
            (Some(old), Some(new)) => old.place != new.place,
            _ => self.ledger[&device.key].device != old.device,
        };
        if has_moved {
            let device_name = self.ledger[&device.key].device.clone();
            self.ledger.insert(device.key.clone(), Record { device: device_name, ..old });
        } else {
            self.ledger.remove(&device.key);
        }
        let key = records::new_key(&self.ledger, device.name());
        self.ledger.insert(key.clone(), Record::default());
        device.switch_record(key, &Record::default(), now);
        self.find_record(index, serial, now);
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.devices.iter().filter_map(ControlledDevice::next_wake).min()
    }

    /// PV-only inverters are cut first; the hybrid only when they are at zero.
    pub fn follow(
        &mut self,
        decision: &Decision,
        inputs: &CycleInputs,
        values: &Values,
        now: Instant,
    ) {
        let measured = |device: &ControlledDevice, quantity| {
            Some(values.devices[device.id].quantity(quantity, now)?.value)
        };
        let is_pv_only = |device: &ControlledDevice| device.config.profile.kind == Kind::Pv;
        let (mut pv_only_w, mut pv_only_rated_w, mut hybrid_pv_w) = (0.0, 0.0, 0.0);
        for device in &self.devices {
            let pv_w = measured(device, Quantity::PvW).unwrap_or(0.0);
            if is_pv_only(device) && device.obeys() {
                pv_only_w += pv_w;
                pv_only_rated_w += measured(device, Quantity::RatedW).unwrap_or(0.0);
            } else if !is_pv_only(device) && device.duty == Duty::Inverter {
                hybrid_pv_w = pv_w;
            }
        }
        let beyond_control_w = inputs.plant.known_pv_w - pv_only_w - hybrid_pv_w;
        let cap_w = decision.pv_max_w.map(|cap_w| (cap_w - beyond_control_w).max(0.0));
        let pv = decision.effect_on(inputs.plant.known_pv_w);
        for device in self.devices.iter_mut().filter(|device| device.duty != Duty::GiveBack) {
            let Some(rated_w) = measured(device, Quantity::RatedW).filter(|rated_w| *rated_w > 0.0)
            else {
                continue;
            };
            let profile = &device.config.profile;
            let command = if is_pv_only(device) {
                let share = rated_w / f64::max(pv_only_rated_w, rated_w);
                let share_w = cap_w.map(|cap_w| (cap_w - hybrid_pv_w) * share);
                Command::pv_cap(CommandKind::PvLimit, share_w, rated_w)
            } else {
                let bars_charge = inputs.plant.currents.is_some_and(|own| own.charge_a <= 0.0);
                let is_full =
                    bars_charge || inputs.site.soc_pct.is_some_and(|soc| soc.value >= FULL_PCT);
                let Plant { own_pv_w, least_taken_w, .. } = inputs.plant;
                let pv_max_w = cap_w;
                Command::of(
                    decision,
                    profile,
                    Inverter { rated_w, own_pv_w, pv_max_w, is_full, bars_charge, least_taken_w },
                )
            };
            let own_pv_w =
                if command.kind == CommandKind::Battery { 0.0 } else { inputs.plant.own_pv_w };
            let least_w = if profile.commands_settings() { FLASH_DEADBAND_W } else { 0.0 };
            let mut command = command.steadied(
                device.command.as_ref(),
                self.deadband_w.max(least_w),
                decision.allowed_w.shift(own_pv_w),
            );
            if least_w > 0.0 && inputs.plant.manual.is_none() {
                device.keep_power(&mut command, decision.free_w, now);
            }
            device.spare_flash(&mut command, rated_w, pv, now);
            device.steer(command, decision.allowed_w, &values.devices[device.id], now);
        }
    }

    pub fn curtailable(&self, values: &Values, now: Instant) -> Curtailable {
        let mut curtailable = Curtailable::default();
        for device in self.devices.iter().filter(|device| device.obeys()) {
            let (profile, pv) =
                (&device.config.profile, values.devices[device.id].quantity(Quantity::PvW, now));
            let pv_w = pv.map_or(0.0, |pv| pv.value);
            if profile.kind == Kind::Pv {
                curtailable.others_w += pv_w;
            } else if profile.can(CommandKind::Battery) {
                curtailable.own_w = pv_w;
            }
        }
        curtailable
    }

    pub fn traits(&self) -> Traits {
        let inverter = self.inverter();
        Traits {
            takes_caps: inverter.config.profile.commands_settings(),
            cap_w: (inverter.command.as_ref().and_then(Command::power_w))
                .filter(|_| inverter.config.profile.commands_settings()),
            limits_export: inverter.config.profile.limits_export(),
            flash_used: inverter.flash_used(),
        }
    }

    /// See [`ControlledDevice::fall_back`].
    pub fn fall_back(&mut self, takes_over: bool, values: &Values, now: Instant) {
        for device in self.devices.iter_mut().filter(|device| device.duty != Duty::GiveBack) {
            device.fall_back(takes_over, &values.devices[device.id], now);
        }
    }

    pub fn hold(&mut self, now: Instant) {
        for device in self.devices.iter_mut().filter(|device| device.duty != Duty::GiveBack) {
            device.aim(Goal::Hold, now);
        }
    }

    pub fn release(&mut self, now: Instant) {
        for device in &mut self.devices {
            device.aim(Goal::Owner, now);
        }
    }

    /// The devices that do not have their owner's settings, each with the reason.
    pub fn unreleased(&self, now: Instant) -> Vec<(DeviceId, String)> {
        let with_reason = |device: &ControlledDevice| {
            let why = device.absence().or_else(|| device.error(now));
            (device.id, why.unwrap_or_else(|| "they have not read back".to_owned()))
        };
        self.devices.iter().filter(|device| device.is_owed()).map(with_reason).collect()
    }

    /// Whether every device is given back, and the ledger that says so has gone to the disk.
    pub fn is_released(&self, now: Instant) -> bool {
        self.devices.iter().all(|device| {
            !device.is_owed() && !device.driver.storage.wants_save(device.moment(now))
        })
    }

    /// Lets each driver make its next request, unless `may_send` says that the line is not free.
    pub fn drive(
        &mut self,
        may_send: bool,
        next_cycle: Instant,
        cycle: Duration,
        now: Stamp,
        out: &mut Actions,
    ) {
        self.keep_time(now);
        if may_send {
            for device in &mut self.devices {
                device.drive(next_cycle, cycle, now.mono, out);
            }
        }
        let wants_save =
            |device: &ControlledDevice| device.driver.storage.wants_save(device.moment(now.mono));
        match self.disk {
            Disk::Idle if self.devices.iter().any(wants_save) => self.save(now, out),
            Disk::Saving { overdue_at } if now.mono >= overdue_at => {
                self.disk = Disk::Overdue;
                self.report_overdue();
            }
            Disk::Overdue => self.report_overdue(),
            Disk::Idle | Disk::Saving { .. } => {}
        }
    }

    pub fn keep_time(&mut self, now: Stamp) {
        let step_us = now.step_since_us(std::mem::replace(&mut self.last_seen, now));
        let step_s = if step_us.abs() > CLOCK_STEP_US { step_us / 1_000_000 } else { 0 };
        for device in &mut self.devices {
            let moment = device.moment(now.mono);
            device.driver.keep_time(now.unix_us / 1_000_000, step_s, moment);
        }
    }

    fn save(&mut self, now: Stamp, out: &mut Actions) {
        let day_ago_s = now.unix_us / 1_000_000 - 86_400;
        self.ledger.retain(|_, record| {
            record.owner.is_some() || record.flash_writes.iter().any(|at| *at > day_ago_s)
        });
        for device in &mut self.devices {
            device.driver.storage.save_started();
            self.ledger.insert(device.key.clone(), device.record());
        }
        self.disk = Disk::Saving { overdue_at: now.mono + SAVE_PATIENCE };
        out.save = Some(self.ledger.clone());
    }

    fn report_overdue(&mut self) {
        for device in &mut self.devices {
            device.driver.storage.save_is_overdue();
        }
    }

    pub fn saved(&mut self, failure: Option<&str>, now: Instant) {
        self.disk = Disk::Idle;
        for device in &mut self.devices {
            let moment = device.moment(now);
            device.driver.save_ended(failure.map(str::to_owned), moment);
        }
    }
}
