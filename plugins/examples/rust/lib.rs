//! Self-consumption that keeps part of the battery for the evening.

use wattloop_sdk::*;

struct EveningReserve {
    reserve_pct: f64,
    evening_minute: f64,
    follower: Follower,
}

impl Strategy for EveningReserve {
    fn describe() -> Manifest {
        Manifest::new(
            "Keeps part of the battery for the evening",
            [
                Parameter::number("reserve_pct", "%", 0.0..=100.0, "What to keep").default(50.0),
                Parameter::time_of_day("evening", "When it may be spent").default(17.0 * 60.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        Ok(Self {
            reserve_pct: settings.number("reserve_pct")?,
            evening_minute: settings.number("evening")?,
            follower: Follower::default(),
        })
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let (Some(net_load_w), Some(soc)) = (self.follower.net_load_w(inputs), inputs.site.soc_pct)
        else {
            return Ok(Proposal::because("waiting for readings"));
        };
        let early = inputs.time.is_some_and(|t| f64::from(t.minute_of_day()) < self.evening_minute);
        let proposal = if early && soc.value <= self.reserve_pct {
            Proposal::because("saving for the evening").battery(net_load_w.min(0.0))
        } else {
            Proposal::because("following the load").battery(net_load_w)
        };
        Ok(proposal.metric("spare_pct", soc.value - self.reserve_pct))
    }
}

export!(EveningReserve);

#[cfg(test)]
mod tests {
    use wattloop_sdk::testing::Harness;

    use super::*;

    #[test]
    fn at_noon_only_what_is_above_the_reserve_is_spent() {
        let mut site = Harness::<EveningReserve>::start(&[("reserve_pct", 40.0.into())]).unwrap();
        site.set_power(800.0, 300.0, 0.0);
        assert_eq!(site.set_soc(60.0).battery_w(), 500.0);
        assert_eq!(site.set_soc(40.0).battery_w(), 0.0);
    }
}
