//! Checks one entry of `[signals]` and makes a [`Signal`] of it.

use indexmap::IndexMap;

use super::build::Scope;
use super::codec::Codec;
use super::parts::Part;
use super::schema::{Access, Modbus, SignalSpec, Table, Type};
use super::signal::{Meanings, NameTable, Origin, Registers, Signal};
use super::{Installation, Layout, expr_parser};
use crate::common::source::{Mistake, suggest};

/// An entry, or one copy of a repeated entry.
pub struct Entry<'a> {
    pub part: &'a Part,
    pub key: &'a str,
    pub spec: &'a SignalSpec,
    pub copy: u8,
}

pub struct Tables<'a> {
    pub modbus: &'a Modbus,
    pub enums: IndexMap<&'a str, NameTable>,
    pub flags: IndexMap<&'a str, NameTable>,
    pub layouts: IndexMap<&'a str, Layout>,
    pub installation: &'a Installation,
}

/// The key that is wrong, and why.
type Fault = (&'static str, String);

fn require(holds: bool, key: &'static str, cause: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err((key, cause.to_owned())) }
}

fn named<'a, T>(
    table: &'a IndexMap<&str, T>,
    key: &'static str,
    name: &str,
) -> Result<(usize, &'a T), Fault> {
    let found = table.get_full(name).map(|(index, _, value)| (index, value));
    found.ok_or_else(|| {
        (key, format!("there is no {key} table `{name}`; {}", suggest(name, table.keys())))
    })
}

impl Entry<'_> {
    pub fn numbered(&self, text: &str) -> String {
        let Some(repeat) = self.spec.repeat else { return text.to_owned() };
        let number = u32::from(repeat.first.unwrap_or(1)) + u32::from(self.copy);
        text.replace("{n}", &number.to_string())
    }

    pub fn build(&self, tables: &Tables, scope: &Scope) -> Result<Signal, Mistake> {
        self.signal(tables, scope)
            .map_err(|(key, cause)| self.part.mistake(&["signals", self.key, key], &cause))
    }

    fn signal(&self, tables: &Tables, scope: &Scope) -> Result<Signal, Fault> {
        let (spec, name) = (self.spec, self.numbered(self.key));
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        let well_formed =
            name.starts_with(|c: char| c.is_ascii_lowercase()) && name.chars().all(plain);
        require(
            well_formed && name.len() <= 64,
            "",
            "a name has up to 64 lower-case letters, digits and `_`",
        )?;
        let taken = ["time", "site", "device", "none"].contains(&name.as_str());
        require(!taken, "", "this name means something else in InfluxDB or in expressions")?;
        require(
            spec.repeat.is_none() || self.key.contains("{n}"),
            "repeat",
            "the name needs `{n}`",
        )?;
        let range = [spec.min.unwrap_or(f64::NEG_INFINITY), spec.max.unwrap_or(f64::INFINITY)];
        require(range[0] <= range[1], "min", "`min` must not be above `max`")?;
        let origin = match (spec.address, &spec.value) {
            (Some(address), None) => Origin::Registers(self.registers(address, range, tables)?),
            (None, Some(text)) => {
                require(spec.access == Access::Read, "access", "a computed signal is read-only")?;
                let raw_keys =
                    spec.scale.is_some() || spec.bits.is_some() || spec.directional || spec.ct;
                require(
                    !raw_keys,
                    "value",
                    "`scale`, `bits`, `directional` and `ct` need an `address`",
                )?;
                let formula =
                    expr_parser::parse(&self.numbered(text), scope).map_err(|e| ("value", e))?;
                Origin::Computed {
                    sources: super::sources(scope.signals, &formula),
                    formula,
                    plausible: range,
                }
            }
            _ => return Err(("", "a signal needs either `address` or `value`".to_owned())),
        };
        let rate = match &origin {
            Origin::Registers(_) => spec.rate,
            Origin::Computed { sources, .. } => {
                sources.iter().map(|id| scope.signals[*id].rate).max().unwrap_or(spec.rate)
            }
        };
        Ok(Signal {
            name: name.into(),
            origin,
            unit: spec.unit.clone(),
            label: spec.label.as_ref().map(|label| self.numbered(label)),
            rate,
            access: spec.access,
            meanings: self.meanings(tables)?,
            fault: spec.fault,
            event: spec.event,
            lifetime_counter: spec.counter.is_some(),
            persistent: spec.persistent,
            protected: spec.protected,
        })
    }

    fn meanings(&self, tables: &Tables) -> Result<Meanings, Fault> {
        Ok(match (&self.spec.r#enum, &self.spec.flags) {
            (None, None) => Meanings::None,
            (Some(name), None) => Meanings::Enum(named(&tables.enums, "enum", name)?.1.clone()),
            (None, Some(name)) => Meanings::Flags(named(&tables.flags, "flags", name)?.1.clone()),
            _ => return Err(("flags", "give `enum` or `flags`, not both".to_owned())),
        })
    }

    fn registers(
        &self,
        address: u16,
        range: [f64; 2],
        tables: &Tables,
    ) -> Result<Registers, Fault> {
        let spec = self.spec;
        let codec = self.codec(range, tables)?;
        let table = spec.table.unwrap_or(tables.modbus.table);
        let read_only = spec.access == Access::Read;
        require(
            read_only || table == Table::Holding,
            "access",
            "only holding registers can be written",
        )?;
        let step = spec.repeat.map_or(0, |repeat| u32::from(repeat.stride) * u32::from(self.copy));
        let address =
            self.part.moved(address, step).filter(|a| a.checked_add(codec.count - 1).is_some());
        let address =
            address.ok_or(("address", "the registers must lie in 0 to 65535".to_owned()))?;
        let layout = spec.layout.as_ref().map(|name| named(&tables.layouts, "layout", name));
        Ok(Registers { table, address, layout: layout.transpose()?.map(|found| found.0), codec })
    }

    fn codec(&self, range: [f64; 2], tables: &Tables) -> Result<Codec, Fault> {
        let (spec, modbus) = (self.spec, tables.modbus);
        let is_string = spec.r#type == Type::String;
        require(
            spec.length.is_some() == is_string,
            "length",
            "`length` and type \"string\" go together",
        )?;
        let count = match spec.r#type {
            Type::U16 | Type::I16 => 1,
            Type::U32 | Type::I32 | Type::F32 | Type::Version => 2,
            Type::Datetime => 3,
            Type::String => spec.length.unwrap_or(0),
        };
        let fits = (1..=modbus.max_registers.min(123)).contains(&count);
        require(fits, "length", "a value must fit one request, and have a register at least")?;
        let scale = spec.scale.unwrap_or(1.0);
        require(
            (1e-6..=1e9).contains(&scale.abs()),
            "scale",
            "the scale's size must be from 1e-6 to 1e9",
        )?;
        let unsigned = matches!(spec.r#type, Type::U16 | Type::U32);
        if let Some([low, high]) = spec.bits {
            let inside = unsigned && low <= high && u16::from(high) < 16 * count;
            require(inside, "bits", "`bits` is [lowest, highest] within a u16 or u32")?;
            require(spec.access == Access::Read, "access", "part of a register cannot be written")?;
        }
        let mut missing = spec.missing.clone();
        if unsigned && modbus.all_ones_missing {
            missing.push((1 << (16 * count)) - 1);
        }
        let sign = if spec.directional && tables.installation.invert { -1.0 } else { 1.0 };
        let ratio = tables.installation.ct_ratio.filter(|_| spec.ct).unwrap_or(1.0);
        Ok(Codec {
            r#type: spec.r#type,
            count,
            word_order: spec.word_order.unwrap_or(modbus.word_order),
            bits: spec.bits,
            scale,
            gain: sign * ratio,
            range,
            range_checks_readings: spec.access == Access::Read,
            missing,
        })
    }
}
