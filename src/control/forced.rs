//! Telling the owner of a device that is, or may be, in a forced mode that nothing steers.

use std::time::Instant;

use super::driver::Settings;
use super::ledger::{Ledger, Record};
use super::{records, register_writes};
use crate::bus::Words;
use crate::common::problem::{self, Problem};
use crate::config::{Config, DeviceId};
use crate::profile::{Profile, Role, Signal, SignalId};
use crate::site::{DeviceValues, Values};
use crate::status::InverterState;

/// The signals of a device's commands, as far as the polls have them.
pub fn polled_settings(device: &DeviceValues, now: Instant) -> Settings {
    let words = |id: SignalId| {
        let signal = &device.profile.signals[id];
        let scale_factor = signal.scale_factor().and_then(|own| device.number(own, now));
        Some((id, signal.words_for(device.value(id, now)?, scale_factor).ok()?))
    };
    device.profile.command_signals().into_iter().filter_map(words).collect()
}

/// The state of a device that no driver is reading. Any mode that is not forced is the owner's.
pub fn polled_state(profile: &Profile, settings: &Settings) -> InverterState {
    let mut modes = profile.command_signals();
    modes.retain(|signal| profile.role_of(*signal) == Role::Mode);
    if register_writes::is_forced(profile, |signal| settings.get(&signal)) {
        InverterState::Forced
    } else if !modes.is_empty() && modes.iter().all(|signal| settings.contains_key(signal)) {
        InverterState::Owner
    } else {
        InverterState::Unknown
    }
}

/// Such as "work_mode is now economic".
pub fn describe_change(profile: &Profile, (signal, words): &Words) -> String {
    let signal = &profile.signals[*signal];
    format!("{} is now {}", signal.name, describe(signal, words))
}

fn describe(signal: &Signal, words: &[u16]) -> String {
    match (signal.decode(words).value(), &signal.unit) {
        (Some(value), Some(unit)) => format!("{} {unit}", signal.describe(&value)),
        (Some(value), None) => signal.describe(&value),
        (None, _) => "nothing".to_owned(),
    }
}

/// The mode and the power setpoints in force. `None` unless the settings show a forced mode.
pub fn last_setpoint(profile: &Profile, settings: &Settings) -> Option<String> {
    let mut signals = Vec::new();
    for command in register_writes::forced_commands(profile, |signal| settings.get(&signal)) {
        for assignment in command.mode.iter().chain(command.set.iter().filter(|own| own.is_power()))
        {
            if !signals.contains(&assignment.signal) {
                signals.push(assignment.signal);
            }
        }
    }
    let shown = signals.iter().filter_map(|id| {
        let signal = &profile.signals[*id];
        Some(format!("{} = {}", signal.name, describe(signal, settings.get(id)?)))
    });
    Some(shown.collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty())
}

pub fn left_forced(name: &str, setpoint: Option<String>, cause: &str) -> Problem {
    let text = match setpoint {
        Some(setpoint) => {
            format!("it is in a forced mode that nothing steers ({setpoint}): {cause}")
        }
        None => format!("it may be in a forced mode that nothing steers: {cause}"),
    };
    Problem::new(problem::LEFT_FORCED, name, text)
}

/// The devices that an earlier run did not give back, and that this one does not write to.
#[derive(Default)]
pub struct LeftBehind(Vec<(String, Record, Option<DeviceId>)>);

impl LeftBehind {
    /// Every record that holds an owner's settings.
    pub fn new(config: &Config, ledger: &Ledger) -> Self {
        let keys = records::keys(config, ledger);
        let mut owed = Vec::new();
        for (key, record) in ledger.iter().filter(|(_, record)| record.owner.is_some()) {
            let device = keys.iter().position(|own| own.as_ref() == Some(key));
            owed.push((key.clone(), record.clone(), device));
        }
        Self(owed)
    }

    /// `is_attended` says whether a driver has the record with this key. A device that reads as in
    /// its owner's mode has been seen to by someone, and is dropped for good.
    pub fn problems(
        &mut self,
        values: &Values,
        is_attended: impl Fn(&str) -> bool,
        now: Instant,
    ) -> Vec<Problem> {
        const CAUSE: &str = "an earlier run did not give it back, and this one does not write to it; \
            stop wattloop and run `wattloop release`";
        let mut problems = Vec::new();
        self.0.retain(|(key, record, device)| {
            if is_attended(key) {
                return true;
            }
            let mut setpoint = None;
            let device = device.map(|id| &values.devices[id]);
            if let Some(device) = device.filter(|device| device.serial == record.serial) {
                let settings = polled_settings(device, now);
                if polled_state(&device.profile, &settings) == InverterState::Owner {
                    return false;
                }
                setpoint = last_setpoint(&device.profile, &settings);
            }
            problems.push(left_forced(&record.device, setpoint, CAUSE));
            true
        });
        problems
    }
}
