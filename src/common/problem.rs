//! The one list of what is wrong now. Each part raises and clears its own problems, and every
//! outlet shows this list.

use std::time::{Duration, Instant};

use super::clock::Stamp;
use super::point::{Event, Level};

/// However often a problem comes and goes, it is announced at most once in this time.
const QUIET: Duration = Duration::from_mins(10);
/// How long something that has happened is shown, unless it is dismissed.
const SHOWN_FOR: Duration = Duration::from_hours(24);

/// A kind of problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    pub key: &'static str,
    pub level: Level,
    /// The kind of event that tells of its start and end. `None` if its cause has events already.
    event: Option<&'static str>,
    /// It has happened and is over, so it ends by time or by being dismissed.
    pub is_past: bool,
}

const fn warning(key: &'static str, event: Option<&'static str>) -> Kind {
    Kind { key, level: Level::Warning, event, is_past: false }
}

const fn error(key: &'static str, event: Option<&'static str>) -> Kind {
    Kind { level: Level::Error, ..warning(key, event) }
}

const fn past(key: &'static str, event: &'static str) -> Kind {
    Kind { is_past: true, ..error(key, Some(event)) }
}

macro_rules! kinds {
    ($($name:ident = $kind:expr;)*) => {
        $(pub const $name: Kind = $kind;)*
        const ALL: &[Kind] = &[$($name),*];
    };
}

kinds! {
    LEFT_FORCED = error("left_forced", Some("left_forced"));
    STALLED = error("stalled", Some("daemon"));
    FAIL_SAFE = warning("fail_safe", None);
    CONTROL_BLOCKED = error("control_blocked", Some("control_blocked"));
    YIELDED = warning("yielded", None);
    WRITES_FAILING = warning("writes_failing", Some("control_blocked"));
    LEDGER = error("ledger", Some("daemon"));
    LEDGER_DAMAGED = past("ledger_damaged", "daemon");
    SLOW_CYCLE = warning("slow_cycle", Some("daemon"));
    FEED_MISSING = warning("feed_missing", Some("daemon"));
    STRATEGIES_NOT_LOADED = error("strategies_not_loaded", Some("strategy"));
    STRATEGY_FAILING = warning("strategy_failing", Some("strategy"));
    PLANS_FAILING = warning("plans_failing", Some("strategy"));
    RELOAD_REFUSED = error("reload_refused", None);
    RELOAD_WAITING = warning("reload_waiting", None);
    DEVICE_OFFLINE = warning("device_offline", None);
    DEVICE_MISMATCH = warning("device_mismatch", None);
    DEVICE_FAULT = warning("device_fault", None);
    IMPLAUSIBLE = warning("implausible", Some("plant"));
    COUNTER_STUCK = warning("counter_stuck", Some("plant"));
    METER_FROZEN = error("meter_frozen", Some("plant"));
    METER_WRONG = error("meter_wrong", Some("plant"));
    BATTERY_WRONG = error("battery_wrong", Some("plant"));
    BATTERY_DEVIATES = warning("battery_deviates", Some("plant"));
    CHARGE_REQUEST = warning("charge_request", Some("plant"));
    CLOCK = error("clock", Some("clock"));
    JOURNAL_DISK = error("journal_disk", Some("journal"));
    JOURNAL_DATABASE = error("journal_database", Some("journal"));
    JOURNAL_DAMAGED = past("journal_damaged", "journal");
    JOURNAL_REPAIRED = past("journal_repaired", "journal");
    DATA_LOST = past("data_lost", "data_lost");
    OUTPUT = error("output", Some("output"));
    MQTT = error("mqtt", Some("mqtt"));
    MQTT_REFUSED = past("mqtt_refused", "mqtt_refused");
    PRICE_SOURCE = error("price_source", Some("price_source"));
    PRICES_STALE = error("prices_stale", Some("prices_stale"));
    WEATHER_SOURCE = error("weather_source", Some("forecast_source"));
    FORECAST_HISTORY = error("forecast_history", Some("forecast_source"));
    WEB = warning("web", Some("web"));
    CANNOT_LISTEN = warning("cannot_listen", Some("daemon"));
}

/// One thing that is wrong. There is at most one of each kind and source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub kind: Kind,
    /// The device, strategy, output or part of wattloop that it concerns.
    pub source: String,
    pub text: String,
}

impl Problem {
    pub fn new(kind: Kind, source: &str, text: impl Into<String>) -> Self {
        Self { kind, source: source.to_owned(), text: text.into() }
    }

    pub fn is_about(&self, kind: Kind, source: &str) -> bool {
        self.kind == kind && self.source == source
    }
}

#[derive(Default)]
pub struct Problems {
    /// One that has ended is kept until it may be announced again.
    entries: Vec<Entry>,
}

struct Entry {
    problem: Problem,
    /// `None` once it has ended.
    since: Option<Stamp>,
    raised_at: Instant,
    quiet_until: Instant,
    is_announced: bool,
}

impl Entry {
    fn standing_since(&self, now: Instant) -> Option<Stamp> {
        let has_expired = self.problem.kind.is_past && now >= self.raised_at + SHOWN_FOR;
        self.since.filter(|_| !has_expired)
    }
}

impl Problems {
    /// Adds a problem, or gives it a new text. Returns the event that announces it, if one is due.
    pub fn raise(&mut self, problem: Problem, now: Stamp) -> Option<Event> {
        self.entries.retain(|entry| {
            entry.standing_since(now.mono).is_some() || now.mono < entry.quiet_until
        });
        let known = self.position(problem.kind, &problem.source);
        let index = known.unwrap_or_else(|| {
            self.entries.push(Entry {
                problem: problem.clone(),
                since: None,
                raised_at: now.mono,
                quiet_until: now.mono,
                is_announced: false,
            });
            self.entries.len() - 1
        });
        let entry = &mut self.entries[index];
        entry.since.get_or_insert(now);
        (entry.problem, entry.raised_at) = (problem, now.mono);
        let Problem { kind, source, text } = &entry.problem;
        if (entry.is_announced && !kind.is_past) || now.mono < entry.quiet_until {
            return None;
        }
        let event = Event::new(kind.event?, kind.level, source, text.clone());
        (entry.quiet_until, entry.is_announced) = (now.mono + QUIET, true);
        Some(event)
    }

    /// Ends a problem. Returns the event that says so, if its start was announced.
    pub fn clear(&mut self, kind: Kind, source: &str, good_news: &str) -> Option<Event> {
        let index = self.position(kind, source)?;
        let entry = &mut self.entries[index];
        entry.since = None;
        let was_announced = std::mem::take(&mut entry.is_announced);
        Some(Event::new(kind.event.filter(|_| was_announced)?, Level::Info, source, good_news))
    }

    /// Ends the past problems with this key, or all past ones. False for any other key.
    pub fn dismiss(&mut self, key: Option<&str>) -> bool {
        let is_meant = |kind: &Kind| kind.is_past && key.is_none_or(|key| key == kind.key);
        for entry in self.entries.iter_mut().filter(|entry| is_meant(&entry.problem.kind)) {
            entry.since = None;
        }
        ALL.iter().any(is_meant)
    }

    /// Each with its start, the gravest first.
    pub fn standing(&self, now: Instant) -> Vec<(Problem, Stamp)> {
        let mut standing = Vec::new();
        for entry in &self.entries {
            if let Some(since) = entry.standing_since(now) {
                standing.push((entry.problem.clone(), since));
            }
        }
        standing.sort_by_key(|(problem, since)| {
            (problem.kind != LEFT_FORCED, problem.kind.level != Level::Error, since.mono)
        });
        standing
    }

    pub fn text(&self, kind: Kind, source: &str, now: Instant) -> Option<String> {
        let entry = &self.entries[self.position(kind, source)?];
        entry.standing_since(now).map(|_| entry.problem.text.clone())
    }

    fn position(&self, kind: Kind, source: &str) -> Option<usize> {
        self.entries.iter().position(|entry| entry.problem.is_about(kind, source))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(problems: &Problems, now: Stamp) -> Vec<&'static str> {
        problems.standing(now.mono).iter().map(|(problem, _)| problem.kind.key).collect()
    }

    #[test]
    fn a_problem_keeps_its_start_and_ends_with_its_cause() {
        let (mut problems, start) = (Problems::default(), Stamp::now());
        let later = start.after(Duration::from_secs(5));
        assert!(problems.raise(Problem::new(MQTT, "mqtt", "refused"), start).is_some());
        assert!(problems.raise(Problem::new(MQTT, "mqtt", "timed out"), later).is_none());
        assert_eq!(
            problems.standing(later.mono),
            [(Problem::new(MQTT, "mqtt", "timed out"), start)]
        );
        assert_eq!(problems.clear(MQTT, "mqtt", "back").unwrap().level, Level::Info);
        assert_eq!(keys(&problems, later), [""; 0]);
    }

    #[test]
    fn one_that_flickers_is_always_listed_and_announced_once_in_ten_minutes() {
        let (mut problems, start) = (Problems::default(), Stamp::now());
        let mut events = 0;
        for minute in 0..30 {
            let now = start.after(Duration::from_mins(minute));
            events += problems.raise(Problem::new(OUTPUT, "influx.main", "down"), now).iter().len();
            assert_eq!(keys(&problems, now), ["output"]);
            problems.clear(OUTPUT, "influx.main", "up");
        }
        assert_eq!(events, 3);
    }

    #[test]
    fn only_a_past_loss_is_dismissed_or_ends_by_itself() {
        let (mut problems, start) = (Problems::default(), Stamp::now());
        for kind in [FAIL_SAFE, DATA_LOST, JOURNAL_DAMAGED, LEFT_FORCED] {
            problems.raise(Problem::new(kind, "any", "text"), start);
        }
        assert_eq!(keys(&problems, start.after(SHOWN_FOR)), ["left_forced", "fail_safe"]);
        assert!(!problems.dismiss(Some("left_forced")));
        assert!(problems.dismiss(Some("data_lost")));
        assert_eq!(keys(&problems, start), ["left_forced", "journal_damaged", "fail_safe"]);
    }

    #[test]
    fn the_manual_lists_every_key_with_its_level() {
        let manual = include_str!("../../docs/operations.md");
        let table =
            manual.split("\n\n").find(|block| block.starts_with("| Key | Level |")).unwrap();
        let mut listed = Vec::new();
        for row in table.lines().skip(2) {
            let cells: Vec<_> = row.split(" | ").collect();
            listed.extend(
                cells[0].split('`').skip(1).step_by(2).map(|key| (key, cells[1].to_owned())),
            );
        }
        let mut real: Vec<_> =
            ALL.iter().map(|kind| (kind.key, kind.level.number().to_string())).collect();
        listed.sort();
        real.sort();
        assert_eq!(listed, real);
    }
}
