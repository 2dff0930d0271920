//! Counting the writes that wear a device's flash.
//!
//! Steering stays within the limit. The way back may pass it, by one write of each register for
//! the fail-safe and one for the owner's settings.

use crate::common::clock::EARLIEST_UNIX_US;
use crate::profile::SignalId;

const DAY_S: i64 = 86_400;
const EARLIEST_S: i64 = EARLIEST_UNIX_US / 1_000_000;
/// A count that is used this much later than it was made gets a new date.
const REDATE_AFTER_S: i64 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Steering,
    FailSafe,
    Restoring,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FlashBudget {
    pub limit: usize,
    /// Unix seconds, in the order of counting.
    writes: Vec<i64>,
    /// How many of the last are counted and not yet sent.
    prepaid: usize,
    /// The writes beyond the limit since the last that steered.
    reserve_spent: Vec<(Purpose, SignalId)>,
    last_spent_on: Purpose,
    unix_s: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payment {
    /// They were counted before.
    Prepaid,
    /// The count has changed, and must reach the disk.
    Counted,
    Denied,
}

impl FlashBudget {
    pub fn new(limit: usize, writes: Vec<i64>, unix_s: i64) -> Self {
        let mut budget = Self {
            limit,
            writes,
            prepaid: 0,
            reserve_spent: Vec::new(),
            last_spent_on: Purpose::Steering,
            unix_s: i64::MIN,
        };
        budget.keep_time(unix_s, 0);
        budget
    }

    /// When each of the last day's writes was made.
    pub fn writes(&self) -> &[i64] {
        &self.writes
    }

    pub fn has_room(&self) -> bool {
        self.writes.len() - self.prepaid < self.limit
    }

    /// Forgets writes older than a day. They move along with a clock that has stepped, so that a
    /// step frees no budget. One that lies ahead, or was dated by an unset clock, counts as new.
    pub fn keep_time(&mut self, unix_s: i64, step_s: i64) {
        if std::mem::replace(&mut self.unix_s, unix_s) == unix_s && step_s == 0 {
            return;
        }
        self.writes.retain_mut(|at| {
            *at += step_s;
            if *at > unix_s || (*at < EARLIEST_S && unix_s >= EARLIEST_S) {
                *at = unix_s;
            }
            unix_s - *at < DAY_S
        });
        self.prepaid = self.prepaid.min(self.writes.len());
    }

    /// Counts one write of each signal, unless that is done already.
    pub fn pay(&mut self, signals: &[SignalId], purpose: Purpose) -> Payment {
        let unpaid = signals.len().saturating_sub(self.prepaid);
        let fits = self.writes.len() - self.prepaid + signals.len() <= self.limit;
        if !fits && purpose == Purpose::Steering {
            return Payment::Denied;
        }
        if !fits && unpaid > 0 {
            if signals.iter().any(|signal| self.reserve_spent.contains(&(purpose, *signal))) {
                return Payment::Denied;
            }
            self.reserve_spent.extend(signals.iter().map(|signal| (purpose, *signal)));
        }
        let first_prepaid = self.writes.len() - self.prepaid;
        let prepaid = &mut self.writes[first_prepaid..];
        if unpaid == 0 && prepaid.iter().all(|at| self.unix_s - at < REDATE_AFTER_S) {
            return Payment::Prepaid;
        }
        prepaid.fill(self.unix_s);
        self.writes.extend(std::iter::repeat_n(self.unix_s, unpaid));
        self.prepaid += unpaid;
        Payment::Counted
    }

    /// These writes, which are paid for, go out now.
    pub fn spend(&mut self, count: usize, purpose: Purpose) {
        self.prepaid -= count;
        self.last_spent_on = purpose;
        if purpose == Purpose::Steering {
            self.reserve_spent.clear();
        }
    }

    /// The last write was not answered, and is not seen to have arrived. Steering pays for it all
    /// the same, which bounds its tries.
    pub fn refund_lost(&mut self) {
        if self.last_spent_on != Purpose::Steering {
            self.refund(1);
        }
    }

    /// These writes turned out to have worn nothing, so their count serves for the next.
    pub fn refund(&mut self, count: usize) {
        self.prepaid = self.writes.len().min(self.prepaid + count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON_S: i64 = 1_782_043_200;

    fn write(budget: &mut FlashBudget, purpose: Purpose) -> bool {
        let may = budget.pay(&[7], purpose) != Payment::Denied;
        if may {
            budget.spend(1, purpose);
        }
        may
    }

    #[test]
    fn the_way_back_passes_the_limit_by_two_and_no_more() {
        let mut budget = FlashBudget::new(3, Vec::new(), NOON_S);
        for purpose in [Purpose::Steering, Purpose::FailSafe, Purpose::Restoring] {
            while write(&mut budget, purpose) {}
        }
        assert_eq!(budget.writes().len(), 5);
    }

    #[test]
    fn a_limit_that_was_lowered_does_not_bar_the_way_back() {
        let mut budget = FlashBudget::new(1, vec![NOON_S; 20], NOON_S);
        assert!(!write(&mut budget, Purpose::Steering));
        assert!(write(&mut budget, Purpose::FailSafe) && write(&mut budget, Purpose::Restoring));
    }

    #[test]
    fn refused_tries_cost_one_write_however_many_they_are() {
        let mut budget = FlashBudget::new(0, Vec::new(), NOON_S);
        for _ in 0..50 {
            assert!(write(&mut budget, Purpose::FailSafe));
            budget.refund(1);
        }
        assert_eq!(budget.writes().len(), 1);
    }

    #[test]
    fn time_frees_the_budget_and_a_step_of_the_clock_does_not() {
        let mut budget = FlashBudget::new(1, vec![NOON_S], NOON_S);
        budget.keep_time(NOON_S + 3 * DAY_S, 3 * DAY_S);
        assert!(!budget.has_room());
        budget.keep_time(NOON_S + 4 * DAY_S, 0);
        assert!(budget.has_room());
    }
}
