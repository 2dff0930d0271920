//! The link machine: whether the device that answers may be written to.

use std::time::Duration;

use super::error::Objection;
use super::moment::Moment;

/// A device with another serial number may be swapped back without a silence.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Link {
    /// It is known not to answer.
    Down,
    /// Its settings look as after a power cycle, so its identity is about to be read again.
    Restarted,
    /// After a start, a dropped connection or a restart.
    Identifying {
        was_away: bool,
    },
    /// Writes carry `session`, so that none reaches a device that is identified later.
    Up {
        session: u64,
    },
    AnotherDevice {
        objection: Objection,
        recheck_at: Moment,
    },
}

#[derive(Clone, Debug)]
pub enum LinkEvent {
    Accepted {
        session: u64,
    },
    Rejected(Objection),
    /// The connection broke, and the device may be just as it was.
    Dropped,
    Silent,
    /// Its settings look as they do after a power cycle.
    Restarted,
    TimePassed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkAction {
    /// Read the settings back and send the setpoints again. A device that `was_away` may have
    /// restarted.
    SetUpAgain {
        was_away: bool,
    },
    Identify,
}

impl Link {
    pub fn step(self, event: LinkEvent, now: Moment) -> (Self, Option<LinkAction>) {
        match (self, event) {
            (state, LinkEvent::Accepted { session }) => {
                let was_away = state.was_away();
                (Self::Up { session }, Some(LinkAction::SetUpAgain { was_away }))
            }
            (_, LinkEvent::Rejected(objection)) => {
                (Self::AnotherDevice { objection, recheck_at: now + RECHECK_INTERVAL }, None)
            }
            (_, LinkEvent::Silent) | (Self::Down, LinkEvent::Dropped) => (Self::Down, None),
            (state, LinkEvent::Dropped) => (Self::Identifying { was_away: state.was_away() }, None),
            (_, LinkEvent::Restarted) => (Self::Restarted, None),
            (Self::Restarted, LinkEvent::TimePassed) => {
                (Self::Identifying { was_away: true }, Some(LinkAction::Identify))
            }
            // The bus repeats its own failed checks, but knows nothing of the ledger's serial number.
            (
                Self::AnotherDevice {
                    objection: other @ Objection::OtherSerial { .. },
                    recheck_at,
                },
                LinkEvent::TimePassed,
            ) if now >= recheck_at => (
                Self::AnotherDevice { objection: other, recheck_at: now + RECHECK_INTERVAL },
                Some(LinkAction::Identify),
            ),
            (state, LinkEvent::TimePassed) => (state, None),
        }
    }

    pub fn session(&self) -> Option<u64> {
        match self {
            Self::Up { session } => Some(*session),
            _ => None,
        }
    }

    /// Whether it is known to be out of reach, as against not having been identified yet.
    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Down | Self::AnotherDevice { .. })
    }

    fn was_away(&self) -> bool {
        match self {
            Self::Down | Self::Restarted | Self::AnotherDevice { .. } => true,
            Self::Identifying { was_away } => *was_away,
            Self::Up { .. } => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(events: impl IntoIterator<Item = LinkEvent>) -> (Link, Option<LinkAction>) {
        let up = (Link::Up { session: 1 }, None);
        events.into_iter().fold(up, |(link, _), event| link.step(event, Moment::START))
    }

    #[test]
    fn only_a_silence_counts_as_having_been_away() {
        let back = || LinkEvent::Accepted { session: 2 };
        let set_up = |was_away| Some(LinkAction::SetUpAgain { was_away });
        assert_eq!(after([LinkEvent::Dropped, back()]).1, set_up(false));
        assert_eq!(after([LinkEvent::Silent, LinkEvent::Dropped, back()]).1, set_up(true));
    }

    #[test]
    fn there_is_no_session_until_the_device_is_accepted_again() {
        let rejected = LinkEvent::Rejected(Objection::NoSerial);
        for event in [LinkEvent::Dropped, LinkEvent::Silent, LinkEvent::Restarted, rejected] {
            assert_eq!(after([event, LinkEvent::TimePassed]).0.session(), None);
        }
    }

    #[test]
    fn another_serial_number_is_read_again_after_ten_seconds() {
        let other = Objection::OtherSerial { found: "B".to_owned(), known: "A".to_owned() };
        let (link, _) = after([LinkEvent::Rejected(other)]);
        let at = |seconds| Moment::START + Duration::from_secs(seconds);
        assert_eq!(link.clone().step(LinkEvent::TimePassed, at(9)).1, None);
        assert_eq!(link.step(LinkEvent::TimePassed, at(10)).1, Some(LinkAction::Identify));
    }
}
