//! The findings that stop control, and when each ends.

use std::time::Duration;

use super::sample::Sample;
use super::step;

/// Another controller on the site can cause these for a while, so they are tested again.
const RETEST_AFTER: Duration = Duration::from_secs(3600);
/// A meter that moves by less than this share of a move has not seen it.
const BLIND: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Verdict {
    #[error("the grid meter is frozen: its readings stayed the same while the battery moved")]
    Frozen,
    #[error(
        "the grid meter reads backwards: it shows import when the battery exports; turn its clamps round and run `wattloop resume`, or change the meter's `invert` and restart"
    )]
    Reversed(f64),
    #[error(
        "the grid meter does not see the battery's moves; it must measure the whole grid connection"
    )]
    Blind,
    #[error("the grid meter shows {0:.1} times the battery's moves; check its `ct_ratio`")]
    Magnified(f64),
    #[error(
        "the inverter's readings are frozen: the meter shows the battery move, and they do not"
    )]
    Unreported,
    #[error(
        "the battery goes the wrong way: told {told_w:.0} W, it does {measured_w:.0} W; `wattloop verify` tests its signs"
    )]
    Contrary { told_w: f64, measured_w: f64 },
}

impl Verdict {
    /// For a meter that moves by this times the site's own power, where -1 is right.
    pub(super) fn of_gain(gain: f64) -> Self {
        if gain.abs() <= BLIND {
            Self::Blind
        } else if gain > 0.0 {
            Self::Reversed(gain)
        } else {
            Self::Magnified(-gain)
        }
    }

    pub(super) fn is_like(self, other: Self) -> bool {
        match (self, other) {
            (Self::Reversed(a), Self::Reversed(b)) | (Self::Magnified(a), Self::Magnified(b)) => {
                step::are_alike(b, a)
            }
            _ => self == other,
        }
    }

    /// Whether the meter's values must be neither stored nor fed.
    pub fn is_about_meter(self) -> bool {
        !matches!(self, Self::Unreported | Self::Contrary { .. })
    }

    /// `then` is the sample that it was found at.
    pub(super) fn has_ended(self, then: &Sample, now: &Sample) -> bool {
        let readings = |sample: &Sample| sample.metered.map(|own| (own.total_w, own.phases_w));
        match self {
            Self::Frozen => now.metered.is_some() && readings(now) != readings(then),
            Self::Reversed(_) => false,
            Self::Unreported if now.battery_w != then.battery_w => true,
            Self::Blind | Self::Magnified(_) | Self::Unreported | Self::Contrary { .. } => {
                now.at >= then.at + RETEST_AFTER
            }
        }
    }
}
