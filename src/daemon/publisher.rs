//! Hands the engine's results to the journal and to other threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::core::Surroundings;
use super::disk::{Chore, Disk};
use super::engine::Engine;
use super::handle::{Handle, Published};
use super::statistics;
use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Level, Point, Series, Value};
use crate::common::problem::Problem;
use crate::journal::Recorder;
use crate::status::{Measured, Status};

const PUBLISH_INTERVAL: Duration = Duration::from_millis(500);
const ENERGY_INTERVAL: Duration = Duration::from_secs(300);
/// A flickering fault must not fill the log. The burst is refilled at one event in ten seconds.
const EVENT_BURST: f64 = 200.0;

pub struct Publisher<'a> {
    handle: &'a Handle,
    disk: &'a Disk,
    recorder: Recorder,
    publish_at: Instant,
    health_at: Instant,
    energy_at: Instant,
    cycles: Option<(u64, Instant)>,
    event_allowance: f64,
    dropped_events: u64,
    /// The engine's problems, as they were last put in the list.
    problems: Vec<Problem>,
}

impl<'a> Publisher<'a> {
    pub fn new(handle: &'a Handle, disk: &'a Disk) -> Self {
        let now = Instant::now();
        Self {
            handle,
            disk,
            recorder: handle.journal.recorder(),
            publish_at: now,
            health_at: now + PUBLISH_INTERVAL * 4,
            energy_at: now + statistics::INTERVAL,
            cycles: None,
            event_allowance: EVENT_BURST,
            dropped_events: 0,
            problems: Vec::new(),
        }
    }

    /// Stores the last statistics and totals.
    pub fn finish(&mut self, engine: &mut Engine) {
        let now = Stamp::now();
        engine.record_statistics(now);
        engine.site.record_totals(now, &mut engine.out.records);
        self.collect(engine, now);
        self.disk.send(Chore::Energy(engine.site.energy_to_save(now)));
    }

    fn tell(&mut self, event: Event) {
        // What control does is rare, and must never be crowded out.
        let comes_in_floods = matches!(
            event.kind,
            "fault_raised" | "fault_cleared" | "state_change" | "counter_reset" | "override"
        );
        if comes_in_floods && self.event_allowance < 1.0 {
            self.dropped_events += 1;
            return;
        }
        self.event_allowance -= f64::from(u8::from(comes_in_floods));
        self.recorder.event(event);
    }

    fn update_problems(&mut self, standing: Vec<Problem>) {
        for old in &self.problems {
            if !standing.iter().any(|new| new.is_about(old.kind, &old.source)) {
                self.recorder.clear(old.kind, &old.source, &format!("over: {}", old.text));
            }
        }
        for problem in &standing {
            self.recorder.raise(problem.clone());
        }
        self.problems = standing;
    }

    fn record_health(&mut self, at: Stamp) {
        self.event_allowance = EVENT_BURST.min(self.event_allowance + 1.0);
        if self.dropped_events > 0 && self.event_allowance > EVENT_BURST / 4.0 {
            let text = format!(
                "{} events came too fast and were not kept",
                std::mem::take(&mut self.dropped_events)
            );
            self.recorder.event(Event::new("daemon", Level::Warning, "wattloop", text));
        }
        let record = |tags: &[(&str, &str)], counts: [(&str, u64); 3]| {
            let fields =
                counts.map(|(name, count)| (name.into(), Value::Number(count as f64))).into();
            self.recorder.record(Point { series: Series::new("health", tags), at, fields });
        };
        let journal = self.handle.journal.status();
        let uptime_s = (at.mono - self.handle.started).as_secs();
        record(
            &[],
            [
                ("uptime_s", uptime_s),
                ("journal_bytes", journal.size_bytes),
                ("journal_lost_values", journal.lost_values),
            ],
        );
        for output in self.handle.outputs.status() {
            let counts = [
                ("backlog_values", output.backlog_values),
                ("delivered_values", output.delivered_values),
                ("lost_values", output.lost_values),
            ];
            record(&[("output", &output.name)], counts);
        }
    }
}

impl Surroundings for Publisher<'_> {
    fn collect(&mut self, engine: &mut Engine, now: Stamp) {
        engine.out.records.points.drain(..).for_each(|point| self.recorder.record(point));
        engine.out.records.events.drain(..).for_each(|event| self.tell(event));
        if now.mono < self.publish_at {
            return;
        }
        self.publish_at = now.mono + PUBLISH_INTERVAL;
        self.publish(engine, now);
        if now.mono >= self.health_at {
            self.health_at = now.mono + statistics::INTERVAL;
            self.record_health(now);
        }
        if now.mono >= self.energy_at {
            self.energy_at = now.mono + ENERGY_INTERVAL;
            self.disk.send(Chore::Energy(engine.site.energy_to_save(now)));
        }
    }

    fn publish(&mut self, engine: &mut Engine, now: Stamp) {
        self.update_problems(engine.problems(now.mono));
        if let Some(controller) = &mut engine.controller {
            controller.outlook = self.handle.outlooks.current();
            controller.clock_is_set = self.recorder.clock_is_set();
            self.cycles = self
                .cycles
                .filter(|(count, _)| *count == controller.cycles)
                .or(Some((controller.cycles, now.mono)));
        }
        let controller = engine.controller.as_ref();
        let total = |(name, kwh): (&crate::common::point::Name, Option<f64>)| {
            Some((name.to_string(), Measured { value: Some(kwh?), age_s: Some(0.0) }))
        };
        let status = Status {
            signals: engine.site.totals_kwh().filter_map(total).collect(),
            control: controller.map(|controller| controller.status(now.mono)),
            devices: (0..self.handle.config.devices.len())
                .filter_map(|id| engine.device_status(id))
                .collect(),
            buses: engine.bus_statuses(),
            ..Status::default()
        };
        let published = Arc::new(Published {
            status,
            beat: Some(self.cycles.map_or(now.mono, |(_, at)| at)),
            plan: controller
                .and_then(|controller| controller.plan())
                .map(|(name, plan)| (name.to_string(), plan)),
            inputs: controller.and_then(|controller| controller.decider.last_inputs.clone()),
        });
        let _old = std::mem::replace(&mut *lock(&self.handle.published), published);
    }

    fn next_wake(&self) -> Option<Instant> {
        Some(self.publish_at)
    }
}
