//! Value types that refuse nonsense while the site file is parsed, so errors carry a line.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Deserializer, de::Error};

use crate::common::source::{Mistake, read_text};
pub use crate::common::span::Span;

/// A finite number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Within<const MIN: i64, const MAX: i64>(pub f64);

pub type Percent = Within<0, 100>;
pub type Watts = Within<0, 10_000_000>;

impl<'de, const MIN: i64, const MAX: i64> Deserialize<'de> for Within<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = f64::deserialize(deserializer)?;
        if (MIN as f64..=MAX as f64).contains(&number) {
            Ok(Self(number))
        } else {
            Err(D::Error::custom(format!("{number} is out of range; use {MIN} to {MAX}")))
        }
    }
}

/// A token or password, or `"${VARIABLE}"` for one in the environment. It never prints.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Secret {
    /// The secret given as `key` or, in a file, as `key_file`. Only commands that need it ask.
    pub fn reveal(
        key: &str,
        given: Option<&Self>,
        file: Option<&Path>,
    ) -> Result<Option<String>, Mistake> {
        let secret = match (given, file) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(Mistake(format!("give `{key}` or `{key}_file`, not both")));
            }
            (None, Some(path)) => read_text(path, 1 << 20)?,
            (Some(Self(text)), None) => {
                match text.strip_prefix("${").and_then(|t| t.strip_suffix('}')) {
                    None => text.clone(),
                    Some(variable) => std::env::var(variable).map_err(|_| {
                        Mistake(format!(
                            "`{key}` needs the environment variable {variable}, which is not set"
                        ))
                    })?,
                }
            }
        };
        let secret = secret.trim();
        if secret.is_empty() || secret.contains(char::is_control) {
            return Err(Mistake(format!("`{key}` must be one line of text, and not empty")));
        }
        Ok(Some(secret.to_owned()))
    }
}
