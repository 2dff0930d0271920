//! The real `price-optimizer` on each family, where changes of mode are rationed.

use std::sync::Arc;
use std::time::Duration;

use super::site_file;
use super::table::{Control, Family, HYBRIDS};
use crate::config::control::StrategyConfig;
use crate::control::{RunMode, Slot};
use crate::daemon::trials::fault_injector::inverter;
use crate::daemon::trials::rig::Rig;
use crate::daemon::trials::site::{INVERTER, MIDSUMMER_US};
use crate::plugin::{ForecastSlot, Host, Mode, Outlook, PriceSlot};
use crate::sim::{House, World};

const START_S: i64 = MIDSUMMER_US / 1_000_000;
const QUARTER_S: i64 = 900;
/// A dull day, so that charging at night and holding for the two peaks both pay.
const PEAK_PV_W: f64 = 1500.0;
#[rustfmt::skip]
const BUY: [f64; 24] = [
    0.22, 0.18, 0.12, 0.10, 0.14, 0.24, 0.38, 0.52, 0.44, 0.30, 0.22, 0.16,
    0.12, 0.11, 0.15, 0.23, 0.31, 0.46, 0.62, 0.58, 0.41, 0.33, 0.27, 0.24,
];
const SELL: f64 = 0.06;

fn buy_at(unix_s: i64) -> f64 {
    BUY[((unix_s - START_S) / 3600) as usize % BUY.len()]
}

fn house() -> House {
    let mut house = House::new(5, MIDSUMMER_US);
    (house.peak_pv_w, house.battery.soc_pct) = (PEAK_PV_W, 15.0);
    house
}

/// The true prices, and the mean of the true load and sun in each quarter of an hour.
fn outlook() -> Outlook {
    let (mut house, mut outlook) = (house(), Outlook::default());
    for start in (START_S..).step_by(QUARTER_S as usize).take(4 * 60) {
        let (end, mut load_w, mut pv_w) = (start + QUARTER_S, 0.0, 0.0);
        for minute in 0..15 {
            house.unix_us = (start + minute * 60) * 1_000_000;
            let now = house.conditions(Duration::ZERO);
            (load_w, pv_w) =
                (load_w + now.load_w.iter().sum::<f64>() / 15.0, pv_w + now.pv_w / 15.0);
        }
        outlook.prices.push(PriceSlot {
            start,
            end,
            buy: buy_at(start),
            sell: SELL,
            estimated: false,
        });
        outlook.forecast.push(ForecastSlot { start, end, load_w, pv_w, net_samples_w: Vec::new() });
    }
    outlook
}

/// A day's bill, and its flash writes.
fn day(family: &Family, plugin: &str, follow: &str, host: &Arc<Host>) -> (f64, u64) {
    let mut world = World::new(house());
    world.add(family.model, Some(INVERTER)).unwrap();
    let more = format!(
        "battery = {{ capacity_kwh = 10, max_charge_w = 3000, max_discharge_w = 4500 }}
        control = {{ inverter = 'inverter', cycle = '5s', follow = '{follow}' }}"
    );
    let mut rig = Rig::new(&site_file(family.profile, true, &more), world, 0);
    let (host, config) =
        (host.clone(), StrategyConfig { plugin: plugin.to_owned(), ..Default::default() });
    rig.strategies = Box::new(move || {
        vec![Slot::new(Box::new(host.load(&config, Mode::Replay).unwrap()), false)]
    });
    rig.start(RunMode::Control);
    let controller = rig.engine.as_mut().unwrap().controller.as_mut().unwrap();
    (controller.outlook, controller.clock_is_set) = (Arc::new(outlook()), true);
    let mut bill = 0.0;
    for start in (START_S..).step_by(QUARTER_S as usize).take(4 * 24) {
        let before = rig.world.house.lifetime;
        rig.run_for(Duration::from_secs(QUARTER_S as u64), &mut ());
        let after = rig.world.house.lifetime;
        bill += (after.import_kwh - before.import_kwh) * buy_at(start)
            - (after.export_kwh - before.export_kwh) * SELL;
    }
    let failures: Vec<_> = rig.events.iter().filter(|event| event.kind == "fail_safe").collect();
    assert!(failures.is_empty(), "{}: {failures:?}", family.model);
    (bill, inverter(&mut rig).persistent_writes.values().sum())
}

fn compare(families: &[Family]) {
    let host = Arc::new(Host::new(None).unwrap());
    let (plain, _) = day(&HYBRIDS[0], "self-consumption", "inverter", &host);
    let (best, _) = day(&HYBRIDS[0], "price-optimizer", "setpoint", &host);
    assert!(
        best < plain - 0.5,
        "the day gives the optimizer too little to gain: {best} against {plain}"
    );
    for family in families {
        let (bill, flash_writes) = day(family, "price-optimizer", "inverter", &host);
        let share = (plain - bill) / (plain - best);
        println!(
            "{}: {:.0} % of the saving, with {flash_writes} flash writes",
            family.model,
            100.0 * share
        );
        let least = if family.control == Control::Caps { 0.7 } else { 0.9 };
        assert!(share >= least && flash_writes <= 48, "{}: {share}, {flash_writes}", family.model);
    }
}

#[test]
fn the_optimizer_keeps_its_saving_on_a_solaredge_that_follows_the_load_by_itself() {
    compare(&HYBRIDS[2..3]);
}

#[test]
#[ignore = "takes a minute"]
fn long_prices() {
    compare(&HYBRIDS);
}
