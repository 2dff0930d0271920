//! The whole chain: a serial line at 9600 baud, a WASM strategy, and a real InfluxDB.

use std::time::Duration;

use serde_json::Value;

use super::rig::*;
use crate::simulator::Simulator;
use crate::storage::server::Server;
use crate::support::{wait_for, wait_until};

const SECOND_US: f64 = 1e6;

fn number(line: &Value, key: &str) -> f64 {
    line[key].as_f64().unwrap()
}

#[test]
fn logs_into_influxdb_while_a_strategy_steers_the_battery() {
    in_real_time(|| {
        let Some(influxdb) = Server::influxdb() else { return Ok(()) };
        let line = ["--baud", "9600", "--latency", "20ms", "--load-w", "500", "--pv-w", "1500"];
        let simulator = Simulator::pty("wattsonic-ems", &[&line[..], &WITH_METER].concat());
        simulator.send("set 50000 0x0102");
        let site_file = [
            &head("serial", &simulator.address, "wattsonic-ems"),
            METER,
            &format!("[influx.main]\nurl = '{}'\ndatabase = 'energy'\n", influxdb.url()),
            BATTERY,
            "[control]\ninverter = 'inverter'\ncycle = '1s'\n",
            FED,
            &strategy("self-consumption", "grid_target_w = 0"),
        ];
        let mut rig = Rig::with(simulator, &site_file.concat());
        rig.start().holds(MODE, EMS_BATTERY);
        rig.let_cycles_pass(3);
        rig.reaches("battery_w", -1000.0);
        rig.simulator.send("load 2500");
        let feeds = rig.written(METER_FEED).len();
        wait_until("eight more cycles", || rig.written(METER_FEED).len() >= feeds + 8);

        let trace = rig.simulator.requests();
        feed_kept_its_cycle(&rig, Duration::from_secs(1))?;
        settled_within_4_s(&trace)?;
        the_mode_was_confirmed_before_any_setpoint(&trace);
        each_feed_was_the_last_reading_with_export_positive(&trace);
        the_stored_signs_are_the_sites(&influxdb);
        assert_eq!(rig.simulator.state()["broken_silences"], 0);
        rig.stop();
        assert_eq!(rig.simulator.get(MODE), ECONOMIC);
        Ok(())
    });
}

fn settled_within_4_s(trace: &[Value]) -> Result<(), String> {
    let step = trace.iter().position(|request| number(request, "load_w") > 2400.0).unwrap();
    // The step came after this request, and the grid was last off before that one.
    let last_off = trace.iter().rposition(|request| number(request, "grid_w").abs() > 100.0);
    let settled = trace.get(last_off.unwrap() + 1).ok_or("the grid never settled")?;
    let took_s =
        (number(settled, "request_us") - number(&trace[step - 1], "request_us")) / SECOND_US;
    let lowest_w =
        trace[step..].iter().map(|request| number(request, "grid_w")).fold(0.0, f64::min);
    println!("settled in {took_s:.2} s, overshooting to {lowest_w:.0} W");
    if took_s <= 4.0 && lowest_w >= -100.0 {
        return Ok(());
    }
    Err(format!("the grid took {took_s:.2} s to settle, and swung to {lowest_w:.0} W"))
}

fn the_mode_was_confirmed_before_any_setpoint(trace: &[Value]) {
    let is_setting = |request: &Value| number(request, "address") >= 50000.0;
    let is_write = |request: &Value| request.get("words").is_some();
    let settings: Vec<_> = trace.iter().filter(|request| is_setting(request)).collect();
    let mut writes = settings.iter().enumerate().filter(|(_, request)| is_write(request));
    let (first, second) = (writes.next().unwrap(), writes.next().unwrap());
    assert_eq!((&first.1["address"], &first.1["words"][0]), (&MODE.into(), &EMS_BATTERY.into()));
    assert!(settings[first.0 + 1..second.0].iter().any(|read| read["address"] == MODE));
    let order = [second.1, writes.next().unwrap().1, writes.next().unwrap().1];
    assert_eq!(order.map(|write| number(write, "address")), [50210.0, 50208.0, 50207.0]);
}

fn each_feed_was_the_last_reading_with_export_positive(trace: &[Value]) {
    let (mut read_w, mut most_import_w) = (None, 0.0_f64);
    for request in trace {
        if request["unit"] == 1 && number(request, "address") <= 12.0 {
            read_w = Some(number(request, "grid_w"));
        } else if request["address"] == METER_FEED
            && (request["words"][0] == 1 || most_import_w > 0.0)
        {
            let words: [u16; 7] = serde_json::from_value(request["words"].clone()).unwrap();
            let phase_w = |pair: &[u16]| (u32::from(pair[0]) << 16 | u32::from(pair[1])) as i32;
            let export_w = f64::from(words[1..].chunks(2).map(phase_w).sum::<i32>());
            assert!(words[0] == 1 && (export_w + read_w.unwrap()).abs() < 5.0, "{request}");
            most_import_w = most_import_w.max(-export_w);
        }
    }
    assert!(most_import_w > 1900.0, "the step was never fed");
}

fn the_stored_signs_are_the_sites(influxdb: &Server) {
    let near = |field: &str, w: i32| format!("{field} > {} AND {field} < {}", w - 100, w + 100);
    // Charging from the sun, importing just after the step, and discharging in the end.
    for (load_w, battery_w, grid_w) in [(500, -1000, 0), (2500, -1000, 2000), (2500, 1000, 0)] {
        let fields =
            [("pv_w", 1500), ("load_w", load_w), ("battery_w", battery_w), ("grid_w", grid_w)];
        let condition = fields.map(|(field, w)| near(field, w)).join(" AND ");
        let query = format!("SELECT * FROM site WHERE {condition}");
        let row = wait_for(&query, || influxdb.rows("energy", &query).pop());
        assert_eq!(row["site"], "home");
    }
    let control = "SELECT * FROM control WHERE strategy = 'self-consumption' AND applied_w > 900";
    wait_until(control, || !influxdb.rows("energy", control).is_empty());
}
