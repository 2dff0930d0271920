//! A WiNet-S answers reads of settings from a copy that is two minutes behind.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sim::registers::Settings;

const LAG: Duration = Duration::from_secs(120);

pub struct WiNet {
    shown: Settings,
    uptime: Duration,
    /// In order: when each change shows, its address and its word.
    pending: VecDeque<(Duration, u16, u16)>,
}

impl WiNet {
    pub fn new(shown: Settings) -> Self {
        Self { shown, uptime: Duration::ZERO, pending: VecDeque::new() }
    }

    pub fn shown(&self) -> &Settings {
        &self.shown
    }

    pub fn learn_later(&mut self, address: u16, word: u16) {
        self.pending.push_back((self.uptime + LAG, address, word));
    }

    pub fn pass(&mut self, span: Duration) {
        self.uptime += span;
        while let Some((_, address, word)) =
            self.pending.pop_front_if(|(at, ..)| *at <= self.uptime)
        {
            self.shown.put(address, word);
        }
    }

    pub fn catch_up(&mut self) {
        self.pass(LAG);
    }
}
