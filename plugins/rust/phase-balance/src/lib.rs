//! Self-consumption phase by phase, for meters that bill each phase on its own.
//!
//! The total follows the load at once. The split creeps towards equal grid phases, because no site
//! signal tells how far the inverter has got with the last one.

use wattloop_sdk::*;

/// Slow enough for an inverter that lags by 2 s behind a meter that lags by 1 s.
const SETTLE_S: f64 = 8.0;
/// How far the split may run ahead of what the host has applied.
const LEASH_W: f64 = 500.0;
/// An AC setpoint also caps PV. Asking this much more lets PV rise when the battery takes no more.
const PROBE_W: f64 = 100.0;

struct PhaseBalance {
    grid_target_w: f64,
    max_shift_w: f64,
    /// Each phase's power above an even third. They add up to 0.
    shift_w: [f64; 3],
    follower: Follower,
}

impl Strategy for PhaseBalance {
    fn describe() -> Manifest {
        let target = "The total grid power to hold; positive is import";
        let shift = "How far a phase may be from a third of the inverter's power";
        Manifest::new(
            "Covers the load and evens out the grid's three phases",
            [
                Parameter::number("grid_target_w", "W", -1e6..=1e6, target).default(0.0),
                Parameter::number("max_shift_w", "W", 0.0..=1e6, shift).default(2000.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        Ok(Self {
            grid_target_w: settings.number("grid_target_w")?,
            max_shift_w: settings.number("max_shift_w")?,
            shift_w: [0.0; 3],
            follower: Follower::default(),
        })
    }

    fn needs(&self) -> Vec<Need> {
        vec![Need::AcPhases]
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let Some(total_w) = self.total_w(inputs) else {
            return Ok(Proposal::because("no reading of the grid or the inverter"));
        };
        let site = &inputs.site;
        let reason = if let [Some(l1), Some(l2), Some(l3)] =
            [site.grid_l1_w, site.grid_l2_w, site.grid_l3_w]
        {
            self.shift(inputs, [l1.value, l2.value, l3.value], total_w);
            "balancing the phases"
        } else {
            self.shift_w = [0.0; 3];
            "no reading of the grid's phases"
        };
        let phases_w = self.shift_w.map(|shift_w| total_w / 3.0 + shift_w);
        Ok(Proposal::because(reason).target(Target::AcPhases(phases_w.into())))
    }
}

impl PhaseBalance {
    fn total_w(&mut self, inputs: &Inputs) -> Option<f64> {
        let wanted_w = self.follower.net_load_w(inputs)? - self.grid_target_w;
        let own_pv_w = inputs.site.inverter_w?.value - inputs.site.battery_w?.value;
        let allowed = inputs.allowed_battery_w;
        let least_w = allowed.min + if own_pv_w > PROBE_W { PROBE_W } else { 0.0 };
        Some(own_pv_w + allowed.clamp(wanted_w.max(least_w)))
    }

    fn shift(&mut self, inputs: &Inputs, grid_w: [f64; 3], total_w: f64) {
        let applied_w = match inputs.applied.map(|applied| applied.target) {
            Some(Target::AcPhases(phases_w)) => about_mean(phases_w.into()),
            _ => [0.0; 3],
        };
        let (uneven_w, gain) = (about_mean(grid_w), (inputs.cycle_s / SETTLE_S).min(1.0));
        let next_w = about_mean([0, 1, 2].map(|phase| {
            let leash = Range::new(applied_w[phase] - LEASH_W, applied_w[phase] + LEASH_W);
            leash.clamp(self.shift_w[phase]) + gain * uneven_w[phase]
        }));
        let phase_limit_w = inputs.limits.rated_w.unwrap_or(f64::INFINITY) / 3.0;
        let room_w = |shift_w: f64| {
            (phase_limit_w - shift_w.signum() * total_w / 3.0).clamp(0.0, self.max_shift_w)
        };
        let scale = next_w.iter().map(|&w| room_w(w) / w.abs()).fold(1.0, f64::min);
        self.shift_w = next_w.map(|shift_w| shift_w * scale);
    }
}

fn about_mean(phases_w: [f64; 3]) -> [f64; 3] {
    let mean_w = phases_w.iter().sum::<f64>() / 3.0;
    phases_w.map(|power_w| power_w - mean_w)
}

export!(PhaseBalance);

#[cfg(test)]
mod tests;
