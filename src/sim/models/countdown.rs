//! A device's watchdog. It runs on the house's time, a step at a time.

use std::time::Duration;

#[derive(Default)]
pub struct Countdown {
    left: Option<Duration>,
}

impl Countdown {
    /// 0 seconds switch it off.
    pub fn start(&mut self, seconds: u32) {
        self.left = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
    }

    pub fn stop(&mut self) {
        self.left = None;
    }

    pub fn left(&self) -> Option<Duration> {
        self.left
    }

    /// True once, in the step in which it runs out.
    pub fn ends_within(&mut self, span: Duration) -> bool {
        let Some(left) = self.left else { return false };
        self.left = left.checked_sub(span).filter(|left| !left.is_zero());
        self.left.is_none()
    }
}
