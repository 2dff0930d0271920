//! A command or feed of a profile, worked out to the words that are written.

use crate::bus::Words;
use crate::common::point::Value;
use crate::profile::{Assigned, Assignment, CommandKind, Given, Profile, SignalId, WriteStyle};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Order {
    pub mode: Vec<Words>,
    pub set: Vec<Words>,
}

pub type Signals<'a> = &'a dyn Fn(SignalId) -> Option<f64>;

impl Order {
    pub fn of(
        profile: &Profile,
        kind: CommandKind,
        given: Given,
        signals: Signals,
    ) -> Result<Self, String> {
        let command = profile.commands.get(&kind);
        let command =
            command.ok_or_else(|| format!("{} has no `{}` command", profile.name, kind.key()))?;
        Ok(Self {
            mode: words(profile, &command.mode, given, signals)?,
            set: words(profile, &command.set, given, signals)?,
        })
    }
}

pub fn words(
    profile: &Profile,
    assignments: &[Assignment],
    given: Given,
    signals: Signals,
) -> Result<Vec<Words>, String> {
    let work_out = |assignment: &Assignment| {
        let signal = &profile.signals[assignment.signal];
        let value = match &assignment.value {
            Assigned::Text(text) => Value::Text(text.clone()),
            Assigned::Number(formula) => {
                let number = formula.eval(signals, given);
                let number =
                    number.ok_or_else(|| format!("there is no value for `{}`", signal.name))?;
                Value::Number(
                    signal.registers().map_or(number, |registers| registers.codec.truncate(number)),
                )
            }
        };
        Ok((assignment.signal, signal.encode(&value)?))
    };
    assignments.iter().map(work_out).collect()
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

/// Whether some command of the profile puts this mode signal at these words.
pub fn is_our_mode(profile: &Profile, (signal, held): &Words) -> bool {
    let modes = profile
        .commands
        .values()
        .flat_map(|command| &command.mode)
        .filter(|mode| mode.signal == *signal);
    let mut ours =
        modes.filter_map(|mode| words(profile, std::slice::from_ref(mode), &[], &|_| None).ok());
    ours.any(|ours| ours[0].1 == *held)
}
