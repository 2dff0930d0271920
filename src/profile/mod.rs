//! Devices as data: registers, quirks, the site signals that they supply and the commands that
//! they take. A loaded profile has every name resolved, so nothing later can fail on one.

mod build;
mod build_command;
mod build_signal;
mod codec;
mod command;
mod expr;
mod expr_parser;
mod identity;
mod layout;
mod parts;
mod registers;
mod schema;
mod scope;
mod signal;
mod vocabulary;

use std::ops::RangeInclusive;
use std::time::Duration;

use indexmap::IndexMap;

pub use codec::{Codec, DATETIME_FORMAT, Decoded, tidy};
pub use command::{CommandTemplate, Confirmation, Role};
pub use expr::{Expr, Given, Signals};
pub use expr_parser::integer;
pub use identity::{IdentityRules, fits};
pub use layout::{Finder, Layout, ModelChoice, Placement};
pub use parts::{built_in_names, find};
pub use registers::Location;
pub use schema::{BlockSpec, ControlDefaults, Follow, Kind, Modbus, Rate, Table, Type, WriteStyle};
pub use signal::{Origin, Signal, SignalId};
pub use vocabulary::{Assigned, Assignment, CommandKind, FeedKind, Quantity};

use crate::common::point::Value;
use crate::common::source::{Mistake, Source, suggest};

/// Any longer, and one lost feed could trip an inverter.
pub const CYCLES: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(15);

#[derive(Clone, Debug)]
pub struct Profile {
    pub name: String,
    pub description: String,
    pub kind: Kind,
    pub modbus: Modbus,
    /// A computed signal stands after every signal that it uses.
    pub signals: Vec<Signal>,
    pub layouts: Vec<Layout>,
    pub identity: IdentityRules,
    pub commands: IndexMap<CommandKind, CommandTemplate>,
    pub feeds: IndexMap<FeedKind, Vec<Assignment>>,
    pub feeds_needed_when: Vec<(FeedKind, Expr)>,
    pub control: ControlDefaults,
    pub option_names: Vec<String>,
    /// For some options, the only values that a site file may give.
    pub choices: IndexMap<String, Vec<f64>>,
    /// The files that it was read from, its own last. Built-in parts are left out.
    pub files: Vec<Source>,
    supplies: Vec<Option<Supply>>,
}

/// How a device gives one key of `[site]`.
#[derive(Clone, Debug)]
pub struct Supply {
    pub formula: Expr,
    pub sources: Vec<SignalId>,
}

/// What the site file says about one device, which loading folds into its profile.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Installation {
    pub invert: bool,
    pub ct_ratio: Option<f64>,
    pub options: IndexMap<String, f64>,
    /// What an inverter's `role` makes of it.
    pub kind: Option<Kind>,
}

impl Profile {
    /// `source` comes from [`find`].
    pub fn load(name: &str, source: Source, installation: &Installation) -> Result<Self, Mistake> {
        build::build(name, &parts::gather(source)?, installation)
    }

    /// A built-in name or a path from the working folder, as the profile itself has it.
    pub fn named(name: &str) -> Result<Self, Mistake> {
        let source = find(name, "".as_ref()).map_err(Mistake)?;
        Self::load(name, source, &Installation::default())
    }

    pub fn signal_id(&self, name: &str) -> Result<SignalId, String> {
        find_signal(&self.signals, name)
    }

    pub fn supply(&self, quantity: Quantity) -> Option<&Supply> {
        self.supplies[quantity as usize].as_ref()
    }

    pub fn can(&self, command: CommandKind) -> bool {
        self.commands.contains_key(&command)
    }

    /// A family's profile also serves its members without a battery, and SunSpec's serves meters.
    fn serve_as(&mut self, wanted: Option<Kind>) {
        match (self.kind, wanted) {
            (Kind::Hybrid, Some(Kind::Pv)) => {
                self.kind = Kind::Pv;
                self.commands.retain(|kind, _| *kind == CommandKind::PvLimit);
                self.feeds.clear();
                self.feeds_needed_when.clear();
                self.control = ControlDefaults { cycle: self.control.cycle, ..Default::default() };
                if let Some(output) = self.supply(Quantity::InverterW).cloned() {
                    self.supplies[Quantity::PvW as usize] = Some(output);
                }
            }
            (Kind::Pv, Some(Kind::Meter)) if self.supply(Quantity::GridW).is_some() => {
                self.kind = Kind::Meter;
                self.commands.clear();
            }
            (Kind::Hybrid, _) if self.can(CommandKind::Battery) => {
                self.commands.shift_remove(&CommandKind::PvLimit);
            }
            _ => {}
        }
    }

    /// Whether its commands work by changing lasting settings, and not a mode with setpoints.
    pub fn commands_settings(&self) -> bool {
        let is_lasting = |command: &CommandTemplate| {
            let wears =
                |set: &Assignment| self.signals[set.signal].persistent && set.when.is_none();
            let sets_flash = command.set.iter().any(wears);
            command.timeout().is_none() && (command.mode.len() > 1 || sets_flash)
        };
        self.commands.values().any(is_lasting)
    }

    /// The signals that its commands and feeds are worked out from, or confirmed by.
    pub fn formula_inputs(&self) -> Vec<SignalId> {
        let all = || {
            let commands = self.commands.values().flat_map(CommandTemplate::assignments);
            commands.chain(self.feeds.values().flatten())
        };
        let formulas = all().flat_map(Assignment::expressions);
        let scale_factors = all().filter_map(|own| self.signals[own.signal].scale_factor());
        let confirmations = self.commands.values().filter_map(|command| match &command.confirm {
            Confirmation::Holds(formula) => Some(formula),
            Confirmation::ReadBack | Confirmation::Power => None,
        });
        self.sources_of(formulas.chain(confirmations).flat_map(Expr::signals).chain(scale_factors))
    }

    /// Where its layouts may well be, for estimates and for the simulator.
    pub fn likely_placements(&self) -> Vec<Option<Placement>> {
        self.layouts.iter().enumerate().map(|(index, own)| own.likely_placement(index)).collect()
    }

    /// The register signals that must be read to know the given ones.
    pub fn sources_of(&self, ids: impl IntoIterator<Item = SignalId>) -> Vec<SignalId> {
        sources_of(&self.signals, ids)
    }

    /// Every signal's value by its id, the computed ones included.
    pub fn complete(&self, read: impl Iterator<Item = (SignalId, Decoded)>) -> Vec<Option<Value>> {
        let mut values = vec![None; self.signals.len()];
        read.for_each(|(id, decoded)| values[id] = decoded.value());
        for (id, signal) in
            self.signals.iter().enumerate().filter(|(_, signal)| signal.registers().is_none())
        {
            values[id] =
                signal.compute(&|source| values[source].as_ref()?.number()).map(Value::Number);
        }
        values
    }

    /// The readable register signals of one rate.
    pub fn polled_at(&self, rate: Rate) -> impl Iterator<Item = SignalId> {
        let polled = move |signal: &Signal| {
            signal.rate == rate && signal.readable() && signal.registers().is_some()
        };
        (0..self.signals.len()).filter(move |id| polled(&self.signals[*id]))
    }

    /// The vendor's meaning of an exception code, where it has its own.
    pub fn exception(&self, code: u8) -> Option<&str> {
        let is_code = |key: &str| expr_parser::integer(key) == Some(code.into());
        self.modbus.exceptions.iter().find(|(key, _)| is_code(key)).map(|(_, text)| text.as_str())
    }

    /// Whether an exception means "busy, ask again".
    pub fn is_busy(&self, code: u8) -> bool {
        code == 6 && self.exception(code).is_none()
    }

    /// Whether an exception means "accepted, and it will take a while".
    pub fn is_slow_yes(&self, code: u8) -> bool {
        code == 5 && self.exception(code).is_none()
    }
}

fn find_signal(signals: &[Signal], name: &str) -> Result<SignalId, String> {
    signals.iter().position(|signal| *signal.name == *name).ok_or_else(|| {
        let known = signals.iter().filter(|own| !own.is_internal).map(|own| &*own.name);
        format!("there is no signal `{name}`; {}", suggest(name, known))
    })
}

fn sources(signals: &[Signal], formula: &Expr) -> Vec<SignalId> {
    sources_of(signals, formula.signals())
}

fn sources_of(signals: &[Signal], ids: impl IntoIterator<Item = SignalId>) -> Vec<SignalId> {
    let mut found = Vec::new();
    for id in ids {
        match &signals[id].origin {
            Origin::Registers(_) => found.push(id),
            Origin::Computed { sources, .. } => found.extend(sources),
        }
    }
    found.sort_unstable();
    found.dedup();
    found
}

/// For raw reads of a device that nothing is known of.
pub fn blank() -> Result<Profile, Mistake> {
    from_text("kind = 'meter'\nsignals.first = { address = 0, rate = 'request' }")
}

pub fn from_text(text: &str) -> Result<Profile, Mistake> {
    let source = Source { name: "test.toml".to_owned(), text: text.to_owned() };
    Profile::load("test", source, &Installation::default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_profile_loads() {
        let errors: Vec<_> =
            built_in_names().filter_map(|name| Some(Profile::named(name).err()?.0)).collect();
        assert!(errors.is_empty(), "{}", errors.join("\n"));
        assert!(built_in_names().any(|name| name == "wattsonic-ems"));
    }

    #[test]
    fn a_mistake_has_its_line_its_cause_and_a_suggestion() {
        for (line, words) in [
            ("b = { adress = 2 }", "did you mean `address`?"),
            ("b = { address = 2, type = \"u23\" }", "unknown value `u23`"),
            ("b = { address = 65535, type = \"u32\" }", "0 to 65535"),
            ("b = { address = 2, scale = 0 }", "scale"),
            ("b = { address = 2, bits = [3, 16] }", "within a u16"),
            ("b = { address = 2, enum = \"states\" }", "no enum table `states`"),
            ("b = { value = \"powr_w * 2\" }", "did you mean `power_w`?"),
            ("b = { value = \"b + 1\" }", "no signal `b`"),
            ("b = { address = 2, high_address = 9 }", "u32 or i32"),
            ("b = { address = 2, type = \"u32\", high_address = 200 }", "fit one request"),
            ("b = { address = 2, type = \"f32\", scale_factor = 4 }", "integer type"),
            ("b = { address = 2, bits = [0, 0], access = \"w\" }", "read before each write"),
            ("b = { address = 2, access = \"rw\", or_zero = true }", "is not 0"),
            ("b = { address = 2, variants = [{ layout = \"old\" }] }", "no layout table `old`"),
            ("b = { access = \"rw\", variants = [{ address = 2 }] }", "read-only has variants"),
            ("time = { address = 2 }", "InfluxDB"),
        ] {
            let text =
                format!("kind = \"meter\"\n[signals]\npower_w = {{ address = 1 }}\n{line}\n");
            let error = from_text(&text).unwrap_err().0;
            assert!(error.contains("test.toml:4:") && error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_command_may_only_write_what_is_safe_to_write() {
        for (keys, table, words) in [
            ("", "commands.ac", "read-only"),
            (", access = \"rw\", protected = true", "commands.ac", "protected"),
            (", access = \"rw\", persistent = true", "feeds.meter", "wear"),
        ] {
            let text = format!(
                "kind = \"pv\"\n[signals]\na = {{ address = 1{keys} }}\n[{table}]\nset = [\"a = 1\"]"
            );
            let error = from_text(&text).unwrap_err().0;
            assert!(error.contains("test.toml:5:") && error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_profile_that_includes_itself_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("loop.toml");
        std::fs::write(&path, "include = [\"loop.toml\", \"loop.toml\"]").unwrap();
        assert!(Profile::named(path.to_str().unwrap()).unwrap_err().0.contains("include itself"));
    }
}
