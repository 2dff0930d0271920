//! Blocks P00 to P09 of the storage inverter's protocol 2.1.0. The low word comes first.

use serde_json::Value;

use super::served::Served;
use crate::support::wait_for;

/// The passwords at 0xA038 and 0xA039 are refused, so a read that spanned them would fail.
const BLOCKS: &str = "
    0x7530..0x758B: 0
    0x7594..0x75BB: 0
    0x9ACC..0x9B13: 0
    0x9C40..0x9C45: 0
    0xA028..0xA037: 0
    0xA03A..0xA0F0: 0
    0xC738..0xC7C7: 0
    0xCB20..0xCBA4: 0
    0xCF08..0xD107: 0
";

const ROWS: &str = r#"
    0x7530: 505 -> battery_v 50.5
    0x7531: -600 -> battery_a -60
    0x7532: 87 -> soc_pct 87
    0x7534: 200 -> mains_charge_a 20
    0x753B: 3101 -> pv1_v 310.1
    0x753D: 2500 -> pv1_w 2500
    0x753F: 52 -> pv2_a 5.2
    0x7540: 1500 -> pv2_w 1500
    0x754A: 5000 -> backup_l1_hz 50
    0x754B: -31 -> inductor_l1_a -3.1
    0x754C: 801 -> backup_l1_w 801
    0x7550: 2302 -> backup_l2_v 230.2
    0x7553: 802 -> backup_l2_w 802
    0x7558: 33 -> backup_l3_a 3.3
    0x755C: 43 -> backup_l3_load_pct 43
    0x755D: -13 -> load_l3_w -13
    0x755E: 1603 -> backup_w 1603
    0x7561: -900 -> l1_w -900
    0x7563: 150 -> l3_w 150
    0x7569: -70 -> l3_var -70
    0x756A: 2311 -> l1_v 231.1
    0x756B: -45 -> mains_l1_a -4.5
    0x756C: 4999 -> frequency_hz 49.99
    0x756F: 2313 -> l3_v 231.3
    0x7574: -1040 -> mains_l1_w -1040
    0x7578: 3900 -> bus_negative_v 390
    0x757C: -101 -> temp4_c -10.1
    0x757E: 35 -> fan_pct 35
    0x7584: 77 -> meter_l1_w 77
    0x7589: -12 -> meter_l3_a -1.2
    0x7594: 2 -> run_state 2
    0x7596: 16 -> charge_state 16
    0x75A5: 0x8001 -> alarms1 32769
    0x75A9: 0x0200 -> alarms5 512
    0x75B2: 1 -> control_source 1
    0x9ACC: 568 -> bms_charge_limit_v 56.8
    0x9AD5: -303 -> system_battery_w -3030
    0x9AF4: 40000 -> system_load_l1_w 400000
    0x9B08: -5 -> system_mains_l3_w -50
    0xA028: 3 -> work_mode 3
    0xA02A: 5000 -> output_setting_hz 50
    0xA031: 600 -> max_mains_charge_a 60
    0xA03F: 800 -> on_grid_power_w 800
    0xA042: -95 -> on_grid_power_factor -0.95
    0xA04D: 5010 -> connect_max_hz 50.1
    0xA058: 75 -> undervoltage1_delay_s 1.5
    0xA062: 4750 -> underfrequency2_hz 47.5
    0xA066: 15000 -> reconnect_delay_s 300
    0xA074: 1 -> service_enabled 1
    0xC738: 21 -> model 21
    0xC746: "SN2404150001"/30 -> serial_number "SN2404150001"
    0xC76C: 0x41 0x70 0x72 0x20 0x31 0x35 -> build_time "Apr 15"
    0xC7B4: 5000 -> rated_output_w 5000
    0xC7C6: 0x5678 0x1234 -> iana_enterprise_id 305419896
    0xCB20: 91 -> pv_day1_kwh 9.1
    0xCB49: 17 -> mains_load_day7_kwh 1.7
    0xCB4F: 123 -> pv_today_kwh 12.3
    0xCB52: 0xE240 0x0001 -> charge_kwh 12345.6
    0xCB54: 1 1 -> discharge_kwh 6553.7
    0xCB56: 0 2 -> pv_kwh 13107.2
    0xCB58: 2 0 -> load_kwh 0.2
    0xCB61: 3 1 -> mains_charge_kwh 6553.9
    0xCB63: 4 1 -> mains_load_kwh 6554
    0xCB67: 5 1 -> yield_kwh 6554.1
    0xCBA4: 44 -> system_export_day7_kwh 4.4
"#;

const PRINTED: &str = "
    0xA089: 400 -> max_export_or_mains 400
    0xA08A: 1234 -> smart_meter_w 1234
    0xA08B: 6 -> battery_type 6
    0xA08C: 568 -> absorption_v 56.8
    0xA08D: 544 -> float_v 54.4
    0xA09A: 15 -> soc_low_alarm_pct 15
    0xA0A1: 2048 -> charge1_stop 2048
    0xA0AF: 5 -> force_charge_stop_pct 5
    0xA0B9: 5020 -> fp_over_start_hz 50.2
    0xA0C5: -44 -> pq_q3_pct -44
    0xA0D2: 100 -> up_response_s 10
    0xA0DF: -25 -> uq_q4_pct -25
    0xA0F0: 8 -> lvrt3_s 0.16
";

const SHIFTED: &str = "
    0xA089: 600 -> max_export_w 600
    0xA08A: 400 -> max_mains_a 40
    0xA08B: 1234 -> smart_meter_w 1234
    0xA08C: 6 -> battery_type 6
    0xA08D: 568 -> absorption_v 56.8
    0xA08E: 544 -> float_v 54.4
    0xA09B: 15 -> soc_low_alarm_pct 15
    0xA0AF: 1 -> separate_battery_packs 1
";

pub fn printed() -> String {
    [BLOCKS, ROWS, PRINTED].concat()
}

pub fn shifted() -> String {
    [BLOCKS, ROWS, SHIFTED].concat()
}

#[test]
fn printed_layout_reads_every_row() {
    let Some(inverter) = Served::holding("aecc-storage", &printed()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&printed());
    scan.assert("battery_w", -3030);
    scan.assert("pv_w", 4000);
    scan.assert("ac_w", -750);
    let live =
        [0x7530..=0x7535, 0x753B..=0x7540, 0x7548..=0x757E, 0x7584..=0x7589, 0x7594..=0x75B2];
    let system =
        [0x9ACC..=0x9ACF, 0x9ADF..=0x9AE1, 0x9AEE..=0x9AFF, 0x9B06..=0x9B08, 0x9C45..=0x9C45];
    let settings =
        [0xA028..=0xA037, 0xA03A..=0xA074, 0xA089..=0xA0AC, 0xA0AE..=0xA0AF, 0xA0B9..=0xA0F0];
    let records =
        [0xC764..=0xC76B, 0xC7B4..=0xC7C3, 0xCB20..=0xCB49, 0xCB4C..=0xCB52, 0xCB74..=0xCBA4];
    scan.assert_a_value_at_each([live, system, settings, records].into_iter().flatten().flatten());
}

#[test]
fn shifted_layout_moves_the_battery_settings_and_hides_the_curves() {
    let Some(inverter) = Served::holding("aecc-storage", &shifted()) else { return };
    let scan = inverter.read(&[]);
    scan.assert_rows(&shifted());
    scan.assert("fp_over_start_hz", Value::Null);
}

#[test]
fn writes_follow_the_layout() {
    for (rows, address) in [(printed(), 0xA09A), (shifted(), 0xA09B)] {
        let Some(inverter) = Served::holding("aecc-storage", &rows) else { return };
        inverter.write(&["soc_low_alarm_pct", "20"]).success();
        assert_eq!(inverter.writes(), [(address, vec![20])]);
    }
}

#[test]
fn an_unknown_layout_is_neither_read_nor_written() {
    let Some(inverter) = Served::holding("aecc-storage", &(printed() + "0xA08C: 100")) else {
        return;
    };
    let scan = inverter.read(&[]);
    scan.assert("soc_pct", 87);
    scan.assert("float_v", Value::Null);
    for signal in ["soc_low_alarm_pct", "on_grid_power_w"] {
        inverter.write(&[signal, "20"]).fails_with(1, &["0xA08C"]);
    }
    assert_eq!(inverter.writes(), []);
}

#[test]
fn fault_history_is_read_on_request() {
    let records = "
        0xCF08: 65 -> fault0_code 65
        0xCF0C: 505 -> fault0_data1 505
        0xD0F8: 17 -> fault31_code 17
        0xD107: 9 -> fault31_data12 9
    ";
    let rows = printed() + records + "\n0xCF09: 0x1804 0x0F0C 0x1E2D";
    let Some(inverter) = Served::holding("aecc-storage", &rows) else { return };
    let scan = inverter.read(&[
        "fault0_code",
        "fault0_time",
        "fault0_data1",
        "fault31_code",
        "fault31_data12",
    ]);
    scan.assert_rows(records);
    scan.assert("fault0_time", "2024-04-15 12:30:45");
}

#[test]
fn a_reset_needs_the_flag() {
    let Some(inverter) = Served::holding("aecc-storage", &printed()) else { return };
    inverter.write(&["reset", "187"]).fails_with(2, &["--allow-protected"]);
    inverter.write(&["reset", "187", "--allow-protected"]).success();
    assert_eq!(inverter.writes(), [(0x9C42, vec![0xBB])]);
}

#[test]
fn on_its_battery_the_inverter_delivers_what_the_backup_port_does() {
    let rows = shifted() + "0x7561: 0 0 0\n0x7574: 0 0 0";
    let Some(inverter) = Served::holding("aecc-storage", &rows) else { return };
    let _daemon = inverter.folder.start(&["run"]);
    let stored = || {
        let csv = inverter.folder.run(&["export"]).stdout;
        let column = csv.lines().next()?.split(',').position(|title| title == "inverter_w")?;
        csv.lines().rev().find_map(|line| line.split(',').nth(column)?.parse::<f64>().ok())
    };
    assert_eq!(wait_for("inverter_w", stored), 1603.0);
}
