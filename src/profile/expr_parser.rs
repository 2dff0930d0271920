//! Text to [`Expr`], with every name resolved while the profile loads.

use super::expr::{Expr, Function, Lookup};
use crate::common::source::suggest;

/// Both bound the recursion of parsing and of evaluating.
const MAX_CHARS: usize = 2000;
const MAX_DEPTH: usize = 32;

/// From the loosest to the tightest; a longer sign stands before its own prefix.
const OPERATORS: [&[(&str, Function)]; 3] = [
    &[
        ("<=", Function::AtMost),
        (">=", Function::AtLeast),
        ("==", Function::Equal),
        ("!=", Function::Unequal),
        ("<", Function::Less),
        (">", Function::Greater),
    ],
    &[("+", Function::Add), ("-", Function::Subtract)],
    &[("*", Function::Multiply), ("/", Function::Divide)],
];

/// A name, and the number of arguments where that is fixed.
const FUNCTIONS: [(&str, Function, Option<usize>); 7] = [
    ("min", Function::Min, None),
    ("max", Function::Max, None),
    ("first", Function::First, None),
    ("abs", Function::Abs, Some(1)),
    ("present", Function::Present, Some(1)),
    ("bit", Function::Bit, Some(2)),
    ("if", Function::If, Some(3)),
];

pub trait Names {
    fn value(&self, name: &str) -> Result<Expr, String>;
    fn lookup(&self, name: &str) -> Option<Lookup>;
}

pub fn parse(text: &str, names: &dyn Names) -> Result<Expr, String> {
    if text.len() > MAX_CHARS {
        return Err(format!("an expression has at most {MAX_CHARS} characters"));
    }
    let mut parser = Parser { rest: text, names, depth: 0 };
    let expr = parser.binary(0)?;
    match parser.rest.trim() {
        "" => Ok(expr),
        rest => Err(format!("expected an operator before `{rest}`")),
    }
}

/// A decimal or `0x` integer.
pub fn integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(digits) => i64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

struct Parser<'a> {
    rest: &'a str,
    names: &'a dyn Names,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn take(&mut self, sign: &str) -> bool {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn close(&mut self) -> Result<(), String> {
        self.take(")").then_some(()).ok_or_else(|| "a `)` is missing".to_owned())
    }

    fn binary(&mut self, level: usize) -> Result<Expr, String> {
        let Some(operators) = OPERATORS.get(level) else { return self.operand() };
        let mut left = self.binary(level + 1)?;
        while let Some((_, function)) = operators.iter().find(|(sign, _)| self.take(sign)) {
            left = Expr::Call(*function, vec![left, self.binary(level + 1)?]);
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Expr, String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("an expression nests at most {MAX_DEPTH} deep"));
        }
        let expr = if self.take("-") {
            Expr::Call(Function::Subtract, vec![Expr::Constant(Some(0.0)), self.operand()?])
        } else if self.take("(") {
            let inner = self.binary(0)?;
            self.close()?;
            inner
        } else {
            self.word()?
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn word(&mut self) -> Result<Expr, String> {
        let rest: &'a str = self.rest.trim_start();
        let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.';
        let (word, after) = rest.split_at(rest.find(|c| !in_word(c)).unwrap_or(rest.len()));
        self.rest = after;
        if word.is_empty() {
            Err(format!("expected a number or a name at `{rest}`"))
        } else if word.starts_with(|c: char| c.is_ascii_digit()) {
            let number = integer(word).map(|n| n as f64).or_else(|| word.parse().ok());
            let number = number.filter(|n: &f64| n.is_finite());
            number.map(|n| Expr::Constant(Some(n))).ok_or(format!("`{word}` is not a number"))
        } else if word == "none" {
            Ok(Expr::Constant(None))
        } else if self.take("(") {
            self.call(word)
        } else {
            self.names.value(word)
        }
    }

    fn call(&mut self, name: &str) -> Result<Expr, String> {
        let mut args = vec![self.binary(0)?];
        while self.take(",") {
            args.push(self.binary(0)?);
        }
        self.close()?;
        if name == "owners" {
            return match args[..] {
                [Expr::Signal(id)] => Ok(Expr::Owners(id)),
                _ => Err("`owners` takes the name of one signal".to_owned()),
            };
        }
        let takes = |count: usize| format!("`{name}` takes {count} argument(s)");
        match (FUNCTIONS.iter().find(|known| known.0 == name), self.names.lookup(name)) {
            (Some((_, _, Some(count))), _) if *count != args.len() => Err(takes(*count)),
            (Some((_, function, _)), _) => Ok(Expr::Call(*function, args)),
            (None, Some(_)) if args.len() != 1 => Err(takes(1)),
            (None, Some(table)) => Ok(Expr::Lookup(table, Box::new(args.remove(0)))),
            (None, None) => {
                let hint = suggest(name, FUNCTIONS.map(|known| known.0));
                Err(format!("`{name}` is neither a function nor a lookup; {hint}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct OneName;

    impl Names for OneName {
        fn value(&self, name: &str) -> Result<Expr, String> {
            (name == "x").then_some(Expr::Constant(Some(6.0))).ok_or(format!("no `{name}`"))
        }

        fn lookup(&self, name: &str) -> Option<Lookup> {
            (name == "rating").then(|| Lookup::new([(6, 4000.0)].into()))
        }
    }

    fn value(text: &str) -> Option<f64> {
        parse(text, &OneName).unwrap().eval(&|_| None, &[])
    }

    #[test]
    fn operators_bind_as_in_arithmetic() {
        assert_eq!(value("2 + 3 * 4 - 10 / 5 - 1"), Some(11.0));
        assert_eq!(value("-(x - 0x10) * -2"), Some(-20.0));
        assert_eq!(value("1 + 1 >= 2"), Some(1.0));
        assert_eq!(value("bit(x, 0) + 10 * bit(x, 2) + max(1, x, 3) + rating(x)"), Some(4016.0));
    }

    #[test]
    fn a_missing_value_spreads_unless_it_is_asked_about() {
        for text in ["none * 0", "min(1, none)", "x / 0", "rating(7)", "if(none, 1, 1)"] {
            assert_eq!(value(text), None, "{text}");
        }
        assert_eq!(value("first(none, x, 1) + present(none) + if(0, none, 1)"), Some(7.0));
    }

    #[test]
    fn mistakes_are_named() {
        let deep = "(".repeat(500);
        for (text, words) in [
            ("x +", "expected a number"),
            ("x x", "expected an operator"),
            ("mni(x, 1)", "min"),
            ("if(x, 1)", "takes 3"),
            ("(x", "`)`"),
            ("1e999", "not a number"),
            (&deep, "nests"),
        ] {
            let error = parse(text, &OneName).unwrap_err();
            assert!(error.contains(words), "{text}: {error}");
        }
    }
}
