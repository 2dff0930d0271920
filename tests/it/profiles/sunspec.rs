//! SunSpec chains, composed from the offsets of the published models, and Fronius's use of them.

use rustix::process::Signal;
use serde_json::Value;

use super::running::{stored, wait_for_write};
use super::served::Served;
use crate::support::wait_for;

/// Model 1 of the shorter kind, so that the next model is at 40069.
pub const COMMON: &str = r#"
    40000..40500: 0
    40000: 0x5375 0x6E53 1 65
    40004: "Fronius"/16
    40020: "Symo GEN24 10.0"/16
    40044: "1.36.5-1"/8
    40052: "34000001"/16
"#;

/// Model 103, an unknown model, and models 121, 123, 160 and 124.
const INTS: &str = r#"
    40069: 103 50 1875 625 626 624 -2
    40079: 2301 2312 0xFFFF -1 432 1 4998 -2
    40093: 0x0012 0xD687 1
    40100: 4450 0 412 0x8000 0x8000 0x8000 -1 4 0 0 0
    40121: 64999 3 103 50 7
    40126: 121 30 1000
    40148: 1
    40158: 123 24 0 0 1 10000 0 0 0 0
    40181: -2
    40184: 160 88 -2 -1 0 1 0 0 4 0
    40194: 1
    40195: "MPPT 1"/8
    40203: 750 4000 3000 0x0007 0xA120
    40214: 2
    40215: "MPPT 2"/8
    40223: 700 3500 2450 0x0003 0xD090
    40234: 3
    40235: "StCha 3"/8
    40243: 250 4000 1000 0x0001 0x86A0
    40254: 4
    40255: "StDisCha 4"/8
    40263: 0 4000 0 0x0001 0x5F90
    40274: 124 24 5000 100 100 0 0xFFFF 500 6550 0xFFFF 0xFFFF 4 10000 10000 0 0 0 1
    40292: 0 0 0x8000 -2 -2 0x8000 0x8000 -2
    40300: 0xFFFF 0
"#;

/// Model 113, and model 160 with the battery before the strings.
const FLOATS: &str = r#"
    40069: 113 60
    40085: 0x4366 0x4000 0x7FC0 0
    40091: 0x4587 0x0400 0x4247 0xE000
    40101: 0x4B3C 0x609C
    40117: 5 0 0 0x0090
    40131: 160 88 -2 -1 -1 0 0 0 4 0
    40141: 4
    40142: "StDisCha 4"/8
    40150: 300 4000 12005
    40161: 1
    40162: "MPPT 1"/8
    40170: 500 4000 20000
    40181: 3
    40182: "StCha 3"/8
    40201: 2
    40202: "MPPT 2"/8
    40210: 300 4000 12000
    40221: 124 24 5000
    40229: 40
    40247: 0xFFFF 0
"#;

/// Model 701, whose states count from 0, and model 702.
const DER: &str = "
    40069: 701 153 2 1 3
    40079: 250
    40086: 0 50010 0 0 0x0001 0xE240
    40182: -1 -1 -3 1 0 0 0 0
    40224: 702 50 800
    40250: 760
    40269: 1
    40276: 0xFFFF 0
";

const INT_METER: &str = "
    40069: 203 105
    40085: 5001 -2 -7502 -12005 3403 1100 -1
    40107: 0x000A 0x596A
    40115: 0x00BC 0x609C
    40176: 0xFFFF 0
";

const FLOAT_METER: &str = "
    40069: 213 124
    40097: 0xC43B 0x9000 0xC496 0x1000 0x43AA 0x2000 0x42DC 0
    40129: 0x4925 0x96A0
    40137: 0x4B3C 0x609C
    40195: 0xFFFF 0
";

const NIGHT: &str = "40079: 0xFFFF 0xFFFF 0xFFFF -1 0x8000 1 0xFFFF -2\n40093: 0 0\n40107: 0xFFFF";
const NO_BATTERY: &str = "40184: 160 48\n40192: 2\n40234: 124 24 0 0 0 0 0 0 0\n40260: 0xFFFF 0";
const OTHER_MAKE: &str = "40004: \"SMA\"/16\n40020: \"SB3.6-1AV-41\"/16\n";
const EXPORT_LIMIT: &str = "[device.meter]\nbus = \"main\"\nunit = 200\nprofile = \"sunspec\"\nrole = \"grid\"\n[control]\ninverter = \"it\"\nmeter = \"meter\"\n[[control.strategy]]\nplugin = \"export-limit\"\n";
pub const CHARGE: &str = "[battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000\n[control]\ninverter = \"it\"\n[[control.strategy]]\nplugin = \"fixed-power\"\nparams = { battery_w = -2000 }\n";

pub fn gen24() -> String {
    [COMMON, INTS].concat()
}

pub fn other_make() -> String {
    [COMMON, INTS, OTHER_MAKE].concat()
}

/// An inverter at unit 1 and a meter at unit 200, each after model 1.
fn with_meter(profile: &str, inverter: &[&str], meter: &str) -> Option<Served> {
    let (inverter, meter) = (COMMON.to_owned() + &inverter.join("\n"), [COMMON, meter].concat());
    Served::start(profile, &[(1, "holding", &inverter), (200, "holding", &meter)])
}

/// `NAME JSON, …` as pairs.
fn pairs(expected: &str) -> impl Iterator<Item = (&str, Value)> {
    expected.split(',').map(|pair| {
        let (name, value) = pair.trim().split_once(' ').unwrap();
        (name, serde_json::from_str(value).unwrap())
    })
}

#[track_caller]
pub fn assert_reads(device: &Served, expected: &str) {
    let scan = device.read(&[]);
    for (name, value) in pairs(expected) {
        scan.assert(name, value);
    }
}

/// The site signals while `run` runs. Those that must be absent go last.
#[track_caller]
pub fn assert_site(device: &Served, expected: &str) {
    let _daemon = device.folder.start(&["run"]);
    let stored = |name: &str| stored(device, name);
    for (name, value) in pairs(expected) {
        match value.as_f64() {
            Some(value) => assert_eq!(wait_for(name, || stored(name)), value, "{name}"),
            None => assert_eq!(stored(name), None, "{name}"),
        }
    }
}

#[track_caller]
pub fn assert_refuses(device: &Served, signal: &str, value: &str) {
    device.write(&[signal, value]).fails_with(1, &["does not look like"]);
    assert!(device.writes().is_empty());
}

#[test]
fn integers_have_their_own_scale_factors_and_an_unknown_model_is_skipped() {
    let Some(device) = with_meter("sunspec", &[INTS], "") else { return };
    assert_reads(&device, r#"manufacturer "Fronius", firmware "1.36.5-1", rated_w 10000"#);
    assert_reads(&device, "ac_w 4320, l1_a 6.25, l2_v 231.2, l3_v null, frequency_hz 49.98");
    assert_reads(&device, "yield_kwh 12345.67, temp1_c 41.2, temp2_c null, run_state 4");
    assert_reads(&device, "pv1_a 7.5, pv2_v 350, pv2_w 2450, pv1_kwh 5000, pv5_w null");
}

#[test]
fn floats_give_the_same_signals() {
    let Some(device) = with_meter("sunspec", &[FLOATS], "") else { return };
    assert_reads(&device, "ac_w 4320.5, l1_v 230.25, l2_v null, frequency_hz 49.96875");
    assert_reads(&device, "yield_kwh 12345.5, run_state 5, faults 144, rated_w null");
}

#[test]
fn model_701_gives_the_same_signals() {
    let Some(device) = with_meter("sunspec", &[DER], "") else { return };
    assert_reads(&device, "ac_w 2500, frequency_hz 50.01, yield_kwh 123.456, run_state 4");
    assert_reads(&device, "rated_w 7600");
}

#[test]
fn at_night_no_power_is_0_w_and_all_else_is_a_gap() {
    let Some(device) = with_meter("sunspec", &[INTS, NIGHT], "") else { return };
    assert_reads(&device, "ac_w 0, l1_v null, frequency_hz null, yield_kwh null, run_state null");
}

#[test]
fn a_meter_alone_gives_the_grid_and_no_pv() {
    let Some(device) = with_meter("sunspec", &[INT_METER], "") else { return };
    device.configure("sunspec", "role = \"grid\"\n");
    assert_reads(&device, "ac_w null, meter_hz 50.01, export_kwh 678.25, import_kwh 12345.5");
    assert_site(&device, "grid_w -750.2, grid_l2_w 340.3");
}

#[test]
fn a_meter_may_count_export_as_positive() {
    let Some(device) = with_meter("sunspec", &[FLOAT_METER], "") else { return };
    device.configure("sunspec", "role = \"grid\"\noptions = { export_positive = 1 }\n");
    assert_reads(&device, "meter_w -750.25, export_kwh 678.25, import_kwh 12345.5");
    assert_site(&device, "grid_w 750.25, grid_l3_w -110");
}

#[test]
fn a_limit_is_written_by_its_scale_factor_and_taken_back() {
    let Some(device) = with_meter("sunspec", &[INTS], INT_METER) else { return };
    device.configure("sunspec", EXPORT_LIMIT);
    let mut daemon = device.folder.start(&["run"]);
    // 4320 W less the 750.2 W of export is 35.69 % of 10 kW.
    wait_for_write(&device, 40163, &[3569]);
    wait_for_write(&device, 40167, &[1]);
    assert!(daemon.stop(Signal::TERM).success());
    assert_reads(&device, "ac_limit_on 0, ac_limit_pct 100, ac_limit_timeout_s 0");
}

#[test]
fn a_limit_that_reads_0_and_on_at_full_power_is_not_written() {
    let sma = "40163: 0 0xFFFF 0xFFFF 0xFFFF 1";
    let Some(device) = with_meter("sunspec", &[INTS, sma], INT_METER) else { return };
    device.configure("sunspec", EXPORT_LIMIT);
    let mut daemon = device.folder.start(&["run"]);
    daemon.wait_for_log("ac_limit_pct");
    daemon.stop(Signal::TERM);
    assert!(device.writes().is_empty());
}

#[test]
fn a_gen24_has_its_battery_among_the_strings_and_its_meter_at_unit_200() {
    let Some(device) = with_meter("fronius-gen24", &[INTS], INT_METER) else { return };
    assert_reads(&device, "pv_kwh 7500, charge_kwh 1000, discharge_kwh 900, pv3_w null");
    assert_reads(&device, "battery_v 400, battery_a -2.5, max_charge_w 5000, reserve_pct 5");
    assert_site(&device, "pv_w 5450, battery_w -1000, soc_pct 65.5, grid_w -750.2");
}

#[test]
fn a_gen24_in_floats_is_read_whatever_the_order_of_its_strings() {
    let Some(device) = with_meter("fronius-gen24", &[FLOATS], FLOAT_METER) else { return };
    assert_reads(&device, "pv1_w 2000, pv2_w 1200, pv_w 3200, battery_w 1200.5, soc_pct 40");
    assert_reads(&device, "ac_w 4320.5, meter_w -750.25, meter_l1_w -1200.5");
}

#[test]
fn a_gen24_without_a_battery_has_no_charge() {
    let Some(device) = with_meter("fronius-gen24", &[INTS, NO_BATTERY], INT_METER) else { return };
    assert_site(&device, "pv_w 5450, battery_w 0, grid_w -750.2, soc_pct null");
}

#[test]
fn a_battery_by_another_name_is_not_taken_for_pv() {
    let renamed = "40235: \"In\"/8\n40255: \"Out\"/8";
    let Some(device) = with_meter("fronius-gen24", &[INTS, renamed], INT_METER) else { return };
    assert_reads(&device, "pv_w null, battery_w null, ac_w 4320");
}

#[test]
fn a_gen24_charges_by_a_window_in_one_request() {
    let Some(device) = with_meter("fronius-gen24", &[INTS], INT_METER) else { return };
    device.configure("fronius-gen24", CHARGE);
    let mut daemon = device.folder.start(&["run"]);
    // 2000 W is 40 % of WChaMax.
    wait_for_write(&device, 40286, &[0xF060, 4000]);
    assert_eq!(device.writes()[..2], [(40289, vec![60]), (40279, vec![3])]);
    assert!(daemon.stop(Signal::TERM).success());
    assert_reads(&device, "storage_mode 0, charge_rate_pct 100, discharge_rate_pct 100");
}

#[test]
fn another_make_with_model_124_is_not_written_to_as_a_gen24() {
    let Some(device) = with_meter("fronius-gen24", &[INTS, OTHER_MAKE], INT_METER) else { return };
    assert_refuses(&device, "storage_mode", "3");
}
