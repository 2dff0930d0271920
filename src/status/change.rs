//! The JSON that HTTP and MQTT accept, turned into a [`Change`].
//!
//! Shape, size and expiry are checked here; whether this site can follow is for the daemon to say.
//! Unknown keys are refused, and every error is written for the sender.

use std::time::Duration;

use chrono::DateTime;
use serde::Deserialize;
use serde::de::{DeserializeOwned, Error};

use super::{Action, Change, Pushed};
use crate::common::printable;
use crate::plugin::{ForecastSlot, PriceSlot};
use crate::site::Bms;

/// For prices and forecasts.
pub const MAX_JSON_BYTES: usize = 256 * 1024;
/// For everything else.
const MAX_SHORT_JSON_BYTES: usize = 4096;
const MAX_NAME_CHARS: usize = 64;
const MAX_POWER_W: f64 = 1e7;
const MINUTE_S: f64 = 60.0;
const DAY_S: f64 = 86_400.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OverrideJson {
    action: Action,
    power_w: Option<f64>,
    duration_s: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SlotsJson<T> {
    slots: Vec<T>,
    valid_for_s: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PriceJson {
    start: Time,
    end: Time,
    buy: f64,
    sell: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ForecastJson {
    start: Time,
    end: Time,
    load_w: f64,
    pv_w: f64,
    #[serde(default)]
    net_samples_w: Vec<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MeterJson {
    grid_w: f64,
    phases_w: Option<[f64; 3]>,
    valid_for_s: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InputJson {
    value: f64,
    valid_for_s: f64,
}

/// Unix seconds.
struct Time(i64);

/// Unix seconds, from whole Unix seconds or from RFC 3339. Milliseconds are too large to pass.
pub fn parse_time(text: &str) -> Result<i64, String> {
    const YEAR_2200_S: i64 = 7_258_118_400;
    let unix_s =
        text.parse().or_else(|_| DateTime::parse_from_rfc3339(text).map(|t| t.timestamp()));
    unix_s.ok().filter(|unix_s| (0..YEAR_2200_S).contains(unix_s)).ok_or_else(|| {
        let text = printable(text, 40);
        format!("`{text}` is not a time; give whole Unix seconds, or like 2026-06-01T12:00:00Z")
    })
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl serde::de::Visitor<'_> for Visitor {
            type Value = Time;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("Unix seconds or an RFC 3339 time")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Time, E> {
                parse_time(text).map(Time).map_err(E::custom)
            }

            fn visit_u64<E: Error>(self, number: u64) -> Result<Time, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_f64<E: Error>(self, number: f64) -> Result<Time, E> {
                self.visit_str(&number.to_string())
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

fn object<T: DeserializeOwned>(json: &[u8], max_bytes: usize) -> Result<T, String> {
    if json.len() > max_bytes {
        return Err(format!("the message is over the limit of {max_bytes} bytes"));
    }
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    // Serde would take a list for an object's values in order.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err("expected a JSON object".to_owned());
    }
    serde_json::from_slice(json).map_err(explain)
}

fn explain(error: serde_json::Error) -> String {
    printable(&error.to_string(), 400)
}

fn seconds(key: &str, given_s: f64, most_s: f64) -> Result<Duration, String> {
    if (0.001..=most_s).contains(&given_s) {
        Ok(Duration::from_secs_f64(given_s))
    } else {
        Err(format!("`{key}` must be more than 0 and at most {most_s}"))
    }
}

fn push(values: Pushed, valid_for_s: f64, most_s: f64) -> Result<Change, String> {
    Ok(Change::Push { values, valid_for: seconds("valid_for_s", valid_for_s, most_s)? })
}

impl Change {
    /// `{"action": "charge", "power_w": 2000, "duration_s": 3600}`
    pub fn parse_override(json: &[u8]) -> Result<Self, String> {
        let OverrideJson { action, power_w, duration_s } = object(json, MAX_SHORT_JSON_BYTES)?;
        Ok(Self::Override { action, power_w, duration: seconds("duration_s", duration_s, DAY_S)? })
    }

    /// `{"slots": [{"start", "end", "buy", "sell"}], "valid_for_s": 86400}`
    pub fn parse_prices(json: &[u8]) -> Result<Self, String> {
        let SlotsJson { slots, valid_for_s } = object(json, MAX_JSON_BYTES)?;
        let slot = |PriceJson { start, end, buy, sell }| PriceSlot {
            start: start.0,
            end: end.0,
            buy,
            sell,
            estimated: false,
        };
        push(Pushed::Prices(slots.into_iter().map(slot).collect()), valid_for_s, 7.0 * DAY_S)
    }

    /// `{"slots": [{"start", "end", "load_w", "pv_w"}], "valid_for_s": 86400}`
    pub fn parse_forecast(json: &[u8]) -> Result<Self, String> {
        let SlotsJson { slots, valid_for_s } = object(json, MAX_JSON_BYTES)?;
        let slot = |ForecastJson { start, end, load_w, pv_w, net_samples_w }| ForecastSlot {
            start: start.0,
            end: end.0,
            load_w,
            pv_w,
            net_samples_w,
        };
        push(Pushed::Forecast(slots.into_iter().map(slot).collect()), valid_for_s, 7.0 * DAY_S)
    }

    /// `{"grid_w": 300, "phases_w": [100, 100, 100], "valid_for_s": 5}`
    pub fn parse_meter(json: &[u8]) -> Result<Self, String> {
        let MeterJson { grid_w, phases_w, valid_for_s } = object(json, MAX_SHORT_JSON_BYTES)?;
        if phases_w.iter().flatten().chain([&grid_w]).any(|power_w| power_w.abs() > MAX_POWER_W) {
            return Err(format!("a meter's power is at most {MAX_POWER_W} W either way"));
        }
        push(Pushed::Meter { grid_w, phases_w }, valid_for_s, MINUTE_S)
    }

    /// The fields of [`Bms`], and `valid_for_s`.
    pub fn parse_bms(json: &[u8]) -> Result<Self, String> {
        let mut fields: serde_json::Map<_, _> = object(json, MAX_SHORT_JSON_BYTES)?;
        let valid_for_s = fields.remove("valid_for_s").and_then(|given| given.as_f64());
        let bms: Bms = serde_json::from_value(fields.into()).map_err(explain)?;
        push(Pushed::Bms(bms), valid_for_s.unwrap_or(0.0), 5.0 * MINUTE_S)
    }

    /// `{"value": 1, "valid_for_s": 600}`
    pub fn parse_input(name: &str, json: &[u8]) -> Result<Self, String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        if !(1..=MAX_NAME_CHARS).contains(&name.len()) || !name.chars().all(is_plain) {
            return Err(format!(
                "an input's name is 1 to {MAX_NAME_CHARS} letters, digits, `_`, `-` or `.`"
            ));
        }
        let InputJson { value, valid_for_s } = object(json, MAX_SHORT_JSON_BYTES)?;
        push(Pushed::Input { name: name.to_owned(), value }, valid_for_s, 7.0 * DAY_S)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Parser = fn(&[u8]) -> Result<Change, String>;

    const BMS: &str = r#""soc_pct": 50, "soh_pct": 99, "battery_v": 400, "battery_a": 0,
        "battery_temp_c": 20, "charge_limit_a": 25, "discharge_limit_a": 25,
        "charge_limit_v": 430, "discharge_limit_v": 350"#;

    #[test]
    fn each_kind_lasts_no_longer_than_its_limit() {
        let kinds: [(Parser, &str, &str, u32); 6] = [
            (Change::parse_override, r#""action": "hold""#, "duration_s", 86_400),
            (Change::parse_meter, r#""grid_w": 1"#, "valid_for_s", 60),
            (Change::parse_bms, BMS, "valid_for_s", 300),
            (Change::parse_prices, r#""slots": []"#, "valid_for_s", 604_800),
            (Change::parse_forecast, r#""slots": []"#, "valid_for_s", 604_800),
            (|json| Change::parse_input("car", json), r#""value": 1"#, "valid_for_s", 604_800),
        ];
        for (parse, fields, key, most_s) in kinds {
            let lasting =
                |span: &str| parse(format!(r#"{{{fields}, "{key}": {span}}}"#).as_bytes());
            lasting(&most_s.to_string()).unwrap();
            for span in [&format!("{most_s}.5"), "0", "-1", "1e300"] {
                assert!(lasting(span).unwrap_err().contains(key), "{fields} for {span}");
            }
            assert!(parse(format!("{{{fields}}}").as_bytes()).unwrap_err().contains(key));
            assert!(lasting(r#"1, "typo": 1"#).unwrap_err().contains("typo"));
        }
    }

    #[test]
    fn times_are_unix_seconds_or_rfc_3339() {
        let from = |start: &str| {
            let slot = format!(r#"{{"start": {start}, "end": 1780318800, "buy": 0.3, "sell": 0}}"#);
            Change::parse_prices(format!(r#"{{"slots": [{slot}], "valid_for_s": 9}}"#).as_bytes())
        };
        assert_eq!(from(r#""2026-06-01T14:00:00+02:00""#), Ok(from("1780315200").unwrap()));
        assert_eq!(from("1780315200.0"), from("1780315200"));
        for wrong in ["1780315200000", r#""2026-06-01T14:00:00""#, "-5", "null"] {
            assert!(from(wrong).unwrap_err().contains("Unix seconds"), "{wrong}");
        }
    }

    #[test]
    fn only_a_small_object_is_taken() {
        let json = r#"{"action": "charge", "power_w": 900, "duration_s": 60}"#;
        let duration = Duration::from_secs(60);
        let expected = Change::Override { action: Action::Charge, power_w: Some(900.0), duration };
        assert_eq!(Change::parse_override(format!("\u{feff} {json}\r\n").as_bytes()), Ok(expected));
        for wrong in [r#"["charge", 900, 60]"#, "", &format!("{json}{:5000}", "")] {
            assert!(Change::parse_override(wrong.as_bytes()).is_err());
        }
        assert!(Change::parse_meter(br#"{"grid_w": 1e9, "valid_for_s": 1}"#).is_err());
        assert!(Change::parse_input("a b", br#"{"value": 1, "valid_for_s": 1}"#).is_err());
    }
}
