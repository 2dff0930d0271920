//! Feeds the inverter a meter that does not exist: a sum of signals, with an offset.
//! If any term is missing it gives no value, and the host feeds what it would without it.

use wattloop_sdk::*;

const PHASES: [&str; 3] = ["l1", "l2", "l3"];

struct VirtualMeter {
    offset_w: f64,
    terms: Vec<Term>,
}

struct Term {
    source: Source,
    /// Of the value, what goes to each phase.
    share: [f64; 3],
}

enum Source {
    Device { device: String, signal: String },
    Outside(String),
}

impl Strategy for VirtualMeter {
    fn describe() -> Manifest {
        let offset = "Added to the total, so the inverter holds the grid at minus this";
        let factor = "Turns the value into W with import positive";
        Manifest::new(
            "Feeds the inverter a meter made of other signals",
            [
                Parameter::number("offset_w", "W", -1e6..=1e6, offset).default(0.0),
                Parameter::text("terms.device", "A device in the site file").optional(),
                Parameter::text("terms.signal", "One of that device's signals").optional(),
                Parameter::text("terms.outside", "Or a value pushed in from outside").optional(),
                Parameter::choice("terms.phase", &PHASES, "Without it, a third each").optional(),
                Parameter::number("terms.factor", "", -1e6..=1e6, factor).default(1.0),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        let terms = settings.list("terms").iter().map(Term::read).collect::<Result<_, _>>()?;
        Ok(Self { offset_w: settings.number("offset_w")?, terms })
    }

    fn needs(&self) -> Vec<Need> {
        vec![Need::MeterFeed]
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let phases_w = if self.terms.is_empty() { grid(&inputs.site) } else { self.sum() };
        Ok(match phases_w {
            Ok(phases_w) => {
                let meter_w = Some(phases_w.map(|power_w| power_w + self.offset_w / 3.0).into());
                Proposal { meter_w, ..Proposal::because("feeding a virtual meter") }
            }
            Err(missing) => Proposal::because(format!("no reading of {missing}")),
        })
    }
}

impl VirtualMeter {
    /// An error names what is missing.
    fn sum(&self) -> Result<[f64; 3], String> {
        self.terms.iter().try_fold([0.0; 3], |sum_w, term| {
            let reading = match &term.source {
                Source::Device { device, signal } => {
                    host::device_signal(device, signal).ok_or_else(|| format!("{device}.{signal}"))
                }
                Source::Outside(name) => host::outside_value(name).ok_or_else(|| name.clone()),
            }?;
            Ok([0, 1, 2].map(|phase| sum_w[phase] + reading.value * term.share[phase]))
        })
    }
}

fn grid(site: &Site) -> Result<[f64; 3], String> {
    match (site.grid_l1_w, site.grid_l2_w, site.grid_l3_w, site.grid_w) {
        (Some(l1), Some(l2), Some(l3), _) => Ok([l1.value, l2.value, l3.value]),
        (.., Some(total)) => Ok([total.value / 3.0; 3]),
        _ => Err("the grid".to_owned()),
    }
}

impl Term {
    fn read(table: &Settings) -> Result<Self, Objection> {
        let text = |name| table.optional_text(name).map(str::to_owned);
        let source = match (text("device"), text("signal"), text("outside")) {
            (Some(device), Some(signal), None) => Source::Device { device, signal },
            (None, None, Some(name)) => Source::Outside(name),
            _ => return Err(table.object("device", "set `device` and `signal`, or `outside`")),
        };
        let factor = table.number("factor")?;
        let share = match table.optional_text("phase") {
            Some(chosen) => PHASES.map(|phase| if phase == chosen { factor } else { 0.0 }),
            None => [factor / 3.0; 3],
        };
        Ok(Self { source, share })
    }
}

export!(VirtualMeter);

#[cfg(test)]
mod tests;
