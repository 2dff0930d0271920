//! One field's values, each coded against the one before.
//!
//! A reading is nearly always an integer over a power of ten, so that integer's change is stored.
//! A number that does not come back bit for bit that way is stored whole. A text is a template
//! and the numbers in it, because a strategy's reason mostly changes in its figures.

use std::fmt::Write;

use indexmap::IndexSet;

use super::Damaged;
use super::bits::{BitReader, BitWriter, Model, unzigzag, zigzag};
use crate::common::point::Value;

const SAME: u64 = 0;
/// Followed by a form: a count of decimals, [`WHOLE`] or [`TEXT`]. Higher codes are changes.
const NEW_FORM: u64 = 1;
const FORM_BITS: u32 = 4;
const WHOLE: u64 = 14;
const TEXT: u64 = 15;

const POWERS: [f64; 14] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13];
const MAX_DIGITS: f64 = 1e15;
/// After this many needless trailing zeros in a row, fewer decimals are tried.
const PATIENCE: u8 = 6;

pub struct Column {
    value: Value,
    digits: i64,
    decimals: usize,
    model: Model,
    trailing_zeros: u8,
    texts: Option<Box<Texts>>,
}

impl Default for Column {
    fn default() -> Self {
        let (value, model) = (Value::Number(0.0), Model::default());
        Self { value, digits: 0, decimals: 0, model, trailing_zeros: 0, texts: None }
    }
}

impl Column {
    /// The value last written or read.
    pub fn value(&self) -> &Value {
        &self.value
    }

    pub fn write(&mut self, out: &mut BitWriter, value: &Value) {
        match (value, &self.value) {
            (Value::Number(new), Value::Number(old)) if new.to_bits() == old.to_bits() => {
                return out.modelled(&mut self.model, SAME);
            }
            (Value::Text(new), Value::Text(old)) if new == old => {
                return out.modelled(&mut self.model, SAME);
            }
            (Value::Number(number), _) => self.write_number(out, *number),
            (Value::Text(text), _) => {
                self.write_form(out, TEXT);
                self.texts.get_or_insert_default().write(out, text);
            }
        }
        self.value = value.clone();
    }

    fn write_form(&self, out: &mut BitWriter, form: u64) {
        // On a copy of the model: the code says nothing about the size of the changes.
        out.modelled(&mut { self.model }, NEW_FORM);
        out.bits(form, FORM_BITS);
    }

    fn write_number(&mut self, out: &mut BitWriter, number: f64) {
        let usual = digits_of(number, self.decimals).filter(|digits| *digits != self.digits);
        if let Some(digits) = usual.filter(|digits| self.keeps_decimals(*digits)) {
            out.modelled(&mut self.model, zigzag(digits - self.digits) + NEW_FORM);
            self.digits = digits;
            return;
        }
        self.trailing_zeros = 0;
        let shortest = (0..POWERS.len()).find_map(|d| Some((d, digits_of(number, d)?)));
        if let Some((decimals, digits)) = shortest {
            self.write_form(out, decimals as u64);
            self.rescale(decimals);
            out.modelled(&mut self.model, zigzag(digits - self.digits));
            self.digits = digits;
        } else {
            self.write_form(out, WHOLE);
            out.bits(number.to_bits(), 64);
        }
    }

    fn keeps_decimals(&mut self, digits: i64) -> bool {
        if self.decimals == 0 || digits % 10 != 0 {
            self.trailing_zeros = 0;
        } else {
            self.trailing_zeros += if self.decimals > 3 && digits % 1000 == 0 { 3 } else { 1 };
        }
        self.trailing_zeros < PATIENCE
    }

    fn rescale(&mut self, decimals: usize) {
        let scaled = self.digits as f64 * POWERS[decimals] / POWERS[self.decimals];
        self.digits = if scaled.abs() < MAX_DIGITS { scaled as i64 } else { 0 };
        self.decimals = decimals;
    }

    pub fn read(&mut self, input: &mut BitReader<impl AsRef<[u8]>>) -> Result<(), Damaged> {
        let before = self.model;
        match input.modelled(&mut self.model)? {
            SAME => {}
            NEW_FORM => {
                self.model = before;
                self.read_form(input)?;
            }
            change => self.add(change - NEW_FORM),
        }
        Ok(())
    }

    fn read_form(&mut self, input: &mut BitReader<impl AsRef<[u8]>>) -> Result<(), Damaged> {
        match input.bits(FORM_BITS)? {
            WHOLE => self.value = Value::Number(f64::from_bits(input.bits(64)?)),
            TEXT => self.value = Value::text(&self.texts.get_or_insert_default().read(input)?),
            decimals => {
                self.rescale(decimals as usize);
                let change = input.modelled(&mut self.model)?;
                self.add(change);
            }
        }
        Ok(())
    }

    fn add(&mut self, change: u64) {
        self.digits = self.digits.wrapping_add(unzigzag(change));
        self.value = Value::Number(self.digits as f64 / POWERS[self.decimals]);
    }
}

/// The integer that gives exactly `number` when divided by ten to the `decimals`.
fn digits_of(number: f64, decimals: usize) -> Option<i64> {
    let scaled = number * POWERS[decimals];
    let digits = (scaled + 0.5f64.copysign(scaled)) as i64;
    let is_exact = (digits as f64 / POWERS[decimals]).to_bits() == number.to_bits();
    (is_exact && scaled.abs() < MAX_DIGITS).then_some(digits)
}

/// In a template every `0` stands for a number, and there is no other digit.
#[derive(Default)]
struct Texts {
    templates: IndexSet<String>,
    /// For each template, the last value of each of its numbers.
    numbers: Vec<Vec<(i64, Model)>>,
    choice: Model,
}

impl Texts {
    fn write(&mut self, out: &mut BitWriter, text: &str) {
        let (template, numbers) = split_numbers(text);
        let index = self.templates.get_index_of(&template).unwrap_or(self.templates.len());
        out.modelled(&mut self.choice, index as u64);
        if index == self.templates.len() {
            out.text(&template);
            self.define(template);
        }
        for (number, (last, model)) in numbers.into_iter().zip(&mut self.numbers[index]) {
            out.modelled(model, zigzag(number - *last));
            *last = number;
        }
    }

    fn define(&mut self, template: String) {
        self.numbers.push(vec![Default::default(); template.matches('0').count()]);
        self.templates.insert(template);
    }

    fn read(&mut self, input: &mut BitReader<impl AsRef<[u8]>>) -> Result<String, Damaged> {
        let index = input.modelled(&mut self.choice)? as usize;
        if index == self.templates.len() {
            self.define(input.text()?);
        }
        let mut words = self.templates.get_index(index).ok_or(Damaged)?.split('0');
        let mut text = words.next().unwrap_or_default().to_owned();
        for (word, (last, model)) in words.zip(&mut self.numbers[index]) {
            *last = last.wrapping_add(unzigzag(input.modelled(model)?));
            write!(text, "{last}{word}").map_err(|_| Damaged)?;
        }
        Ok(text)
    }
}

/// A leading zero counts as a number of its own, so that "007" comes back as it was.
fn split_numbers(text: &str) -> (String, Vec<i64>) {
    let (mut template, mut numbers) = (String::with_capacity(text.len()), Vec::new());
    for character in text.chars() {
        let open = numbers.last_mut().filter(|_| template.ends_with('0'));
        match (character.to_digit(10).map(i64::from), open) {
            (None, _) => template.push(character),
            (Some(digit), Some(number @ 1..1_000_000_000)) => *number = *number * 10 + digit,
            (Some(digit), _) => {
                template.push('0');
                numbers.push(digit);
            }
        }
    }
    (template, numbers)
}
