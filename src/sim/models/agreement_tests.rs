//! Each built-in profile against its models: two readings of one document must agree.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::MODELS;
use crate::bus::{
    Done, Fault, Job, Next, Noise, Notice, Outcome, Requester, Scheduler, Words, Work,
};
use crate::common::clock::Stamp;
use crate::common::point::Value;
use crate::config::Config;
use crate::profile::{Decoded, Kind, Profile, Quantity, built_in_names};
use crate::sim::tests::Bench;
use crate::sim::{House, Refusal};

/// A model's name is its profile's, perhaps with a variant after it.
fn profile_of(model: &str) -> &'static str {
    built_in_names().filter(|name| model.starts_with(name)).max_by_key(|name| name.len()).unwrap()
}

/// A model in a house with three different phases, read through the real scheduler.
struct Pair {
    bench: Bench,
    scheduler: Scheduler,
    profile: Profile,
    now: Instant,
}

impl Pair {
    fn new(model: &str, profile: &str, pv_w: f64) -> Self {
        let mut bench = Bench::new(model, 0.0, pv_w);
        // Only a meter, a PV inverter or a BMS has room for it.
        bench.world.add("wattsonic-ems", Some(100)).ok();
        let house = &mut bench.world.house;
        house.fixed_load_w = Some([1500.0, 900.0, 300.0]);
        (house.battery.max_charge_w, house.battery.max_discharge_w) = (1200.0, 800.0);
        house.battery.discharge_limit_a += 5.0;
        bench.world.device(bench.unit).unwrap().refuses_gaps = true;
        bench.wait(600);
        let more = match (model, profile) {
            ("sunspec-meter" | "sunspec-meter-float", "sunspec") => ", role = 'grid'",
            ("deye-3p-hv", "deye-3p") => ", options = { energy_step_kwh = 0.1 }",
            _ => "",
        };
        let config = Config::from_text(&format!(
            "bus.main.tcp = 'line'\ndevice.it = {{ bus = 'main', unit = {}, profile = '{profile}'{more} }}",
            bench.unit
        ));
        let (device, now) = (config.devices[0].clone(), Instant::now());
        let profile = Profile::clone(&device.profile);
        let scheduler = Scheduler::new(&config.buses[0], [(0, device)].into_iter(), now);
        Self { bench, scheduler, profile, now }
    }

    fn run(&mut self, work: Work) -> Done {
        let expires = self.now + Duration::from_secs(600);
        self.scheduler
            .submit(Job { requester: Requester::Client(0), device: 0, work, expires }, self.now);
        loop {
            match self.scheduler.next(self.now) {
                Next::Idle(until) if self.scheduler.notices.is_empty() => self.now = until.unwrap(),
                Next::Idle(_) => {}
                Next::Send(exchange) => {
                    let result =
                        self.bench.world.answer(&exchange).map_err(|refusal| match refusal {
                            Refusal::Silence => Fault::Timeout,
                            Refusal::Exception(code) | Refusal::Unflagged(code) => {
                                Fault::Exception(code)
                            }
                        });
                    self.now += Duration::from_millis(10);
                    let at = Stamp { mono: self.now, unix_us: 0 };
                    self.scheduler.complete(Outcome {
                        result,
                        noise: Noise::default(),
                        sent: self.now,
                        at,
                    });
                }
            }
            for notice in self.scheduler.notices.drain(..) {
                if let Notice::Done(done) = notice {
                    return done;
                }
            }
        }
    }

    fn read_all(&mut self) -> Vec<Words> {
        let signals = &self.profile.signals;
        let readable = (0..signals.len()).filter(|id| signals[*id].readable());
        let done = self.run(Work::Read(self.profile.sources_of(readable)));
        assert_eq!(done.failure, None, "{}", self.profile.name);
        done.read
    }

    /// Why `init` would not take the model for this profile.
    fn objection(&mut self) -> Option<String> {
        self.run(Work::Read(Vec::new()));
        let Some(identity) = self.scheduler.stations[0].identity.clone() else {
            return Some("it does not answer".to_owned());
        };
        identity
            .objection
            .or(identity.doubt)
            .or(identity.is_anonymous.then(|| "anonymous".to_owned()))
    }
}

/// What the house says, and how far rounding may take a device from it.
fn truths(house: &House, pv_only: bool) -> Vec<(Quantity, f64, f64)> {
    let (flows, battery, energy) = (&house.flows, &house.battery, &house.lifetime);
    if pv_only {
        return vec![(Quantity::PvW, flows.second_pv_w, 1.0)];
    }
    vec![
        (Quantity::GridW, flows.grid_w(), 1.0),
        (Quantity::BatteryW, flows.battery_w, 5.0),
        (Quantity::InverterW, flows.inverter_w(), 1.0),
        (Quantity::PvW, flows.pv_w, 1.0),
        (Quantity::SocPct, battery.soc_pct, 0.5),
        (Quantity::BatteryV, battery.voltage_v(), 0.1),
        (Quantity::BatteryA, flows.battery_w / battery.voltage_v(), 0.1),
        (Quantity::ChargeLimitA, battery.charge_limit_a, 0.1),
        (Quantity::DischargeLimitA, battery.discharge_limit_a, 0.1),
        (Quantity::ImportKwh, energy.import_kwh, 0.1),
        (Quantity::ExportKwh, energy.export_kwh, 0.1),
        (Quantity::PvKwh, energy.pv_kwh, 0.1),
        (Quantity::LoadKwh, energy.load_kwh, 0.1),
        (Quantity::ChargeKwh, energy.charge_kwh, 0.5),
        (Quantity::DischargeKwh, energy.discharge_kwh, 0.5),
    ]
}

#[test]
fn every_built_in_profile_has_a_model() {
    for name in built_in_names() {
        assert!(MODELS.iter().any(|(model, _)| *model == name), "{name}");
    }
}

#[test]
fn every_profile_recognises_its_model_and_reads_the_truth_from_it() {
    let mut wrong = Vec::new();
    for (name, pv_w) in MODELS.iter().flat_map(|(name, _)| [(*name, 200.0), (*name, 6000.0)]) {
        let mut pair = Pair::new(name, profile_of(name), pv_w);
        wrong.extend(pair.objection().map(|objection| format!("{name}: {objection}")));
        let (read, profile) = (pair.read_all(), &pair.profile);
        let decoded = read.iter().map(|(id, words)| (*id, profile.signals[*id].decode(words)));
        for (id, _) in decoded.clone().filter(|(_, own)| *own == Decoded::Implausible) {
            wrong.push(format!("{name}: {} is implausible", profile.signals[id].name));
        }
        let (values, house) = (profile.complete(decoded), &pair.bench.world.house);
        let mut truths = truths(house, profile.kind == Kind::Pv);
        if profile.kind == Kind::Meter {
            truths.retain(|(quantity, ..)| {
                matches!(quantity, Quantity::GridW | Quantity::ImportKwh | Quantity::ExportKwh)
            });
        }
        if profile.kind != Kind::Pv
            && !["aecc", "eastron-sdm120", "deye-1p"].iter().any(|own| name.starts_with(own))
        {
            let phases = Quantity::PHASES.into_iter().zip(house.flows.grid_phases_w);
            truths.extend(phases.map(|(quantity, power_w)| (quantity, power_w, 1.0)));
        }
        if name == "solaredge" {
            // With a battery, its yield is no count of the PV.
            truths.retain(|(quantity, ..)| *quantity != Quantity::PvKwh);
        }
        truths.retain(|(quantity, ..)| profile.supply(*quantity).is_some());
        assert!(!truths.is_empty(), "{name}");
        for (quantity, truth, tolerance) in truths {
            let formula = &profile.supply(quantity).unwrap().formula;
            let read = formula.eval(&|id| values[id].as_ref().and_then(Value::number), &[]);
            if !read.is_some_and(|read| (read - truth).abs() <= tolerance) {
                wrong.push(format!("{name} {quantity:?}: read {read:?}, and it is {truth}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn no_profile_that_writes_takes_another_familys_model_for_its_own() {
    let mut wrong = Vec::new();
    for profile in built_in_names() {
        let own = Profile::named(profile).unwrap();
        if own.commands.is_empty() || own.identity.is_generic {
            continue;
        }
        // The second generation has two protocols, of which the later includes the earlier.
        let is_its = |model: &str| {
            profile_of(model) == profile || (profile, model) == ("wattsonic-v1", "wattsonic-ems")
        };
        for (model, _) in MODELS.iter().filter(|(model, _)| !is_its(model)) {
            if Pair::new(model, profile, 1000.0).objection().is_none() {
                wrong.push(format!("{profile} takes {model}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_setting_that_a_profile_reads_can_be_written_back() {
    let mut wrong = Vec::new();
    for (name, _) in MODELS {
        let mut pair = Pair::new(name, profile_of(name), 1000.0);
        for (id, words) in pair.read_all() {
            let signal = pair.profile.signals[id].clone();
            let Some(value) = signal.decode(&words).value().filter(|_| signal.writable()) else {
                continue;
            };
            let scale_factor = words.last().map(|word| word.cast_signed().into());
            let failure = match signal.encode_at(&value, scale_factor) {
                Ok(words) => {
                    let done = pair.run(Work::Write { signals: vec![(id, words)], session: None });
                    done.failure.map(|failure| failure.to_string())
                }
                Err(cause) => Some(cause),
            };
            wrong.extend(failure.map(|cause| format!("{name} {}: {cause}", signal.name)));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// InfluxDB gives a field one type across all devices, and a dashboard gives it one unit.
#[test]
fn a_signal_has_one_type_and_one_unit_in_every_family() {
    const RELEASED: [&str; 11] = [
        "aecc-storage",
        "chint-dtsu666",
        "eastron-sdm120",
        "eastron-sdm630",
        "goodwe",
        "goodwe-mt",
        "pylontech-hv",
        "shelly-pro-3em",
        "wattsonic-ems",
        "wattsonic-gen3",
        "wattsonic-v1",
    ];
    let (mut known, mut wrong) = (BTreeMap::new(), Vec::new());
    for name in built_in_names().filter(|name| !RELEASED.contains(name)) {
        for signal in
            Profile::named(name).unwrap().signals.into_iter().filter(|own| !own.is_internal)
        {
            let form = (signal.registers().is_some_and(|own| own.codec.is_text()), signal.unit);
            let (first, usual) = known.entry(signal.name.clone()).or_insert((name, form.clone()));
            if *usual != form {
                wrong.push(format!("{}: {usual:?} in {first}, {form:?} in {name}", signal.name));
            }
        }
    }
    assert!(known.len() > 100 && wrong.is_empty(), "{}", wrong.join("\n"));
}
