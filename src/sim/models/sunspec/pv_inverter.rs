//! A PV-only inverter of no particular make. At night it answers, with a value for little but
//! its counters.

use super::Block::{
    self, Basic, Common, Controls, Inverter, Nameplate, NewControls, Strings, Unknown,
};
use super::points::{self, Input, Output};
use super::{Chain, Format, Limit, RATED_W};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_ADDRESS, Refusal};
use crate::sim::house::{Conditions, House};
use crate::sim::models::solar::Solar;
use crate::sim::models::{Dialect, Model, View};
use crate::sim::registers::Register;

pub struct PvInverter {
    chain: Chain,
    limit: Limit,
    solar: Solar,
}

impl PvInverter {
    pub fn integer() -> Self {
        let inverter = Inverter(Format::Integer);
        let blocks = [Common(66), Unknown, inverter, Nameplate, Basic, Controls, Strings(2)];
        Self::new(&blocks, Limit::new(Controls, -2))
    }

    pub fn float() -> Self {
        let blocks = [Common(65), Inverter(Format::Float), Nameplate, Basic, Controls, Strings(2)];
        Self::new(&blocks, Limit::new(Controls, 0))
    }

    pub fn with_704() -> Self {
        let inverter = Inverter(Format::Integer);
        let blocks = [Common(66), inverter, Nameplate, Basic, Strings(2), NewControls];
        Self::new(&blocks, Limit::new(NewControls, -1))
    }

    fn new(blocks: &[Block], limit: Limit) -> Self {
        Self { chain: Chain::new(blocks), limit, solar: Solar::new() }
    }

    fn output(&self) -> Output {
        let Solar { output_w, is_dark, is_throttled, lifetime_kwh, .. } = self.solar;
        Output { ac_w: output_w, dc_w: output_w, lifetime_kwh, is_throttled, is_dark }
    }

    fn inputs(&self) -> [Input; 2] {
        let pv_w = (!self.solar.is_dark).then_some(self.solar.output_w);
        ["String 1", "String 2"].map(|name| Input::half_array(name, pv_w, self.solar.lifetime_kwh))
    }
}

impl Model for PvInverter {
    fn dialect(&self) -> Dialect {
        Dialect { refuses_gaps: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        if view.table != Table::Holding {
            return None;
        }
        self.chain.register(address, |block, offset| match block {
            Common(_) => points::common(view, "Simulated", "PV 10.0-3", offset),
            Inverter(format) => self.output().point(view, format, offset),
            Nameplate => points::nameplate(offset),
            Basic => points::basic(offset),
            Controls | NewControls => self.limit.point(offset),
            Strings(_) => points::strings(&self.inputs(), offset),
            _ => None,
        })
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        self.chain.blank(table, address)
    }

    fn write(&mut self, _house: &House, address: u16, words: &[u16]) -> Result<(), Refusal> {
        match self.chain.locate(address) {
            Some((Controls | NewControls, offset)) => self.limit.write(offset, words),
            _ => Err(ILLEGAL_ADDRESS),
        }
    }

    fn restart(&mut self) {
        self.limit.restart();
    }

    fn generate(&mut self, now: &Conditions, faulted: bool) -> Option<f64> {
        self.limit.pass(now.span);
        let limit_w = if faulted { 0.0 } else { self.limit.cap_w().unwrap_or(RATED_W) };
        Some(self.solar.generate(now, limit_w))
    }
}
