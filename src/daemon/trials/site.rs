//! A site drawn from a seed, and strategies that ask for anything.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::rig::Rig;
use crate::common::lock;
use crate::control::{RunMode, Slot};
use crate::plugin::{Inputs, Proposal, Range, Strategy, StrategyFailure, Target};
use crate::sim::{House, World};
use crate::site::Reading;

pub const INVERTER: u8 = 247;
pub const METER: u8 = 1;
pub const BMS: u8 = 2;
pub const ROOF: u8 = 5;
pub const ROOF_RATED_W: f64 = 10_000.0;
/// What the virtual meter adds to each phase.
pub const VIRTUAL_OFFSET_W: f64 = 70.0;
/// Midnight on 21 June 2026.
pub const MIDSUMMER_US: i64 = 1_782_000_000_000_000;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub cycle: Duration,
    pub is_tcp: bool,
    pub has_bms: bool,
    /// A PV inverter that may be curtailed.
    pub has_roof: bool,
    pub has_virtual_meter: bool,
    /// Strategies may ask for AC powers too.
    pub takes_ac: bool,
    pub max_export_w: Option<f64>,
    pub meter_has_own_bus: bool,
    pub max_charge_w: f64,
    pub max_discharge_w: f64,
    pub soc_pct: [f64; 2],
    pub budget: usize,
    pub ramp_w_per_s: Option<f64>,
    /// Either the grid has an import limit, or the first strategy restricts the battery.
    pub max_import_w: Option<f64>,
    pub restriction_w: Range,
    pub charge_cap_a: f64,
    /// Of the two strategies that steer, and of a shadow.
    pub ailments: [Arc<Mutex<Option<Ailment>>>; 3],
}

#[derive(Clone, Copy, Debug)]
pub enum Ailment {
    Traps,
    /// It runs until its time is up.
    Loops,
    AsksFor(f64),
}

impl Scenario {
    pub fn drawn(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pick = |choices: &[f64]| choices[rng.usize(..choices.len())];
        let has_import_limit = pick(&[0.0, 1.0]) > 0.0;
        Self {
            seed,
            // The first two are the whole days of the usual test run, which must be quick.
            cycle: Duration::from_secs_f64(if seed < 2 {
                10.0
            } else {
                pick(&[1.0, 2.0, 5.0, 5.0, 10.0, 10.0])
            }),
            has_bms: pick(&[0.0, 1.0]) > 0.0,
            meter_has_own_bus: pick(&[0.0, 0.0, 1.0]) > 0.0,
            max_charge_w: pick(&[1995.0, 3000.0, 4500.0]),
            max_discharge_w: pick(&[2505.0, 4000.0]),
            soc_pct: [pick(&[10.0, 30.0, 45.0]), pick(&[55.0, 80.0, 100.0])],
            budget: pick(&[20.0, 48.0, 1000.0, 1000.0]) as usize,
            ramp_w_per_s: Some(pick(&[0.0, 0.0, 200.0])).filter(|ramp| *ramp > 0.0),
            max_import_w: has_import_limit.then_some(2500.0),
            restriction_w: if has_import_limit {
                Range::ANY
            } else {
                Range { min: -1800.0, max: 2200.0 }
            },
            charge_cap_a: pick(&[8.0, 100.0]),
            is_tcp: pick(&[0.0, 1.0]) > 0.0,
            has_roof: pick(&[0.0, 0.0, 1.0]) > 0.0,
            has_virtual_meter: pick(&[0.0, 0.0, 0.0, 1.0]) > 0.0,
            max_export_w: Some(pick(&[-1.0, 0.0, 600.0])).filter(|limit| *limit >= 0.0),
            takes_ac: true,
            ailments: Default::default(),
        }
    }

    fn site_file(&self) -> String {
        let Self {
            max_charge_w, max_discharge_w, soc_pct: [floor, ceiling], budget, has_bms, ..
        } = self;
        let (cycle_s, meter_bus) =
            (self.cycle.as_secs(), if self.meter_has_own_bus { "second" } else { "main" });
        let key = |name: &str, value: Option<f64>| {
            value.map_or(String::new(), |value| format!("{name} = {value}"))
        };
        let poll = r#"poll = { fast = "10s", normal = "1m", slow = "5m" }"#;
        let bms = format!(
            "[device.bms]\nbus = \"main\"\nunit = {BMS}\nprofile = \"pylontech-hv\"\n{poll}"
        );
        let roof = format!(
            "[device.roof]\nbus = \"main\"\nunit = {ROOF}\nprofile = \"goodwe\"\nrated_w = {ROOF_RATED_W}\n{poll}"
        );
        let only_if = |holds: bool, text: &str| if holds { text.to_owned() } else { String::new() };
        format!(
            r#"
            bus.main.{} = "main"
            bus.second.serial = "second"
            [device]
            inverter = {{ bus = "main", profile = "wattsonic-ems", {poll} }}
            meter = {{ bus = "{meter_bus}", profile = "eastron-sdm630", {poll} }}
            {}
            {}
            [battery]
            capacity_kwh = 10
            max_charge_w = {max_charge_w}
            max_discharge_w = {max_discharge_w}
            min_soc_pct = {floor}
            max_soc_pct = {ceiling}
            [grid]
            {}
            {}
            [control]
            inverter = "inverter"
            meter = "meter"
            feed_meter = true
            feed_bms = {has_bms}
            cycle = "{cycle_s}s"
            flash_writes_per_day = {budget}
            {}
            {}"#,
            if self.is_tcp { "tcp" } else { "serial" },
            only_if(*has_bms, &bms),
            only_if(self.has_roof, &roof),
            key("max_import_w", self.max_import_w),
            key("max_export_w", self.max_export_w),
            key("ramp_w_per_s", self.ramp_w_per_s),
            only_if(self.has_roof, "curtail = \"roof\""),
        )
    }

    /// A house without devices.
    pub fn world(&self) -> World {
        World::new(House::new(self.seed, MIDSUMMER_US + (self.seed % 24) as i64 * 3_600_000_000))
    }

    pub fn rig(&self) -> Rig {
        let mut world = self.world();
        world.add("wattsonic-ems", Some(INVERTER)).unwrap();
        world.add("eastron-sdm630", Some(METER)).unwrap();
        if self.has_bms {
            world.add("pylontech-hv", Some(BMS)).unwrap();
            world.take_bms_from_ems().unwrap();
        }
        if self.has_roof {
            world.add("goodwe", Some(ROOF)).unwrap();
        }
        world.device(METER).unwrap().sensor.counts_phases = self.seed % 2 == 1;
        world.set(INVERTER, 50000, &[0x0102]).unwrap();
        world.set(INVERTER, 50208, &[900]).unwrap();
        self.started(&self.site_file(), world)
    }

    /// With this scenario's strategies.
    pub fn started(&self, site_file: &str, world: World) -> Rig {
        let mut rig = Rig::new(site_file, world, self.seed);
        let (scenario, whims) =
            (self.clone(), Arc::new(Mutex::new(fastrand::Rng::with_seed(!self.seed))));
        let stall = rig.stall.clone();
        rig.strategies = Box::new(move || {
            let guard = Proposal {
                battery_w: scenario.restriction_w,
                charge_limit_a: Some(scenario.charge_cap_a),
                ..Proposal::default()
            };
            let mut whim = Whim {
                rng: whims.lock().unwrap().fork(),
                target: None,
                until: Duration::ZERO,
                takes_ac: scenario.takes_ac,
            };
            let (ailments, has_virtual_meter) = (&scenario.ailments, scenario.has_virtual_meter);
            let guarding = move |inputs: &Inputs| {
                // It gives values even without a reading, which must not be fed as fresh.
                let offset =
                    |phase: Option<Reading>| phase.map_or(0.0, |own| own.value) + VIRTUAL_OFFSET_W;
                let meter_w = has_virtual_meter.then(|| inputs.site.grid_phases_w.map(offset));
                Proposal { meter_w, ..guard.clone() }
            };
            vec![
                Slot::new(ailing("shadow", &ailments[2], &stall, |_| wanting(9000.0)), true),
                Slot::new(ailing("guard", &ailments[0], &stall, guarding), false),
                Slot::new(
                    ailing("whim", &ailments[1], &stall, move |inputs| whim.propose(inputs)),
                    false,
                ),
            ]
        });
        rig.start(RunMode::Control);
        rig
    }
}

struct Whim {
    rng: fastrand::Rng,
    /// `None` follows the load.
    target: Option<Target>,
    until: Duration,
    takes_ac: bool,
}

impl Whim {
    fn propose(&mut self, inputs: &Inputs) -> Proposal {
        if inputs.uptime >= self.until {
            self.until = inputs.uptime + Duration::from_secs(self.rng.u64(5..1200));
            let power_w = f64::from(self.rng.i32(-12_000..12_000));
            self.target = match self.rng.u8(..12) {
                0 => Some(Target::General),
                1 | 2 if !self.takes_ac => None,
                1 => Some(Target::Ac { power_w }),
                2 => Some(Target::AcPhases { power_w: [power_w / 4.0, power_w / 8.0, 0.0] }),
                3..=5 => None,
                _ => Some(Target::Battery { power_w, battery_first: self.rng.bool() }),
            };
        }
        // It also tries to loosen the BMS's limits.
        Proposal {
            target: self.target,
            charge_limit_a: Some(500.0),
            discharge_limit_a: Some(500.0),
            grid_w: Range { min: -1e6, max: 1e6 },
            ..Proposal::default()
        }
    }
}

struct Scripted<F>(&'static str, F);

impl<F: FnMut(&Inputs) -> Result<Proposal, StrategyFailure> + Send> Strategy for Scripted<F> {
    fn name(&self) -> &str {
        self.0
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, StrategyFailure> {
        self.1(inputs)
    }
}

pub fn scripted(
    name: &'static str,
    mut decide: impl FnMut(&Inputs) -> Proposal + Send + 'static,
) -> Slot {
    Slot::new(Box::new(Scripted(name, move |inputs: &Inputs| Ok(decide(inputs)))), false)
}

pub fn wanting(power_w: f64) -> Proposal {
    Proposal {
        target: Some(Target::Battery { power_w, battery_first: false }),
        ..Proposal::default()
    }
}

pub fn ailing(
    name: &'static str,
    ailment: &Arc<Mutex<Option<Ailment>>>,
    stall: &Arc<Mutex<Duration>>,
    mut decide: impl FnMut(&Inputs) -> Proposal + Send + 'static,
) -> Box<dyn Strategy> {
    let (ailment, stall) = (ailment.clone(), stall.clone());
    let decide = move |inputs: &Inputs| match *lock(&ailment) {
        None => Ok(decide(inputs)),
        Some(Ailment::Traps) => Err(StrategyFailure::Crashed("it trapped".to_owned())),
        Some(Ailment::Loops) => {
            let span = inputs.deadline.map_or(Duration::from_secs(60), |deadline| deadline.span);
            *lock(&stall) += span;
            Err(StrategyFailure::TooSlow(span))
        }
        Some(Ailment::AsksFor(power_w)) => Ok(wanting(power_w)),
    };
    Box::new(Scripted(name, decide))
}
