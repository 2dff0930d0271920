use wattloop_sdk::testing::{Harness, fresh};

use super::*;

/// An inverter with a first-order lag behind a meter that is one cycle late. No sun.
struct House {
    site: Harness<PhaseBalance>,
    lag_s: f64,
    inverter_w: [f64; 3],
    grid_w: [f64; 3],
}

impl House {
    fn new(lag_s: f64) -> Self {
        Self { site: Harness::start(&[]).unwrap(), lag_s, inverter_w: [0.0; 3], grid_w: [0.0; 3] }
    }

    /// Gives the lowest that the first grid phase went.
    fn run(&mut self, seconds: u32, load_w: [f64; 3]) -> f64 {
        let mut lowest_w = f64::INFINITY;
        for _ in 0..seconds {
            let (total_w, site) = (self.inverter_w.iter().sum(), &mut self.site.inputs.site);
            [site.grid_l1_w, site.grid_l2_w, site.grid_l3_w] = self.grid_w.map(fresh);
            site.grid_w = fresh(self.grid_w.iter().sum());
            (site.inverter_w, site.battery_w) = (fresh(total_w), fresh(total_w));
            self.grid_w = [0, 1, 2].map(|phase| load_w[phase] - self.inverter_w[phase]);
            lowest_w = lowest_w.min(self.grid_w[0]);
            let asked_w = ask(&mut self.site);
            for (power_w, asked_w) in self.inverter_w.iter_mut().zip(asked_w) {
                *power_w = asked_w + (*power_w - asked_w) * (-1.0 / self.lag_s).exp();
            }
        }
        lowest_w
    }
}

fn ask(site: &mut Harness<PhaseBalance>) -> [f64; 3] {
    let target = site.decide().unwrap().target.unwrap();
    site.inputs.applied = Some(Applied { target, pv_max_w: None });
    let Target::AcPhases(phases_w) = target else { panic!("{target:?}") };
    phases_w.into()
}

#[test]
fn a_load_on_one_phase_is_covered_on_that_phase_without_oscillation() {
    for lag_s in [0.3, 2.0] {
        let mut house = House::new(lag_s);
        assert!(house.run(40, [2100.0, 300.0, 0.0]) > -50.0);
        assert!(house.grid_w.iter().all(|w| w.abs() < 20.0), "{:?}", house.grid_w);
    }
}

#[test]
fn a_phase_stays_within_a_third_of_the_rating_and_nothing_winds_up() {
    let mut house = House::new(0.3);
    house.site.inputs.limits.rated_w = Some(6000.0);
    house.run(3600, [3000.0, 0.0, 0.0]);
    assert_eq!(house.inverter_w.map(f64::round), [2000.0, 500.0, 500.0]);
    house.run(30, [500.0; 3]);
    assert!(house.grid_w.iter().all(|w| w.abs() < 20.0), "{:?}", house.grid_w);
}

#[test]
fn with_a_full_battery_surplus_pv_is_exported() {
    let mut site = Harness::start(&[]).unwrap();
    site.inputs.allowed_battery_w = Range::new(0.0, 5000.0);
    assert_eq!(ask(site.set_power(500.0, 2900.0, 0.0)), [1000.0; 3]);
}

#[test]
fn without_phase_readings_it_splits_evenly() {
    let mut site = Harness::start(&[]).unwrap();
    site.set_power(900.0, 0.0, 0.0).inputs.site.grid_l2_w = None;
    assert_eq!(ask(&mut site), [300.0; 3]);
}
