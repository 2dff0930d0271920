//! One named value of a device.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::codec::{Codec, Decoded, tidy};
use super::expr::Expr;
use super::registers::Registers;
use super::schema::{Access, Rate};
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
    /// It only serves other signals, and is neither stored nor shown.
    pub is_internal: bool,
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
            Meanings::Flags(names) => (0..52)
                .filter(|bit| code >> bit & 1 == 1)
                .map(|bit| named(names, bit, "bit"))
                .collect(),
            _ if code == 0 => Vec::new(),
            Meanings::Enum(names) => vec![named(names, code, "code")],
            Meanings::None => vec![format!("{name} code {code}")],
        }
    }

    /// The signal that holds the scale factor of a writable one.
    pub fn scale_factor(&self) -> Option<SignalId> {
        self.registers()?.scale_factor?.signal
    }

    /// The words to write. The error says what would be accepted.
    pub fn encode(&self, value: &Value) -> Result<Vec<u16>, String> {
        self.encode_at(value, None)
    }

    /// The nearest value towards zero that it can hold at this scale factor.
    pub fn truncate(&self, number: f64, scale_factor: Option<f64>) -> f64 {
        self.codec_at(scale_factor).map_or(number, |codec| codec.truncate(number))
    }

    fn codec_at(&self, scale_factor: Option<f64>) -> Result<Cow<'_, Codec>, String> {
        let name = &self.name;
        let registers = self.registers().ok_or_else(|| format!("`{name}` is read-only"))?;
        if registers.scale_factor.is_none() {
            return Ok(Cow::Borrowed(&registers.codec));
        }
        let codec = scale_factor.and_then(|own| registers.codec.at_scale_factor(own as i16));
        codec.map(Cow::Owned).ok_or_else(|| format!("the scale factor of `{name}` is not known"))
    }

    /// The words that hold this value, whether or not it may be written.
    pub fn words_for(&self, value: &Value, scale_factor: Option<f64>) -> Result<Vec<u16>, String> {
        let encoded = self.codec_at(scale_factor)?.encode(value);
        let mut words = encoded.map_err(|cause| format!("`{}` {cause}", self.name))?;
        if self.registers().is_some_and(|registers| registers.scale_factor.is_some()) {
            words.extend(scale_factor.map(|own| (own as i16).cast_unsigned()));
        }
        Ok(words)
    }

    /// As [`Self::encode`], for a signal that may have a scale factor.
    pub fn encode_at(&self, value: &Value, scale_factor: Option<f64>) -> Result<Vec<u16>, String> {
        if !self.writable() {
            return Err(format!("`{}` is read-only", self.name));
        }
        if let (Meanings::Enum(names), Value::Number(number)) = (&self.meanings, value)
            && (number.fract() != 0.0 || !names.contains_key(&(*number as i64)))
        {
            let known: Vec<_> = names.iter().map(|(key, name)| format!("{key} ({name})")).collect();
            return Err(format!("`{}` takes one of {}", self.name, known.join(", ")));
        }
        self.words_for(value, scale_factor)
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
