//! The host against real plugins: the built-in ones, and those in tests/fixtures/plugins.

mod interface;
mod loading;
mod misbehaviour;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use chrono::TimeZone;

use super::host::Compiled;
use super::*;
use crate::config::control::StrategyConfig;
use crate::site::{Reading, Snapshot};

const MISBEHAVE: &str = "tests/fixtures/plugins/misbehave.wasm";
const WITNESS: &str = "tests/fixtures/plugins/witness-1.0.0.wasm";

fn config(plugin: &str, params: &str) -> StrategyConfig {
    let params = params.parse().unwrap();
    StrategyConfig { plugin: plugin.to_owned(), params, ..StrategyConfig::default() }
}

/// Starts one of the two fixtures, each of which is compiled once for all tests.
fn start(host: &Host, plugin: &str, params: &str, mode: Mode) -> Result<Plugin, LoadError> {
    fn compile(plugin: &str) -> Compiled {
        Host::new(None).unwrap().compile(&config(plugin, "")).unwrap()
    }
    static COMPILED: [LazyLock<Compiled>; 2] =
        [LazyLock::new(|| compile(MISBEHAVE)), LazyLock::new(|| compile(WITNESS))];
    host.start(&COMPILED[usize::from(plugin == WITNESS)], &config(plugin, params), mode)
}

fn replay(plugin: &str, params: &str) -> Result<Plugin, LoadError> {
    start(&Host::new(None).unwrap(), plugin, params, Mode::Replay)
}

fn metric(proposal: &Proposal, name: &str) -> Option<f64> {
    proposal.metrics.iter().find(|(found, _)| found == name).map(|(_, value)| *value)
}

struct Known;

impl Lookup for Known {
    fn device_signal(&self, device: &str, signal: &str) -> Option<Reading> {
        ((device, signal) == ("meter", "voltage")).then_some(Reading::fresh(231.0))
    }

    fn outside_value(&self, name: &str) -> Option<Reading> {
        (name == "car").then_some(Reading::fresh(11.0))
    }
}

/// Every number differs, so that two swapped fields show.
fn inputs(uptime_s: u64) -> Inputs {
    let reading = |value| Some(Reading { value, age: Duration::from_millis(250) });
    let price = |start, buy| PriceSlot { start, end: start + 900, buy, sell: 0.0, estimated: true };
    let forecast = |start, net_samples_w| ForecastSlot {
        start,
        end: start + 900,
        load_w: 0.0,
        pv_w: 0.0,
        net_samples_w,
    };
    Inputs {
        time: chrono_tz::Europe::Berlin.with_ymd_and_hms(2026, 7, 5, 0, 30, 15).single(),
        uptime: Duration::from_secs(uptime_s),
        cycle: Duration::from_secs(1),
        site: Snapshot {
            grid_w: reading(60.0),
            grid_phases_w: [10.0, 20.0, 30.0].map(reading),
            battery_w: reading(400.0),
            inverter_w: reading(900.0),
            pv_w: reading(500.0),
            load_w: reading(960.0),
            soc_pct: reading(55.0),
        },
        limits: Limits {
            capacity_kwh: 9.0,
            max_charge_w: 4000.0,
            max_discharge_w: 5000.0,
            max_import_w: Some(17_000.0),
            max_export_w: Some(7000.0),
            ..Limits::default()
        },
        allowed_battery_w: Range { min: -3000.0, max: f64::INFINITY },
        applied: Some(Applied {
            target: Target::AcPhases { power_w: [1.0, 2.0, 3.0] },
            pv_max_w: Some(800.0),
        }),
        outlook: Arc::new(Outlook {
            prices: vec![price(0, 0.2), price(900, 0.3)],
            forecast: vec![forecast(0, Vec::new()), forecast(900, vec![70.0, 80.0])],
        }),
        lookup: Arc::new(Known),
        deadline: None,
    }
}
