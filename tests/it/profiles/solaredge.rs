//! SolarEdge's SunSpec note and Power Control Protocol. Floats are encoded by Python's `struct`.

use rustix::process::Signal;

use super::running::wait_for_write;
use super::served::Served;
use super::sunspec::{CHARGE, assert_reads, assert_refuses, assert_site};

pub const INVERTER: &str = r#"
    40000..40300: 0
    40000: 0x5375 0x6E53 1 65
    40004: "SolarEdge "/16 -> manufacturer "SolarEdge"
    40020: "SE10K-RWS48BEN4"/16 -> model "SE10K-RWS48BEN4"
    40052: "7E000002"/16 -> serial_number "7E000002"
    40069: 103 50
    40072: 431 432 0xFFFF -2 -> l1_a 4.31
    40079: 2301 2302 2303 -1 -> l1_v 230.1
    40083: 29550 -1 -> ac_w 2955
    40085: 50012 -3 -> frequency_hz 50.012
    40093: 0x00BC 0x609C 0 -> yield_kwh 12345.5
    40100: 300 1 -> dc_w 3000
    40103: 3888 0x8000 0x8000 -2 -> temp2_c 38.88
    40107: 4 -> run_state 4
    40121: 0xFFFF 0
    0xE004: 1 1 0 0 0 0 0 3600 0 0xFFFF 0x4000 0x459C 0x4000 0x459C -> storage_control 1
    0xF001: 100 -> ac_limit_pct 100
    0xF300..0xF305: 0
    0xF304: 0x4000 0x461C -> rated_w 10000
"#;

const METER: &str = r#"
    40121: 1 65
    40155: "Export+Import"/8
    40188: 203 105
    40206: 750 1200 -340 -110 0
    40226: 0x000A 0x596A
    40234: 0x0001 0xE240
    40295: 0xFFFF 0
"#;

/// 10 kWh at 80 %, which takes 1500 W.
const BATTERY: &str = "
    0xE142..0xE187: 0
    0xE142: 0x4000 0x461C
    0xE16C: 0 0x41CC 0 0 0 0x43C8 0 0 0x8000 0x44BB
    0xE176: 0x5F90 0x0001 0 0 0x86A0 0x0001 0 0
    0xE182: 0 0x42C6 0 0x42A0 3 0
";

/// 5 kWh at 50 %, which takes 500 W.
const SECOND_BATTERY: &str = "
    0xE242..0xE287: 0
    0xE242: 0x4000 0x459C
    0xE274: 0 0x43FA 1000 0 0 0 2000 0 0 0
    0xE284: 0 0x4248 3 0
";

fn serve(rows: &[&str]) -> Option<Served> {
    Served::holding("solaredge", &rows.join("\n"))
}

#[test]
fn an_inverter_alone_has_no_battery_power_and_no_grid() {
    let Some(device) = serve(&[INVERTER]) else { return };
    device.read(&[]).assert_rows(INVERTER);
    assert_reads(&device, "l3_a null, command_mode null");
    assert_site(&device, "pv_w 3000, battery_w 0, inverter_w 2955, soc_pct null, grid_w null");
}

#[test]
fn a_battery_that_is_not_fitted_has_no_charge() {
    let zeros =
        "0xE142..0xE187: 0\n0xE242..0xE287: 0\n0xE242: 0xFFFF 0xFF7F\n0xE274: 0xFFFF 0xFF7F";
    let Some(device) = serve(&[INVERTER, zeros]) else { return };
    assert_reads(&device, "battery_w 0, soc_pct null, battery_v null, charge_kwh null");
}

#[test]
fn pv_is_the_dc_power_and_the_charge() {
    let Some(device) = serve(&[INVERTER, METER, BATTERY]) else { return };
    assert_reads(&device, "battery_v 400, battery_temp_c 25.5, soh_pct 99, charge_kwh 100");
    assert_reads(&device, "discharge_kwh 90, export_kwh 678.25, import_kwh 123.456");
    assert_site(&device, "pv_w 4500, battery_w -1500, soc_pct 80, grid_w -750, grid_l2_w 340");
}

#[test]
fn two_batteries_add_up_and_their_charge_is_weighted() {
    let Some(device) = serve(&[INVERTER, BATTERY, SECOND_BATTERY]) else { return };
    assert_reads(&device, "battery_w 2000, soc_pct 70, capacity_kwh 15, charge_kwh 102");
}

#[test]
fn a_fitted_battery_with_no_value_leaves_a_gap() {
    let Some(device) = serve(&[INVERTER, BATTERY, "0xE174: 0xFFFF 0xFF7F"]) else { return };
    assert_reads(&device, "battery_w null, pv_w null");
}

#[test]
fn the_meter_is_found_where_the_chain_does_not_lead_to_it() {
    let Some(device) = serve(&[INVERTER, METER, "40121: 0 0"]) else { return };
    assert_reads(&device, "meter_w 750");
}

#[test]
fn a_production_meter_is_not_the_grid() {
    let Some(device) = serve(&[INVERTER, METER, "40155: \"Production\"/8"]) else { return };
    assert_reads(&device, "meter_w null, export_kwh null");
}

#[test]
fn a_charge_is_a_float_with_its_low_word_first() {
    let Some(device) = serve(&[INVERTER, METER, BATTERY]) else { return };
    device.configure("solaredge", CHARGE);
    let mut daemon = device.folder.start(&["run"]);
    wait_for_write(&device, 0xE00E, &[0, 0x44FA]);
    wait_for_write(&device, 0xE00D, &[3]);
    assert!(daemon.stop(Signal::TERM).success());
    assert_reads(&device, "storage_control 1, command_mode 7, charge_limit_w 5000");
}

#[test]
fn another_make_is_not_written_to() {
    let Some(device) = serve(&[INVERTER, "40004: \"Fronius\"/16"]) else { return };
    assert_refuses(&device, "storage_control", "4");
}
