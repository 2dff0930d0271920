//! The real engine against the simulator in virtual time, with faults drawn from a seed.
//!
//! `WATTLOOP_SEEDS=0..1000 cargo test --release --lib long_trial -- --ignored` runs a day for each
//! seed. A failure names its seed, and `WATTLOOP_SEEDS=17..18` replays it and prints what happened.

mod checkers;
mod families;
mod fault_injector;
mod faults;
mod plant;
mod plant_faults;
mod rig;
mod scenarios;
pub mod site;
mod traces;
mod verification;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::time::Duration;

use self::checkers::Checkers;
use self::fault_injector::{FaultInjector, Referee, all_faults};
use self::site::Scenario;
use crate::common::lock;

const DAY: Duration = Duration::from_secs(86_400);

/// Takes a seed, a length and whether to narrate. Returns the share of the time that wattloop was
/// forcing the battery.
type Trial = fn(u64, Duration, bool) -> f64;

fn trial(seed: u64, length: Duration, narrate: bool) -> f64 {
    let scenario = Scenario::drawn(seed);
    let mut rig = scenario.rig();
    rig.narrates = narrate;
    let mut checkers = Checkers::new(&scenario);
    FaultInjector::new(&scenario, all_faults(&scenario)).run(length, &mut rig, &mut checkers);
    checkers.forced_share(&rig)
}

/// Runs them on this many threads. A failure does not stop the others, so that a run names them all.
fn trials(trial: Trial, seeds: Range<u64>, length: Duration, threads: usize) {
    let count = seeds.end - seeds.start;
    let (waiting, outcomes) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let work = || {
        let next = || lock(&waiting).next();
        while let Some(seed) = next() {
            let outcome = catch_unwind(|| trial(seed, length, count == 1));
            lock(&outcomes).push(outcome.map_err(|_| seed));
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let outcomes = lock(&outcomes);
    let failed: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    let forced = outcomes.iter().flatten().sum::<f64>() / count as f64;
    println!(
        "{count} trials of {length:?}; the battery was forced {:.0} % of the time",
        100.0 * forced
    );
    assert!(count == 1 || forced > 0.2, "the trials hardly controlled anything: {forced}");
}

#[test]
fn two_days_of_faults_break_no_promise() {
    trials(trial, 0..2, DAY, 1);
}

#[test]
fn a_day_spread_over_many_sites_breaks_no_promise() {
    trials(trial, 2..26, DAY / 24, 1);
}

/// Sites whose only troubles are their loads, clouds and strategies.
fn fault_free(seeds: Range<u64>, length: Duration) {
    for seed in seeds {
        let scenario = Scenario::drawn(seed);
        let (mut rig, mut checkers) = (scenario.rig(), Checkers::new(&scenario));
        while rig.elapsed < length {
            rig.run_for(Duration::from_secs(1), &mut checkers);
            checkers.look(&mut rig);
        }
    }
}

#[test]
fn a_site_without_faults_raises_no_alarm() {
    fault_free(0..24, DAY / 48);
}

#[test]
#[ignore = "takes minutes"]
fn long_calm() {
    fault_free(0..50, DAY);
}

/// A day for each seed of `WATTLOOP_SEEDS`, on every core.
fn long_run(trial: Trial, usual_seeds: &str) {
    let seeds = std::env::var("WATTLOOP_SEEDS").unwrap_or(usual_seeds.to_owned());
    let (first, end) = seeds.split_once("..").expect("WATTLOOP_SEEDS is FIRST..END");
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    trials(trial, first.parse().unwrap()..end.parse().unwrap(), DAY, threads);
}

#[test]
#[ignore = "takes minutes"]
fn long_trial() {
    long_run(trial, "0..1000");
}

/// In these, each write lands between the inverter's reading and the meter's.
#[test]
fn late_writes_neither_oscillate_nor_pass_for_a_very_slow_meter() {
    for (seed, length_s) in [(705, 5900), (877, 3650), (842, 44_500)] {
        trial(seed, Duration::from_secs(length_s), false);
    }
}
