//! Groups of registers whose place, or presence, is only known once the device has been asked.

use indexmap::IndexMap;

use super::schema::{BlockSpec, LayoutCase, LayoutSpec, Modbus, Requirement, Table};
use crate::common::source::suggest;

#[derive(Clone, Debug)]
pub struct Layout {
    pub finder: Finder,
    /// Another unit id than the device's own.
    pub unit: Option<u8>,
    /// A sound device may lack it.
    pub is_optional: bool,
    /// An earlier layout, whose presence rules this one out.
    pub unless: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Finder {
    /// Its addresses are as written.
    Fixed,
    Probe(Probe),
    /// Its addresses count from a SunSpec model, or from a block of one.
    Model(ModelChoice),
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub table: Table,
    pub address: u16,
    pub cases: Vec<LayoutCase>,
    pub requires: Vec<Requirement>,
    /// A device without the layout may leave it unanswered.
    pub may_be_ignored: bool,
}

#[derive(Clone, Debug)]
pub struct ModelChoice {
    pub ids: Vec<u16>,
    /// It may belong to a later device of the chain, as a meter does.
    pub is_attached: bool,
    /// Where to look if the chain lacks it.
    pub at: Option<u16>,
    pub block: Option<BlockSpec>,
}

/// Where a layout has been found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Added to each address.
    pub shift: i32,
    /// The blocks of a model share its scale factors.
    pub scale_factor_shift: i32,
    /// A signal that reaches beyond this is not on the device.
    pub end: u32,
}

impl Placement {
    pub fn shifted(shift: i32) -> Self {
        Self { shift, scale_factor_shift: shift, end: 1 << 16 }
    }
}

impl Probe {
    /// The first register of the one read that decides, and their number.
    pub fn span(&self) -> (u16, u32) {
        let others = || self.requires.iter().map(|requirement| requirement.probe);
        let first = others().fold(self.address, u16::min);
        (first, u32::from(others().fold(self.address, u16::max) - first) + 1)
    }

    /// `words` are those of [`Self::span`].
    pub fn place(&self, words: &[u16]) -> Option<Placement> {
        let is_within = |address: u16, min: u16, max: u16| {
            let word = words.get(usize::from(address - self.span().0));
            word.is_some_and(|word| (min..=max).contains(word))
        };
        if !self.requires.iter().all(|own| is_within(own.probe, own.min, own.max)) {
            return None;
        }
        let case = self.cases.iter().find(|case| is_within(self.address, case.min, case.max))?;
        Some(Placement::shifted(case.shift.into()))
    }
}

/// The key that is wrong, and why.
type Fault = (&'static str, String);

impl Layout {
    /// `earlier` are the layouts that stand before it.
    pub(super) fn new(
        spec: &LayoutSpec,
        modbus: &Modbus,
        options: &IndexMap<String, f64>,
        earlier: &IndexMap<&str, Self>,
    ) -> Result<Self, Fault> {
        let finder = match (spec.probe, spec.models.is_empty()) {
            (Some(address), true) => Finder::Probe(probe(spec, address, modbus)?),
            (None, false) => Finder::Model(model_choice(spec, modbus)?),
            (None, true) if spec.unit.is_some() || spec.unless.is_some() => Finder::Fixed,
            _ => return Err(("", "a layout needs either `probe` or `models`".to_owned())),
        };
        let unless = match &spec.unless {
            None => None,
            Some(name) => Some(earlier.get_index_of(name.as_str()).ok_or_else(|| {
                let hint = suggest(name, earlier.keys());
                ("unless", format!("no layout `{name}` stands before this one; {hint}"))
            })?),
        };
        let unit = spec.unit.as_deref().map(|option| unit(option, options)).transpose()?;
        let is_optional = spec.optional || unless.is_some() || !spec.models.is_empty();
        Ok(Self { finder, unit, is_optional, unless })
    }

    pub fn is_block(&self) -> bool {
        matches!(&self.finder, Finder::Model(choice) if choice.block.is_some())
    }

    /// Where it is on a device that has its first case, for estimates and for the simulator. Each
    /// model gets room of its own.
    pub fn likely_placement(&self, index: usize) -> Option<Placement> {
        const ROOM: i32 = 256;
        match &self.finder {
            _ if self.unless.is_some() => None,
            Finder::Fixed => Some(Placement::shifted(0)),
            Finder::Probe(probe) => Some(Placement::shifted(probe.cases.first()?.shift.into())),
            Finder::Model(_) => Some(Placement::shifted(ROOM * index as i32)),
        }
    }
}

fn probe(spec: &LayoutSpec, address: u16, modbus: &Modbus) -> Result<Probe, Fault> {
    let probe = Probe {
        table: spec.table.unwrap_or(modbus.table),
        address,
        cases: spec.cases.clone(),
        requires: spec.requires.clone(),
        may_be_ignored: spec.ignored,
    };
    if probe.span().1 > modbus.max_registers.into() {
        return Err(("requires", "the probed registers must fit one request".to_owned()));
    }
    Ok(probe)
}

fn model_choice(spec: &LayoutSpec, modbus: &Modbus) -> Result<ModelChoice, Fault> {
    if modbus.sunspec_at.is_empty() {
        return Err((
            "models",
            "say where the chain starts: `sunspec_at` under [modbus]".to_owned(),
        ));
    }
    if let Some(block) = &spec.block {
        let name_fits = |[offset, count]: [u16; 2]| {
            (1..=modbus.max_registers).contains(&count)
                && offset.saturating_add(count) <= block.length
        };
        let is_one_block = match (&block.named, block.number) {
            (Some(_), None) => block.name_at.is_some(),
            (None, Some(number)) => number > 0,
            _ => false,
        };
        if block.length == 0 || !is_one_block || !block.name_at.is_none_or(name_fits) {
            let cause = "a block has a `length`, and either a `number` from 1, or `named` with a `name_at` inside it";
            return Err(("block", cause.to_owned()));
        }
    }
    Ok(ModelChoice {
        ids: spec.models.clone(),
        is_attached: spec.attached,
        at: spec.at,
        block: spec.block.clone(),
    })
}

fn unit(option: &str, options: &IndexMap<String, f64>) -> Result<u8, Fault> {
    let Some(value) = options.get(option) else {
        let hint = suggest(option, options.keys());
        return Err((
            "unit",
            format!("`unit` names an option, and there is no `{option}`; {hint}"),
        ));
    };
    if value.fract() != 0.0 || !(1.0..=255.0).contains(value) {
        return Err((
            "unit",
            format!("the option `{option}` is a unit id from 1 to 255, not {value}"),
        ));
    }
    Ok(*value as u8)
}
