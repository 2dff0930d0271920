//! Files that users write: reading them as they are really saved, and pointing at mistakes.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

const MAX_TOML_BYTES: u64 = 1 << 20;

/// A mistake in the user's files or arguments. Commands exit with status 2 on it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(pub String);

/// Reads UTF-8, or UTF-16 with a byte-order mark, and gives every line the ending `\n`.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String, Mistake> {
    read(path, max_bytes, false)
}

/// Also takes a spreadsheet's code page, in which a table's numbers and times read the same.
pub fn read_table_text(path: &Path, max_bytes: u64) -> Result<String, Mistake> {
    read(path, max_bytes, true)
}

fn read(path: &Path, max_bytes: u64, takes_code_page: bool) -> Result<String, Mistake> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| Mistake(format!("cannot read {name}: {error}")))?;
    if bytes.len() as u64 > max_bytes {
        let limit_mb = max_bytes >> 20;
        return Err(Mistake(format!("{name} is over the limit of {limit_mb} MB")));
    }
    let (text, _, malformed) = match encoding_rs::UTF_8.decode(&bytes) {
        (_, _, true) if takes_code_page => encoding_rs::WINDOWS_1252.decode(&bytes),
        decoded => decoded,
    };
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if let Some(offset) = text.find(|c| c == '\0' || (malformed && c == '\u{fffd}')) {
        let line = text[..offset].matches('\n').count() + 1;
        return Err(Mistake(format!(
            "{name}:{line}: this is not UTF-8 text; save the file as UTF-8"
        )));
    }
    Ok(text)
}

/// "did you mean `x`?" for the nearest name, or else the names themselves.
pub fn suggest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> String {
    const MAX_LISTED: usize = 16;
    let wrong: String = wrong.chars().take(100).collect::<String>().to_lowercase();
    let known: Vec<S> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&wrong, &name.to_lowercase());
    let names = || known.iter().map(AsRef::as_ref);
    match names().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "none is defined".to_owned(),
        Some(nearest) if likeness(nearest) >= 0.75 || known.len() > MAX_LISTED => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("use one of `{}`", names().collect::<Vec<_>>().join("`, `")),
    }
}

/// A TOML document that can say where in it something is wrong.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Mistake> {
        Ok(Self { name: path.display().to_string(), text: read_text(path, MAX_TOML_BYTES)? })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        toml::from_str(&self.text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let (cause, help) = explain(error.message(), self.line_at(span.start));
            self.mistake_at(span, &cause, &help)
        })
    }

    /// Points at the value under `keys` (array items by number), or at its nearest parent.
    pub fn mistake(&self, keys: &[&str], cause: &str, help: &str) -> Mistake {
        let mut span = 0..0;
        if let Ok(root) = DeTable::parse(&self.text) {
            let root = DeValue::Table(root.into_inner());
            let mut value = &root;
            for key in keys {
                let child = match (value, key.parse::<usize>()) {
                    (DeValue::Array(_), Ok(index)) => value.get(index),
                    _ => value.get(*key),
                };
                let Some(child) = child else { break };
                span = child.span();
                value = child.get_ref();
            }
        }
        self.mistake_at(span, cause, help)
    }

    fn line_at(&self, offset: usize) -> &str {
        let before = &self.text[..self.text.floor_char_boundary(offset)];
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        self.text[start..].lines().next().unwrap_or_default()
    }

    fn mistake_at(&self, span: Range<usize>, cause: &str, help: &str) -> Mistake {
        let start = self.text.floor_char_boundary(span.start);
        let number = self.text[..start].matches('\n').count() + 1;
        let line = self.line_at(start);
        let column = start - self.text[..start].rfind('\n').map_or(0, |at| at + 1);
        let end = line.floor_char_boundary(column + span.len());
        let secret = may_hold_secret(line);
        let cause = if secret { without_quoted(cause) } else { cause.to_owned() };
        let title = format!("{}:{number}: {cause}", self.name);
        let mut report = Group::with_title(Level::ERROR.no_name().primary_title(title));
        if !secret && !line.is_empty() {
            let marked = AnnotationKind::Primary.span(column.min(end)..end);
            report = report.element(Snippet::source(line).line_start(number).annotation(marked));
        }
        if !help.is_empty() {
            report = report.element(Level::HELP.message(help));
        }
        Mistake(Renderer::plain().render(&[report]))
    }
}

/// Such lines are never quoted back, since errors end up in logs and bug reports.
fn may_hold_secret(line: &str) -> bool {
    let line = line.to_lowercase();
    let has_login = line.contains("://") && line.contains('@');
    let first_key = line.split('=').next().unwrap_or_default().trim();
    let is_near = |word: &str| strsim::damerau_levenshtein(first_key, word) <= 2;
    has_login || ["token", "password", "api_key"].iter().any(|w| line.contains(w) || is_near(w))
}

/// Drops the offending value from serde's "invalid type: string "…", expected …".
fn without_quoted(cause: &str) -> String {
    match cause.split_once(", expected") {
        Some((start, rest)) if start.starts_with("invalid") => format!("expected{rest}"),
        _ => cause.to_owned(),
    }
}

/// Turns the parser's message into a cause and a suggestion.
fn explain(message: &str, line: &str) -> (String, String) {
    let message = message.trim();
    let mut quoted = message.split('`').skip(1).step_by(2);
    for (start, noun) in [("unknown field", "key"), ("unknown variant", "value")] {
        if message.starts_with(start) {
            let wrong = quoted.next().unwrap_or_default();
            return (format!("unknown {noun} `{wrong}`"), suggest(wrong, quoted));
        }
    }
    if message.starts_with("missing field") {
        let key = quoted.next().unwrap_or_default();
        return (format!("`{key}` is missing"), format!("add `{key} = …` to this table"));
    }
    let help = if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes (\") in place of typographic ones"
    } else if line.contains('\u{a0}') {
        "this line has a no-break space; type a plain one"
    } else {
        ""
    };
    (message.to_owned(), help.to_owned())
}
