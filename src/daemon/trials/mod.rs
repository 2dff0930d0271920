//! The real engine against the simulator in virtual time, with faults drawn from a seed.
//!
//! `WATTLOOP_SEEDS=0..1000 cargo test --release --lib long_trial -- --ignored` runs a day for each
//! seed. A failure names its seed, and `WATTLOOP_SEEDS=17..18` replays it and prints what happened.

mod checkers;
mod mischief;
mod rig;
mod scenarios;
pub mod site;
mod traces;

use std::time::Duration;

use self::checkers::Checkers;
use self::mischief::Mischief;
use self::site::Plot;

const DAY: Duration = Duration::from_secs(86_400);

/// Returns the share of the time that wattloop was forcing the battery.
fn trial(seed: u64, length: Duration, narrate: bool) -> f64 {
    let plot = Plot::drawn(seed);
    let mut rig = plot.rig();
    rig.narrates = narrate;
    let (mut mischief, mut checkers) = (Mischief::new(&plot), Checkers::new(&plot));
    while rig.elapsed < length {
        mischief.act(&mut rig, &mut checkers);
        rig.run_for(Duration::from_secs(1), &mut checkers);
        checkers.look(&mut rig);
    }
    mischief.finish(&mut rig, &mut checkers);
    checkers.forced_share(&rig)
}

fn trials(seeds: std::ops::Range<u64>, length: Duration) {
    let count = seeds.end - seeds.start;
    let forced = seeds.map(|seed| trial(seed, length, count == 1)).sum::<f64>() / count as f64;
    println!(
        "{count} trials of {length:?}; the battery was forced {:.0} % of the time",
        100.0 * forced
    );
    assert!(count == 1 || forced > 0.2, "the trials hardly controlled anything: {forced}");
}

#[test]
fn two_days_of_faults_break_no_promise() {
    trials(0..2, DAY);
}

#[test]
fn a_day_spread_over_many_sites_breaks_no_promise() {
    trials(2..26, DAY / 24);
}

#[test]
#[ignore = "takes minutes"]
fn long_trial() {
    let seeds = std::env::var("WATTLOOP_SEEDS").unwrap_or("0..1000".to_owned());
    let (first, end) = seeds.split_once("..").expect("WATTLOOP_SEEDS is FIRST..END");
    trials(first.parse().unwrap()..end.parse().unwrap(), DAY);
}
