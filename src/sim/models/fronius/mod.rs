//! Fronius GEN24: a SunSpec hybrid of 10 kW, whose meter is a device of its own.

mod storage;
#[cfg(test)]
mod tests;

use super::aim::Aim;
use super::sunspec::Block::{self, Basic, Common, Controls, Inverter, Nameplate, Status, Strings};
use super::sunspec::points::{self, Input, Output, scale_factor};
use super::sunspec::{Chain, Format, GridMeter, Limit, RATED_W};
use super::{Dialect, Hybrid, Model, Told, View};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_ADDRESS, Refusal};
use crate::sim::house::{Conditions, Demand, House};
use crate::sim::registers::Register::{self, Word};
use storage::{BATTERY_W, Storage};

const METER_UNIT: u8 = 200;

pub struct Fronius {
    format: Format,
    chain: Chain,
    limit: Limit,
    storage: Storage,
}

impl Fronius {
    pub fn new(format: Format) -> Self {
        let chain = Chain::new(&[
            Common(65),
            Inverter(format),
            Nameplate,
            Basic,
            Status,
            Controls,
            Strings(4),
            Block::Storage,
        ]);
        Self { format, chain, limit: Limit::new(Controls, -2), storage: Storage::new() }
    }
}

fn nameplate(house: &House, offset: u16) -> Option<Register> {
    Some(match offset {
        // PV with storage.
        2 => Word(82),
        19 => Register::u16(house.battery.capacity_kwh * 1000.0),
        23 | 25 => Register::u16(BATTERY_W),
        20 | 24 | 26 => scale_factor(0),
        _ => return points::nameplate(offset),
    })
}

/// Model 122: whether PV, the battery and the grid are connected.
fn status(house: &House, offset: u16) -> Option<Register> {
    match offset {
        2 | 3 => Some(Word(7)),
        4 => Some(Word((!house.is_grid_down).into())),
        _ => None,
    }
}

/// The battery's power shows only here, as two strings that are both positive.
fn inputs(house: &House) -> [Input; 4] {
    let array = |name| Input::half_array(name, Some(house.flows.pv_w), house.lifetime.pv_kwh);
    let battery = |name, power_w: f64, lifetime_kwh| Input {
        name,
        volts: house.battery.voltage_v(),
        power_w: Some(power_w.max(0.0)),
        lifetime_kwh,
    };
    [
        array("MPPT 1"),
        array("MPPT 2"),
        battery("StCha 3", -house.flows.battery_w, house.lifetime.charge_kwh),
        battery("StDisCha 4", house.flows.battery_w, house.lifetime.discharge_kwh),
    ]
}

impl Model for Fronius {
    fn dialect(&self) -> Dialect {
        Dialect { refuses_gaps: true, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        if view.table != Table::Holding {
            return None;
        }
        let house = view.house;
        self.chain.register(address, |block, offset| match block {
            Common(_) => points::common(view, "Fronius", "Symo GEN24 10.0 Plus", offset),
            Inverter(format) => {
                Output::of_hybrid(house, self.limit.cap_w()).point(view, format, offset)
            }
            Nameplate => nameplate(house, offset),
            Basic => points::basic(offset),
            Status => status(house, offset),
            Controls => self.limit.point(offset),
            Strings(_) => points::strings(&inputs(house), offset),
            Block::Storage => self.storage.point(house, offset),
            _ => None,
        })
    }

    fn blank(&self, table: Table, address: u16) -> Option<u16> {
        self.chain.blank(table, address)
    }

    fn write(&mut self, _house: &House, address: u16, words: &[u16]) -> Result<(), Refusal> {
        match self.chain.locate(address) {
            Some((Controls, offset)) => self.limit.write(offset, words),
            Some((Block::Storage, offset)) => self.storage.write(offset, words),
            _ => Err(ILLEGAL_ADDRESS),
        }
    }

    fn restart(&mut self) {
        self.limit.restart();
        self.storage.restart();
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }

    fn meter(&self) -> Option<Box<dyn Model>> {
        Some(Box::new(GridMeter::new(self.format, "Fronius", METER_UNIT)))
    }
}

impl Hybrid for Fronius {
    fn demand(
        &mut self,
        house: &House,
        now: &Conditions,
        shortfall_w: f64,
        faulted: bool,
    ) -> Demand {
        self.limit.pass(now.span);
        self.storage.pass(now.span);
        let aim = Aim { ac_max_w: self.limit.cap_w(), ..self.storage.aim(RATED_W) };
        aim.demand(house, now, shortfall_w, faulted)
    }

    fn told(&self) -> Told {
        Told {
            mode: self.storage.mode(),
            battery_w: self.storage.forced_w(),
            ac_max_w: self.limit.cap_w(),
            ..Told::default()
        }
    }
}
