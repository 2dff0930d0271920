//! What the device models build their register maps from.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate, NaiveDateTime, TimeDelta, Timelike};

use super::device::{ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refusal};
use super::house::House;

/// The value that starts at an address. Numbers are rounded, and saturate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Register {
    Word(u16),
    Long(u32),
}

impl Register {
    pub fn u16(raw: f64) -> Self {
        Self::Word(raw.round() as u16)
    }

    pub fn i16(raw: f64) -> Self {
        Self::Word((raw.round() as i16).cast_unsigned())
    }

    pub fn u32(raw: f64) -> Self {
        Self::Long(raw.round() as u32)
    }

    pub fn i32(raw: f64) -> Self {
        Self::Long((raw.round() as i32).cast_unsigned())
    }

    pub fn f32(value: f64) -> Self {
        Self::Long((value as f32).to_bits())
    }

    /// For a block whose word order is not that of the rest of the device.
    pub fn swapped(self) -> Self {
        match self {
            Self::Long(long) => Self::Long(long.rotate_left(16)),
            word => word,
        }
    }

    /// Register `index` of a string with two characters a register, padded with zeros.
    pub fn text(text: &str, index: u16) -> Self {
        let byte = |at: usize| text.as_bytes().get(2 * usize::from(index) + at).map_or(0, |b| *b);
        Self::Word(u16::from_be_bytes([byte(0), byte(1)]))
    }
}

/// A run of writable registers: their addresses, factory value and allowed values.
/// A range that starts below 0 makes them signed.
#[derive(Clone, Debug)]
pub struct Setting(pub RangeInclusive<u16>, pub i32, pub RangeInclusive<i32>);

impl Setting {
    pub const fn one(address: u16, factory: i32, allowed: RangeInclusive<i32>) -> Self {
        Self(address..=address, factory, allowed)
    }
}

/// The words of one write request.
#[derive(Clone, Copy)]
pub struct Written<'a> {
    pub first: u16,
    pub words: &'a [u16],
}

impl Written<'_> {
    pub fn word(self, address: u16) -> Option<u16> {
        self.words.get(usize::from(address.checked_sub(self.first)?)).copied()
    }

    pub fn touches(self, addresses: &[u16]) -> bool {
        addresses.iter().any(|address| self.word(*address).is_some())
    }

    /// What a pair of settings would hold after this write, high word first.
    pub fn long_over(self, settings: &Settings, address: u16) -> u32 {
        let word = |at| u32::from(self.word(at).unwrap_or(settings.word(at)));
        word(address) << 16 | word(address + 1)
    }
}

pub const SWITCH: RangeInclusive<i32> = 0..=1;
pub const UNSIGNED: RangeInclusive<i32> = 0..=0xFFFF;
pub const SIGNED: RangeInclusive<i32> = -0x8000..=0x7FFF;

/// A device's writable registers. A write is taken whole or not at all.
pub struct Settings {
    rules: Vec<Setting>,
    /// Indexed by address, because a model looks at many of them in each step.
    words: Vec<Option<u16>>,
}

impl Settings {
    pub fn new(rules: impl IntoIterator<Item = Setting>) -> Self {
        let mut settings = Self { rules: rules.into_iter().collect(), words: vec![None; 1 << 16] };
        settings.reset(|_| true);
        settings
    }

    pub fn reset(&mut self, chosen: impl Fn(u16) -> bool) {
        for Setting(addresses, factory, _) in &self.rules {
            for address in addresses.clone().filter(|address| chosen(*address)) {
                self.words[usize::from(address)] = Some(*factory as u16);
            }
        }
    }

    pub fn register(&self, address: u16) -> Option<Register> {
        self.words[usize::from(address)].map(Register::Word)
    }

    /// 0 where this device has no such setting.
    pub fn word(&self, address: u16) -> u16 {
        self.words[usize::from(address)].unwrap_or(0)
    }

    pub fn unsigned(&self, address: u16) -> f64 {
        self.word(address).into()
    }

    pub fn signed(&self, address: u16) -> f64 {
        self.word(address).cast_signed().into()
    }

    /// High word first.
    pub fn long(&self, address: u16) -> u32 {
        u32::from(self.word(address)) << 16 | u32::from(self.word(address + 1))
    }

    /// A change that the device makes itself, so no rule is asked.
    pub fn put(&mut self, address: u16, word: u16) {
        self.words[usize::from(address)] = Some(word);
    }

    pub fn write(&mut self, first: u16, words: &[u16]) -> Result<(), Refusal> {
        for (address, &word) in (first..=u16::MAX).zip(words) {
            let rule = self.rules.iter().find(|rule| rule.0.contains(&address));
            let Setting(_, _, allowed) = rule.ok_or(ILLEGAL_ADDRESS)?;
            let value = if *allowed.start() < 0 { word.cast_signed().into() } else { word.into() };
            if !allowed.contains(&value) {
                return Err(ILLEGAL_VALUE);
            }
        }
        for (slot, &word) in self.words[usize::from(first)..].iter_mut().zip(words) {
            *slot = Some(word);
        }
        Ok(())
    }
}

/// A device's clock, in three registers: year and month, day and hour, minute and second.
#[derive(Default)]
pub struct Clock {
    ahead: TimeDelta,
}

impl Clock {
    pub fn now(&self, house: &House) -> NaiveDateTime {
        house.local_time() + self.ahead
    }

    pub fn register(&self, house: &House, index: u16) -> Register {
        let now = self.now(house);
        let (high, low) = match index {
            0 => (now.year().unsigned_abs() % 100, now.month()),
            1 => (now.day(), now.hour()),
            _ => (now.minute(), now.second()),
        };
        Register::Word((high << 8 | low) as u16)
    }

    /// The hour in the high byte and the minute in the low one, as schedules give them.
    pub fn hour_minute(&self, house: &House) -> u16 {
        let now = self.now(house);
        (now.hour() << 8 | now.minute()) as u16
    }

    pub fn set(&mut self, house: &House, words: &[u16]) -> Result<(), Refusal> {
        let words: [u16; 3] = words.try_into().map_err(|_| ILLEGAL_ADDRESS)?;
        let [[year, month], [day, hour], [minute, second]] =
            words.map(|word| word.to_be_bytes().map(u32::from));
        let time = NaiveDate::from_ymd_opt(2000 + year.cast_signed(), month, day)
            .and_then(|date| date.and_hms_opt(hour, minute, second));
        self.ahead = time.ok_or(ILLEGAL_VALUE)? - house.local_time();
        Ok(())
    }
}
