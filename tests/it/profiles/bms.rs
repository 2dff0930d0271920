//! Pylontech's system block, as OpenEMS and ha-solarman decode it.

use super::served::Served;

pub const PYLONTECH: &str = r#"
    0x1000..0x100C: 0
    0x1100..0x1149: 0
    0x1000: "PYLON"/5 -> manufacturer "PYLON"
    0x1005: "Force_H2"/5 -> model "Force_H2"
    0x100A: 0x0106 -> firmware_version 262
    0x1450: "K221000123"/8 -> serial_number "K221000123"
    0x1100: 0x1202 -> run_state 2
    0x1100: 0x1202 -> status 4610
    0x1100: 0x1202 -> status_flags 576
    0x1101: 0x2010 -> protections 8208
    0x1102: 0x4001 -> warnings 16385
    0x1103: 3840 -> battery_v 384
    0x1104: 0xFFFF 0xFB1E -> battery_a -12.5
    0x1106: -25 -> battery_temp_c -2.5
    0x1107: 64 -> soc_pct 64
    0x1108: 412 -> cycles 412
    0x1109: 4320 -> charge_limit_v 432
    0x110A: 0 1850 -> charge_limit_a 18.5
    0x110C: 3480 -> discharge_limit_v 348
    0x110D: 0xFFFF 0xF18C -> discharge_limit_a -37
    0x1110: 3215 -> cell_max_v 3.215
    0x1111: 3189 -> cell_min_v 3.189
    0x1114: 12 -> cell_max_temp_c 1.2
    0x1115: -41 -> cell_min_temp_c -4.1
    0x1118: 9630 -> module_max_v 96.3
    0x1120: 98 -> soh_pct 98
    0x1121: 0 9090 -> remaining_kwh 9.09
    0x1127: 0 5120 -> charge_today_kwh 5.12
    0x112B: 1 0 -> charge_kwh 65536
    0x112D: 0 4321 -> discharge_kwh 4321
    0x112F: 1 -> force_charge_request 1
    0x1137: 120 -> cells_in_series 120
"#;

#[test]
fn pylontech_reads_its_system_block() {
    let Some(bms) = Served::holding("pylontech-hv", PYLONTECH) else { return };
    let scan = bms.read(&[]);
    scan.assert_rows(PYLONTECH);
    scan.assert("battery_w", -4800);
}
