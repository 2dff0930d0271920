//! How often each signal of a device is read, and so how long its value holds.

use std::time::Duration;

use crate::bus::Pace;
use crate::config::{Config, DeviceId};
use crate::profile::{Quantity, Rate, SignalId};

/// Charge and BMS limits change slowly, but they bound every command.
const INVERTER_GUARD_PERIOD: Duration = Duration::from_secs(3);
const BMS_GUARD_PERIOD: Duration = Duration::from_secs(1);
/// For a poll that has to wait for the line.
const SLACK: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default)]
pub struct Cadence {
    /// Read at the start of every control cycle.
    pub inputs: Vec<SignalId>,
    /// Polled ahead of everything else.
    guards: Vec<SignalId>,
    /// Polled as often, but in their turn: on a slow line, control must not starve for them.
    watches: Vec<SignalId>,
    guard_period: Duration,
    cycle: Duration,
    stale_after: Duration,
}

impl Cadence {
    pub fn of(config: &Config, device: DeviceId) -> Self {
        let (Some(control), wiring) = (&config.control, &config.wiring) else {
            return Self::default();
        };
        let (mut inputs, mut guards): (Vec<Quantity>, Vec<Quantity>) = Default::default();
        let mut watches = Vec::new();
        let is_bms = wiring.bms == Some(device);
        if wiring.grid.contains(&device) {
            inputs.push(Quantity::GridW);
            inputs.extend(Quantity::PHASES);
            guards.push(Quantity::MeterFault);
        }
        if wiring.controlled().any(|id| id == device) {
            inputs.extend([Quantity::BatteryW, Quantity::InverterW, Quantity::PvW]);
            watches.push(Quantity::GridDown);
            if wiring.bms.is_none() && !wiring.bms_pushed {
                guards.extend([
                    Quantity::ForceCharge,
                    Quantity::SocPct,
                    Quantity::BatteryV,
                    Quantity::ChargeLimitA,
                    Quantity::DischargeLimitA,
                ]);
            }
        }
        if is_bms {
            guards.extend(Quantity::OF_A_BMS.iter().chain(&Quantity::OPTIONAL_OF_A_BMS));
        }
        let profile = &config.devices[device].profile;
        let sources = |quantities: Vec<Quantity>| {
            let supplies = quantities.into_iter().filter_map(|quantity| profile.supply(quantity));
            profile.sources_of(supplies.flat_map(|supply| supply.sources.iter().copied()))
        };
        let is_controlled = wiring.controlled().any(|id| id == device);
        let for_commands = profile
            .formula_inputs()
            .into_iter()
            .filter(|id| is_controlled && profile.signals[*id].rate < Rate::Once);
        Self {
            inputs: sources(inputs),
            guards: profile.sources_of(sources(guards).into_iter().chain(for_commands)),
            watches: sources(watches),
            guard_period: control.cycle.0.max(if is_bms {
                BMS_GUARD_PERIOD
            } else {
                INVERTER_GUARD_PERIOD
            }),
            cycle: control.cycle.0,
            stale_after: control.stale_after(),
        }
    }

    pub fn is_vital(&self) -> bool {
        !self.inputs.is_empty() || !self.guards.is_empty()
    }

    /// Every signal that control cannot do without.
    pub fn needed(&self) -> Vec<SignalId> {
        [&self.inputs[..], &self.guards].concat()
    }

    /// How long the device's values outlast its connection.
    pub fn grace(&self) -> Duration {
        if self.is_vital() { self.stale_after } else { Duration::ZERO }
    }

    /// How a signal with this configured period is polled. `None`: the cycle reads it often enough.
    pub fn pace(&self, signal: SignalId, period: Duration) -> Option<Pace> {
        if self.inputs.contains(&signal) {
            (period < self.cycle).then_some(Pace { period, goes_first: false })
        } else if self.guards.contains(&signal) && period >= self.guard_period {
            Some(Pace { period: self.guard_period, goes_first: true })
        } else if self.watches.contains(&signal) {
            Some(Pace { period: period.min(self.guard_period), goes_first: false })
        } else {
            Some(Pace { period, goes_first: false })
        }
    }

    /// `period` is `None` for a signal that is not polled, whose value holds for the connection.
    pub fn max_age(&self, signal: SignalId, period: Option<Duration>) -> Duration {
        if self.inputs.contains(&signal) {
            self.stale_after
        } else if self.guards.contains(&signal) {
            self.guard_period * 3 + SLACK
        } else {
            period.map_or(Duration::MAX, |period| period.max(SLACK / 2) * 2 + SLACK)
        }
    }
}
