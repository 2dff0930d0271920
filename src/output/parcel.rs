//! The lines of one request, and getting them past a server that refuses some.

use std::ops::Range;

use super::client::Client;
use super::line::write_line;
use super::policy::{Verdict, judge};
use crate::journal::Row;

/// Far below the 10 MB that InfluxDB 3 takes, and seconds on a slow uplink once compressed.
const MAX_BYTES: usize = 512 << 10;
const MIN_BYTES: usize = 4 << 10;
/// A server that has refused this many single lines and taken none is itself at fault.
const MAX_REFUSALS_ON_TRUST: usize = 24;

#[derive(Default)]
pub struct Parcel {
    text: Vec<u8>,
    /// For each line, the bytes and the values up to its end.
    ends: Vec<(usize, u64)>,
    /// Values that line protocol cannot carry.
    pub unwritable_values: u64,
}

impl Parcel {
    pub fn add(&mut self, site: &str, row: Row) {
        let written = write_line(&mut self.text, site, row.series, row.time_us, row.fields());
        self.unwritable_values += (row.fields().len() - written) as u64;
        if written > 0 {
            self.ends.push((self.text.len(), self.before(self.ends.len()).1 + written as u64));
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.text.len()
    }

    fn before(&self, line: usize) -> (usize, u64) {
        line.checked_sub(1).map_or((0, 0), |previous| self.ends[previous])
    }

    fn text(&self, lines: &Range<usize>) -> &[u8] {
        &self.text[self.before(lines.start).0..self.before(lines.end).0]
    }

    fn values(&self, lines: &Range<usize>) -> u64 {
        self.before(lines.end).1 - self.before(lines.start).1
    }
}

/// What the server would not take of a parcel that is otherwise delivered.
#[derive(Default)]
pub struct Refusals {
    pub values: u64,
    pub why: String,
    /// The lines that are known to be the ones, each behind a comment with the answer.
    pub lines: Vec<u8>,
}

pub struct Courier {
    pub client: Client,
    /// Shrinks when the server finds a request too large.
    pub max_bytes: usize,
    /// Whether the server has lately stored something, so that a refusal is the line's fault.
    pub has_accepted: bool,
}

impl Courier {
    pub fn new(client: Client) -> Self {
        Self { client, max_bytes: MAX_BYTES, has_accepted: false }
    }

    /// Halves what is refused until the lines to blame are alone. The error is why the whole
    /// parcel must be sent again later.
    pub async fn deliver(&mut self, parcel: &Parcel) -> Result<Refusals, String> {
        let (mut refusals, mut refused_lines) = (Refusals::default(), 0);
        let mut waiting = Vec::from_iter(Some(0..parcel.ends.len()).filter(|all| !all.is_empty()));
        while let Some(lines) = waiting.pop() {
            match self.send(parcel.text(&lines)).await {
                Verdict::Stored => self.has_accepted = true,
                Verdict::Partly { dropped_lines, why } => {
                    // The server does not say which, so they count as lines of the mean length.
                    let (dropped, sent) = (dropped_lines.min(lines.len()), lines.len());
                    refusals.values += parcel.values(&lines) * dropped as u64 / sent as u64;
                    refusals.why = why;
                    self.has_accepted |= dropped < sent;
                }
                Verdict::TooLarge(_) | Verdict::Refused(_) if lines.len() > 1 => {
                    let middle = lines.start.midpoint(lines.end);
                    waiting.extend([middle..lines.end, lines.start..middle]);
                }
                Verdict::TooLarge(why) | Verdict::Refused(why) => {
                    refusals
                        .lines
                        .extend([b"# ", why.as_bytes(), b"\n", parcel.text(&lines)].concat());
                    refusals.values += parcel.values(&lines);
                    refusals.why = why;
                    refused_lines += 1;
                }
                Verdict::NoDatabase(problem) | Verdict::Later(problem) => return Err(problem),
            }
            let is_hopeless = refused_lines >= MAX_REFUSALS_ON_TRUST || waiting.is_empty();
            if refused_lines > 0 && is_hopeless && !self.has_accepted {
                return Err(format!("{}; it takes no line at all, so all are kept", refusals.why));
            }
        }
        Ok(refusals)
    }

    async fn send(&mut self, text: &[u8]) -> Verdict {
        let mut verdict = judge(self.client.write(text).await);
        if matches!(verdict, Verdict::NoDatabase(_)) && self.client.create_database().await {
            verdict = judge(self.client.write(text).await);
        }
        if matches!(verdict, Verdict::TooLarge(_)) {
            self.max_bytes = (text.len() / 2).clamp(MIN_BYTES, self.max_bytes);
        }
        verdict
    }
}
