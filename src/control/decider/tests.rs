use super::*;
use crate::plugin::{NoLookup, Strategy, StrategyFailure};

const BATTERY: &str = "battery = { capacity_kwh = 10, max_charge_w = 4000, max_discharge_w = 5000, max_soc_pct = 90 }\n";

struct Fixed(&'static str, Proposal);

impl Strategy for Fixed {
    fn name(&self) -> &str {
        self.0
    }

    fn decide(&mut self, _: &Inputs) -> Result<Proposal, StrategyFailure> {
        Ok(self.1.clone())
    }
}

fn decider(more: &str, proposals: &[Proposal]) -> Decider {
    let slot = |(name, proposal): (_, &Proposal)| {
        Slot::new(Box::new(Fixed(name, proposal.clone())), false)
    };
    let slots = ["first", "second", "third"].into_iter().zip(proposals).map(slot).collect();
    Decider::new(&Config::from_text(&format!("{BATTERY}{more}")), slots, true)
}

/// With the battery idle.
fn house(load_w: f64, pv_w: f64, soc_pct: f64) -> Situation {
    let fresh = |value| Some(Reading::fresh(value));
    Situation {
        time: None,
        uptime: Duration::ZERO,
        cycle: Duration::from_secs(1),
        site: Snapshot {
            grid_w: fresh(load_w - pv_w),
            battery_w: fresh(0.0),
            soc_pct: fresh(soc_pct),
            ..Snapshot::default()
        },
        outlook: Arc::default(),
        lookup: Arc::new(NoLookup),
        plant: Plant::with_pv(pv_w),
        deadline: None,
    }
}

fn wanting(power_w: f64) -> Proposal {
    Proposal {
        target: Some(Target::Battery { power_w, battery_first: false }),
        ..Proposal::default()
    }
}

fn within(min: f64, max: f64) -> Proposal {
    Proposal { battery_w: Range { min, max }, ..Proposal::default() }
}

/// The battery's power, and what limited it.
fn outcome(decider: &mut Decider, now: &Situation) -> (f64, String) {
    let decision = decider.decide(now).unwrap();
    (decision.battery_w.unwrap(), decision.limited_by.as_deref().unwrap_or_default().to_owned())
}

#[test]
fn a_later_strategy_cannot_undo_an_earlier_one() {
    let general = Proposal { target: Some(Target::General), ..Proposal::default() };
    for (proposals, power_w, limit) in [
        (vec![within(-500.0, 1000.0), within(-9000.0, 9000.0), wanting(3000.0)], 1000.0, "first"),
        (vec![within(-500.0, 1000.0), within(2000.0, 3000.0), wanting(0.0)], 1000.0, "second"),
        (vec![wanting(3000.0), within(0.0, 100.0), wanting(-3000.0)], 3000.0, ""),
        (vec![within(0.0, 300.0), general], 300.0, "first"),
    ] {
        assert_eq!(
            outcome(&mut decider("", &proposals), &house(800.0, 0.0, 50.0)),
            (power_w, limit.to_owned())
        );
    }
}

#[test]
fn each_of_the_hosts_limits_has_the_last_word() {
    let plant = |rated_w, amps| {
        let currents = Some(Currents { battery_v: 400.0, charge_a: amps, discharge_a: amps });
        Situation {
            plant: Plant { rated_w: Some(rated_w), currents, ..Plant::default() },
            ..house(1000.0, 0.0, 50.0)
        }
    };
    for (more, now, asked_w, power_w, limit) in [
        ("", plant(9000.0, 50.0), -8000.0, -4000.0, "configured power"),
        ("", plant(3000.0, 50.0), 8000.0, 3000.0, "rated power"),
        ("", plant(9000.0, 5.0), 8000.0, 2000.0, "BMS current limit"),
        ("", house(1000.0, 0.0, 10.0), 500.0, 0.0, "SOC floor"),
        ("", house(1000.0, 0.0, 90.0), -500.0, 0.0, "SOC ceiling"),
        (
            "grid.max_import_w = 2500",
            house(1000.0, 0.0, 50.0),
            -4000.0,
            -1500.0,
            "grid import limit",
        ),
        ("grid.max_export_w = 600", house(1000.0, 0.0, 50.0), 4000.0, 1600.0, "grid export limit"),
        ("grid.max_import_w = 500", house(1000.0, 0.0, 10.0), 0.0, 0.0, "SOC floor"),
        ("control.ramp_w_per_s = 250", house(1000.0, 0.0, 50.0), 4000.0, 250.0, "ramp"),
    ] {
        assert_eq!(
            outcome(&mut decider(more, &[wanting(asked_w)]), &now),
            (power_w, limit.to_owned())
        );
    }
}

#[test]
fn the_floor_reopens_only_after_the_hysteresis() {
    let mut decider = decider("", &[wanting(1000.0)]);
    let powers_w = [10.5, 10.0, 11.0, 11.9, 12.1, 11.0]
        .map(|soc_pct| outcome(&mut decider, &house(0.0, 0.0, soc_pct)).0);
    assert_eq!(powers_w, [1000.0, 0.0, 0.0, 0.0, 1000.0, 1000.0]);
}

#[test]
fn only_what_the_battery_cannot_take_is_curtailed() {
    let cap_w = |soc_pct| {
        decider("grid.max_export_w = 600", &[])
            .decide(&house(1000.0, 9000.0, soc_pct))
            .unwrap()
            .pv_max_w
    };
    assert_eq!((cap_w(50.0), cap_w(90.0)), (Some(5600.0), Some(1600.0)));
}

#[test]
fn nonsense_is_refused_and_a_shadow_has_no_say() {
    for nonsense in [
        wanting(f64::NAN),
        wanting(-1e12),
        within(5.0, -5.0),
        Proposal { pv_max_w: Some(-1.0), ..Proposal::default() },
    ] {
        let mut decider = decider("", &[nonsense, wanting(700.0)]);
        assert_eq!(&*decider.decide(&house(0.0, 0.0, 50.0)).unwrap_err().strategy, "first");
        decider.slots[0].shadow = true;
        assert_eq!(outcome(&mut decider, &house(0.0, 0.0, 50.0)).0, 700.0);
    }
}

#[test]
fn the_export_limit_ranks_above_a_range_that_demands_a_discharge() {
    let mut decider = decider("grid.max_export_w = 0", &[within(4000.0, 4000.0)]);
    let limit = "grid export limit".to_owned();
    assert_eq!(outcome(&mut decider, &house(500.0, 0.0, 50.0)), (500.0, limit));
}

#[test]
fn a_ban_on_charging_holds_only_as_far_as_pv_can_be_cut_in_its_place() {
    for (curtailable_w, battery_w) in [(3000.0, 0.0), (1000.0, -1500.0)] {
        let mut now = house(500.0, 3000.0, 50.0);
        now.plant.curtailable.own_w = curtailable_w;
        let mut decider = decider("grid.max_export_w = 0", &[within(0.0, 5000.0)]);
        assert_eq!(outcome(&mut decider, &now).0, battery_w);
    }
}

#[test]
fn pv_that_was_cut_is_not_taken_for_a_change_of_load_while_the_meter_lags() {
    let mut decider = decider("grid.max_export_w = 0", &[wanting(0.0)]);
    let mut now = house(500.0, 3000.0, 95.0);
    assert_eq!(decider.decide(&now).unwrap().pv_max_w, Some(500.0));
    (now.uptime, now.plant) = (now.cycle, Plant::with_pv(500.0));
    assert_eq!(decider.decide(&now).unwrap().pv_max_w, Some(500.0));
}

/// Notes the second of each call.
struct Crashing(Arc<std::sync::Mutex<Vec<u64>>>);

impl Strategy for Crashing {
    fn name(&self) -> &str {
        "crashing"
    }

    fn decide(&mut self, inputs: &Inputs) -> Result<Proposal, StrategyFailure> {
        self.0.lock().unwrap().push(inputs.uptime.as_secs());
        Err(StrategyFailure::Crashed("it trapped".to_owned()))
    }
}

#[test]
fn a_strategy_that_keeps_crashing_is_asked_ever_more_rarely() {
    let (calls, mut decider) = (Arc::default(), decider("", &[]));
    decider.slots.push(Slot::new(Box::new(Crashing(Arc::clone(&calls))), false));
    for second in 0..2300 {
        let now = Situation { uptime: Duration::from_secs(second), ..house(500.0, 0.0, 50.0) };
        assert!(decider.decide(&now).is_err());
    }
    assert_eq!(*calls.lock().unwrap(), [0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 1023, 1623, 2223]);
}

#[test]
fn an_ac_target_that_stands_for_lack_of_a_reading_still_keeps_to_the_ceiling() {
    let ac = Proposal { target: Some(Target::Ac { power_w: 0.0 }), ..Proposal::default() };
    let mut decider = decider("", &[ac]);
    decider.decide(&house(500.0, 1000.0, 95.0)).unwrap();
    let mut now = house(500.0, 3000.0, 95.0);
    now.plant.out_of_step = true;
    assert_eq!(decider.decide(&now).unwrap().target, Target::Ac { power_w: 3000.0 });
}
