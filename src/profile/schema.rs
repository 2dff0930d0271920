//! A profile file as it is written. `docs/profiles.md` explains each key.

use std::time::Duration;

use indexmap::IndexMap;
use serde::Deserialize;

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
    pub layouts: IndexMap<String, Layout>,
    pub site: IndexMap<Quantity, String>,
    pub identity: IdentitySpec,
    pub commands: IndexMap<CommandKind, CommandSpec>,
    pub feeds: IndexMap<FeedKind, FeedSpec>,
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
            fragile: false,
            sleeps: false,
            exceptions: IndexMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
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
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    U16,
    I16,
    U32,
    I32,
    F32,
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

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    pub probe: u16,
    pub cases: Vec<LayoutCase>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LayoutCase {
    pub min: u16,
    pub max: u16,
    pub shift: i16,
}

impl Layout {
    pub fn shift_for(&self, probed: u16) -> Option<i16> {
        let case = self.cases.iter().find(|case| (case.min..=case.max).contains(&probed));
        case.map(|case| case.shift)
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct IdentitySpec {
    pub serial: Option<String>,
    pub model: Option<String>,
    pub checks: Vec<CheckSpec>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckSpec {
    pub holds: String,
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
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeepAliveSpec {
    pub every: Span,
    pub signals: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FeedSpec {
    pub needed_when: Option<String>,
    pub set: Vec<String>,
}
