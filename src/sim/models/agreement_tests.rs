//! Each built-in profile against its model: two readings of one document must agree.

use super::MODELS;
use crate::common::point::Value;
use crate::profile::{Decoded, Origin, Profile, Quantity, Signal, SignalId, built_in_names};
use crate::sim::House;
use crate::sim::tests::Bench;

/// The families whose models are not compared with a profile.
const LEFT_OUT: [&str; 8] =
    ["sunspec", "fronius", "solaredge", "goodwe-et", "goodwe-dt", "sungrow", "huawei", "deye"];

fn compared() -> impl Iterator<Item = &'static str> {
    let names = MODELS.iter().map(|(name, _)| *name);
    names.filter(|name| !LEFT_OUT.iter().any(|family| name.starts_with(family)))
}

/// A house with three different phases, and a device that refuses undocumented registers.
fn bench(name: &str, pv_w: f64) -> Bench {
    let mut bench = Bench::new(name, 0.0, pv_w);
    // Only a meter, a PV inverter or a BMS has room for it.
    bench.world.add("wattsonic-ems", Some(100)).ok();
    let house = &mut bench.world.house;
    house.fixed_load_w = Some([1500.0, 900.0, 300.0]);
    (house.battery.max_charge_w, house.battery.max_discharge_w) = (1200.0, 800.0);
    house.battery.discharge_limit_a += 5.0;
    bench.world.device(bench.unit).unwrap().refuses_gaps = true;
    bench.wait(600);
    bench
}

/// `None` for a signal that this device's layout lacks.
fn address(bench: &mut Bench, profile: &Profile, signal: &Signal) -> Option<u16> {
    let registers = signal.registers()?;
    let layout = registers.layout.map(|index| &profile.layouts[index]);
    let shift = layout.map_or(Some(0), |layout| layout.shift_for(bench.word(layout.probe)))?;
    registers.address.checked_add_signed(shift)
}

fn read_signal(bench: &mut Bench, profile: &Profile, signal: &Signal) -> Option<Value> {
    let registers = signal.registers().filter(|_| signal.readable())?;
    let (address, count) = (address(bench, profile, signal)?, registers.codec.count);
    let asked = if profile.modbus.even_addresses { count.next_multiple_of(2) } else { count };
    let words = bench.world.read(bench.unit, registers.table, address, asked);
    let decoded = words.map(|words| registers.codec.decode(&words[..count.into()]));
    // A probe looks for a register that only another device has.
    let sound =
        decoded.as_ref().map_or(signal.name.ends_with("_probe"), |d| *d != Decoded::Implausible);
    assert!(sound, "{} {}: {decoded:?}", profile.name, signal.name);
    decoded.ok()?.value()
}

fn read(bench: &mut Bench, profile: &Profile) -> Vec<Option<Value>> {
    let mut values: Vec<Option<Value>> = Vec::new();
    for signal in &profile.signals {
        values.push(match &signal.origin {
            Origin::Registers(_) => read_signal(bench, profile, signal),
            Origin::Computed { formula, .. } => {
                formula.eval(&|id| values[id].as_ref()?.number(), &[]).map(Value::Number)
            }
        });
    }
    values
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
    for (name, pv_w) in compared().flat_map(|name| [(name, 200.0), (name, 6000.0)]) {
        let profile = Profile::named(name.trim_end_matches("-as-printed")).unwrap();
        let mut bench = bench(name, pv_w);
        let values = read(&mut bench, &profile);
        let number = |id: SignalId| values[id].as_ref()?.number();
        for crate::profile::Check { holds: check, otherwise, .. } in &profile.identity.checks {
            assert!(check.eval(&number, &[]).is_some_and(|x| x != 0.0), "{name}: {otherwise}");
        }
        let mut truths = truths(&bench.world.house, name.starts_with("goodwe"));
        if !name.starts_with("aecc") && name != "eastron-sdm120" {
            let phases = Quantity::PHASES.into_iter().zip(bench.world.house.flows.grid_phases_w);
            truths.extend(phases.map(|(quantity, power_w)| (quantity, power_w, 1.0)));
        }
        truths.retain(|(quantity, ..)| profile.supply(*quantity).is_some());
        assert!(!truths.is_empty(), "{name}");
        for (quantity, truth, tolerance) in truths {
            let read = profile.supply(quantity).unwrap().formula.eval(&number, &[]);
            let near = read.is_some_and(|read| (read - truth).abs() <= tolerance);
            assert!(near, "{name} {quantity:?}: read {read:?}, and it is {truth}");
        }
    }
}

#[test]
fn every_setting_that_a_profile_reads_can_be_written_back() {
    for name in compared() {
        let profile = Profile::named(name.trim_end_matches("-as-printed")).unwrap();
        let mut bench = bench(name, 1000.0);
        let values = read(&mut bench, &profile);
        let settings = profile.signals.iter().zip(&values).filter(|(signal, _)| signal.writable());
        for (signal, value) in settings.filter_map(|(s, value)| Some((s, value.as_ref()?))) {
            let address = address(&mut bench, &profile, signal).unwrap();
            let words = signal.encode(value).unwrap_or_else(|error| panic!("{name}: {error}"));
            let outcome = bench.world.write(bench.unit, 16, address, &words);
            assert_eq!(outcome, Ok(()), "{name} {}", signal.name);
        }
    }
}
