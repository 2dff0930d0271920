//! The latest values of one device. A value is forgotten when it grows old or the device goes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cadence::Cadence;
use super::counter::{Counter, Verdict};
use super::plausibility::{self, Guard};
use super::snapshot::Reading;
use crate::bus::Identity;
use crate::common::point::{Event, Level, Name, Series, Value};
use crate::config::DeviceConfig;
use crate::profile::{Decoded, Kind, Origin, Profile, Quantity, SignalId};

/// A counter may rise at least this fast, however little power has been seen.
const LEAST_PEAK_W: f64 = 10_000.0;
/// An inverter that falls silent above this has lost its line, not its sun.
const DUSK_W: f64 = 200.0;
const POWERS: [Quantity; 4] =
    [Quantity::GridW, Quantity::PvW, Quantity::BatteryW, Quantity::InverterW];

pub struct DeviceValues {
    pub name: String,
    pub profile: Arc<Profile>,
    pub series: Arc<Series>,
    /// Readings that were not believed.
    pub doubted: u64,
    most_faults: usize,
    pub serial: Option<String>,
    pub formula_inputs: Vec<SignalId>,
    rated_w: Option<f64>,
    /// `None` until read.
    slots: Vec<Option<Slot>>,
    max_ages: Vec<Duration>,
    grace: Duration,
    /// Set while the device is lost: when its values end.
    expires: Option<Instant>,
    computed: Vec<SignalId>,
    counters: HashMap<SignalId, Counter>,
    guards: Vec<Guard>,
    /// The last value of each signal whose changes are events. It outlasts an outage.
    watched: HashMap<SignalId, f64>,
    peak_w: f64,
    trust: Trust,
    zero_when_asleep: bool,
    is_asleep: bool,
    last_pv_w: f64,
}

/// Whether the device's values count for the site.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Full,
    /// Gateways that stand in for a meter often fill in nothing but its power.
    OnceItShowsPower,
    None,
}

#[derive(Clone)]
struct Slot {
    /// `None` where the device has no value.
    value: Option<Value>,
    at: Instant,
    /// It follows from what the device is without, and holds until that is identified again.
    is_settled: bool,
}

impl DeviceValues {
    pub fn new(device: &DeviceConfig, cadence: &Cadence) -> Self {
        let signals = &device.profile.signals;
        let own_max_age = |id: SignalId| cadence.max_age(id, device.poll.period(signals[id].rate));
        let max_age = |id| {
            device.profile.sources_of([id]).into_iter().map(own_max_age).min().unwrap_or_default()
        };
        Self {
            name: device.name.clone(),
            profile: device.profile.clone(),
            series: Series::new("device", &[("device", &device.name)]),
            doubted: 0,
            most_faults: 0,
            serial: None,
            formula_inputs: device.profile.formula_inputs(),
            rated_w: device.rated_w,
            slots: vec![None; signals.len()],
            max_ages: (0..signals.len()).map(max_age).collect(),
            grace: cadence.grace(),
            expires: None,
            computed: (0..signals.len()).filter(|id| signals[*id].registers().is_none()).collect(),
            counters: HashMap::new(),
            guards: plausibility::guards(&device.profile),
            watched: HashMap::new(),
            peak_w: LEAST_PEAK_W,
            trust: Trust::Full,
            zero_when_asleep: device.zero_when_asleep,
            is_asleep: false,
            last_pv_w: 0.0,
        }
    }

    /// Control rides out a short loss on the last values.
    pub fn lost(&mut self, is_silent: bool, now: Instant) {
        self.expires.get_or_insert(now + self.grace);
        self.is_asleep = is_silent && self.zero_when_asleep && self.last_pv_w < DUSK_W;
    }

    /// Whether the device is lost, and its last values have ended.
    pub fn has_expired(&self, now: Instant) -> bool {
        self.expires.is_some_and(|at| now >= at)
    }

    pub fn identified(&mut self, identity: &Identity, now: Instant) {
        let has_expired = self.has_expired(now);
        self.expires = None;
        for (slot, max_age) in self.slots.iter_mut().zip(&self.max_ages) {
            // What is read once holds for as long as the device is the same.
            if identity.serial != self.serial || (has_expired && *max_age != Duration::MAX) {
                *slot = None;
            }
        }
        self.settle_absent(&identity.absent, now);
        if identity.serial.is_some() && identity.serial != self.serial {
            self.counters.clear();
            self.guards.iter_mut().for_each(Guard::forget);
            self.serial.clone_from(&identity.serial);
        }
        // An inverter that fails its checks is not written to, and a relative's registers are right.
        let is_sensor = matches!(self.profile.kind, Kind::Meter | Kind::Bms);
        self.trust = match &identity.objection {
            Some(_) if is_sensor && identity.is_blank => Trust::OnceItShowsPower,
            Some(_) if is_sensor => Trust::None,
            _ => Trust::Full,
        };
    }

    /// These signals are never read, so neither they nor what is computed from them alone waits for that.
    fn settle_absent(&mut self, absent: &[SignalId], now: Instant) {
        for id in 0..self.slots.len() {
            self.slots[id].take_if(|slot| slot.is_settled);
            let signal = &self.profile.signals[id];
            let is_absent = match &signal.origin {
                Origin::Registers(_) => absent.contains(&id),
                Origin::Computed { sources, .. } => {
                    !sources.is_empty() && sources.iter().all(|source| absent.contains(source))
                }
            };
            if is_absent {
                let value = signal.compute(&|source| self.number(source, now)).map(Value::Number);
                self.slots[id] = Some(Slot { value, at: now, is_settled: true });
            }
        }
    }

    /// Takes one reply's values, and returns the fields to store.
    pub fn take(
        &mut self,
        values: &[(SignalId, Decoded)],
        at: Instant,
        events: &mut Vec<Event>,
    ) -> Vec<(Name, Value)> {
        let held = self.held_back(values, at);
        let values = values.iter().filter(|(id, _)| !held.contains(id));
        let mut fields = Vec::with_capacity(values.size_hint().1.unwrap_or(0));
        for (id, decoded) in values.clone() {
            fields.extend(self.accept(*id, decoded.clone().value(), at, events));
        }
        for index in 0..self.computed.len() {
            let id = self.computed[index];
            let signal = &self.profile.signals[id];
            let Origin::Computed { sources, .. } = &signal.origin else { continue };
            let was_read = values.clone().any(|(read, _)| sources.contains(read));
            // A fallback must not stand in for a value that has only not been asked for yet.
            if was_read && sources.iter().all(|source| self.slots[*source].is_some()) {
                let value = signal.compute(&|source| self.number(source, at));
                fields.extend(self.accept(id, value.map(Value::Number), at, events));
            }
        }
        if let Some(pv) = self.zero_when_asleep.then(|| self.supplied(Quantity::PvW, at)).flatten()
        {
            (self.last_pv_w, self.is_asleep) = (pv.value, false);
        }
        let shows_power =
            || self.supplied(Quantity::GridW, at).is_some_and(|power| power.value.abs() >= 1.0);
        if self.trust == Trust::OnceItShowsPower && shows_power() {
            self.trust = Trust::Full;
        }
        fields
    }

    /// The signals of a reply that would give a site signal an implausible value.
    fn held_back(&mut self, reply: &[(SignalId, Decoded)], at: Instant) -> Vec<SignalId> {
        let mut held = Vec::new();
        let mut guards = std::mem::take(&mut self.guards);
        let mut rated_w = None;
        for guard in &mut guards {
            if !guard.takes_up(|source| reply.iter().any(|(id, _)| *id == source)) {
                continue;
            }
            let supply = self.profile.supply(guard.quantity);
            let with_reply = |id| self.number_after(reply, id, at);
            let Some(value) = supply.and_then(|own| own.formula.eval(&with_reply, &[])) else {
                continue;
            };
            let rated_w = *rated_w.get_or_insert_with(|| {
                Some(self.supplied(Quantity::RatedW, at)?.value).filter(|w| *w > 0.0)
            });
            if !guard.believes(value, rated_w, at) {
                held.extend(&guard.sources);
                self.doubted += 1;
            }
        }
        self.guards = guards;
        held
    }

    /// A signal's number as it would be once this reply is taken.
    fn number_after(
        &self,
        reply: &[(SignalId, Decoded)],
        id: SignalId,
        at: Instant,
    ) -> Option<f64> {
        let signal = &self.profile.signals[id];
        if signal.registers().is_none() {
            return signal.compute(&|source| self.number_after(reply, source, at));
        }
        match reply.iter().find(|(read, _)| *read == id) {
            Some((_, decoded)) => decoded.clone().value()?.number(),
            None => self.number(id, at),
        }
    }

    /// Which readings keep being held back, if any.
    pub fn implausible(&self) -> Option<String> {
        self.guards.iter().find_map(Guard::complaint).filter(|_| self.expires.is_none())
    }

    fn accept(
        &mut self,
        id: SignalId,
        value: Option<Value>,
        at: Instant,
        events: &mut Vec<Event>,
    ) -> Option<(Name, Value)> {
        if let Some(Value::Number(number)) = value {
            let signal = &self.profile.signals[id];
            let is_watched = signal.fault || signal.event;
            if signal.lifetime_counter && !self.believes(id, number, at, events) {
                return None;
            }
            if is_watched && self.watched.get(&id) != Some(&number) {
                self.watch(id, number, events);
                self.most_faults = self.most_faults.max(self.faults().len());
            }
        }
        self.slots[id] = Some(Slot { value: value.clone(), at, is_settled: false });
        let signal = &self.profile.signals[id];
        Some((signal.name.clone(), value.filter(|_| !signal.is_internal)?))
    }

    fn believes(&mut self, id: SignalId, value: f64, at: Instant, events: &mut Vec<Event>) -> bool {
        let per_hour = self.most_kw(at);
        let counter = self.counters.entry(id).or_insert_with(|| Counter::new(value, at));
        let before = counter.value();
        let verdict = counter.judge(value, at, per_hour);
        if verdict == Verdict::Reset {
            let text = format!(
                "{} went from {before} to {value}, and stays there",
                self.profile.signals[id].name
            );
            events.push(Event::new("counter_reset", Level::Warning, &self.name, text));
        }
        self.doubted += u64::from(verdict == Verdict::Doubted);
        verdict != Verdict::Doubted
    }

    /// Well above any power that this device has reported.
    pub fn most_kw(&mut self, now: Instant) -> f64 {
        let powers = POWERS.into_iter().filter_map(|quantity| self.quantity(quantity, now));
        self.peak_w = powers.fold(self.peak_w, |peak_w, power| peak_w.max(power.value.abs()));
        3.0 * self.peak_w / 1000.0
    }

    fn watch(&mut self, id: SignalId, value: f64, events: &mut Vec<Event>) {
        let (signal, before) = (&self.profile.signals[id], self.watched.insert(id, value));

        let mut tell =
            |kind, level, text: String| events.push(Event::new(kind, level, &self.name, text));
        if signal.fault {
            let (old, new) = (signal.faults(before.unwrap_or(0.0)), signal.faults(value));
            old.iter()
                .filter(|f| !new.contains(f))
                .for_each(|f| tell("fault_cleared", Level::Info, format!("fault cleared: {f}")));
            new.iter()
                .filter(|f| !old.contains(f))
                .for_each(|f| tell("fault_raised", Level::Warning, format!("fault raised: {f}")));
        } else if let Some(before) = before {
            let [from, to] = [before, value].map(|number| signal.describe(&Value::Number(number)));
            tell(
                "state_change",
                Level::Info,
                format!("{} changed from {from} to {to}", signal.name),
            );
        }
    }

    /// The most at once since the last call.
    pub fn take_most_faults(&mut self) -> usize {
        let present = self.faults().len();
        std::mem::replace(&mut self.most_faults, present)
    }

    pub fn faults(&self) -> Vec<String> {
        let faulty = self.watched.iter().map(|(id, value)| (&self.profile.signals[*id], *value));
        let mut names: Vec<_> = faulty
            .filter(|(signal, _)| signal.fault)
            .flat_map(|(s, value)| s.faults(value))
            .collect();
        names.sort();
        names
    }

    fn slot(&self, id: SignalId, now: Instant) -> Option<&Slot> {
        self.slots[id].as_ref().filter(|_| !self.has_expired(now))
    }

    pub fn age(&self, id: SignalId, now: Instant) -> Option<Duration> {
        Some(now.saturating_duration_since(self.slot(id, now)?.at))
    }

    pub fn value(&self, id: SignalId, now: Instant) -> Option<&Value> {
        let slot = self.slot(id, now)?;
        let is_fresh = now.saturating_duration_since(slot.at) <= self.max_ages[id];
        slot.value.as_ref().filter(|_| is_fresh || slot.is_settled)
    }

    pub fn number(&self, id: SignalId, now: Instant) -> Option<f64> {
        self.value(id, now)?.number()
    }

    pub fn supplies(&self, quantity: Quantity) -> bool {
        self.profile.supply(quantity).is_some()
    }

    /// Whether the device has said that it has no value for this, as against being unread.
    pub fn lacks(&self, quantity: Quantity) -> bool {
        let Some(supply) = self.profile.supply(quantity) else { return true };
        let is_read = |id: &SignalId| self.slots[*id].is_some();
        let is_empty =
            |id: &SignalId| self.slots[*id].as_ref().is_some_and(|own| own.value.is_none());
        let last = |id: SignalId| self.slots[id].as_ref()?.value.as_ref()?.number();
        self.expires.is_none()
            && supply.sources.iter().any(is_empty)
            && supply.sources.iter().all(is_read)
            && supply.formula.eval(&last, &[]).is_none()
    }

    /// Whether the profile makes no value of this from readings that are all there.
    pub fn leaves_out(&self, quantity: Quantity, now: Instant) -> bool {
        self.profile.supply(quantity).is_some_and(|supply| {
            supply.sources.iter().all(|source| self.number(*source, now).is_some())
                && self.supplied(quantity, now).is_none()
        })
    }

    /// One key of the profile's `[site]`, as old as its oldest source.
    pub fn quantity(&self, quantity: Quantity, now: Instant) -> Option<Reading> {
        if self.is_asleep && matches!(quantity, Quantity::PvW | Quantity::InverterW) {
            return Some(Reading::fresh(0.0));
        }
        let is_void = quantity.is_metered()
            && self.supplied(Quantity::MeterFault, now).is_some_and(|fault| fault.value != 0.0);
        self.supplied(quantity, now).filter(|_| self.trust == Trust::Full && !is_void)
    }

    fn supplied(&self, quantity: Quantity, now: Instant) -> Option<Reading> {
        if let (Quantity::RatedW, Some(rated_w)) = (quantity, self.rated_w) {
            return Some(Reading::fresh(rated_w));
        }
        let supply = self.profile.supply(quantity)?;
        let mut age = Duration::ZERO;
        for source in &supply.sources {
            let slot = self.slot(*source, now)?;
            if slot.value.is_some() {
                age = age.max(now.saturating_duration_since(slot.at));
            }
        }
        Some(Reading { value: supply.formula.eval(&|id| self.number(id, now), &[])?, age })
    }

    /// The longest that a value of this quantity holds.
    pub fn max_age(&self, quantity: Quantity) -> Duration {
        let sources = self.profile.supply(quantity).map_or(&[][..], |supply| &supply.sources);
        sources.iter().map(|source| self.max_ages[*source]).min().unwrap_or_default()
    }
}
