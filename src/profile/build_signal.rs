//! Checks one entry of `[signals]` and makes a [`Signal`] of it.

use indexmap::IndexMap;

use super::codec::Codec;
use super::expr::{Expr, Function};
use super::parts::Part;
use super::registers::{Registers, ScaleFactor};
use super::schema::{
    Access, Modbus, Rate, Repeat, SignalSpec, SignedMissing, Table, Type, WordOrder,
};
use super::scope::Scope;
use super::signal::{Meanings, NameTable, Origin, Signal};
use super::{Installation, Layout, Placement, expr_parser};
use crate::common::source::{Mistake, suggest};

/// An entry, or one copy of a repeated entry.
#[derive(Clone, Copy)]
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

/// The dot keeps its name out of reach of expressions.
fn internal(signal: Signal, suffix: impl std::fmt::Display) -> Signal {
    Signal {
        name: format!("{}.{suffix}", signal.name).into(),
        is_internal: true,
        fault: false,
        event: false,
        lifetime_counter: false,
        ..signal
    }
}

impl Entry<'_> {
    pub fn numbered(&self, text: &str) -> String {
        let Some(repeat) = self.spec.repeat else { return text.to_owned() };
        let number = u32::from(repeat.first.unwrap_or(1)) + u32::from(self.copy);
        text.replace("{n}", &number.to_string())
    }

    /// The signal, after the internal ones that it needs.
    pub fn build(&self, tables: &Tables, scope: &Scope) -> Result<Vec<Signal>, Mistake> {
        let built = if self.spec.variants.is_empty() {
            self.with_scale_factor(tables, scope)
        } else {
            self.with_variants(tables, scope)
        };
        built.map_err(|(key, cause)| self.part.mistake(&["signals", self.key, key], &cause))
    }

    /// A command must know the scale factor of what it writes, so that becomes a signal too.
    fn with_scale_factor(&self, tables: &Tables, scope: &Scope) -> Result<Vec<Signal>, Fault> {
        let mut signal = self.signal(tables, scope)?;
        let Some(address) = self.spec.scale_factor.filter(|_| signal.writable()) else {
            return Ok(vec![signal]);
        };
        let layout = signal.registers().and_then(|own| own.layout);
        let is_block = layout.is_some_and(|index| tables.layouts[index].is_block());
        require(!is_block, "access", "a block's value with a scale factor cannot be written")?;
        let spec = SignalSpec {
            address: Some(address),
            r#type: Type::I16,
            missing: vec![i16::MIN.into()],
            rate: Rate::Slow,
            layout: self.spec.layout.clone(),
            repeat: self.spec.repeat.map(|repeat| Repeat { stride: 0, ..repeat }),
            ..SignalSpec::default()
        };
        let factor =
            internal(Entry { spec: &spec, ..*self }.signal(tables, scope)?, "scale_factor");
        if let Origin::Registers(Registers { scale_factor: Some(own), .. }) = &mut signal.origin {
            own.signal = Some(scope.signals.len());
        }
        Ok(vec![factor, signal])
    }

    /// Each variant is read where the device has it, and the first with a value counts.
    fn with_variants(&self, tables: &Tables, scope: &Scope) -> Result<Vec<Signal>, Fault> {
        let is_reading = self.spec.access == Access::Read && self.spec.value.is_none();
        require(is_reading, "variants", "only a register that is read-only has variants")?;
        let mut variants = Vec::new();
        for variant in &self.spec.variants {
            let spec = self.spec.as_variant(variant);
            let signal = Entry { spec: &spec, ..*self }.signal(tables, scope)?;
            let is_text = signal.registers().is_some_and(|own| own.codec.is_text());
            require(!is_text, "variants", "only a number has variants")?;
            variants.push(signal);
        }
        let sources: Vec<_> = (scope.signals.len()..).take(variants.len()).collect();
        let formula =
            Expr::Call(Function::First, sources.iter().copied().map(Expr::Signal).collect());
        let plausible = [f64::NEG_INFINITY, f64::INFINITY];
        let signal = Signal {
            origin: Origin::Computed { formula, sources, plausible },
            ..variants[0].clone()
        };
        let numbered = (1..).zip(variants).map(|(number, own): (u32, _)| internal(own, number));
        Ok(numbered.chain([signal]).collect())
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
                let is_placed = spec.scale_factor.or(spec.high_address).is_some() || spec.or_zero;
                require(
                    !is_placed,
                    "value",
                    "`scale_factor`, `high_address` and `or_zero` need an `address`",
                )?;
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
            is_internal: spec.internal,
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
        let moved = |key, address: u16, step: u32, count: u16| {
            let moved =
                self.part.moved(address, step).filter(|a| a.checked_add(count - 1).is_some());
            moved.ok_or((key, "the registers must lie in 0 to 65535".to_owned()))
        };
        let layout = spec.layout.as_ref().map(|name| self.numbered(name));
        let layout = layout.map(|name| named(&tables.layouts, "layout", &name)).transpose()?;
        let high_address = spec.high_address.map(|own| moved("high_address", own, step, 1));
        // The copies of a repeated signal share one scale factor.
        let scale_factor = spec.scale_factor.map(|own| moved("scale_factor", own, 0, 1));
        let registers = Registers {
            table,
            address: moved("address", address, step, codec.count)?,
            high_address: high_address.transpose()?,
            scale_factor: scale_factor
                .transpose()?
                .map(|address| ScaleFactor { address, signal: None }),
            mask: spec
                .bits
                .filter(|_| !read_only)
                .map(|[low, high]| (u16::MAX >> (15 - high + low)) << low),
            layout: layout.map(|found| found.0),
            codec,
        };
        let location = registers.locate(Placement::shifted(0));
        let fits = location.is_some_and(|own| own.span().1 <= tables.modbus.max_registers.into());
        require(
            fits,
            "address",
            "a value must fit one request with its high word and scale factor",
        )?;
        Ok(registers)
    }

    /// Whether the keys that reach beyond a plain run of registers suit the type and the access.
    fn check_parts(&self) -> Result<(), Fault> {
        let spec = self.spec;
        if spec.high_address.is_some() {
            let is_pair = matches!(spec.r#type, Type::U32 | Type::I32);
            require(is_pair, "high_address", "a high word needs the type u32 or i32")?;
            require(
                spec.access == Access::Read,
                "access",
                "words that lie apart cannot be written at once",
            )?;
        }
        if spec.scale_factor.is_some() {
            let is_whole = spec.r#type.bounds().is_some() && spec.bits.is_none();
            require(
                is_whole,
                "scale_factor",
                "a scale factor needs an integer type, without `bits`",
            )?;
        }
        if spec.scale_factor.is_some() || spec.bits.is_some() {
            require(
                spec.access != Access::Write,
                "access",
                "it is read before each write, so use \"rw\"",
            )?;
        }
        if spec.bits.is_some() && spec.access != Access::Read {
            require(spec.r#type == Type::U16, "bits", "only bits of a u16 can be written")?;
        }
        require(
            !spec.or_zero || spec.access == Access::Read,
            "or_zero",
            "a setting without a value is not 0",
        )
    }

    fn codec(&self, range: [f64; 2], tables: &Tables) -> Result<Codec, Fault> {
        let (spec, modbus) = (self.spec, tables.modbus);
        self.check_parts()?;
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
            Type::U64 | Type::I64 | Type::F64 => 4,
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
        }
        let mut missing: Vec<_> = spec.missing.iter().copied().map(i128::from).collect();
        missing.extend(match (spec.r#type.bounds(), modbus.signed_missing) {
            (Some((0, largest)), _) => modbus.all_ones_missing.then_some(largest),
            (Some((least, _)), Some(SignedMissing::Least)) => Some(least),
            (Some((_, largest)), Some(SignedMissing::Largest)) => Some(largest),
            (None, _) | (_, None) => None,
        });
        let word_order = match spec.high_address {
            Some(_) => WordOrder::LowFirst,
            None => spec.word_order.unwrap_or(modbus.word_order),
        };
        let sign = if spec.directional && tables.installation.invert { -1.0 } else { 1.0 };
        let ratio = tables.installation.ct_ratio.filter(|_| spec.ct).unwrap_or(1.0);
        Ok(Codec {
            r#type: spec.r#type,
            count,
            word_order,
            bits: spec.bits,
            scale,
            gain: sign * ratio,
            range,
            range_checks_readings: spec.access == Access::Read,
            missing,
            is_missing_zero: spec.or_zero,
            swaps_bytes: spec.swap_bytes,
        })
    }
}
