//! How a profile knows its device.

use super::SignalId;
use super::expr::Expr;
use crate::common::point::Value;

#[derive(Clone, Debug, Default)]
pub struct IdentityRules {
    pub serial: Option<SignalId>,
    pub model: Option<SignalId>,
    pub checks: Vec<Check>,
    /// Devices of many makes pass, so a profile for one of them is the better fit.
    pub is_generic: bool,
}

#[derive(Clone, Debug)]
pub struct Check {
    pub test: Test,
    pub otherwise: String,
    /// It only tells like devices apart, and a sound device may fail it.
    pub advisory: bool,
}

#[derive(Clone, Debug)]
pub enum Test {
    Holds(Expr),
    /// One of the patterns fits the whole text. `*` is any run of characters, and `?` any one.
    Text {
        signal: SignalId,
        patterns: Vec<String>,
    },
}

impl Check {
    pub fn signals(&self) -> Vec<SignalId> {
        match &self.test {
            Test::Holds(formula) => formula.signals(),
            Test::Text { signal, .. } => vec![*signal],
        }
    }

    /// `values` are by signal.
    pub fn passes(&self, values: &[Option<Value>]) -> bool {
        match &self.test {
            Test::Holds(formula) => {
                let truth = formula.eval(&|id| values[id].as_ref()?.number(), &[]);
                truth.is_some_and(|truth| truth != 0.0)
            }
            Test::Text { signal, patterns } => match &values[*signal] {
                Some(Value::Text(text)) => patterns.iter().any(|pattern| fits(pattern, text)),
                _ => false,
            },
        }
    }
}

/// Without regard to case, in time that grows only with the product of the two lengths.
pub fn fits(pattern: &str, text: &str) -> bool {
    let text: Vec<_> = text.chars().collect();
    // Whether the pattern so far fits the text's first 0, 1, 2 … characters.
    let mut fitted = vec![false; text.len() + 1];
    fitted[0] = true;
    for wanted in pattern.chars() {
        if wanted == '*' {
            let first = fitted.iter().position(|fits| *fits).unwrap_or(fitted.len());
            fitted[first..].fill(true);
            continue;
        }
        for (index, found) in text.iter().enumerate().rev() {
            fitted[index + 1] =
                fitted[index] && (wanted == '?' || wanted.eq_ignore_ascii_case(found));
        }
        fitted[0] = false;
    }
    fitted[text.len()]
}

#[test]
fn a_pattern_fits_the_whole_text() {
    for (pattern, text, expected) in [
        ("SolarEdge*", "SolarEdge", true),
        ("sun2000*", "SUN2000-3KTL-L1", true),
        ("?????ETU*", "9010KETU000W0000", true),
        ("?????ETU*", "9010KDTU000W0ETU", false),
        ("*GEN24*", "Symo GEN24 10.0", true),
        ("GW*-ET", "GW10K-ETC", false),
        ("?*", "", false),
    ] {
        assert_eq!(fits(pattern, text), expected, "{pattern} on {text}");
    }
}
