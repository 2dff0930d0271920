//! The ownership machine: whose settings the device has.
//!
//! Writes are sent only in `Ours` and `Restoring`. The only way into them leads through the disk,
//! and the only way out through reading the owner's settings back.

use std::time::Duration;

use super::moment::Moment;

const TURN_RETRY: Duration = Duration::from_millis(100);
const RIVAL_RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ownership {
    Owners,
    /// Waiting for the lock on its serial number.
    Locking {
        try_at: Moment,
    },
    /// Reading the owner's settings. `has_rival`: another process holds the same serial number.
    Reading {
        has_rival: bool,
    },
    /// That other process steers this very device.
    Rivals {
        try_at: Moment,
    },
    /// Waiting for the owner's settings to reach the disk.
    Saving,
    Ours,
    Restoring(Reason),
    Yielded,
}

/// Why the owner's settings are going back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    Asked,
    /// An earlier run left them in the ledger.
    Inherited,
    /// Someone else has set a mode.
    Yielding,
}

#[derive(Clone, Copy, Debug)]
pub enum OwnershipEvent {
    Wanted,
    Unwanted,
    LockBusy,
    Locked {
        has_rival: bool,
    },
    /// `is_steered`: they show a mode that wattloop sets, or there is no mode to tell by.
    SettingsRead {
        is_steered: bool,
    },
    SettingsStored,
    ForeignMode,
    Restored,
    RestoreFailed,
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettingsAction {
    Read,
    Save,
    Forget,
}

impl Ownership {
    pub fn step(self, event: OwnershipEvent, now: Moment) -> (Self, Option<SettingsAction>) {
        use OwnershipEvent as Event;
        use SettingsAction::{Forget, Read, Save};
        let rivals = Self::Rivals { try_at: now + RIVAL_RETRY };
        match (self, event) {
            (Self::Owners, Event::Wanted) => (Self::Locking { try_at: now }, None),
            (Self::Locking { .. }, Event::LockBusy) => {
                (Self::Locking { try_at: now + TURN_RETRY }, None)
            }
            (Self::Locking { .. }, Event::Locked { has_rival }) => {
                (Self::Reading { has_rival }, Some(Read))
            }
            (Self::Reading { has_rival: true }, Event::SettingsRead { is_steered: true }) => {
                (rivals, None)
            }
            (Self::Reading { .. }, Event::SettingsRead { .. }) => (Self::Saving, Some(Save)),
            (Self::Rivals { .. }, Event::Locked { has_rival: false }) => (Self::Owners, None),
            (Self::Rivals { .. }, Event::Locked { .. } | Event::LockBusy) => (rivals, None),
            (Self::Locking { .. } | Self::Reading { .. }, Event::Unwanted) => (Self::Owners, None),
            (Self::Saving, Event::Unwanted) => (Self::Owners, Some(Forget)),
            (Self::Saving, Event::SettingsStored) => (Self::Ours, Some(Read)),
            (Self::Ours, Event::Unwanted) => (Self::Restoring(Reason::Asked), None),
            (Self::Ours, Event::ForeignMode) => (Self::Restoring(Reason::Yielding), None),
            (Self::Restoring(Reason::Asked), Event::Wanted) => (Self::Ours, None),
            (Self::Restoring(Reason::Inherited), Event::RestoreFailed)
            | (Self::Restoring(Reason::Yielding), Event::Resume) => {
                (Self::Restoring(Reason::Asked), None)
            }
            (Self::Restoring(Reason::Yielding), Event::Restored) => (Self::Yielded, Some(Forget)),
            (Self::Restoring(_), Event::Restored) => (Self::Owners, Some(Forget)),
            (Self::Yielded, Event::Resume) => (Self::Owners, None),
            (state, _) => (state, None),
        }
    }

    /// Whether the device is, or may be, in a state that is not its owner's.
    pub fn is_engaged(self) -> bool {
        matches!(self, Self::Ours | Self::Restoring(_))
    }

    pub fn has_yielded(self) -> bool {
        matches!(self, Self::Yielded | Self::Restoring(Reason::Yielding))
    }
}

#[cfg(test)]
mod tests {
    use super::OwnershipEvent::*;
    use super::*;

    const EVENTS: [OwnershipEvent; 12] = [
        Wanted,
        Unwanted,
        LockBusy,
        Locked { has_rival: false },
        Locked { has_rival: true },
        SettingsRead { is_steered: false },
        SettingsRead { is_steered: true },
        SettingsStored,
        ForeignMode,
        Restored,
        RestoreFailed,
        Resume,
    ];

    fn after(state: Ownership, events: &[OwnershipEvent]) -> Ownership {
        events.iter().fold(state, |state, event| state.step(*event, Moment::START).0)
    }

    #[test]
    fn the_way_in_leads_through_the_disk_and_the_way_out_through_a_restore() {
        let mut states = vec![Ownership::Owners, Ownership::Restoring(Reason::Inherited)];
        let mut index = 0;
        while let Some(state) = states.get(index).copied() {
            for event in EVENTS {
                let next = after(state, &[event]);
                match (state.is_engaged(), next.is_engaged()) {
                    (false, true) => assert!(matches!(event, SettingsStored), "{state:?}"),
                    (true, false) => assert!(matches!(event, Restored), "{state:?}"),
                    _ => {}
                }
                if !states.contains(&next) {
                    states.push(next);
                }
            }
            index += 1;
        }
        assert!(states.contains(&Ownership::Ours) && states.contains(&Ownership::Yielded));
    }

    #[test]
    fn a_yield_lasts_until_the_owner_resumes() {
        let yielded = after(Ownership::Ours, &[ForeignMode, Wanted, Restored, Wanted]);
        assert_eq!(yielded, Ownership::Yielded);
        assert_eq!(after(yielded, &[Resume]), Ownership::Owners);
    }

    #[test]
    fn a_rival_keeps_a_steered_device_until_it_is_gone() {
        let rival = Locked { has_rival: true };
        let reading = after(Ownership::Owners, &[Wanted, rival]);
        assert_eq!(after(reading, &[SettingsRead { is_steered: false }]), Ownership::Saving);
        let held = after(reading, &[SettingsRead { is_steered: true }, Unwanted, Wanted, rival]);
        assert!(matches!(held, Ownership::Rivals { .. }));
        assert_eq!(after(held, &[Locked { has_rival: false }]), Ownership::Owners);
    }
}
