//! Registers to values and back. One scale serves both directions.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate, NaiveDateTime, Timelike};

use super::schema::{Type, WordOrder};
use crate::common::point::Value;
use crate::common::printable;

pub const DATETIME_FORMAT: &str = "%Y-%m-%d %H:%M:%S";

#[derive(Clone, Debug)]
pub struct Codec {
    pub r#type: Type,
    pub count: u16,
    pub word_order: WordOrder,
    pub bits: Option<[u8; 2]>,
    pub scale: f64,
    /// The installation's own factor: a reversed meter or a current transformer.
    pub gain: f64,
    pub range: [f64; 2],
    /// Settings are shown even when outside the range that may be written.
    pub range_checks_readings: bool,
    /// The raw numbers that mean no value.
    pub missing: Vec<i128>,
    pub is_missing_zero: bool,
    pub swaps_bytes: bool,
}

/// SunSpec's bounds.
const SCALE_FACTORS: RangeInclusive<i16> = -10..=10;

impl Type {
    /// The least and the largest raw number. `None` unless it is an integer.
    pub fn bounds(self) -> Option<(i128, i128)> {
        Some(match self {
            Self::U16 => (0, u16::MAX.into()),
            Self::I16 => (i16::MIN.into(), i16::MAX.into()),
            Self::U32 => (0, u32::MAX.into()),
            Self::I32 => (i32::MIN.into(), i32::MAX.into()),
            Self::U64 => (0, u64::MAX.into()),
            Self::I64 => (i64::MIN.into(), i64::MAX.into()),
            Self::F32 | Self::F64 | Self::String | Self::Version | Self::Datetime => return None,
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Decoded {
    Value(Value),
    /// The device says that it has no value.
    Missing,
    Implausible,
}

impl Decoded {
    pub fn value(self) -> Option<Value> {
        match self {
            Self::Value(value) => Some(value),
            Self::Missing | Self::Implausible => None,
        }
    }
}

/// Drops the noise of float arithmetic, so that values print and compress short.
pub fn tidy(number: f64) -> f64 {
    if number.abs() < 1e9 { (number * 1e6).round() / 1e6 + 0.0 } else { number }
}

impl Codec {
    pub fn is_text(&self) -> bool {
        matches!(self.r#type, Type::String | Type::Version | Type::Datetime)
    }

    /// `None` for a power of ten that no device has.
    pub fn at_scale_factor(&self, scale_factor: i16) -> Option<Self> {
        let scale = self.scale * power_of_ten(scale_factor)?;
        Some(Self { scale, ..self.clone() })
    }

    /// `words` are `count` long, with one more for a scale factor.
    pub fn decode(&self, words: &[u16]) -> Decoded {
        if self.is_text() {
            return self
                .decode_text(words)
                .map_or(Decoded::Missing, |t| Decoded::Value(Value::text(&t)));
        }
        let (words, scale_factor) = words.split_at(words.len().min(self.count.into()));
        let Some(number) = self.number(words) else {
            return if self.is_missing_zero { self.scaled(0.0) } else { Decoded::Missing };
        };
        match scale_factor.first().map(|word| word.cast_signed()) {
            None => self.scaled(number),
            Some(i16::MIN) if number == 0.0 => self.scaled(0.0),
            Some(i16::MIN) => Decoded::Missing,
            Some(scale_factor) => match power_of_ten(scale_factor) {
                Some(factor) => self.scaled(number * factor),
                None => Decoded::Implausible,
            },
        }
    }

    /// Before any scale. `None` where the device says that it has no value.
    fn number(&self, words: &[u16]) -> Option<f64> {
        let shift_in = |bits: u64, word: &u16| bits << 16 | u64::from(*word);
        let unsigned = match self.word_order {
            WordOrder::HighFirst => words.iter().fold(0, shift_in),
            WordOrder::LowFirst => words.iter().rev().fold(0, shift_in),
        };
        let raw = match self.r#type {
            Type::I16 => i128::from(unsigned as i16),
            Type::I32 => i128::from(unsigned as i32),
            Type::I64 => i128::from(unsigned as i64),
            _ => i128::from(unsigned),
        };
        if self.missing.contains(&raw) {
            return None;
        }
        let number = match (self.bits, self.r#type) {
            (Some([low, high]), _) => (unsigned >> low & ((2 << (high - low)) - 1)) as f64,
            (None, Type::F32) => f64::from(f32::from_bits(unsigned as u32)),
            (None, Type::F64) => f64::from_bits(unsigned),
            (None, Type::U64) => unsigned as f64,
            (None, _) => raw as i64 as f64,
        };
        number.is_finite().then_some(number)
    }

    fn scaled(&self, number: f64) -> Decoded {
        let plain = number * self.scale;
        let in_range = (self.range[0]..=self.range[1]).contains(&tidy(plain));
        let value = match self.r#type {
            Type::F32 => shortest((plain * self.gain) as f32),
            _ => tidy(plain * self.gain),
        };
        if value.is_finite() && (in_range || !self.range_checks_readings) {
            Decoded::Value(Value::Number(value))
        } else {
            Decoded::Implausible
        }
    }

    fn decode_text(&self, words: &[u16]) -> Option<String> {
        if words.iter().all(|word| *word == 0xFFFF) {
            return None;
        }
        let in_order = if self.swaps_bytes { u16::to_le_bytes } else { u16::to_be_bytes };
        let bytes: Vec<u8> = words.iter().copied().flat_map(in_order).collect();
        match (self.r#type, &bytes[..]) {
            (Type::Version, [a, b, c, d]) => Some(format!("{a}.{b}.{c}.{d}")),
            (Type::Datetime, &[year, month, day, hour, minute, second]) => {
                let date =
                    NaiveDate::from_ymd_opt(2000 + i32::from(year), month.into(), day.into())?;
                let time = date.and_hms_opt(hour.into(), minute.into(), second.into())?;
                Some(time.format(DATETIME_FORMAT).to_string())
            }
            _ => {
                let kept: Vec<u8> =
                    bytes.into_iter().filter(|byte| !matches!(byte, 0 | 0xFF)).collect();
                let text = printable(&String::from_utf8_lossy(&kept), usize::MAX);
                Some(text.trim().to_owned()).filter(|text| !text.is_empty())
            }
        }
    }

    /// The nearest value towards zero that the registers can hold, so that no limit is passed.
    pub fn truncate(&self, number: f64) -> f64 {
        if self.r#type.bounds().is_none() {
            return number;
        }
        let step = self.scale * self.gain;
        tidy(tidy(number / step).trunc() * step)
    }

    pub fn encode(&self, value: &Value) -> Result<Vec<u16>, String> {
        match (value, self.r#type) {
            (Value::Text(text), Type::String) => self.encode_string(text),
            (Value::Text(text), Type::Datetime) => encode_datetime(text),
            (Value::Text(text), Type::Version) => {
                let parts: Option<Vec<u8>> =
                    text.split('.').map(|part| part.parse().ok()).collect();
                parts.filter(|p| p.len() == 4).map(|p| pack(&p)).ok_or("takes a.b.c.d".to_owned())
            }
            (Value::Number(number), _) if !self.is_text() => self.encode_number(*number),
            _ => Err(format!("cannot hold `{value}`")),
        }
    }

    fn encode_number(&self, number: f64) -> Result<Vec<u16>, String> {
        let (least, most) = match (self.bits, self.r#type.bounds()) {
            (Some([low, high]), _) => (0.0, ((2_u64 << (high - low)) - 1) as f64),
            (None, Some((least, most))) => (least as f64, most as f64),
            (None, None) => (f64::from(f32::MIN), f64::from(f32::MAX)),
        };
        let ends = [tidy(least * self.scale), tidy(most * self.scale)];
        let min = ends[0].min(ends[1]).max(self.range[0]);
        let max = ends[0].max(ends[1]).min(self.range[1]);
        let plain = tidy(number / self.gain);
        if !(min..=max).contains(&plain) {
            return Err(format!("takes {min} to {max}, not {number}"));
        }
        let raw = plain / self.scale;
        let unsigned = match self.r#type {
            Type::F32 => (raw as f32).to_bits().into(),
            Type::F64 => raw.to_bits(),
            _ if (raw - raw.round()).abs() > 1e-4 => {
                return Err(format!(
                    "goes in steps of {}, which {number} is not on",
                    self.scale.abs()
                ));
            }
            Type::U64 => raw.round() as u64,
            _ => (raw.round() as i64 as u64) << self.bits.map_or(0, |[low, _]| low),
        };
        let low_first = (0..self.count).map(|index| (unsigned >> (16 * index)) as u16);
        Ok(match self.word_order {
            WordOrder::HighFirst => low_first.rev().collect(),
            WordOrder::LowFirst => low_first.collect(),
        })
    }

    fn encode_string(&self, text: &str) -> Result<Vec<u16>, String> {
        let room = usize::from(self.count) * 2;
        if text.len() > room || !text.is_ascii() {
            return Err(format!("takes at most {room} ASCII characters"));
        }
        let mut bytes = text.as_bytes().to_vec();
        bytes.resize(room, 0);
        let in_order = |word: u16| if self.swaps_bytes { word.swap_bytes() } else { word };
        Ok(pack(&bytes).into_iter().map(in_order).collect())
    }
}

fn power_of_ten(scale_factor: i16) -> Option<f64> {
    SCALE_FACTORS.contains(&scale_factor).then(|| 10_f64.powi(scale_factor.into()))
}

fn encode_datetime(text: &str) -> Result<Vec<u16>, String> {
    let time = NaiveDateTime::parse_from_str(text, DATETIME_FORMAT).ok();
    let time = time.filter(|time| (2000..2100).contains(&time.year()));
    let time = time.ok_or("takes a local time like \"2026-07-01 14:30:00\"")?;
    let year = time.year().unsigned_abs() - 2000;
    let parts = [year, time.month(), time.day(), time.hour(), time.minute(), time.second()];
    Ok(pack(&parts.map(|part| part as u8)))
}

/// Big-endian byte pairs as registers.
fn pack(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair)).collect()
}

/// 230.1, where widening the float would give 230.10000610351562.
fn shortest(number: f32) -> f64 {
    ryu::Buffer::new().format(number).parse().unwrap_or(f64::NAN) + 0.0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::seeded;

    fn codec(r#type: Type, word_order: WordOrder, scale: f64) -> Codec {
        Codec {
            r#type,
            count: match r#type {
                Type::U16 | Type::I16 => 1,
                Type::U64 | Type::I64 | Type::F64 => 4,
                _ => 2,
            },
            word_order,
            bits: None,
            scale,
            gain: 1.0,
            range: [f64::NEG_INFINITY, f64::INFINITY],
            range_checks_readings: true,
            missing: Vec::new(),
            is_missing_zero: false,
            swaps_bytes: false,
        }
    }

    fn number(value: f64) -> Decoded {
        Decoded::Value(Value::Number(value))
    }

    fn any_integer_codec() -> impl Strategy<Value = Codec> {
        let types = prop::sample::select(vec![Type::U16, Type::I16, Type::U32, Type::I32]);
        let orders = prop::sample::select(vec![WordOrder::HighFirst, WordOrder::LowFirst]);
        let scales = prop::sample::select(vec![0.001, 0.01, 0.1, -0.1, 1.0, 10.0, 100.0]);
        (types, orders, scales).prop_map(|(t, order, scale)| codec(t, order, scale))
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn what_was_read_writes_back_as_the_same_words(codec in any_integer_codec(), words: [u16; 2]) {
            let words = &words[..codec.count.into()];
            let value = codec.decode(words).value().unwrap();
            prop_assert_eq!(codec.encode(&value).unwrap(), words);
        }

        #[test]
        fn a_write_is_refused_or_reads_back_no_larger(codec in any_integer_codec(), asked in -1e6..1e6f64) {
            if let Ok(words) = codec.encode(&Value::Number(codec.truncate(asked))) {
                let held = codec.decode(&words).value().unwrap().number().unwrap();
                prop_assert!(held.abs() <= asked.abs() + 1e-4 && held * asked >= 0.0);
                prop_assert!((held - asked).abs() < codec.scale.abs() + 1e-6);
            }
        }

        #[test]
        fn floats_match_the_standard_library(bits: u32) {
            let decoded = codec(Type::F32, WordOrder::LowFirst, 1.0).decode(&[bits as u16, (bits >> 16) as u16]);
            let expected = Some(f32::from_bits(bits)).filter(|x| x.is_finite());
            prop_assert_eq!(decoded.value().map(|v| v.number().unwrap() as f32), expected);
        }
    }

    #[test]
    fn known_words_decode_to_known_values() {
        use WordOrder::*;
        assert_eq!(codec(Type::I32, HighFirst, 1.0).decode(&[0xFFFF, 0xFC18]), number(-1000.0));
        assert_eq!(
            codec(Type::U32, LowFirst, 1.0).decode(&[0x5678, 0x1234]),
            number(305_419_896.0)
        );
        assert_eq!(codec(Type::F32, HighFirst, 1.0).decode(&[0x4366, 0x3334]), number(230.20001));
        assert_eq!(codec(Type::U16, HighFirst, 0.1).decode(&[2303]), number(230.3));
        let month = Codec { bits: Some([8, 15]), ..codec(Type::U16, HighFirst, 1.0) };
        assert_eq!(month.decode(&[0x1A0C]), number(26.0));
    }

    #[test]
    fn four_words_go_both_ways_in_either_order() {
        use WordOrder::*;
        for (codec, words, value) in [
            (codec(Type::U64, HighFirst, 1.0), [0, 1, 2, 3], 4_295_098_371.0),
            (codec(Type::U64, LowFirst, 0.001), [0x1234, 0x0056, 0, 0], 5640.756),
            (codec(Type::I64, HighFirst, 1.0), [0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE], -2.0),
            (codec(Type::F64, HighFirst, 1.0), [0xC004, 0, 0, 0], -2.5),
        ] {
            assert_eq!(codec.decode(&words), number(value));
            assert_eq!(codec.encode(&Value::Number(value)).unwrap(), words);
        }
    }

    #[test]
    fn a_scale_factor_multiplies_unless_it_has_no_value_or_a_wild_one() {
        let power = Codec { missing: vec![-0x8000], ..codec(Type::I16, WordOrder::HighFirst, 1.0) };
        assert_eq!(power.decode(&[368, 1]), number(3680.0));
        assert_eq!(power.decode(&[4999, 0xFFFE]), number(49.99));
        assert_eq!(power.decode(&[368, 0x8000]), Decoded::Missing);
        assert_eq!(power.decode(&[368, 11]), Decoded::Implausible);
        assert_eq!(power.decode(&[0x8000, 1]), Decoded::Missing);
        assert_eq!(Codec { is_missing_zero: true, ..power }.decode(&[0x8000, 0x8000]), number(0.0));
    }

    #[test]
    fn values_off_the_range_or_the_step_are_refused() {
        let percent = Codec { range: [0.0, 100.0], ..codec(Type::U16, WordOrder::HighFirst, 0.1) };
        assert_eq!(percent.decode(&[1001]), Decoded::Implausible);
        for wrong in [100.1, -0.1, 50.05, f64::NAN, f64::INFINITY] {
            assert!(percent.encode(&Value::Number(wrong)).is_err(), "{wrong}");
        }
    }
}
