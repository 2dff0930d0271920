//! How the buses are doing: the `bus` points, and their part of the status.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::engine::Engine;
use crate::bus::{Station, Trouble};
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Name, Point, Series, Value};
use crate::config::{Config, DeviceId};
use crate::status::{BusStatus, DeviceStatus};

pub const INTERVAL: Duration = Duration::from_secs(10);
/// So that a new site has something to show at once.
const FIRST_INTERVAL: Duration = Duration::from_secs(2);

pub struct Statistics {
    pub due: Instant,
    since: Instant,
    buses: Vec<Load>,
    series: Vec<Arc<Series>>,
    error_names: [Name; Trouble::NAMES.len()],
    inverter: Option<DeviceId>,
}

struct Load {
    name: String,
    busy: Duration,
    pct: f64,
}

fn millis(span: Duration) -> f64 {
    (span.as_secs_f64() * 1e4).round() / 10.0
}

impl Statistics {
    pub fn new(config: &Config, now: Instant) -> Self {
        let series = |device: &crate::config::DeviceConfig| {
            Series::new("bus", &[("bus", &config.buses[device.bus].name), ("device", &device.name)])
        };
        Self {
            due: now + FIRST_INTERVAL,
            since: now,
            buses: config
                .buses
                .iter()
                .map(|bus| Load { name: bus.name.clone(), busy: Duration::ZERO, pct: 0.0 })
                .collect(),
            series: config.devices.iter().map(series).collect(),
            error_names: Trouble::NAMES.map(|name| format!("errors_{name}").into()),
            inverter: config.wiring.inverter,
        }
    }
}

impl Engine {
    fn errors(&self, station: &Station) -> [u64; Trouble::NAMES.len()] {
        let mut errors = station.health.errors;
        errors[Trouble::Implausible as usize] +=
            lock(&self.site.values).devices[station.id].doubted;
        errors
    }

    pub fn record_statistics(&mut self, now: Stamp) {
        let elapsed = now.mono - std::mem::replace(&mut self.statistics.since, now.mono);
        self.statistics.due = now.mono + INTERVAL;
        for (load, bus) in
            self.statistics.buses.iter_mut().zip(&self.buses).filter(|_| !elapsed.is_zero())
        {
            let busy = bus.busy - std::mem::replace(&mut load.busy, bus.busy);
            load.pct = (1000.0 * busy.div_duration_f64(elapsed)).round().min(1000.0) / 10.0;
        }
        let of_control = self.controller.as_mut().map(|controller| {
            let recent_gap = std::mem::take(&mut controller.feeder.gaps.recent);
            let gap = controller.feeder.gaps.current(now.mono).map(|gap| gap.max(recent_gap));
            [
                ("feed_gap_s", gap.map(|gap| millis(gap).round() / 1000.0)),
                ("missed_cycles", Some(controller.missed_cycles as f64)),
                ("cycle_late_ms", Some(millis(std::mem::take(&mut controller.recent_lateness)))),
                ("flash_writes", Some(controller.flash_writes() as f64)),
            ]
        });
        for (load, bus) in self.statistics.buses.iter().zip(&self.buses) {
            for station in &bus.stations {
                let faults = lock(&self.site.values).devices[station.id].take_most_faults();
                let own = [
                    ("online", Some(u8::from(station.is_ready()).into())),
                    ("faults", Some(faults as f64)),
                    ("requests", Some(station.health.requests as f64)),
                    ("skipped_polls", Some(station.health.skipped_polls as f64)),
                    (
                        "latency_ms",
                        station.health.latency.filter(|_| station.is_ready()).map(millis),
                    ),
                    ("load_pct", Some(load.pct)),
                ];
                let controlled = of_control
                    .iter()
                    .flatten()
                    .filter(|_| self.statistics.inverter == Some(station.id));
                let named = own
                    .iter()
                    .chain(controlled)
                    .filter_map(|(name, value)| Some((Name::from(*name), (*value)?)));
                let errors = self
                    .statistics
                    .error_names
                    .iter()
                    .cloned()
                    .zip(self.errors(station).map(|count| count as f64));
                let fields =
                    named.chain(errors).map(|(name, value)| (name, Value::Number(value))).collect();
                self.out.records.points.push(Point {
                    series: self.statistics.series[station.id].clone(),
                    at: now,
                    fields,
                });
            }
        }
    }

    pub fn bus_statuses(&self) -> Vec<BusStatus> {
        let status = |(load, bus): (&Load, &crate::bus::Scheduler)| BusStatus {
            name: load.name.clone(),
            connected: bus.connected,
            load_pct: load.pct,
        };
        self.statistics.buses.iter().zip(&self.buses).map(status).collect()
    }

    pub fn device_status(&self, device: DeviceId) -> Option<DeviceStatus> {
        let station = self.station(device)?;
        let errors =
            Trouble::NAMES.iter().map(|name| name.to_string()).zip(self.errors(station)).collect();
        Some(DeviceStatus {
            name: station.config.name.clone(),
            bus: self.statistics.buses[station.config.bus].name.clone(),
            profile: station.config.profile.name.clone(),
            online: station.is_ready(),
            serial_number: station.identity.as_ref().and_then(|identity| identity.serial.clone()),
            model: station.identity.as_ref().and_then(|identity| identity.model.clone()),
            faults: lock(&self.site.values).devices[device].faults(),
            problem: station.health.problem.clone(),
            requests: station.health.requests,
            skipped_polls: station.health.skipped_polls,
            errors,
            latency_ms: station.health.latency.map(millis),
        })
    }
}
