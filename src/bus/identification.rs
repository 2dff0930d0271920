//! Finding out who is on the other end, once a connection: layout probes, then identity.

use super::exchange::Extent;
use super::layout_search::LayoutSearch;
use crate::common::clock::Stamp;
use crate::common::point::Value;
use crate::config::DeviceConfig;
use crate::profile::{Decoded, Profile, Rate, SignalId};

const LONGEST_SURE: std::time::Duration = std::time::Duration::from_secs(2);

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
    /// Its identity registers hold nothing but zeros.
    pub is_blank: bool,
    /// Why a like profile may fit it better.
    pub doubt: Option<String>,
    /// The signals that it is without, as a sound device may be.
    pub absent: Vec<SignalId>,
}

impl Identity {
    /// Whether the profile has a name for its model, and so knows its rating.
    pub fn has_known_model(&self) -> bool {
        self.model.as_ref().is_some_and(|model| model.parse::<f64>().is_err())
    }

    /// " (model, serial number)", or nothing.
    pub fn in_brackets(&self) -> String {
        let known: Vec<_> = [&self.model, &self.serial].into_iter().flatten().cloned().collect();
        if known.is_empty() { String::new() } else { format!(" ({})", known.join(", ")) }
    }
}

pub struct Identification {
    /// `None` once the layouts are known.
    pub search: Option<LayoutSearch>,
    pub pending: Vec<SignalId>,
    /// Held back until it is known whose they are.
    pub readings: Vec<(Stamp, Vec<(SignalId, Decoded)>)>,
    pub unknown_layout: bool,
    /// An optional layout may have been missed.
    pub may_lack_layouts: bool,
    /// Some signals were given up on.
    pub has_gaps: bool,
    /// The signals behind the serial number.
    serial: Vec<SignalId>,
    is_serial_repeated: bool,
    failures: u8,
}

impl Identification {
    pub fn new(profile: &Profile, with_identity: bool) -> Self {
        let rules = &profile.identity;
        let checked = rules.checks.iter().flat_map(|check| check.signals());
        let named =
            profile.polled_at(Rate::Once).chain(rules.serial).chain(rules.model).chain(checked);
        Self {
            search: Some(LayoutSearch::new(profile)),
            pending: profile.sources_of(named.filter(|_| with_identity)),
            readings: Vec::new(),
            unknown_layout: false,
            may_lack_layouts: false,
            serial: profile.sources_of(rules.serial.filter(|_| with_identity)),
            has_gaps: false,
            is_serial_repeated: false,
            failures: 0,
        }
    }

    /// Enough to see that it is still the same device.
    pub fn of_serial(profile: &Profile) -> Self {
        let whole = Self::new(profile, true);
        Self { search: None, pending: whole.serial.clone(), ..whole }
    }

    pub fn has_serial(&self, signals: &[SignalId]) -> bool {
        self.serial.iter().any(|signal| signals.contains(signal))
    }

    /// The serial number, if it has been read yet.
    pub fn serial(&self, profile: &Profile) -> Option<String> {
        let (id, read) = (profile.identity.serial?, self.readings.iter());
        let values = profile.complete(read.flat_map(|(_, values)| values).cloned());
        Some(profile.signals[id].describe(values[id].as_ref()?))
    }

    /// At the second failure in a row, gives up all that is still to be read but the serial number.
    pub fn skip_if_failing(&mut self, signals: &[SignalId]) {
        self.failures += 1;
        if self.failures >= 2 && !self.has_serial(signals) {
            self.pending.clone_from(&self.serial);
            (self.has_gaps, self.is_serial_repeated) = (true, true);
        }
        self.failures %= 2;
    }

    pub fn probe(&self, profile: &Profile) -> Option<Extent> {
        self.search.as_ref()?.next_read(profile)
    }

    pub fn take(&mut self, at: Stamp, values: &[(SignalId, Decoded)]) {
        self.pending.retain(|pending| values.iter().all(|(signal, _)| signal != pending));
        self.readings.push((at, values.to_vec()));
        // A cable can be swapped in a long pause, so the serial number is then read once more.
        let has_taken_long = at.mono - self.readings[0].0.mono > LONGEST_SURE;
        if self.pending.is_empty() && has_taken_long && !self.is_serial_repeated {
            self.pending.clone_from(&self.serial);
            self.is_serial_repeated = true;
        }
        self.failures = 0;
    }

    pub fn is_done(&self) -> bool {
        self.search.is_none() && self.pending.is_empty()
    }

    pub fn conclude(&self, device: &DeviceConfig) -> Identity {
        let (profile, rules) = (&device.profile, &device.profile.identity);
        let read = || self.readings.iter().flat_map(|(_, values)| values);
        let values = profile.complete(read().cloned());
        let text =
            |id: Option<SignalId>| Some(profile.signals[id?].describe(values[id?].as_ref()?));
        let failed = |advisory: bool| {
            let mut checks = rules.checks.iter().filter(|check| check.advisory == advisory);
            let check = checks.find(|check| !check.passes(&values))?;
            Some(format!("it does not look like {}: {}", profile.name, check.otherwise))
        };
        let (serial, model) = (text(rules.serial), text(rules.model).filter(|model| model != "0"));
        let expected =
            device.serial_number.as_ref().filter(|expected| serial.as_ref() != Some(expected));
        let mismatch = expected.map(|expected| {
            let found = serial.as_deref().unwrap_or("missing");
            format!("its serial number is {found}, but the site file says {expected}")
        });
        let says_nothing = |decoded: &Decoded| {
            [Decoded::Missing, Decoded::Value(Value::Number(0.0))].contains(decoded)
        };
        Identity {
            is_stranger: mismatch.is_some(),
            is_anonymous: rules.serial.is_some() && serial.is_none() && model.is_none(),
            is_blank: read().all(|(_, decoded)| says_nothing(decoded)),
            objection: mismatch.or_else(|| failed(false)),
            doubt: failed(true),
            model,
            serial,
            absent: Vec::new(),
        }
    }
}
