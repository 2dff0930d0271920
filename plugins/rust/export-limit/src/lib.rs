//! Caps export. The host holds the cap with the battery first, and curtails PV for the rest.

use wattloop_sdk::*;

struct ExportLimit {
    max_export_w: f64,
}

impl Strategy for ExportLimit {
    fn describe() -> Manifest {
        Manifest::new(
            "Caps export, by charging first and then by curtailing PV",
            [Parameter::number("max_export_w", "W", 0.0..=1e6, "The most to export").default(0.0)],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        Ok(Self { max_export_w: settings.number("max_export_w")? })
    }

    fn needs(&self) -> Vec<Need> {
        vec![Need::Curtailment]
    }

    // The range is named also while it does not bite: otherwise each cloud would change the mode.
    fn decide(&mut self, _: &Inputs) -> Result<Proposal, String> {
        Ok(Proposal::because("capping export").grid_within(Range::at_least(-self.max_export_w)))
    }
}

export!(ExportLimit);

#[cfg(test)]
mod tests {
    use wattloop_sdk::testing::Harness;

    use super::*;

    #[test]
    fn it_caps_export_by_day_and_night_and_leaves_the_target_to_others() {
        let mut site = Harness::<ExportLimit>::start(&[("max_export_w", 600.0.into())]).unwrap();
        for pv_w in [0.0, 8000.0] {
            let proposal = site.set_power(300.0, pv_w, 0.0).decide().unwrap();
            assert_eq!(proposal.grid_w, Some(Range::new(-600.0, f64::INFINITY)));
            assert_eq!(proposal.target, None);
        }
    }
}
