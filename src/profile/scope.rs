//! Resolving the names in a profile's expressions and assignments.

use indexmap::IndexMap;

use super::expr::{Expr, Lookup};
use super::expr_parser::{self, Names};
use super::parts::Part;
use super::vocabulary::{Assigned, Assignment};
use super::{Signal, SignalId};
use crate::common::point::Value;
use crate::common::source::{Mistake, suggest};

/// The names that an expression may use.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub signals: &'a [Signal],
    pub options: &'a IndexMap<String, f64>,
    pub lookups: &'a IndexMap<&'a str, Lookup>,
    pub given: &'a [&'static str],
}

impl<'a> Scope<'a> {
    /// With these values of the host's too.
    pub fn with_given(&self, given: &'a [&'static str]) -> Self {
        Self { given, ..*self }
    }

    pub fn readable(&self, name: &str) -> Result<SignalId, String> {
        let id = super::find_signal(self.signals, name)?;
        self.signals[id].readable().then_some(id).ok_or(format!("`{name}` is write-only"))
    }

    pub fn assignments(
        &self,
        part: &Part,
        keys: [&str; 3],
        lines: &[String],
    ) -> Result<Vec<Assignment>, Mistake> {
        let assignment = |(index, line): (usize, &String)| {
            self.assignment(line, keys).map_err(|cause| {
                part.mistake(&[keys[0], keys[1], keys[2], &index.to_string()], &cause)
            })
        };
        lines.iter().enumerate().map(assignment).collect()
    }

    fn assignment(&self, line: &str, [section, _, list]: [&str; 3]) -> Result<Assignment, String> {
        let (name, text) = line.split_once('=').ok_or("write it as \"signal = expression\"")?;
        let id = super::find_signal(self.signals, name.trim())?;
        let (text, when) = match text.rsplit_once(" when ").filter(|_| !text.trim().ends_with('\''))
        {
            Some((text, when)) => (text, Some(expr_parser::parse(when, self)?)),
            None => (text, None),
        };
        let (signal, text) = (&self.signals[id], text.trim());
        let objection = match () {
            () if !signal.writable() => "is read-only",
            () if signal.protected => "is protected, and is only ever written by hand",
            () if section == "feeds" && signal.persistent => {
                "is persistent, and a feed would wear it out"
            }
            () if list == "mode" && !signal.readable() => {
                "is write-only, so the mode cannot be confirmed"
            }
            () => "",
        };
        if !objection.is_empty() {
            return Err(format!("`{}` {objection}", signal.name));
        }
        let value = match text.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')) {
            Some(literal) => {
                signal.encode(&Value::text(literal)).map(|_| Assigned::Text(literal.into()))?
            }
            None => Assigned::Number(expr_parser::parse(text, self)?),
        };
        Ok(Assignment { signal: id, value, when })
    }
}

impl Names for Scope<'_> {
    fn value(&self, name: &str) -> Result<Expr, String> {
        if let Some(option) = name.strip_prefix("opt.") {
            let value = self.options.get(option).map(|value| Expr::Constant(Some(*value)));
            return value.ok_or_else(|| {
                format!("there is no option `{option}`; {}", suggest(option, self.options.keys()))
            });
        }
        if name.contains('.') {
            let given =
                self.given.iter().find(|given| **given == name).map(|given| Expr::Given(given));
            return given.ok_or_else(|| {
                format!("`{name}` has no value here; {}", suggest(name, self.given))
            });
        }
        let id = self.readable(name)?;
        let is_text =
            self.signals[id].registers().is_some_and(|registers| registers.codec.is_text());
        if is_text { Err(format!("`{name}` is text, not a number")) } else { Ok(Expr::Signal(id)) }
    }

    fn lookup(&self, name: &str) -> Option<Lookup> {
        self.lookups.get(name).cloned()
    }
}
