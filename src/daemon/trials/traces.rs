//! How well `self-consumption` follows measured loads: the real plugin and engine, on a 9600 baud
//! line in virtual time. `benches/run` calls this with the data folder in `WATTLOOP_DATA`.

use std::path::Path;
use std::time::Duration;

use super::rig::Rig;
use super::scenarios::{CONTROL, rig};
use crate::common::point::Level;
use crate::config::control::StrategyConfig;
use crate::control::{RunMode, Slot};
use crate::plugin::{Host, Mode};

const STEP: Duration = Duration::from_millis(100);
const STEPS_A_CYCLE: usize = 10;
const BATTERY_W: f64 = 5000.0;

fn self_consuming(lag: Duration) -> Rig {
    let mut rig = rig(CONTROL, &[]);
    let host = Host::new(None).unwrap();
    let config = StrategyConfig { plugin: "self-consumption".to_owned(), ..Default::default() };
    rig.strategies = Box::new(move || {
        vec![Slot::new(Box::new(host.load(&config, Mode::Replay).unwrap()), false)]
    });
    // So large that its charge never limits it.
    (rig.world.house.battery.capacity_kwh, rig.world.house.battery.lag) = (1000.0, lag);
    hold(&mut rig, (500.0, 0.0));
    rig.start(RunMode::Control);
    rig.run_for(Duration::from_secs(30), &mut ());
    rig
}

fn hold(rig: &mut Rig, (load_w, pv_w): (f64, f64)) {
    rig.world.house.fix_load(load_w);
    rig.world.house.fixed_pv_w = Some(pv_w);
}

fn grid_w(rig: &mut Rig, load_and_pv_w: impl Iterator<Item = (f64, f64)>) -> Vec<f64> {
    let step = |powers| {
        hold(rig, powers);
        rig.run_for(STEP, &mut ());
        if rig.elapsed.subsec_millis() == 0 {
            rig.problems();
        }
        rig.world.house.flows.grid_w()
    };
    let grid_w = load_and_pv_w.map(step).collect();
    let alarms: Vec<_> = rig.events.iter().filter(|event| event.level != Level::Info).collect();
    assert!(
        alarms.is_empty() && rig.problems_seen.is_empty(),
        "{alarms:?} {:?}",
        rig.problems_seen
    );
    grid_w
}

/// The worst settling time to 100 W and overshoot after a 2 kW step, over its place in the cycle.
fn step_response(lag: Duration) -> (f64, f64) {
    let mut rig = self_consuming(lag);
    let mut worst = (0.0f64, 0.0f64);
    for _ in 0..STEPS_A_CYCLE {
        let grid_w = grid_w(&mut rig, std::iter::repeat_n((2500.0, 0.0), 300));
        let settled = grid_w.iter().rposition(|w| w.abs() > 100.0).map_or(0, |last| last + 1);
        worst = (
            worst.0.max(settled as f64 * STEP.as_secs_f64()),
            grid_w.iter().fold(worst.1, |most, w| most.max(-w)),
        );
        self::grid_w(&mut rig, std::iter::repeat_n((500.0, 0.0), 301));
    }
    worst
}

#[test]
fn a_load_step_settles_without_oscillating() {
    let (quick, slow) =
        (step_response(Duration::from_millis(300)), step_response(Duration::from_secs(2)));
    assert!(quick.0 <= 4.0 && quick.1 < 100.0 && slow.1 < 100.0, "{quick:?} {slow:?}");
}

/// Load and PV for each step. The rows are seconds, load and perhaps PV; each holds until the next.
fn read_trace(path: &Path) -> Vec<(f64, f64)> {
    let text = std::fs::read_to_string(path).unwrap();
    let numbers = |line: &str| {
        line.split(',').map(|cell| cell.trim().parse().ok()).collect::<Option<Vec<f64>>>()
    };
    let rows: Vec<_> = text.lines().filter_map(numbers).collect();
    let steps = |pair: &[Vec<f64>]| {
        let count = ((pair[1][0] - pair[0][0]) / STEP.as_secs_f64()).round() as usize;
        std::iter::repeat_n((pair[0][1], pair[0].get(2).copied().unwrap_or(0.0)), count)
    };
    rows.windows(2).flat_map(steps).collect()
}

/// Import and export in Wh beyond what a battery of this power that never lags would leave.
fn avoidable_wh(trace: &[(f64, f64)], grid_w: &[f64]) -> [f64; 2] {
    let beyond = trace.iter().zip(grid_w).map(|((load_w, pv_w), grid_w)| {
        grid_w - (load_w - pv_w - (load_w - pv_w).clamp(-BATTERY_W, BATTERY_W))
    });
    let hours = STEP.as_secs_f64() / 3600.0;
    beyond.fold([0.0; 2], |[import, export], w| {
        [import + w.max(0.0) * hours, export + (-w).max(0.0) * hours]
    })
}

/// Knows the true load and PV, one cycle late, and has the same battery.
fn ideal_grid_w(trace: &[(f64, f64)], lag: Duration) -> Vec<f64> {
    let (mut battery_w, follows) = (500.0, 1.0 - (-STEP.div_duration_f64(lag)).exp());
    let step = |(index, (load_w, pv_w)): (usize, &(f64, f64))| {
        let (seen_load_w, seen_pv_w) = trace[index.saturating_sub(STEPS_A_CYCLE)];
        battery_w += ((seen_load_w - seen_pv_w).clamp(-BATTERY_W, BATTERY_W) - battery_w) * follows;
        load_w - pv_w - battery_w
    };
    trace.iter().enumerate().map(step).collect()
}

/// Swings of the grid from beyond 100 W one way to the other, while load and PV stood still.
fn swings(trace: &[(f64, f64)], grid_w: &[f64]) -> usize {
    let (mut count, mut side, mut level_w) = (0, 0.0, 0.0);
    for ((load_w, pv_w), grid_w) in trace.iter().zip(grid_w) {
        if (load_w - pv_w - level_w).abs() > 50.0 {
            (side, level_w) = (0.0, load_w - pv_w);
        }
        if grid_w.abs() > 100.0 {
            count += usize::from(std::mem::replace(&mut side, grid_w.signum()) == -grid_w.signum());
        }
    }
    count
}

#[test]
#[ignore = "needs the measured traces"]
fn measure_traces() {
    let folder =
        std::env::var("WATTLOOP_DATA").expect("WATTLOOP_DATA names the folder of the traces");
    for lag in [Duration::from_millis(300), Duration::from_secs(2)] {
        let (settling_s, overshoot_w) = step_response(lag);
        println!(
            "\n2 kW step, lag {lag:?}: settles in {settling_s:.1} s at worst, overshoots {overshoot_w:.0} W"
        );
        for name in ["rae_house1_load_1s_6h.csv", "cyprus_load_pv_30s_7h.csv"] {
            let trace = read_trace(&Path::new(&folder).join(name));
            let (real_w, ideal_w) = (
                grid_w(&mut self_consuming(lag), trace.iter().copied()),
                ideal_grid_w(&trace, lag),
            );
            let ([import, export], [ideal_import, ideal_export]) =
                (avoidable_wh(&trace, &real_w), avoidable_wh(&trace, &ideal_w));
            println!(
                "{name}, lag {lag:?}: avoidable import {import:.1} Wh (ideal {ideal_import:.1}), export {export:.1} Wh (ideal {ideal_export:.1}), {} swings (ideal {})",
                swings(&trace, &real_w),
                swings(&trace, &ideal_w),
            );
        }
    }
}
