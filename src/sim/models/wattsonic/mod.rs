//! Wattsonic hybrid inverters: a 10 kW three-phase unit in three generations of the protocol.
//!
//! A setpoint holds until it is overwritten or the inverter restarts. A limit is in force only
//! if it was written after the mode.

mod behaviour;
mod feed;
mod readings;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::{Dialect, Hybrid, Model, Unit255, View};
use crate::profile::Table;
use crate::sim::device::{ILLEGAL_VALUE, Refusal};
use crate::sim::house::House;
use crate::sim::registers::{Clock, Register, SIGNED, SWITCH, Setting, Settings, UNSIGNED};
use feed::Feed;

const RATED_W: f64 = 10_000.0;
const MODE: u16 = 50000;
const GENERAL: u16 = 0x0101;
const ECONOMIC: u16 = 0x0102;
const UPS: u16 = 0x0103;
const EMS_AC: u16 = 0x0301;
const EMS_GENERAL: u16 = 0x0302;
const EMS_BATTERY: u16 = 0x0303;
const EMS_OFF_GRID: u16 = 0x0304;

const COMMON: &[Setting] = &[
    Setting(25100..=25100, 0, SWITCH),
    Setting(25103..=25103, 1000, 0..=1000),
    Setting(MODE..=MODE, GENERAL as i32, UNSIGNED),
    Setting(50001..=50001, 0, SWITCH),
    Setting(50004..=50004, 2300, UNSIGNED),
    Setting(50005..=50005, 5000, 4500..=6500),
    Setting(50006..=50007, 0, SWITCH),
    Setting(50009..=50009, 170, UNSIGNED),
    Setting(50200..=50201, 0, SWITCH),
    Setting(52502..=52502, 1, SWITCH),
    Setting(52504..=52504, 1, SWITCH),
];

const V1: &[Setting] = &[
    Setting(50010..=50010, 0, 0..=2),
    Setting(50011..=50014, 0, SIGNED),
    Setting(53000..=53001, 0, 0..=0x173B),
    Setting(53002..=53002, 500, 0..=1000),
    Setting(53003..=53004, 0, 0..=0x173B),
    Setting(53005..=53005, 500, 0..=1000),
];

const EMS: &[Setting] = &[
    Setting(25104..=25104, 0, SWITCH),
    Setting(25105..=25110, 0, UNSIGNED),
    Setting(50202..=50202, 0, 0..=2),
    Setting(50203..=50207, 0, SIGNED),
    Setting(50208..=50208, 1000, SIGNED),
    Setting(50209..=50209, -1000, SIGNED),
    Setting(50210..=50210, 0, SWITCH),
    Setting(50211..=50211, 1500, UNSIGNED),
    Setting(52500..=52500, 10, UNSIGNED),
    Setting(52501..=52501, 0, UNSIGNED),
    Setting(53006..=53006, 0, 0..=0x3F),
    Setting(53500..=53523, 0, UNSIGNED),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Generation {
    V1,
    Ems,
    Gen3,
}

pub struct Wattsonic {
    generation: Generation,
    settings: Settings,
    clock: Clock,
    /// Which of 50208 to 50211 were written since the mode was.
    in_force: [bool; 4],
    meter: Feed,
    bms: Feed,
    feed_timeout: Duration,
    /// The AC output that would have brought the last fed meter value to 0.
    fed_shortfall_w: f64,
}

impl Wattsonic {
    pub fn new(generation: Generation) -> Self {
        Self {
            generation,
            settings: Settings::new(settings(generation)),
            clock: Clock::default(),
            in_force: [false; 4],
            meter: Feed::new(25104..=25110),
            bms: Feed::new(53500..=53523),
            feed_timeout: Duration::from_secs(30),
            fed_shortfall_w: 0.0,
        }
    }

    fn mode(&self) -> u16 {
        self.settings.word(MODE)
    }

    fn knows_mode(&self, mode: u16) -> bool {
        match mode {
            GENERAL..=UPS | 0x0200..=0x02FF => true,
            EMS_AC..=EMS_OFF_GRID => self.generation != Generation::V1,
            _ => false,
        }
    }
}

fn settings(generation: Generation) -> Vec<Setting> {
    // Gen2's document calls these a depth of discharge; on Gen3 they are the lowest SOC.
    let floor = if generation == Generation::Gen3 { 100 } else { 900 };
    let mut all = COMMON.to_vec();
    all.extend([52503, 52505].map(|address| Setting(address..=address, floor, 0..=1000)));
    if generation == Generation::V1 {
        all.extend_from_slice(V1);
        return all;
    }
    all.extend_from_slice(EMS);
    for at in period_addresses() {
        all.extend([
            Setting(at..=at, 0, 0..=2),
            Setting(at + 1..=at + 1, 0, SWITCH),
            Setting(at + 2..=at + 2, 0xFF, UNSIGNED),
            Setting(at + 3..=at + 3, 500, 0..=1000),
            Setting(at + 4..=at + 4, 0xFF, UNSIGNED),
            Setting(at + 5..=at + 6, 0, 0..=0x173B),
        ]);
    }
    if generation == Generation::Gen3 {
        // The parallel role and the N-PE check: it takes a write meant for version 00.01.
        all.push(Setting(50010..=50014, 0, UNSIGNED));
    }
    all
}

/// Where each of the six periods of the economic mode starts.
fn period_addresses() -> impl Iterator<Item = u16> {
    (53007..=53042).step_by(7)
}

impl Model for Wattsonic {
    fn dialect(&self) -> Dialect {
        let max_registers = if self.generation == Generation::Gen3 { 120 } else { 125 };
        Dialect { unit: 247, unit_255: Unit255::OverTcp, max_registers, ..Dialect::PLAIN }
    }

    fn register(&self, view: &View, address: u16) -> Option<Register> {
        let gen3 = self.generation == Generation::Gen3;
        match address {
            _ if view.table != Table::Holding => None,
            10000..=10199 | 18000 | 20000..=20002 => self.status(view, address),
            10994..=11099 => self.grid_and_pv(view.house, address),
            30000..=33999 if gen3 => self.storage(view.house, address + 10000),
            40000..=43999 if !gen3 => self.storage(view.house, address),
            _ => self.settings.register(address),
        }
    }

    fn write(&mut self, house: &House, first: u16, words: &[u16]) -> Result<(), Refusal> {
        match (first, words) {
            (20000, _) => return self.clock.set(house, words),
            (MODE, [mode, ..]) if !self.knows_mode(*mode) => return Err(ILLEGAL_VALUE),
            _ => {}
        }
        let earlier_mode = self.mode();
        self.settings.write(first, words)?;
        if self.mode() != earlier_mode {
            self.in_force = [false; 4];
        }
        for address in (first..).take(words.len()) {
            if let 50208..=50211 = address {
                self.in_force[usize::from(address - 50208)] = true;
            }
            self.bms.note_write(address);
            if self.meter.note_write(address) {
                let grid_w: f64 = self.fed_grid_w().iter().sum();
                self.fed_shortfall_w = house.flows.inverter_w() + grid_w;
            }
        }
        Ok(())
    }

    fn persistent(&self, address: u16) -> bool {
        !volatile(self.generation, address) && !(20000..=20002).contains(&address)
    }

    fn restart(&mut self) {
        self.settings.reset(|address| volatile(self.generation, address));
        self.in_force = [false; 4];
        self.meter.forget();
        self.bms.forget();
    }

    fn hybrid(&mut self) -> Option<&mut dyn Hybrid> {
        Some(self)
    }
}

fn volatile(generation: Generation, address: u16) -> bool {
    match address {
        25104..=25110 | 50200..=50211 | 53500..=53523 => true,
        50011..=50014 => generation == Generation::V1,
        _ => false,
    }
}
