//! `follow = "inverter"`: plain self-consumption is left to the inverter's own mode.
//!
//! The host takes over within seconds when a strategy wants anything else, or when the inverter is
//! seen to pass a limit. It hands back only after minutes, and ever later as the flash budget runs
//! out, so the mode cannot flap.

use std::time::Duration;

use super::{Decider, Decision, Situation, is_at_cap};
use crate::control::bounds::Bound;
use crate::control::stack::{Agreement, Voice};
use crate::control::thrift;
use crate::plugin::{Range, Target};

/// Powers this close are the same wish. An inverter's idea of its own limits may differ by a share.
const SAME_W: f64 = 50.0;
const LIMIT_SHARE: f64 = 0.05;
/// A cap on the current is worked out at the full battery's voltage, so it lets this much less through.
const CAP_SHORTFALL: f64 = 0.2;
/// An inverter has answered a step of the load by then.
const OWN_RESPONSE: Duration = Duration::from_secs(4);
/// Where setpoints wear flash they cannot follow the load, so a hold ends this many times sooner,
/// and anything else at once.
const QUICKER_RETURN: u32 = 15;
/// There a short hold gains less than it wears, so one is waited out for this part of a pause.
const QUICKER_HOLD: u32 = 5;
/// From this share of the budget on, what is left is kept for limits.
const NO_RETURN: f64 = 0.85;
const FULL_PCT: f64 = 99.5;

/// Who follows the load. The times are uptimes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Handover {
    #[default]
    Undecided,
    Inverter {
        wanted_since: Option<Duration>,
    },
    Host {
        plain_since: Option<Duration>,
    },
}

/// What speaks against the inverter's own mode in one cycle.
#[derive(Clone, Copy, Debug)]
struct Objections {
    /// Something else is wanted, or it is seen to pass a limit.
    now: bool,
    /// How long that must have lasted.
    patience: Duration,
    /// A limit holds the battery or the PV back, and it would pass that.
    once_free: bool,
}

impl Handover {
    pub fn start_over(&mut self) {
        *self = Self::Undecided;
    }

    /// `dwell` is how long plain self-consumption must last before it is handed back.
    fn step(self, objections: Objections, dwell: Option<Duration>, now: Duration) -> Self {
        let (inverter, host) =
            (Self::Inverter { wanted_since: None }, Self::Host { plain_since: None });
        match self {
            Self::Undecided if objections.now => host,
            Self::Undecided => inverter,
            Self::Inverter { .. } if !objections.now => inverter,
            Self::Inverter { wanted_since } => match wanted_since.unwrap_or(now) {
                since if now >= since + objections.patience => host,
                since => Self::Inverter { wanted_since: Some(since) },
            },
            Self::Host { .. } if objections.now || objections.once_free => host,
            Self::Host { plain_since } => match plain_since.unwrap_or(now) {
                since if dwell.is_some_and(|dwell| now >= since + dwell) => inverter,
                since => Self::Host { plain_since: Some(since) },
            },
        }
    }
}

impl Decider {
    /// The decision as it is, or the inverter's own mode in its place.
    pub(super) fn hand_over(
        &mut self,
        steered: Decision,
        agreement: &Agreement,
        bounds: &[Bound],
        now: &Situation,
    ) -> Decision {
        let Some(handover) = self.handover else { return steered };
        let (Some(net_w), Target::Battery { .. }, None, None) =
            (self.balance.net_w, steered.target, &now.plant.manual, self.virtual_meter_w())
        else {
            self.handover = Some(match steered.target {
                Target::General => Handover::Undecided,
                _ => Handover::Host { plain_since: None },
            });
            return steered;
        };
        let traits = now.plant.traits;
        let instead = |target: Target, why: &str| {
            let reason = format!("{}; {why}", steered.reason);
            let voice = Voice { name: steered.decided_by.clone(), reason };
            self.limit((target, voice), agreement, bounds, now)
        };
        // Where every wish costs flash writes, the last of them are kept for limits.
        let is_spent = traits.takes_caps && traits.flash_used >= NO_RETURN;
        let (own, wish_w) = if is_spent {
            let why = "the day's flash writes are nearly used up, so the inverter follows the load by itself";
            (instead(Target::General, why), Some(net_w))
        } else {
            (instead(Target::General, "the inverter follows the load by itself"), steered.asked_w)
        };
        let is_hosts = matches!(handover, Handover::Host { .. });
        let is_urgent = !is_hosts && passes_a_limit(&own, now);
        let pause = thrift::pause(traits.flash_used);
        let may_wait = traits.takes_caps && wish_w == Some(0.0) && !is_urgent;
        let objections = Objections {
            now: is_urgent || !is_plain(wish_w, &steered, net_w),
            patience: if may_wait { pause / QUICKER_HOLD } else { OWN_RESPONSE },
            once_free: is_held_back(&steered, net_w, now) || is_cap_in_use(&steered, net_w, now),
        };
        let is_held = traits.cap_w == Some(0.0);
        let dwell = if traits.takes_caps {
            Some(if is_held { pause / QUICKER_RETURN } else { Duration::ZERO })
        } else {
            (traits.flash_used < NO_RETURN).then_some(pause)
        };
        let handover = handover.step(objections, dwell, now.uptime);
        let decision = match handover {
            Handover::Host { plain_since: Some(_) } if is_held => {
                let hold = Target::Battery { power_w: 0.0, battery_first: false };
                instead(hold, "held until the inverter takes that over")
            }
            Handover::Host { .. } => steered,
            Handover::Undecided | Handover::Inverter { .. } => own,
        };
        self.handover = Some(handover);
        decision
    }
}

fn is_plain(wish_w: Option<f64>, decision: &Decision, net_w: f64) -> bool {
    let wanted_w = wish_w.map(|wish_w| decision.free_w.clamp(wish_w));
    wanted_w.is_some_and(|wanted_w| (wanted_w - decision.allowed_w.clamp(net_w)).abs() <= SAME_W)
}

fn is_beyond(range: Range, power_w: f64) -> bool {
    let bound_w = range.clamp(power_w);
    (power_w - bound_w).abs() > SAME_W + LIMIT_SHARE * bound_w.abs()
}

/// The cap on the inverter's own PV, once the others are cut. `None` if it needs none from the host.
fn own_cap_w(decision: &Decision, now: &Situation) -> Option<f64> {
    let (plant, curtailable) = (&now.plant, now.plant.curtailable);
    let beyond_control_w = plant.known_pv_w - curtailable.own_w - curtailable.others_w;
    let has_pv = curtailable.own_w > SAME_W && !plant.traits.limits_export;
    Some((decision.pv_max_w.filter(|_| has_pv)? - beyond_control_w).max(0.0))
}

fn passes_a_limit(own: &Decision, now: &Situation) -> bool {
    // Export that a battery does not take is for the cap on PV.
    let range = Range { max: own.free_w.max.max(0.0), ..own.free_w };
    now.site.battery_w.is_some_and(|battery| is_beyond(range, battery.value))
        || own_cap_w(own, now).is_some_and(|cap_w| now.plant.curtailable.own_w > cap_w + SAME_W)
}

/// Below a cap at the battery's limit the inverter follows the load anyway, and the next peak costs nothing.
fn is_cap_in_use(steered: &Decision, net_w: f64, now: &Situation) -> bool {
    let is_at_limit = |cap_w: f64| cap_w > 0.0 && cap_w >= steered.allowed_w.max - SAME_W;
    net_w > 0.0 && now.plant.traits.cap_w.is_some_and(is_at_limit)
}

/// An inverter that keeps the export limit shows no surplus while the battery may take no more.
fn hides_a_surplus(steered: &Decision, net_w: f64, now: &Situation) -> bool {
    let (Some(limit_w), Some(grid)) = (steered.export_max_w, now.site.grid_w) else { return false };
    now.plant.curtailable.own_w > SAME_W
        && is_at_cap(-grid.value, limit_w)
        && net_w <= steered.allowed_w.min * (1.0 - CAP_SHORTFALL) + SAME_W
}

/// A full battery stops any inverter by itself.
fn is_held_back(steered: &Decision, net_w: f64, now: &Situation) -> bool {
    let is_full = now.site.soc_pct.is_some_and(|soc| soc.value >= FULL_PCT);
    (is_beyond(steered.allowed_w, net_w) && !(is_full && net_w < 0.0))
        || (hides_a_surplus(steered, net_w, now) && !is_full)
        || own_cap_w(steered, now)
            .is_some_and(|cap_w| is_at_cap(now.plant.curtailable.own_w, cap_w))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which the host takes over or hands back, if it is wanted in these.
    fn changes(is_wanted: impl Fn(u64) -> bool) -> Vec<u64> {
        let (mut handover, mut changes) = (Handover::Undecided, Vec::new());
        for second in 0..1000 {
            let objections =
                Objections { now: is_wanted(second), patience: OWN_RESPONSE, once_free: false };
            let was_hosts = matches!(handover, Handover::Host { .. });
            handover =
                handover.step(objections, Some(thrift::pause(0.0)), Duration::from_secs(second));
            changes
                .extend((matches!(handover, Handover::Host { .. }) != was_hosts).then_some(second));
        }
        changes
    }

    #[test]
    fn a_moment_is_ridden_out_and_a_wish_that_comes_and_goes_costs_one_change() {
        assert_eq!(changes(|second| (10..13).contains(&(second % 20))), [0; 0]);
        assert_eq!(changes(|second| (10..40).contains(&(second % 60)) && second < 600), [14, 880]);
    }
}
