//! Holding the user's `params` against what the plugin declares.

use toml::Table;

use super::LoadError;
use super::convert::is_plain_name;
use super::wit::{Kind, Parameter, Setting, Value};
use crate::common::source::suggest;

const MAX_PARAMETERS: usize = 100;
const MAX_LIST_LENGTH: usize = 200;
const MAX_TEXT_BYTES: usize = 4096;
const MINUTES_A_DAY: f64 = 1440.0;

/// Refuses a declaration that no site file could meet, or whose default breaks its own rule.
pub fn check_declaration(declared: &[Parameter]) -> Result<(), String> {
    if declared.len() > MAX_PARAMETERS {
        return Err(format!("it declares more than {MAX_PARAMETERS} parameters"));
    }
    for (index, parameter) in declared.iter().enumerate() {
        let name = &parameter.name;
        let clashes = |earlier: &Parameter| {
            earlier.name == *name || earlier.name == top(name) || top(&earlier.name) == name
        };
        let fault = if !name.splitn(2, '.').all(is_plain_name) {
            "needs a name of a-z, 0-9 and _"
        } else if declared[..index].iter().any(clashes) {
            "is declared twice"
        } else if parameter.default.as_ref().is_some_and(|value| !fits(&parameter.kind, value)) {
            "has a default that it does not allow"
        } else {
            continue;
        };
        return Err(format!("its parameter `{name}` {fault}"));
    }
    Ok(())
}

/// The checked parameters, with defaults filled in and lists laid flat.
pub fn settings(declared: &[Parameter], given: &Table) -> Result<Vec<Setting>, LoadError> {
    let keys: Vec<_> = declared.iter().map(|parameter| (&*parameter.name, parameter)).collect();
    let mut settings = Vec::new();
    read_table(&keys, given, "", &mut settings)?;
    Ok(settings)
}

/// `windows` for `windows.from`.
fn top(name: &str) -> &str {
    name.split_once('.').map_or(name, |(list, _)| list)
}

fn read_table(
    keys: &[(&str, &Parameter)],
    given: &Table,
    prefix: &str,
    settings: &mut Vec<Setting>,
) -> Result<(), LoadError> {
    let mut known: Vec<_> = Vec::new();
    for (key, _) in keys {
        if !known.contains(&top(key)) {
            known.push(top(key));
        }
    }
    if let Some(wrong) = given.keys().find(|key| !known.contains(&key.as_str())) {
        let cause = format!("unknown parameter `{wrong}`");
        let help =
            if known.is_empty() { "this strategy has none".into() } else { suggest(wrong, &known) };
        return Err(LoadError::of_setting(&format!("{prefix}{wrong}"), &cause, &help));
    }
    for key in known {
        let name = format!("{prefix}{key}");
        match keys.iter().find(|(declared, _)| *declared == key) {
            Some((_, parameter)) => {
                let value = read_value(parameter, key, given.get(key))
                    .map_err(|(cause, help)| LoadError::of_setting(&name, &cause, &help))?;
                settings.extend(value.map(|value| Setting { name, value }));
            }
            None => read_list(keys, key, given.get(key), settings)?,
        }
    }
    Ok(())
}

fn read_list(
    keys: &[(&str, &Parameter)],
    list: &str,
    given: Option<&toml::Value>,
    settings: &mut Vec<Setting>,
) -> Result<(), LoadError> {
    let prefix = format!("{list}.");
    let inner = keys.iter().filter_map(|&(key, found)| Some((key.strip_prefix(&prefix)?, found)));
    let inner: Vec<_> = inner.collect();
    let tables: Option<Vec<&Table>> = match given {
        None => Some(Vec::new()),
        Some(value) => value.as_array().and_then(|all| all.iter().map(|v| v.as_table()).collect()),
    };
    let tables = tables.filter(|tables| tables.len() <= MAX_LIST_LENGTH).ok_or_else(|| {
        let cause = format!("`{list}` must be a list of at most {MAX_LIST_LENGTH} tables");
        LoadError::of_setting(list, &cause, &format!("write `{list} = [{{ … }}, {{ … }}]`"))
    })?;
    settings.push(Setting { name: list.to_owned(), value: Value::Number(tables.len() as f64) });
    let mut numbered = tables.into_iter().enumerate();
    numbered
        .try_for_each(|(at, table)| read_table(&inner, table, &format!("{list}.{at}."), settings))
}

/// An error is a cause and a suggestion.
fn read_value(
    parameter: &Parameter,
    key: &str,
    given: Option<&toml::Value>,
) -> Result<Option<Value>, (String, String)> {
    let Some(given) = given else {
        if parameter.required && parameter.default.is_none() {
            let help = format!("add `{key} = …`: {}", expected(parameter));
            return Err((format!("the parameter `{key}` is missing"), help));
        }
        return Ok(parameter.default.clone());
    };
    let value = parse(&parameter.kind, given);
    if value.as_ref().is_some_and(|value| fits(&parameter.kind, value)) {
        return Ok(value);
    }
    let help = match (&parameter.kind, value, given) {
        (Kind::Choice(words), Some(Value::Text(wrong)), _) => suggest(&wrong, words),
        (Kind::Choices(words), Some(Value::Texts(all)), _) => {
            suggest(all.iter().find(|word| !words.contains(word)).map_or("", |word| word), words)
        }
        (Kind::Number(_) | Kind::Flag, _, toml::Value::String(_)) => {
            "write it without quotes or a unit".to_owned()
        }
        _ => String::new(),
    };
    Err((format!("`{key}` must be {}", expected(parameter)), help))
}

fn parse(kind: &Kind, given: &toml::Value) -> Option<Value> {
    use toml::Value as Toml;
    let word = |words: &[String], given: &str| {
        let declared = words.iter().find(|word| word.eq_ignore_ascii_case(given));
        declared.map_or(given, String::as_str).to_owned()
    };
    Some(match (kind, given) {
        (Kind::Number(_), Toml::Integer(number)) => Value::Number(*number as f64),
        (Kind::Number(_), Toml::Float(number)) => Value::Number(*number),
        (Kind::Flag, Toml::Boolean(flag)) => Value::Flag(*flag),
        (Kind::Text, Toml::String(text)) => Value::Text(text.clone()),
        (Kind::Choice(words), Toml::String(text)) => Value::Text(word(words, text)),
        (Kind::Choices(words), Toml::String(text)) => Value::Texts(vec![word(words, text)]),
        (Kind::Choices(words), Toml::Array(all)) => {
            let all = all.iter().map(|text| Some(word(words, text.as_str()?)));
            Value::Texts(all.collect::<Option<_>>()?)
        }
        (Kind::TimeOfDay, Toml::String(text)) => Value::Number(minutes(text)?),
        (Kind::TimeOfDay, Toml::Datetime(time)) => Value::Number(minutes(&time.to_string())?),
        _ => return None,
    })
}

/// From `6:30`, `06:30` or `06:30:00`.
fn minutes(text: &str) -> Option<f64> {
    let (hour, rest) = text.trim().split_once(':')?;
    let minute = rest.strip_suffix(":00").unwrap_or(rest);
    let number = |digits: &str| digits.parse::<u8>().ok().map(f64::from);
    let minute = number(minute).filter(|number| minute.len() == 2 && *number < 60.0)?;
    Some(number(hour)? * 60.0 + minute)
}

fn fits(kind: &Kind, value: &Value) -> bool {
    match (kind, value) {
        (Kind::Number(range), Value::Number(number)) => {
            number.is_finite() && (range.min..=range.max).contains(number)
        }
        (Kind::TimeOfDay, Value::Number(minutes)) => (0.0..=MINUTES_A_DAY).contains(minutes),
        (Kind::Flag, Value::Flag(_)) => true,
        (Kind::Text, Value::Text(text)) => text.len() <= MAX_TEXT_BYTES,
        (Kind::Choice(words), Value::Text(word)) => words.contains(word),
        (Kind::Choices(words), Value::Texts(all)) => all.iter().all(|word| words.contains(word)),
        _ => false,
    }
}

/// What the parameter takes, in words.
pub fn expected(parameter: &Parameter) -> String {
    let unit = format!(" {}", parameter.unit);
    let unit = unit.trim_end();
    match &parameter.kind {
        Kind::Number(range) => match (range.min.is_finite(), range.max.is_finite()) {
            (true, true) => format!("a number from {} to {}{unit}", range.min, range.max),
            (true, false) => format!("a number of at least {}{unit}", range.min),
            (false, true) => format!("a number of at most {}{unit}", range.max),
            (false, false) if unit.is_empty() => "a number".to_owned(),
            (false, false) => format!("a number, in{unit}"),
        },
        Kind::Flag => "true or false".to_owned(),
        Kind::Text => "a short text in quotes".to_owned(),
        Kind::Choice(words) => format!("one of \"{}\"", words.join("\", \"")),
        Kind::Choices(words) => format!("a list out of \"{}\"", words.join("\", \"")),
        Kind::TimeOfDay => "a time from \"00:00\" to \"24:00\"".to_owned(),
    }
}
