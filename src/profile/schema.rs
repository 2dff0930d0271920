//! A profile file as it is written. `docs/profiles.md` explains each key.

use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{CommandKind, FeedKind, Quantity};
use crate::common::span::Span;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct File {
    pub description: Option<String>,
    pub kind: Option<Kind>,
    pub include: Vec<Include>,
    pub without: Vec<String>,
    pub modbus: Modbus,
    pub signals: IndexMap<String, SignalSpec>,
    pub enums: IndexMap<String, IndexMap<String, String>>,
    pub flags: IndexMap<String, IndexMap<String, String>>,
    pub lookups: IndexMap<String, IndexMap<String, f64>>,
    pub options: IndexMap<String, f64>,
    pub choices: IndexMap<String, Vec<f64>>,
    pub layouts: IndexMap<String, LayoutSpec>,
    pub site: IndexMap<Quantity, String>,
    pub identity: IdentitySpec,
    pub commands: IndexMap<CommandKind, CommandSpec>,
    pub feeds: IndexMap<FeedKind, FeedSpec>,
    pub control: ControlDefaults,
}

/// What suits this family, where the site file does not say.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ControlDefaults {
    pub follow: Option<Follow>,
    pub cycle: Option<Span>,
    pub if_the_box_dies: Option<String>,
}

/// Who follows the load while nothing else is wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Follow {
    #[default]
    Setpoint,
    Inverter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Hybrid,
    Pv,
    Meter,
    Bms,
}

#[derive(Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a name, or { profile = \"…\", offset = … }"
)]
pub enum Include {
    Plain(String),
    Moved { profile: String, offset: i32 },
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Modbus {
    pub units: Vec<u8>,
    pub table: Table,
    pub word_order: WordOrder,
    pub max_registers: u16,
    pub max_gap: u16,
    pub reserved: Vec<[u16; 2]>,
    pub even_addresses: bool,
    pub latency: Span,
    pub request_gap: Span,
    pub write: WriteStyle,
    pub all_ones_missing: bool,
    pub signed_missing: Option<SignedMissing>,
    pub connect_pause: Span,
    pub sunspec_at: Vec<u16>,
    pub fragile: bool,
    pub sleeps: bool,
    pub exceptions: IndexMap<String, String>,
}

impl Default for Modbus {
    fn default() -> Self {
        Self {
            units: vec![1],
            table: Table::Holding,
            word_order: WordOrder::HighFirst,
            max_registers: 125,
            max_gap: 125,
            reserved: Vec::new(),
            even_addresses: false,
            latency: Span(Duration::from_millis(20)),
            request_gap: Span(Duration::ZERO),
            write: WriteStyle::Any,
            all_ones_missing: false,
            signed_missing: None,
            connect_pause: Span(Duration::ZERO),
            sunspec_at: Vec::new(),
            fragile: false,
            sleeps: false,
            exceptions: IndexMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Table {
    Holding,
    Input,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WordOrder {
    HighFirst,
    LowFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WriteStyle {
    Any,
    Multiple,
    OneByOne,
}

/// The end of a signed type's range that means "no value".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SignedMissing {
    Least,
    Largest,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SignalSpec {
    pub address: Option<u16>,
    pub value: Option<String>,
    pub r#type: Type,
    pub length: Option<u16>,
    pub bits: Option<[u8; 2]>,
    pub scale: Option<f64>,
    pub unit: Option<String>,
    pub label: Option<String>,
    pub rate: Rate,
    pub access: Access,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub missing: Vec<i64>,
    pub r#enum: Option<String>,
    pub flags: Option<String>,
    pub fault: bool,
    pub event: bool,
    pub counter: Option<Counter>,
    pub persistent: bool,
    pub protected: bool,
    pub directional: bool,
    pub ct: bool,
    pub layout: Option<String>,
    pub table: Option<Table>,
    pub word_order: Option<WordOrder>,
    pub repeat: Option<Repeat>,
    pub high_address: Option<u16>,
    pub scale_factor: Option<u16>,
    pub or_zero: bool,
    pub swap_bytes: bool,
    pub internal: bool,
    pub variants: Vec<VariantSpec>,
}

/// One place where a signal may be. What it leaves out is as in the signal.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct VariantSpec {
    pub layout: Option<String>,
    pub address: Option<u16>,
    pub r#type: Option<Type>,
    pub scale: Option<f64>,
    pub scale_factor: Option<u16>,
    pub high_address: Option<u16>,
    pub bits: Option<[u8; 2]>,
    pub missing: Option<Vec<i64>>,
}

impl SignalSpec {
    pub fn as_variant(&self, variant: &VariantSpec) -> Self {
        Self {
            layout: variant.layout.clone().or(self.layout.clone()),
            address: variant.address.or(self.address),
            r#type: variant.r#type.unwrap_or(self.r#type),
            scale: variant.scale.or(self.scale),
            scale_factor: variant.scale_factor.or(self.scale_factor),
            high_address: variant.high_address.or(self.high_address),
            bits: variant.bits.or(self.bits),
            missing: variant.missing.clone().unwrap_or(self.missing.clone()),
            ..self.clone()
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
    String,
    Version,
    Datetime,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rate {
    Fast,
    #[default]
    Normal,
    Slow,
    Once,
    Request,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Access {
    #[default]
    #[serde(rename = "r")]
    Read,
    #[serde(rename = "rw")]
    ReadWrite,
    #[serde(rename = "w")]
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Counter {
    Lifetime,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Repeat {
    pub count: u8,
    pub stride: u16,
    pub first: Option<u16>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LayoutSpec {
    pub probe: Option<u16>,
    pub cases: Vec<LayoutCase>,
    pub requires: Vec<Requirement>,
    pub table: Option<Table>,
    pub optional: bool,
    pub ignored: bool,
    pub models: Vec<u16>,
    pub attached: bool,
    pub at: Option<u16>,
    pub block: Option<BlockSpec>,
    pub unit: Option<String>,
    pub unless: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LayoutCase {
    pub min: u16,
    pub max: u16,
    #[serde(default)]
    pub shift: i16,
}

/// A further register that must be within these bounds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Requirement {
    pub probe: u16,
    #[serde(default)]
    pub min: u16,
    pub max: u16,
}

/// One of a SunSpec model's repeating blocks, such as a string.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BlockSpec {
    pub first: u16,
    pub length: u16,
    /// The offset and the length of its name.
    pub name_at: Option<[u16; 2]>,
    pub named: Option<String>,
    /// From 1, among the blocks that no layout names.
    pub number: Option<u8>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct IdentitySpec {
    pub serial: Option<String>,
    pub model: Option<String>,
    pub checks: Vec<CheckSpec>,
    pub generic: Option<bool>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckSpec {
    pub holds: Option<String>,
    pub text: Option<String>,
    #[serde(default)]
    pub matches: Vec<String>,
    pub otherwise: String,
    #[serde(default)]
    pub advisory: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CommandSpec {
    pub before: Vec<String>,
    pub mode: Vec<String>,
    pub set: Vec<String>,
    pub trigger: Vec<String>,
    pub whole: bool,
    pub settle: Option<Span>,
    pub confirm: Option<String>,
    pub keep_alive: Option<KeepAliveSpec>,
    pub release: Vec<String>,
    pub leaves: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeepAliveSpec {
    pub every: Span,
    pub timeout: Option<Span>,
    pub signals: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FeedSpec {
    pub needed_when: Option<String>,
    pub set: Vec<String>,
}
