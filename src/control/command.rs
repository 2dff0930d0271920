//! From a decision to the command that this inverter has, with a deadband on its setpoints.

use super::decider::Decision;
use crate::plugin::{Need, Range, Target};
use crate::profile::{CommandKind, Profile};

/// A cap this far above the present PV is left off, which spares a write in most cycles.
const FAR_CAP_W: f64 = 1500.0;
/// Asked of an inverter under AC control whose battery is full, so that its PV can grow.
const AC_PROBE_W: f64 = 100.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub kind: CommandKind,
    /// Battery or AC powers, which the deadband holds together.
    pub setpoints: Vec<(&'static str, f64)>,
    pub bounds: Vec<(&'static str, f64)>,
}

/// The inverter as it is now.
#[derive(Clone, Copy, Debug)]
pub struct Inverter {
    pub rated_w: f64,
    pub own_pv_w: f64,
    /// The share of the site's PV cap that is left for it.
    pub pv_max_w: Option<f64>,
    pub is_full: bool,
    /// Its BMS allows no charge, so less AC power can only mean less PV.
    pub bars_charge: bool,
    /// The most charge that its battery takes, where that is less than it is told.
    pub least_taken_w: Option<f64>,
}

/// Whether a device of this profile can serve what a strategy declares.
pub fn serves(profile: &Profile, need: Need) -> bool {
    match need {
        Need::Battery => profile.can(CommandKind::Battery) || profile.can(CommandKind::Ac),
        Need::Ac => profile.can(CommandKind::Ac),
        Need::AcPhases => profile.can(CommandKind::AcPhases),
        Need::OffGrid => profile.can(CommandKind::OffGrid),
        Need::Curtailment => profile.can(CommandKind::Battery) || profile.can(CommandKind::PvLimit),
        Need::MeterFeed | Need::Prices => true,
    }
}

impl Command {
    pub fn of(decision: &Decision, profile: &Profile, inverter: Inverter) -> Self {
        let Inverter { rated_w, own_pv_w, pv_max_w, is_full, bars_charge, least_taken_w } =
            inverter;
        let rated = Range { min: -rated_w, max: rated_w };
        let cut_w =
            pv_max_w.filter(|_| bars_charge).map_or(0.0, |cap_w| (own_pv_w - cap_w).max(0.0));
        let export_bound = decision.export_max_w.map(|limit_w| ("cmd.export_max_w", limit_w));
        let (kind, setpoints, bounds) = match decision.target {
            Target::Battery { power_w, battery_first } if profile.can(CommandKind::Battery) => {
                let for_pv_w = pv_max_w
                    .filter(|cap_w| *cap_w < own_pv_w + FAR_CAP_W)
                    .map(|cap_w| cap_w + power_w.max(least_taken_w.unwrap_or(power_w)));
                let ac_max_w =
                    rated.clamp(decision.ac_w.max.min(for_pv_w.unwrap_or(rated_w)).max(power_w));
                // A bound that the battery had to serve could take it past its own limits.
                let ac_min_w = rated.clamp(decision.ac_w.min.min(power_w).min(ac_max_w));
                let may_not_absorb = ac_max_w < rated_w
                    || own_pv_w + power_w > rated_w - FAR_CAP_W
                        && decision.allowed_w.min > power_w - FAR_CAP_W;
                let first = f64::from(u8::from(battery_first || may_not_absorb));
                let mut bounds = vec![
                    ("cmd.battery_first", first),
                    ("cmd.ac_max_w", ac_max_w),
                    ("cmd.ac_min_w", ac_min_w),
                ];
                bounds.extend(export_bound);
                (CommandKind::Battery, vec![("cmd.battery_w", power_w)], bounds)
            }
            Target::Battery { power_w, .. } => {
                let wants_room = is_full
                    && decision.asked_w.is_some_and(|asked_w| asked_w <= 0.0)
                    && decision.allowed_w.max >= AC_PROBE_W;
                let pv_w =
                    own_pv_w + if wants_room && own_pv_w > AC_PROBE_W { AC_PROBE_W } else { 0.0 };
                let pv_w = pv_max_w.filter(|_| is_full).map_or(pv_w, |cap_w| cap_w.min(pv_w));
                (CommandKind::Ac, vec![("cmd.ac_w", rated.clamp(power_w + pv_w))], Vec::new())
            }
            Target::Ac { power_w } => {
                (CommandKind::Ac, vec![("cmd.ac_w", rated.clamp(power_w - cut_w))], Vec::new())
            }
            Target::AcPhases { power_w } => {
                let power_w = power_w.map(|w| w - cut_w / 3.0);
                let scale = (rated_w / power_w.iter().map(|w| w.abs()).sum::<f64>()).min(1.0);
                let names = ["cmd.l1_w", "cmd.l2_w", "cmd.l3_w"];
                (
                    CommandKind::AcPhases,
                    names.into_iter().zip(power_w.map(|w| w * scale)).collect(),
                    Vec::new(),
                )
            }
            Target::OffGrid => {
                return Self::pv_cap(CommandKind::OffGrid, decision.pv_max_w, rated_w);
            }
            Target::General => (CommandKind::General, Vec::new(), Vec::from_iter(export_bound)),
        };
        Self { kind, setpoints, bounds }
    }

    pub fn general() -> Self {
        Self { kind: CommandKind::General, setpoints: Vec::new(), bounds: Vec::new() }
    }

    pub fn pv_cap(kind: CommandKind, cap_w: Option<f64>, rated_w: f64) -> Self {
        Self {
            kind,
            setpoints: Vec::new(),
            bounds: vec![("cmd.pv_max_w", cap_w.unwrap_or(rated_w).clamp(0.0, rated_w))],
        }
    }

    pub fn power_w(&self) -> Option<f64> {
        self.setpoints.iter().map(|(_, power_w)| *power_w).reduce(|a, b| a + b)
    }

    /// Keeps what `last` commanded where the change is small and the old value is still allowed.
    /// Zero is always sent as zero.
    pub fn steadied(mut self, last: Option<&Self>, deadband_w: f64, allowed_w: Range) -> Self {
        let Some(last) = last.filter(|last| last.kind == self.kind) else { return self };
        let is_near =
            |new: f64, old: f64| (new - old).abs() < deadband_w && (new != 0.0 || old == 0.0);
        let all_near =
            self.setpoints.iter().zip(&last.setpoints).all(|(new, old)| is_near(new.1, old.1));
        if all_near && last.power_w().is_some_and(|power_w| allowed_w.clamp(power_w) == power_w) {
            self.setpoints.clone_from(&last.setpoints);
        }
        for (new, old) in self.bounds.iter_mut().zip(&last.bounds) {
            if new.0 == old.0 && new.0.ends_with("_w") && is_near(new.1, old.1) {
                new.1 = old.1;
            }
        }
        self
    }
}
