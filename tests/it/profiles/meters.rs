//! The meters' IEEE 754 floats, encoded by Python's `struct`.

use serde_json::Value;

use super::served::Served;

pub const SDM630: &str = "
    0x00..0x4B: 0
    0x00: 0x4366 0x4000 -> l1_v 230.25
    0x02: 0x4367 0x8000 -> l2_v 231.5
    0x04: 0x4365 0xC000 -> l3_v 229.75
    0x06: 0x40A8 0x0000 -> l1_a 5.25
    0x08: 0x3FC0 0x0000 -> l2_a 1.5
    0x0A: 0x3F40 0x0000 -> l3_a 0.75
    0x0C: 0xC496 0x1000 -> l1_w -1200.5
    0x0E: 0x43AA 0x2000 -> l2_w 340.25
    0x10: 0x42DC 0x0000 -> l3_w 110
    0x34: 0xC43B 0x9000 -> power_w -750.25
    0x38: 0x44D7 0xA000 -> apparent_va 1725
    0x3C: 0xC2AB 0x0000 -> reactive_var -85.5
    0x3E: 0xBF60 0x0000 -> power_factor -0.875
    0x46: 0x4247 0xE000 -> frequency_hz 49.96875
    0x48: 0x4640 0xE600 -> import_kwh 12345.5
    0x4A: 0x4429 0x9000 -> export_kwh 678.25
";

pub const SDM120: &str = "
    0x00: 0x4366 0x4000 -> l1_v 230.25
    0x06: 0x40A8 0x0000 -> l1_a 5.25
    0x0C: 0xC496 0x1000 -> power_w -1200.5
    0x46: 0x4247 0xE000 -> frequency_hz 49.96875
    0x48: 0x4640 0xE600 -> import_kwh 12345.5
    0x4A: 0x4429 0x9000 -> export_kwh 678.25
";

pub const DTSU666: &str = "
    0x2000..0x2045: 0
    0x101E: 0x4640 0xE600
    0x1028: 0x4429 0x9000
    0x2006: 0x450F 0xD000 -> l1_v 230.1
    0x2008: 0x450F 0xE000 -> l2_v 230.2
    0x200A: 0x450F 0xF000 -> l3_v 230.3
    0x200C: 0x45A4 0x1800 -> l1_a 5.251
    0x200E: 0x44BB 0xC000 -> l2_a 1.502
    0x2010: 0x443C 0x4000 -> l3_a 0.753
    0x2012: 0xC5EA 0x7000 -> power_w -750.2
    0x2014: 0xC63B 0x9400 -> l1_w -1200.5
    0x2016: 0x4554 0xB000 -> l2_w 340.3
    0x2018: 0x4489 0x8000 -> l3_w 110
    0x2044: 0x459C 0x3000 -> frequency_hz 49.98
";

pub const PRO_3EM: &str = r#"
    0: "0A0000000010"/6 -> mac_address "A00000000001"
    6: 0x5053 0x4D45 0x302D 0x3330 0x4543 0x4542 0x0055 0 0 0 -> model "SPEM-003CEBEU"
    1000..1074: 0
    1006: 1 -> phase_sequence_error 1
    1013: 0x9000 0xC43B -> power_w -750.25
    1020: 0x4000 0x4366 -> l1_v 230.25
    1022: 0x0000 0x40A8 -> l1_a 5.25
    1024: 0x1000 0xC496 -> l1_w -1200.5
    1033: 0xE000 0x4247 -> frequency_hz 49.96875
    1040: 0x8000 0x4367 -> l2_v 231.5
    1042: 0x0000 0x3FC0 -> l2_a 1.5
    1044: 0x2000 0x43AA -> l2_w 340.25
    1060: 0xC000 0x4365 -> l3_v 229.75
    1062: 0x0000 0x3F40 -> l3_a 0.75
    1064: 0x0000 0x42DC -> l3_w 110
    1073: 0x2000 0x4248 -> l3_hz 50.03125
    1162: 0x609C 0x4B3C -> import_kwh 12345.5
    1164: 0x96A0 0x4925 -> export_kwh 678.25
"#;

#[test]
fn each_meter_reads_its_table() {
    for (profile, table, rows) in [
        ("eastron-sdm630", "input", SDM630),
        ("eastron-sdm120", "input", SDM120),
        ("chint-dtsu666", "holding", DTSU666),
        ("shelly-pro-3em", "input", PRO_3EM),
    ] {
        let Some(meter) = Served::start(profile, &[(1, table, rows)]) else { return };
        meter.read(&[]).assert_rows(rows);
    }
}

#[test]
fn a_float_of_all_ones_is_no_value() {
    let rows = [SDM630, "0x0E: 0xFFFF 0xFFFF"].concat();
    let Some(meter) = Served::input("eastron-sdm630", &rows) else { return };
    let scan = meter.read(&[]);
    scan.assert("l2_w", Value::Null);
    scan.assert("l3_w", 110);
}

#[test]
fn invert_and_ct_ratio_change_power_and_leave_voltage() {
    let Some(meter) = Served::holding("chint-dtsu666", DTSU666) else { return };
    meter.configure("chint-dtsu666", "invert = true\nct_ratio = 40\n");
    let scan = meter.read(&[]);
    scan.assert("power_w", 30008);
    scan.assert("l3_w", -4400);
    scan.assert("l1_a", 210.04);
    scan.assert("l1_v", 230.1);
}

#[test]
fn a_dtsu666_counts_at_either_pair_of_addresses() {
    let elsewhere = "0x101E: 0 0\n0x1028: 0 0\n0x401E: 0x42DC 0\n0x4028: 0x3FC0 0";
    let never_exported = "0x1028: 0 0\n0x401E: 0x42DC 0\n0x4028: 0x3FC0 0";
    for (rows, import, export) in
        [("", 12345.5, 678.25), (elsewhere, 110.0, 1.5), (never_exported, 12345.5, 0.0)]
    {
        let Some(meter) = Served::holding("chint-dtsu666", &[DTSU666, rows].concat()) else {
            return;
        };
        let scan = meter.read(&[]);
        scan.assert("import_kwh", import);
        scan.assert("export_kwh", export);
    }
}

const THREE_WIRES: &str = "
    0x00..0x05: 0
    0x0C..0x11: 0
    0xC8: 0x43C8 0x0000 -> l1_l2_v 400
    0xCA: 0x43C8 0x8000 -> l2_l3_v 401
    0xCC: 0x43C9 0x0000 -> l3_l1_v 402
";

#[test]
fn an_sdm630_without_a_neutral_is_known_by_its_line_voltages() {
    let rows = [SDM630, THREE_WIRES].concat();
    let Some(meter) = Served::input("eastron-sdm630", &rows) else { return };
    meter.read(&[]).assert_rows(THREE_WIRES);
    assert!(meter.init().contains("Found eastron-sdm630 at unit 1"));
}
