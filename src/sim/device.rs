//! One device on the line: a model, and the faults that any device can be given.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::house::House;
use super::models::{Model, View};
use super::registers::Register;
use super::sensor::Sensor;
use crate::common::clock::micros;
use crate::profile::Table;

/// Any answer but the one that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Exception(u8),
    /// GoodWe's error reply, whose function code lacks the 0x80 bit.
    Unflagged(u8),
    Silence,
}

pub const ILLEGAL_FUNCTION: Refusal = Refusal::Exception(1);
pub const ILLEGAL_ADDRESS: Refusal = Refusal::Exception(2);
pub const ILLEGAL_VALUE: Refusal = Refusal::Exception(3);
const DEVICE_FAILURE: Refusal = Refusal::Exception(4);
const BUSY: Refusal = Refusal::Exception(6);

pub struct Device {
    pub unit: u8,
    pub serial: String,
    /// Shown in the device's first fault register. An inverter stops while any is set.
    pub fault_bits: u32,
    pub silent: bool,
    pub refuses_writes: bool,
    /// A read that touches an undocumented register is refused, rather than filled with 0.
    pub refuses_gaps: bool,
    pub refused_addresses: BTreeSet<u16>,
    /// A read that touches one of these fails, while writing it works.
    pub failing_reads: BTreeSet<u16>,
    /// A write to one of these is acknowledged, wears flash, and changes nothing.
    pub ignored_addresses: BTreeSet<u16>,
    /// So many of the next requests are answered with "busy".
    pub busy_requests: u32,
    /// How long after its acknowledgement a write takes effect.
    pub write_delay: Duration,
    /// In order, each with its time and its first address.
    delayed_writes: VecDeque<(i64, u16, Vec<u16>)>,
    /// Registers that read as these words, whatever the truth.
    pub pinned: BTreeMap<u16, u16>,
    /// The same, for the next read of each.
    pub glitches: BTreeMap<u16, u16>,
    pub sensor: Sensor,
    /// Write requests that reached the device, taken or not.
    pub writes: u64,
    /// How often each register that wears flash was written.
    pub persistent_writes: BTreeMap<u16, u64>,
    pub(super) model: Box<dyn Model>,
}

impl Device {
    pub(super) fn new(model: Box<dyn Model>, unit: u8) -> Self {
        Self {
            unit,
            serial: format!("SIM000000{unit:03}"),
            fault_bits: 0,
            silent: false,
            refuses_writes: false,
            refuses_gaps: false,
            refused_addresses: BTreeSet::new(),
            failing_reads: BTreeSet::new(),
            ignored_addresses: BTreeSet::new(),
            busy_requests: 0,
            write_delay: Duration::ZERO,
            delayed_writes: VecDeque::new(),
            pinned: BTreeMap::new(),
            glitches: BTreeMap::new(),
            sensor: Sensor::default(),
            writes: 0,
            persistent_writes: BTreeMap::new(),
            model,
        }
    }

    /// A power cycle: what is not kept in flash is lost.
    pub fn restart(&mut self) {
        self.delayed_writes.clear();
        self.model.restart();
    }

    /// Takes away every fault.
    pub fn mend(&mut self) {
        (self.silent, self.refuses_writes, self.refuses_gaps) = (false, false, false);
        (self.fault_bits, self.busy_requests, self.write_delay) = (0, 0, Duration::ZERO);
        self.failing_reads.clear();
        self.ignored_addresses.clear();
        self.refused_addresses.clear();
        self.pinned.clear();
        self.glitches.clear();
        self.sensor = Sensor::default();
    }

    /// Whether the device is listening, and knows the function.
    pub(super) fn admit(&self, function: u8) -> Result<(), Refusal> {
        if self.silent || self.model.asleep() {
            Err(Refusal::Silence)
        } else if self.model.dialect().functions.contains(&function) {
            Ok(())
        } else {
            Err(ILLEGAL_FUNCTION)
        }
    }

    fn attend(&mut self, function: u8) -> Result<(), Refusal> {
        self.admit(function)?;
        if self.busy_requests > 0 {
            self.busy_requests -= 1;
            return Err(BUSY);
        }
        Ok(())
    }

    /// Carries out the delayed writes whose time has come. It is too late to refuse one.
    pub(super) fn commit(&mut self, house: &House) {
        while let Some((_, first, words)) =
            self.delayed_writes.pop_front_if(|(at, ..)| *at <= house.unix_us)
        {
            self.model.write(house, first, &words).ok();
        }
    }

    pub(super) fn read(
        &mut self,
        house: &House,
        table: Table,
        first: u16,
        count: u16,
        words: &mut Vec<u16>,
    ) -> Result<(), Refusal> {
        self.attend(if table == Table::Holding { 3 } else { 4 })?;
        let last = self.last_address(first, count.into())?;
        if self.failing_reads.range(first..=last).next().is_some() {
            return Err(DEVICE_FAILURE);
        }
        let dialect = self.model.dialect();
        if dialect.even_addresses && (first | count) & 1 == 1 {
            return Err(ILLEGAL_ADDRESS);
        }
        let (seen, mut documented) = (self.sensor.seen(house), 0);
        let house = seen.as_ref().unwrap_or(house);
        words.clear();
        words.extend((first..=last).map(|address| {
            let word = self.word(house, table, address);
            documented += u16::from(word.is_some());
            word.unwrap_or(0)
        }));
        for (address, word) in self.glitches.extract_if(first..=last, |_, _| true) {
            words[usize::from(address - first)] = word;
        }
        let needed = if self.refuses_gaps || dialect.refuses_gaps { count } else { 1 };
        if documented < needed { Err(ILLEGAL_ADDRESS) } else { Ok(()) }
    }

    pub(super) fn write(
        &mut self,
        house: &House,
        function: u8,
        first: u16,
        words: &[u16],
    ) -> Result<(), Refusal> {
        self.attend(function)?;
        self.writes += 1;
        let last = self.last_address(first, words.len())?;
        if self.refuses_writes {
            return Err(DEVICE_FAILURE);
        }
        // Each run of registers that are not ignored is stored by itself.
        let addressed: Vec<_> = (first..=last).zip(words.iter().copied()).collect();
        for run in addressed.split(|(address, _)| self.ignored_addresses.contains(address)) {
            let Some((start, _)) = run.first().copied() else { continue };
            let words: Vec<_> = run.iter().map(|(_, word)| *word).collect();
            if self.write_delay.is_zero() && self.delayed_writes.is_empty() {
                self.model.write(house, start, &words)?;
            } else {
                self.delayed_writes.push_back((
                    house.unix_us + micros(self.write_delay),
                    start,
                    words,
                ));
            }
        }
        for address in (first..=last).filter(|address| self.model.persistent(*address)) {
            *self.persistent_writes.entry(address).or_default() += 1;
        }
        Ok(())
    }

    pub(super) fn word(&self, house: &House, table: Table, address: u16) -> Option<u16> {
        if let Some(word) = self.pinned.get(&address) {
            return Some(*word);
        }
        let view = View { house, table, serial: &self.serial, fault_bits: self.fault_bits };
        let (long, second) = match self.model.register(&view, address) {
            Some(Register::Word(word)) => return Some(word),
            Some(Register::Long(long)) => (long, false),
            None => match address.checked_sub(1).and_then(|at| self.model.register(&view, at)) {
                Some(Register::Long(long)) => (long, true),
                _ => return self.model.blank(table, address),
            },
        };
        let high = second == self.model.dialect().low_word_first;
        Some(if high { long >> 16 } else { long } as u16)
    }

    fn last_address(&self, first: u16, count: usize) -> Result<u16, Refusal> {
        let dialect = self.model.dialect();
        if !(1..=usize::from(dialect.max_registers)).contains(&count) {
            return Err(dialect.wrong_count);
        }
        let last = first.checked_add(count as u16 - 1).ok_or(ILLEGAL_ADDRESS)?;
        let refused = self.refused_addresses.range(first..=last).next().is_some();
        if refused { Err(ILLEGAL_ADDRESS) } else { Ok(last) }
    }
}
