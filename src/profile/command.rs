//! How a profile carries out one command: what is written in which order, how long it may take to
//! show, how it is confirmed and kept alive, and how it is ended.

use std::time::Duration;

use super::expr::Expr;
use super::vocabulary::{Assigned, Assignment};
use super::{Profile, SignalId};

#[derive(Clone, Debug)]
pub struct CommandTemplate {
    pub before: Vec<Assignment>,
    pub mode: Vec<Assignment>,
    pub set: Vec<Assignment>,
    /// Written last, and again after any other write.
    pub trigger: Vec<Assignment>,
    /// Neighbouring registers of `set` are written together even if only one has changed.
    pub is_whole: bool,
    /// How long a write may take to show.
    pub settle: Duration,
    pub confirm: Confirmation,
    pub keep_alive: Option<KeepAlive>,
    /// Constants that end the command. They are written before anything else on the way back.
    pub release: Vec<Assignment>,
}

/// How it is known that a device has taken a command.
#[derive(Clone, Debug, PartialEq)]
pub enum Confirmation {
    ReadBack,
    /// By this expression over its other signals.
    Holds(Expr),
    /// By the power that it measures.
    Power,
}

/// Signals of the command that are written again and again, for the device's own time-out.
#[derive(Clone, Debug)]
pub struct KeepAlive {
    pub every: Duration,
    pub signals: Vec<SignalId>,
}

/// What a signal is to the commands that write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Mode,
    /// It bounds a power, and may go on doing so in another mode.
    Limit,
    Setpoint,
}

impl CommandTemplate {
    /// All that puts it in force, in the order of writing.
    pub fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.before.iter().chain(&self.mode).chain(&self.set).chain(&self.trigger)
    }

    pub fn writes(&self, signal: SignalId) -> bool {
        self.assignments().chain(&self.release).any(|assignment| assignment.signal == signal)
    }
}

impl Assignment {
    /// The host's values that move power, as against those that only bound it.
    pub const POWERS: [&str; 5] = ["cmd.battery_w", "cmd.ac_w", "cmd.l1_w", "cmd.l2_w", "cmd.l3_w"];

    /// The names of the host's values that it is worked out from.
    fn given(&self) -> Vec<&'static str> {
        match &self.value {
            Assigned::Number(formula) => formula.given(),
            Assigned::Text(_) => Vec::new(),
        }
    }

    pub fn is_power(&self) -> bool {
        self.given().iter().any(|name| Self::POWERS.contains(name))
    }

    pub fn is_constant(&self) -> bool {
        match &self.value {
            Assigned::Number(formula) => formula.given().is_empty() && formula.signals().is_empty(),
            Assigned::Text(_) => true,
        }
    }
}

impl Profile {
    /// Every signal that a command may write, each once, in the order of writing.
    pub fn command_signals(&self) -> Vec<SignalId> {
        let mut signals = Vec::new();
        for command in self.commands.values() {
            for assignment in command.assignments().chain(&command.release) {
                if !signals.contains(&assignment.signal) {
                    signals.push(assignment.signal);
                }
            }
        }
        signals
    }

    /// A limit is worked out from the host's bounds, and never from a power that it asks for.
    pub fn role_of(&self, signal: SignalId) -> Role {
        let commands = || self.commands.values();
        let own = || {
            let all = commands().flat_map(CommandTemplate::assignments);
            all.filter(|assignment| assignment.signal == signal)
        };
        if commands().flat_map(|command| &command.mode).any(|mode| mode.signal == signal) {
            Role::Mode
        } else if !own().any(Assignment::is_power) && own().any(|own| !own.given().is_empty()) {
            Role::Limit
        } else {
            Role::Setpoint
        }
    }
}
