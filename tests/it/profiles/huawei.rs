//! The SUN2000's registers, with the types and gains that huawei-solar gives them.

use rustix::process::Signal;

use super::running::wait_for_write;
use super::served::Served;
use super::sunspec::{CHARGE, assert_reads, assert_refuses, assert_site};

pub const INVERTER: &str = r#"
    30000..30082: 0
    32000..32115: 0
    30000: "SUN2000-10KTL-M1"/15 -> model "SUN2000-10KTL-M1"
    30015: "HV0000000002"/10 -> serial_number "HV0000000002"
    30071: 2 -> string_count 2
    30073: 0 10000 -> rated_w 10000
    32016: 4005 -> pv1_v 400.5
    32019: 512 -> pv2_a 5.12
    32064: 0 5500 -> pv_w 5500
    32066: 3990 4000 4010 2301 2302 2303
    32072: 0 5751 -> l1_a 5.751
    32080: 0 3950 -> ac_w 3950
    32085: 4998 -> frequency_hz 49.98
    32087: -25 -> temp1_c -2.5
    32089: 0x0200 -> run_state 512
    32106: 0x0012 0xD687 -> yield_kwh 12345.67
    32108: 0x0013 0xD620 -> pv_kwh 13000
    40126: 0 11000 -> ac_limit_w 11000
"#;

const METER: &str = "
    37100..37137: 0
    37100: 1
    37113: 0xFFFF 0xFD12
    37119: 0xFFFE 0xF70F 0x0001 0xE240
    37125: 1
    37132: 0xFFFF 0xFB50 0 340 0 110
";

const BATTERY: &str = "
    37022: 215
    37046: 0 5000 0 5000
    37758..37783: 0
    37758: 0 10000 655 0 2 7500 20 0 1500
    37780: 0x0001 0x86A0 0x0001 0x5F90
    47000: 2
    47083..47100: 0
    47087: 1
    47246: 1 0 0 0 0
";

const ZEROS: &str = "37022..37137: 0\n37758..37783: 0\n47000: 0";

fn serve(rows: &[&str]) -> Option<Served> {
    Served::holding("huawei-sun2000", &rows.join("\n"))
}

#[test]
fn the_table_is_read_and_the_site_has_its_own_signs() {
    let Some(device) = serve(&[INVERTER, METER, BATTERY]) else { return };
    device.read(&[]).assert_rows(INVERTER);
    assert_reads(&device, "l1_v 230.1, pv3_v null, export_kwh 678.25, import_kwh 1234.56");
    assert_reads(&device, "battery_temp_c 21.5, charge_kwh 1000, discharge_kwh 900");
    assert_site(&device, "grid_w 750, grid_l2_w -340, battery_w -1500, soc_pct 65.5, pv_w 5500");
}

#[test]
fn a_refused_meter_and_battery_are_absent() {
    let Some(device) = serve(&[INVERTER]) else { return };
    assert_site(&device, "pv_w 5500, battery_w 0, grid_w null, soc_pct null");
}

#[test]
fn a_meter_and_a_battery_of_zeros_are_absent() {
    let Some(device) = serve(&[INVERTER, ZEROS]) else { return };
    assert_reads(&device, "meter_w null, import_kwh null, soc_pct null, battery_temp_c null");
    assert_site(&device, "pv_w 5500, battery_w 0, grid_w null, soc_pct null");
}

#[test]
fn a_battery_that_is_set_up_and_refused_is_a_gap() {
    let Some(device) = serve(&[INVERTER, "47000: 1"]) else { return };
    assert_reads(&device, "battery_w null");
}

#[test]
fn the_largest_number_is_no_value() {
    let none = "37113: 0x7FFF 0xFFFF\n37760: 0xFFFF\n37765: 0x7FFF 0xFFFF\n32087: 0x7FFF";
    let Some(device) = serve(&[INVERTER, METER, BATTERY, none]) else { return };
    assert_reads(&device, "meter_w null, soc_pct null, battery_w null, temp1_c null");
}

#[test]
fn a_single_phase_has_one_voltage_and_no_phase_powers() {
    let Some(device) = serve(&[INVERTER, METER, "32066: 2315 0 0\n37125: 0"]) else { return };
    assert_reads(&device, "l1_v 231.5, l2_v null, meter_w -750, meter_l1_w null");
}

#[test]
fn a_forced_charge_has_its_time_first() {
    let Some(device) = serve(&[INVERTER, METER, BATTERY]) else { return };
    device.configure("huawei-sun2000", CHARGE);
    let mut daemon = device.folder.start(&["run"]);
    wait_for_write(&device, 47247, &[0, 2000, 0, 0]);
    assert_eq!(device.writes()[..2], [(47083, vec![1]), (47246, vec![0])]);
    assert!(daemon.stop(Signal::TERM).success());
    assert_reads(&device, "forced_mode 0, forced_charge_w 0");
}

#[test]
fn an_emma_is_not_written_to() {
    let Some(device) = serve(&[INVERTER, BATTERY, "30000: \"SmartHEMS\"/15"]) else { return };
    assert_refuses(&device, "forced_mode", "1");
}
