//! Runs a strategy natively, in `cargo test`, with a host that the test controls.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::*;

/// A strategy on a site with a half-full battery of 10 kWh and 5 kW, no load and no sun, at noon
/// UTC on Monday 1 June 2026. Change `inputs` and `world` freely between calls.
pub struct Harness<S> {
    pub strategy: S,
    pub inputs: Inputs,
    pub world: World,
}

/// What the functions of [`host`] answer with, and what they were given.
#[derive(Clone, Debug, Default)]
pub struct World {
    pub prices: Vec<PriceSlot>,
    pub forecast: Vec<ForecastSlot>,
    /// Keyed by `device.signal`.
    pub device_signals: HashMap<String, f64>,
    pub outside_values: HashMap<String, f64>,
    pub utc_offset_s: i32,
    pub plan: Option<Plan>,
    pub state: Vec<u8>,
    pub log: Vec<String>,
}

thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

impl World {
    fn lend<T>(&mut self, work: impl FnOnce() -> T) -> T {
        WORLD.set(std::mem::take(self));
        // Another harness on this thread may have left its plan in the cache.
        host::notice_plan(u64::MAX);
        host::notice_plan(0);
        let result = work();
        *self = WORLD.take();
        result
    }
}

impl<S: Strategy> Harness<S> {
    /// Starts with these settings and the defaults. A list's are named like `windows.0.from`.
    pub fn start(settings: &[(&str, Value)]) -> Result<Self, Objection> {
        Self::start_in(World::default(), settings)
    }

    /// The same in a given world, such as one with a saved state.
    pub fn start_in(mut world: World, settings: &[(&str, Value)]) -> Result<Self, Objection> {
        let settings = with_defaults(&S::describe().parameters, settings)?;
        let strategy = world.lend(|| S::start(&settings))?;
        let mut harness = Self { strategy, inputs: usual_inputs(), world };
        harness.set_time(1_780_315_200).set_power(0.0, 0.0, 0.0).set_soc(50.0);
        Ok(harness)
    }

    /// Sets all the site's powers, with the grid's spread evenly over the phases.
    pub fn set_power(&mut self, load_w: f64, pv_w: f64, battery_w: f64) -> &mut Self {
        let grid_w = load_w - pv_w - battery_w;
        let phase = fresh(grid_w / 3.0);
        self.inputs.site = Site {
            grid_w: fresh(grid_w),
            grid_l1_w: phase,
            grid_l2_w: phase,
            grid_l3_w: phase,
            battery_w: fresh(battery_w),
            inverter_w: fresh(pv_w + battery_w),
            pv_w: fresh(pv_w),
            load_w: fresh(load_w),
            soc_pct: self.inputs.site.soc_pct,
        };
        self
    }

    pub fn set_soc(&mut self, soc_pct: f64) -> &mut Self {
        self.inputs.site.soc_pct = fresh(soc_pct);
        self
    }

    /// Local time follows from `world.utc_offset_s`.
    pub fn set_time(&mut self, unix_s: i64) -> &mut Self {
        self.inputs.time = Some(time_at(unix_s, self.world.utc_offset_s));
        self
    }

    /// Runs one cycle, then moves both clocks on by `inputs.cycle_s`.
    pub fn decide(&mut self) -> Result<Proposal, String> {
        let proposal = self.world.lend(|| self.strategy.decide(&self.inputs));
        let before_s = self.inputs.uptime_s;
        self.inputs.uptime_s += self.inputs.cycle_s;
        if let Some(time) = self.inputs.time {
            self.set_time(time.unix_s + self.inputs.uptime_s as i64 - before_s as i64);
        }
        proposal
    }

    /// Runs one cycle and gives the battery power asked for. Panics if there is none.
    #[track_caller]
    pub fn battery_w(&mut self) -> f64 {
        match self.decide() {
            Ok(Proposal { target: Some(Target::Battery(w) | Target::BatteryFirst(w)), .. }) => w,
            other => panic!("no battery power was asked for: {other:?}"),
        }
    }

    /// Plans, and gives the plan that `decide` now sees. Live, a second value of the strategy
    /// plans, so hand results over in the plan alone.
    pub fn make_plan(&mut self) -> Result<Option<Plan>, String> {
        if let Some(plan) = self.world.lend(|| self.strategy.make_plan(&self.inputs))? {
            self.world.plan = Some(plan);
            self.inputs.plan_serial += 1;
        }
        Ok(self.world.plan.clone())
    }
}

/// A reading taken just now.
pub fn fresh(value: f64) -> Option<Reading> {
    Some(Reading { value, age_s: 0.0 })
}

fn usual_inputs() -> Inputs {
    Inputs {
        time: None,
        uptime_s: 0.0,
        cycle_s: 1.0,
        site: Site {
            grid_w: None,
            grid_l1_w: None,
            grid_l2_w: None,
            grid_l3_w: None,
            battery_w: None,
            inverter_w: None,
            pv_w: None,
            load_w: None,
            soc_pct: None,
        },
        limits: Limits {
            capacity_kwh: 10.0,
            max_charge_w: 5000.0,
            max_discharge_w: 5000.0,
            min_soc_pct: 10.0,
            max_soc_pct: 100.0,
            efficiency_pct: 90.0,
            max_import_w: None,
            max_export_w: None,
            rated_w: None,
            can_curtail: true,
        },
        allowed_battery_w: Range::new(-5000.0, 5000.0),
        applied: None,
        plan_serial: 0,
    }
}

fn with_defaults(declared: &[Parameter], given: &[(&str, Value)]) -> Result<Settings, Objection> {
    let setting = |name: &str, value: Value| Setting { name: name.to_owned(), value };
    let mut all: Vec<_> = given.iter().map(|(name, value)| setting(name, value.clone())).collect();
    let mut known = Vec::new();
    for parameter in declared {
        let mut names = vec![parameter.name.clone()];
        if let Some((list, key)) = parameter.name.split_once('.') {
            let has = |index: &usize| {
                given.iter().any(|(name, _)| name.starts_with(&format!("{list}.{index}.")))
            };
            names = (0..).take_while(has).map(|index| format!("{list}.{index}.{key}")).collect();
            all.push(setting(list, Value::Number(names.len() as f64)));
        }
        // The first setting of a name counts, so a default never hides a given value.
        all.extend(names.iter().filter_map(|name| Some(setting(name, parameter.default.clone()?))));
        known.extend(names);
    }
    let settings = Settings::new(all);
    match given.iter().find(|(name, _)| !known.iter().any(|known| known == name)) {
        Some((name, _)) => Err(settings.object(name, "no such parameter is declared")),
        None => Ok(settings),
    }
}

fn time_at(unix_s: i64, utc_offset_s: i32) -> Time {
    let local_s = unix_s + i64::from(utc_offset_s);
    let (days, second) = (local_s.div_euclid(86_400), local_s.rem_euclid(86_400));
    let (mut year, mut month, mut day) = (1970, 1, days);
    loop {
        let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length = [31, 28 + i64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        if day < length {
            break;
        }
        (year, month, day) = (year + u16::from(month == 12), month % 12 + 1, day - length);
    }
    Time {
        unix_s,
        utc_offset_s,
        year,
        month: month as u8,
        day: (day + 1) as u8,
        weekday: (days + 3).rem_euclid(7) as u8,
        hour: (second / 3600) as u8,
        minute: (second / 60 % 60) as u8,
        second: (second % 60) as u8,
    }
}

/// Stand-ins for the functions that a plugin imports. `wit/strategy.wit` describes them.
pub(crate) mod imports {
    use super::*;

    pub fn prices() -> Vec<PriceSlot> {
        WORLD.with_borrow(|world| world.prices.clone())
    }

    pub fn forecast() -> Vec<ForecastSlot> {
        WORLD.with_borrow(|world| world.forecast.clone())
    }

    pub fn device_signal(device: &str, signal: &str) -> Option<Reading> {
        WORLD.with_borrow(|world| fresh(*world.device_signals.get(&format!("{device}.{signal}"))?))
    }

    pub fn outside_value(name: &str) -> Option<Reading> {
        WORLD.with_borrow(|world| fresh(*world.outside_values.get(name)?))
    }

    pub fn local_time(unix_s: i64) -> Option<Time> {
        WORLD.with_borrow(|world| Some(time_at(unix_s, world.utc_offset_s)))
    }

    pub fn current_plan() -> Option<Plan> {
        WORLD.with_borrow(|world| world.plan.clone())
    }

    pub fn load_state() -> Vec<u8> {
        WORLD.with_borrow(|world| world.state.clone())
    }

    pub fn save_state(state: &[u8]) {
        WORLD.with_borrow_mut(|world| world.state = state.to_vec());
    }

    pub fn log(_level: Level, message: &str) {
        WORLD.with_borrow_mut(|world| world.log.push(message.to_owned()));
    }
}
