//! Reading the parameters that the host has checked.

use crate::{Objection, Setting, Value};

/// The user's parameters with the defaults filled in, or one table of a list among them.
///
/// The `optional_` methods give `None` for a parameter that was left out. The others object, which
/// can only happen if it was declared optional or not at all.
#[derive(Clone, Debug)]
pub struct Settings {
    all: std::rc::Rc<[Setting]>,
    prefix: String,
}

impl Settings {
    pub(crate) fn new(all: Vec<Setting>) -> Self {
        Self { all: all.into(), prefix: String::new() }
    }

    pub fn optional_number(&self, name: &str) -> Option<f64> {
        match self.find(name)? {
            Value::Number(number) => Some(*number),
            _ => None,
        }
    }

    pub fn optional_text(&self, name: &str) -> Option<&str> {
        match self.find(name)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The words of a `choices` parameter.
    pub fn optional_texts(&self, name: &str) -> Option<&[String]> {
        match self.find(name)? {
            Value::Texts(texts) => Some(texts),
            _ => None,
        }
    }

    /// A number, or a time of day in minutes.
    pub fn number(&self, name: &str) -> Result<f64, Objection> {
        self.optional_number(name).ok_or_else(|| self.object(name, "a number is needed here"))
    }

    /// A text, or the word of a `choice` parameter.
    pub fn text(&self, name: &str) -> Result<&str, Objection> {
        self.optional_text(name).ok_or_else(|| self.object(name, "a text is needed here"))
    }

    /// False if it was left out.
    pub fn flag(&self, name: &str) -> bool {
        self.find(name) == Some(&Value::Flag(true))
    }

    /// The tables of a list.
    pub fn list(&self, name: &str) -> Vec<Self> {
        let length = self.optional_number(name).unwrap_or(0.0) as usize;
        let table = |index| Self { all: self.all.clone(), prefix: format!("{name}.{index}.") };
        (0..length).map(table).collect()
    }

    /// An error that the user sees at this parameter's line.
    pub fn object(&self, name: &str, cause: &str) -> Objection {
        Objection { setting: format!("{}{name}", self.prefix), cause: cause.to_owned() }
    }

    fn find(&self, name: &str) -> Option<&Value> {
        let matches = |setting: &&Setting| setting.name.strip_prefix(&self.prefix) == Some(name);
        self.all.iter().find(matches).map(|setting| &setting.value)
    }
}
