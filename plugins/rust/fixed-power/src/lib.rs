//! Holds the battery, or the inverter's AC port, at one power.

use wattloop_sdk::*;

struct FixedPower(Target);

impl Strategy for FixedPower {
    fn describe() -> Manifest {
        let power = |name, about| Parameter::number(name, "W", -1e6..=1e6, about).optional();
        Manifest::new(
            "Holds the battery or the inverter at one power",
            [
                power("battery_w", "The battery's power; positive is discharge"),
                power("ac_w", "The inverter's AC power; positive is delivery"),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        match (settings.optional_number("battery_w"), settings.optional_number("ac_w")) {
            (Some(power_w), None) => Ok(Self(Target::Battery(power_w))),
            (None, Some(power_w)) => Ok(Self(Target::Ac(power_w))),
            (None, None) => Err(settings.object("battery_w", "set `battery_w` or `ac_w`")),
            _ => Err(settings.object("ac_w", "set `battery_w` or `ac_w`, not both")),
        }
    }

    fn needs(&self) -> Vec<Need> {
        vec![if matches!(self.0, Target::Ac(_)) { Need::Ac } else { Need::Battery }]
    }

    fn decide(&mut self, _: &Inputs) -> Result<Proposal, String> {
        Ok(Proposal::because("fixed power").target(self.0))
    }
}

export!(FixedPower);

#[cfg(test)]
mod tests {
    use wattloop_sdk::testing::Harness;

    use super::*;

    #[test]
    fn it_asks_for_the_power_whatever_the_load() {
        let mut site = Harness::<FixedPower>::start(&[("battery_w", (-700.0).into())]).unwrap();
        assert_eq!(site.set_power(3000.0, 100.0, 0.0).battery_w(), -700.0);
    }

    #[test]
    fn ac_power_needs_an_inverter_that_takes_it() {
        let mut site = Harness::<FixedPower>::start(&[("ac_w", 900.0.into())]).unwrap();
        assert_eq!(site.decide().unwrap().target, Some(Target::Ac(900.0)));
        assert_eq!(site.strategy.needs(), [Need::Ac]);
    }

    #[test]
    fn exactly_one_power_must_be_set() {
        assert!(Harness::<FixedPower>::start(&[]).is_err());
        let both = [("battery_w", 1.0.into()), ("ac_w", 1.0.into())];
        assert!(Harness::<FixedPower>::start(&both).is_err());
    }
}
