//! The times that `docs/safety.md` promises. The seeded trials and the model check take theirs from
//! here, and a test holds the manual's table against this one.

use std::fmt;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    pub what: &'static str,
    cycles: f64,
    seconds: f64,
    at_least_s: f64,
}

const fn within(what: &'static str, cycles: f64, seconds: f64) -> Deadline {
    Deadline { what, cycles, seconds, at_least_s: 0.0 }
}

macro_rules! deadlines {
    ($($name:ident = $deadline:expr;)*) => {
        $(pub const $name: Deadline = $deadline;)*
        const ALL: &[Deadline] = &[$($name),*];
    };
}

deadlines! {
    FEED_GAP = within("The gap between two feeds", 1.5, 0.0);
    METER_FED = within("The age of a meter reading that is fed as fresh", 2.5, 0.0).at_least(1.5);
    BMS_FED = within("The age of a BMS reading that is fed as fresh", 3.0, 2.5).at_least(5.5);
    METER_LOST = within("Fail-safe, after the meter's last reading", 2.5, 1.0).at_least(2.5);
    BMS_LOST = within("Fail-safe, after the BMS's last reading", 3.5, 3.0).at_least(6.5);
    SOC_LOST = within("Fail-safe, after the last reading of the inverter's SOC", 3.5, 3.0).at_least(12.5);
    STRATEGY_FAILED = within("Fail-safe, after a strategy starts to fail", 1.5, 1.0);
    READ_BACK_LOST = within("Fail-safe, after the settings stop reading back", 1.5, 12.0);
    GRID_DOWN = within("Fail-safe, after the inverter says that the grid is down", 2.0, 4.0);
    METER_FROZEN = within("Fail-safe, after a frozen meter has missed a move", 3.0, 18.0);
    BATTERY_BOUND = within("Keeping to a new BMS limit or request, or to the SOC floor or ceiling", 2.0, 1.0).at_least(5.0);
    COMMAND = within("Keeping to a strategy's range", 3.0, 1.0);
    GRID_LIMIT = within("Keeping to a grid limit, after the load or the sun has changed", 3.0, 10.0);
    CHARGE_REFUSED = within("The same, with a battery that refuses charge", 4.0, 30.0);
    LAG_LEARNED = within("The same, with a meter that is slow, or has been slow or wrong and is not timed again yet", 6.0, 90.0);
    TAKEOVER = within("On top of these, taking over from an inverter that follows the load by itself", 3.0, 6.0);
    FEED_BACK = within("The first feed, after a start or once the inverter answers again", 2.0, 7.0);
    CONTROL_BACK = within("Steered or safe, from that same moment", 3.0, 11.0);
    WRITES_TAKEN = within("Safe, once an inverter that refused or lost writes takes them", 0.0, 11.0);
    LEFT_FORCED = within("`left_forced`, after a fail-safe that does not take", 0.0, 9.0);
    RELEASE = within("The owner's settings, after a stop", 0.0, 8.0);
    OWN_TIMEOUT = within("Free, after a kill, where the inverter has a time-out of its own", 0.0, 60.0);
}

impl Deadline {
    const fn at_least(self, at_least_s: f64) -> Self {
        Self { at_least_s, ..self }
    }

    pub fn at(self, cycle: Duration) -> Duration {
        let seconds = self.cycles * cycle.as_secs_f64() + self.seconds;
        Duration::from_secs_f64(seconds.max(self.at_least_s))
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { cycles, seconds, at_least_s, .. } = *self;
        let cycles = (cycles > 0.0)
            .then(|| format!("{cycles} cycle{}", if cycles == 1.0 { "" } else { "s" }));
        let seconds = (seconds > 0.0).then(|| format!("{seconds} s"));
        write!(f, "{}", cycles.into_iter().chain(seconds).collect::<Vec<_>>().join(" + "))?;
        if at_least_s > 0.0 {
            write!(f, ", or {at_least_s} s if that is longer")?;
        }
        Ok(())
    }
}

#[test]
fn the_manual_promises_these_deadlines_and_no_others() {
    let manual = include_str!("../../docs/safety.md");
    let table = manual.split("\n\n").find(|block| block.starts_with("| What | At most |")).unwrap();
    let rows: Vec<_> =
        ALL.iter().map(|deadline| format!("| {} | {deadline} |", deadline.what)).collect();
    assert_eq!(table.lines().skip(2).collect::<Vec<_>>(), rows);
}
