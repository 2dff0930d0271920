use wattloop_sdk::testing::{Harness, fresh};

use super::*;

const TICK_S: f64 = 0.01;

#[derive(Clone, Copy, Debug)]
struct House {
    cycle_s: f64,
    battery_lag_s: f64,
    /// Negative: the inverter's reading is the older one.
    meter_lag_s: f64,
}

impl House {
    /// The true grid power at each tick, with a 5 kW battery whose commands take 100 ms to arrive.
    fn grid_w(self, seconds: f64, load_w: impl Fn(f64) -> f64) -> Vec<f64> {
        let ticks = |span_s: f64| (span_s.max(0.0) / TICK_S).round() as usize;
        let past =
            |trace: &[f64], ago_s: f64| trace[(trace.len() - 1).saturating_sub(ticks(ago_s))];
        let mut site = Harness::<SelfConsumption>::start(&[]).unwrap();
        site.inputs.cycle_s = self.cycle_s;
        let (mut grid, mut battery, mut asked) = (vec![0.0], vec![0.0], vec![0.0]);
        for tick in 0..ticks(seconds) {
            let gap_w = past(&asked, 0.1).clamp(-5000.0, 5000.0) - battery[tick];
            battery.push(battery[tick] + gap_w * TICK_S / self.battery_lag_s);
            grid.push(load_w(tick as f64 * TICK_S) - battery[tick + 1]);
            site.inputs.site.grid_w = fresh(past(&grid, self.meter_lag_s));
            site.inputs.site.battery_w = fresh(past(&battery, -self.meter_lag_s));
            let due = tick % ticks(self.cycle_s) == 0;
            asked.push(if due { site.battery_w() } else { asked[tick] });
        }
        grid
    }
}

fn worst_after(grid_w: &[f64], after_s: f64) -> f64 {
    grid_w[(after_s / TICK_S) as usize..].iter().fold(0.0, |worst, w| w.abs().max(worst))
}

/// Just after a cycle, which is the worst moment.
fn step(at_s: f64) -> f64 {
    if at_s > 10.05 { 2000.0 } else { 0.0 }
}

#[test]
fn a_step_of_2_kw_is_within_100_w_in_4_s() {
    for meter_lag_s in [-0.1, 0.0, 0.1, 0.5, 1.0] {
        let house = House { cycle_s: 1.0, battery_lag_s: 0.3, meter_lag_s };
        let worst_w = worst_after(&house.grid_w(40.0, step), 14.05);
        assert!(worst_w < 100.0, "{house:?}: {worst_w}");
    }
}

#[test]
fn no_lag_of_battery_or_meter_makes_it_oscillate() {
    for cycle_s in [0.2, 0.5, 1.0, 2.0, 5.0] {
        for battery_lag_s in [0.05, 0.3, 2.0] {
            for meter_lag_s in [-0.1, 0.0, 0.1, 0.5, 1.0] {
                let house = House { cycle_s, battery_lag_s, meter_lag_s };
                let grid_w = house.grid_w(60.0, step);
                let overshoot_w = -grid_w.iter().copied().fold(0.0, f64::min);
                assert!(overshoot_w < 20.0, "{house:?}: {overshoot_w}");
                assert!(worst_after(&grid_w, 30.0) < 10.0, "{house:?}");
            }
        }
    }
}

#[test]
fn an_hour_against_the_battery_s_limit_leaves_nothing_to_unwind() {
    let house = House { cycle_s: 1.0, battery_lag_s: 0.3, meter_lag_s: 0.1 };
    let grid_w = house.grid_w(3620.0, |at_s| if at_s < 3600.0 { 9000.0 } else { 1000.0 });
    assert!(worst_after(&grid_w, 3604.0) < 100.0);
}

#[test]
fn with_a_long_cycle_it_asks_exactly_load_minus_pv_minus_target() {
    let mut site = Harness::<SelfConsumption>::start(&[("grid_target_w", 50.0.into())]).unwrap();
    site.inputs.cycle_s = 60.0;
    assert_eq!(site.set_power(3000.0, 500.0, 0.0).battery_w(), 2450.0);
    assert_eq!(site.set_power(3100.0, 500.0, 2450.0).battery_w(), 2550.0);
    assert_eq!(site.set_power(200.0, 4000.0, 2550.0).battery_w(), -3850.0);
}

#[test]
fn without_a_grid_reading_it_asks_for_nothing() {
    let mut site = Harness::<SelfConsumption>::start(&[]).unwrap();
    site.set_power(3000.0, 0.0, 0.0).inputs.site.grid_w = None;
    assert_eq!(site.decide().unwrap().target, None);
}
