//! The faults that the trials draw, and when each has been on.

use std::time::Duration;

use super::site::INVERTER;

/// Wattsonic's registers, from its EMS protocol.
pub const MODE: u16 = 50000;
pub const BATTERY_SETPOINT: u16 = 50207;
pub const SOC: u16 = 43000;
/// The first of two words each.
pub const BATTERY_POWER: u16 = 40258;
pub const PV_COUNTER: u16 = 41112;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NoisyLine,
    /// The connection breaks once, and is back at once.
    DroppedConnection,
    Silent(u8),
    PowerCycle,
    OtherInverter,
    RefusedWrites,
    /// One request is answered with "busy".
    BusyOnce,
    Busy,
    /// Writes show up to 5 s late.
    LateWrites,
    /// Writes to this register are acknowledged, and change nothing.
    IgnoredWrites(u16),
    /// Reads of this register get an exception.
    FailingReads(u16),
    /// The SOC reads as all ones.
    MissingSoc,
    Strategy(usize),
    BmsLimits,
    FullDisk,
    ClockStep,
    Killed,
    Stopped,
    /// Someone sets another mode in the vendor's app.
    Meddling,
    Override,
    Resume,
    FrozenMeter,
    ReversedMeter,
    /// It samples every 5 s, or shows everything 3 s late.
    SlowMeter,
    /// It takes less charge than its BMS says, or none.
    ColdBattery,
    GridDown,
    ChargeRequest,
    /// One reply has an SOC of 0 or 100 %, or a battery power of 65,535 W.
    Glitch,
    StuckCounter,
}

/// Each of these changes what the meter shows, so they come one at a time.
pub const OF_THE_METER: [Fault; 4] =
    [Fault::FrozenMeter, Fault::ReversedMeter, Fault::SlowMeter, Fault::GridDown];

/// During these, the daemon cannot reach the inverter or is not there.
pub const OUTAGES: [Fault; 7] = [
    Fault::NoisyLine,
    Fault::Silent(INVERTER),
    Fault::PowerCycle,
    Fault::OtherInverter,
    Fault::Busy,
    Fault::Killed,
    Fault::Stopped,
];

/// Each fault's latest spell.
pub struct Spells {
    all: Vec<(Fault, Duration, Option<Duration>)>,
    /// That of the latest spell of late writes.
    pub write_delay: Duration,
}

impl Spells {
    /// The trial begins with a start.
    pub fn new() -> Self {
        let all = vec![(Fault::Stopped, Duration::ZERO, Some(Duration::ZERO))];
        Self { all, write_delay: Duration::ZERO }
    }

    pub fn began(&mut self, fault: Fault, now: Duration) {
        self.all.retain(|(known, ..)| *known != fault);
        self.all.push((fault, now, None));
    }

    pub fn ended(&mut self, fault: Fault, now: Duration) {
        for spell in self.all.iter_mut().filter(|(known, ..)| *known == fault) {
            spell.2 = Some(now);
        }
    }

    /// Whether one of these is on, or has ended less than `span` ago.
    pub fn within(&self, faults: &[Fault], span: Duration, now: Duration) -> bool {
        self.any_within(span, now, |fault| faults.contains(&fault))
    }

    pub fn any_within(
        &self,
        span: Duration,
        now: Duration,
        chosen: impl Fn(Fault) -> bool,
    ) -> bool {
        self.all
            .iter()
            .any(|(fault, _, end)| end.is_none_or(|end| now < end + span) && chosen(*fault))
    }

    /// How late the inverter may be showing writes now.
    pub fn delay(&self, now: Duration) -> Duration {
        let is_late = self.within(&[Fault::LateWrites], self.write_delay * 3, now);
        if is_late { self.write_delay } else { Duration::ZERO }
    }

    /// Whether it has begun since the last look.
    pub fn has_just_begun(&self, fault: Fault, now: Duration) -> bool {
        let lasted = self.lasted(fault, now);
        !lasted.is_zero() && lasted < Duration::from_secs(2)
    }

    /// Zero unless it is on.
    pub fn lasted(&self, fault: Fault, now: Duration) -> Duration {
        let spell = self.all.iter().find(|(known, _, end)| *known == fault && end.is_none());
        spell.map_or(Duration::ZERO, |(_, start, _)| now - *start)
    }
}
