//! The read-only blocks. The whole house hangs on phase A of the inverter's output.
//!
//! The scan garbled the addresses of P02 and P07 to P09; these follow from the rows' lengths.

use super::RATED_W;
use crate::sim::house::House;
use crate::sim::models::View;
use crate::sim::registers::Register::{self, Word};

const MAINS_V: f64 = House::PHASE_V[0];
const STRING_V: f64 = 320.0;

type Block = fn(&View, u16) -> Option<Register>;

fn block(address: u16) -> Option<Block> {
    Some(match address {
        0x7530..=0x758B => measurements,
        0x7594..=0x75BB => states,
        0x9ACC..=0x9B13 => system,
        0xC738..=0xC7C7 => identity,
        0xCB20..=0xCBA4 => statistics,
        0xCF08..=0xD107 => fault_history,
        _ => return None,
    })
}

pub(super) fn covers(address: u16) -> bool {
    block(address).is_some()
}

pub(super) fn register(view: &View, address: u16) -> Option<Register> {
    block(address)?(view, address)
}

fn measurements(view: &View, address: u16) -> Option<Register> {
    let (flows, battery) = (&view.house.flows, &view.house.battery);
    let battery_a = |power_w: f64| Register::i16(power_w / battery.voltage_v() * 10.0);
    let mains_a = |power_w: f64| Register::i16(power_w / MAINS_V * 10.0);
    let charge_w = (-flows.battery_w).max(0.0);
    Some(match address {
        0x7530 => Register::u16(battery.voltage_v() * 10.0),
        0x7531 => battery_a(flows.battery_w),
        0x7532 => Register::u16(battery.soc_pct),
        0x7533 => Register::u16(charge_w),
        0x7534 => battery_a((charge_w - flows.pv_w).max(0.0)),
        0x7535 => battery_a(charge_w.min(flows.pv_w)),
        0x753B | 0x753E if flows.pv_w > 0.0 => Register::u16(STRING_V * 10.0),
        0x753C | 0x753F => Register::u16(flows.pv_w / 2.0 / STRING_V * 10.0),
        0x753D | 0x7540 => Register::u16(flows.pv_w / 2.0),
        0x7548 | 0x756A => Register::u16(MAINS_V * 10.0),
        0x7549 => mains_a(flows.load_w()),
        0x754A | 0x756C => Register::u16(House::FREQUENCY_HZ * 100.0),
        0x754B => mains_a(flows.inverter_w()),
        0x754C | 0x754D | 0x755E | 0x755F => Register::i16(flows.load_w()),
        0x754E | 0x7560 => Register::u16(flows.load_w() / RATED_W * 100.0),
        0x7561 | 0x7564 => Register::i16(flows.inverter_w()),
        0x756B | 0x7587 => mains_a(flows.grid_w()),
        0x7571 | 0x7574 | 0x7584 => Register::i16(flows.grid_w()),
        0x7577 | 0x7578 => Word(3900),
        0x7579..=0x757C => Register::i16(310.0 + flows.inverter_w().abs() / 30.0),
        0x757D => Word(2000),
        0x757E => Register::u16(flows.inverter_w().abs() / RATED_W * 100.0),
        _ => Word(0),
    })
}

fn states(view: &View, address: u16) -> Option<Register> {
    let (battery_w, faulted) = (view.house.flows.battery_w, view.fault_bits != 0);
    Some(Word(match address {
        0x7594 if faulted => 1,
        0x7594 | 0x75AD => 2,
        0x7595 => 1,
        0x7596 => (battery_w <= -0.5).into(),
        0x75A5 => view.fault_bits as u16,
        0x75A6 => (view.fault_bits >> 16) as u16,
        0x75AE if faulted => 4,
        0x75AE => 2,
        0x75B0 if faulted => 7,
        0x75B0 => 4,
        0x75B1 if battery_w.abs() < 0.5 => 2,
        0x75B1 => (battery_w > 0.0).into(),
        _ => 0,
    }))
}

/// The totals of units in parallel, of which this is the only one.
fn system(view: &View, address: u16) -> Option<Register> {
    let (flows, battery) = (&view.house.flows, &view.house.battery);
    Some(match address {
        0x9ACC => Register::u16(battery.full_v() * 10.0),
        0x9ACD => Register::u16(battery.empty_v() * 10.0),
        0x9ACE => Register::u16(battery.charge_limit_a * 10.0),
        0x9ACF => Register::u16(battery.discharge_limit_a * 10.0),
        0x9AD5 => Register::i16(flows.battery_w / 10.0),
        0x9ADF => Register::i16(flows.second_pv_w / 10.0),
        0x9AEE | 0x9AF1 => Register::i16(flows.load_w() / 10.0),
        0x9AFA | 0x9AFD => Register::i16(flows.inverter_w() / 10.0),
        0x9B06 => Register::i16(flows.grid_w() / 10.0),
        _ => Word(0),
    })
}

fn identity(view: &View, address: u16) -> Option<Register> {
    Some(match address {
        0xC738 => Word(50),
        0xC73A..=0xC745 => Register::text("SIMULATED", address - 0xC73A),
        0xC746..=0xC763 => Register::text(view.serial, address - 0xC746),
        0xC764..=0xC767 | 0xC769..=0xC76B => Word(0x0105),
        0xC768 => Word(0x0210),
        0xC76C..=0xC77F => Word(b"Apr 15 2024 10:30:00"[usize::from(address - 0xC76C)].into()),
        0xC7B4 | 0xC7B9 | 0xC7BE | 0xC7BF => Register::u16(RATED_W),
        0xC7B5 | 0xC7B7 => Register::u16(RATED_W * 0.9),
        0xC7B6 | 0xC7B8 => Word(90),
        0xC7BA => Word(2),
        0xC7BB => Word(3),
        0xC7BC | 0xC7BD => Register::u16(RATED_W * 0.44),
        0xC7C0 => Word(230),
        0xC7C1 => Word(264),
        0xC7C2 => Word(184),
        0xC7C3 => Word(0x008F),
        _ => Word(0),
    })
}

fn statistics(view: &View, address: u16) -> Option<Register> {
    let (today, lifetime) = (&view.house.today, &view.house.lifetime);
    let (day, total) = (|kwh| Register::u16(kwh * 10.0), |kwh| Register::u32(kwh * 10.0));
    Some(match address {
        0xCB20..=0xCB49 | 0xCB74..=0xCBA4 => day(4.0 + f64::from(address % 7)),
        0xCB4C => day(today.ac_out_kwh),
        0xCB4D => day(today.charge_kwh),
        0xCB4E => day(today.discharge_kwh),
        0xCB4F => day(today.pv_kwh),
        0xCB50 => day(today.load_kwh),
        0xCB51 => Word(365),
        0xCB52 => total(lifetime.charge_kwh),
        0xCB54 => total(lifetime.discharge_kwh),
        0xCB56 => total(lifetime.pv_kwh),
        0xCB58 => total(lifetime.load_kwh),
        0xCB5A => day(today.ac_in_kwh),
        0xCB5B => day(today.import_kwh),
        0xCB5E..=0xCB60 => past_time(address - 0xCB5E),
        0xCB69..=0xCB6B => past_time(address - 0xCB69),
        0xCB61 => total(lifetime.ac_in_kwh),
        0xCB63 => total(lifetime.import_kwh),
        0xCB65 | 0xCB66 => Word(4380),
        0xCB67 => total(lifetime.ac_out_kwh),
        0xCB53 | 0xCB55 | 0xCB57 | 0xCB59 | 0xCB62 | 0xCB64 | 0xCB68 => return None,
        _ => Word(0),
    })
}

/// Of the 32 records only the first is filled: alarm 1, a low battery.
fn fault_history(_view: &View, address: u16) -> Option<Register> {
    Some(match address {
        0xCF08 => Word(1),
        0xCF09..=0xCF0B => past_time(address - 0xCF09),
        _ => Word(0),
    })
}

/// 2025-11-03 06:40:12.
fn past_time(index: u16) -> Register {
    Word(u16::from_be_bytes([[25, 11], [3, 6], [40, 12]][usize::from(index)]))
}
