//! Sungrow's hybrid map, at wire addresses. The low word comes first.

use serde_json::Value;

use super::served::Served;

pub const SH: &str = r#"
    4949..5035: 0
    5600..5638: 0
    12999..13078: 0
    4989: "A2300000001"/10 -> serial_number "A2300000001"
    4999: 0x0E03 -> model_code 3587
    5000: 100 -> rated_w 10000
    5007: -39 -> temp1_c -3.9
    5012: 4105 -> pv2_v 410.5
    5014: 0xFFFF -> pv3_v null
    5016: 4321 0 -> pv_w 4321
    5020: 2305 -> l3_v 230.5
    5035: 499
    5604: -77 0xFFFF -> meter_l2_w -77
    5606: 0xFFFF 0x7FFF -> meter_l3_w null
    5634: 30 25
    12999: 0x40 -> run_state 64
    13000: 4 -> power_flow 4
    13002: 17728 5 -> pv_kwh 34540.8
    13009: -42 0xFFFF -> meter_w -42
    13019: 1975 -> battery_v 197.5
    13020: 21 434 816
    13023: 970 -> soh_pct 97
    13026: 52105 0 -> discharge_kwh 5210.5
    13033: -320 0xFFFF -> ac_w -320
    13036: 34247 0 -> import_kwh 3424.7
    13045: 42882 3 -> export_kwh 23949
    13049: 0 0x4000 -> alarms 1073741824
    13077: 0 0xFFFF -> bms_warnings2 0
"#;

const SETTINGS: &str = "
    13049..13089: 0xFFFF
    13049: 0 -> ems_mode 0
    13050: 0xCC -> ems_command 204
    13051: 0 -> ems_power_w 0
    13057: 900 -> max_soc_pct 90
    13088: 0x55 -> ac_limit_switch 85
    13089: 1000 -> ac_limit_pct 100
";

fn serve(more: &str) -> Option<Served> {
    Served::input("sungrow-sh", &[SH, more].concat())
}

#[test]
fn sh_profile_reads_every_row() {
    let Some(inverter) = serve("") else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(SH);
    scan.assert("soc_pct", 81.6);
    scan.assert("discharge_limit_a", 25);
    assert!(inverter.init().contains("Found sungrow-sh at unit 1"));
}

#[test]
fn settings_are_holding_registers() {
    let Some(inverter) = Served::holding("sungrow-sh", SETTINGS) else { return };
    inverter.read(&[]).assert_rows(SETTINGS);
}

/// Rows that replace some of `SH`, and a signal's value then.
const CASES: [(&str, &str, Option<f64>); 12] = [
    ("", "battery_w", Some(434.0)),
    // Charging, as each firmware tells it.
    ("13000: 2", "battery_w", Some(-434.0)),
    ("13000: 2", "battery_a", Some(-2.1)),
    ("13000: 2\n13020: -21 -434", "battery_w", Some(-434.0)),
    ("13000: 0\n13020: -21 434", "battery_w", Some(-434.0)),
    ("", "frequency_hz", Some(49.9)),
    // Through a WiNet-S.
    ("5035: 4998", "frequency_hz", Some(49.98)),
    ("5634: 0 0", "charge_limit_a", None),
    ("13020: 0 0 0 0", "soc_pct", None),
    ("13020: 0 0 0 0", "battery_w", None),
    // A full battery, and an empty one.
    ("5634: 0", "charge_limit_a", Some(0.0)),
    ("13022: 0", "soc_pct", Some(0.0)),
];

#[test]
fn each_firmwares_words_give_the_right_value_or_none() {
    for (rows, name, value) in CASES {
        let Some(inverter) = serve(rows) else { return };
        inverter.read(&[]).assert(name, value.map_or(Value::Null, Value::from));
    }
}

#[test]
fn a_string_inverter_is_not_written_to() {
    let Some(other) = serve("4999: 0x2430") else { return };
    other.write(&["ems_power_w", "1000"]).fails_with(1, &["4999"]);
    assert_eq!(other.writes(), []);
}
