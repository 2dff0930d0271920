//! Prices that are not published yet, or that never arrived: a guess from the last two weeks.

use super::DAY_S;
use super::calendar::{Calendar, is_weekend};
use super::slots::{at, overlay};
use crate::plugin::PriceSlot;

pub const MEMORY_S: i64 = 14 * DAY_S;
const SLOT_S: i64 = 1800;
/// Working days count this much for a weekend, and the other way round.
const OTHER_KIND_OF_DAY: f64 = 0.1;
/// The last known hours' distance from the usual price shrinks by this factor each hour.
const FADE_AN_HOUR: f64 = 0.9;

/// The `known` slots from `start` to `end`, with estimates wherever the past allows one.
pub fn complete(known: &[PriceSlot], start: i64, end: i64, calendar: Calendar) -> Vec<PriceSlot> {
    let usual = |at_s| usual(known, at_s, calendar);
    let last_s = known.last().map_or(start, |slot| slot.end);
    let mut unusual = [0.0; 2];
    for at_s in (1..=4).map(|slot| last_s - slot * SLOT_S) {
        if let (Some(was), Some([buy, sell])) = (at(known, at_s), usual(at_s)) {
            unusual = [unusual[0] + (was.buy - buy) / 4.0, unusual[1] + (was.sell - sell) / 4.0];
        }
    }
    let estimate = |slot: i64| {
        let (start, end) = (slot * SLOT_S, (slot + 1) * SLOT_S);
        if at(known, start).is_some_and(|slot| slot.end >= end) {
            return None;
        }
        let [buy, sell] = usual(start)?;
        let left =
            if end > last_s { FADE_AN_HOUR.powf((end - last_s) as f64 / 3600.0) } else { 0.0 };
        let (buy, sell) = (buy + unusual[0] * left, sell + unusual[1] * left);
        Some(PriceSlot { start, end, buy, sell, estimated: true })
    };
    let estimates: Vec<_> = (start / SLOT_S..end / SLOT_S).filter_map(estimate).collect();
    overlay(&estimates, super::slots::between(known, start, end))
}

/// The mean buying and selling price at this time of day on earlier days.
fn usual(known: &[PriceSlot], at_s: i64, calendar: Calendar) -> Option<[f64; 2]> {
    let local_s = calendar.local_s(at_s);
    let (mut buy, mut sell, mut weights) = (0.0, 0.0, 0.0);
    for then_s in (1..=MEMORY_S / DAY_S).map(|day| local_s - day * DAY_S) {
        if let Some(slot) = at(known, calendar.unix_s(then_s)) {
            let weight =
                if is_weekend(then_s) == is_weekend(local_s) { 1.0 } else { OTHER_KIND_OF_DAY };
            (buy, sell, weights) =
                (buy + slot.buy * weight, sell + slot.sell * weight, weights + weight);
        }
    }
    (weights > 0.0).then(|| [buy / weights, sell / weights])
}
