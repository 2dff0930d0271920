//! Strategies in priority order. Each may narrow what is allowed and name a target; the first
//! target wins, and nothing later can move it or widen a range.

use std::time::Duration;

use crate::common::point::Name;
use crate::plugin::{Inputs, Proposal, Range, Strategy, StrategyFailure, Target, vet};

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// Also the time without a crash after which the wait starts again from the first.
const LAST_RETRY: Duration = Duration::from_secs(600);

/// A strategy and its latest answer.
pub struct Slot {
    pub name: Name,
    pub shadow: bool,
    pub strategy: Box<dyn Strategy>,
    /// The last sound proposal. Its BMS limits stay in force while the strategy fails.
    pub proposal: Proposal,
    pub failure: Option<String>,
    /// After a crash: the uptime at which it is asked again, and the wait that led there.
    retry: Option<(Duration, Duration)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    InTime,
    /// It has used up the time of the strategies after it too.
    OutOfTime,
}

impl Slot {
    pub fn new(strategy: Box<dyn Strategy>, shadow: bool) -> Self {
        Self {
            name: strategy.name().into(),
            shadow,
            strategy,
            proposal: Proposal::default(),
            failure: None,
            retry: None,
        }
    }

    /// One that has crashed is left alone for a time that doubles with each crash.
    pub fn ask(&mut self, inputs: &Inputs) -> Asked {
        if self.retry.is_some_and(|(at, _)| inputs.uptime < at) {
            return Asked::InTime;
        }
        let failure = match self.strategy.decide(inputs) {
            Ok(proposal) => {
                self.failure = vet(&proposal).err();
                if self.failure.is_none() {
                    self.proposal = proposal;
                }
                return Asked::InTime;
            }
            Err(failure) => failure,
        };
        self.failure = Some(failure.to_string());
        if !matches!(failure, StrategyFailure::Reported(_)) {
            let wait = match self.retry {
                Some((at, wait)) if inputs.uptime < at + LAST_RETRY => LAST_RETRY.min(wait * 2),
                _ => FIRST_RETRY,
            };
            self.retry = Some((inputs.uptime + wait, wait));
        }
        if matches!(failure, StrategyFailure::TooSlow(_)) {
            Asked::OutOfTime
        } else {
            Asked::InTime
        }
    }

    /// Has it asked in the next cycle, however often it has crashed.
    pub fn forgive(&mut self) {
        self.retry = None;
    }
}

/// The measured powers that turn an AC or grid bound into a battery bound.
#[derive(Clone, Copy, Debug, Default)]
pub struct Balance {
    /// Load minus PV: the battery power at which the grid is idle.
    pub net_w: Option<f64>,
    /// What the inverter delivers with its battery idle.
    pub own_pv_w: f64,
}

impl Balance {
    pub fn battery_range_for(&self, grid_w: Range) -> Range {
        self.net_w
            .map_or(Range::ANY, |net_w| Range { min: net_w - grid_w.max, max: net_w - grid_w.min })
    }

    pub fn battery_w_for(&self, target: Target) -> Option<f64> {
        match target {
            Target::Battery { power_w, .. } => Some(power_w),
            Target::Ac { power_w } => Some(power_w - self.own_pv_w),
            Target::AcPhases { power_w } => Some(power_w.iter().sum::<f64>() - self.own_pv_w),
            Target::General | Target::OffGrid => None,
        }
    }
}

/// What the strategies so far have agreed on.
#[derive(Clone, Debug, Default)]
pub struct Agreement {
    pub battery_w: Range,
    pub ac_w: Range,
    pub grid_w: Range,
    /// An export bound named after the target, which only curtailment may serve.
    pub late_export_w: Option<f64>,
    pub pv_max_w: Option<f64>,
    pub target: Option<(Target, Voice)>,
    /// The first to restrict anything.
    pub restrictor: Option<Voice>,
    /// Who set the lower and the upper end of `battery_w`.
    pub bounded_by: [Option<Name>; 2],
}

#[derive(Clone, Debug)]
pub struct Voice {
    pub name: Name,
    pub reason: String,
}

pub fn least(a: Option<f64>, b: Option<f64>) -> Option<f64> {
    a.into_iter().chain(b).reduce(f64::min)
}

impl Agreement {
    pub fn add(&mut self, name: &Name, proposal: &Proposal, balance: Balance) {
        let voice = || Voice { name: name.clone(), reason: proposal.reason.clone() };
        self.pv_max_w = least(self.pv_max_w, proposal.pv_max_w);
        if self.target.is_some() {
            let export_w = Some(-proposal.grid_w.min).filter(|w| w.is_finite());
            self.late_export_w = least(self.late_export_w, export_w);
            return;
        }
        let before = self.battery_w;
        self.ac_w = self.ac_w.narrow(proposal.ac_w);
        self.grid_w = self.grid_w.narrow(proposal.grid_w);
        self.battery_w = before
            .narrow(proposal.battery_w)
            .narrow(self.ac_w.shift(-balance.own_pv_w))
            .narrow(balance.battery_range_for(self.grid_w));
        let moved = [self.battery_w.min != before.min, self.battery_w.max != before.max];
        for (owner, _) in self.bounded_by.iter_mut().zip(moved).filter(|(_, moved)| *moved) {
            *owner = Some(name.clone());
        }
        let ranged =
            [proposal.battery_w, proposal.ac_w, proposal.grid_w].iter().any(|r| *r != Range::ANY);
        let capped = proposal.pv_max_w.is_some() && proposal.target != Some(Target::OffGrid);
        if self.restrictor.is_none() && (ranged || capped) {
            self.restrictor = Some(voice());
        }
        self.target = proposal.target.map(|target| (target, voice()));
    }
}
