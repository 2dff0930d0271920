//! The faults: each comes at a random time, lasts a random while, and may overlap with others.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::checkers::Checkers;
use super::rig::Rig;
use super::site::{BMS, INVERTER, METER, Plot};
use crate::control::Mission;
use crate::status::{Action, Change};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NoisyLine,
    Silent(u8),
    PowerCycle,
    RefusedWrites,
    OtherInverter,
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
}

pub struct Mischief {
    plot: Plot,
    rng: fastrand::Rng,
    active: Vec<(Fault, Duration)>,
    next_at: Duration,
}

impl Mischief {
    pub fn new(plot: &Plot) -> Self {
        Self {
            plot: plot.clone(),
            rng: fastrand::Rng::with_seed(plot.seed ^ 0x5EED),
            active: Vec::new(),
            next_at: Duration::from_secs(60),
        }
    }

    pub fn act(&mut self, rig: &mut Rig, checkers: &mut Checkers) {
        while let Some(index) = self.active.iter().position(|(_, until)| rig.elapsed >= *until) {
            let (fault, _) = self.active.remove(index);
            self.end(fault, rig, checkers);
        }
        if rig.elapsed < self.next_at {
            return;
        }
        let longest_s = if self.rng.u8(..3) == 0 { 30 } else { 900 };
        self.next_at = rig.elapsed + Duration::from_secs(self.rng.u64(1..longest_s));
        let fault = self.draw();
        if self.may_start(fault, rig, checkers) {
            let longest_s = [3, 20, 300][self.rng.usize(..3)];
            self.active
                .push((fault, rig.elapsed + Duration::from_secs(self.rng.u64(1..longest_s))));
            self.begin(fault, rig, checkers);
        }
    }

    fn draw(&mut self) -> Fault {
        use Fault::*;
        let bms = if self.plot.has_bms { Silent(BMS) } else { Silent(METER) };
        let faults = [
            NoisyLine,
            NoisyLine,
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
            Resume,
            Resume,
            Resume,
            Resume,
        ];
        faults[self.rng.usize(..faults.len())]
    }

    /// Leaves out what no program could tell apart or survive.
    fn may_start(&self, fault: Fault, rig: &Rig, checkers: &Checkers) -> bool {
        use Fault::*;
        let on = |others: &[Fault]| self.active.iter().any(|(active, _)| others.contains(active));
        let was_just = |other| checkers.was_on(other, Duration::from_secs(60), rig);
        match fault {
            _ if on(&[fault]) => false,
            // A restart that also changes the mode looks just like meddling.
            Meddling => {
                self.active.is_empty() && checkers.line_is_calm(Duration::from_secs(60), rig)
            }
            PowerCycle | OtherInverter | Silent(INVERTER) => {
                !on(&[PowerCycle, OtherInverter, Silent(INVERTER)]) && !was_just(Meddling)
            }
            // A clock that is set while nothing runs, or flash writes that cannot be noted down,
            // make the last day's writes unknowable.
            Killed | Stopped => {
                !on(&[Killed, Stopped]) && !was_just(ClockStep) && !checkers.has_unsaved_writes(rig)
            }
            ClockStep | FullDisk => !on(&[Killed, Stopped]),
            _ => true,
        }
    }

    fn begin(&mut self, fault: Fault, rig: &mut Rig, checkers: &mut Checkers) {
        rig.say(format_args!("+ {fault:?}"));
        if fault == Fault::Stopped {
            checkers.stop(rig);
        }
        checkers.began(fault, rig);
        match fault {
            Fault::NoisyLine => rig.loss = self.rng.f64() * 0.4,
            Fault::Silent(unit) => rig.world.device(unit).unwrap().silent = true,
            Fault::PowerCycle => {
                let inverter = rig.world.device(INVERTER).unwrap();
                inverter.silent = true;
                inverter.restart();
            }
            Fault::OtherInverter => {
                // Swapping a cable takes longer than it takes to notice that nothing answers.
                rig.world.device(INVERTER).unwrap().silent = true;
                rig.run_for(self.plot.cycle * 5, checkers);
                let inverter = rig.world.device(INVERTER).unwrap();
                (inverter.silent, inverter.serial) = (false, "ANOTHER".to_owned());
            }
            Fault::RefusedWrites => rig.world.device(INVERTER).unwrap().refuses_writes = true,
            Fault::Strategy(index) => self.plot.ailments[index].store(self.rng.u8(1..4), Relaxed),
            Fault::BmsLimits => {
                let battery = &mut rig.world.house.battery;
                (battery.charge_limit_a, battery.discharge_limit_a) =
                    (self.rng.u8(..6).into(), self.rng.u8(..6).into());
            }
            Fault::FullDisk => rig.disk_is_full = true,
            Fault::ClockStep => rig.clock_error_us = self.rng.i64(-200_000..200_000) * 1_000_000,
            Fault::Killed => rig.kill(),
            Fault::Stopped => {}
            Fault::Meddling => checkers.meddle(rig, [0x0101, 0x0102, 0x0103][self.rng.usize(..3)]),
            Fault::Override => {
                let action = [Action::Charge, Action::Discharge, Action::Hold][self.rng.usize(..3)];
                apply(
                    rig,
                    Change::Override { action, power_w: None, duration: Duration::from_secs(900) },
                );
            }
            Fault::Resume => apply(rig, Change::Resume),
        }
    }

    fn end(&mut self, fault: Fault, rig: &mut Rig, checkers: &mut Checkers) {
        rig.say(format_args!("- {fault:?}"));
        match fault {
            Fault::NoisyLine => rig.loss = 0.0,
            Fault::Silent(unit) => rig.world.device(unit).unwrap().silent = false,
            Fault::PowerCycle => rig.world.device(INVERTER).unwrap().silent = false,
            Fault::OtherInverter => {
                rig.world.device(INVERTER).unwrap().silent = true;
                rig.run_for(Duration::from_secs(200), checkers);
                let inverter = rig.world.device(INVERTER).unwrap();
                (inverter.silent, inverter.serial) = (false, "SIM000000247".to_owned());
            }
            Fault::RefusedWrites => rig.world.device(INVERTER).unwrap().refuses_writes = false,
            Fault::Strategy(index) => self.plot.ailments[index].store(0, Relaxed),
            Fault::BmsLimits => {
                let battery = &mut rig.world.house.battery;
                (battery.charge_limit_a, battery.discharge_limit_a) = (25.0, 25.0);
            }
            Fault::FullDisk => rig.disk_is_full = false,
            Fault::Killed | Fault::Stopped => {
                if self.rng.bool() {
                    rig.start(Mission::Release);
                    checkers.stop(rig);
                }
                rig.start(Mission::Control);
            }
            Fault::Override => apply(rig, Change::ClearOverride),
            Fault::ClockStep | Fault::Meddling | Fault::Resume => {}
        }
        checkers.ended(fault, rig);
    }

    /// Mends everything, and stops the daemon.
    pub fn finish(&mut self, rig: &mut Rig, checkers: &mut Checkers) {
        for (fault, _) in std::mem::take(&mut self.active) {
            self.end(fault, rig, checkers);
        }
        rig.run_for(Duration::from_secs(120), checkers);
        checkers.stop(rig);
    }
}

fn apply(rig: &mut Rig, change: Change) {
    let now = rig.now();
    rig.engine.as_mut().and_then(|engine| engine.apply(change, now).ok());
}
