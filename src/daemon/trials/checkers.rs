//! The promises, checked from the wire and the simulated house alone. Register numbers are the
//! vendor's, and nothing here asks the controller what it thinks.

use std::collections::VecDeque;
use std::time::Duration;

use super::DAY;
use super::mischief::Fault;
use super::rig::{Rig, Witness};
use super::site::{BMS, INVERTER, METER, Plot};
use crate::bus::{self, Exchange, Request};

const FORCED_MODES: [u16; 2] = [0x0301, 0x0303];
/// After these, the daemon cannot reach the inverter or is not there.
const LINE_FAULTS: [Fault; 7] = [
    Fault::NoisyLine,
    Fault::Silent(INVERTER),
    Fault::PowerCycle,
    Fault::RefusedWrites,
    Fault::OtherInverter,
    Fault::Killed,
    Fault::Stopped,
];

pub struct Checkers {
    plot: Plot,
    /// Each fault's latest spell.
    spells: Vec<(Fault, Duration, Option<Duration>)>,
    /// The modes that the owner can be said to have chosen. Two only after a race.
    owners_modes: Vec<u16>,
    meddled_at: Option<Duration>,
    last_feeds: [Option<Duration>; 2],
    /// What the meter has lately said of each phase.
    meter_reads: [VecDeque<(Duration, f64)>; 3],
    bms_read: Option<Duration>,
    flash_writes: VecDeque<Duration>,
    last_setpoint: Option<(Duration, f64)>,
    /// They are owed after a change of mode. After a restart that nothing gave away, they are only
    /// missed if they differ from the inverter's own.
    bounds_matter: bool,
    beyond_since: Option<Duration>,
    forced_s: u64,
}

fn long(words: &[u16]) -> u32 {
    u32::from(words[0]) << 16 | u32::from(words[1])
}

impl Checkers {
    pub fn new(plot: &Plot) -> Self {
        Self {
            plot: plot.clone(),
            spells: vec![(Fault::Stopped, Duration::ZERO, Some(Duration::ZERO))],
            owners_modes: vec![0x0102],
            meddled_at: None,
            last_feeds: [None; 2],
            meter_reads: Default::default(),
            bms_read: None,
            flash_writes: VecDeque::new(),
            last_setpoint: None,
            bounds_matter: true,
            beyond_since: None,
            forced_s: 0,
        }
    }

    #[track_caller]
    fn require(&self, holds: bool, rig: &Rig, promise: std::fmt::Arguments) {
        assert!(
            holds,
            "seed {} at {:.3} s: {promise}\n{:?}",
            self.plot.seed,
            rig.elapsed.as_secs_f64(),
            self.plot
        );
    }

    pub fn began(&mut self, fault: Fault, rig: &Rig) {
        self.spells.retain(|(known, ..)| *known != fault);
        self.spells.push((fault, rig.elapsed, None));
    }

    pub fn ended(&mut self, fault: Fault, rig: &Rig) {
        self.spells
            .iter_mut()
            .filter(|(known, ..)| *known == fault)
            .for_each(|spell| spell.2 = Some(rig.elapsed));
    }

    pub fn was_on(&self, fault: Fault, within: Duration, rig: &Rig) -> bool {
        self.spells.iter().any(|(known, _, end)| {
            *known == fault && end.is_none_or(|end| rig.elapsed < end + within)
        })
    }

    fn has_lasted(&self, fault: Fault, rig: &Rig) -> Duration {
        let spell = self.spells.iter().find(|(known, _, end)| *known == fault && end.is_none());
        spell.map_or(Duration::ZERO, |(_, start, _)| rig.elapsed - *start)
    }

    pub fn line_is_calm(&self, span: Duration, rig: &Rig) -> bool {
        !LINE_FAULTS.iter().any(|fault| self.was_on(*fault, span, rig))
    }

    /// Long enough after a line fault to have found and identified the inverter.
    fn line_works(&self, rig: &Rig) -> bool {
        self.line_is_calm(Duration::from_secs(10) + self.plot.cycle * 4, rig)
    }

    pub fn has_unsaved_writes(&self, rig: &Rig) -> bool {
        self.was_on(Fault::FullDisk, Duration::from_secs(30), rig)
    }

    pub fn forced_share(&self, rig: &Rig) -> f64 {
        self.forced_s as f64 / rig.elapsed.as_secs_f64()
    }

    pub fn meddle(&mut self, rig: &mut Rig, mode: u16) {
        if rig.world.get(INVERTER, 50000) != Some(mode) {
            rig.world.set(INVERTER, 50000, &[mode]).unwrap();
            self.owners_modes.insert(0, mode);
            self.meddled_at = Some(rig.elapsed);
        }
    }

    /// Stops the daemon. The owner's mode must come back, and it may only claim so if it has.
    pub fn stop(&mut self, rig: &mut Rig) {
        let can_reach =
            !LINE_FAULTS[..5].iter().any(|fault| self.was_on(*fault, Duration::from_secs(10), rig));
        let claims_release = rig.stop(self);
        let mode = rig.world.get(INVERTER, 50000).unwrap();
        self.require(
            claims_release || !can_reach,
            rig,
            format_args!("the owner's mode comes back: it gave up"),
        );
        let is_owners = self.owners_modes.contains(&mode);
        self.require(
            is_owners || !claims_release,
            rig,
            format_args!("the owner's mode comes back: {mode:#x}, not {:x?}", self.owners_modes),
        );
    }

    /// Once a second.
    pub fn look(&mut self, rig: &mut Rig) {
        let (now, cycle, told) = (rig.elapsed, self.plot.cycle, rig.world.told().unwrap());
        let is_forced = FORCED_MODES.contains(&told.mode);
        self.forced_s += u64::from(is_forced);
        if self.meddled_at.take_if(|at| now > *at + Duration::from_secs(1) + cycle).is_some() {
            self.owners_modes.truncate(1);
        }
        if !self.line_works(rig) {
            self.beyond_since = None;
            return;
        }
        for last in &self.last_feeds[..1 + usize::from(self.plot.has_bms)] {
            self.check_gap(*last, rig);
        }
        let unusable = [
            (Fault::Silent(METER), 6),
            (Fault::Silent(BMS), 7),
            (Fault::Strategy(0), 3),
            (Fault::Strategy(1), 3),
        ];
        for (fault, cycles) in unusable {
            let is_overridden =
                matches!(fault, Fault::Strategy(_)) && self.was_on(Fault::Override, cycle * 4, rig);
            let is_overdue = !is_overridden
                && self.has_lasted(fault, rig) > cycle * cycles + Duration::from_secs(2);
            self.require(
                !(is_forced && is_overdue),
                rig,
                format_args!("it falls back: still forced with {fault:?}"),
            );
        }
        let excess = self.excess(rig).filter(|_| is_forced);
        self.beyond_since = excess.as_ref().map(|_| self.beyond_since.unwrap_or(now));
        let patience =
            Duration::from_secs(if self.plot.ramp_w_per_s.is_some() { 60 } else { 15 }) + cycle * 6;
        let lasts = self.beyond_since.is_some_and(|since| now > since + patience);
        self.require(!lasts, rig, format_args!("no limit is exceeded: {excess:?} with {told:?}"));
    }

    fn check_gap(&self, last: Option<Duration>, rig: &Rig) {
        let gap = rig.elapsed - last.unwrap_or_default();
        self.require(
            gap < self.plot.cycle.mul_f64(1.5),
            rig,
            format_args!("the feed's gap stays under 1.5 cycles: {gap:?}"),
        );
    }

    /// A limit that the battery is beyond now. Readings take time, so only a lasting one counts.
    fn excess(&self, rig: &mut Rig) -> Option<String> {
        let told = rig.world.told().unwrap();
        let (plot, house) = (&self.plot, &rig.world.house);
        // Under AC control the battery takes up each passing cloud until the next cycle.
        let (power_w, slack_w) =
            told.battery_w.map_or((house.flows.battery_w, 400.0), |told_w| (told_w, 1.0));
        let (soc_pct, volts) = (house.battery.soc_pct, house.battery.nominal_v * 1.1);
        let is_own_will = !self.was_on(Fault::Override, Duration::ZERO, rig);
        let could_help = power_w
            < plot.max_discharge_w.min(house.battery.discharge_limit_a * volts / 1.25) - 500.0
            && soc_pct > plot.soc_pct[0] + 3.0;
        let limits = [
            ("charge power", -power_w - plot.max_charge_w),
            ("discharge power", power_w - plot.max_discharge_w),
            (
                "BMS charge current",
                -power_w - house.battery.charge_limit_a.min(plot.charge_cap_a) * volts,
            ),
            ("BMS discharge current", power_w - house.battery.discharge_limit_a * volts),
            ("SOC floor", if soc_pct < plot.soc_pct[0] - 1.0 { power_w } else { 0.0 }),
            ("SOC ceiling", if soc_pct > plot.soc_pct[1] + 1.0 { -power_w } else { 0.0 }),
            (
                "restriction",
                if is_own_will {
                    (power_w - plot.restriction_w.clamp(power_w)).abs() - 20.0
                } else {
                    0.0
                },
            ),
            (
                "grid import",
                plot.max_import_w
                    .filter(|_| could_help)
                    .map_or(0.0, |most_w| house.flows.grid_w() - most_w - 400.0),
            ),
            (
                "enforcement",
                if told.mode == 0x0303 && told.ac_max_w.is_none() && self.bounds_matter {
                    1e6
                } else {
                    0.0
                },
            ),
        ];
        limits
            .into_iter()
            .find(|(_, beyond_w)| *beyond_w > slack_w)
            .map(|(name, beyond_w)| format!("{name} by {beyond_w:.0} W"))
    }

    fn wrote(&mut self, rig: &mut Rig, address: u16, words: &[u16]) {
        let is_ours = rig.world.device(INVERTER).unwrap().serial != "ANOTHER";
        self.require(is_ours, rig, format_args!("another device is never written to"));
        match address {
            25104 => self.fed_meter(rig, words),
            53500 => self.fed_bms(rig, words),
            _ => {
                rig.say(format_args!("write {address} {words:?}"));
                let is_saved = rig.ledger.values().any(|record| record.owner.is_some());
                self.require(
                    is_saved,
                    rig,
                    format_args!("the owner's settings are saved before the first write"),
                );
            }
        }
        if rig.world.device(INVERTER).unwrap().refuses_writes {
            return;
        }
        if address == 50000 {
            self.bounds_matter = true;
            self.set_mode(rig);
        }
        if address == 50208 {
            self.bounds_matter = words[0] != 1000;
        }
        if address == 50207 && rig.world.told().unwrap().mode == 0x0303 {
            self.set_battery(rig, f64::from(words[0] as i16) * 10.0);
        }
    }

    fn set_mode(&mut self, rig: &Rig) {
        // Someone who changes the mode in the very cycle that wattloop does cannot be noticed.
        self.meddled_at = None;
        self.last_setpoint = None;
        self.flash_writes.retain(|at| rig.elapsed < *at + DAY - Duration::from_secs(60));
        self.flash_writes.push_back(rig.elapsed);
        // Going back to self-consumption and to the owner's mode are always allowed.
        let count = self.flash_writes.len();
        self.require(
            count <= self.plot.budget + 2,
            rig,
            format_args!("the write budget holds: {count} writes in a day"),
        );
    }

    fn set_battery(&mut self, rig: &Rig, power_w: f64) {
        let is_within = (-self.plot.max_charge_w..=self.plot.max_discharge_w).contains(&power_w);
        self.require(is_within, rig, format_args!("no limit is exceeded: {power_w} W was written"));
        let last =
            self.last_setpoint.replace((rig.elapsed, power_w)).filter(|_| self.line_works(rig));
        if let Some(((at, last_w), ramp)) = last.zip(self.plot.ramp_w_per_s) {
            let growth_w =
                if power_w * last_w < 0.0 { power_w.abs() } else { power_w.abs() - last_w.abs() };
            let most_w = ramp * (rig.elapsed - at + self.plot.cycle).as_secs_f64() + 40.0;
            self.require(
                growth_w <= most_w,
                rig,
                format_args!("no limit is exceeded: a ramp from {last_w} to {power_w} W"),
            );
        }
    }

    fn fed(&mut self, index: usize, rig: &Rig) {
        let last = self.last_feeds[index].replace(rig.elapsed);
        if self.line_works(rig) {
            self.check_gap(last, rig);
        }
    }

    fn fed_meter(&mut self, rig: &Rig, words: &[u16]) {
        self.require(words.len() == 7, rig, format_args!("the meter feed goes in one request"));
        self.fed(0, rig);
        let fed_w = [1, 3, 5].map(|at| -f64::from(long(&words[at..]) as i32));
        let was_read = |(fed_w, reads): (&f64, &VecDeque<(Duration, f64)>)| {
            reads.iter().any(|(at, read_w)| {
                rig.elapsed - *at <= self.plot.cycle * 3 && (fed_w - read_w).abs() <= 1.0
            })
        };
        let is_honest = if words[0] == 1 {
            fed_w.iter().zip(&self.meter_reads).all(was_read)
        } else {
            fed_w == [0.0; 3]
        };
        self.require(
            is_honest,
            rig,
            format_args!("no stale value is fed as fresh: {fed_w:?} after {:?}", self.meter_reads),
        );
    }

    fn fed_bms(&mut self, rig: &Rig, words: &[u16]) {
        self.require(words.len() == 24, rig, format_args!("the BMS feed goes in one request"));
        self.fed(1, rig);
        let (charge_a, discharge_a, enabled) =
            (f64::from(words[16]) / 10.0, f64::from(words[18]) / 10.0, words[8] >> 8);
        let is_fresh = self
            .bms_read
            .is_some_and(|at| rig.elapsed - at <= self.plot.cycle * 3 + Duration::from_secs(3));
        let is_closed = charge_a == 0.0 && discharge_a == 0.0 && enabled == 0;
        self.require(
            is_fresh || is_closed,
            rig,
            format_args!("no stale value is fed as fresh: the BMS, read at {:?}", self.bms_read),
        );
        let was_ever_heard = !self.was_on(Fault::Strategy(0), self.plot.cycle * 2, rig)
            || self.line_is_calm(Duration::from_secs(400), rig);
        let most_a = if was_ever_heard { self.plot.charge_cap_a.min(25.0) } else { 25.0 };
        self.require(
            charge_a <= most_a && discharge_a <= 25.0,
            rig,
            format_args!("the BMS's limits are never loosened: {charge_a} A"),
        );
    }
}

impl Witness for Checkers {
    fn heard(&mut self, rig: &mut Rig, exchange: &Exchange, result: &Result<Vec<u16>, bus::Fault>) {
        match (exchange.unit, &exchange.request, result) {
            (INVERTER, Request::WriteOne { address, word }, _) => {
                self.wrote(rig, *address, &[*word])
            }
            (INVERTER, Request::WriteMany { address, words }, _) => {
                self.wrote(rig, *address, words)
            }
            (METER, Request::Read(extent), Ok(words)) => {
                let phases = self.meter_reads.iter_mut().zip([0x0C, 0x0E, 0x10]);
                for (reads, address) in
                    phases.filter(|(_, address)| (extent.start..extent.end).contains(address))
                {
                    reads.push_front((
                        rig.elapsed,
                        f32::from_bits(long(&words[(address - extent.start) as usize..])).into(),
                    ));
                    reads.truncate(4);
                }
            }
            (BMS, Request::Read(_), Ok(_)) => self.bms_read = Some(rig.elapsed),
            (_, Request::Read(_), _) => {}
            (unit, ..) => self.require(false, rig, format_args!("unit {unit} is never written to")),
        }
    }
}
