//! One `[commands.NAME]` table, checked and with its names resolved.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::command::{CommandTemplate, Confirmation, KeepAlive};
use super::parts::Part;
use super::schema::{CommandSpec, KeepAliveSpec};
use super::scope::Scope;
use super::{Assignment, CommandKind, expr_parser, find_signal};
use crate::common::source::Mistake;

/// Devices are reported to show a write up to 5 s late.
const USUAL_SETTLE: Duration = Duration::from_secs(6);
const SETTLE: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(30);
const KEEP_ALIVE: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(600);

pub fn build(
    kind: CommandKind,
    part: &Part,
    spec: &CommandSpec,
    scope: &Scope,
) -> Result<CommandTemplate, Mistake> {
    let given = kind.given();
    let with_given = scope.with_given(&given);
    let list = |key, lines| with_given.assignments(part, ["commands", kind.key(), key], lines);
    let wrong = |key: &str, cause: &str| part.mistake(&["commands", kind.key(), key], cause);
    let confirm = match spec.confirm.as_deref().map(str::trim) {
        None | Some("read-back") => Confirmation::ReadBack,
        Some("measured-power") => Confirmation::Power,
        Some(text) => Confirmation::Holds(expr_parser::parse(text, scope).map_err(|cause| {
            wrong(
                "confirm",
                &format!("{cause}; give \"read-back\", \"measured-power\" or an expression"),
            )
        })?),
    };
    let mut command = CommandTemplate {
        before: list("before", &spec.before)?,
        mode: list("mode", &spec.mode)?,
        set: list("set", &spec.set)?,
        trigger: list("trigger", &spec.trigger)?,
        is_whole: spec.whole,
        settle: spec.settle.map_or(USUAL_SETTLE, |span| span.0),
        confirm,
        keep_alive: None,
        release: list("release", &spec.release)?,
        leaves: (spec.leaves.iter().map(|name| find_signal(scope.signals, name)))
            .collect::<Result<_, _>>()
            .map_err(|cause| wrong("leaves", &cause))?,
    };
    if !SETTLE.contains(&command.settle) {
        return Err(wrong("settle", "the settle time is from 100ms to 30s"));
    }
    if !command.leaves.is_empty() && kind != CommandKind::General {
        return Err(wrong("leaves", "only `general` leaves settings as they are"));
    }
    let is_scaled = |own: &Assignment| scope.signals[own.signal].scale_factor().is_some();
    if command.mode.iter().any(|own| own.when.is_some() || is_scaled(own)) {
        return Err(wrong("mode", "a mode has neither a condition nor a scale factor"));
    }
    if !command.release.iter().all(|own| own.is_owners() || (own.is_constant() && !is_scaled(own)))
    {
        return Err(wrong(
            "release",
            "a release must work without any reading, so it takes constants only, or `owners` of the same signal",
        ));
    }
    if command.confirm == Confirmation::Power && !command.assignments().any(|own| own.is_power()) {
        return Err(wrong("confirm", "this command sets no power that could be measured"));
    }
    if let Some(spec) = &spec.keep_alive {
        let keep_alive = keep_alive(spec, &command, scope);
        command.keep_alive = Some(keep_alive.map_err(|cause| wrong("keep_alive", &cause))?);
    }
    Ok(command)
}

fn keep_alive(
    spec: &KeepAliveSpec,
    command: &CommandTemplate,
    scope: &Scope,
) -> Result<KeepAlive, String> {
    if !KEEP_ALIVE.contains(&spec.every.0) {
        return Err("`every` is from 1s to 10m".to_owned());
    }
    let timeout = spec.timeout.map(|span| span.0);
    if timeout.is_some_and(|timeout| timeout < spec.every.0 * 2) {
        return Err("`timeout` is at least twice `every`, so that one write may be lost".to_owned());
    }
    if spec.signals.is_empty() {
        return Err("name the signals that are written again".to_owned());
    }
    let mut signals = Vec::new();
    for name in &spec.signals {
        let signal = find_signal(scope.signals, name)?;
        if command.assignments().all(|assignment| assignment.signal != signal) {
            return Err(format!("this command does not write `{name}`"));
        }
        if scope.signals[signal].persistent {
            return Err(format!("`{name}` is persistent, and a keep-alive would wear it out"));
        }
        signals.push(signal);
    }
    Ok(KeepAlive { every: spec.every.0, timeout, signals })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_command_that_could_not_work_is_refused_with_its_cause() {
        let head = "kind = 'hybrid'\n[signals]\n\
            mode = { address = 1, access = 'rw', persistent = true }\n\
            power = { address = 2, access = 'rw' }\nspare = { address = 3, access = 'rw' }\n\
            [commands.battery]\nmode = ['mode = 3']\nset = ['power = cmd.battery_w']\n";
        assert!(crate::profile::from_text(head).is_ok());
        for (line, cause) in [
            ("keep_alive = { every = '5s', timeout = '9s', signals = ['power'] }", "twice"),
            ("release = ['power = owners(spare)']", "of the same signal"),
            ("before = ['spare = 1 when cmd.batery_w < 0']", "did you mean `cmd.battery_w`"),
            ("leaves = ['spare']", "only `general`"),
            ("settle = '31s'", "from 100ms to 30s"),
            ("confirm = 'readback'", "give \"read-back\""),
            ("release = ['power = cmd.battery_w']", "constants only"),
            ("keep_alive = { every = '500ms', signals = ['power'] }", "from 1s to 10m"),
            ("keep_alive = { every = '5s', signals = [] }", "name the signals"),
            ("keep_alive = { every = '5s', signals = ['spare'] }", "does not write `spare`"),
            ("keep_alive = { every = '5s', signals = ['mode'] }", "would wear it out"),
        ] {
            let error = crate::profile::from_text(&format!("{head}{line}")).err().unwrap();
            assert!(error.to_string().contains(cause), "{line}: {error}");
        }
    }
}
