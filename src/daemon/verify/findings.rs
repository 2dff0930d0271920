//! From what was measured to a line for each check.

use super::moves::{LEAST_W, Move, Row, Source, median};
use super::report::{Check, Outcome};
use super::script::{LEAST_PV_W, MOVE_W, Measurements, Stage, Timing, WATCHDOG_S};
use crate::config::{Config, DeviceConfig};
use crate::control::{NEARLY_EMPTY_PCT, NEARLY_FULL_PCT};
use crate::profile::Kind;

/// What a right amount may be off by. An inverter loses several percent at so low a power.
const TOLERANCE: f64 = 0.2;
/// So many moves must agree on the meter, and half of all.
const AGREEING_MOVES: usize = 3;
const STOP_STEERING: &str = "shadow = true, under each [[control.strategy]], until this is mended";

impl Measurements {
    fn moves_of(&self, source: Source) -> impl Iterator<Item = &Move> {
        self.moves.iter().map(|(_, own)| own).filter(move |own| own.source == source)
    }

    /// The moves to a power of this sign, and back from it.
    fn moves_towards(&self, sign: f64) -> Vec<&Move> {
        let reaches = |own: &&Move| {
            let told_w = own.after().told_w;
            (2.0 * told_w - own.asked_w) * sign > 0.0
        };
        self.moves_of(Source::Battery).filter(reaches).collect()
    }

    pub fn battery_lag_s(&self) -> Option<f64> {
        let made = self.moves_of(Source::Battery).filter(|own| own.moved_w().abs() >= LEAST_W);
        median(made.filter_map(Move::source_lag_s))
    }

    /// The gain that most moves agree on, and the lag of those.
    pub fn meter_response(&self) -> Option<(f64, f64)> {
        let gains: Vec<_> =
            self.moves.iter().filter_map(|(_, own)| Some((own.meter_gain()?, own))).collect();
        let agreeing = |gain: f64| -> Vec<_> {
            gains.iter().filter(|(own, _)| (own - gain).abs() <= 0.1 + 0.05 * gain.abs()).collect()
        };
        let most = gains.iter().map(|(gain, _)| agreeing(*gain)).max_by_key(Vec::len)?;
        if most.len() < AGREEING_MOVES.max(gains.len().div_ceil(2)) {
            return None;
        }
        let lag_s = median(most.iter().filter_map(|(_, own)| own.meter_lag_s()));
        Some((median(most.iter().map(|(gain, _)| *gain))?, lag_s.unwrap_or(0.0)))
    }
}

/// `sign` is -1 for charge and 1 for discharge.
pub fn battery(measured: &Measurements, sign: f64, takes_caps: bool) -> Check {
    let name = if sign < 0.0 { "charge" } else { "discharge" };
    let moves = measured.moves_towards(sign);
    let Some(gain) = median(moves.iter().map(|own| own.moved_w() / own.asked_w)) else {
        let barred = measured.barred.iter().find(|(own, _)| *own == Stage::Battery(sign * MOVE_W));
        let limit = match barred.map_or("limits", |(_, limit)| limit) {
            "configured power" => "grid's limits or the battery's power",
            limit => limit,
        };
        return Check::not_told(name, format!("the {limit} left no room to {name}"));
    };
    let asked_w = median(moves.iter().map(|own| own.asked_w.abs())).unwrap_or(MOVE_W);
    let did = format!("told {asked_w:.0} W, the battery did {:.0} W", (gain * asked_w).abs());
    let soc_pct = moves[0].before().soc_pct.unwrap_or(50.0);
    let is_at_end =
        if sign < 0.0 { soc_pct >= NEARLY_FULL_PCT } else { soc_pct <= NEARLY_EMPTY_PCT };
    let fix = Some(STOP_STEERING.to_owned());
    if (gain - 1.0).abs() <= TOLERANCE {
        let lag_s = median(moves.iter().filter_map(|own| own.source_lag_s())).unwrap_or(0.0);
        Check::passed(name, format!("{did}, within {lag_s:.0} s"))
    } else if takes_caps {
        Check::not_told(
            name,
            format!("{did}, as an inverter that only takes caps may; try at night"),
        )
    } else if gain < -TOLERANCE {
        Check::failed(name, format!("{did} the other way; the profile has a wrong sign"), fix)
    } else if gain < 1.0 && is_at_end {
        Check::not_told(name, format!("{did}, as a battery at {soc_pct:.0} % may"))
    } else {
        let cause = "it may be cold or asleep, a setting of the inverter may hold it, or the profile has a wrong scale";
        Check::failed(name, format!("{did}; {cause}"), fix)
    }
}

pub fn meter(measured: &Measurements, config: &Config) -> Check {
    const NAME: &str = "meter";
    let Some((gain, lag_s)) = measured.meter_response() else {
        let moves = measured.moves.iter().filter_map(|(_, own)| own.meter_gain()).count();
        return Check::not_told(
            NAME,
            if moves < AGREEING_MOVES {
                "too little could be moved to test it by"
            } else {
                "the load was too restless; try again with large appliances off"
            },
        );
    };
    let device = match config.wiring.grid[..] {
        [id] => Some(&config.devices[id]).filter(|own| own.profile.kind == Kind::Meter),
        _ => None,
    };
    let (size, shown) = (gain.abs(), format!("it shows {:.0} % of each move", 100.0 * gain.abs()));
    let is_to_scale = (size - 1.0).abs() <= TOLERANCE;
    if gain < 0.0 && is_to_scale {
        let when = if lag_s < 0.5 { "at once".to_owned() } else { format!("{lag_s:.0} s late") };
        return Check::passed(NAME, format!("{shown}, the right way round, {when}"));
    }
    if size < 0.02 {
        let text = "it does not see the battery; it is frozen, or not at the grid connection";
        return Check::failed(NAME, text, Some(STOP_STEERING.to_owned()));
    }
    let (mut text, mut keys) = (shown, Vec::new());
    if gain > 0.0 {
        text.push_str(", the wrong way round; turn its clamps round");
        text.extend(device.map(|_| ", or invert it"));
        keys.extend(device.map(|own| format!("invert = {}", !own.installation.invert)));
    }
    if (0.25..0.75).contains(&size) {
        text.push_str("; on three phases, first look for one clamp that is reversed or open");
    }
    if !is_to_scale {
        let ratio = |own: &DeviceConfig| own.installation.ct_ratio.unwrap_or(1.0) / size;
        keys.extend(device.map(|own| format!("ct_ratio = {:.2}", ratio(own))));
    }
    let fix = device.map_or(STOP_STEERING.to_owned(), |own| {
        format!("{}, under [device.{}]", keys.join(" and "), own.name)
    });
    Check::failed(NAME, text, Some(fix))
}

/// Whether one reading has the sign of another, where most rows agree on that.
fn has_same_sign(rows: &[Row], pair: impl Fn(&Row) -> Option<(f64, f64)>) -> Option<bool> {
    let pairs = rows.iter().filter_map(pair).filter(|(true_w, _)| true_w.abs() >= LEAST_W);
    let ratios: Vec<_> = pairs.map(|(true_w, shown_w)| shown_w / true_w).collect();
    let near = |wanted: f64| ratios.iter().filter(|own| (*own - wanted).abs() <= 0.3).count();
    let (same, opposite) = (near(1.0), near(-1.0));
    (same.max(opposite) >= 5.max(3 * same.min(opposite))).then_some(same > opposite)
}

pub fn meter_feed(measured: &Measurements, config: &Config, meter: Outcome) -> Check {
    const NAME: &str = "meter feed";
    if meter != Outcome::Passed {
        return Check::not_told(NAME, "the meter must pass first");
    }
    match has_same_sign(&measured.rows, |row| row.grid_w.zip(row.shown_grid_w)) {
        None => Check::not_told(NAME, "the inverter does not show what it is fed"),
        Some(true) => Check::passed(NAME, "the inverter shows import while the site imports"),
        Some(false) => {
            let inverts = config.control.as_ref().is_some_and(|own| own.feed_meter_invert);
            let fix = format!("feed_meter_invert = {}, under [control]", !inverts);
            Check::failed(NAME, "the inverter shows export while the site imports", Some(fix))
        }
    }
}

pub fn bms_current(measured: &Measurements, bms: &DeviceConfig) -> Check {
    const NAME: &str = "BMS current";
    const OPTION: &str = "charge_positive";
    match has_same_sign(&measured.rows, |row| Some((row.battery_w, row.bms_w?))) {
        None => Check::not_told(NAME, "it did not follow the battery's power"),
        Some(true) => Check::passed(NAME, "it has the sign of the battery's power"),
        Some(false) => {
            let has_option =
                |own: &&DeviceConfig| own.profile.option_names.iter().any(|o| o == OPTION);
            let fix = Some(bms).filter(has_option).map(|own| {
                let is_on = own.installation.options.get(OPTION).is_none_or(|own| *own != 0.0);
                format!(
                    "options = {{ {OPTION} = {} }}, under [device.{}]",
                    u8::from(!is_on),
                    own.name
                )
            });
            Check::failed(NAME, "it shows charge while the battery discharges", fix)
        }
    }
}

pub fn curtailment(measured: &Measurements, config: &Config) -> Check {
    const NAME: &str = "curtailment";
    let of = |stage| measured.moves.iter().find(|(own, _)| *own == stage).map(|(_, own)| own);
    let (Some(cut), Some(freed)) = (of(Stage::CutPv), of(Stage::FreePv)) else {
        return Check::not_told(NAME, format!("less than {LEAST_PV_W} W of PV was flowing"));
    };
    let text = format!("told to fall by {:.0} W, PV fell by {:.0} W", -cut.asked_w, -cut.moved_w());
    let has_returned = (cut.moved_w() + freed.moved_w()).abs() <= LEAST_W;
    let limits_export =
        config.wiring.inverter.is_some_and(|id| config.devices[id].profile.limits_export());
    if limits_export && cut.before().grid_w.is_none_or(|grid_w| grid_w > -LEAST_PV_W) {
        Check::not_told(
            NAME,
            format!("it only cuts export, and less than {LEAST_PV_W} W was exported"),
        )
    } else if !has_returned {
        Check::not_told(NAME, "the sun changed meanwhile")
    } else if (cut.moved_w() - cut.asked_w).abs() <= LEAST_W {
        Check::passed(NAME, format!("{text}, and came back"))
    } else {
        let device = config.wiring.curtail.first().copied().or(config.wiring.inverter);
        let fix = |id: usize| {
            format!(
                "rated_w = the watts on its nameplate, under [device.{}]",
                config.devices[id].name
            )
        };
        Check::failed(NAME, text, device.map(fix))
    }
}

pub fn watchdog(measured: &Measurements, has_feeds: bool) -> Check {
    const NAME: &str = "watchdog";
    let forced = "a box that dies leaves the battery forced";
    match measured.watchdog {
        _ if !has_feeds => Check::not_told(NAME, format!("this site feeds nothing, so {forced}")),
        None => Check::not_told(NAME, "the battery could not be moved"),
        Some(Timing::After(time_s)) => {
            Check::passed(NAME, format!("the battery stopped {time_s:.0} s after the feeds did"))
        }
        Some(Timing::Never) => {
            Check::not_told(NAME, format!("none tripped within {WATCHDOG_S} s, so {forced}"))
        }
    }
}

pub fn fail_safe(measured: &Measurements) -> Check {
    const NAME: &str = "fail-safe";
    match measured.fail_safe {
        Some(Timing::After(time_s)) => {
            Check::passed(NAME, format!("it read back within {:.0} s", time_s.max(1.0)))
        }
        Some(Timing::Never) | None => {
            Check::failed(NAME, "the inverter stayed forced", Some(STOP_STEERING.to_owned()))
        }
    }
}
