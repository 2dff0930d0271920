//! How long each row holds.

use crate::outlook::HOUR_S;

/// A row bridges a gap of this long, or of four usual steps.
const LONGEST_BRIDGED_S: i64 = 3 * HOUR_S;

/// A span for which rows are missing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gap {
    pub start: i64,
    pub end: i64,
    /// The row before it holds throughout. Otherwise the span is left out.
    pub bridged: bool,
}

/// For rising `starts`, at least two: each row's end, and its length but for a gap. The last row
/// is as long as the one before. Where the steps change for good, that is no gap.
pub fn ends(starts: &[i64], bridges_all: bool) -> (Vec<(i64, i64)>, Vec<Gap>) {
    let steps: Vec<i64> = starts.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let (mut ends, mut gaps) = (Vec::with_capacity(starts.len()), Vec::new());
    for (index, (&start, &step_s)) in starts.iter().zip(&steps).enumerate() {
        let (before, after) =
            (&steps[index.saturating_sub(5)..index], &steps[index + 1..steps.len().min(index + 6)]);
        let usual_s = median(before).max(median(after)).unwrap_or(step_s);
        // Rows a second or two apart only jitter.
        if step_s <= usual_s * 3 / 2 + 1 {
            ends.push((start + step_s, step_s));
            continue;
        }
        let bridged = bridges_all || step_s <= LONGEST_BRIDGED_S.max(4 * usual_s);
        gaps.push(Gap { start: start + usual_s, end: start + step_s, bridged });
        ends.push((start + if bridged { step_s } else { usual_s }, usual_s));
    }
    if let (Some(start), Some(&(_, length_s))) = (starts.last(), ends.last()) {
        ends.push((start + length_s, length_s));
    }
    (ends, gaps)
}

fn median(steps: &[i64]) -> Option<i64> {
    let mut steps = steps.to_vec();
    steps.sort_unstable();
    steps.get(steps.len().saturating_sub(1) / 2).copied()
}
