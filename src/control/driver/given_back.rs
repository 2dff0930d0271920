//! The owner's settings that were just given back to a device which does not show its writes.
//!
//! For minutes such a device may still show wattloop's. Whoever takes it over meanwhile, this run
//! or the next, would save those as its owner's.

use super::plan::Settings;
use super::write::Raw;
use crate::profile::SignalId;

/// For how long a device may show a setting as it was.
const OLDEST_SHOWN_S: u64 = 300;

/// Its times are Unix seconds, as it outlasts the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct GivenBack {
    last: Option<(Settings, i64)>,
    now_s: i64,
}

impl GivenBack {
    pub fn new(last: Option<(Settings, i64)>, now_s: i64) -> Self {
        let mut given_back = Self { last, now_s };
        given_back.keep_time(now_s, 0);
        given_back
    }

    pub fn keep_time(&mut self, now_s: i64, step_s: i64) {
        self.now_s = now_s;
        if let Some((_, at_s)) = &mut self.last {
            *at_s = at_s.saturating_add(step_s);
        }
        self.last.take_if(|(_, at_s)| now_s.abs_diff(*at_s) > OLDEST_SHOWN_S);
    }

    pub fn remember(&mut self, settings: Settings) {
        self.last = (!settings.is_empty()).then_some((settings, self.now_s));
    }

    /// With the time at which they went back.
    pub fn last(&self) -> Option<&(Settings, i64)> {
        self.last.as_ref()
    }

    pub fn settings(&self) -> impl Iterator<Item = (&SignalId, &Raw)> {
        self.last.iter().flat_map(|(settings, _)| settings)
    }
}

#[test]
fn settings_are_remembered_for_five_minutes_through_a_step_of_the_clock() {
    let mut given_back = GivenBack::new(Some((Settings::from([(3, vec![7])]), 1000)), 1100);
    given_back.keep_time(5300, 4000);
    assert_eq!(given_back.settings().collect::<Vec<_>>(), [(&3, &vec![7])]);
    given_back.keep_time(5301, 0);
    assert_eq!(given_back.last(), None);
}
