//! Numbers with a decimal point or comma, and perhaps separators of thousands.

use super::{Flaw, quoted};

const MISSING: [&str; 9] = ["", "-", "na", "n/a", "#n/a", "nan", "null", "unknown", "unavailable"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

/// Whether `digits` could be a whole number with `separator` between its thousands.
fn is_grouped(digits: &str, separator: char) -> bool {
    let mut groups = digits.trim_start_matches(['-', '+']).split(separator);
    let first = groups.next().unwrap_or_default();
    let is_three =
        |group: &str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    (1..=3).contains(&first.len()) && !first.starts_with('0') && groups.all(is_three)
}

fn bare(cell: &str) -> String {
    let is_noise = |c: char| c.is_whitespace() || "'’€$£\"=".contains(c);
    cell.chars().filter(|c| !is_noise(*c)).map(|c| if c == '−' { '-' } else { c }).collect()
}

/// The mark that the first unmistakable number uses. `1.234` could be either.
pub(super) fn decimal_of<'a>(
    cells: impl Iterator<Item = (usize, &'a str)>,
    delimiter: u8,
) -> Result<Decimal, Flaw> {
    let mut doubtful = None;
    for (line, cell) in cells {
        let digits = bare(cell);
        let Some(mark) = digits.chars().rfind(|c| ",.".contains(*c)) else { continue };
        let is_decimal = !is_grouped(&digits, mark);
        if is_decimal || digits.matches(mark).count() > 1 {
            return Ok(if is_decimal == (mark == ',') { Decimal::Comma } else { Decimal::Point });
        }
        if mark == ',' || delimiter != b',' {
            doubtful.get_or_insert((line, cell));
        }
    }
    doubtful.map_or(Ok(Decimal::Point), |(line, cell)| {
        let cause = format!(
            "{} may have decimals or thousands; save the numbers with two or four decimals",
            quoted(cell)
        );
        Err(Flaw::new(line, cause).or_pass("--decimal point or --decimal comma"))
    })
}

/// `None` for a missing value. The error continues "which …".
pub fn read(cell: &str, decimal: Decimal) -> Result<Option<f64>, String> {
    if MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell)) {
        return Ok(None);
    }
    let (mark, separator, name) = match decimal {
        Decimal::Point => ('.', ',', "point"),
        Decimal::Comma => (',', '.', "comma"),
    };
    let digits = bare(cell);
    let (whole, fraction) = digits.split_at(digits.find(mark).unwrap_or(digits.len()));
    if fraction.contains(separator) || (whole.contains(separator) && !is_grouped(whole, separator))
    {
        return Err(format!("does not fit the decimal {name} of the other numbers"));
    }
    let number = digits.replace(separator, "").replace(mark, ".").parse::<f64>().ok();
    number.filter(|number| number.is_finite()).map(Some).ok_or_else(|| "is not a number".to_owned())
}
