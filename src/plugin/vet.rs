//! What makes a proposal unfit to act on.

use super::{Proposal, Range, Target};

/// No home or commercial site is this large, so a strategy that asks for more is broken.
const ABSURD_W: f64 = 1e7;

/// Refuses NaN, absurd numbers and reversed ranges.
pub fn vet(proposal: &Proposal) -> Result<(), String> {
    let refuse = |what: &str, value: f64| Err(format!("it asked for {what} of {value}"));
    let sane = |value: f64| value.abs() <= ABSURD_W;
    let targets: &[f64] = match &proposal.target {
        Some(Target::Battery { power_w, .. } | Target::Ac { power_w }) => {
            std::slice::from_ref(power_w)
        }
        Some(Target::AcPhases { power_w }) => power_w,
        _ => &[],
    };
    if let Some(value) =
        targets.iter().chain(proposal.meter_w.iter().flatten()).find(|w| !sane(**w))
    {
        return refuse("a power", *value);
    }
    let caps = [proposal.pv_max_w, proposal.charge_limit_a, proposal.discharge_limit_a];
    if let Some(value) = caps.into_iter().flatten().find(|cap| !sane(*cap) || *cap < 0.0) {
        return refuse("a limit", value);
    }
    for Range { min, max } in [proposal.battery_w, proposal.ac_w, proposal.grid_w] {
        let ends_sane =
            (sane(min) || min == f64::NEG_INFINITY) && (sane(max) || max == f64::INFINITY);
        if !ends_sane || min > max {
            return Err(format!("it asked for a range from {min} to {max}"));
        }
    }
    Ok(())
}
