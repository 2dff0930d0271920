//! `wattloop backtest`. The expected costs are worked out by hand in the comments.

use serde_json::Value;

use crate::support::Folder;

/// From `date -ud 2026-06-01 +%s`.
const MONDAY: i64 = 1_780_272_000;
const BATTERY: &str =
    "[battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000\nmin_soc_pct = 0\n";

/// `row` takes the hour since the start, and gives load, PV and the two prices.
fn csv(hours: i64, step_s: i64, row: impl Fn(f64) -> [f64; 4]) -> String {
    let line = |offset_s: i64| {
        let [load_w, pv_w, buy, sell] = row(offset_s as f64 / 3600.0);
        format!("{},{load_w},{pv_w},{buy},{sell}\n", MONDAY + offset_s)
    };
    let lines: String = (0..hours * 3600).step_by(step_s as usize).map(line).collect();
    format!("time,load_w,pv_w,buy,sell\n{lines}")
}

fn site(more: &str, data: &str) -> Folder {
    let folder = Folder::with_site(&format!("{BATTERY}{more}"));
    folder.write("data.csv", data);
    folder
}

fn arguments(flags: &str) -> Vec<&str> {
    "backtest --data data.csv".split(' ').chain(flags.split_whitespace()).collect()
}

fn backtest(folder: &Folder, flags: &str) -> Value {
    folder.run(&arguments(&format!("--json {flags}"))).json()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    assert!((value.as_f64().unwrap() - expected).abs() <= tolerance, "{value} is not {expected}");
}

fn sunny_then_dark(hour: f64) -> [f64; 4] {
    if hour < 2.0 { [1000.0, 8000.0, 0.3, 0.1] } else { [5000.0, 0.0, 0.3, 0.1] }
}

fn cheap_nights(hour: f64) -> [f64; 4] {
    [500.0, 0.0, if hour % 24.0 < 6.0 { 0.1 } else { 0.4 }, 0.0]
}

#[test]
fn self_consumption_keeps_to_the_power_efficiency_and_export_limits() {
    let folder =
        site("efficiency_pct = 81\n[grid]\nmax_export_w = 1500", &csv(4, 3600, sunny_then_dark));
    let report = backtest(&folder, "--start-soc 0");
    // Two hours store 5 kW, export 1.5 and curtail 0.5. Of 10 kWh, 8.1 come back; 1.9 are bought.
    for (key, expected) in [
        ("export_kwh", 3.0),
        ("curtailed_kwh", 1.0),
        ("import_kwh", 1.9),
        ("cost", 0.27),
        ("savings", 2.43),
        ("cycles", 0.81),
        ("peak_import_w", 1900.0),
    ] {
        assert_near(&report["results"][0][key], expected, 1e-6);
    }
    assert_eq!(report["results"][0]["strategy"], "self-consumption");
    assert_near(&report["no_battery"]["curtailed_kwh"], 11.0, 1e-6);
    assert!(!folder.path("data").exists());

    let table = folder.run(&arguments("--start-soc 0 --html report.html")).success();
    let cells: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(cells[3][..3], ["no", "battery", "2.700"]);
    assert_eq!(cells[4][..3], ["self-consumption", "0.270", "2.430"]);
    let page = std::fs::read_to_string(folder.path("report.html")).unwrap();
    assert!(page.contains("<td>0.270</td>") && page.contains("<svg") && !page.contains("NaN"));
}

#[test]
fn the_optimizer_moves_the_load_to_the_night_with_prices_of_any_length() {
    for step_s in [900, 1800, 3600] {
        let folder = site("efficiency_pct = 100", &csv(96, step_s, cheap_nights));
        for foresight in ["", "--foresight"] {
            let flags =
                format!("--strategy price-optimizer --start-soc 0 --from 2026-06-03 {foresight}");
            // All 24 kWh at 0.10, and at most the 1 kWh that the day cannot use left over.
            assert_near(&backtest(&folder, &flags)["results"][0]["cost"], 2.45, 0.06);
        }
    }
}

#[test]
fn the_optimizer_sells_at_a_peak_and_curtails_at_negative_prices() {
    let day = |hour: f64| match hour as i64 {
        0..2 => [1000.0, 9000.0, 0.1, -0.05],
        2 => [1000.0, 9000.0, -0.2, -0.35],
        3..5 => [0.0, 0.0, 0.9, 0.75],
        _ => [0.0, 0.0, 0.1, 0.0],
    };
    let report = backtest(
        &site("efficiency_pct = 100", &csv(6, 3600, day)),
        "--strategy price-optimizer --start-soc 0 --foresight",
    );
    // Store 5 kWh of PV, be paid 0.20 for 6 kWh with the PV off, and sell 10 kWh at 0.75.
    assert_near(&report["results"][0]["cost"], -8.7, 0.03);
    assert_near(&report["results"][0]["export_kwh"], 10.0, 0.1);
}

#[test]
fn changing_future_rows_changes_no_earlier_decision() {
    let house = |hour: f64| {
        let sun_w =
            3000.0 * ((hour % 24.0 - 6.0) * 0.26).sin().max(0.0) * (hour / 17.0).cos().abs();
        [600.0 + 400.0 * (hour * 1.7).sin(), sun_w, 0.3 + 0.15 * (hour * 0.45).sin(), 0.05]
    };
    // The lines of the trace before `hour`, which start with the header.
    let decisions = |row: &dyn Fn(f64) -> [f64; 4], flags: &str, hour: usize| {
        let folder = site("", &csv(120, 3600, row));
        backtest(&folder, &format!("--strategy price-optimizer --trace trace.csv {flags}"));
        let trace = std::fs::read_to_string(folder.path("trace.csv")).unwrap();
        trace.lines().take(hour + 1).map(str::to_owned).collect::<Vec<_>>()
    };
    let other_load =
        |hour: f64| if hour < 77.0 { house(hour) } else { [4000.0, 0.0, house(hour)[2], 0.05] };
    assert_eq!(decisions(&house, "", 77), decisions(&other_load, "", 77));
    assert_ne!(decisions(&house, "--foresight", 77), decisions(&other_load, "--foresight", 77));

    // Thursday's prices are published on Wednesday at 14:00, which is hour 62.
    let other_prices = |hour: f64| {
        if hour < 72.0 {
            house(hour)
        } else {
            [
                house(hour)[0],
                house(hour)[1],
                9.0 - (hour - 72.0).min(8.0),
                8.5 - (hour - 72.0).min(8.0),
            ]
        }
    };
    let (usual, changed) = (decisions(&house, "", 72), decisions(&other_prices, "", 72));
    assert_eq!(usual[..=62], changed[..=62]);
    assert_ne!(usual, changed);
}

#[test]
fn parameters_come_from_the_site_file_whose_stack_runs_by_default() {
    let strategies = r#"
        [[control.strategy]]
        plugin = "fixed-power"
        name = "=<b>trickle"
        params = { battery_w = -100 }
        [[control.strategy]]
        plugin = "self-consumption"
        [[control.strategy]]
        plugin = "price-optimizer"
        params = { wear_cost = 0.5 }
        shadow = true"#;
    let folder = site(strategies, &csv(48, 3600, cheap_nights));
    let report =
        backtest(&folder, "--start-soc 0 --foresight --html report.html --trace trace.csv");
    assert_eq!(report["results"][0]["strategy"], "=<b>trickle + self-consumption");
    assert_near(&report["results"][0]["import_kwh"], 48.0 * 0.6, 1e-6);
    // The wear is more than the spread, so the battery stays idle.
    assert_near(&report["results"][1]["savings"], 0.0, 1e-6);
    assert_near(
        &backtest(&folder, "--start-soc 0 --strategy fixed-power")["results"][0]["import_kwh"],
        28.8,
        1e-6,
    );
    let written = |name| std::fs::read_to_string(folder.path(name)).unwrap();
    assert!(
        !written("report.html").contains("<b>trickle") && written("trace.csv").contains(",'=<b>")
    );
}

#[test]
fn a_spreadsheet_s_file_is_priced_by_the_site_file_and_its_gap_is_reported() {
    let prices = "[site]\ntimezone = 'Europe/Berlin'\n[prices]\nbuy = 0.3\nperiods = [{ from = '00:00', to = '01:30', buy = 0.1 }]";
    let folder = site(prices, "");
    let text = "\u{feff}Zähler\r\nZeit;Bezug\r\n01.06.2026 04:00;2\r\n01.06.2026 02:00;1,5\r\n01.06.2026 01:00;1\r\n01.06.2026 00:00;0,5\r\n";
    folder.write("data.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let report =
        backtest(&folder, "--column time=Zeit --column load_w=Bezug:kWh --column pv_w=none");
    // 1 kWh at 0.10, then 0.5 + 1.5 + 1.5 + 2 at 0.30.
    assert_near(&report["no_battery"]["cost"], 1.75, 1e-9);
    assert_eq!(report["from"], "2026-05-31T22:00:00Z");
    assert!(report["warnings"][0].as_str().unwrap().starts_with("1 gap of 1.00 hours"));
}

#[test]
fn persistent_writes_are_counted_for_the_site_s_inverter() {
    let writes = |profile: &str| {
        let devices = format!(
            "[bus.main]\ntcp = '127.0.0.1:1'\n[device.inverter]\nbus = 'main'\nprofile = '{profile}'\nrated_w = 10000\n[control]\ninverter = 'inverter'\n[[control.strategy]]\nplugin = 'self-consumption'"
        );
        let short = backtest(&site(&devices, &csv(2, 3600, sunny_then_dark)), "--start-soc 0");
        let long = backtest(&site(&devices, &csv(3, 3600, sunny_then_dark)), "--start-soc 0");
        [short, long].map(|report| report["results"][0]["persistent_writes"].as_u64().unwrap())
    };
    // Only its work mode is persistent.
    assert_eq!(writes("wattsonic-ems"), [1, 1]);
    // Three mode registers once, and two setpoints for each change of power.
    assert_eq!(writes("aecc-storage"), [5, 7]);
}

#[test]
fn mistakes_name_their_cause() {
    let folder = site("", &csv(4, 3600, cheap_nights));
    for (flags, words) in [
        ("--strategy price-optimiser", "price-optimizer"),
        ("--strategy fixed-power", "[[control.strategy]]"),
        ("--from 2027-01-01", "runs from 2026-06-01T00:00:00Z"),
        ("--from yesterday", "not a time"),
        ("--start-soc 101", "0 to 100"),
        ("--column buy=x:kW", "cannot be in kW"),
        ("--trace data.csv", "is an input"),
    ] {
        folder.run(&arguments(flags)).fails_with(2, &[words]);
    }
    folder.run(&["backtest"]).fails_with(2, &["journal", "--data"]);
    folder.write("data.csv", "time;load_w;pv_w\n2026-06-01;1.500;0\n2026-06-02;900;0\n");
    folder.run(&arguments("")).fails_with(2, &["data.csv:2", "1.500", "--decimal"]);
    folder.write("wattloop.toml", "");
    folder.run(&arguments("")).fails_with(2, &["[battery]"]);
}
