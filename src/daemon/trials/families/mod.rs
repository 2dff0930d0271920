//! The seeded trials for every family but the first. A seed draws a family, a site and its faults.
//!
//! `WATTLOOP_SEEDS=0..220 cargo test --release --lib long_families -- --ignored` runs a day for each.

mod checkers;
mod following;
mod prices;
pub mod table;

use std::time::Duration;

use self::checkers::Checkers;
use self::table::{Control, Family, HYBRIDS, ROOFS};
use super::fault_injector::FaultInjector;
use super::faults::Fault;
use super::rig::Rig;
use super::site::{INVERTER, ROOF, Scenario};
use super::{DAY, long_run, trials};

/// The site file of an inverter with its own meter.
pub fn site_file(profile: &str, is_tcp: bool, more: &str) -> String {
    let poll = r#"poll = { fast = "10s", normal = "1m", slow = "5m" }"#;
    // A SolarEdge only tells its rating where dynamic power control is set up.
    let rated = if profile == "solaredge" { "rated_w = 10000," } else { "" };
    format!(
        "bus.main.{} = 'main'\n\
         device.inverter = {{ bus = 'main', unit = {INVERTER}, profile = '{profile}', {rated} {poll} }}\n{more}",
        if is_tcp { "tcp" } else { "serial" }
    )
}

fn drawn(seed: u64) -> (Family, Scenario) {
    let family = HYBRIDS[seed as usize % HYBRIDS.len()].clone();
    let usual = Scenario::drawn(seed + 2);
    let has_serial_port = ["goodwe", "deye"].iter().any(|make| family.model.starts_with(make));
    let is_tcp = usual.is_tcp || !has_serial_port;
    let scenario = Scenario {
        seed,
        is_tcp,
        cycle: usual
            .cycle
            .clamp(Duration::from_secs(if is_tcp { 1 } else { 2 }), Duration::from_secs(5)),
        has_bms: false,
        has_virtual_meter: false,
        takes_ac: false,
        ramp_w_per_s: None,
        budget: usual.budget.max(48),
        charge_cap_a: 1000.0,
        ..usual
    };
    (family, scenario)
}

fn rig(family: &Family, scenario: &Scenario) -> Rig {
    let Scenario { max_charge_w, max_discharge_w, soc_pct: [floor, ceiling], budget, .. } =
        scenario;
    let key = |name: &str, value: Option<f64>| {
        value.map_or(String::new(), |value| format!("{name} = {value}"))
    };
    let mut world = scenario.world();
    world.add(family.model, Some(INVERTER)).unwrap();
    let (mut roof, mut curtail) = (String::new(), "");
    if scenario.has_roof {
        let (model, profile) = ROOFS[scenario.seed as usize % ROOFS.len()];
        world.add(model, Some(ROOF)).unwrap();
        roof = format!(
            "device.roof = {{ bus = 'main', unit = {ROOF}, profile = '{profile}', poll = {{ fast = '10s', normal = '1m', slow = '5m' }} }}"
        );
        curtail = "curtail = 'roof'";
    }
    let follow = if scenario.meter_has_own_bus && family.control != Control::Caps {
        "follow = 'setpoint'"
    } else {
        ""
    };
    let more = format!(
        "{roof}
        battery = {{ capacity_kwh = 10, max_charge_w = {max_charge_w}, max_discharge_w = {max_discharge_w}, min_soc_pct = {floor}, max_soc_pct = {ceiling} }}
        [grid]
        {}
        {}
        [control]
        inverter = 'inverter'
        cycle = '{}s'
        flash_writes_per_day = {budget}
        {follow}
        {curtail}",
        key("max_import_w", scenario.max_import_w),
        key("max_export_w", scenario.max_export_w),
        scenario.cycle.as_secs(),
    );
    scenario.started(&site_file(family.profile, scenario.is_tcp, &more), world)
}

fn faults(scenario: &Scenario) -> Vec<Fault> {
    use Fault::*;
    let line = if scenario.is_tcp { DroppedConnection } else { NoisyLine };
    let mut faults = vec![
        line,
        Silent(INVERTER),
        PowerCycle,
        OtherInverter,
        RefusedWrites,
        BusyOnce,
        Busy,
        LateWrites,
        Strategy(0),
        Strategy(1),
        FullDisk,
        ClockStep,
        Killed,
        Killed,
        Killed,
        Stopped,
        Meddling,
        Override,
        ColdBattery,
    ];
    faults.extend([Resume; 6]);
    faults.extend(scenario.has_roof.then_some(Silent(ROOF)));
    faults
}

fn trial(seed: u64, length: Duration, narrate: bool) -> f64 {
    let (family, scenario) = drawn(seed);
    let mut rig = rig(&family, &scenario);
    rig.narrates = narrate;
    let mut checkers = Checkers::new(family, &scenario, &mut rig);
    FaultInjector::new(&scenario, faults(&scenario)).run(length, &mut rig, &mut checkers);
    checkers.forced_share(&rig)
}

#[test]
fn hours_of_faults_break_no_promise_in_any_family() {
    trials(trial, 0..22, DAY / 24, 1);
}

#[test]
#[ignore = "takes minutes"]
fn long_families() {
    long_run(trial, "0..220");
}
