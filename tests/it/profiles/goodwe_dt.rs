//! GoodWe's grid-tied map, from 30001.

use serde_json::Value;

use super::served::Served;

pub const DT: &str = r#"
    30001..30040: 0
    30100..30172: 0
    30002: 500 -> rated_w 50000
    30004: "5050KMTO000W0001"/8 -> serial_number "5050KMTO000W0001"
    30012: "GW50KS-MT"/5 -> model "GW50KS-MT"
    30103: 5400 -> pv1_v 540
    30104: 105 -> pv1_a 10.5
    30107: 0xFFFF -> pv3_v null
    30115: 4130 -> l1_l2_v 413
    30120: 2373 -> l3_v 237.3
    30121: 676 -> l1_a 67.6
    30124: 5002 -> frequency_hz 50.02
    30127: 0 47967 -> ac_w 47967
    30129: 1 -> run_state 1
    30130: 0 0x2000 -> faults 8192
    30141: -57 -> temp1_c -5.7
    30142: 0xFFFF -> temp2_c null
    30144: 293 -> yield_today_kwh 29.3
    30145: 4 37700 -> yield_kwh 29984.4
    30147: 0 8357 -> run_time_h 8357
    30165: 0 4 -> derating 4
"#;

#[test]
fn dt_profile_reads_every_row() {
    let Some(inverter) = Served::holding("goodwe-dt", DT) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(DT);
    scan.assert("pv1_w", 5670);
    scan.assert("pv3_w", Value::Null);
    assert!(inverter.init().contains("Found goodwe-dt at unit 1"));
}

#[test]
fn a_model_that_tells_no_rating_has_none() {
    for word in ["0", "0xFFFF"] {
        let rows = format!("{DT}30002: {word}");
        let Some(inverter) = Served::holding("goodwe-dt", &rows) else { return };
        inverter.read(&[]).assert("rated_w", Value::Null);
    }
}

#[test]
fn a_hybrids_clock_is_not_set_through_it() {
    let rows = [DT, "30004: \"9010KETU000W0001\"/8\n40313: 0x1806 0x0F0C 0x1E2D"].concat();
    let Some(other) = Served::holding("goodwe-dt", &rows) else { return };
    other.configure("goodwe-dt", "[site]\ntimezone = \"Europe/Berlin\"\n");
    other.folder.run(&["set-clock", "it"]).fails_with(1, &["try goodwe-et"]);
    assert_eq!(other.writes(), []);
}
