use wattloop_sdk::testing::Harness;

use super::*;

const NOON: i64 = 1_780_315_200;

/// A site with these hourly buying and selling prices from noon on, which expects a load of 1 kW.
fn site(prices: &[(f64, f64)], settings: &[(&str, Value)]) -> Harness<PriceOptimizer> {
    let mut site = Harness::start(settings).unwrap();
    for (hour, &(buy, sell)) in (0..).zip(prices) {
        let (start, end) = (NOON + hour * 3600, NOON + (hour + 1) * 3600);
        site.world.prices.push(PriceSlot { start, end, buy, sell, estimated: false });
        site.world.forecast.push(ForecastSlot {
            start,
            end,
            load_w: 1000.0,
            pv_w: 0.0,
            net_samples_w: Vec::new(),
        });
    }
    site.inputs.cycle_s = 10.0;
    site.set_soc(10.0).set_power(1000.0, 0.0, 0.0);
    site
}

fn planned(mut site: Harness<PriceOptimizer>) -> Harness<PriceOptimizer> {
    site.make_plan().unwrap();
    site
}

#[test]
fn it_buys_what_the_dear_hours_need_and_says_so() {
    let mut site = site(&[(0.1, 0.0), (0.4, 0.0), (0.4, 0.0), (0.4, 0.0)], &[]);
    let plan = site.make_plan().unwrap().unwrap();
    // 3 kWh at 90 % round trip take 3.33 kWh, and store 3.16 above the floor of 10 %.
    assert_eq!(plan.summary, "Follow the load, but charge to 42 % from 12:00 to 13:00 at 0.100.");
    assert!((site.battery_w() + 3333.0).abs() < 110.0);
}

#[test]
fn a_spread_that_losses_or_wear_would_eat_is_not_traded() {
    for (dear, wear_cost, trades) in
        [(0.33, 0.0, false), (0.34, 0.0, true), (0.4, 0.07, false), (0.4, 0.06, true)]
    {
        let mut site =
            planned(site(&[(0.3, 0.0), (dear, 0.0)], &[("wear_cost", wear_cost.into())]));
        assert_eq!(site.battery_w() < 0.0, trades, "{dear} {wear_cost}");
    }
}

#[test]
fn between_plans_it_follows_the_real_load() {
    let mut site = planned(site(&[(0.4, 0.05), (0.2, 0.05), (0.2, 0.05)], &[]));
    site.set_soc(20.0);
    for (load_w, pv_w) in [(150.0, 0.0), (3200.0, 0.0), (300.0, 2000.0)] {
        assert_eq!(site.set_power(load_w, pv_w, 0.0).battery_w(), load_w - pv_w);
    }
}

#[test]
fn it_holds_the_charge_for_a_dearer_hour() {
    let mut site = planned(site(&[(0.30, 0.0), (0.32, 0.0), (0.32, 0.0)], &[]));
    let proposal = site.set_soc(25.0).decide().unwrap();
    assert_eq!(proposal.target, Some(Target::Battery(0.0)));
    assert!(proposal.reason.starts_with("holding"));
}

#[test]
fn it_charges_early_for_a_peak_beyond_the_import_limit() {
    let mut site = site(&[(0.3, 0.0); 3], &[]);
    site.inputs.limits.max_import_w = Some(2500.0);
    site.world.forecast[2].load_w = 4500.0;
    let plan = site.make_plan().unwrap().unwrap();
    assert!(plan.slots.iter().all(|slot| slot.grid_w <= 2501.0), "{plan:?}");
}

#[test]
fn it_buys_for_the_scenarios_that_are_likely_enough() {
    // The battery is worth 0.40 on dull days and nothing on bright ones, and a kWh costs 0.11.
    for (dull_days, buys) in [(1, false), (4, true)] {
        let mut site = site(&[(0.1, 0.0), (0.4, 0.0), (0.0, 0.0)], &[]);
        let net_w = |day| if day < dull_days { 2000.0 } else { -2000.0 };
        site.world.forecast[1].net_samples_w = (0..8).map(net_w).collect();
        assert_eq!(planned(site).battery_w() < -1000.0, buys);
    }
}

#[test]
fn at_negative_prices_it_curtails_only_where_the_site_can() {
    for can_curtail in [true, false] {
        let with = |prices: &[(f64, f64)], pv_w| {
            let mut site = site(prices, &[]);
            site.inputs.limits.can_curtail = can_curtail;
            planned(site).set_power(500.0, pv_w, 0.0).decide().unwrap()
        };
        assert_eq!(
            with(&[(0.1, -0.1)], 9000.0).grid_w,
            can_curtail.then_some(Range::at_least(0.0))
        );
        // The cap stays once it has taken the PV away.
        for pv_w in [9000.0, 0.0] {
            assert_eq!(with(&[(-0.1, -0.2)], pv_w).pv_max_w, can_curtail.then_some(0.0));
        }
    }
}

#[test]
fn without_something_it_needs_it_is_self_consumption_and_says_why() {
    type Damage = fn(&mut Harness<PriceOptimizer>);
    let damages: [(Damage, &str); 5] = [
        (|site| site.world.prices.clear(), "no prices"),
        (|site| site.world.forecast.clear(), "no forecast yet, which takes a day of history"),
        (|site| site.inputs.time = None, "the clock is not set"),
        (|site| site.inputs.site.soc_pct = None, "no reading of the SOC"),
        (|site| site.inputs.limits.capacity_kwh = 0.0, "there is no battery"),
    ];
    for (damage, why) in damages {
        let mut site = planned(site(&[(0.1, 0.0), (0.4, 0.0)], &[]));
        damage(&mut site);
        let proposal = planned(site).decide().unwrap();
        assert_eq!(proposal.reason, format!("self-consumption: {why}"));
        assert_eq!(proposal.target, Some(Target::Battery(1000.0)));
    }
    for time in [NOON - 60, NOON + 7200] {
        let mut site = planned(site(&[(0.1, 0.0), (0.4, 0.0)], &[]));
        assert!(site.set_time(time).decide().unwrap().reason.ends_with("out of date"));
    }
}

#[test]
fn it_plans_again_only_when_it_knows_more() {
    let mut site = planned(site(&[(0.1, 0.0), (0.4, 0.0), (0.4, 0.0)], &[]));
    site.set_time(NOON + 3600).make_plan().unwrap();
    assert_eq!(site.inputs.plan_serial, 1);
    site.world.prices[2].buy = 0.9;
    site.make_plan().unwrap();
    assert_eq!(site.inputs.plan_serial, 2);
}

#[test]
fn on_a_flat_tariff_it_stores_pv_now_rather_than_count_on_later_sun() {
    let mut site = site(&[(0.3, 0.08); 30], &[]);
    site.world.forecast[..8].iter_mut().for_each(|slot| slot.pv_w = 6000.0);
    assert_eq!(planned(site).set_power(1000.0, 4000.0, 0.0).battery_w(), -3000.0);
}
