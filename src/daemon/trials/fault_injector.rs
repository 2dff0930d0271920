//! The faults: each comes at a random time, lasts a random while, and may overlap with others.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::faults::{BATTERY_SETPOINT, Fault, MODE, OF_THE_METER, OUTAGES, SOC, Spells};
use super::plant_faults;
use super::rig::{Rig, Witness};
use super::site::{Ailment, BMS, INVERTER, METER, ROOF, Scenario};
use crate::common::lock;
use crate::control::RunMode;
use crate::sim::Device;
use crate::status::{Action, Change};

/// How long after a lost reply on a serial line it may still come, and is waited for.
const LATE_REPLY: Duration = Duration::from_secs(5);

/// The checkers of a trial. They do what must be checked as it is done.
pub trait Referee: Witness {
    fn spells(&mut self) -> &mut Spells;
    /// Once a second.
    fn look(&mut self, rig: &mut Rig);
    fn start(&mut self, rig: &mut Rig, mode: RunMode);
    fn stop(&mut self, rig: &mut Rig);
    /// Someone sets one of three other modes.
    fn meddle(&mut self, rig: &mut Rig, choice: usize);
}

pub struct FaultInjector {
    scenario: Scenario,
    /// One that stands several times is drawn more often.
    faults: Vec<Fault>,
    rng: fastrand::Rng,
    active: Vec<(Fault, Duration)>,
    next_at: Duration,
}

impl FaultInjector {
    pub fn new(scenario: &Scenario, faults: Vec<Fault>) -> Self {
        Self {
            scenario: scenario.clone(),
            faults,
            rng: fastrand::Rng::with_seed(scenario.seed ^ 0x5EED),
            active: Vec::new(),
            next_at: Duration::from_secs(60),
        }
    }

    /// Runs a whole trial, and stops the daemon at its end.
    pub fn run(mut self, length: Duration, rig: &mut Rig, checkers: &mut impl Referee) {
        while rig.elapsed < length {
            self.act(rig, checkers);
            rig.run_for(Duration::from_secs(1), checkers);
            checkers.look(rig);
        }
        self.finish(rig, checkers);
    }

    fn act(&mut self, rig: &mut Rig, checkers: &mut impl Referee) {
        while let Some(index) = self.active.iter().position(|(_, until)| rig.elapsed >= *until) {
            let (fault, _) = self.active.remove(index);
            self.end(fault, rig, checkers);
        }
        if rig.elapsed < self.next_at {
            return;
        }
        let longest_s = if self.rng.u8(..3) == 0 { 30 } else { 900 };
        self.next_at = rig.elapsed + Duration::from_secs(self.rng.u64(1..longest_s));
        let fault = self.faults[self.rng.usize(..self.faults.len())];
        if self.may_start(fault, rig, checkers) {
            let lasts_s = match fault {
                Fault::DroppedConnection | Fault::BusyOnce => 1..2,
                Fault::Glitch => 25..26,
                Fault::LateWrites | Fault::SlowMeter | Fault::ColdBattery => 1..1800,
                Fault::FrozenMeter | Fault::ReversedMeter => 1..600,
                Fault::StuckCounter => 600..7200,
                _ => 1..[3, 20, 300][self.rng.usize(..3)],
            };
            self.active.push((fault, rig.elapsed + Duration::from_secs(self.rng.u64(lasts_s))));
            self.begin(fault, rig, checkers);
        }
    }

    /// Leaves out what no program could tell apart or survive. `docs/safety.md` lists these.
    fn may_start(&self, fault: Fault, rig: &Rig, checkers: &mut impl Referee) -> bool {
        use Fault::*;
        let on = |others: &[Fault]| self.active.iter().any(|(active, _)| others.contains(active));
        let spells = &*checkers.spells();
        let was_just =
            |others: &[Fault]| spells.within(others, Duration::from_secs(60), rig.elapsed);
        let hides_a_mode = [PowerCycle, OtherInverter, Silent(INVERTER), FailingReads(MODE), Busy];
        match fault {
            _ if on(&[fault]) => false,
            _ if OF_THE_METER.contains(&fault) => !was_just(&OF_THE_METER),
            // Each costs a reading, and two in a row may be more than `stale_after` rides out.
            Glitch => !was_just(&[DroppedConnection, BusyOnce]),
            DroppedConnection | BusyOnce => !on(&[Glitch]),
            // A restart that also changes the mode looks just like meddling, and a mode that cannot
            // be read cannot be left alone.
            Meddling => self.active.is_empty() && !was_just(&OUTAGES) && !was_just(&[LateWrites]),
            _ if hides_a_mode.contains(&fault) && was_just(&[Meddling]) => false,
            PowerCycle | OtherInverter | Silent(INVERTER) => !on(&hides_a_mode[..3]),
            // A clock that is set while nothing runs, or flash writes that cannot be noted down,
            // make the last day's writes unknowable.
            Killed | Stopped => !on(&[Killed, Stopped]) && !was_just(&[ClockStep, FullDisk]),
            ClockStep | FullDisk => !on(&[Killed, Stopped]),
            _ => true,
        }
    }

    fn begin(&mut self, fault: Fault, rig: &mut Rig, checkers: &mut impl Referee) {
        rig.say(format_args!("+ {fault:?}"));
        if fault == Fault::Stopped {
            checkers.stop(rig);
        }
        checkers.spells().began(fault, rig.elapsed);
        match fault {
            Fault::NoisyLine => rig.loss = self.rng.f64() * 0.4,
            Fault::Silent(unit) => rig.world.device(unit).unwrap().silent = true,
            Fault::PowerCycle => {
                let device = inverter(rig);
                device.silent = true;
                device.restart();
            }
            Fault::OtherInverter => {
                // Swapping a cable takes longer than it takes to notice that nothing answers.
                inverter(rig).silent = true;
                rig.run_for(self.scenario.cycle * 5, checkers);
                let device = inverter(rig);
                (device.silent, device.serial) = (false, "ANOTHER".to_owned());
            }
            Fault::RefusedWrites => inverter(rig).refuses_writes = true,
            Fault::DroppedConnection => rig.drops_connection = true,
            Fault::BusyOnce => inverter(rig).busy_requests += 1,
            Fault::Busy => inverter(rig).busy_requests = u32::MAX / 2,
            Fault::LateWrites => {
                inverter(rig).write_delay = Duration::from_millis(self.rng.u64(600..=5000));
                checkers.spells().write_delay = inverter(rig).write_delay;
            }
            Fault::IgnoredWrites(address) => drop(inverter(rig).ignored_addresses.insert(address)),
            Fault::FailingReads(address) => inverter(rig).failing_reads.extend(block_of(address)),
            Fault::MissingSoc => drop(inverter(rig).pinned.insert(SOC, 0xFFFF)),
            Fault::Strategy(index) => {
                let ailments = [
                    Ailment::Traps,
                    Ailment::Loops,
                    Ailment::AsksFor(f64::NAN),
                    Ailment::AsksFor(1e12),
                ];
                *lock(&self.scenario.ailments[index]) = self.rng.choice(ailments);
            }
            Fault::BmsLimits => {
                let battery = &mut rig.world.house.battery;
                (battery.charge_limit_a, battery.discharge_limit_a) =
                    (self.rng.u8(..6).into(), self.rng.u8(..6).into());
            }
            Fault::FullDisk => rig.disk_is_full = true,
            Fault::ClockStep => rig.clock_error_us = self.rng.i64(-200_000..200_000) * 1_000_000,
            Fault::Killed => rig.kill(),
            Fault::Stopped => {}
            Fault::Meddling => checkers.meddle(rig, self.rng.usize(..3)),
            Fault::Override => {
                let action = [Action::Charge, Action::Discharge, Action::Hold][self.rng.usize(..3)];
                apply(
                    rig,
                    Change::Override { action, power_w: None, duration: Duration::from_secs(900) },
                );
            }
            Fault::Resume => apply(rig, Change::Resume),
            _ => plant_faults::begin(fault, rig, &mut self.rng),
        }
    }

    fn end(&mut self, fault: Fault, rig: &mut Rig, checkers: &mut impl Referee) {
        rig.say(format_args!("- {fault:?}"));
        match fault {
            Fault::NoisyLine => rig.loss = 0.0,
            Fault::Silent(unit) => rig.world.device(unit).unwrap().silent = false,
            Fault::PowerCycle => inverter(rig).silent = false,
            Fault::OtherInverter => {
                inverter(rig).silent = true;
                rig.run_for(Duration::from_secs(200), checkers);
                let device = inverter(rig);
                (device.silent, device.serial) = (false, "SIM000000247".to_owned());
            }
            Fault::RefusedWrites => inverter(rig).refuses_writes = false,
            Fault::Busy => inverter(rig).busy_requests = 0,
            Fault::LateWrites => inverter(rig).write_delay = Duration::ZERO,
            Fault::IgnoredWrites(address) => drop(inverter(rig).ignored_addresses.remove(&address)),
            Fault::FailingReads(address) => {
                inverter(rig).failing_reads.retain(|own| !block_of(address).contains(own));
            }
            Fault::MissingSoc => drop(inverter(rig).pinned.remove(&SOC)),
            Fault::Strategy(index) => *lock(&self.scenario.ailments[index]) = None,
            Fault::BmsLimits => {
                let battery = &mut rig.world.house.battery;
                (battery.charge_limit_a, battery.discharge_limit_a) = (25.0, 25.0);
            }
            Fault::FullDisk => rig.disk_is_full = false,
            Fault::Killed | Fault::Stopped => {
                if self.rng.bool() {
                    checkers.start(rig, RunMode::Release);
                    checkers.stop(rig);
                }
                checkers.start(rig, RunMode::Control);
            }
            Fault::Override => apply(rig, Change::ClearOverride),
            Fault::DroppedConnection
            | Fault::BusyOnce
            | Fault::ClockStep
            | Fault::Meddling
            | Fault::Resume => {}
            _ => plant_faults::end(fault, rig),
        }
        // After a silence, an exception cannot be told from a late reply for that long either.
        let reads_fail = self.active.iter().any(|(own, _)| matches!(own, Fault::FailingReads(_)));
        let lingers = !self.scenario.is_tcp
            && (fault == Fault::NoisyLine || (OUTAGES[1..4].contains(&fault) && reads_fail));
        checkers
            .spells()
            .ended(fault, rig.elapsed + if lingers { LATE_REPLY } else { Duration::ZERO });
    }

    /// Mends everything, and stops the daemon.
    fn finish(&mut self, rig: &mut Rig, checkers: &mut impl Referee) {
        for (fault, _) in std::mem::take(&mut self.active) {
            self.end(fault, rig, checkers);
        }
        rig.run_for(Duration::from_secs(120), checkers);
        checkers.stop(rig);
    }
}

pub fn apply(rig: &mut Rig, change: Change) {
    let now = rig.now();
    rig.engine.as_mut().and_then(|engine| engine.apply(change, now).ok());
}

pub fn inverter(rig: &mut Rig) -> &mut Device {
    rig.world.device(INVERTER).unwrap()
}

/// The setpoints fail together, whichever of them is in use.
fn block_of(address: u16) -> RangeInclusive<u16> {
    if address == BATTERY_SETPOINT { 50202..=50211 } else { address..=address }
}

/// Every fault that a Wattsonic's site can have.
pub fn all_faults(scenario: &Scenario) -> Vec<Fault> {
    use Fault::*;
    let bms = if scenario.has_bms { Silent(BMS) } else { Silent(METER) };
    let roof = if scenario.has_roof { Silent(ROOF) } else { BusyOnce };
    let line = if scenario.is_tcp { DroppedConnection } else { NoisyLine };
    vec![
        NoisyLine,
        line,
        line,
        roof,
        BusyOnce,
        Busy,
        LateWrites,
        IgnoredWrites(MODE),
        IgnoredWrites(BATTERY_SETPOINT),
        FailingReads(MODE),
        FailingReads(BATTERY_SETPOINT),
        FailingReads(SOC),
        MissingSoc,
        Strategy(2),
        Resume,
        Resume,
        Silent(INVERTER),
        Silent(METER),
        bms,
        PowerCycle,
        RefusedWrites,
        OtherInverter,
        Strategy(0),
        Strategy(1),
        BmsLimits,
        FullDisk,
        ClockStep,
        Killed,
        Killed,
        Stopped,
        Meddling,
        Override,
        FrozenMeter,
        ReversedMeter,
        SlowMeter,
        ColdBattery,
        GridDown,
        if scenario.has_bms { ChargeRequest } else { Glitch },
        Glitch,
        StuckCounter,
        Resume,
        Resume,
        Resume,
        Resume,
        Resume,
    ]
}
