//! Joins the response monitor to the site's values and to the last decision.

use std::time::{Duration, Instant};

use super::{Controller, RunMode};
use crate::common::lock;
use crate::common::problem::{self, Problem};
use crate::control::controlled_device::Duty;
use crate::control::cycle_inputs;
use crate::control::is_at_cap;
use crate::control::response::{Guidance, Metered, Monitor, Sample, Told, Verdict};
use crate::profile::{CommandKind, Kind, Quantity};
use crate::site::Values;

/// An inverter above this share of its rating may have to hold its battery back.
const AT_RATING: f64 = 0.9;

impl Controller {
    /// The site has passed `verify`, which has measured these.
    pub fn start_verified(&mut self, meter_lag: Option<Duration>, battery_lag: Option<Duration>) {
        (self.monitor, self.is_verified) = (Some(Monitor::new(meter_lag, battery_lag)), true);
    }

    /// For `verify`, which judges the response itself.
    pub fn stop_monitoring(&mut self) {
        self.monitor = None;
    }

    /// Readings older than `since_last_cycle` were seen in that cycle already.
    pub(super) fn monitor(&mut self, since_last_cycle: Duration, now: Instant) -> Guidance {
        if self.mode != RunMode::Control {
            return Guidance::default();
        }
        let mut values = lock(&self.values);
        let told = self.told(&values, now);
        let sample = self.sample(&values, told, since_last_cycle, now);
        let Some(monitor) = &mut self.monitor else { return Guidance::default() };
        let guidance = match sample {
            Some(sample) => monitor.observe(sample),
            None => monitor.skip(told.is_some()),
        };
        values.is_meter_unsound = monitor.verdict().is_some_and(Verdict::is_about_meter);
        guidance
    }

    /// `None` unless all of its readings are of this cycle.
    fn sample(
        &self,
        values: &Values,
        told: Option<Told>,
        since_last_cycle: Duration,
        now: Instant,
    ) -> Option<Sample> {
        let inverter = &values.devices[self.steering.inverter().id];
        let own = |quantity| Some(inverter.quantity(quantity, now)?.value);
        let battery_w = if inverter.profile.kind == Kind::Hybrid {
            let battery = inverter.quantity(Quantity::BatteryW, now)?;
            Some((battery.age < since_last_cycle).then_some(battery.value)?)
        } else {
            None
        };
        let metered = if values.wiring.grid_pushed || !values.wiring.grid.is_empty() {
            let grid = values.metered(Quantity::GridW, now)?;
            // Pushed values come at their sender's pace.
            if grid.age >= since_last_cycle && !values.wiring.grid_pushed {
                return None;
            }
            let phases_w = Quantity::PHASES.map(|phase| Some(values.metered(phase, now)?.value));
            Some(Metered { at: now.checked_sub(grid.age)?, total_w: grid.value, phases_w })
        } else {
            None
        };
        let controlled = self.steering.devices.iter().filter(|own| own.duty != Duty::GiveBack);
        let pv = controlled.filter_map(|own| values.devices[own.id].quantity(Quantity::PvW, now));
        let (pv_w, inverters) =
            pv.fold((0.0, 0), |(sum_w, count), pv| (sum_w + pv.value, count + 1));
        Some(Sample {
            at: now,
            metered,
            battery_w,
            own_w: battery_w.unwrap_or(0.0) + pv_w,
            inverters,
            soc_pct: values.soc_pct(&[self.steering.inverter().id], now).map(|soc| soc.value),
            is_at_rating: own(Quantity::InverterW)
                .zip(own(Quantity::RatedW))
                .is_some_and(|(ac_w, rated_w)| ac_w.abs() >= AT_RATING * rated_w),
            told,
        })
    }

    fn told(&self, values: &Values, now: Instant) -> Option<Told> {
        let inverter = self.steering.inverter();
        let (decision, command) = (self.report.decision.as_ref()?, inverter.command.as_ref()?);
        let profile = &inverter.config.profile;
        // Such an inverter takes caps, and decides for itself below them.
        if profile.commands_settings() {
            return None;
        }
        let battery_w = if profile.kind == Kind::Hybrid { decision.battery_w? } else { 0.0 };
        let own = |quantity| Some(values.devices[inverter.id].quantity(quantity, now)?.value);
        // The battery makes up for the sun's moves, unless its own bounds stop it.
        let under_ac_w = || {
            let measured_w = own(Quantity::BatteryW)?;
            let needed_w = measured_w + command.power_w()? - own(Quantity::InverterW)?;
            let bounded_w = decision.allowed_w.clamp(needed_w);
            Some(measured_w.clamp(needed_w.min(bounded_w), needed_w.max(bounded_w)))
        };
        let is_ac = matches!(command.kind, CommandKind::Ac | CommandKind::AcPhases);
        let expected_w = if is_ac { under_ac_w() } else { command.power_w() }.unwrap_or(battery_w);
        let ac_w = command.power_w().filter(|_| is_ac);
        let cuts_pv =
            decision.pv_max_w.is_some_and(|cap_w| is_at_cap(values.known_pv_w(now), cap_w));
        let shows_late = inverter.driver.shows_late(inverter.moment(now));
        Some(Told { battery_w, expected_w, ac_w, free_w: decision.free_w, cuts_pv, shows_late })
    }

    pub(super) fn verdict(&self) -> Option<Verdict> {
        self.monitor.as_ref()?.verdict()
    }

    pub(in crate::control) fn plant_problems(&self, values: &Values, now: Instant) -> Vec<Problem> {
        let inverter = self.steering.inverter();
        let meter = match values.wiring.grid[..] {
            [id] => &values.devices[id].name,
            _ => "control",
        };
        let mut problems = Vec::new();
        if let Some(verdict) = self.verdict() {
            let (kind, source) = match verdict {
                Verdict::Frozen => (problem::METER_FROZEN, meter),
                _ if verdict.is_about_meter() => (problem::METER_WRONG, meter),
                _ => (problem::BATTERY_WRONG, inverter.name()),
            };
            problems.push(Problem::new(kind, source, verdict.to_string()));
        }
        if let Some((told_w, did_w)) = self.monitor.as_ref().and_then(|own| own.deviation_w()) {
            let (told_w, did_w) = (told_w + 0.0, did_w + 0.0);
            let text = format!(
                "the battery is told {told_w:.0} W and does {did_w:.0} W; it may be cold, or held by a setting of the inverter"
            );
            problems.push(Problem::new(problem::BATTERY_DEVIATES, inverter.name(), text));
        }
        if cycle_inputs::asks_for_charge(values, inverter.id, now) {
            let text = "the BMS asks for a forced charge, which ranks above every strategy";
            problems.push(Problem::new(problem::CHARGE_REQUEST, inverter.name(), text));
        }
        problems
    }
}
