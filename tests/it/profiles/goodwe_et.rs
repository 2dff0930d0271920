//! GoodWe's hybrid map, from 35000.

use serde_json::Value;

use super::served::Served;

pub const ET: &str = r#"
    35000..35032: 0
    35100..35224: 0
    36000..36044: 0
    37000..37023: 0
    35001: 10000 -> rated_w 10000
    35003: "9010KETU000W0001"/8 -> serial_number "9010KETU000W0001"
    35011: "GW10K-ET"/5 -> model "GW10K-ET"
    35103: 3326 -> pv1_v 332.6
    35105: 0 1695 -> pv1_w 1695
    35108: 53 -> pv2_a 5.3
    35109: 0 1761 -> pv2_w 1761
    35111: 0xFFFF -> pv3_v null
    35113: 0xFFFF 0xFFFF -> pv3_w 0
    35123: 4999 -> frequency_hz 49.99
    35131: 2411 -> l3_v 241.1
    35135: -206 -> l3_w -206
    35137: 0xFFFF -831
    35139: 0xFFFF -164
    35176: 587 -> temp1_c 58.7
    35180: 2542 -> battery_v 254.2
    35181: -98 -> battery_a -9.8
    35182: 0xFFFF 0xF630 -> battery_w -2512
    35187: 1 -> run_state 1
    35189: 0x0010 0 -> faults 1048576
    35191: 1 0xE240 -> pv_kwh 12345.6
    35206: 0 27581 -> charge_kwh 2758.1
    35209: 0 24421 -> discharge_kwh 2442.1
    36004: 1 -> meter_state 1
    36006: -46 -> meter_l2_w -46
    36015: 0x4925 0x96A0 0x4B3C 0x609C
    37003: 350 25 30
    37006: 2 -> bms_faults 65538
    37007: 68
    37008: 99 -> soh_pct 99
    37012: 1
    47509: 0 10000 1 0
"#;

#[test]
fn et_profile_reads_every_row() {
    let Some(inverter) = Served::holding("goodwe-et", ET) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(ET);
    scan.assert("pv_w", 3456);
    scan.assert("ac_w", -831);
    scan.assert("meter_w", -164);
    scan.assert("soc_pct", 68);
    scan.assert("battery_temp_c", 35);
    scan.assert("charge_limit_a", 25);
    scan.assert("export_kwh", 678.25);
    scan.assert("import_kwh", 12345.5);
    assert!(inverter.init().contains("Found goodwe-et at unit 1"));
}

/// Rows that replace some of `ET`, and a signal's value then.
const CASES: [(&str, &str, Option<f64>); 9] = [
    // An EH leaves the high word at 0, while a large model needs it.
    ("35139: 0 -164", "meter_w", Some(-164.0)),
    ("35137: 0 -831", "ac_w", Some(-831.0)),
    ("35139: 0xFFFF 25536", "meter_w", Some(-40000.0)),
    ("35001: 50000\n35139: 0 40000", "meter_w", Some(40000.0)),
    ("35001: 50000\n35137: 0 40000", "ac_w", Some(40000.0)),
    ("36015: 0 0 0 0\n36104..36123: 0\n36120: 0 0 1 0xE240", "import_kwh", Some(1234.56)),
    ("37000..37023: 0", "soc_pct", None),
    ("37000..37023: 0", "discharge_limit_a", None),
    // A full battery's limit is a true 0.
    ("37004: 0", "charge_limit_a", Some(0.0)),
];

#[test]
fn each_firmwares_words_give_the_right_value_or_none() {
    for (rows, name, value) in CASES {
        let Some(inverter) = Served::holding("goodwe-et", &[ET, rows].concat()) else { return };
        inverter.read(&[]).assert(name, value.map_or(Value::Null, Value::from));
    }
}

#[test]
fn only_a_hybrid_is_written_to() {
    let Some(inverter) = Served::holding("goodwe-et", ET) else { return };
    inverter.write(&["export_limit_w", "4200"]).success();
    assert_eq!(inverter.writes(), [(47510, vec![4200])]);

    let rows = [ET, "35003: \"5017KDTT00BW0001\"/8"].concat();
    let Some(other) = Served::holding("goodwe-et", &rows) else { return };
    other.write(&["export_limit_w", "4200"]).fails_with(1, &["try goodwe-dt"]);
    assert_eq!(other.writes(), []);
}
