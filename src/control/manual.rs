//! The owner's override. It always ends by itself, on the monotonic clock and with the process.

use std::time::{Duration, Instant};

use crate::plugin::{Limits, Proposal, Range, Target};
use crate::status::Action;

pub const LONGEST: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug)]
pub struct Manual {
    pub action: Action,
    /// A magnitude.
    pub power_w: f64,
    pub until: Instant,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum OverrideError {
    #[error("an override needs a duration of up to 24 hours")]
    Duration,
    #[error("holding takes no power")]
    HoldWithPower,
    #[error("cannot {} at {power_w} W: give watts without a sign", action.verb())]
    Power { action: Action, power_w: f64 },
    #[error("{0} has no battery that wattloop can command")]
    NoBattery(String),
    #[error("wattloop has yielded, since {0}; resume control first")]
    Yielded(String),
}

pub fn check_override(
    action: Action,
    power_w: Option<f64>,
    duration: Duration,
) -> Result<(), OverrideError> {
    match power_w {
        _ if duration.is_zero() || duration > LONGEST => Err(OverrideError::Duration),
        Some(power_w) if action == Action::Hold && power_w != 0.0 => {
            Err(OverrideError::HoldWithPower)
        }
        Some(power_w) if !(0.0..=1e7).contains(&power_w) => {
            Err(OverrideError::Power { action, power_w })
        }
        _ => Ok(()),
    }
}

impl Manual {
    pub fn new(
        action: Action,
        power_w: Option<f64>,
        duration: Duration,
        limits: &Limits,
        now: Instant,
    ) -> Result<Self, OverrideError> {
        check_override(action, power_w, duration)?;
        let most_w = match action {
            Action::Charge => limits.max_charge_w,
            Action::Discharge => limits.max_discharge_w,
            Action::Hold => 0.0,
        };
        Ok(Self { action, power_w: power_w.unwrap_or(most_w), until: now + duration })
    }

    pub fn describe(&self) -> String {
        match self.action {
            Action::Hold => "hold the battery".to_owned(),
            action => format!("{} at {:.0} W", action.verb(), self.power_w),
        }
    }

    pub fn proposal(&self) -> Proposal {
        let power_w = if self.action == Action::Charge { -self.power_w } else { self.power_w };
        Proposal {
            target: Some(Target::Battery { power_w, battery_first: false }),
            battery_w: Range { min: power_w, max: power_w },
            reason: format!("the owner asked to {}", self.describe()),
            ..Proposal::default()
        }
    }
}

impl Action {
    fn verb(self) -> &'static str {
        match self {
            Self::Charge => "charge",
            Self::Discharge => "discharge",
            Self::Hold => "hold",
        }
    }
}
