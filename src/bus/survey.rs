//! Finding out who is on the other end, once a connection: layout probes, then identity.

use super::exchange::Extent;
use crate::common::clock::Stamp;
use crate::common::point::Value;
use crate::config::DeviceConfig;
use crate::profile::{Decoded, Profile, Rate, SignalId};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub serial: Option<String>,
    pub model: Option<String>,
    /// Why this device must not be written to.
    pub objection: Option<String>,
    /// Its serial number is not the one in the site file, so it is not even logged.
    pub is_stranger: bool,
    /// It should tell a serial number or a model, and tells neither.
    pub is_anonymous: bool,
}

impl Identity {
    /// " (model, serial number)", or nothing.
    pub fn in_brackets(&self) -> String {
        let known: Vec<_> = [&self.model, &self.serial].into_iter().flatten().cloned().collect();
        if known.is_empty() { String::new() } else { format!(" ({})", known.join(", ")) }
    }
}

pub struct Survey {
    /// The layouts still to probe.
    pub layouts: Vec<usize>,
    pub pending: Vec<SignalId>,
    /// Held back until it is known whose they are.
    pub readings: Vec<(Stamp, Vec<(SignalId, Decoded)>)>,
    pub unknown_layout: bool,
}

impl Survey {
    pub fn new(profile: &Profile, with_identity: bool) -> Self {
        let rules = &profile.identity;
        let checked = rules.checks.iter().flat_map(|(holds, _)| holds.signals());
        let named =
            profile.polled_at(Rate::Once).chain(rules.serial).chain(rules.model).chain(checked);
        Self {
            layouts: (0..profile.layouts.len()).collect(),
            pending: profile.sources_of(named.filter(|_| with_identity)),
            readings: Vec::new(),
            unknown_layout: false,
        }
    }

    pub fn probe(&self, profile: &Profile) -> Option<Extent> {
        Some(Extent::new(profile.modbus.table, profile.layouts[*self.layouts.last()?].probe, 1))
    }

    pub fn take(&mut self, at: Stamp, values: &[(SignalId, Decoded)]) {
        self.pending.retain(|pending| values.iter().all(|(signal, _)| signal != pending));
        self.readings.push((at, values.to_vec()));
    }

    pub fn is_done(&self) -> bool {
        self.layouts.is_empty() && self.pending.is_empty()
    }

    pub fn conclude(&self, device: &DeviceConfig) -> Identity {
        let (profile, rules) = (&device.profile, &device.profile.identity);
        let values = profile.complete(self.readings.iter().flat_map(|(_, values)| values).cloned());
        let text =
            |id: Option<SignalId>| Some(profile.signals[id?].describe(values[id?].as_ref()?));
        let number = |id: SignalId| values[id].as_ref().and_then(Value::number);
        let serial = text(rules.serial);
        let expected =
            device.serial_number.as_ref().filter(|expected| serial.as_ref() != Some(expected));
        let failed = rules
            .checks
            .iter()
            .find(|(holds, _)| holds.eval(&number, &[]).is_none_or(|truth| truth == 0.0));
        let objection = match (expected, failed) {
            (Some(expected), _) => {
                let found = serial.as_deref().unwrap_or("missing");
                Some(format!("its serial number is {found}, but the site file says {expected}"))
            }
            (None, Some((_, otherwise))) => {
                Some(format!("it does not look like {}: {otherwise}", profile.name))
            }
            (None, None) => None,
        };
        let model = text(rules.model).filter(|model| model != "0");
        let is_anonymous = rules.serial.is_some() && serial.is_none() && model.is_none();
        Identity { model, is_anonymous, objection, is_stranger: expected.is_some(), serial }
    }
}
