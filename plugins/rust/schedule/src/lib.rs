//! Time windows by the clock on the wall. The first open one counts; outside them it asks nothing.

use wattloop_sdk::*;

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

struct Schedule {
    windows: Vec<Window>,
    /// The window, and the day that it opened, whose `until_soc_pct` has been reached.
    finished: Option<(usize, i64)>,
}

struct Window {
    /// In minutes. A window whose end is before its start runs over midnight.
    from: u32,
    to: u32,
    opens_on: [bool; 7],
    target: Target,
    pv_max_w: Option<f64>,
    until_soc_pct: Option<f64>,
}

impl Strategy for Schedule {
    fn describe() -> Manifest {
        let power = |name, about| Parameter::number(name, "W", -1e6..=1e6, about).optional();
        let until = "With `battery_w`: stop at this charge";
        Manifest::new(
            "Charges, discharges or changes mode at set times",
            [
                Parameter::time_of_day("windows.from", "When the window opens, in local time"),
                Parameter::time_of_day("windows.to", "When it closes, perhaps on the next day"),
                Parameter::choices("windows.days", &DAYS, "The days that it opens").default(DAYS),
                power("windows.battery_w", "The battery's power; positive is discharge"),
                power("windows.ac_w", "The inverter's AC power; positive is delivery"),
                Parameter::choice("windows.mode", &["general", "off-grid"], "The inverter's mode")
                    .optional(),
                Parameter::number("windows.until_soc_pct", "%", 0.0..=100.0, until).optional(),
                Parameter::number("windows.pv_max_w", "W", 0.0..=1e6, "A cap on PV").optional(),
            ],
        )
    }

    fn start(settings: &Settings) -> Result<Self, Objection> {
        let windows = settings.list("windows");
        if windows.is_empty() {
            let example = r#"{ from = "02:00", to = "05:00", battery_w = -3000 }"#;
            return Err(settings.object("windows", &format!("set `windows = [{example}]`")));
        }
        let windows = windows.iter().map(Window::read).collect::<Result<_, _>>()?;
        Ok(Self { windows, finished: None })
    }

    fn needs(&self) -> Vec<Need> {
        let needs = |window: &Window| {
            let curtailment = window.pv_max_w.map(|_| Need::Curtailment);
            match window.target {
                Target::OffGrid => [Some(Need::OffGrid), None],
                Target::General => [None, curtailment],
                Target::Ac(_) => [Some(Need::Ac), curtailment],
                _ => [Some(Need::Battery), curtailment],
            }
        };
        self.windows.iter().flat_map(needs).flatten().collect()
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, String> {
        let Some(time) = inputs.time else {
            return Ok(Proposal::because("the clock is not set"));
        };
        let open = |(index, window): (usize, &Window)| Some((index, window.opened_on(&time)?));
        let Some(opening) = self.windows.iter().enumerate().find_map(open) else {
            return Ok(Proposal::because("no window is open"));
        };
        let window = &self.windows[opening.0];
        let named = format!("window {} to {}", clock(window.from), clock(window.to));
        let because =
            |more| Proposal { pv_max_w: window.pv_max_w, ..Proposal::because(named + more) };
        let (Target::Battery(power_w), Some(until_pct)) = (window.target, window.until_soc_pct)
        else {
            return Ok(because("").target(window.target));
        };
        let Some(soc) = inputs.site.soc_pct else {
            return Ok(because(": the charge is unknown").battery(0.0));
        };
        if (soc.value - until_pct) * power_w <= 0.0 {
            self.finished = Some(opening);
        }
        Ok(match self.finished == Some(opening) {
            false => because("").battery(power_w),
            // What was just bought is kept for after the window.
            true if power_w < 0.0 => because(": charged").battery_within(Range::at_most(0.0)),
            true => because(": discharged"),
        })
    }
}

impl Window {
    fn read(table: &Settings) -> Result<Self, Objection> {
        let number = |name| table.optional_number(name);
        let target = match (number("battery_w"), number("ac_w"), table.optional_text("mode")) {
            (Some(power_w), None, None) => Target::Battery(power_w),
            (None, Some(power_w), None) => Target::Ac(power_w),
            (None, None, Some("general")) => Target::General,
            (None, None, Some(_)) => Target::OffGrid,
            _ => return Err(table.object("from", "set one of `battery_w`, `ac_w` and `mode`")),
        };
        let (from, to) = (table.number("from")? as u32, table.number("to")? as u32);
        if from == to || (from, to) == (1440, 0) {
            return Err(table.object("to", "the window is empty; a whole day is 00:00 to 24:00"));
        }
        let until_soc_pct = number("until_soc_pct");
        if until_soc_pct.is_some() && number("battery_w").unwrap_or(0.0) == 0.0 {
            return Err(table.object("until_soc_pct", "this needs a `battery_w` other than 0"));
        }
        let days = table.optional_texts("days").unwrap_or_default();
        let opens_on = DAYS.map(|day| days.iter().any(|given| given == day));
        Ok(Self { from, to, opens_on, target, pv_max_w: number("pv_max_w"), until_soc_pct })
    }

    /// If it is open, the local day on which it opened, counted from 1970.
    fn opened_on(&self, time: &Time) -> Option<i64> {
        let minute = time.minute_of_day();
        let days_ago = match (minute >= self.from, minute < self.to, self.to < self.from) {
            (true, true, _) | (true, _, true) => 0,
            (_, true, true) => 1,
            _ => return None,
        };
        let today = (time.unix_s + i64::from(time.utc_offset_s)).div_euclid(86_400);
        let weekday = (usize::from(time.weekday) + 7 - days_ago) % 7;
        self.opens_on[weekday].then_some(today - days_ago as i64)
    }
}

fn clock(minutes: u32) -> String {
    format!("{:02}:{:02}", minutes / 60, minutes % 60)
}

export!(Schedule);

#[cfg(test)]
mod tests;
