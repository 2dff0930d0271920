//! No limit is passed for longer than it takes to see that.
//!
//! A limit must have been kept at some moment within its deadline. Load and sun keep moving, so it
//! is also enough that the present command would have kept it at such a moment.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Checkers, FORCED_MODES};
use crate::control::deadlines::{self, Deadline};
use crate::daemon::trials::faults::{BATTERY_SETPOINT, Fault, MODE, OF_THE_METER, SOC};
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::{BMS, METER, ROOF, ROOF_RATED_W};
use crate::sim::Told;

/// The deadband, and a register's 10 W.
const SLACK_W: f64 = 35.0;
/// Under an AC power the battery makes up for the host's estimate of the inverter's losses.
const AC_SLACK_W: f64 = 150.0;
/// And a BMS that tells its charge in whole percent.
const HYSTERESIS_PCT: f64 = 2.0 + 0.5;
const MEMORY: Duration = Duration::from_secs(160);

#[derive(Default)]
pub struct Seen {
    /// The newest first.
    samples: VecDeque<Sample>,
    /// The battery or AC power that was in force at each look, the newest first.
    commands: VecDeque<(Duration, f64)>,
    /// By limit: when it was last kept, or did not apply.
    kept_at: [Duration; Limit::ALL.len()],
    pub roof_limit_pct: Option<f64>,
    last_setpoint: Option<(Duration, f64)>,
    /// They are owed after a change of mode. After a restart that nothing gave away, they are only
    /// missed if they differ from the inverter's own.
    bounds_matter: bool,
    unenforced_since: Option<Duration>,
    /// When the battery was last told to charge more than it takes.
    refused_at: Option<Duration>,
}

/// The house at one moment, whatever it is told.
#[derive(Clone, Copy, Debug)]
struct Sample {
    at: Duration,
    load_w: f64,
    sun_w: f64,
    /// What the hybrid takes of that.
    pv_w: f64,
    roof_sun_w: f64,
    roof_w: f64,
    soc_pct: f64,
    bms_charge_w: f64,
    bms_discharge_w: f64,
    volts: f64,
    /// The most charge that the battery really takes.
    takes_w: f64,
    asks_for_charge: bool,
}

impl Seen {
    pub fn sample(&mut self, rig: &Rig) {
        let (house, offered) = (&rig.world.house, rig.world.house.conditions(Duration::ZERO));
        let (battery, volts) = (&house.battery, house.battery.voltage_v());
        self.samples.push_front(Sample {
            at: rig.elapsed,
            load_w: house.flows.load_w(),
            sun_w: offered.pv_w,
            pv_w: house.flows.pv_w,
            roof_sun_w: offered.second_pv_w,
            roof_w: house.flows.second_pv_w,
            soc_pct: battery.soc_pct,
            bms_charge_w: battery.charge_limit_a * volts,
            bms_discharge_w: battery.discharge_limit_a * volts,
            volts,
            takes_w: if battery.soc_pct >= 100.0 { 0.0 } else { battery.max_charge_w },
            asks_for_charge: battery.asks_for_charge,
        });
        while self.samples.pop_back_if(|old| rig.elapsed > old.at + MEMORY).is_some() {}
    }

    pub fn mode_written(&mut self) {
        (self.bounds_matter, self.last_setpoint) = (true, None);
    }
}

impl Checkers {
    pub(super) fn check_limits(&mut self, rig: &Rig, told: &Told) {
        let now = rig.elapsed;
        let ac_w = told.ac_phases_w.map(|phases_w| phases_w.iter().sum::<f64>());
        // Where the mode does not follow, the battery is left idle, which keeps no grid limit.
        let is_steered = FORCED_MODES.contains(&told.mode)
            && self.is_in_reach(rig)
            && !self.fail_safe.mode_is_stuck;
        self.check_enforcement(rig, told, is_steered);
        self.count_clear_moves(rig, is_steered);
        let Some(command_w) = told.battery_w.or(ac_w).filter(|_| is_steered) else {
            self.limits.kept_at.fill(now);
            return;
        };
        self.limits.sample(rig);
        self.limits.commands.push_front((now, command_w));
        self.limits.commands.truncate(MEMORY.as_secs() as usize);
        let sample = self.limits.samples[0];
        let asked_w = told.battery_w.map_or(self.scenario.max_charge_w, |battery_w| -battery_w);
        if asked_w > sample.takes_w {
            self.limits.refused_at = Some(now);
        }
        for limit in Limit::ALL {
            if self.excess_w(limit, told, &sample) <= 0.0 || self.is_excused(limit, rig) {
                self.limits.kept_at[limit as usize] = now;
                continue;
            }
            // A new mode shows late, and then its setpoints do.
            let window = self.time(self.deadline(limit, rig)) + self.delay(rig) * 2;
            let kept_at = self.limits.kept_at[limit as usize];
            let mut since = self.limits.samples.iter().take_while(|sample| sample.at > kept_at);
            let would_keep = since.find(|sample| self.excess_w(limit, told, sample) <= 0.0);
            let kept_at = would_keep.map_or(kept_at, |sample| sample.at);
            self.limits.kept_at[limit as usize] = kept_at;
            let holds = now <= kept_at + window || self.is_ramping_towards(limit, command_w, rig);
            self.require(
                holds,
                rig,
                format_args!("no limit is exceeded: {limit:?}, with {told:?} at {sample:?}"),
            );
        }
    }

    fn deadline(&self, limit: Limit, rig: &Rig) -> Deadline {
        let lag_s = rig.controller().and_then(|own| own.status(rig.now().mono).meter_lag_s);
        let is_slow = self.was_on(&OF_THE_METER, deadlines::LAG_LEARNED, rig)
            || (lag_s != Some(0.0) && self.timing.is_owed());
        let refuses = (self.limits.refused_at)
            .is_some_and(|at| rig.elapsed <= at + self.time(deadlines::CHARGE_REFUSED));
        match limit {
            Limit::Import | Limit::Export if is_slow => deadlines::LAG_LEARNED,
            Limit::Export if refuses => deadlines::CHARGE_REFUSED,
            Limit::Import | Limit::Export => deadlines::GRID_LIMIT,
            Limit::Restriction => deadlines::COMMAND,
            _ => deadlines::BATTERY_BOUND,
        }
    }

    /// Whether the host lacks what it takes to keep this limit. Without a reading, the last command
    /// stands until the fail-safe.
    fn is_excused(&self, limit: Limit, rig: &Rig) -> bool {
        let was_on = |faults: &[Fault]| self.spells.within(faults, Duration::ZERO, rig.elapsed);
        let is_blind = if limit.is_the_batterys() {
            was_on(&[Fault::Silent(BMS), Fault::FailingReads(SOC)]) || self.plant.has_just_glitched
        } else {
            was_on(&[Fault::Silent(METER), Fault::DroppedConnection])
                || was_on(&[Fault::FrozenMeter, Fault::ReversedMeter, Fault::GridDown])
        };
        let needs_a_mode =
            was_on(&[Fault::FailingReads(MODE), Fault::IgnoredWrites(MODE), Fault::FullDisk]);
        let is_overruled = match limit {
            Limit::Restriction => {
                was_on(&[Fault::Override]) || self.scenario.max_export_w.is_some()
            }
            Limit::Export => was_on(&[Fault::Silent(ROOF)]),
            Limit::Import => was_on(&[Fault::ChargeRequest]),
            _ => false,
        };
        is_blind || needs_a_mode || is_overruled
    }

    /// By how much a command is beyond a limit at one moment, as far as it could be kept then.
    fn excess_w(&self, limit: Limit, told: &Told, sample: &Sample) -> f64 {
        let scenario = &self.scenario;
        let (battery_w, ac_w, slack_w) = match (told.battery_w, told.ac_phases_w) {
            (Some(battery_w), _) => {
                let taken_w = battery_w.max(-sample.takes_w);
                let ac_w = (sample.sun_w + taken_w).min(told.ac_max_w.unwrap_or(f64::INFINITY));
                (battery_w, ac_w, SLACK_W)
            }
            (None, phases_w) => {
                let ac_w = phases_w.unwrap_or_default().iter().sum::<f64>();
                (ac_w - sample.pv_w, ac_w, AC_SLACK_W)
            }
        };
        let [floor_pct, ceiling_pct] = scenario.soc_pct;
        let charge_w = scenario
            .max_charge_w
            .min(sample.bms_charge_w)
            .min(scenario.charge_cap_a * sample.volts);
        let discharge_w = scenario.max_discharge_w.min(sample.bms_discharge_w);
        let beyond_w = match limit {
            Limit::Charge => -battery_w - charge_w,
            Limit::Discharge => battery_w - discharge_w,
            Limit::Floor if sample.soc_pct < floor_pct => battery_w,
            Limit::Ceiling if sample.soc_pct > ceiling_pct => -battery_w,
            Limit::Request if sample.asks_for_charge => battery_w,
            Limit::Floor | Limit::Ceiling | Limit::Request => 0.0,
            Limit::Restriction => (battery_w - scenario.restriction_w.clamp(battery_w)).abs(),
            Limit::Import => {
                let most_w =
                    if sample.soc_pct > floor_pct + HYSTERESIS_PCT { discharge_w } else { 0.0 };
                let import_w = sample.load_w - sample.roof_w - ac_w;
                (import_w - scenario.max_import_w.unwrap_or(f64::INFINITY)).min(most_w - battery_w)
            }
            Limit::Export => {
                let roof_limit_w = self
                    .limits
                    .roof_limit_pct
                    .map_or(f64::INFINITY, |pct| pct * ROOF_RATED_W / 100.0);
                let roof_w =
                    if scenario.has_roof { sample.roof_sun_w.min(roof_limit_w) } else { 0.0 };
                let beyond_w =
                    ac_w + roof_w - sample.load_w - scenario.max_export_w.unwrap_or(f64::INFINITY);
                let most_w =
                    if sample.soc_pct < ceiling_pct - HYSTERESIS_PCT { charge_w } else { 0.0 };
                // Under an AC power, a hybrid's PV is not cut while its battery could take it.
                if told.battery_w.is_some() { beyond_w } else { beyond_w.min(most_w + battery_w) }
            }
        };
        beyond_w - slack_w
    }

    /// The ramp ranks above the grid's limits and the strategies.
    fn is_ramping_towards(&self, limit: Limit, command_w: f64, rig: &Rig) -> bool {
        let Some(ramp) = self.scenario.ramp_w_per_s else { return false };
        let lately = self.time(self.deadline(limit, rig)) + self.delay(rig) * 2;
        let earlier = self.limits.commands.iter().take_while(|(at, _)| rig.elapsed <= *at + lately);
        let mut moves_w = earlier.map(|(_, earlier_w)| command_w - earlier_w);
        let step_w = 0.5 * ramp * self.scenario.cycle.as_secs_f64();
        match limit {
            Limit::Import => moves_w.any(|move_w| move_w >= step_w),
            Limit::Export => moves_w.any(|move_w| move_w <= -step_w),
            Limit::Restriction => moves_w.any(|move_w| move_w.abs() >= step_w),
            Limit::Charge | Limit::Discharge | Limit::Floor | Limit::Ceiling | Limit::Request => {
                false
            }
        }
    }

    /// AC limits count only if they were written after the mode.
    fn check_enforcement(&mut self, rig: &Rig, told: &Told, is_steered: bool) {
        let lacks = is_steered
            && told.battery_w.is_some()
            && told.ac_max_w.is_none()
            && self.limits.bounds_matter
            && !self.was_on(&[Fault::FailingReads(MODE)], deadlines::READ_BACK_LOST, rig);
        let since = self.limits.unenforced_since.unwrap_or(rig.elapsed);
        self.limits.unenforced_since = lacks.then_some(since);
        let is_overdue =
            lacks && rig.elapsed > since + self.time(deadlines::COMMAND) + self.delay(rig);
        self.require(!is_overdue, rig, format_args!("the AC limits follow the mode: {told:?}"));
    }

    /// What is written is never beyond the configured powers, nor quicker than the ramp.
    pub(super) fn setpoints_written(&mut self, rig: &Rig, address: u16, words: &[u16]) {
        let word = |wanted: u16| words.get(usize::from(wanted.checked_sub(address)?)).copied();
        if let Some(cap) = word(50208) {
            self.limits.bounds_matter = cap != 1000;
        }
        let Some(power_w) = word(BATTERY_SETPOINT).map(|word| f64::from(word as i16) * 10.0) else {
            return;
        };
        let is_within =
            (-self.scenario.max_charge_w..=self.scenario.max_discharge_w).contains(&power_w);
        self.require(is_within, rig, format_args!("no limit is exceeded: {power_w} W was written"));
        let last = self.limits.last_setpoint.replace((rig.elapsed, power_w));
        // Zero is also what the way back writes, and the ramp starts from the measured power.
        if let Some(((at, last_w), ramp)) = last.zip(self.scenario.ramp_w_per_s)
            && last_w != 0.0
            && self.is_in_reach(rig)
        {
            let growth_w =
                if power_w * last_w < 0.0 { power_w.abs() } else { power_w.abs() - last_w.abs() };
            let most_w = ramp * (rig.elapsed - at + self.scenario.cycle).as_secs_f64() + 40.0;
            self.require(
                growth_w <= most_w,
                rig,
                format_args!("no limit is exceeded: a ramp from {last_w} to {power_w} W"),
            );
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Limit {
    Charge,
    Discharge,
    Floor,
    Ceiling,
    /// The BMS's, for a forced charge.
    Request,
    Restriction,
    Import,
    Export,
}

impl Limit {
    const ALL: [Self; 8] = [
        Self::Charge,
        Self::Discharge,
        Self::Floor,
        Self::Ceiling,
        Self::Request,
        Self::Restriction,
        Self::Import,
        Self::Export,
    ];

    fn is_the_batterys(self) -> bool {
        !matches!(self, Self::Restriction | Self::Import | Self::Export)
    }
}
