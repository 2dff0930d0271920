//! Merges a profile's files, a later entry replacing an earlier one, and resolves every name.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::Deserialize;

use super::build_command;
use super::build_signal::{Entry, Tables};
use super::expr_parser::{self, integer};
use super::identity::{Check, IdentityRules, Test};
use super::parts::Part;
use super::schema::{CheckSpec, ControlDefaults, File, Modbus};
use super::scope::Scope;
use super::{CYCLES, Installation, Layout, Profile, Quantity, Supply};
use crate::common::source::{Mistake, suggest};

const MAX_SIGNALS: usize = 4000;

pub fn build(name: &str, parts: &[Part], installation: &Installation) -> Result<Profile, Mistake> {
    let top = &parts[parts.len() - 1];
    let kind = parts.iter().rev().find_map(|part| part.file.kind).ok_or_else(|| {
        top.source.mistake(&[], "`kind` is missing", "add `kind = \"meter\"`, or hybrid, pv or bms")
    })?;
    let modbus = modbus(parts)?;
    let mut options: IndexMap<_, _> =
        merged(parts, |f| &f.options).map(|(k, _, v)| (k.clone(), *v)).collect();
    let option_names = options.keys().cloned().collect();
    let mut choices = IndexMap::new();
    for (option, part, values) in merged(parts, |f| &f.choices) {
        if !options.contains_key(option) {
            let (cause, hint) =
                (format!("there is no option `{option}`"), suggest(option, options.keys()));
            return Err(part.source.mistake(&["choices", option], &cause, &hint));
        }
        choices.insert(option.clone(), values.clone());
    }
    options.extend(installation.options.clone());
    let mut layouts = IndexMap::new();
    for (name, part, spec) in merged(parts, |file| &file.layouts) {
        let layout = Layout::new(spec, &modbus, &options, &layouts)
            .map_err(|(key, cause)| part.mistake(&["layouts", name, key], &cause))?;
        layouts.insert(name.as_str(), layout);
    }
    let tables = Tables {
        modbus: &modbus,
        enums: numbered_tables(parts, "enums", |file| &file.enums)?,
        flags: numbered_tables(parts, "flags", |file| &file.flags)?,
        layouts,
        installation,
    };
    let lookups = numbered_tables(parts, "lookups", |file| &file.lookups)?;
    let bare = Scope { signals: &[], options: &options, lookups: &lookups, given: &[] };
    let mut signals = Vec::new();
    for entry in entries(parts)? {
        signals.extend(entry.build(&tables, &Scope { signals: &signals, ..bare })?);
    }
    if !signals.iter().any(|signal| signal.readable() && signal.registers().is_some()) {
        return Err(
            top.mistake(&["signals"], "the profile has no register to read under [signals]")
        );
    }
    let scope = Scope { signals: &signals, ..bare };
    let mut commands = IndexMap::new();
    for (kind, part, spec) in merged(parts, |file| &file.commands) {
        commands.insert(*kind, build_command::build(*kind, part, spec, &scope)?);
    }
    let (mut feeds, mut feeds_needed_when) = (IndexMap::new(), Vec::new());
    for (kind, part, spec) in merged(parts, |file| &file.feeds) {
        if let Some(text) = &spec.needed_when {
            let wrong = |cause: String| part.mistake(&["feeds", kind.key(), "needed_when"], &cause);
            feeds_needed_when.push((*kind, expr_parser::parse(text, &scope).map_err(wrong)?));
        }
        let scope = scope.with_given(kind.given());
        feeds.insert(*kind, scope.assignments(part, ["feeds", kind.key(), "set"], &spec.set)?);
    }
    let mut profile = Profile {
        name: name.to_owned(),
        description: parts
            .iter()
            .rev()
            .find_map(|p| p.file.description.clone())
            .unwrap_or_default(),
        kind,
        supplies: supplies(parts, &scope, installation.invert)?,
        identity: identity(parts, &scope)?,
        layouts: tables.layouts.into_values().collect(),
        commands,
        feeds,
        feeds_needed_when,
        option_names,
        choices,
        files: parts.iter().filter(|p| !p.is_built_in()).map(|p| p.source.clone()).collect(),
        control: control_defaults(parts)?,
        signals,
        modbus,
    };
    profile.serve_as(installation.kind);
    Ok(profile)
}

fn control_defaults(parts: &[Part]) -> Result<ControlDefaults, Mistake> {
    let mut all = ControlDefaults::default();
    for part in parts {
        let own = part.file.control.clone();
        if own.cycle.is_some_and(|cycle| !CYCLES.contains(&cycle.0)) {
            return Err(part.mistake(&["control", "cycle"], "the cycle is from 100ms to 15s"));
        }
        all = ControlDefaults {
            follow: own.follow.or(all.follow),
            cycle: own.cycle.or(all.cycle),
            if_the_box_dies: own.if_the_box_dies.or(all.if_the_box_dies),
        };
    }
    Ok(all)
}

/// The entries of one table across all files.
fn merged<'a, K: Hash + Eq + 'a, V: 'a>(
    parts: &'a [Part],
    table: impl Fn(&'a File) -> &'a IndexMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a Part, &'a V)> {
    let mut entries = IndexMap::new();
    for part in parts {
        entries.extend(table(&part.file).iter().map(|(key, value)| (key, (part, value))));
    }
    entries.into_iter().map(|(key, (part, value))| (key, part, value))
}

type NumberedTables<'a, V> = IndexMap<&'a str, Arc<BTreeMap<i64, V>>>;

fn numbered_tables<'a, V: Clone + 'a>(
    parts: &'a [Part],
    section: &str,
    table: impl Fn(&'a File) -> &'a IndexMap<String, IndexMap<String, V>>,
) -> Result<NumberedTables<'a, V>, Mistake> {
    let mut tables = IndexMap::new();
    for (name, part, rows) in merged(parts, table) {
        let row = |(key, value): (&String, &V)| match integer(key) {
            Some(number) => Ok((number, value.clone())),
            None => {
                Err(part.mistake(&[section, name, key], &format!("`{key}` is not a whole number")))
            }
        };
        tables.insert(name.as_str(), Arc::new(rows.iter().map(row).collect::<Result<_, _>>()?));
    }
    Ok(tables)
}

fn modbus(parts: &[Part]) -> Result<Modbus, Mistake> {
    // Parsed again untyped, to tell a key that was given from its default.
    #[derive(Deserialize)]
    struct Untyped {
        #[serde(default)]
        modbus: toml::Table,
    }
    let mut keys = toml::Table::new();
    let mut reserved = Vec::new();
    for part in parts {
        let own = &part.file.modbus;
        let slowest = Duration::from_secs(10);
        for (holds, key, cause) in [
            ((2..=125).contains(&own.max_registers), "max_registers", "use 2 to 125 registers"),
            (
                own.units.first().is_some_and(|unit| *unit != 0),
                "units",
                "give unit ids from 1 to 255; 0 may follow them",
            ),
            (own.connect_pause.0 <= slowest, "connect_pause", "the pause is at most 10s"),
            (own.sunspec_at.len() <= 4, "sunspec_at", "give at most 4 addresses"),
            (own.latency.0 <= slowest, "latency", "the latency is at most 10s"),
            (own.request_gap.0 <= slowest, "request_gap", "the gap is at most 10s"),
            (own.reserved.iter().all(|[a, b]| a <= b), "reserved", "write each as [first, last]"),
        ] {
            if !holds {
                return Err(part.mistake(&["modbus", key], cause));
            }
        }
        reserved.extend(
            own.reserved.iter().filter_map(|[a, b]| Some([part.moved(*a, 0)?, part.moved(*b, 0)?])),
        );
        keys.extend(part.source.parse::<Untyped>()?.modbus);
    }
    let modbus: Modbus = keys.try_into().map_err(|error| Mistake(format!("[modbus]: {error}")))?;
    Ok(Modbus { reserved, ..modbus })
}

/// Register signals first, so that a computed one may stand anywhere in the file.
fn entries(parts: &[Part]) -> Result<Vec<Entry<'_>>, Mistake> {
    let mut entries: IndexMap<String, Entry> = IndexMap::new();
    for part in parts {
        for name in &part.file.without {
            if entries.shift_remove(name).is_none() {
                let cause = format!(
                    "no included signal is called `{name}`; {}",
                    suggest(name, entries.keys())
                );
                return Err(part.mistake(&["without"], &cause));
            }
        }
        for (key, spec) in &part.file.signals {
            for copy in 0..spec.repeat.map_or(1, |repeat| repeat.count) {
                let entry = Entry { part, key, spec, copy };
                entries.insert(entry.numbered(key), entry);
            }
            if entries.len() > MAX_SIGNALS {
                return Err(part.mistake(&["signals", key], &format!("over {MAX_SIGNALS} signals")));
            }
        }
    }
    let mut entries: Vec<_> = entries.into_values().collect();
    entries.sort_by_key(|entry| entry.spec.value.is_some());
    Ok(entries)
}

fn supplies(parts: &[Part], scope: &Scope, invert: bool) -> Result<Vec<Option<Supply>>, Mistake> {
    let mut supplies = vec![None; Quantity::COUNT];
    for (quantity, part, text) in merged(parts, |file| &file.site) {
        let formula = expr_parser::parse(text, scope)
            .map_err(|e| part.mistake(&["site", &quantity.key()], &e))?;
        supplies[*quantity as usize] =
            Some(Supply { sources: super::sources(scope.signals, &formula), formula });
    }
    if invert {
        supplies.swap(Quantity::ImportKwh as usize, Quantity::ExportKwh as usize);
    }
    Ok(supplies)
}

fn identity(parts: &[Part], scope: &Scope) -> Result<IdentityRules, Mistake> {
    let mut rules = IdentityRules::default();
    for part in parts {
        let spec = &part.file.identity;
        for (key, name, slot) in
            [("serial", &spec.serial, &mut rules.serial), ("model", &spec.model, &mut rules.model)]
        {
            if let Some(name) = name {
                *slot =
                    Some(scope.readable(name).map_err(|e| part.mistake(&["identity", key], &e))?);
            }
        }
        rules.is_generic = spec.generic.unwrap_or(rules.is_generic);
        for (index, check) in spec.checks.iter().enumerate() {
            let key = if check.holds.is_some() { "holds" } else { "text" };
            let wrong =
                |e: String| part.mistake(&["identity", "checks", &index.to_string(), key], &e);
            rules.checks.push(Check {
                test: test(check, scope).map_err(wrong)?,
                otherwise: check.otherwise.clone(),
                advisory: check.advisory,
            });
        }
    }
    Ok(rules)
}

fn test(check: &CheckSpec, scope: &Scope) -> Result<Test, String> {
    match (&check.holds, &check.text, check.matches.is_empty()) {
        (Some(holds), None, true) => Ok(Test::Holds(expr_parser::parse(holds, scope)?)),
        (None, Some(name), false) => {
            let signal = scope.readable(name)?;
            if !scope.signals[signal].registers().is_some_and(|own| own.codec.is_text()) {
                return Err(format!("`{name}` is a number, so check it with `holds`"));
            }
            Ok(Test::Text { signal, patterns: check.matches.clone() })
        }
        _ => Err("a check has either `holds`, or `text` with `matches`".to_owned()),
    }
}
