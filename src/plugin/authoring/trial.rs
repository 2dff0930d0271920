//! `plugin check`: a fresh instance in each scenario, and a report of what went wrong.

use std::fmt;

use super::scenarios::{self, Scenario};
use crate::config::control::StrategyConfig;
use crate::plugin::sandbox::{Budget, PLANNING, Usage};
use crate::plugin::{Applied, Host, LoadError, Mode, Plugin, Proposal, Strategy, Target, vet};

pub struct Report {
    /// A scenario's name, and its last proposal or its fault.
    outcomes: Vec<(&'static str, Result<Proposal, String>)>,
    budget: Budget,
    deciding: Usage,
    planning: Option<Usage>,
}

pub fn check(host: &Host, config: &StrategyConfig) -> Result<Report, LoadError> {
    let compiled = host.compile(config)?;
    let budget = compiled.program.deciding;
    let mut report =
        Report { outcomes: Vec::new(), budget, deciding: Usage::default(), planning: None };
    for scenario in scenarios::ALL {
        let mut plugin = host.start(&compiled, config, Mode::Replay)?;
        report.outcomes.push((scenario.name, run(&mut plugin, scenario)));
        let (deciding, planning) = plugin.usage();
        report.deciding = report.deciding.max(deciding);
        report.planning = planning.map(|usage| usage.max(report.planning.unwrap_or_default()));
    }
    Ok(report)
}

fn run(plugin: &mut Plugin, scenario: &Scenario) -> Result<Proposal, String> {
    let (mut last, mut battery_w) = (Proposal::default(), 0.0);
    for cycle in 0..scenario.cycles {
        let mut inputs = scenario.inputs(cycle, battery_w);
        inputs.applied = last.target.map(|target| Applied { target, pv_max_w: last.pv_max_w });
        let fault = |cause: &str| format!("in cycle {}, {cause}", cycle + 1);
        last = plugin.decide(&inputs).map_err(|failure| fault(&failure.to_string()))?;
        if let Some(cause) = plugin.plan_failure() {
            return Err(fault(&format!("planning failed: {cause}")));
        }
        vet(&last).map_err(|cause| fault(&cause))?;
        if let Some(Target::Battery { power_w, .. }) = last.target {
            battery_w = inputs.allowed_battery_w.clamp(power_w);
        }
    }
    Ok(last)
}

impl Report {
    pub fn failures(&self) -> usize {
        self.outcomes.iter().filter(|(_, outcome)| outcome.is_err()).count()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, outcome) in &self.outcomes {
            match outcome {
                Ok(last) => writeln!(f, "ok    {name:<30} {}: {}", asked(last), last.reason)?,
                Err(fault) => writeln!(f, "FAIL  {name:<30} {fault}")?,
            }
        }
        writeln!(f, "\ndeciding: {}", against(self.deciding, self.budget))?;
        self.planning.map_or(Ok(()), |usage| writeln!(f, "planning: {}", against(usage, PLANNING)))
    }
}

fn asked(proposal: &Proposal) -> String {
    match proposal.target {
        None => "no target".to_owned(),
        Some(Target::Battery { power_w, .. }) => format!("battery {power_w:.0} W"),
        Some(Target::Ac { power_w }) => format!("AC {power_w:.0} W"),
        Some(Target::AcPhases { power_w }) => format!("AC {power_w:.0?} W"),
        Some(Target::General) => "general mode".to_owned(),
        Some(Target::OffGrid) => "off-grid".to_owned(),
    }
}

fn against(usage: Usage, budget: Budget) -> String {
    let share_pct = 100.0 * usage.fuel as f64 / budget.fuel as f64;
    let used_mb = usage.memory_bytes as f64 / f64::from(1 << 20);
    let (fuel, allowed_mb) = (usage.fuel, budget.memory_bytes >> 20);
    format!(
        "at most {fuel} fuel a call ({share_pct:.2} % of the limit), {used_mb:.1} of {allowed_mb} MB of memory"
    )
}
