//! Deye's one-phase and three-phase maps. The low word comes first.

use serde_json::Value;

use super::served::Served;

pub const ONE_PHASE: &str = r#"
    0..330: 0
    0: 3 -> model_code 3
    3: "2201234567"/5 -> serial_number "2201234567"
    16: 36000 0 -> rated_w 3600
    59: 2
    72: 52543 0 -> charge_kwh 5254.3
    78: 9004 -> import_kwh 14007.6
    79: 5013 -> frequency_hz 50.13
    80: 2
    91: 1346
    96: 64716 1 -> pv_kwh 13025.2
    105: 0 0x4000 -> faults2 1073741824
    150: 2407 -> l1_v 240.7
    169: -532
    175: 539 -> ac_w 539
    182: 975
    183: 5254 -> battery_v 52.54
    184: 21
    186: 517 -> pv1_w 517
    187: 100 -> pv2_w 100
    190: -114 -> battery_w -114
    191: -218 -> battery_a -2.18
    202: 5760 -> absorption_v 57.6
    210: 90 -> max_charge_a 90
    248: 0xFF -> timetable_on 1
    312: 5680 -> charge_limit_v 56.8
    314: 0 100
"#;

const THREE_PHASE: &str = r#"
    0..230: 0
    500..730: 0
    3: "2301234567"/5 -> serial_number "2301234567"
    108: 40 -> max_charge_a 40
    109: 45 -> max_discharge_a 45
    127: 30 -> grid_charge_below_pct 30
    128: 20 -> grid_charge_a 20
    143: 800
    146: 0xFF -> timetable_on 1
    212: 50 60
    500: 2
    516: 1001 0 1002 0 0 0 0xE240 1 1004 0 0 1005 0
    534: 1006 2
    540: 1250 1412
    552: 5 -> grid_connected 1
    586: 1180
    588: 64
    590: -250
    591: -480 -> battery_a -4.8
    598: 2301 -> l1_v 230.1
    599: 2302 2303
    609: 4999 -> frequency_hz 49.99
    622: -700 -600 100 -1200
    630: 210 -220 230
    633: 500 510 -20 990
    672: 210 140 0 0 4105 51 3802 37
"#;

const LOW: &str = "
    0: 5 -> model_code 5
    20: 0xD4C0 1 -> rated_w 12000
    100: 5760
    210: 5680
    587: 5210
";

const HIGH: &str = "
    0: 6 -> model_code 6
    15: 0x1095
    20: 0xA120 7 -> rated_w 50000
    210: 5680
    587: 5210
    595: -30 -> battery2_w -300
";

pub fn three_phase() -> String {
    [THREE_PHASE, LOW].concat()
}

#[test]
fn one_phase_profile_reads_every_row() {
    let Some(inverter) = Served::holding("deye-1p", ONE_PHASE) else { return };
    inverter.read(&[]).assert_rows(ONE_PHASE);
    assert!(inverter.init().contains("Found deye-1p at unit 1"));
}

#[test]
fn three_phase_profile_reads_every_row() {
    for voltage in [LOW, HIGH] {
        let rows = [THREE_PHASE, voltage].concat();
        let Some(inverter) = Served::holding("deye-3p", &rows) else { return };
        inverter.read(&[]).assert_rows(&rows);
        assert!(inverter.init().contains("Found deye-3p at unit 1"));
    }
}

/// Rows that replace some of a device's, and signals' values then.
type Case = (&'static str, &'static [(&'static str, Option<f64>)]);

const ONE_PHASE_CASES: [Case; 4] = [
    (
        "",
        &[
            ("meter_w", Some(-532.0)),
            ("pv_w", Some(617.0)),
            ("battery_temp_c", Some(-2.5)),
            ("run_state", Some(2.0)),
            ("charge_limit_a", Some(0.0)),
            ("full_battery_v", Some(57.6)),
        ],
    ),
    // A lead battery.
    ("184: 0\n312..315: 0", &[("soc_pct", None), ("charge_limit_a", None)]),
    // A 16 kW model may count the grid in 10 W.
    ("16: 0x7100 2", &[("meter_w", None), ("ac_w", Some(539.0))]),
    // A stick that has lost its inverter.
    ("59..330: 0", &[("run_state", None), ("soc_pct", None), ("pv_kwh", None), ("temp1_c", None)]),
];

const LOW_CASES: [Case; 1] = [(
    "",
    &[
        ("battery_w", Some(-250.0)),
        ("battery_v", Some(52.1)),
        ("pv_w", Some(350.0)),
        ("meter_w", Some(-1200.0)),
        ("export_limit_w", Some(800.0)),
        ("import_kwh", Some(12345.6)),
        ("full_battery_v", Some(57.6)),
    ],
)];

const HIGH_CASES: [Case; 4] = [
    (
        "",
        &[
            ("battery_w", Some(-2500.0)),
            ("battery_v", Some(521.0)),
            ("pv_w", Some(3500.0)),
            ("meter_w", Some(-1200.0)),
            ("export_limit_hv_w", Some(8000.0)),
            ("import_kwh", Some(12345.6)),
            ("full_battery_v", Some(568.0)),
        ],
    ),
    // The total wraps, and its high word is not filled.
    ("622: -15000 -15000 -15000 20536", &[("meter_w", Some(-45000.0))]),
    // An 80 kW model, by the high words.
    (
        "20: 0x3500 12\n622: 40000 30000 -100 4364\n687: 0 0 0xFFFF 1",
        &[("meter_l1_w", Some(40000.0)), ("meter_l3_w", Some(-100.0)), ("meter_w", Some(69900.0))],
    ),
    // This firmware may count whole kWh.
    ("15: 0x1098", &[("import_kwh", None)]),
];

#[test]
fn each_models_words_give_the_right_value_or_none() {
    for (profile, device, cases) in [
        ("deye-1p", ONE_PHASE.to_owned(), &ONE_PHASE_CASES[..]),
        ("deye-3p", three_phase(), &LOW_CASES[..]),
        ("deye-3p", [THREE_PHASE, HIGH].concat(), &HIGH_CASES[..]),
    ] {
        for &(rows, values) in cases {
            let Some(inverter) = Served::holding(profile, &(device.clone() + rows)) else { return };
            let scan = inverter.read(&[]);
            for &(name, value) in values {
                scan.assert(name, value.map_or(Value::Null, Value::from));
            }
        }
    }
}

#[test]
fn options_give_the_steps_that_the_inverter_does_not_tell() {
    let rows = [ONE_PHASE, "16: 0x7100 2"].concat();
    let Some(inverter) = Served::holding("deye-1p", &rows) else { return };
    inverter.configure("deye-1p", "options = { grid_step_w = 10 }\n");
    inverter.read(&[]).assert("meter_w", -5320);

    let rows = [THREE_PHASE, HIGH, "15: 0x1098"].concat();
    let Some(inverter) = Served::holding("deye-3p", &rows) else { return };
    inverter.configure("deye-3p", "options = { energy_step_kwh = 1 }\n");
    inverter.read(&[]).assert("import_kwh", 123456);
}

#[test]
fn switching_the_timetable_off_keeps_its_days() {
    let Some(inverter) = Served::holding("deye-3p", &three_phase()) else { return };
    inverter.write(&["timetable_on", "0"]).success();
    assert_eq!(inverter.writes(), [(146, vec![0xFE])]);
}

#[test]
fn neither_map_is_written_through_the_others_profile() {
    for (rows, wrong, right) in [
        (three_phase(), "deye-1p", "try deye-3p"),
        (ONE_PHASE.to_owned(), "deye-3p", "try deye-1p"),
    ] {
        let Some(inverter) = Served::holding(wrong, &rows) else { return };
        inverter.write(&["grid_charge_a", "10"]).fails_with(1, &[right]);
        assert_eq!(inverter.writes(), []);
    }
}
