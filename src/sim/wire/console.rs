//! The lines that change a running simulation. Each gets one JSON answer.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::{Value, json};

use super::line::{Line, Truth};
use crate::common::source::suggest;
use crate::sim::device::Device;
use crate::sim::world::World;

pub const POWER_W: RangeInclusive<f64> = 0.0..=1e6;
const CURRENT_A: RangeInclusive<f64> = 0.0..=1000.0;

const USAGE: &[&str] = &[
    "load WATTS|L1 L2 L3|auto",
    "pv WATTS|auto",
    "second-pv WATTS|auto",
    "soc PERCENT",
    "bms-limits CHARGE_A DISCHARGE_A",
    "takes CHARGE_W DISCHARGE_W",
    "charge-request on|off",
    "grid on|off",
    "freeze [UNIT]",
    "lag SECONDS [UNIT]",
    "sample-every SECONDS [UNIT]",
    "grid-gain FACTOR [UNIT]",
    "count-phases [UNIT]",
    "glitch ADDRESS WORD [UNIT]",
    "silence [UNIT]",
    "answer [UNIT]",
    "restart [UNIT]",
    "refuse writes|gaps|ADDRESS [UNIT]",
    "fail-reads ADDRESS [UNIT]",
    "ignore ADDRESS [UNIT]",
    "busy REQUESTS [UNIT]",
    "delay SECONDS [UNIT]",
    "fault BITS [UNIT]",
    "serial TEXT [UNIT]",
    "pin ADDRESS WORD [UNIT]",
    "mend [UNIT]",
    "set ADDRESS WORD [UNIT]",
    "get ADDRESS [UNIT]",
    "state",
];

/// The answer always has the key `ok`.
pub fn obey(line: &Line, text: &str) -> Value {
    let words: Vec<_> = text.split_whitespace().collect();
    let tally = line.tally();
    let mut world = line.world();
    let outcome = match words[..] {
        ["state"] => Ok(state(&mut world, json!(tally))),
        ["get", address, ref unit @ ..] => get(&mut world, address, unit),
        _ => change(&mut world, &words).map(|()| json!({ "ok": true })),
    };
    world.advance(Duration::ZERO);
    outcome.unwrap_or_else(|error| json!({ "ok": false, "error": error }))
}

fn change(world: &mut World, words: &[&str]) -> Result<(), String> {
    let house = &mut world.house;
    match *words {
        ["load", "auto"] => house.fixed_load_w = None,
        ["load", total] => house.fix_load(number(total, POWER_W)?),
        ["load", l1, l2, l3] => {
            let watts = |text| number(text, POWER_W);
            house.fixed_load_w = Some([watts(l1)?, watts(l2)?, watts(l3)?]);
        }
        ["pv", power] => house.fixed_pv_w = power_or_auto(power)?,
        ["second-pv", power] => house.fixed_second_pv_w = power_or_auto(power)?,
        ["soc", percent] => house.battery.soc_pct = number(percent, 0.0..=100.0)?,
        ["bms-limits", charge, discharge] => {
            (house.battery.charge_limit_a, house.battery.discharge_limit_a) =
                (number(charge, CURRENT_A)?, number(discharge, CURRENT_A)?);
        }
        ["takes", charge, discharge] => {
            (house.battery.max_charge_w, house.battery.max_discharge_w) =
                (number(charge, POWER_W)?, number(discharge, POWER_W)?);
        }
        ["charge-request", state @ ("on" | "off")] => house.battery.asks_for_charge = state == "on",
        ["grid", state @ ("on" | "off")] => house.is_grid_down = state == "off",
        ["set", address, value, ref unit @ ..] => {
            let unit = device(world, unit)?.unit;
            world.set(unit, whole(address)?, &[word(value)?]).map_err(|_| {
                format!("unit {unit} does not take {value} at {address}; `pin` overrides a reading")
            })?;
        }
        _ => return change_device(world, words),
    }
    Ok(())
}

fn change_device(world: &mut World, words: &[&str]) -> Result<(), String> {
    match *words {
        ["silence", ref unit @ ..] => device(world, unit)?.silent = true,
        ["answer", ref unit @ ..] => device(world, unit)?.silent = false,
        ["restart", ref unit @ ..] => device(world, unit)?.restart(),
        ["refuse", "writes", ref unit @ ..] => device(world, unit)?.refuses_writes = true,
        ["refuse", "gaps", ref unit @ ..] => device(world, unit)?.refuses_gaps = true,
        ["refuse", address, ref unit @ ..] => {
            device(world, unit)?.refused_addresses.insert(whole(address)?);
        }
        ["fail-reads", address, ref unit @ ..] => {
            device(world, unit)?.failing_reads.insert(whole(address)?);
        }
        ["ignore", address, ref unit @ ..] => {
            device(world, unit)?.ignored_addresses.insert(whole(address)?);
        }
        ["busy", count, ref unit @ ..] => device(world, unit)?.busy_requests = whole(count)?,
        ["delay", seconds, ref unit @ ..] => {
            device(world, unit)?.write_delay = span(seconds)?;
        }
        ["freeze", ref unit @ ..] => device(world, unit)?.sensor.is_frozen = true,
        ["lag", seconds, ref unit @ ..] => device(world, unit)?.sensor.delay = span(seconds)?,
        ["sample-every", seconds, ref unit @ ..] => {
            device(world, unit)?.sensor.interval = span(seconds)?;
        }
        ["grid-gain", factor, ref unit @ ..] => {
            device(world, unit)?.sensor.grid_gain = number(factor, -100.0..=100.0)?;
        }
        ["count-phases", ref unit @ ..] => device(world, unit)?.sensor.counts_phases = true,
        ["glitch", address, value, ref unit @ ..] => {
            device(world, unit)?.glitches.insert(whole(address)?, word(value)?);
        }
        ["fault", bits, ref unit @ ..] => device(world, unit)?.fault_bits = whole(bits)?,
        ["serial", text, ref unit @ ..] => device(world, unit)?.serial = text.to_owned(),
        ["pin", address, value, ref unit @ ..] => {
            device(world, unit)?.pinned.insert(whole(address)?, word(value)?);
        }
        ["mend", ref unit @ ..] => device(world, unit)?.mend(),
        _ => return Err(usage(words.first().unwrap_or(&""))),
    }
    Ok(())
}

fn usage(command: &str) -> String {
    let name = |usage: &&'static str| usage.split(' ').next().unwrap_or_default();
    match USAGE.iter().find(|usage| name(usage) == command) {
        Some(usage) => format!("write it as `{usage}`"),
        None => format!("unknown command; {}", suggest(command, USAGE.iter().map(name))),
    }
}

fn get(world: &mut World, address: &str, unit: &[&str]) -> Result<Value, String> {
    let (unit, address) = (device(world, unit)?.unit, whole(address)?);
    let word = world.get(unit, address).ok_or(format!("unit {unit} has no register {address}"))?;
    Ok(json!({ "ok": true, "value": word }))
}

fn state(world: &mut World, tally: Value) -> Value {
    let describe = |device: &Device| {
        let persistent_writes: u64 = device.persistent_writes.values().sum();
        json!({ "unit": device.unit, "writes": device.writes, "persistent_writes": persistent_writes })
    };
    let flows = world.house.flows;
    let details = json!({
        "inverter_w": flows.inverter_w(),
        "second_pv_w": flows.second_pv_w,
        "grid_phases_w": flows.grid_phases_w,
        "told": world.told(),
        "devices": world.devices().iter().map(describe).collect::<Value>(),
    });
    let parts = [json!({ "ok": true }), json!(Truth::of(world)), details, tally];
    parts.iter().filter_map(Value::as_object).flatten().map(|(k, v)| (k, v.clone())).collect()
}

/// The device with this unit id, or the first one if none is given.
fn device<'a>(world: &'a mut World, unit: &[&str]) -> Result<&'a mut Device, String> {
    let unit = match unit {
        [] => world.devices().first().map_or(0, |device| device.unit),
        [unit] => whole(unit)?,
        [_, extra, ..] => return Err(format!("`{extra}` is one word too many")),
    };
    world.device(unit).ok_or(format!("no device has unit {unit}"))
}

fn span(seconds: &str) -> Result<Duration, String> {
    number(seconds, 0.0..=60.0).map(Duration::from_secs_f64)
}

fn power_or_auto(text: &str) -> Result<Option<f64>, String> {
    (text != "auto").then(|| number(text, POWER_W)).transpose()
}

pub fn number(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or(format!("`{text}` is not a number from {} to {}", range.start(), range.end()))
}

/// Decimal, or hexadecimal after `0x`.
fn whole<T: TryFrom<i64>>(text: &str) -> Result<T, String> {
    let number = text.strip_prefix("0x").map_or(text.parse(), |hex| i64::from_str_radix(hex, 16));
    let fitting = number.ok().and_then(|number| number.try_into().ok());
    fitting.ok_or(format!("`{text}` is not a whole number that fits here"))
}

fn word(text: &str) -> Result<u16, String> {
    whole(text).or_else(|_| whole(text).map(i16::cast_unsigned))
}
