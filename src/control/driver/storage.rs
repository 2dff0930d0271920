//! Whether a driver's part of the ledger is on the disk.

use std::time::Duration;

use super::moment::Moment;

const SAVE_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Storage {
    state: State,
    /// Why the last save failed. It stands until one succeeds.
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum State {
    #[default]
    Stored,
    Changed,
    Writing,
    Failed {
        retry_at: Moment,
    },
}

impl Storage {
    pub fn changed(&mut self) {
        self.state = State::Changed;
    }

    pub fn is_stored(&self) -> bool {
        self.state == State::Stored
    }

    pub fn wants_save(&self, now: Moment) -> bool {
        match self.state {
            State::Changed => true,
            State::Failed { retry_at } => now >= retry_at,
            State::Stored | State::Writing => false,
        }
    }

    /// The ledger goes to the disk with the record as it is now.
    pub fn save_started(&mut self) {
        if self.state != State::Stored {
            self.state = State::Writing;
        }
    }

    /// The disk has not answered in time. The save may yet succeed.
    pub fn save_is_overdue(&mut self) {
        if self.state != State::Stored && self.failure.is_none() {
            self.failure = Some("the disk does not answer".to_owned());
        }
    }

    /// A record that has changed since the save started stays to be saved.
    pub fn save_ended(&mut self, failure: Option<String>, now: Moment) {
        match (self.state, &failure) {
            (State::Stored, _) => return,
            (State::Writing, None) => self.state = State::Stored,
            (State::Writing, Some(_)) => self.state = State::Failed { retry_at: now + SAVE_RETRY },
            (State::Changed | State::Failed { .. }, _) => {}
        }
        self.failure = failure;
    }
}
