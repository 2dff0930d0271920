//! Tables 3.1 to 3.9 of the EMS protocol 00.03.02, and the tables of version 00.01.

use serde_json::Value;

use super::served::{Served, number};
use crate::support::wait_until;

const COMMON: &str = r#"
    10000: "A112200100230045"/8 -> serial_number "A112200100230045"
    10008: 0x1E04 -> model 7684
    10011: 0x0102 0x0304 -> firmware_version "1.2.3.4"
    10100: 0x1806 -> time_year_month 6150
    10101: 0x0F0C -> time_day_hour 3852
    10102: 0x1E2D -> time_minute_second 7725
    10104: 11 -> grid_code 11
    10105: 2 -> run_state 2
    10112: 0 0x0101 -> faults1 257
    10114: 0 0x0080 -> faults2 128
    10120: 0 0x0400 -> faults3 1024
    10994: 0xFFFF 0xFB2E -> meter_l1_w -1234
    10996: 0 500 -> meter_l2_w 500
    10998: 0xFFFF 0xFFFF -> meter_l3_w -1
    11000: 0xFFFF 0xFD21 -> meter_w -735
    11002: 0x0001 0xE240 -> meter_export_kwh 1234.56
    11004: 0x000F 0x4240 -> meter_import_kwh 10000
    11006: 4001 -> l1_l2_v 400.1
    11007: 4002 -> l2_l3_v 400.2
    11008: 4003 -> l3_l1_v 400.3
    11009: 2301 -> l1_v 230.1
    11010: 51 -> l1_a 5.1
    11011: 2302 -> l2_v 230.2
    11012: 52 -> l2_a 5.2
    11013: 2303 -> l3_v 230.3
    11014: 53 -> l3_a 5.3
    11015: 4998 -> frequency_hz 49.98
    11016: 0xFFFF 0xF830 -> ac_w -2000
    11018: 0 187 -> yield_today_kwh 18.7
    11020: 0x0001 0x0000 -> yield_kwh 6553.6
    11022: 0 8760 -> run_time_h 8760
    11028: 0 4321 -> pv_w 4321
    11032: -55 -> temp1_c -5.5
    11033: 402 -> temp2_c 40.2
    11034: 403 -> temp3_c 40.3
    11035: 404 -> temp4_c 40.4
    11038: 6001 -> pv1_v 600.1
    11039: 41 -> pv1_a 4.1
    11040: 5002 -> pv2_v 500.2
    11041: 37 -> pv2_a 3.7
    11062: 0 2460 -> pv1_w 2460
    11064: 0 1861 -> pv2_w 1861
    18000: 0 4 -> arm_faults 4
    20000: 0x1806 -> clock_year_month 6150
    20001: 0x0F0C -> clock_day_hour 3852
    20002: 0x1E2D -> clock_minute_second 7725
    25100: 1 -> export_limit_enabled 1
    25103: 700 -> export_limit_pct 70
    50000: 0x0102 -> work_mode 258
    50001: 1 -> backup_enabled 1
    50004: 2300 -> off_grid_v 230
    50005: 5000 -> off_grid_hz 50
    50006: 0 -> asymmetric_output_enabled 0
    50007: 1 -> peak_shaving_enabled 1
    50009: 173 -> max_grid_va 17300
    52502: 1 -> on_grid_soc_protection 1
    52503: 105
    52504: 0 -> off_grid_soc_protection 0
    52505: 55
"#;

const STORAGE: &str = "
    40200: 2291 -> backup_l1_v 229.1
    40201: 11 -> backup_l1_a 1.1
    40202: 5001 -> backup_l1_hz 50.01
    40204: 0 251 -> backup_l1_w 251
    40210: 2292 -> backup_l2_v 229.2
    40211: 12 -> backup_l2_a 1.2
    40212: 5002 -> backup_l2_hz 50.02
    40214: 0 252 -> backup_l2_w 252
    40220: 2293 -> backup_l3_v 229.3
    40221: 13 -> backup_l3_a 1.3
    40222: 5003 -> backup_l3_hz 50.03
    40224: 0xFFFF 0xFFFD -> backup_l3_w -3
    40230: 0 500 -> backup_w 500
    40236: 0xFFFF 0xFD44 -> l1_w -700
    40242: 0xFFFF 0xFD76 -> l2_w -650
    40248: 0 20 -> l3_w 20
    40254: 4096 -> battery_v 409.6
    40255: -154 -> battery_a -15.4
    40256: 1 -> battery_mode 1
    40258: 0xFFFF 0xE75C -> battery_w -6308
    41000: 10 -> export_today_kwh 1
    41001: 21 -> import_today_kwh 2.1
    41002: 32 -> backup_today_kwh 3.2
    41003: 43 -> charge_today_kwh 4.3
    41004: 54 -> discharge_today_kwh 5.4
    41005: 65 -> pv_today_kwh 6.5
    41006: 76 -> load_today_kwh 7.6
    41008: 87 -> ac_input_today_kwh 8.7
    41102: 1 1 -> export_kwh 6553.7
    41104: 1 2 -> import_kwh 6553.8
    41106: 1 3 -> backup_kwh 6553.9
    41108: 1 4 -> charge_kwh 6554
    41110: 1 5 -> discharge_kwh 6554.1
    41112: 1 6 -> pv_kwh 6554.2
    41114: 1 7 -> load_kwh 6554.3
    41118: 1 8 -> ac_input_kwh 6554.4
    42003: 103 -> bms_software_version 103
    42004: 104 -> bms_hardware_version 104
    42005: 250 -> charge_limit_a 25
    42006: 375 -> discharge_limit_a 37.5
    43000: 6550 -> soc_pct 65.5
    43001: 9900 -> soh_pct 99
    43002: 1 -> bms_status 1
    43003: -32 -> battery_temp_c -3.2
    43008: 8 -> cell_max_temp_id 8
    43009: 15 -> cell_max_temp_c 1.5
    43010: 10 -> cell_min_temp_id 10
    43011: -48 -> cell_min_temp_c -4.8
    43012: 12 -> cell_max_v_id 12
    43013: 3345 -> cell_max_v 3.345
    43014: 14 -> cell_min_v_id 14
    43015: 3301 -> cell_min_v 3.301
    43016: 1 0 -> bms_error_code 65536
    43018: 0 16 -> bms_warning_code 16
";

const BATTERY_INFO: &str = "
    42000: 10 -> battery_type 10
    42001: 2 -> battery_strings 2
    42002: 3 -> battery_protocol 3
";

const EMS: &str = "
    25104..25110: 0
    53500..53523: 0
    53006..53048: 0
    50202: 2 -> ac_mode 2
    50203: -150 -> ac_setpoint_w -1500
    50204: 41 -> l1_setpoint_w 410
    50205: -42 -> l2_setpoint_w -420
    50206: 43 -> l3_setpoint_w 430
    50207: -100 -> battery_setpoint_w -1000
    50208: 1000 -> ac_upper_w 10000
    50209: -50 -> ac_lower_w -500
    50210: 1 -> power_priority 1
    50211: 800 -> pv_limit_w 8000
    52500: 10 -> battery_config 10
    53006: 0x21 -> periods_enabled 33
    53007: 1 -> period1_mode 1
    53008: 1 -> period1_charge_source 1
    53010: 505 -> period1_power_pct 50.5
    53012: 0x021E -> period1_start 542
    53013: 0x0500 -> period1_stop 1280
    53042: 2 -> period6_mode 2
    53043: 0 -> period6_charge_source 0
    53045: 1000 -> period6_power_pct 100
    53047: 0x1100 -> period6_start 4352
    53048: 0x173B -> period6_stop 5947
";

const V1: &str = "
    50010: 1 -> ac_mode 1
    50011: -150 -> ac_setpoint_w -1500
    50012: 41 -> l1_setpoint_w 410
    50013: -42 -> l2_setpoint_w -420
    50014: 43 -> l3_setpoint_w 430
    53000: 0x021E -> charge_start 542
    53001: 0x0500 -> charge_stop 1280
    53002: 505 -> charge_power_pct 50.5
    53003: 0x1100 -> discharge_start 4352
    53004: 0x173B -> discharge_stop 5947
    53005: 1000 -> discharge_power_pct 100
";

/// From Solinteg's table V00.03.
const GEN3_ONLY: &str = "
    10008: 0x1E09 -> model 7689
    18000: 0 8 -> arm_faults 8
    25103: -50 -> export_limit_pct -5
    33020: 4320 -> charge_limit_v 432
    33021: 185 -> bms_charge_limit_a 18.5
    33022: 3480 -> discharge_limit_v 348
    33023: 370 -> bms_discharge_limit_a 37
    50000: 0x0400 -> work_mode 1024
    50010: 2 -> parallel_role 2
    50011: 1 -> neutral_earth_check 1
    52500: 13 -> battery_config 13
    52501: 0 -> battery_protocol_setting 0
";

const GEN3_GRID_CODE: &str = "
    25120: -950 -> fixed_power_factor -0.95
    28006: 2645 -> grid_max_v 264.5
    28013: 10 -> grid_min_hz_periods 10
    28102: 2530 -> grid_mean_max_v 253
";

pub fn gen2() -> String {
    [COMMON, STORAGE, BATTERY_INFO, EMS].concat()
}

pub fn v1() -> String {
    [COMMON, STORAGE, V1].concat()
}

pub fn gen3() -> String {
    let lowered = |row: &str| {
        row.split_once(':').map(|(at, rest)| format!("{}:{rest}\n", number(at) - 10000))
    };
    let storage: String = STORAGE.lines().chain(BATTERY_INFO.lines()).filter_map(lowered).collect();
    [COMMON, &storage, EMS].concat()
}

#[test]
fn ems_profile_reads_every_row() {
    let Some(inverter) = Served::holding("wattsonic-ems", &gen2()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&gen2());
    scan.assert("on_grid_dod_pct", 10.5);
    scan.assert("off_grid_dod_pct", 5.5);
    for period in [53014, 53021, 53028, 53035] {
        scan.assert_a_value_at_each([0, 1, 3, 5, 6].map(|offset| period + offset));
    }
}

#[test]
fn v1_profile_reads_every_row() {
    let Some(inverter) = Served::holding("wattsonic-v1", &v1()) else { return };
    inverter.read(&[]).assert_rows(&v1());
}

#[test]
fn gen3_profile_reads_the_storage_blocks_ten_thousand_lower() {
    let Some(inverter) = Served::holding("wattsonic-gen3", &gen3()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&gen3());
    assert_eq!(scan.signal("soc_pct")["address"], 33000);
    scan.assert("on_grid_min_soc_pct", 10.5);
    scan.assert("off_grid_min_soc_pct", 5.5);
}

#[test]
fn gen3_profile_has_the_rows_that_gen2_lacks() {
    let rows = gen3() + GEN3_ONLY + GEN3_GRID_CODE;
    let Some(inverter) = Served::holding("wattsonic-gen3", &rows) else { return };
    inverter.read(&[]).assert_rows(GEN3_ONLY);
    let asked = ["fixed_power_factor", "grid_max_v", "grid_min_hz_periods", "grid_mean_max_v"];
    inverter.read(&asked).assert_rows(GEN3_GRID_CODE);
    inverter.write(&["grid_max_v", "260"]).fails_with(2, &["--allow-protected"]);
    inverter.write(&["work_mode", "feed-in"]).success();
    assert_eq!(inverter.writes(), [(50000, vec![0x0105])]);
}

#[test]
fn gen3_bounds_its_ac_power_by_its_own_model_table() {
    let control = "[battery]\ncapacity_kwh = 10\nmax_charge_w = 2000\nmax_discharge_w = 2000\n\
        [control]\ninverter = \"it\"\n\
        [[control.strategy]]\nplugin = \"fixed-power\"\nparams = { battery_w = -1000 }\n";
    for (model, tens_of_watts) in [(0x1E09, 2000_u16), (0x1F00, 300), (0x2004, 5000)] {
        let rows = format!("{}10008: {model}\n10112: 0 0 0 0\n10120: 0 0\n18000: 0 0", gen3());
        let Some(inverter) = Served::holding("wattsonic-gen3", &rows) else { return };
        inverter.configure("wattsonic-gen3", control);
        let _daemon = inverter.folder.start(&["run"]);
        let limits = (50208, vec![tens_of_watts, tens_of_watts.wrapping_neg()]);
        wait_until("the rating as the AC limits", || inverter.writes().contains(&limits));
    }
}

#[test]
fn all_ones_loses_only_its_own_signal() {
    let rows = gen2() + "41002: 0xFFFF\n41106: 0xFFFF 0xFFFF\n10120: 0xFFFF 0xFFFF";
    let Some(inverter) = Served::holding("wattsonic-ems", &rows) else { return };
    let scan = inverter.read(&[]);
    for name in ["backup_today_kwh", "backup_kwh", "faults3"] {
        scan.assert(name, Value::Null);
    }
    scan.assert("charge_today_kwh", 4.3);
    scan.assert("charge_kwh", 6554);
}

#[test]
fn settings_are_written_in_the_vendors_counts() {
    let Some(inverter) = Served::holding("wattsonic-ems", &gen2()) else { return };
    inverter.write(&["battery_setpoint_w", "-2500"]).success();
    inverter.write(&["export_limit_pct", "60.3"]).success();
    assert_eq!(inverter.writes(), [(50207, vec![0xFF06]), (25103, vec![603])]);
}

#[test]
fn v1_never_writes_to_what_may_be_a_gen3() {
    // A Gen3 answers at 50010 too, and may answer 0 at Gen2's addresses.
    for soc in ["33000: 6550\n43000: 0", "33000: 0\n43000: 0", "33000: 6550"] {
        let rows = [COMMON, V1, soc].concat();
        let Some(inverter) = Served::holding("wattsonic-v1", &rows) else { return };
        inverter.write(&["ac_mode", "2"]).fails_with(1, &["33000"]);
        assert_eq!(inverter.writes(), []);
    }
}

#[test]
fn v1_writes_to_a_gen2_that_answers_zero_at_the_gen3_address() {
    let Some(inverter) = Served::holding("wattsonic-v1", &(v1() + "33000: 0")) else { return };
    inverter.write(&["ac_setpoint_w", "1230"]).success();
    assert_eq!(inverter.writes(), [(50011, vec![123])]);
}

#[test]
fn the_wrong_generations_profile_names_the_right_one() {
    for (rows, wrong, right) in [
        (gen2(), "wattsonic-gen3", "wattsonic-ems"),
        (gen3() + "43000: 0", "wattsonic-ems", "wattsonic-gen3"),
        (v1(), "wattsonic-ems", "wattsonic-v1"),
    ] {
        let Some(inverter) = Served::holding(wrong, &rows) else { return };
        inverter.write(&["export_limit_pct", "50"]).fails_with(1, &[&format!("try {right}")]);
        assert_eq!(inverter.writes(), []);
    }
}
