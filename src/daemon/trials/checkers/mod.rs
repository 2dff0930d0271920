//! The promises of `docs/safety.md`, with the times of [`deadlines`]. They are checked from the wire
//! and the simulated house, and register numbers are the vendor's. Only `status` asks the daemon
//! anything, to hold what it says against the truth.

mod fail_safe;
mod feeds;
mod limits;
mod owner;
mod plant;
mod status;
mod timing;

use std::collections::VecDeque;
use std::time::Duration;

use super::fault_injector::Referee;
use super::faults::{BATTERY_SETPOINT, Fault, MODE, OUTAGES, SOC, Spells};
use super::rig::{Rig, Witness};
use super::site::{BMS, INVERTER, METER, ROOF, Scenario};
use crate::bus::{self, Exchange, Extent, Request};
use crate::control::RunMode;
use crate::control::deadlines::{self, Deadline};

const FORCED_MODES: [u16; 2] = [0x0301, 0x0303];
const SAFE_MODE: u16 = 0x0302;

pub struct Checkers {
    pub spells: Spells,
    scenario: Scenario,
    feeds: feeds::Seen,
    fail_safe: fail_safe::Seen,
    limits: limits::Seen,
    owner: owner::Seen,
    plant: plant::Seen,
    status: status::Seen,
    timing: timing::Seen,
    /// What the meter has lately said of each phase, the newest first.
    meter_reads: [VecDeque<(Duration, f64)>; 3],
    /// When each last answered.
    bms_read: Duration,
    soc_read: Duration,
    forced_s: u64,
}

fn long(words: &[u16]) -> u32 {
    u32::from(words[0]) << 16 | u32::from(words[1])
}

impl Checkers {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            spells: Spells::new(),
            scenario: scenario.clone(),
            feeds: Default::default(),
            fail_safe: Default::default(),
            limits: Default::default(),
            owner: Default::default(),
            plant: Default::default(),
            status: Default::default(),
            timing: Default::default(),
            meter_reads: Default::default(),
            bms_read: Duration::ZERO,
            soc_read: Duration::ZERO,
            forced_s: 0,
        }
    }

    #[track_caller]
    fn require(&self, holds: bool, rig: &Rig, promise: std::fmt::Arguments) {
        let (seed, at_s) = (self.scenario.seed, rig.elapsed.as_secs_f64());
        assert!(holds, "seed {seed} at {at_s:.3} s: {promise}\n{:?}", self.scenario);
    }

    fn time(&self, deadline: Deadline) -> Duration {
        deadline.at(self.scenario.cycle)
    }

    fn delay(&self, rig: &Rig) -> Duration {
        self.spells.delay(rig.elapsed)
    }

    fn was_on(&self, faults: &[Fault], deadline: Deadline, rig: &Rig) -> bool {
        self.spells.within(faults, self.time(deadline) + self.delay(rig), rig.elapsed)
    }

    /// Whether the inverter has been reachable, and has taken setpoints, for long enough.
    fn is_in_reach(&self, rig: &Rig) -> bool {
        let failing = [Fault::RefusedWrites, Fault::IgnoredWrites(BATTERY_SETPOINT)];
        !self.was_on(&OUTAGES, deadlines::CONTROL_BACK, rig)
            && !self.was_on(&failing, deadlines::WRITES_TAKEN, rig)
    }

    pub fn forced_share(&self, rig: &Rig) -> f64 {
        self.forced_s as f64 / rig.elapsed.as_secs_f64()
    }

    fn wrote(
        &mut self,
        rig: &mut Rig,
        address: u16,
        words: &[u16],
        is_taken: bool,
        is_answered: bool,
    ) {
        let is_ours = rig.world.device(INVERTER).unwrap().serial != "ANOTHER";
        self.require(is_ours, rig, format_args!("another device is never written to"));
        match address {
            25104 => return self.fed_meter(rig, words, is_taken),
            53500 => return self.fed_bms(rig, words, is_taken),
            _ => rig.say(format_args!("write {address} {words:?}, taken: {is_taken}")),
        }
        self.require_saved_settings(rig, "inverter");
        if is_taken && address == MODE {
            self.mode_written(rig, words[0], is_answered);
            self.limits.mode_written();
        }
        if is_taken {
            self.setpoints_written(rig, address, words);
        }
    }

    fn read(&mut self, rig: &mut Rig, unit: u8, extent: Extent, words: &[u16]) {
        let at = |address: u16| words.get(u32::from(address).checked_sub(extent.start)? as usize..);
        let word = |address: u16| at(address)?.first().copied();
        if unit == METER {
            for (reads, address) in self.meter_reads.iter_mut().zip([0x0C, 0x0E, 0x10]) {
                if let Some(pair) = at(address).filter(|rest| rest.len() >= 2) {
                    reads.push_front((rig.elapsed, f32::from_bits(long(pair)).into()));
                    reads.truncate(8);
                }
            }
        }
        if unit == BMS {
            self.bms_read = rig.elapsed;
        }
        if unit == INVERTER && word(SOC).is_some_and(|soc| soc != 0xFFFF) {
            self.soc_read = rig.elapsed;
        }
        if unit == INVERTER
            && let Some(mode) = word(MODE)
        {
            self.status.mode_read(mode, rig.elapsed);
            self.owner.mode_read(mode);
        }
        if (unit == METER && word(0x34).is_some()) || (unit == INVERTER && word(11028).is_some()) {
            self.limits.sample(rig);
        }
    }
}

impl Referee for Checkers {
    fn spells(&mut self) -> &mut Spells {
        &mut self.spells
    }

    fn look(&mut self, rig: &mut Rig) {
        let told = rig.world.told().unwrap();
        self.forced_s += u64::from(FORCED_MODES.contains(&told.mode));
        self.watch_plant(rig);
        self.check_feed_gaps(rig);
        self.check_fail_safe(rig, &told);
        self.check_limits(rig, &told);
        self.check_status(rig, &told);
        self.check_plant(rig, &told);
    }

    fn start(&mut self, rig: &mut Rig, mode: RunMode) {
        self.start_daemon(rig, mode);
    }

    fn stop(&mut self, rig: &mut Rig) {
        self.stop_daemon(rig);
    }

    fn meddle(&mut self, rig: &mut Rig, choice: usize) {
        self.set_other_mode(rig, [0x0101, 0x0102, 0x0103][choice]);
    }
}

impl Witness for Checkers {
    fn heard(
        &mut self,
        rig: &mut Rig,
        exchange: &Exchange,
        is_taken: bool,
        result: &Result<Vec<u16>, bus::Fault>,
    ) {
        let (address, words) = match (&exchange.request, result) {
            (Request::Read(extent), Ok(words)) => {
                return self.read(rig, exchange.unit, *extent, words);
            }
            (Request::Read(_), Err(_)) => return,
            (Request::WriteOne { address, word }, _) => (*address, std::slice::from_ref(word)),
            (Request::WriteMany { address, words }, _) => (*address, &words[..]),
        };
        match exchange.unit {
            INVERTER => self.wrote(rig, address, words, is_taken, result.is_ok()),
            ROOF if address == 0x0100 => {
                rig.say(format_args!("limit the roof to {} %", words[0]));
                self.require_saved_settings(rig, "roof");
                self.limits.roof_limit_pct = Some(words[0].into());
            }
            unit => self.require(false, rig, format_args!("unit {unit} is never written to")),
        }
    }
}
