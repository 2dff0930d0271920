//! How a profile carries out one command: what is written in which order, how long it may take to
//! show, how it is confirmed and kept alive, and how it is ended.

use std::time::Duration;

use indexmap::IndexMap;

use super::expr::Expr;
use super::vocabulary::{Assigned, Assignment, CommandKind};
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
    /// Constants, and values of the owner's, that end the command. They are written before anything
    /// else on the way back.
    pub release: Vec<Assignment>,
    /// Of `general`: settings that do nothing in its mode, and so stay until the release.
    pub leaves: Vec<SignalId>,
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
    /// After this long without them, the device ends the command by itself.
    pub timeout: Option<Duration>,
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

    pub fn timeout(&self) -> Option<Duration> {
        self.keep_alive.as_ref()?.timeout
    }

    /// Whether the direction of the power decides its mode.
    pub fn has_directed_mode(&self) -> bool {
        self.mode.iter().any(Assignment::is_power)
    }

    /// What is left of it on a device that lacks these signals.
    fn without(mut self, absent: &[SignalId]) -> Self {
        for list in
            [&mut self.before, &mut self.mode, &mut self.set, &mut self.trigger, &mut self.release]
        {
            list.retain(|assignment| !absent.contains(&assignment.signal));
        }
        if let Some(keep_alive) = &mut self.keep_alive {
            keep_alive.signals.retain(|signal| !absent.contains(signal));
        }
        self.keep_alive.take_if(|keep_alive| keep_alive.signals.is_empty());
        self
    }
}

impl Assignment {
    /// The host's values that move power, as against those that only bound it.
    pub const POWERS: [&str; 5] = ["cmd.battery_w", "cmd.ac_w", "cmd.l1_w", "cmd.l2_w", "cmd.l3_w"];

    pub fn formula(&self) -> Option<&Expr> {
        match &self.value {
            Assigned::Number(formula) => Some(formula),
            Assigned::Text(_) => None,
        }
    }

    /// Its value's expression, and its condition.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.formula().into_iter().chain(&self.when)
    }

    /// The names of the host's values that decide whether and what it writes.
    fn given(&self) -> Vec<&'static str> {
        self.expressions().flat_map(Expr::given).collect()
    }

    /// Whether its value is worked out from a power.
    pub fn is_power(&self) -> bool {
        let given = self.formula().map(Expr::given).unwrap_or_default();
        given.iter().any(|name| Self::POWERS.contains(name))
    }

    pub fn is_constant(&self) -> bool {
        self.expressions().all(|own| own.given().is_empty() && own.signals().is_empty())
    }

    /// Whether it gives its signal the owner's value.
    pub fn is_owners(&self) -> bool {
        self.when.is_none() && self.formula() == Some(&Expr::Owners(self.signal))
    }
}

impl Profile {
    /// With the commands that a device has which lacks these signals. `None` if one of them
    /// would be left with nothing to steer by.
    pub fn for_device_without(&self, absent: &[SignalId]) -> Option<Self> {
        let carries = |command: &CommandTemplate, kind: CommandKind| match kind {
            CommandKind::General => true,
            CommandKind::OffGrid | CommandKind::PvLimit => command.assignments().next().is_some(),
            _ => command.assignments().any(Assignment::is_power),
        };
        let mut commands = IndexMap::new();
        for (kind, whole) in &self.commands {
            let command = whole.clone().without(absent);
            if carries(whole, *kind) && !carries(&command, *kind) {
                return None;
            }
            commands.insert(*kind, command);
        }
        Some(Self { commands, ..self.clone() })
    }

    /// The longest that a command outlasts its controller. `None` if one does so for ever.
    pub fn timeout(&self) -> Option<Duration> {
        let forcing = self.commands.iter().filter(|(kind, _)| **kind != CommandKind::General);
        let timeouts: Option<Vec<_>> = forcing.map(|(_, command)| command.timeout()).collect();
        timeouts?.into_iter().max()
    }

    /// The signals that a command works out from this value of the host's.
    fn written_from(&self, given: &str) -> impl Iterator<Item = SignalId> {
        let all = self.commands.values().flat_map(CommandTemplate::assignments);
        all.filter(move |own| own.given().contains(&given)).map(|own| own.signal)
    }

    /// Whether the inverter is given a limit on export, and cuts its PV by itself.
    pub fn limits_export(&self) -> bool {
        self.written_from("cmd.export_max_w").next().is_some()
    }

    /// Whether a change of this value of the host's wears flash.
    pub fn wears_flash_for(&self, given: &str) -> bool {
        self.written_from(given).any(|signal| self.signals[signal].persistent)
    }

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
        let is_by_power =
            |own: &Assignment| own.given().iter().any(|name| Assignment::POWERS.contains(name));
        if commands().flat_map(|command| &command.mode).any(|mode| mode.signal == signal) {
            Role::Mode
        } else if !own().any(is_by_power) && own().any(|own| !own.given().is_empty()) {
            Role::Limit
        } else {
            Role::Setpoint
        }
    }
}
