//! A started plugin, as the control cycle and the backtest use it.

use std::sync::Arc;
use std::time::Duration;

use super::context::CurrentPlan;
use super::log::Log;
use super::planner::Planner;
use super::sandbox::{Program, Recipe, Sandbox, Usage};
use super::state::State;
use super::{Inputs, LoadError, Mode, Need, Plan, Proposal, Strategy, StrategyFailure};
use super::{convert, wit};

pub struct Plugin {
    name: String,
    needs: Vec<Need>,
    decider: Sandbox,
    planner: Option<Planner>,
    /// Where to say, once, that metrics were dropped.
    unwarned: Option<Log>,
}

impl Plugin {
    pub(super) fn start(
        program: Program,
        name: &str,
        settings: Vec<wit::Setting>,
        state: State,
        mode: Mode,
    ) -> Result<Self, LoadError> {
        let recipe = Recipe { program, settings: settings.into(), state, log: Log::new(name) };
        let unwarned = Some(recipe.log.clone());
        let mut decider = Sandbox::new(recipe.clone(), recipe.program.deciding);
        let setup = decider.start()?;
        let interval = setup.plan_interval_s.map(|seconds| Duration::from_secs(seconds.into()));
        let planner = interval.map(|interval| Planner::new(recipe, interval, mode)).transpose();
        let planner = planner.map_err(|error| LoadError {
            may_pass: true,
            ..LoadError::of_plugin(format!("cannot start its planner: {error}"))
        })?;
        let needs = convert::needs(&setup.needs);
        Ok(Self { name: name.to_owned(), needs, decider, planner, unwarned })
    }

    /// What it may ask for with its present parameters.
    pub fn needs(&self) -> &[Need] {
        &self.needs
    }

    /// Why the last attempt at a plan failed, if it did. It has been logged.
    pub fn plan_failure(&self) -> Option<&str> {
        self.planner.as_ref()?.failure.as_deref()
    }

    /// Of deciding, and of planning if it plans.
    pub(super) fn usage(&self) -> (Usage, Option<Usage>) {
        (self.decider.usage, self.planner.as_ref().map(|planner| planner.usage))
    }
}

impl Strategy for Plugin {
    fn name(&self) -> &str {
        &self.name
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, StrategyFailure> {
        let plan = self.planner.as_mut().map_or_else(CurrentPlan::default, |planner| {
            planner.tend(inputs);
            planner.current.clone()
        });
        let answer = self.decider.decide(inputs, &plan)?;
        let metrics = answer.metrics.len();
        let proposal = convert::proposal(answer);
        if proposal.metrics.len() < metrics
            && let Some(log) = self.unwarned.take()
        {
            let rule = "up to 32 are kept, each finite and with its own name of a-z, 0-9 and _";
            log.write(wit::Level::Warning, &format!("some metrics were dropped: {rule}"));
        }
        Ok(proposal)
    }

    fn plan(&self) -> Option<Arc<Plan>> {
        self.planner.as_ref()?.shown.clone()
    }

    fn failing_plans(&self) -> Option<&str> {
        self.plan_failure().filter(|_| self.planner.as_ref().is_some_and(Planner::keeps_failing))
    }
}
