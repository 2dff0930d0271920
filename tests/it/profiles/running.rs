//! What the profiles make of the rows while `run` runs: site signals, commands and feeds.

use rustix::process::Signal;

use super::bms::PYLONTECH;
use super::meters::{DTSU666, PRO_3EM, SDM120, SDM630};
use super::served::Served;
use super::{aecc, goodwe, wattsonic};
use crate::support::{Process, wait_for, wait_until};

const BATTERY: &str = "[battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000\n";
const METER: &str = "[device.meter]\nbus = \"main\"\nunit = 2\nprofile = \"eastron-sdm630\"\n";
const BMS: &str = "[device.bms]\nbus = \"main\"\nunit = 3\nprofile = \"pylontech-hv\"\n";

/// Without the inverter faults that the rows for reading have.
fn healthy(rows: String) -> String {
    rows + "10112: 0 0 0 0\n10120: 0 0\n18000: 0 0\n"
}

fn fixed_power(params: &str) -> String {
    format!("[[control.strategy]]\nplugin = \"fixed-power\"\nparams = {{ {params} }}\n")
}

fn run(device: &Served, profile: &str, more: &str) -> Process {
    device.configure(profile, more);
    device.folder.start(&["run"])
}

#[track_caller]
pub fn wait_for_write(device: &Served, address: u16, words: &[u16]) {
    wait_until(&format!("{words:?} at {address}"), || {
        device.writes().contains(&(address, words.to_vec()))
    });
}

/// The latest stored value of a site signal.
pub fn stored(device: &Served, name: &str) -> Option<f64> {
    let csv = device.folder.run(&["export"]).stdout;
    let column = csv.lines().next()?.split(',').position(|title| title == name)?;
    csv.lines().rev().find_map(|line| line.split(',').nth(column)?.parse().ok())
}

#[test]
fn site_signals_have_the_sites_signs() {
    let hybrid =
        [("grid_w", 735.0), ("grid_l2_w", -500.0), ("battery_w", -6308.0), ("soc_pct", 65.5)];
    let storage =
        [("grid_w", -1040.0), ("battery_w", -3030.0), ("pv_w", 4000.0), ("inverter_w", -750.0)];
    for (profile, table, rows, expected) in [
        ("wattsonic-ems", "holding", wattsonic::gen2(), &hybrid[..]),
        ("wattsonic-gen3", "holding", wattsonic::gen3(), &hybrid),
        ("wattsonic-v1", "holding", wattsonic::v1(), &hybrid),
        ("aecc-storage", "holding", aecc::shifted(), &storage),
        ("goodwe", "holding", goodwe::basic(), &[("pv_w", 40000.0)]),
        ("goodwe-mt", "holding", goodwe::mt(), &[("pv_w", 70000.0)]),
        ("eastron-sdm630", "input", SDM630.into(), &[("grid_w", -750.25), ("grid_l3_w", 110.0)]),
        ("eastron-sdm120", "input", SDM120.into(), &[("grid_w", -1200.5)]),
        ("chint-dtsu666", "holding", DTSU666.into(), &[("grid_w", -750.2), ("grid_l3_w", 110.0)]),
        ("shelly-pro-3em", "input", PRO_3EM.into(), &[("grid_w", -750.25), ("grid_l3_w", 110.0)]),
    ] {
        let Some(device) = Served::start(profile, &[(1, table, &rows)]) else { return };
        let _daemon = run(&device, profile, "");
        for &(name, value) in expected {
            assert_eq!(wait_for(name, || stored(&device, name)), value, "{name} of {profile}");
        }
    }
}

#[test]
fn wattsonic_battery_command_goes_in_the_order_that_is_enforced() {
    let Some(inverter) = Served::holding("wattsonic-gen3", &healthy(wattsonic::gen3())) else {
        return;
    };
    let control =
        format!("{BATTERY}[control]\ninverter = \"it\"\n{}", fixed_power("battery_w = -2500"));
    let _daemon = run(&inverter, "wattsonic-gen3", &control);
    wait_for_write(&inverter, 50207, &[0xFF06]);
    let writes = inverter.writes();
    let mode = writes.iter().position(|write| *write == (50000, vec![0x0303])).unwrap();
    // 50208 and 50209 share a request, and hold the model's 10 kW.
    let setpoints = [(50210, vec![0]), (50208, vec![1000, 0xFC18]), (50207, vec![0xFF06])];
    assert_eq!(writes[mode + 1..][..3], setpoints);
}

#[test]
fn wattsonic_v1_takes_ac_power_at_50011() {
    let rows = healthy(wattsonic::v1()) + "50010: 0";
    let Some(inverter) = Served::holding("wattsonic-v1", &rows) else { return };
    let control = format!("{BATTERY}[control]\ninverter = \"it\"\n{}", fixed_power("ac_w = 3000"));
    let mut daemon = run(&inverter, "wattsonic-v1", &control);
    wait_for_write(&inverter, 50011, &[300]);
    assert!(daemon.stop(Signal::TERM).success());
    assert!(inverter.writes().contains(&(50010, vec![1])));
    inverter.read(&["ac_mode"]).assert("ac_mode", 0);
}

fn fed_wattsonic(bms_rows: &str) -> Option<(Served, Process)> {
    let rows = healthy(wattsonic::gen2());
    let units = [(1, "holding", &*rows), (2, "input", SDM630), (3, "holding", bms_rows)];
    let inverter = Served::start("wattsonic-ems", &units)?;
    let control =
        "[control]\ninverter = \"it\"\nmeter = \"meter\"\nfeed_meter = true\nfeed_bms = true\n";
    let daemon = run(&inverter, "wattsonic-ems", &[METER, BMS, BATTERY, control].concat());
    Some((inverter, daemon))
}

/// 53500 to 53523: "wattloop", the status, the three codes, and the nine values.
fn bms_feed(status: u16, codes: [u16; 3], values: [u16; 9]) -> Vec<u16> {
    let version = [0x7761, 0x7474, 0x6C6F, 0x6F70, 0, 0, 0, 0];
    [&version[..], &[status, 0, codes[0], 0, codes[1], 0, codes[2]], &values].concat()
}

#[test]
fn wattsonic_is_fed_the_meter_and_a_pylontech_in_one_request_each() {
    let Some((inverter, _daemon)) = fed_wattsonic(PYLONTECH) else { return };
    wait_for_write(&inverter, 25104, &[1, 0, 1201, 0xFFFF, 0xFEAC, 0xFFFF, 0xFF92]);
    // Pylontech's module voltage bits, 13 and 14, are 10 and 11 in table 3.9.
    let values = [4320, 185, 3480, 370, 6400, 9800, 3840, 125, 0xFFE7];
    wait_for_write(&inverter, 53500, &bms_feed(0x0F02, [0, 0x0410, 0x0801], values));
}

#[test]
fn force_charge_is_not_fed_while_charging_is_forbidden() {
    let Some((inverter, _daemon)) = fed_wattsonic(&[PYLONTECH, "0x1138: 1"].concat()) else {
        return;
    };
    let values = [4320, 0, 3480, 370, 6400, 9800, 3840, 125, 0xFFE7];
    wait_for_write(&inverter, 53500, &bms_feed(0x0302, [0, 0x0410, 0x0801], values));
}

#[test]
fn a_bms_in_error_is_fed_as_a_fault_with_zero_limits() {
    let Some((inverter, _daemon)) = fed_wattsonic(&[PYLONTECH, "0x1132: 0x0021"].concat()) else {
        return;
    };
    let values = [4320, 0, 3480, 0, 6400, 9800, 3840, 125, 0xFFE7];
    wait_for_write(&inverter, 53500, &bms_feed(4, [0b1010, 0x0410, 0x0801], values));
}

#[test]
fn a_bms_with_no_values_is_fed_as_a_communication_error() {
    let Some((inverter, _daemon)) = fed_wattsonic("") else { return };
    wait_for_write(&inverter, 53500, &bms_feed(4, [1, 0, 0], [0; 9]));
}

#[test]
fn aecc_is_fed_export_only_as_its_option_says() {
    let rows = aecc::shifted();
    let control = "[control]\ninverter = \"it\"\nmeter = \"meter\"\nfeed_meter = true\n";
    let importing = [SDM630, "0x0C: 0x44FA 0"].concat();
    // The phases sum to -751 W, or to 2450 W with 2000 W on the first.
    for (option, meter, word) in [(1, SDM630, 0xFD11), (0, &importing, 2450), (0, SDM630, 0)] {
        let Some(inverter) =
            Served::start("aecc-storage", &[(1, "holding", &rows), (2, "input", meter)])
        else {
            return;
        };
        let options = format!("options = {{ export_encoding = {option} }}\n");
        let _daemon = run(&inverter, "aecc-storage", &[&options, METER, BATTERY, control].concat());
        wait_for("the meter's value", || stored(&inverter, "grid_w"));
        let before = inverter.writes().len();
        wait_until("two more feeds", || inverter.writes().len() >= before + 2);
        wait_for_write(&inverter, 0xA08B, &[word]);
        assert!(inverter.writes().iter().all(|(_, words)| words == &[word] || words == &[0]));
    }
}

#[test]
fn aecc_charges_from_the_mains_by_a_current_cap() {
    let rows = aecc::shifted() + "0x753D: 0\n0x7540: 0\n0x75A5: 0 0 0 0 0";
    let Some(inverter) = Served::holding("aecc-storage", &rows) else { return };
    let control = format!("{BATTERY}[control]\ninverter = \"it\"\n{}", fixed_power("ac_w = -2840"));
    let _daemon = run(&inverter, "aecc-storage", &control);
    // 2840 W at 56.8 V is 50 A.
    wait_for_write(&inverter, 0xA031, &[500]);
    wait_for_write(&inverter, 0xA03F, &[0]);
}

#[test]
fn goodwe_is_curtailed_in_percent_and_released_at_100() {
    let rows = goodwe::basic() + "0x0220: 0 0";
    let units = [(1, "holding", &*rows), (2, "input", SDM630)];
    let Some(inverter) = Served::start("goodwe", &units) else { return };
    let control = "[control]\ninverter = \"it\"\nmeter = \"meter\"\n[[control.strategy]]\nplugin = \"export-limit\"\n";
    let mut daemon = run(&inverter, "goodwe", &["rated_w = 50000\n", METER, control].concat());
    // 40 kW less the 750 W of export is 78.5 % of the rating.
    wait_for_write(&inverter, 0x0100, &[78]);
    assert!(daemon.stop(Signal::TERM).success());
    assert_eq!(inverter.writes().last(), Some(&(0x0100, vec![100])));
}
