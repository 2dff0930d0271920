//! InfluxDB line protocol, with times in nanoseconds. One point is always exactly one line.
//!
//! Servers disagree on backslashes in names, and a line break in one starts another point, so a
//! field or series with such a name is left out. In text values, control characters become spaces.

use crate::common::point::{Name, Series, Value};

/// Appends a point and gives the number of its fields that could be written.
pub fn write_line<'a>(
    out: &mut Vec<u8>,
    site: &str,
    series: &Series,
    time_us: i64,
    fields: impl Iterator<Item = (&'a Name, &'a Value)>,
) -> usize {
    let (line_start, mut written) = (out.len(), 0);
    if write_series(out, site, series) {
        for (name, value) in fields {
            let field_start = out.len();
            out.push(if written == 0 { b' ' } else { b',' });
            if write_name(out, name, true) && write_value(out, value) {
                written += 1;
            } else {
                out.truncate(field_start);
            }
        }
    }
    match time_us.checked_mul(1000).filter(|_| written > 0) {
        Some(time_ns) => {
            out.push(b' ');
            out.extend_from_slice(itoa::Buffer::new().format(time_ns).as_bytes());
            out.push(b'\n');
            written
        }
        None => {
            out.truncate(line_start);
            0
        }
    }
}

/// Tags go in order of their keys, which saves the server sorting them.
fn write_series(out: &mut Vec<u8>, site: &str, series: &Series) -> bool {
    let (before, after) = series.tags.split_at(series.tags.partition_point(|tag| *tag.0 < *"site"));
    let [before, after] = [before, after].map(|tags| tags.iter().map(|tag| (&*tag.0, &*tag.1)));
    let tags = before.chain([("site", site)]).chain(after);
    write_name(out, &series.measurement, false)
        && tags.filter(|(_, value)| !value.is_empty()).all(|(key, value)| {
            out.push(b',');
            let has_key = write_name(out, key, true);
            out.push(b'=');
            has_key && write_name(out, value, true)
        })
}

fn write_name(out: &mut Vec<u8>, name: &str, escapes_equals: bool) -> bool {
    let is_plain = |byte: u8| byte > b',' && byte != b'=' && byte != b'\\';
    if name.bytes().all(is_plain) {
        out.extend_from_slice(name.as_bytes());
        return !name.is_empty();
    }
    for byte in name.bytes() {
        match byte {
            b'\\' | ..b' ' => return false,
            b' ' | b',' => out.push(b'\\'),
            b'=' if escapes_equals => out.push(b'\\'),
            _ => {}
        }
        out.push(byte);
    }
    true
}

fn write_value(out: &mut Vec<u8>, value: &Value) -> bool {
    out.push(b'=');
    match value {
        Value::Number(number) if !number.is_finite() => return false,
        Value::Number(number) if write_short(out, *number) => {}
        Value::Number(number) => {
            let mut buffer = ryu::Buffer::new();
            let digits = buffer.format_finite(*number);
            out.extend_from_slice(digits.strip_suffix(".0").unwrap_or(digits).as_bytes());
        }
        Value::Text(text) => {
            out.push(b'"');
            for byte in text.bytes() {
                if matches!(byte, b'"' | b'\\') {
                    out.push(b'\\');
                }
                out.push(byte.max(b' '));
            }
            out.push(b'"');
        }
    }
    true
}

/// Most readings have at most three decimals, which are far quicker to print as an integer.
fn write_short(out: &mut Vec<u8>, number: f64) -> bool {
    let size = number.abs();
    let thousandths = (size * 1000.0 + 0.5) as u64;
    if size >= 1e12 || thousandths as f64 / 1000.0 != size {
        return false;
    }
    out.extend((number < 0.0).then_some(b'-'));
    out.extend_from_slice(itoa::Buffer::new().format(thousandths / 1000).as_bytes());
    let fraction = thousandths % 1000;
    let digits =
        [fraction / 100, fraction / 10 % 10, fraction % 10].map(|digit| b'0' + digit as u8);
    if let Some(last) = digits.iter().rposition(|digit| *digit != b'0') {
        out.push(b'.');
        out.extend_from_slice(&digits[..=last]);
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(site: &str, tags: &[(&str, &str)], fields: &[(&str, Value)]) -> (String, usize) {
        let fields: Vec<(Name, _)> = fields.iter().map(|(n, v)| ((*n).into(), v)).collect();
        let (mut out, series) = (Vec::new(), Series::new("control", tags));
        let written = write_line(&mut out, site, &series, 7, fields.iter().map(|(n, v)| (n, *v)));
        (String::from_utf8(out).unwrap(), written)
    }

    #[test]
    fn numbers_print_as_the_standard_library_prints_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let number = rng.i64(-9_999_999..9_999_999) as f64 / 10f64.powi(rng.i32(0..5));
            let (line, _) = line("s", &[], &[("a", Value::Number(number))]);
            assert_eq!(line, format!("control,site=s a={number} 7000\n"));
        }
    }

    #[test]
    fn numbers_are_floats_and_tags_are_sorted() {
        let fields = [("a", Value::Number(5.0)), ("b", Value::Number(-0.25))];
        let (text, _) = line("home", &[("bus", "x"), ("empty", ""), ("strategy", "y")], &fields);
        assert_eq!(text, "control,bus=x,site=home,strategy=y a=5,b=-0.25 7000\n");
    }

    #[test]
    fn no_text_can_start_another_line_or_field() {
        let (text, _) = line("a b,c=d", &[], &[("x y", Value::text("\",z=1\nevil v=1\\"))]);
        assert_eq!(text, "control,site=a\\ b\\,c\\=d x\\ y=\"\\\",z=1 evil v=1\\\\\" 7000\n");
    }

    #[test]
    fn what_cannot_be_written_is_left_out_and_the_rest_is_kept() {
        let one = Value::Number(1.0);
        let fields = [("a\\", one.clone()), ("nan", Value::Number(f64::NAN)), ("ok", one)];
        assert_eq!(line("s", &[], &fields), ("control,site=s ok=1 7000\n".into(), 1));
        assert_eq!(line("s", &[("device", "a\nb")], &fields), (String::new(), 0));
    }
}
