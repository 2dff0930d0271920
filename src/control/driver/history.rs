//! Telling our own writes from other people's, when a write shows late.
//!
//! A device is taken to apply writes in the order in which it got them, or not at all.

use super::moment::Moment;
use super::write::Raw;

/// Overdue writes that are still known as ours, should they show after all.
const MOST_OVERDUE: usize = 16;

/// What one register has shown, and what it may yet show.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    /// As last read. `None` if a write may have changed it unseen since.
    pub shown: Option<Raw>,
    /// Oldest first, each with the time by which it must show.
    in_transit: Vec<(Raw, Moment)>,
    overdue: Vec<Raw>,
    /// Until then, a write by an earlier run may still show.
    pub inherited_until: Option<Moment>,
}

/// Who put a value there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It is what the register showed before.
    Unchanged,
    Ours,
    /// There is no earlier reading to go by, or an earlier run may have written it.
    Unknown,
    Foreign,
}

impl History {
    pub fn sent(&mut self, words: Raw, due: Moment) {
        self.in_transit.push((words, due));
    }

    /// Whether no write can still change the register.
    pub fn is_settled(&self) -> bool {
        self.in_transit.is_empty() && self.inherited_until.is_none()
    }

    /// Whether it shows these words, and no write of ours is about to change that.
    pub fn stays_at(&self, words: &Raw) -> bool {
        self.shown.as_ref() == Some(words) && self.in_transit.iter().all(|(sent, _)| sent == words)
    }

    /// Every value that it may have, now or soon.
    pub fn possible(&self) -> impl Iterator<Item = &Raw> {
        self.shown.iter().chain(self.in_transit.iter().map(|(words, _)| words))
    }

    pub fn origin_of(&self, words: &Raw) -> Origin {
        let is_ours =
            self.in_transit.iter().any(|(sent, _)| sent == words) || self.overdue.contains(words);
        match &self.shown {
            Some(shown) if shown == words => Origin::Unchanged,
            None => Origin::Unknown,
            Some(_) if is_ours => Origin::Ours,
            Some(_) if self.inherited_until.is_some() => Origin::Unknown,
            Some(_) => Origin::Foreign,
        }
    }

    /// Takes in a read that was asked for at `asked`. Returns whether a write's time has passed
    /// with neither it nor a later one showing.
    pub fn read(&mut self, words: &Raw, asked: Moment) -> bool {
        // Only a change proves that the writes before this value are over: the old value may be
        // one that has been written again, with another still to show in between.
        if self.origin_of(words) == Origin::Ours
            && let Some(index) = self.in_transit.iter().position(|(sent, _)| sent == words)
        {
            self.in_transit.drain(..=index);
            self.overdue.clear();
        }
        self.shown = Some(words.clone());
        self.inherited_until.take_if(|until| asked >= *until);
        let mut has_missed = false;
        while let Some((sent, due)) = self.in_transit.first() {
            if sent == words {
                self.in_transit.remove(0);
                has_missed = false;
            } else if asked >= *due {
                self.give_up_oldest();
                has_missed = true;
            } else {
                break;
            }
        }
        has_missed
    }

    /// Takes in a read that failed. Returns whether a write's time has passed unseen.
    pub fn read_failed(&mut self, asked: Moment) -> bool {
        let mut has_missed = false;
        while self.in_transit.first().is_some_and(|(_, due)| asked >= *due) {
            self.give_up_oldest();
            has_missed = true;
        }
        if has_missed || self.inherited_until.take_if(|until| asked >= *until).is_some() {
            self.shown = None;
        }
        has_missed
    }

    fn give_up_oldest(&mut self) {
        let (words, _) = self.in_transit.remove(0);
        self.overdue.retain(|known| *known != words);
        self.overdue.push(words);
        if self.overdue.len() > MOST_OVERDUE {
            self.overdue.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::START + Duration::from_secs(seconds)
    }

    /// It showed 1, and then these values were written, each to show by the 6th second.
    fn written(values: &[u16]) -> History {
        let mut history = History { shown: Some(vec![1]), ..History::default() };
        values.iter().for_each(|value| history.sent(vec![*value], at(6)));
        history
    }

    #[test]
    fn any_value_on_its_way_is_ours_and_no_other() {
        let history = written(&[2, 3]);
        let origins = [1, 2, 3, 4].map(|value| history.origin_of(&vec![value]));
        assert_eq!(origins, [Origin::Unchanged, Origin::Ours, Origin::Ours, Origin::Foreign]);
    }

    #[test]
    fn the_old_value_does_not_confirm_its_own_return() {
        let mut history = written(&[2, 1]);
        assert!(!history.read(&vec![1], at(1)) && !history.is_settled());
        assert!(!history.read(&vec![2], at(2)) && !history.is_settled());
        assert!(!history.read(&vec![1], at(3)) && history.is_settled());
    }

    #[test]
    fn a_write_is_missed_only_by_a_read_after_its_time() {
        let mut history = written(&[2]);
        assert!(!history.read(&vec![1], at(5)));
        assert!(history.read(&vec![1], at(6)) && history.is_settled());
        assert_eq!(history.origin_of(&vec![2]), Origin::Ours);
    }

    #[test]
    fn a_write_that_could_not_be_read_back_leaves_the_value_unknown() {
        let mut history = written(&[2]);
        assert!(history.read_failed(at(6)));
        assert!(!history.stays_at(&vec![1]) && !history.stays_at(&vec![2]));
    }
}
