//! How often a run would write the inverter's flash-backed registers, going by its profile.
//!
//! A change of mode counts all of the new command's, and a setpoint that leaves the deadband those
//! that carry setpoints. The daily budget is not applied: the count shows whether it would bind.

use crate::config::Config;
use crate::control::Decision;
use crate::plugin::Target;
use crate::profile::{Assignment, CommandKind, Profile};

pub struct Writes<'a> {
    profile: Option<&'a Profile>,
    deadband_w: f64,
    /// The command and power last written: for the battery, and for the cap on PV.
    written: [Option<(CommandKind, f64)>; 2],
    count: u64,
}

impl<'a> Writes<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self {
            profile: config.wiring.inverter.map(|id| &*config.devices[id].profile),
            deadband_w: config.control.as_ref().map_or(0.0, |control| control.deadband_w.0),
            written: [None, Some((CommandKind::PvLimit, f64::MAX))],
            count: 0,
        }
    }

    pub fn add(&mut self, decision: &Decision, inverter_w: f64) {
        let Some(profile) = self.profile else { return };
        let kind = match decision.target {
            Target::Battery { .. } if profile.can(CommandKind::Battery) => CommandKind::Battery,
            Target::Battery { .. } | Target::Ac { .. } => CommandKind::Ac,
            Target::AcPhases { .. } => CommandKind::AcPhases,
            Target::General => CommandKind::General,
            Target::OffGrid => CommandKind::OffGrid,
        };
        let power_w =
            if kind == CommandKind::Ac { Some(inverter_w) } else { decision.target.power_w() };
        let wanted = [
            (kind, power_w.unwrap_or(0.0)),
            (CommandKind::PvLimit, decision.pv_max_w.unwrap_or(f64::MAX)),
        ];
        let persistent = |assignment: &&Assignment| profile.signals[assignment.signal].persistent;
        for (written, (kind, power_w)) in self.written.iter_mut().zip(wanted) {
            let Some(command) = profile.commands.get(&kind) else { continue };
            self.count += match *written {
                Some((was, was_w)) if was == kind && (was_w - power_w).abs() <= self.deadband_w => {
                    continue;
                }
                Some((was, _)) if was == kind => command.set.iter().filter(persistent).count(),
                _ => command.assignments().filter(persistent).count(),
            } as u64;
            *written = Some((kind, power_w));
        }
    }

    pub fn persistent(&self) -> Option<u64> {
        self.profile.map(|_| self.count)
    }
}
