//! How each kind of device behaves.
//!
//! The models are written from the vendors' documents and never from `config/devices`, so that a
//! profile and its model are two independent readings of one source.

mod aecc;
#[cfg(test)]
mod agreement_tests;
mod aim;
mod captured;
mod countdown;
mod described;
mod deye;
mod electrics;
mod fronius;
mod goodwe;
mod goodwe_dt;
mod goodwe_et;
mod huawei;
mod meters;
mod pylontech;
mod solar;
mod solaredge;
mod sungrow;
mod sunspec;
#[cfg(test)]
mod tests;
mod wattsonic;

use std::time::Duration;

use serde::Serialize;

use super::battery::Battery;
use super::device::{ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal};
use super::house::{Conditions, Demand, House};
use super::registers::Register;
use crate::common::source::Mistake;
use crate::profile::{Profile, Table};
use aecc::{Aecc, Layout};
pub use captured::Captured;
use described::Described;
use deye::{Deye, Variant};
use fronius::Fronius;
use goodwe::{GoodWe, Series};
use goodwe_dt::GoodWeDt;
use goodwe_et::GoodWeEt;
use huawei::Huawei;
use meters::Meter;
use pylontech::Pylontech;
use solaredge::SolarEdge;
use sungrow::{Port, Sungrow};
use sunspec::{Format, GridMeter, PvInverter};
use wattsonic::{Generation, Wattsonic};

type Build = fn() -> Box<dyn Model>;

const MODELS: &[(&str, Build)] = &[
    ("wattsonic-ems", || Box::new(Wattsonic::new(Generation::Ems))),
    ("wattsonic-v1", || Box::new(Wattsonic::new(Generation::V1))),
    ("wattsonic-gen3", || Box::new(Wattsonic::new(Generation::Gen3))),
    ("goodwe", || Box::new(GoodWe::new(Series::Small))),
    ("goodwe-mt", || Box::new(GoodWe::new(Series::Mt))),
    ("aecc-storage", || Box::new(Aecc::new(Layout::Shifted))),
    ("aecc-storage-as-printed", || Box::new(Aecc::new(Layout::Printed))),
    ("pylontech-hv", || Box::new(Pylontech)),
    ("eastron-sdm630", || Box::new(Meter::Sdm630)),
    ("eastron-sdm120", || Box::new(Meter::Sdm120)),
    ("chint-dtsu666", || Box::new(Meter::Dtsu666)),
    ("shelly-pro-3em", || Box::new(Meter::ShellyPro3em)),
    ("sunspec", || Box::new(PvInverter::integer())),
    ("sunspec-float", || Box::new(PvInverter::float())),
    ("sunspec-704", || Box::new(PvInverter::with_704())),
    ("sunspec-meter", || Box::new(GridMeter::alone(Format::Integer))),
    ("sunspec-meter-float", || Box::new(GridMeter::alone(Format::Float))),
    ("fronius-gen24", || Box::new(Fronius::new(Format::Integer))),
    ("fronius-gen24-float", || Box::new(Fronius::new(Format::Float))),
    ("solaredge", || Box::new(SolarEdge::new())),
    ("goodwe-et", || Box::new(GoodWeEt::new())),
    ("goodwe-dt", || Box::new(GoodWeDt::new())),
    ("sungrow-sh", || Box::new(Sungrow::new(Port::Lan))),
    ("sungrow-sh-winet", || Box::new(Sungrow::new(Port::WiNet))),
    ("huawei-sun2000", || Box::new(Huawei::new())),
    ("deye-1p", || Box::new(Deye::new(Variant::OnePhase))),
    ("deye-3p", || Box::new(Deye::new(Variant::LowVoltage))),
    ("deye-3p-hv", || Box::new(Deye::new(Variant::HighVoltage))),
    ("deye-3p-stored", || Box::new(Deye::new(Variant::StoredOnly))),
];

pub fn named(profile: &str) -> Result<Box<dyn Model>, Mistake> {
    match MODELS.iter().find(|(name, _)| *name == profile) {
        Some((_, build)) => Ok(build()),
        None => Ok(Box::new(Described::new(&Profile::named(profile)?))),
    }
}

pub trait Model: Send {
    fn dialect(&self) -> Dialect;

    /// The documented value that starts at `address`.
    fn register(&self, view: &View, address: u16) -> Option<Register>;

    /// What a register reads as that has no value here, in a block that is answered whole.
    fn blank(&self, _table: Table, _address: u16) -> Option<u16> {
        None
    }

    fn write(&mut self, _house: &House, _address: u16, _words: &[u16]) -> Result<(), Refusal> {
        Err(ILLEGAL_ADDRESS)
    }

    /// Whether writing this register wears flash.
    fn persistent(&self, _address: u16) -> bool {
        false
    }

    fn restart(&mut self) {}

    fn asleep(&self) -> bool {
        false
    }

    /// A PV-only inverter's output during this step.
    fn generate(&mut self, _now: &Conditions, _faulted: bool) -> Option<f64> {
        None
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        None
    }

    /// A meter that comes with this device, and answers at a unit of its own.
    fn meter(&self) -> Option<Box<dyn Model>> {
        None
    }
}

/// An inverter that has the battery.
pub trait Hybrid {
    /// `shortfall_w` is the AC output at which the true grid power would be 0.
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand;

    fn told(&self) -> Told;

    /// Makes the battery one that suits this inverter.
    fn fit(&self, _battery: &mut Battery) {}

    fn set_feed_timeout(&mut self, _timeout: Duration) {}

    /// False if it cannot.
    fn take_bms_from_ems(&mut self) -> bool {
        false
    }
}

/// What a register can show, beside the model's own state.
pub struct View<'a> {
    pub house: &'a House,
    pub table: Table,
    pub serial: &'a str,
    pub fault_bits: u32,
}

impl View<'_> {
    /// The serial number of a device that has room only for a number.
    fn serial_number(&self) -> u32 {
        self.serial.bytes().fold(0, |number, byte| (number * 31 + u32::from(byte)) % 100_000_000)
    }

    /// Register `index` of a serial number in a maker's form: `prefix`, then eight digits.
    fn serial_after(&self, prefix: &str, index: u16) -> Register {
        let byte = |at: usize| match at.checked_sub(prefix.len()) {
            None => prefix.as_bytes()[at],
            Some(digit @ ..8) => {
                b'0' + (self.serial_number() / 10_u32.pow(7 - digit as u32) % 10) as u8
            }
            Some(_) => 0,
        };
        let at = 2 * usize::from(index);
        Register::Word(u16::from_be_bytes([byte(at), byte(at + 1)]))
    }
}

/// A device's way with Modbus.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub unit: u8,
    pub unit_255: Unit255,
    pub functions: &'static [u8],
    pub max_registers: u16,
    pub wrong_count: Refusal,
    pub even_addresses: bool,
    pub refuses_gaps: bool,
    pub low_word_first: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unit255 {
    Ignored,
    OverTcp,
    AnsweredWithOwnId,
}

impl Dialect {
    const PLAIN: Self = Self {
        unit: 1,
        unit_255: Unit255::Ignored,
        functions: &[3, 6, 16],
        max_registers: 125,
        wrong_count: ILLEGAL_VALUE,
        even_addresses: false,
        refuses_gaps: false,
        low_word_first: false,
    };
}

/// What a hybrid inverter was last told, in the site's signs. Only what is in force is `Some`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Told {
    /// The raw word of its mode register.
    pub mode: u16,
    pub battery_w: Option<f64>,
    pub ac_min_w: Option<f64>,
    pub ac_max_w: Option<f64>,
    pub battery_first: bool,
    pub ac_phases_w: Option<[f64; 3]>,
    pub pv_max_w: Option<f64>,
    pub meter: Option<MeterFeed>,
    pub bms: Option<BmsFeed>,
    /// It has stopped because a feed has.
    pub protecting: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct MeterFeed {
    pub age_s: f64,
    pub ok: bool,
    pub grid_phases_w: [f64; 3],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct BmsFeed {
    pub age_s: f64,
    pub charge_allowed: bool,
    pub discharge_allowed: bool,
    pub force_charge: bool,
    pub charge_limit_a: f64,
    pub discharge_limit_a: f64,
    pub soc_pct: f64,
    pub battery_v: f64,
}
