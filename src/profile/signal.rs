//! One named value of a device.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::codec::{Codec, Decoded, tidy};
use super::expr::Expr;
use super::schema::{Access, Rate, Table};
use crate::common::point::{Name, Value};

/// An index into [`super::Profile::signals`].
pub type SignalId = usize;

#[derive(Clone, Debug)]
pub struct Signal {
    pub name: Name,
    pub origin: Origin,
    pub unit: Option<String>,
    pub label: Option<String>,
    pub rate: Rate,
    pub access: Access,
    pub meanings: Meanings,
    pub fault: bool,
    pub event: bool,
    pub lifetime_counter: bool,
    pub persistent: bool,
    pub protected: bool,
}

#[derive(Clone, Debug)]
pub enum Origin {
    Registers(Registers),
    /// `sources` are the register signals behind it, however indirectly.
    Computed {
        formula: Expr,
        sources: Vec<SignalId>,
        plausible: [f64; 2],
    },
}

#[derive(Clone, Debug)]
pub struct Registers {
    pub table: Table,
    /// Before any layout's shift.
    pub address: u16,
    /// An index into [`super::Profile::layouts`].
    pub layout: Option<usize>,
    pub codec: Codec,
}

pub type NameTable = Arc<BTreeMap<i64, String>>;

#[derive(Clone, Debug)]
pub enum Meanings {
    None,
    Enum(NameTable),
    Flags(NameTable),
}

impl Signal {
    pub fn registers(&self) -> Option<&Registers> {
        match &self.origin {
            Origin::Registers(registers) => Some(registers),
            Origin::Computed { .. } => None,
        }
    }

    /// A computed signal's value, from the others'.
    pub fn compute(&self, other: &dyn Fn(SignalId) -> Option<f64>) -> Option<f64> {
        let Origin::Computed { formula, plausible: [min, max], .. } = &self.origin else {
            return None;
        };
        formula.eval(other, &[]).map(tidy).filter(|value| (min..=max).contains(&value))
    }

    pub fn decode(&self, words: &[u16]) -> Decoded {
        self.registers().map_or(Decoded::Missing, |registers| registers.codec.decode(words))
    }

    pub fn readable(&self) -> bool {
        self.access != Access::Write
    }

    pub fn writable(&self) -> bool {
        self.access != Access::Read
    }

    /// The name of an enum's value, or the names of the bits that are set.
    pub fn meaning(&self, value: &Value) -> Option<String> {
        let number = value.number()?;
        match &self.meanings {
            Meanings::None => None,
            Meanings::Enum(names) => names.get(&(number as i64)).cloned(),
            Meanings::Flags(_) => Some(self.faults(number).join(", ")).filter(|s| !s.is_empty()),
        }
    }

    /// The meaning where there is one, and else the value.
    pub fn describe(&self, value: &Value) -> String {
        self.meaning(value).unwrap_or_else(|| value.to_string())
    }

    /// The faults that this value stands for. An undocumented one still gets a name.
    pub fn faults(&self, value: f64) -> Vec<String> {
        let (code, name) = (value as i64, &self.name);
        let named = |names: &NameTable, key, word| {
            names.get(&key).cloned().unwrap_or_else(|| format!("{name} {word} {key}"))
        };
        match &self.meanings {
            Meanings::Flags(names) => (0..32)
                .filter(|bit| code >> bit & 1 == 1)
                .map(|bit| named(names, bit, "bit"))
                .collect(),
            _ if code == 0 => Vec::new(),
            Meanings::Enum(names) => vec![named(names, code, "code")],
            Meanings::None => vec![format!("{name} code {code}")],
        }
    }

    /// The words to write. The error says what would be accepted.
    pub fn encode(&self, value: &Value) -> Result<Vec<u16>, String> {
        let registers = self.registers().filter(|_| self.writable());
        let codec = &registers.ok_or_else(|| format!("`{}` is read-only", self.name))?.codec;
        if let (Meanings::Enum(names), Value::Number(number)) = (&self.meanings, value)
            && (number.fract() != 0.0 || !names.contains_key(&(*number as i64)))
        {
            let known: Vec<_> = names.iter().map(|(key, name)| format!("{key} ({name})")).collect();
            return Err(format!("`{}` takes one of {}", self.name, known.join(", ")));
        }
        codec.encode(value).map_err(|cause| format!("`{}` {cause}", self.name))
    }

    /// What a person typed for this signal: a number, an enum's name, or text.
    pub fn parse(&self, text: &str) -> Result<Value, String> {
        if self.registers().is_some_and(|registers| registers.codec.is_text()) {
            return Ok(Value::text(text));
        }
        let by_name = || match &self.meanings {
            Meanings::Enum(names) => {
                names.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|(key, _)| *key)
            }
            _ => None,
        };
        let whole = super::expr_parser::integer(text).or_else(by_name);
        let number = whole.map(|n| n as f64).or_else(|| text.parse().ok());
        number.filter(|n| n.is_finite()).map(Value::Number).ok_or_else(|| {
            format!(
                "`{text}` is no value for `{}`: give a number, with a decimal point if any",
                self.name
            )
        })
    }
}
