//! Strategies in priority order. Each may narrow what is allowed and name a target; the first
//! target wins, and nothing later can move it or widen a range.

use crate::common::point::Name;
use crate::plugin::{Inputs, Proposal, Range, Strategy, Target, vet};

/// A strategy and its latest answer.
pub struct Slot {
    pub name: Name,
    pub shadow: bool,
    pub strategy: Box<dyn Strategy>,
    /// The last sound proposal. Its BMS limits stay in force while the strategy fails.
    pub proposal: Proposal,
    pub failure: Option<String>,
}

impl Slot {
    pub fn new(strategy: Box<dyn Strategy>, shadow: bool) -> Self {
        Self {
            name: strategy.name().into(),
            shadow,
            strategy,
            proposal: Proposal::default(),
            failure: None,
        }
    }

    pub fn ask(&mut self, inputs: &Inputs) {
        let answer = self.strategy.decide(inputs).map_err(|failure| failure.0);
        match answer.and_then(|proposal| vet(&proposal).map(|()| proposal)) {
            Ok(proposal) => (self.proposal, self.failure) = (proposal, None),
            Err(failure) => self.failure = Some(failure),
        }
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
