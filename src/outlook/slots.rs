//! Lists of slots, always in order and without overlaps. They may have gaps.

use crate::plugin::{ForecastSlot, PriceSlot};

pub trait Timed: Clone {
    /// Unix seconds: from the first, and up to but without the second.
    fn span(&self) -> (i64, i64);
    fn during(&self, start: i64, end: i64) -> Self;
}

impl Timed for PriceSlot {
    fn span(&self) -> (i64, i64) {
        (self.start, self.end)
    }

    fn during(&self, start: i64, end: i64) -> Self {
        Self { start, end, ..*self }
    }
}

impl Timed for ForecastSlot {
    fn span(&self) -> (i64, i64) {
        (self.start, self.end)
    }

    fn during(&self, start: i64, end: i64) -> Self {
        Self { start, end, ..self.clone() }
    }
}

/// The slots that reach into this span, uncut.
pub fn between<T: Timed>(slots: &[T], start: i64, end: i64) -> &[T] {
    let slots = &slots[slots.partition_point(|slot| slot.span().1 <= start)..];
    &slots[..slots.partition_point(|slot| slot.span().0 < end)]
}

pub fn at<T: Timed>(slots: &[T], at_s: i64) -> Option<&T> {
    let first = slots.get(slots.partition_point(|slot| slot.span().1 <= at_s));
    first.filter(|slot| slot.span().0 <= at_s)
}

/// All of `over`, and `under` in its gaps.
pub fn overlay<T: Timed>(under: &[T], over: &[T]) -> Vec<T> {
    let mut all = over.to_vec();
    for slot in under {
        let (mut from, end) = slot.span();
        let covered = between(over, from, end).iter().map(Timed::span);
        for (gap_end, resume) in covered.chain([(end, end)]) {
            if gap_end > from {
                all.push(slot.during(from, gap_end));
            }
            from = resume;
        }
    }
    all.sort_by_key(Timed::span);
    all
}

/// Whether a list from outside keeps this module's rule, with times that can be calculated with.
pub fn is_ordered<T: Timed>(slots: &[T]) -> bool {
    let mut last_end = 0;
    slots.iter().map(Timed::span).all(|(start, end)| {
        std::mem::replace(&mut last_end, end) <= start && start < end && end <= i64::from(u32::MAX)
    })
}
