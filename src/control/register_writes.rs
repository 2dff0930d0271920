//! A command or feed of a profile, worked out to the words that are written.

use crate::bus::Words;
use crate::common::point::{Name, Value};
use crate::profile::{
    Assigned, Assignment, CommandKind, CommandTemplate, Expr, Given, Profile, SignalId, Signals,
    WriteStyle,
};

/// One command's words, in the parts and the order of [`CommandTemplate`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RegisterWrites {
    pub kind: CommandKind,
    pub before: Vec<Words>,
    pub mode: Vec<Words>,
    pub set: Vec<Words>,
    pub trigger: Vec<Words>,
}

/// Why a command or feed cannot be put into words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    #[error("its profile has no `{}` command", .0.key())]
    NoCommand(CommandKind),
    #[error("there is no value for `{0}`")]
    NoValue(Name),
    /// The codec's own words, which say what the register takes.
    #[error("{0}")]
    OutOfRange(String),
}

/// What assignments are worked out from.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    pub given: Given<'a>,
    pub signals: Signals<'a>,
    /// The settings as the device's owner has them.
    pub owners: Signals<'a>,
}

impl<'a> Known<'a> {
    /// Only these values of the host's.
    pub fn given(given: Given<'a>) -> Self {
        Self { given, signals: &|_| None, owners: &|_| None }
    }
}

impl RegisterWrites {
    pub fn of(profile: &Profile, kind: CommandKind, known: Known) -> Result<Self, EncodeError> {
        let command = profile.commands.get(&kind).ok_or(EncodeError::NoCommand(kind))?;
        let part = |assignments| words(profile, assignments, known);
        Ok(Self {
            kind,
            before: part(&command.before)?,
            mode: part(&command.mode)?,
            set: part(&command.set)?,
            trigger: part(&command.trigger)?,
        })
    }

    /// As much of the `general` command as needs no reading.
    pub fn constant_general(profile: &Profile) -> Self {
        let general = profile.commands.get(&CommandKind::General);
        let part = |of: fn(&CommandTemplate) -> &[Assignment]| {
            constants(profile, general.map(of).unwrap_or_default())
        };
        Self {
            kind: CommandKind::General,
            before: part(|command| &command.before),
            mode: part(|command| &command.mode),
            set: part(|command| &command.set),
            trigger: part(|command| &command.trigger),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Words> {
        self.before.iter().chain(&self.mode).chain(&self.set).chain(&self.trigger)
    }

    pub fn writes(&self, signal: SignalId) -> bool {
        self.all().any(|(own, _)| *own == signal)
    }
}

/// An assignment whose condition does not hold is left out.
pub fn words(
    profile: &Profile,
    assignments: &[Assignment],
    known: Known,
) -> Result<Vec<Words>, EncodeError> {
    let mut writes = Vec::new();
    for assignment in assignments {
        writes.extend(encode(profile, assignment, known)?);
    }
    Ok(writes)
}

/// Those of the assignments that need no value from outside.
fn constants(profile: &Profile, assignments: &[Assignment]) -> Vec<Words> {
    assignments.iter().filter_map(|assignment| constant(profile, assignment)).collect()
}

pub fn constant(profile: &Profile, assignment: &Assignment) -> Option<Words> {
    encode(profile, assignment, Known::given(&[])).ok()?
}

fn encode(
    profile: &Profile,
    assignment: &Assignment,
    known: Known,
) -> Result<Option<Words>, EncodeError> {
    let signal = &profile.signals[assignment.signal];
    let number = |formula: &Expr| {
        let number = formula.eval_with(known.signals, known.owners, known.given);
        number.ok_or_else(|| EncodeError::NoValue(signal.name.clone()))
    };
    if let Some(when) = &assignment.when
        && number(when)? == 0.0
    {
        return Ok(None);
    }
    let scale_factor = signal.scale_factor().and_then(known.signals);
    let value = match &assignment.value {
        Assigned::Text(text) => Value::Text(text.clone()),
        Assigned::Number(formula) => Value::Number(signal.truncate(number(formula)?, scale_factor)),
    };
    let words = signal.encode_at(&value, scale_factor).map_err(EncodeError::OutOfRange)?;
    Ok(Some((assignment.signal, words)))
}

/// Splits writes into requests: each a run of registers that follow each other.
pub fn requests<'a>(profile: &Profile, writes: &'a [Words]) -> impl Iterator<Item = &'a [Words]> {
    let most = usize::from(profile.modbus.max_registers.min(123));
    let mut registers = writes.first().map_or(0, |(_, words)| words.len());
    writes.chunk_by(move |(before, _), (next, words)| {
        let [before, next] = [before, next].map(|id| profile.signals[*id].registers());
        let adjoins = before.zip(next).is_some_and(|(before, next)| {
            before.layout == next.layout
                && before.address.checked_add(before.codec.count) == Some(next.address)
        });
        let joins = adjoins
            && profile.modbus.write != WriteStyle::OneByOne
            && registers + words.len() <= most;
        registers = words.len() + if joins { registers } else { 0 };
        joins
    })
}

/// Whether some command of the profile can put this mode signal at these words.
pub fn is_our_mode(profile: &Profile, signal: SignalId, words: &[u16]) -> bool {
    let mut modes = profile.commands.values().flat_map(|command| &command.mode);
    modes.any(|mode| mode.signal == signal && can_give(profile, mode, words))
}

/// The commands but `general` whose whole mode these settings show.
pub fn forced_commands<'a>(
    profile: &Profile,
    shown: impl Fn(SignalId) -> Option<&'a Vec<u16>>,
) -> Vec<&CommandTemplate> {
    let is_shown = |command: &&CommandTemplate| {
        let gives = |mode: &Assignment| {
            shown(mode.signal).is_some_and(|words| can_give(profile, mode, words))
        };
        !command.mode.is_empty() && command.mode.iter().all(gives)
    };
    let is_constant = |general: &&CommandTemplate| general.mode.iter().all(Assignment::is_constant);
    if profile.commands.get(&CommandKind::General).filter(is_constant).filter(is_shown).is_some() {
        return Vec::new();
    }
    let forcing = profile.commands.iter().filter(|(kind, _)| **kind != CommandKind::General);
    forcing.map(|(_, command)| command).filter(is_shown).collect()
}

pub fn is_forced<'a>(profile: &Profile, shown: impl Fn(SignalId) -> Option<&'a Vec<u16>>) -> bool {
    !forced_commands(profile, shown).is_empty()
}

/// A mode may depend on the direction, as in `if(cmd.battery_w < 0, 11, 12)`, so each is tried.
fn can_give(profile: &Profile, mode: &Assignment, words: &[u16]) -> bool {
    let gives = |given: Given| matches!(encode(profile, mode, Known::given(given)), Ok(Some((_, own))) if own == words);
    if mode.is_constant() {
        return gives(&[]);
    }
    [-1000.0, 0.0, 1000.0].into_iter().any(|w| gives(&Assignment::POWERS.map(|name| (name, w))))
}
