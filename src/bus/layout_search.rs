//! Finding each of a profile's layouts on a device, one read at a time.
//!
//! The answers are kept, and the placements are worked out from them anew after each. So a register
//! that several layouts ask about is read once.

use super::exchange::Extent;
use super::sunspec::{Chain, Model};
use crate::profile::{self, BlockSpec, Finder, Layout, ModelChoice, Placement, Profile, Table};

/// More strings than this are not searched by name.
const MOST_BLOCKS: usize = 32;
/// Unanswered reads in a row, after which what may be silent counts as absent.
const SILENCES: u8 = 2;

#[derive(Default)]
pub struct LayoutSearch {
    /// One for each unit id that has models.
    chains: Vec<Chain>,
    /// `None` for a refusal.
    answers: Vec<(Extent, Option<Vec<u16>>)>,
    silences: u8,
    /// The first registers of the probes that may go unanswered.
    ignorable: Vec<u32>,
    /// The reads that have failed, and not for their address.
    failed: Vec<Extent>,
}

/// What came of a read.
#[derive(Clone, Copy, Debug)]
pub enum Answer<'a> {
    Words(&'a [u16]),
    NoSuchAddress,
    Failure,
    Silence,
}

pub struct Found {
    /// By layout.
    pub placements: Vec<Option<Placement>>,
    /// Every answer was clear, so what is missing is not there.
    pub is_sure: bool,
}

/// The error is the read that must come first.
type Asking<T> = Result<T, Extent>;

impl LayoutSearch {
    pub fn new(profile: &Profile) -> Self {
        let mut chains: Vec<Chain> = Vec::new();
        for layout in &profile.layouts {
            let has_models = matches!(layout.finder, Finder::Model(_));
            if has_models && chains.iter().all(|chain| chain.unit != layout.unit) {
                chains.push(Chain::new(layout.unit, &profile.modbus.sunspec_at));
            }
        }
        chains.sort_by_key(|chain| chain.unit);
        let ignorable = profile.layouts.iter().filter_map(|layout| match &layout.finder {
            Finder::Probe(probe) if probe.may_be_ignored => Some(u32::from(probe.span().0)),
            _ => None,
        });
        Self { chains, ignorable: ignorable.collect(), ..Self::default() }
    }

    /// Every model of every chain, by its id.
    pub fn models(&self) -> impl Iterator<Item = (u16, Extent)> {
        self.chains.iter().flat_map(|chain| {
            let (unit, table) = (chain.unit, Table::Holding);
            (chain.models.iter())
                .map(move |own| (own.id, Extent { unit, table, start: own.start, end: own.end }))
        })
    }

    pub fn next_read(&self, profile: &Profile) -> Option<Extent> {
        self.outcome(profile).err()
    }

    /// Whether a device that lives may leave this read unanswered.
    pub fn may_be_silent(&self, extent: Extent) -> bool {
        extent.unit.is_some() || self.ignorable.contains(&extent.start)
    }

    /// Takes the answer to [`Self::next_read`]. The device's own silence is waited out.
    pub fn take(&mut self, extent: Extent, answer: Answer) {
        let is_ignorable = self.ignorable.contains(&extent.start);
        let words = match answer {
            Answer::Words(words) => Some(words),
            Answer::Silence if !self.may_be_silent(extent) => return,
            Answer::Silence if self.silences + 1 < SILENCES => return self.silences += 1,
            Answer::NoSuchAddress | Answer::Failure | Answer::Silence => None,
        };
        self.silences = 0;
        if matches!(answer, Answer::Failure) || (matches!(answer, Answer::Silence) && !is_ignorable)
        {
            self.failed.push(extent);
        }
        match self.chains.iter_mut().find(|chain| chain.next_read() == Some(extent)) {
            Some(chain) if matches!(answer, Answer::Silence) => chain.give_up(),
            Some(chain) => chain.take(words),
            None => self.answers.push((extent, words.map(<[u16]>::to_vec))),
        }
    }

    pub fn outcome(&self, profile: &Profile) -> Asking<Found> {
        if let Some(extent) = self.chains.iter().find_map(Chain::next_read) {
            return Err(extent);
        }
        let mut placements: Vec<Option<Placement>> = Vec::new();
        for layout in &profile.layouts {
            let may_be_there = |other: usize| {
                placements[other].is_some() || self.has_failed(&profile.layouts[other])
            };
            let is_ruled_out = layout.unless.is_some_and(may_be_there);
            placements.push(if is_ruled_out { None } else { self.place(layout, profile)? });
        }
        let is_sure = self.failed.is_empty() && self.chains.iter().all(Chain::is_whole);
        Ok(Found { placements, is_sure })
    }

    fn has_failed(&self, layout: &Layout) -> bool {
        let Finder::Probe(probe) = &layout.finder else { return false };
        self.failed.iter().any(|own| (own.unit, own.start) == (layout.unit, probe.span().0.into()))
    }

    fn words(
        &self,
        layout: &Layout,
        table: Table,
        start: u32,
        count: u32,
    ) -> Asking<Option<&[u16]>> {
        let extent = Extent { unit: layout.unit, table, start, end: start + count };
        if extent.end > 1 << 16 {
            return Ok(None);
        }
        let answer = self.answers.iter().find(|(asked, _)| *asked == extent);
        answer.map(|(_, words)| words.as_deref()).ok_or(extent)
    }

    fn place(&self, layout: &Layout, profile: &Profile) -> Asking<Option<Placement>> {
        match &layout.finder {
            Finder::Fixed => Ok(Some(Placement::shifted(0))),
            Finder::Probe(probe) => {
                let (first, count) = probe.span();
                let words = self.words(layout, probe.table, first.into(), count)?;
                Ok(words.and_then(|words| probe.place(words)))
            }
            Finder::Model(choice) => match (self.model(layout, choice), choice.at, &choice.block) {
                (Some(model), _, Some(block)) => self.block(layout, model, block, profile),
                (Some(model), _, None) => {
                    Ok(Some(Placement { end: model.end, ..Placement::shifted(model.start as i32) }))
                }
                (None, Some(at), None) => {
                    let id = self.words(layout, Table::Holding, at.into(), 1)?;
                    let is_there = id.is_some_and(|id| choice.ids.contains(&id[0]));
                    Ok(is_there.then(|| Placement::shifted(at.into())))
                }
                (None, ..) => Ok(None),
            },
        }
    }

    fn model(&self, layout: &Layout, choice: &ModelChoice) -> Option<Model> {
        let chain = self.chains.iter().find(|chain| chain.unit == layout.unit)?;
        let fits = |model: &&Model| {
            choice.ids.contains(&model.id) && (choice.is_attached || !model.is_attached)
        };
        chain.models.iter().find(fits).copied()
    }

    /// A block's addresses count from its own start, and those of its scale factors from the model's.
    fn block(
        &self,
        layout: &Layout,
        model: Model,
        block: &BlockSpec,
        profile: &Profile,
    ) -> Asking<Option<Placement>> {
        let length = u32::from(block.length);
        let starts = (model.start + u32::from(block.first)..).step_by(block.length.into());
        let mut number = 0;
        for start in starts.take_while(|start| start + length <= model.end).take(MOST_BLOCKS) {
            let name = match block.name_at {
                None => String::new(),
                Some([offset, count]) => {
                    let at = start + u32::from(offset);
                    // Without its name, a battery could pass for a string.
                    let Some(words) = self.words(layout, Table::Holding, at, count.into())? else {
                        return Ok(None);
                    };
                    text(words)
                }
            };
            let is_named = |wanted: &str| profile::fits(wanted, &name);
            number += u8::from(!block_names(profile).any(is_named));
            if block.named.as_deref().map_or(block.number == Some(number), is_named) {
                let (shift, scale_factor_shift) = (start as i32, model.start as i32);
                return Ok(Some(Placement { shift, scale_factor_shift, end: start + length }));
            }
        }
        Ok(None)
    }
}

fn block_names(profile: &Profile) -> impl Iterator<Item = &str> {
    profile.layouts.iter().filter_map(|layout| match &layout.finder {
        Finder::Model(choice) => choice.block.as_ref()?.named.as_deref(),
        Finder::Fixed | Finder::Probe(_) => None,
    })
}

fn text(words: &[u16]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_be_bytes()).take_while(|byte| *byte != 0);
    bytes.map(char::from).collect::<String>().trim().to_owned()
}
