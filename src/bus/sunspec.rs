//! Walking a SunSpec chain: a marker, and then models that each begin with their id and length.

use std::collections::VecDeque;

use super::exchange::Extent;
use crate::profile::Table;

/// "SunS".
const MARKER: [u16; 2] = [0x5375, 0x6E53];
const END: u16 = 0xFFFF;
/// This model begins each device of a chain.
pub const COMMON_MODEL: u16 = 1;
const HEADER: u32 = 2;
/// Several times the longest chain that is known.
const MOST_MODELS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Model {
    pub id: u16,
    /// From its id to its last register.
    pub start: u32,
    pub end: u32,
    /// It belongs to a later device of the chain than the first.
    pub is_attached: bool,
}

#[derive(Clone, Debug)]
pub struct Chain {
    pub unit: Option<u8>,
    pub models: Vec<Model>,
    state: State,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum State {
    /// The addresses that are still to be tried.
    Seeking(VecDeque<u16>),
    /// The next model is at this address.
    Walking(u32),
    Ended,
    /// It has stopped before its end mark, so there may be more to it at another time.
    Broken,
}

impl Chain {
    pub fn new(unit: Option<u8>, starts: &[u16]) -> Self {
        Self { unit, models: Vec::new(), state: State::Seeking(starts.iter().copied().collect()) }
    }

    pub fn is_whole(&self) -> bool {
        self.state == State::Ended
    }

    /// `None` once it is known.
    pub fn next_read(&self) -> Option<Extent> {
        let start = match &self.state {
            State::Seeking(starts) => u32::from(*starts.front()?),
            State::Walking(address) => *address,
            State::Ended | State::Broken => return None,
        };
        let extent = Extent { unit: self.unit, table: Table::Holding, start, end: start + HEADER };
        (extent.end <= 1 << 16).then_some(extent)
    }

    /// Takes the answer to [`Self::next_read`]. `None` is a refusal.
    pub fn take(&mut self, words: Option<&[u16]>) {
        match (&mut self.state, words) {
            (State::Seeking(starts), _) => {
                if let Some(start) = starts.pop_front().filter(|_| words == Some(&MARKER)) {
                    self.state = State::Walking(u32::from(start) + HEADER);
                }
            }
            (State::Walking(_), Some([END, _])) => self.state = State::Ended,
            (&mut State::Walking(start), Some(&[id, length]))
                if id != 0 && self.models.len() < MOST_MODELS =>
            {
                let is_attached =
                    (self.models.last()).is_some_and(|last| last.is_attached || id == COMMON_MODEL);
                let end = start + HEADER + u32::from(length);
                self.models.push(Model { id, start, end, is_attached });
                self.state = State::Walking(end);
            }
            _ => self.give_up(),
        }
    }

    pub fn give_up(&mut self) {
        self.state = State::Broken;
    }
}
