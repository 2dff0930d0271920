//! A bounded search over every order of events, with the real driver and a model of its device.
//!
//! Left alone, the system takes one path. At each point of it, every [`Upset`] branches off: a new
//! goal, another way for the device to behave, a kill, and so on, up to a number in a row. States
//! that differ only by the time of day are one, and so are waits of over half a minute.
//!
//! In every state the owner's settings must be safe, and from every state the way back must lead
//! there in the manual's time once the device takes writes.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::bench::{Behaviour, Bench, CAP, FORCED, MODE, POWER, SAFE};
use super::{Driver, Goal};
use crate::control::deadlines;

/// The longest that the model's device takes to show a write.
const DELAY: Duration = Duration::from_secs(5);
const LONG_WAIT_US: i64 = 30_000_000;

#[derive(Clone, Copy, Debug)]
enum Upset {
    Behave(Behaviour),
    Steer(u16),
    Safe,
    Owner,
    Hold,
    Drop,
    PowerCycle,
    Meddle,
    Resume,
    FailDisk,
    Kill,
}

const UPSETS: [Upset; 22] = [
    Upset::Behave(Behaviour::Sound),
    Upset::Behave(Behaviour::Late(DELAY)),
    Upset::Behave(Behaviour::Refusing),
    Upset::Behave(Behaviour::Busy),
    Upset::Behave(Behaviour::IgnoringMode),
    Upset::Behave(Behaviour::IgnoringSetpoints),
    Upset::Behave(Behaviour::LosingWrites),
    Upset::Behave(Behaviour::LosingReplies),
    Upset::Behave(Behaviour::FailingReads),
    Upset::Behave(Behaviour::FailingSetpointReads),
    Upset::Behave(Behaviour::Silent),
    Upset::Steer(20),
    Upset::Steer(30),
    Upset::Safe,
    Upset::Owner,
    Upset::Hold,
    Upset::Drop,
    Upset::PowerCycle,
    Upset::Meddle,
    Upset::Resume,
    Upset::FailDisk,
    Upset::Kill,
];

fn upset(bench: &mut Bench, upset: Upset) {
    match upset {
        Upset::Behave(behaviour) => bench.behave(behaviour),
        Upset::Steer(power) => bench.steer(power),
        Upset::Safe => bench.aim(Goal::Safe),
        Upset::Owner => bench.aim(Goal::Owner),
        Upset::Hold => bench.aim(Goal::Hold),
        Upset::Drop => bench.drop_connection(),
        Upset::PowerCycle => bench.power_cycle(),
        Upset::Meddle => bench.meddle(),
        Upset::Resume => bench.driver.resume(bench.now),
        Upset::FailDisk => bench.disk_fails = true,
        Upset::Kill => bench.kill(),
    }
}

/// Hashes each moment by how far it lies ahead of the first, which is the present. A moment is
/// all that is hashed as an `i64`.
struct FromNow {
    now_us: Option<i64>,
    inner: DefaultHasher,
}

impl Hasher for FromNow {
    fn write(&mut self, bytes: &[u8]) {
        self.inner.write(bytes);
    }

    fn write_i64(&mut self, moment_us: i64) {
        let now_us = *self.now_us.get_or_insert(moment_us);
        self.inner.write_i64((moment_us - now_us).clamp(0, LONG_WAIT_US));
    }

    fn finish(&self) -> u64 {
        self.inner.finish()
    }
}

fn fingerprint(bench: &Bench) -> u64 {
    let mut hasher = FromNow { now_us: None, inner: DefaultHasher::new() };
    bench.now.hash(&mut hasher);
    // Named one by one, so that a new field cannot be forgotten.
    let Driver {
        profile: _,
        notices: _,
        foreign_mode: _,
        budget,
        given_back: _,
        storage,
        link,
        ownership,
        registers,
        goal,
        owner,
        distrusts_forced_mode,
        neutral,
        read_back,
        flight,
        keep_alive_at,
        idle_until,
    } = &bench.driver;
    (budget, storage, link, ownership, registers, goal).hash(&mut hasher);
    (owner, distrusts_forced_mode, neutral, read_back, flight, keep_alive_at, idle_until)
        .hash(&mut hasher);
    (&bench.device, &bench.disk, &bench.saving, bench.disk_fails, &bench.truth).hash(&mut hasher);
    hasher.finish()
}

/// One way back: a goal, how the device behaves from then on, and what must then come to hold.
struct WayBack {
    goal: Goal,
    behaviour: Behaviour,
    holds: fn(&Bench) -> bool,
    deadline: Duration,
    /// By state: the time until it holds for good.
    known: HashMap<u64, Duration>,
}

/// Flash tries that were ignored are rationed, so there the mode may stay with the battery idle.
fn is_safe(bench: &Bench) -> bool {
    let registers = &bench.device.registers;
    let is_idle = bench.truth.has_ignored_mode && registers[POWER] == 0;
    (registers[MODE] != FORCED || is_idle) && !bench.is_our_cap(registers[CAP])
}

fn is_given_back(bench: &Bench) -> bool {
    let is_stuck =
        bench.truth.has_ignored_mode && [FORCED, SAFE].contains(&bench.device.registers[MODE]);
    if is_stuck {
        is_safe(bench)
    } else {
        bench.has_owners_settings() && !bench.driver.is_engaged()
    }
}

impl WayBack {
    fn all() -> [Self; 3] {
        let way = |goal, behaviour, holds, deadline| Self {
            goal,
            behaviour,
            holds,
            deadline,
            known: HashMap::new(),
        };
        let to_safety = deadlines::WRITES_TAKEN.at(Duration::ZERO);
        [
            way(Goal::Safe, Behaviour::Sound, is_safe as fn(&Bench) -> bool, to_safety),
            way(Goal::Safe, Behaviour::FailingReads, is_safe, to_safety),
            way(Goal::Owner, Behaviour::Sound, is_given_back, to_safety + DELAY),
        ]
    }

    /// Runs until the state is one that has been seen, and so has a known future.
    fn time_from(&mut self, start: &Bench) -> Option<Duration> {
        let mut bench = start.clone();
        bench.behave(self.behaviour);
        bench.aim(self.goal.clone());
        let mut path: Vec<(u64, Duration, bool)> = Vec::new();
        let mut ahead = loop {
            let state = fingerprint(&bench);
            if let Some(known) = self.known.get(&state) {
                break *known;
            }
            if let Some(first) = path.iter().position(|(seen, ..)| *seen == state) {
                if !path[first..].iter().all(|(.., holds)| *holds) {
                    return None;
                }
                break Duration::ZERO;
            }
            let holds = (self.holds)(&bench);
            path.push((state, bench.step(), holds));
        };
        for (state, took, holds) in path.into_iter().rev() {
            if !holds || !ahead.is_zero() {
                ahead += took.max(Duration::from_nanos(1));
            }
            self.known.insert(state, ahead);
        }
        Some(ahead)
    }
}

/// Returns the number of states.
fn search(most_upsets: usize) -> usize {
    let mut start = Bench::new();
    start.steer(20);
    let (mut seen, mut ways) = (HashSet::new(), WayBack::all());
    let mut forks = VecDeque::new();
    let mut follow = |mut bench: Bench, history: Vec<_>, forks: &mut VecDeque<_>| {
        while seen.insert(fingerprint(&bench)) {
            check(&bench, &mut ways, &history);
            if history.len() < most_upsets {
                forks.push_back((bench.clone(), history.clone()));
            }
            bench.step();
        }
    };
    follow(start, Vec::new(), &mut forks);
    // Breadth first, so that each state is first met with the fewest upsets behind it.
    while let Some((before, history)) = forks.pop_front() {
        for branch in UPSETS {
            let mut bench = before.clone();
            upset(&mut bench, branch);
            follow(bench, [&history[..], &[(before.now, branch)]].concat(), &mut forks);
        }
    }
    seen.len()
}

fn check(bench: &Bench, ways: &mut [WayBack], history: &[(super::Moment, Upset)]) {
    let context = || format!("at {:?} after {history:?}\n{:?}", bench.now, bench.device);
    assert_eq!(bench.broken_promise(), None, "{}", context());
    for way in ways {
        let took = way.time_from(bench);
        let (goal, behaviour) = (&way.goal, way.behaviour);
        assert!(
            took.is_some_and(|took| took <= way.deadline + Duration::from_millis(1)),
            "{goal:?} with a device that is {behaviour:?} takes {took:?}, {}",
            context()
        );
    }
}

#[test]
fn after_any_upset_the_device_can_be_made_safe_and_given_back() {
    assert!(search(1) > 5000);
}

#[test]
#[ignore = "takes minutes"]
fn long_search() {
    let most_upsets = std::env::var("WATTLOOP_UPSETS").map_or(2, |count| count.parse().unwrap());
    println!("{} states after up to {most_upsets} upsets", search(most_upsets));
}
