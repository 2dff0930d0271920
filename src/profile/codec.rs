//! Registers to values and back. One scale serves both directions.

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
    pub missing: Vec<i64>,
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

    /// `words` must be `count` long.
    pub fn decode(&self, words: &[u16]) -> Decoded {
        if self.is_text() {
            return self
                .decode_text(words)
                .map_or(Decoded::Missing, |t| Decoded::Value(Value::text(&t)));
        }
        let unsigned = match (words, self.word_order) {
            ([high, low], WordOrder::HighFirst) | ([low, high], WordOrder::LowFirst) => {
                u32::from(*high) << 16 | u32::from(*low)
            }
            _ => u32::from(words[0]),
        };
        let raw = match self.r#type {
            Type::I16 => i64::from(unsigned as i16),
            Type::I32 => i64::from(unsigned as i32),
            _ => i64::from(unsigned),
        };
        if self.missing.contains(&raw) {
            return Decoded::Missing;
        }
        let number = match self.bits {
            Some([low, high]) => (raw >> low & ((2 << (high - low)) - 1)) as f64,
            None if self.r#type == Type::F32 => f64::from(f32::from_bits(unsigned)),
            None => raw as f64,
        };
        if number.is_finite() { self.scaled(number) } else { Decoded::Missing }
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
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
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
        if self.r#type == Type::F32 {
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
        let (least, most) = match self.r#type {
            Type::U16 => (0.0, f64::from(u16::MAX)),
            Type::I16 => (f64::from(i16::MIN), f64::from(i16::MAX)),
            Type::U32 => (0.0, f64::from(u32::MAX)),
            Type::I32 => (f64::from(i32::MIN), f64::from(i32::MAX)),
            _ => (f64::from(f32::MIN), f64::from(f32::MAX)),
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
            Type::F32 => (raw as f32).to_bits(),
            _ if (raw - raw.round()).abs() > 1e-4 => {
                return Err(format!(
                    "goes in steps of {}, which {number} is not on",
                    self.scale.abs()
                ));
            }
            _ => raw.round() as i64 as u32,
        };
        let (high, low) = ((unsigned >> 16) as u16, unsigned as u16);
        Ok(match (self.count, self.word_order) {
            (1, _) => vec![low],
            (_, WordOrder::HighFirst) => vec![high, low],
            (_, WordOrder::LowFirst) => vec![low, high],
        })
    }

    fn encode_string(&self, text: &str) -> Result<Vec<u16>, String> {
        let room = usize::from(self.count) * 2;
        if text.len() > room || !text.is_ascii() {
            return Err(format!("takes at most {room} ASCII characters"));
        }
        let mut bytes = text.as_bytes().to_vec();
        bytes.resize(room, 0);
        Ok(pack(&bytes))
    }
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
            count: if matches!(r#type, Type::U16 | Type::I16) { 1 } else { 2 },
            word_order,
            bits: None,
            scale,
            gain: 1.0,
            range: [f64::NEG_INFINITY, f64::INFINITY],
            range_checks_readings: true,
            missing: Vec::new(),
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
    fn values_off_the_range_or_the_step_are_refused() {
        let percent = Codec { range: [0.0, 100.0], ..codec(Type::U16, WordOrder::HighFirst, 0.1) };
        assert_eq!(percent.decode(&[1001]), Decoded::Implausible);
        for wrong in [100.1, -0.1, 50.05, f64::NAN, f64::INFINITY] {
            assert!(percent.encode(&Value::Number(wrong)).is_err(), "{wrong}");
        }
    }
}
