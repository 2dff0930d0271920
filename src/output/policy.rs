//! What each answer of a server means for the lines that were sent. No I/O.
//!
//! Data is given up only when the server blames the data. In any doubt it is kept.

use super::client::{Answer, Outcome};

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Stored,
    /// Stored but for this many lines, which sending again would not help.
    Partly {
        dropped_lines: usize,
        why: String,
    },
    TooLarge(String),
    /// A line is to blame, unless the server says this to everything.
    Refused(String),
    NoDatabase(String),
    Later(String),
}

pub fn judge(outcome: Outcome) -> Verdict {
    let answer = match outcome {
        Ok(answer) => answer,
        Err(problem) => return Verdict::Later(problem),
    };
    let said = format!("the server answered {}", answer.quote());
    let later = |advice: &str| Verdict::Later(format!("{said}; {advice}"));
    match answer.status {
        204 => Verdict::Stored,
        200 if answer.text.trim().is_empty() => Verdict::Stored,
        400 | 422 => match dropped_lines(&answer) {
            Some(dropped_lines) => Verdict::Partly { dropped_lines, why: said },
            None => Verdict::Refused(said),
        },
        413 => Verdict::TooLarge(said),
        401 => later("check the token or the password"),
        403 => later("the token or user needs permission to write"),
        404 if answer.text.contains("database not found") => {
            Verdict::NoDatabase(format!("{said}; create it, or let this user create it"))
        }
        404 => later("check `url`, and that `org` and `bucket` or `database` exist"),
        429 | 500.. => Verdict::Later(said),
        _ => later("check that `url` is InfluxDB's own address"),
    }
}

/// `None` unless the answer says that the other lines were stored.
fn dropped_lines(answer: &Answer) -> Option<usize> {
    let text = &answer.text;
    let counted = text.rsplit_once("dropped=").and_then(|(_, rest)| {
        rest.split(|character: char| !character.is_ascii_digit()).next()?.parse::<usize>().ok()
    });
    // InfluxDB 1.x leaves the lines that it cannot parse out of its count.
    let unparsed = text.matches("unable to parse").count();
    let is_partial = answer.status == 422 || text.contains("partial write");
    counted.filter(|_| is_partial).map(|counted| counted.saturating_add(unparsed).max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(status: u16, text: &str) -> Verdict {
        judge(Ok(Answer { status, text: text.into() }))
    }

    #[test]
    fn a_web_page_or_a_redirect_is_no_delivery() {
        assert!(matches!(verdict(200, "<html>Sign in</html>"), Verdict::Later(_)));
        assert!(matches!(verdict(302, ""), Verdict::Later(_)));
    }

    #[test]
    fn a_partial_write_without_a_count_is_searched_and_not_guessed() {
        let answer = r#"{"error":"partial write of line protocol occurred"}"#;
        assert!(matches!(verdict(400, answer), Verdict::Refused(_)));
    }

    #[test]
    fn a_server_error_keeps_the_data_even_if_it_speaks_of_a_partial_write() {
        assert!(matches!(verdict(500, "partial write: timeout dropped=3"), Verdict::Later(_)));
    }
}
