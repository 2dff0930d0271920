//! What is stored of refused, impossible and jumping values.

use rustix::process::Signal;

use crate::control::rig::*;
use crate::support::wait_until;

fn let_polls_pass(rig: &Rig, address: u16, count: usize) {
    let covers = |request: &&serde_json::Value| {
        let [first, length] = ["address", "count"].map(|key| request[key].as_u64().unwrap());
        (first..first + length).contains(&address.into()) && request["exception"].is_null()
    };
    let reads = || rig.simulator.requests().iter().filter(covers).count();
    let before = reads();
    wait_until("some polls", || reads() >= before + count);
}

#[test]
fn a_refused_address_costs_one_signal_and_is_not_asked_for_again() {
    let mut rig = Rig::wattsonic(QUICK_POLLS);
    rig.simulator.send("refuse 11015");
    rig.start().daemon().wait_for_log("it refuses frequency_hz at 11015");
    let_polls_pass(&rig, 11014, 3);
    let refusals = || rig.simulator.requests().iter().filter(|r| r["exception"] == 2).count();
    let before = refusals();
    let_polls_pass(&rig, 11014, 4);
    assert_eq!(refusals(), before);
    rig.stop();
    assert_eq!(rig.exported("--device inverter", "frequency_hz"), [0.0; 0]);
    assert!(rig.exported("--device inverter", "ac_w").contains(&1000.0));
}

#[test]
fn an_impossible_value_is_dropped_and_counted_and_faults_are_events() {
    let mut rig = Rig::wattsonic(QUICK_POLLS);
    rig.simulator.send("pin 43000 25000");
    rig.start().daemon().wait_for_log("soc_pct: an impossible value was dropped");
    rig.simulator.send("fault 1");
    let status = rig.shows("/devices/0/faults/0", "mains lost");
    assert!(status["devices"][0]["errors"]["implausible"].as_u64().unwrap() >= 1);
    rig.simulator.send("mend");
    rig.daemon().wait_for_log("fault cleared: mains lost");
    let_polls_pass(&rig, 43000, 2);
    rig.stop();
    let stored = rig.exported("--measurement site", "soc_pct");
    assert!(!stored.is_empty() && stored.iter().all(|soc| (45.0..=50.0).contains(soc)));
    let events = rig.run("export --measurement event").success();
    assert_eq!(events.matches("mains lost").count(), 2, "{events}");
}

#[test]
fn energy_totals_ignore_a_dip_and_go_on_across_a_stop_and_a_kill() {
    const IMPORT: &str = "/signals/import_kwh/value";
    let mut rig = Rig::wattsonic(QUICK_POLLS);
    // The low word of the meter's lifetime import, in 0.01 kWh.
    let count = |rig: &Rig, word: u16| rig.simulator.send(&format!("pin 11005 {word}"));
    rig.simulator.send("pin 11004 0");
    count(&rig, 10_000);
    rig.start().shows(IMPORT, 0.0);
    count(&rig, 0);
    let_polls_pass(&rig, 11005, 2);
    count(&rig, 10_050);
    rig.shows(IMPORT, 0.5);
    rig.stop();
    count(&rig, 10_250);
    rig.start().shows(IMPORT, 2.5);
    rig.signal_and_wait(Signal::KILL);
    count(&rig, 10_300);
    rig.start().shows(IMPORT, 3.0);
    rig.stop();
    let totals = rig.exported("--measurement site", "import_kwh");
    assert!(totals.is_sorted() && totals.last() == Some(&3.0), "{totals:?}");
    assert!(!rig.exported("--device inverter", "meter_import_kwh").contains(&0.0));
}
