//! The set of reads that fetches some signals in the least time. No value is ever split.

use std::time::Duration;

use super::exchange::Extent;
use crate::profile::SignalId;

/// A signal to fetch.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub signal: SignalId,
    pub extent: Extent,
    /// The furthest end of a read that starts at this signal.
    pub reach: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub extent: Extent,
    pub signals: Vec<SignalId>,
}

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    pub request: Duration,
    pub register: Duration,
}

impl Cost {
    pub fn of(self, extent: Extent) -> Duration {
        self.request + self.register * extent.count()
    }
}

pub fn plan(mut wanted: Vec<Wanted>, cost: Cost) -> Vec<Block> {
    // Longest first, so that a value inside another always follows it.
    wanted.sort_by_key(|w| (w.extent.space(), w.extent.start, u32::MAX - w.extent.end));
    let (request_ns, register_ns) =
        (cost.request.as_nanos() as u64, cost.register.as_nanos() as u64);
    // For each suffix: its least time, and where its first block ends.
    let mut best = vec![(0, 0); wanted.len() + 1];
    for (first, head) in wanted.iter().enumerate().rev() {
        let mut extent = head.extent;
        let reach = head.reach.max(extent.end);
        best[first].0 = u64::MAX;
        for (last, next) in wanted.iter().enumerate().skip(first) {
            // No read spans a gap that takes longer than another request.
            let gap_ns = register_ns * u64::from(next.extent.start.saturating_sub(extent.end));
            extent.end = extent.end.max(next.extent.end);
            if next.extent.space() != extent.space() || extent.end > reach || gap_ns > request_ns {
                break;
            }
            let time_ns = request_ns + register_ns * u64::from(extent.count()) + best[last + 1].0;
            if time_ns <= best[first].0 {
                best[first] = (time_ns, last + 1);
            }
        }
    }
    let (mut blocks, mut first) = (Vec::new(), 0);
    while first < wanted.len() {
        let members = &wanted[first..best[first].1];
        let extent = members.iter().fold(members[0].extent, |extent, w| extent.joined(w.extent));
        blocks.push(Block { extent, signals: members.iter().map(|w| w.signal).collect() });
        first = best[first].1;
    }
    blocks
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::seeded;
    use crate::profile::Table;

    /// Tries every way to put the signals into groups, adjacent or not.
    fn brute_force(rest: &[Wanted], groups: &mut Vec<Extent>, limit: u32, cost: Cost) -> Duration {
        let Some((next, rest)) = rest.split_first() else {
            return groups.iter().map(|g| cost.of(*g)).sum();
        };
        groups.push(next.extent);
        let mut least = brute_force(rest, groups, limit, cost);
        groups.pop();
        for index in 0..groups.len() {
            let before = groups[index];
            groups[index] = before.joined(next.extent);
            if before.table == next.extent.table && groups[index].count() <= limit {
                least = least.min(brute_force(rest, groups, limit, cost));
            }
            groups[index] = before;
        }
        least
    }

    proptest! {
        #![proptest_config(seeded(400))]

        #[test]
        fn the_plan_is_as_fast_as_brute_force_and_splits_no_value(
            steps in prop::collection::vec((0..30u16, 1..4u16, prop::bool::weighted(0.2)), 1..8),
            limit in 3..60u32,
            latency_ms in 0..60u64,
        ) {
            let cost = Cost { request: Duration::from_millis(21 + latency_ms), register: Duration::from_millis(2) };
            let mut address = 0;
            let wanted: Vec<_> = steps.iter().enumerate().map(|(signal, &(gap, count, input))| {
                let extent = Extent::new(if input { Table::Input } else { Table::Holding }, address + gap, count);
                address += gap + count;
                Wanted { signal, extent, reach: extent.start + limit }
            }).collect();
            let blocks = plan(wanted.clone(), cost);
            let time: Duration = blocks.iter().map(|block| cost.of(block.extent)).sum();
            prop_assert_eq!(time, brute_force(&wanted, &mut Vec::new(), limit, cost));
            for w in &wanted {
                let holders: Vec<_> = blocks.iter().filter(|block| block.signals.contains(&w.signal)).collect();
                prop_assert!(holders.len() == 1 && holders[0].extent.covers(w.extent));
                prop_assert!(holders[0].extent.count() <= limit);
            }
        }
    }
}
