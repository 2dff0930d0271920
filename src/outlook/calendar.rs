//! The site's wall clock, over Unix seconds.

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::Tz;

use super::DAY_S;

pub const SATURDAY: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Calendar(pub Tz);

impl Calendar {
    /// Seconds since 1970 as the wall clock counts them.
    pub fn local_s(self, unix_s: i64) -> i64 {
        let utc = DateTime::from_timestamp(unix_s, 0).unwrap_or_default().naive_utc();
        unix_s + i64::from(self.0.offset_from_utc_datetime(&utc).fix().local_minus_utc())
    }

    /// When the wall clock reads `local_s`. In the hour of a clock change it may be an hour out.
    pub fn unix_s(self, local_s: i64) -> i64 {
        let offset_s = |near_s| self.local_s(near_s) - near_s;
        local_s - offset_s(local_s - offset_s(local_s))
    }
}

/// 0 is Monday.
pub fn weekday(local_s: i64) -> usize {
    (local_s.div_euclid(DAY_S) + 3).rem_euclid(7) as usize
}

pub fn is_weekend(local_s: i64) -> bool {
    weekday(local_s) >= SATURDAY
}
