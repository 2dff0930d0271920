//! A device that is known only from its profile. Each signal holds a steady, ordinary value
//! until it is written, and the house plays no part.

use std::collections::BTreeMap;

use super::{Dialect, Model, View};
use crate::common::point::Value;
use crate::profile::{Codec, Finder, Placement, Profile, Signal, Table, Type, WriteStyle};
use crate::sim::device::{ILLEGAL_ADDRESS, Refusal};
use crate::sim::house::House;
use crate::sim::registers::Register;

pub struct Described {
    dialect: Dialect,
    words: BTreeMap<(Table, u16), u16>,
    /// Whether each writable register wears flash.
    writable: BTreeMap<u16, bool>,
}

impl Described {
    pub fn new(profile: &Profile) -> Self {
        let modbus = &profile.modbus;
        let reserved = modbus.reserved.iter().flat_map(|[first, last]| *first..=*last);
        let mut device = Self {
            dialect: Dialect {
                unit: modbus.units[0],
                functions: if modbus.write == WriteStyle::Any {
                    &[3, 4, 6, 16]
                } else {
                    &[3, 4, 16]
                },
                max_registers: modbus.max_registers,
                even_addresses: modbus.even_addresses,
                ..Dialect::PLAIN
            },
            words: reserved.map(|address| ((modbus.table, address), 0)).collect(),
            writable: BTreeMap::new(),
        };
        for signal in &profile.signals {
            device.place(profile, signal);
        }
        // It has the first case of each layout.
        for layout in &profile.layouts {
            let Finder::Probe(probe) = &layout.finder else { continue };
            let required = probe.requires.iter().map(|own| (own.probe, own.min));
            let words = probe
                .cases
                .first()
                .map(|case| (probe.address, case.min))
                .into_iter()
                .chain(required);
            device.words.extend(words.map(|(address, word)| ((probe.table, address), word)));
        }
        device
    }

    fn place(&mut self, profile: &Profile, signal: &Signal) {
        let Some(registers) = signal.registers() else { return };
        let placement = match registers.layout {
            Some(index) => profile.layouts[index].likely_placement(index),
            None => Some(Placement::shifted(0)),
        };
        let Some(location) = placement.and_then(|own| registers.locate(own)) else { return };
        let codec = &registers.codec;
        let words = signal.words_for(&ordinary(signal, codec), Some(0.0));
        let words = words.ok().filter(|_| codec.bits.is_none());
        for (index, address) in location.addresses().enumerate() {
            let word = self.words.entry((registers.table, address)).or_default();
            *word = words.as_ref().map_or(*word, |words| words[index]);
            if signal.writable() {
                self.writable.insert(address, signal.persistent);
            }
        }
    }
}

fn ordinary(signal: &Signal, codec: &Codec) -> Value {
    const TEXT: &str = "SIMULATED";
    let named = |number: &f64| signal.meaning(&Value::Number(*number)).is_some();
    let number = match (codec.r#type, signal.unit.as_deref()) {
        (Type::String, _) => return Value::text(&TEXT[..TEXT.len().min(2 * codec.count as usize)]),
        (Type::Version, _) => return Value::text("1.0.0.0"),
        (Type::Datetime, _) => return Value::text("2026-06-15 12:00:00"),
        _ if signal.fault => 0.0,
        (_, Some("V")) => 230.0,
        (_, Some("A")) => 2.0,
        (_, Some("W" | "VA")) => 460.0,
        (_, Some("kWh")) => 1000.0,
        (_, Some("Hz" | "%")) => 50.0,
        (_, Some("°C")) => 25.0,
        _ => (0..0x1000).map(f64::from).find(named).unwrap_or(1.0),
    };
    Value::Number(codec.truncate(number.max(codec.range[0]).min(codec.range[1])))
}

impl Model for Described {
    fn dialect(&self) -> Dialect {
        self.dialect
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        self.words.get(&(view.table, address)).copied().map(Register::Word)
    }

    fn write(&mut self, _house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        let written = (first..=u16::MAX).zip(words);
        if !written.clone().all(|(address, _)| self.writable.contains_key(&address)) {
            return Err(ILLEGAL_ADDRESS);
        }
        self.words.extend(written.map(|(address, word)| ((Table::Holding, address), *word)));
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        self.writable.get(&address) == Some(&true)
    }
}
