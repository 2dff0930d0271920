//! A plugin's declaration, for people.

use crate::common::printable;
use crate::config::control::StrategyConfig;
use crate::plugin::wit::{Kind, Parameter, Value};
use crate::plugin::{Host, LoadError, params};

/// Its name and purpose, then two lines a parameter.
pub fn describe(host: &Host, config: &StrategyConfig) -> Result<String, LoadError> {
    let manifest = host.compile(config)?.manifest;
    let mut lines = vec![format!("{}: {}", config.name(), manifest.about)];
    for parameter in &manifest.parameters {
        let (name, takes) = (&parameter.name, params::expected(parameter));
        lines.push(format!("  {name:<22} {}", parameter.about));
        lines.push(format!("  {:<22} {takes}; {}", "", if_left_out(parameter)));
    }
    Ok(lines.iter().map(|line| printable(line, 300) + "\n").collect())
}

fn if_left_out(parameter: &Parameter) -> String {
    match (&parameter.default, &parameter.kind) {
        (None, _) if parameter.required => "required".to_owned(),
        (None, _) => "optional".to_owned(),
        (Some(Value::Number(minutes)), Kind::TimeOfDay) => {
            format!("default \"{:02}:{:02}\"", *minutes as u32 / 60, *minutes as u32 % 60)
        }
        (Some(Value::Number(number)), _) => format!("default {number}"),
        (Some(Value::Flag(flag)), _) => format!("default {flag}"),
        (Some(Value::Text(text)), _) => format!("default {text:?}"),
        (Some(Value::Texts(texts)), _) => format!("default {texts:?}"),
    }
}
