//! A house and the devices on its line. Time moves only in `advance`.
//!
//! Unit ids are distinct, and at most one device is a hybrid inverter.

use std::time::Duration;

use super::device::{Device, Refusal};
use super::house::{Conditions, Demand, House};
use super::models::{self, Captured, Hybrid, Model, Told, Unit255};
use crate::bus::capture::Capture;
use crate::common::source::Mistake;
use crate::profile::Table;

/// The pattern and the inverter's own control are evaluated at least this often.
const LONGEST_STEP: Duration = Duration::from_secs(1);

pub struct World {
    /// A change shows in the flows after the next `advance`, which may be of no time at all.
    pub house: House,
    devices: Vec<Device>,
    reply: Vec<u16>,
}

impl World {
    pub fn new(house: House) -> Self {
        Self { house, devices: Vec::new(), reply: Vec::new() }
    }

    /// Adds a device by its profile's name or path, at its usual unit unless one is given.
    pub fn add(&mut self, profile: &str, unit: Option<u8>) -> Result<u8, Mistake> {
        self.add_model(models::named(profile)?, profile, unit)
    }

    /// Adds the device of a capture, at its own unit unless one is given, and its other units.
    pub fn add_capture(&mut self, capture: &Capture, unit: Option<u8>) -> Result<(), Mistake> {
        self.add_model(
            Box::new(Captured::new(capture)),
            "the capture",
            unit.or(Some(capture.unit)),
        )?;
        capture.other_units.iter().try_for_each(|other| self.add_capture(other, None))
    }

    fn add_model(
        &mut self,
        mut model: Box<dyn Model>,
        profile: &str,
        unit: Option<u8>,
    ) -> Result<u8, Mistake> {
        let unit = unit.unwrap_or(model.dialect().unit);
        if self.device(unit).is_some() {
            return Err(Mistake(format!("two devices have unit {unit}; give one another unit")));
        }
        let meter = model.meter();
        if let Some(taken) = meter.as_ref().map(|meter| meter.dialect().unit)
            && (taken == unit || self.device(taken).is_some())
        {
            return Err(Mistake(format!("`{profile}` needs unit {taken} for its meter")));
        }
        if let Some(hybrid) = model.hybrid() {
            if self.hybrid().is_some() {
                let reason = "the simulated house has one battery, and so one hybrid inverter";
                return Err(Mistake(reason.to_owned()));
            }
            hybrid.fit(&mut self.house.battery);
        }
        self.devices.push(Device::new(model, unit));
        if let Some(meter) = meter {
            let unit = meter.dialect().unit;
            self.devices.push(Device::new(meter, unit));
        }
        self.advance(Duration::ZERO);
        Ok(unit)
    }

    pub fn devices(&self) -> &[Device] {
        &self.devices
    }

    pub fn device(&mut self, unit: u8) -> Option<&mut Device> {
        self.devices.iter_mut().find(|device| device.unit == unit)
    }

    /// What the hybrid inverter was last told.
    pub fn told(&mut self) -> Option<Told> {
        self.hybrid().map(|hybrid| hybrid.told())
    }

    /// Sets how long the hybrid inverter goes without a feed before it protects itself.
    pub fn set_feed_timeout(&mut self, timeout: Duration) {
        if let Some(hybrid) = self.hybrid() {
            hybrid.set_feed_timeout(timeout);
        }
    }

    /// Wires the BMS to the controller rather than to the inverter, as an installer would.
    pub fn take_bms_from_ems(&mut self) -> Result<(), Mistake> {
        if self.hybrid().is_some_and(|hybrid| hybrid.take_bms_from_ems()) {
            return Ok(());
        }
        Err(Mistake("only `wattsonic-ems` and `wattsonic-gen3` take a BMS feed".to_owned()))
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        self.devices.iter_mut().find_map(|device| device.model.hybrid())
    }

    pub fn advance(&mut self, mut span: Duration) {
        while span > LONGEST_STEP {
            self.step(LONGEST_STEP);
            span -= LONGEST_STEP;
        }
        self.step(span);
    }

    fn step(&mut self, span: Duration) {
        let mut now = self.house.conditions(span);
        if self.hybrid().is_none() {
            now.second_pv_w = now.pv_w;
        }
        let Self { house, devices, .. } = self;
        let second_pv_w = devices
            .iter_mut()
            .filter_map(|device| device.model.generate(&now, device.fault_bits != 0))
            .reduce(|sum_w, power_w| sum_w + power_w);
        let shortfall_w = now.load_w.iter().sum::<f64>() - second_pv_w.unwrap_or(0.0);
        let demand = devices.iter_mut().find_map(|device| {
            let faulted = device.fault_bits != 0;
            Some(device.model.hybrid()?.demand(house, &now, shortfall_w, faulted))
        });
        let demand = demand.unwrap_or_else(|| unseen_inverter(&now, second_pv_w.is_some()));
        house.step(&now, &demand, second_pv_w.unwrap_or(0.0));
        for device in devices {
            device.commit(house);
            device.sensor.measure(house);
        }
    }

    pub fn read(
        &mut self,
        unit: u8,
        table: Table,
        address: u16,
        count: u16,
    ) -> Result<&[u16], Refusal> {
        let index = self.listener(unit, false).ok_or(Refusal::Silence)?;
        self.devices[index].read(&self.house, table, address, count, &mut self.reply)?;
        Ok(&self.reply)
    }

    /// A write with function 6 or 16.
    pub fn write(
        &mut self,
        unit: u8,
        function: u8,
        address: u16,
        words: &[u16],
    ) -> Result<(), Refusal> {
        let index = self.listener(unit, false).ok_or(Refusal::Silence)?;
        self.devices[index].write(&self.house, function, address, words)
    }

    /// What comes of a request of the daemon's, with no line in between.
    #[cfg(test)]
    pub fn answer(&mut self, exchange: &crate::bus::Exchange) -> Result<Vec<u16>, Refusal> {
        use crate::bus::Request;
        let unit = exchange.unit;
        match &exchange.request {
            Request::Read(extent) => self
                .read(unit, extent.table, extent.start as u16, extent.count() as u16)
                .map(<[u16]>::to_vec),
            Request::WriteOne { address, word } => {
                self.write(unit, 6, *address, &[*word]).map(|()| Vec::new())
            }
            Request::WriteMany { address, words } => {
                self.write(unit, 16, *address, words).map(|()| Vec::new())
            }
        }
    }

    /// A register as it is, past any fault of the line.
    pub fn get(&self, unit: u8, address: u16) -> Option<u16> {
        let device = &self.devices[self.listener(unit, false)?];
        let word = |table| device.word(&self.house, table, address);
        word(Table::Input).or_else(|| word(Table::Holding))
    }

    /// A change that someone else makes, at the device's panel or in its app. It is not counted.
    pub fn set(&mut self, unit: u8, address: u16, words: &[u16]) -> Result<(), Refusal> {
        let index = self.listener(unit, false).ok_or(Refusal::Silence)?;
        self.devices[index].model.write(&self.house, address, words)
    }

    /// The index of the device that takes a request to `unit`.
    pub(super) fn listener(&self, unit: u8, over_tcp: bool) -> Option<usize> {
        let takes_255 = |device: &Device| match device.model.dialect().unit_255 {
            Unit255::Ignored => false,
            Unit255::OverTcp => over_tcp,
            Unit255::AnsweredWithOwnId => true,
        };
        let own = self.devices.iter().position(|device| device.unit == unit);
        own.or_else(|| self.devices.iter().position(|device| unit == 255 && takes_255(device)))
    }
}

/// With no hybrid inverter on the line the battery rests, and the array still feeds the house.
fn unseen_inverter(now: &Conditions, array_taken: bool) -> Demand {
    let pv_max_w = if array_taken { 0.0 } else { now.pv_w };
    Demand { pv_max_w, ac_max_w: pv_max_w, ..Demand::default() }
}
