//! The write machine: how the last write to one register stands.

use std::time::Duration;

use super::error::WriteError;
use super::moment::Moment;

const FIRST_RETRY: Duration = Duration::from_millis(500);
/// For tries that wear nothing. The battery may be forced meanwhile.
const LONGEST_RETRY: Duration = Duration::from_secs(4);
const FIRST_WEARING_RETRY: Duration = Duration::from_secs(10);
const LONGEST_WEARING_RETRY: Duration = Duration::from_secs(3600);
/// How long a busy or silent device is waited for before that counts as a failure.
const PATIENCE: Duration = Duration::from_secs(5);
const FAILURES_UNTIL_ERROR: u8 = 2;
/// Past this, no pause grows any more.
const MOST_FAILURES: u8 = 11;

/// The words of one signal.
pub type Raw = Vec<u16>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Write {
    /// Nothing that was written is known to be in force.
    #[default]
    Idle,
    Sending {
        words: Raw,
        tries: Tries,
    },
    /// It may have been taken, and has not read back yet.
    Settling {
        words: Raw,
        is_acknowledged: bool,
        tries: Tries,
    },
    Confirmed {
        words: Raw,
    },
    WaitingToRetry {
        at: Moment,
        tries: Tries,
    },
}

/// The failures since a write last took. They outlast a change of the value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tries {
    failures: u8,
    patience_ends: Option<Moment>,
    /// Set once the write counts as failed. It is still tried again.
    error: Option<WriteError>,
}

#[derive(Clone, Debug)]
pub enum WriteEvent {
    Sent(Raw),
    /// The line had no room for it.
    NotSent,
    Acknowledged,
    /// It may have been taken all the same, so it is given its time to show.
    AwaitedUnanswered,
    /// `wears`: the try may have written to flash.
    Failed {
        error: WriteError,
        wears: bool,
    },
    /// An earlier value has shown, so the device is only slow.
    Progressed,
    Confirmed,
    /// What was written no longer counts, and goes out again.
    Invalidated,
    /// There is a new goal or connection, so the next try does not wait.
    Pardoned,
}

impl Write {
    pub fn step(self, event: WriteEvent, now: Moment) -> Self {
        match (self, event) {
            (state, WriteEvent::Sent(words)) => Self::Sending { words, tries: state.into_tries() },
            (Self::Sending { tries, .. }, WriteEvent::NotSent) => {
                Self::WaitingToRetry { at: now + Duration::from_millis(1), tries }
            }
            (Self::Sending { words, tries }, WriteEvent::Acknowledged) => {
                Self::Settling { words, is_acknowledged: true, tries }
            }
            (Self::Sending { words, tries }, WriteEvent::AwaitedUnanswered) => {
                Self::Settling { words, is_acknowledged: false, tries }
            }
            (
                Self::Sending { tries, .. } | Self::Settling { tries, .. },
                WriteEvent::Failed { error, wears },
            ) => tries.after_failure(error, wears, now),
            (Self::Settling { words, is_acknowledged, .. }, WriteEvent::Progressed)
            | (Self::Settling { words, is_acknowledged, .. }, WriteEvent::Pardoned) => {
                Self::Settling { words, is_acknowledged, tries: Tries::default() }
            }
            (Self::Settling { words, .. }, WriteEvent::Confirmed) => Self::Confirmed { words },
            (Self::Settling { tries, .. }, WriteEvent::Invalidated) => {
                Self::WaitingToRetry { at: now, tries }
            }
            (Self::Confirmed { .. }, WriteEvent::Invalidated)
            | (Self::WaitingToRetry { .. }, WriteEvent::Pardoned) => Self::Idle,
            (state, _) => state,
        }
    }

    /// The value that is on its way to the device, or in force there.
    pub fn words(&self) -> Option<&Raw> {
        match self {
            Self::Sending { words, .. }
            | Self::Settling { words, .. }
            | Self::Confirmed { words } => Some(words),
            Self::Idle | Self::WaitingToRetry { .. } => None,
        }
    }

    pub fn retry_at(&self) -> Option<Moment> {
        match self {
            Self::WaitingToRetry { at, .. } => Some(*at),
            _ => None,
        }
    }

    /// Why it counts as failed.
    pub fn error(&self) -> Option<&WriteError> {
        self.tries()?.error.as_ref()
    }

    /// Whether the device has turned down or ignored a try since a write last took.
    pub fn has_failed_before(&self) -> bool {
        self.tries().is_some_and(|tries| tries.failures > 0 || tries.error.is_some())
    }

    fn tries(&self) -> Option<&Tries> {
        match self {
            Self::Sending { tries, .. }
            | Self::Settling { tries, .. }
            | Self::WaitingToRetry { tries, .. } => Some(tries),
            Self::Idle | Self::Confirmed { .. } => None,
        }
    }

    fn into_tries(self) -> Tries {
        self.tries().cloned().unwrap_or_default()
    }
}

impl Tries {
    fn after_failure(mut self, error: WriteError, wears: bool, now: Moment) -> Write {
        let mut pause = FIRST_RETRY;
        if matches!(error, WriteError::Busy | WriteError::Unanswered) {
            if now >= *self.patience_ends.get_or_insert(now + PATIENCE) {
                self.error = Some(error);
            }
        } else {
            self.failures = MOST_FAILURES.min(self.failures + 1);
            if self.failures >= FAILURES_UNTIL_ERROR {
                let growth = 1 << (self.failures - FAILURES_UNTIL_ERROR);
                pause = if wears {
                    LONGEST_WEARING_RETRY.min(FIRST_WEARING_RETRY * growth)
                } else {
                    LONGEST_RETRY.min(FIRST_RETRY * 2 * growth)
                };
                self.error = Some(error);
            }
        }
        Write::WaitingToRetry { at: now + pause, tries: self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries until `count` have failed. Gives the state, and the pause after each in seconds.
    fn fail(error: &WriteError, wears: bool, count: usize) -> (Write, Vec<f64>) {
        let start = std::time::Instant::now();
        let (mut write, mut now, mut pauses) = (Write::Idle, Moment::START, Vec::new());
        for _ in 0..count {
            write = write.step(WriteEvent::Sent(vec![1]), now);
            write = write.step(WriteEvent::Failed { error: error.clone(), wears }, now);
            let at = write.retry_at().unwrap();
            pauses.push((at.instant(start) - now.instant(start)).as_secs_f64());
            now = at;
        }
        (write, pauses)
    }

    #[test]
    fn a_refusal_gets_one_more_try_and_is_then_tried_every_few_seconds() {
        let refused = WriteError::Refused("no".to_owned());
        assert_eq!(fail(&refused, false, 1).0.error(), None);
        assert_eq!(fail(&refused, false, 2).0.error(), Some(&refused));
        assert_eq!(fail(&refused, false, 6).1, [0.5, 1.0, 2.0, 4.0, 4.0, 4.0]);
    }

    #[test]
    fn tries_that_wear_flash_become_ever_rarer() {
        let (_, pauses) = fail(&WriteError::Ignored, true, 300);
        assert_eq!(pauses[..4], [0.5, 10.0, 20.0, 40.0]);
        assert_eq!(pauses[299], 3600.0);
    }

    #[test]
    fn busy_is_no_refusal_until_it_has_lasted_five_seconds() {
        assert_eq!(fail(&WriteError::Busy, false, 10).0.error(), None);
        assert_eq!(fail(&WriteError::Busy, false, 11).0.error(), Some(&WriteError::Busy));
    }

    #[test]
    fn an_error_stands_until_a_write_reads_back() {
        let (mut write, _) = fail(&WriteError::Ignored, false, 2);
        for event in [WriteEvent::Sent(vec![2]), WriteEvent::Acknowledged] {
            write = write.step(event, Moment::START);
            assert_eq!(write.error(), Some(&WriteError::Ignored));
        }
        let confirmed = write.step(WriteEvent::Confirmed, Moment::START);
        assert_eq!(confirmed, Write::Confirmed { words: vec![2] });
    }
}
