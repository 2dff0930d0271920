//! Stores surplus PV and covers the load from the battery, so that the grid stays at its target.

use wattloop_sdk::*;

struct SelfConsumption {
    grid_target_w: f64,
    follower: Follower,
}

impl Strategy for SelfConsumption {
    fn describe() -> Manifest {
        let target = "The grid power to hold; positive is import";
        let lag = "The most that the meter's readings lag behind the truth";
        Manifest::new(
            "Stores surplus PV and covers the load from the battery",
            [
                Parameter::number("grid_target_w", "W", -1e6..=1e6, target).default(0.0),
                Parameter::number("meter_lag_s", "s", 0.0..=10.0, lag).default(1.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        Ok(Self {
            grid_target_w: settings.number("grid_target_w")?,
            follower: Follower::new(settings.number("meter_lag_s")?),
        })
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let Some(net_load_w) = self.follower.net_load_w(inputs) else {
            return Ok(Proposal::because("no reading of the grid or the battery"));
        };
        let battery_w = net_load_w - self.grid_target_w;
        let reason = if battery_w < 0.0 { "storing surplus PV" } else { "covering the load" };
        Ok(Proposal::because(reason).battery(battery_w))
    }
}

export!(SelfConsumption);

#[cfg(test)]
mod tests;
