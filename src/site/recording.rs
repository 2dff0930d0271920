//! Turns readings into the `device` and `site` points and the events that are stored.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::energy::{Energy, Saved, TOTALS};
use super::snapshot::Snapshot;
use super::values::Values;
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Name, Point, Series, Value};
use crate::common::problem::{self, Problem};
use crate::config::{Config, DeviceId};
use crate::profile::{Decoded, Quantity, SignalId};

/// The totals move slowly, so not every `site` point needs them.
const TOTALS_INTERVAL: Duration = Duration::from_secs(5);

/// How much older than the grid's reading another power may be, to count as taken with it.
const IN_STEP_S: std::ops::RangeInclusive<f64> = -0.1..=0.3;
const LOAD_NOISE_W: f64 = 50.0;
const LOAD_PATIENCE: Duration = Duration::from_secs(3);

/// What is waiting to be stored.
#[derive(Default)]
pub struct Records {
    pub points: Vec<Point>,
    pub events: Vec<Event>,
}

pub struct Site {
    /// Shared with strategies and the web page, which only read.
    pub values: Arc<Mutex<Values>>,
    energy: Energy,
    /// By device: the signals behind the site signals and totals.
    sources: Vec<Vec<SignalId>>,
    series: Arc<Series>,
    signal_names: [Name; 9],
    total_names: [Name; 6],
    totals_stored: Option<(Instant, usize)>,
    true_load: Option<(Instant, f64)>,
}

impl Site {
    /// `stored_total` gives the journal's last value of an energy total.
    pub fn new(config: &Config, saved: Saved, stored_total: impl Fn(&str) -> Option<f64>) -> Self {
        let values = Values::new(config);
        let total_names: [Name; 6] = TOTALS.map(|total| total.key().into());
        Self {
            energy: Energy::new(
                &values,
                config.grid.metering,
                saved,
                total_names.each_ref().map(|name| stored_total(name)),
            ),
            values: Arc::new(Mutex::new(values)),
            sources: (0..config.devices.len()).map(|device| sources(config, device)).collect(),
            series: Series::new("site", &[]),
            signal_names: Snapshot::default().named().map(|(name, _)| name.into()),
            total_names,
            totals_stored: None,
            true_load: None,
        }
    }

    pub fn take(
        &mut self,
        device: DeviceId,
        at: Stamp,
        read: &[(SignalId, Decoded)],
        out: &mut Records,
    ) {
        let mut values = lock(&self.values);
        let own = &mut values.devices[device];
        let fields = own.take(read, at.mono, &mut out.events);
        if !fields.is_empty() {
            out.points.push(Point { series: own.series.clone(), at, fields });
        }
        drop(values);
        if read.iter().any(|(signal, _)| self.sources[device].binary_search(signal).is_ok()) {
            self.record(Some(device), at, out);
        }
    }

    /// Stores a `site` point after `device` has been read, or with `None`, values were pushed in.
    pub fn record(&mut self, device: Option<DeviceId>, at: Stamp, out: &mut Records) {
        let mut values = lock(&self.values);
        self.energy.update(&mut values, device, at);
        let mut snapshot = values.snapshot(at.mono);
        drop(values);
        snapshot.load_w =
            snapshot.load_w.filter(|load| self.is_true_load(load.value, &snapshot, at.mono));
        let signals = snapshot.named().map(|(_, reading)| reading.map(|reading| reading.value));
        let mut fields: Vec<_> = fields(&self.signal_names, signals).collect();
        let totals = self.energy.totals_kwh();
        let known = totals.iter().flatten().count();
        if self.totals_stored.is_none_or(|(last, were_known)| {
            at.mono >= last + TOTALS_INTERVAL || known != were_known
        }) {
            self.totals_stored = Some((at.mono, known));
            fields.extend(self::fields(&self.total_names, totals));
        }
        if !fields.is_empty() {
            out.points.push(Point { series: self.series.clone(), at, fields });
        }
    }

    /// While the battery or the sun moves, powers of different moments add up to a load that never
    /// was. So a new load is stored only from readings taken together, or if there are none.
    fn is_true_load(&mut self, load_w: f64, site: &Snapshot, now: Instant) -> bool {
        let metered = site.grid_w.map_or(0.0, |grid| grid.age.as_secs_f64());
        let is_in_step = [site.battery_w, site.pv_w]
            .iter()
            .flatten()
            .all(|part| IN_STEP_S.contains(&(part.age.as_secs_f64() - metered)));
        let is_news = |(at, last_w): (Instant, f64)| {
            (load_w - last_w).abs() > LOAD_NOISE_W && now < at + LOAD_PATIENCE
        };
        if is_in_step || self.true_load.is_none_or(|(at, _)| now >= at + LOAD_PATIENCE) {
            self.true_load = Some((now, load_w));
        }
        !self.true_load.is_some_and(is_news)
    }

    /// Stores the totals as they stand, at a stop.
    pub fn record_totals(&self, at: Stamp, out: &mut Records) {
        let signals = lock(&self.values)
            .snapshot(at.mono)
            .named()
            .map(|(_, reading)| reading.map(|reading| reading.value));
        let totals = fields(&self.total_names, self.energy.totals_kwh());
        let fields: Vec<_> = fields(&self.signal_names, signals).chain(totals).collect();
        out.points.extend((!fields.is_empty()).then(|| Point {
            series: self.series.clone(),
            at,
            fields,
        }));
    }

    pub fn totals_kwh(&self) -> impl Iterator<Item = (&Name, Option<f64>)> {
        self.total_names.iter().zip(self.energy.totals_kwh())
    }

    /// What is wrong with the devices' readings and counters.
    pub fn problems(&self) -> Vec<Problem> {
        let values = lock(&self.values);
        let mut problems = Vec::new();
        for (id, device) in values.devices.iter().enumerate() {
            if let Some(text) = device.implausible() {
                problems.push(Problem::new(problem::IMPLAUSIBLE, &device.name, text));
            }
            let stuck: Vec<_> = self.energy.stuck_counters(id).map(Quantity::key).collect();
            if !stuck.is_empty() {
                let text = format!(
                    "its counter of {} stands still while power flows, so the power is counted instead",
                    stuck.join(", ")
                );
                problems.push(Problem::new(problem::COUNTER_STUCK, &device.name, text));
            }
        }
        problems
    }

    pub fn energy_to_save(&self, now: Stamp) -> Saved {
        self.energy.to_save(&lock(&self.values), now)
    }
}

fn fields<const N: usize>(
    names: &[Name; N],
    values: [Option<f64>; N],
) -> impl Iterator<Item = (Name, Value)> {
    names.iter().zip(values).filter_map(|(name, value)| Some((name.clone(), Value::Number(value?))))
}

fn sources(config: &Config, device: DeviceId) -> Vec<SignalId> {
    use Quantity::*;
    let (wiring, profile) = (&config.wiring, &config.devices[device].profile);
    let parts: [(bool, &[Quantity]); 5] = [
        (wiring.grid.contains(&device), &[GridW, GridL1W, GridL2W, GridL3W, ImportKwh, ExportKwh]),
        (
            wiring.hybrids.contains(&device),
            &[BatteryW, InverterW, PvW, SocPct, PvKwh, ChargeKwh, DischargeKwh, LoadKwh],
        ),
        (wiring.pv_inverters.contains(&device), &[InverterW, PvW, PvKwh]),
        (wiring.pv_meters.contains(&device), &[GridW, ExportKwh]),
        (wiring.bms == Some(device), &[SocPct]),
    ];
    let quantities =
        parts.into_iter().filter(|(plays, _)| *plays).flat_map(|(_, quantities)| quantities);
    let supplies = quantities.filter_map(|quantity| profile.supply(*quantity));
    profile.sources_of(supplies.flat_map(|supply| supply.sources.iter().copied()))
}
