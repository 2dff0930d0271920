//! Caps import, and can keep part of the battery for that alone.

use wattloop_sdk::*;

/// How far below the reserve the charge must fall before it is topped up again.
const HYSTERESIS_PCT: f64 = 2.0;

struct PeakShaving {
    max_import_w: f64,
    reserve_soc_pct: Option<f64>,
    recharge_w: f64,
    recharging: bool,
    follower: Follower,
}

impl Strategy for PeakShaving {
    fn describe() -> Manifest {
        let reserve = "At or below this charge, the battery discharges for peaks only";
        let recharge = "How fast the grid refills the reserve, within `max_import_w`";
        Manifest::new(
            "Caps import by discharging the battery",
            [
                Parameter::number("max_import_w", "W", 0.0..=1e6, "The most to import"),
                Parameter::number("reserve_soc_pct", "%", 0.0..=100.0, reserve).optional(),
                Parameter::number("recharge_w", "W", 0.0..=1e6, recharge).default(0.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        let reserve_soc_pct = settings.optional_number("reserve_soc_pct");
        let recharge_w = settings.number("recharge_w")?;
        if recharge_w > 0.0 && reserve_soc_pct.is_none() {
            return Err(settings.object("recharge_w", "`recharge_w` needs `reserve_soc_pct`"));
        }
        Ok(Self {
            max_import_w: settings.number("max_import_w")?,
            reserve_soc_pct,
            recharge_w,
            recharging: false,
            follower: Follower::default(),
        })
    }

    // The range is named also while it does not bite: otherwise each peak would change the mode.
    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let cap = |reason| Proposal::because(reason).grid_within(Range::at_most(self.max_import_w));
        let net_load_w = self.follower.net_load_w(inputs);
        let spare_pct = self.reserve_soc_pct.zip(inputs.site.soc_pct);
        let spare_pct = spare_pct.map_or(f64::INFINITY, |(reserve, soc)| soc.value - reserve);
        self.recharging = spare_pct < if self.recharging { 0.0 } else { -HYSTERESIS_PCT };
        let Some(net_load_w) = net_load_w.filter(|_| spare_pct <= 0.0) else {
            return Ok(cap("capping import"));
        };
        let recharge_w = if self.recharging { self.recharge_w } else { 0.0 };
        let most_w = (net_load_w - self.max_import_w).max(-recharge_w);
        Ok(cap("keeping the reserve for peaks").battery_within(Range::at_most(most_w)))
    }
}

export!(PeakShaving);

#[cfg(test)]
mod tests;
