//! When to control and when to fall back. Falling back is at once; coming back takes a spell of
//! health that doubles each time, so that a flickering fault cannot flap the inverter's mode.

use std::time::{Duration, Instant};

use crate::common::point::{Event, Level};

const FIRST_BACK_OFF: Duration = Duration::from_secs(10);
const LAST_BACK_OFF: Duration = Duration::from_secs(1800);
/// Control that has lasted this long starts again from the first back-off.
const FORGIVEN_AFTER: Duration = Duration::from_secs(3600);
/// The time that devices get to answer after a start, before that is called a fault.
const START_GRACE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// The inverter is not answering, so no fall-back can reach it either.
    Unreachable(String),
    Stale(String),
    /// The strategies are not loaded yet.
    Loading(String),
    Other(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum State {
    Starting(String),
    Active { since: Instant },
    FailSafe { fault: Fault, healthy_since: Option<Instant> },
}

pub struct Supervisor {
    pub state: State,
    started: Instant,
    back_off: Option<Duration>,
    has_been_active: bool,
}

impl Fault {
    pub fn text(&self) -> &str {
        let (Self::Unreachable(text) | Self::Stale(text) | Self::Loading(text) | Self::Other(text)) =
            self;
        text
    }
}

impl Supervisor {
    pub fn new(now: Instant) -> Self {
        let state = State::Starting("waiting for the first readings".to_owned());
        Self { state, started: now, back_off: None, has_been_active: false }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.state, State::Active { .. })
    }

    pub fn has_started(&self) -> bool {
        !matches!(self.state, State::Starting(_))
    }

    /// The owner has acted, so control resumes as soon as all is well.
    pub fn forgive(&mut self) {
        self.back_off = None;
    }

    /// The time until control resumes, while it is only waiting for that.
    pub fn resumes_in(&self, now: Instant) -> Option<Duration> {
        let State::FailSafe { healthy_since: Some(since), .. } = self.state else { return None };
        Some((since + self.back_off?).saturating_duration_since(now))
    }

    /// Call once a cycle. `has_fallen_back` says that the safe state has reached the inverter.
    pub fn update(
        &mut self,
        fault: Option<Fault>,
        has_fallen_back: bool,
        now: Instant,
    ) -> Option<Event> {
        match (fault, &mut self.state) {
            (None, State::Active { .. }) => None,
            (None, State::Starting(_)) => self.activate(now, "control has started"),
            (None, State::FailSafe { fault, healthy_since }) => {
                let healthy_for = now - *healthy_since.get_or_insert(now);
                let cannot_flap = !self.has_been_active
                    || (matches!(fault, Fault::Unreachable(_)) && !has_fallen_back);
                let is_due =
                    cannot_flap || self.back_off.is_none_or(|back_off| healthy_for >= back_off);
                if is_due { self.activate(now, "control has resumed") } else { None }
            }
            (Some(Fault::Unreachable(text) | Fault::Stale(text)), State::Starting(waiting))
                if now < self.started + START_GRACE =>
            {
                *waiting = text;
                None
            }
            (Some(Fault::Loading(text)), State::Starting(waiting)) => {
                *waiting = text;
                None
            }
            (Some(new), State::FailSafe { fault, healthy_since }) => {
                // The readings are bound to be stale for a moment after the inverter is back.
                let is_settling =
                    matches!((&*fault, &new), (Fault::Unreachable(_), Fault::Stale(_)))
                        && !has_fallen_back;
                if !is_settling {
                    *fault = new;
                }
                *healthy_since = None;
                None
            }
            (Some(fault), state) => {
                if let State::Active { since } = state {
                    let last = self.back_off.filter(|_| now - *since < FORGIVEN_AFTER);
                    self.back_off =
                        Some(last.map_or(FIRST_BACK_OFF, |last| LAST_BACK_OFF.min(last * 2)));
                }
                let event = Event::new(
                    "fail_safe",
                    Level::Warning,
                    "control",
                    format!("fail-safe: {}", fault.text()),
                );
                self.state = State::FailSafe { fault, healthy_since: None };
                Some(event)
            }
        }
    }

    fn activate(&mut self, now: Instant, text: &str) -> Option<Event> {
        (self.state, self.has_been_active) = (State::Active { since: now }, true);
        Some(Event::new("control_active", Level::Info, "control", text))
    }
}
