//! Where a device's signals lie, and which reads it has been seen to refuse.
//!
//! A refused block gets a cut in its middle, and the halves are read next. When a part of it is
//! refused in turn, that explains the first refusal and the first cut goes. So the cuts close in
//! on a bad address, and in the end only the needed ones remain.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::exchange::Extent;
use super::planner::{self, Block, Cost, Wanted};
use crate::config::DeviceConfig;
use crate::profile::{Location, Placement, Profile, SignalId, Table};

const FIRST_RETRY: Duration = Duration::from_secs(600);
/// For a signal that has been read before: its device is probably just restarting.
const FIRST_RETRY_IF_KNOWN: Duration = Duration::from_secs(5);
/// For a signal that control cannot do without.
const NEEDED_RETRY: Duration = Duration::from_secs(10);
const LAST_RETRY: Duration = Duration::from_secs(6 * 3600);
/// Failures that count as a refusal of a block that has never been answered.
const STRIKES: u8 = 3;

pub struct RegisterMap {
    profile: Arc<Profile>,
    max_registers: u32,
    max_gap: u32,
    /// By layout.
    pub placements: Vec<Option<Placement>>,
    /// The signals that control needs.
    pub needed: Vec<SignalId>,
    spots: Vec<Spot>,
    /// The registers that are known to be readable, in order.
    documented: Vec<Extent>,
    cuts: Vec<Cut>,
    refused: BTreeMap<SignalId, Refusal>,
}

#[derive(Clone, Copy, Default)]
struct Spot {
    /// `None` for a computed signal, or one whose layout is unknown.
    place: Option<(Location, Extent)>,
    /// `None` for those, and for a write-only one.
    wanted: Option<Wanted>,
    answered: bool,
    strikes: u8,
}

struct Cut {
    refused: Extent,
    before: u32,
    until: Instant,
}

struct Refusal {
    retry_at: Instant,
    wait: Duration,
}

impl RegisterMap {
    pub fn new(device: &DeviceConfig) -> Self {
        let profile = device.profile.clone();
        let mut register_map = Self {
            max_registers: device.max_registers.into(),
            max_gap: device.max_gap.into(),
            placements: vec![None; profile.layouts.len()],
            needed: Vec::new(),
            spots: vec![Spot::default(); profile.signals.len()],
            documented: Vec::new(),
            cuts: Vec::new(),
            refused: BTreeMap::new(),
            profile,
        };
        register_map.place();
        register_map
    }

    pub fn set_placements(&mut self, placements: Vec<Option<Placement>>) {
        if self.placements != placements {
            self.placements = placements;
            self.place();
        }
    }

    /// The shortest read that holds the signal, readable or not.
    pub fn extent(&self, signal: SignalId) -> Option<Extent> {
        Some(self.spots[signal].place?.1)
    }

    pub fn location(&self, signal: SignalId) -> Option<Location> {
        Some(self.spots[signal].place?.0)
    }

    fn locate(&self, signal: SignalId) -> Option<(Location, Extent)> {
        let registers = self.profile.signals[signal].registers()?;
        let (placement, unit) = match registers.layout {
            Some(layout) => (self.placements[layout]?, self.profile.layouts[layout].unit),
            None => (Placement::shifted(0), None),
        };
        let location = registers.locate(placement)?;
        let (first, count) = location.span();
        let (table, start) = (registers.table, u32::from(first));
        let fits = count <= self.profile.modbus.max_registers.into();
        fits.then_some((location, Extent { unit, table, start, end: start + count }))
    }

    /// The signals that this device is without, as a sound one may be.
    pub fn absent(&self) -> Vec<SignalId> {
        let is_absent = |signal: &SignalId| {
            let layout = self.profile.signals[*signal].registers().and_then(|own| own.layout);
            layout.is_some_and(|layout| self.profile.layouts[layout].is_optional)
                && self.extent(*signal).is_none()
        };
        (0..self.spots.len()).filter(is_absent).collect()
    }

    pub fn extents(&self) -> impl Iterator<Item = (SignalId, Extent)> {
        (0..self.spots.len()).filter_map(|signal| Some((signal, self.extent(signal)?)))
    }

    pub fn is_documented(&self, extent: Extent) -> bool {
        self.documented.iter().any(|known| known.covers(extent))
    }

    /// Whether the signal is worth asking for now.
    pub fn is_open(&self, signal: SignalId, now: Instant) -> bool {
        self.spots[signal].wanted.is_some()
            && self.refused.get(&signal).is_none_or(|refusal| now >= refusal.retry_at)
    }

    pub fn plan(&self, signals: impl IntoIterator<Item = SignalId>, cost: Cost) -> Vec<Block> {
        planner::plan(
            signals.into_iter().filter_map(|signal| self.spots[signal].wanted).collect(),
            cost,
        )
    }

    /// The block and its shorter beginnings, longest first.
    pub fn beginnings(&self, block: &Block) -> impl Iterator<Item = Block> {
        (1..=block.signals.len()).rev().filter_map(|length| {
            let signals = block.signals[..length].to_vec();
            let extents =
                signals.iter().filter_map(|signal| Some(self.spots[*signal].wanted?.extent));
            Some(Block { extent: extents.reduce(Extent::joined)?, signals })
        })
    }

    /// The block with one neighbouring signal more, shortest first.
    pub fn widenings(&self, block: &Block) -> Vec<Block> {
        let own_reach = self.spots[block.signals[0]].wanted.map_or(0, |wanted| wanted.reach);
        let widen = |wanted: Wanted| {
            let extent = block.extent.joined(wanted.extent);
            let is_before = wanted.extent.start < block.extent.start;
            let fits = extent.end <= if is_before { wanted.reach } else { own_reach };
            let is_sound = wanted.extent.space() == extent.space()
                && !self.refused.contains_key(&wanted.signal);
            (fits && is_sound && extent != block.extent).then(|| {
                let mut signals = block.signals.clone();
                signals.insert(if is_before { 0 } else { signals.len() }, wanted.signal);
                Block { extent, signals }
            })
        };
        let mut wider: Vec<_> = self.spots.iter().filter_map(|spot| widen(spot.wanted?)).collect();
        wider.sort_by_key(|block| block.extent.count());
        wider
    }

    /// The longest beginning of a raw read that `fits` and does not end inside a value.
    pub fn head(&self, extent: Extent, fits: impl Fn(Extent) -> bool) -> Option<Extent> {
        let ends = (extent.start + 1..=extent.end.min(extent.start + self.max_registers)).rev();
        let is_clean = |head: &Extent| {
            head.end == extent.end || !self.is_inside_a_value(head.space(), head.end)
        };
        ends.map(|end| Extent { end, ..extent }).find(|head| fits(*head) && is_clean(head))
    }

    /// Whether this register and the one before it belong together.
    fn is_inside_a_value(&self, space: (Option<u8>, Table), address: u32) -> bool {
        self.extents().any(|(_, value)| {
            value.space() == space && value.start < address && address < value.end
        })
    }

    /// Whether a known value starts here or ends just before, and none spans the two registers.
    pub fn is_between_values(&self, table: Table, address: u32) -> bool {
        let borders = |value: Extent| {
            value.space() == (None, table) && (value.start == address || value.end == address)
        };
        self.extents().any(|(_, value)| borders(value))
            && !self.is_inside_a_value((None, table), address)
    }

    pub fn answered(&mut self, block: &Block, now: Instant) {
        let known = self.cuts.len() + self.refused.len();
        for signal in &block.signals {
            self.spots[*signal] = Spot { answered: true, strikes: 0, ..self.spots[*signal] };
            self.refused.remove(signal);
        }
        self.cuts.retain(|cut| now < cut.until);
        if self.cuts.len() + self.refused.len() < known {
            self.update_reach();
        }
    }

    /// Some devices meet a bad address with silence or an odd exception. True once that seems so.
    pub fn strike(&mut self, block: &Block) -> bool {
        let Some(new) = block.signals.iter().find(|signal| !self.spots[**signal].answered) else {
            return false;
        };
        let strikes = &mut self.spots[*new].strikes;
        *strikes = (*strikes + 1) % STRIKES;
        *strikes == 0
    }

    /// Returns the signals that turn out to be unreadable. The others are to be read again.
    pub fn refuse(&mut self, block: &Block, now: Instant) -> Vec<SignalId> {
        let refused = block.extent;
        self.cuts.retain(|cut| !cut.refused.covers(refused));
        let members = || block.signals.iter().filter_map(|signal| self.spots[*signal].wanted);
        let middle = refused.start.midpoint(refused.end);
        let inner_starts =
            members().map(|wanted| wanted.extent.start).filter(|start| *start > refused.start);
        let is_whole = |wanted: &Wanted| wanted.extent == refused;
        let culprits: Vec<_> = members().filter(is_whole).map(|wanted| wanted.signal).collect();
        let is_known = |signal: &SignalId| self.spots[*signal].answered;
        if let (true, Some(before)) =
            (culprits.is_empty(), inner_starts.min_by_key(|start| start.abs_diff(middle)))
        {
            self.cuts.push(Cut { refused, before, until: now + LAST_RETRY });
        }
        for signal in &culprits {
            let first = if is_known(signal) { FIRST_RETRY_IF_KNOWN } else { FIRST_RETRY };
            let wait =
                self.refused.get(signal).map_or(first, |refusal| LAST_RETRY.min(refusal.wait * 2));
            let wait = if self.needed.contains(signal) { wait.min(NEEDED_RETRY) } else { wait };
            self.refused.insert(*signal, Refusal { retry_at: now + wait, wait });
        }
        self.update_reach();
        culprits
    }

    /// Makes a refused signal due for another try, on its own.
    pub fn reopen(&mut self, signal: SignalId, by: Instant) {
        if let Some(refusal) = self.refused.get_mut(&signal) {
            refusal.retry_at = refusal.retry_at.min(by);
        }
    }

    fn place(&mut self) {
        let modbus = &self.profile.modbus;
        let align = u32::from(modbus.even_addresses);
        for signal in 0..self.spots.len() {
            self.spots[signal].place = self.locate(signal);
            let extent = self.extent(signal).filter(|_| self.profile.signals[signal].readable());
            let extent = extent.map(|e| Extent {
                start: e.start & !align,
                end: (e.end + align) & !align,
                ..e
            });
            self.spots[signal].wanted =
                extent.map(|extent| Wanted { signal, extent, reach: extent.end });
        }
        let reserved = modbus.reserved.iter().map(|&[first, last]| Extent {
            unit: None,
            table: modbus.table,
            start: first.into(),
            end: u32::from(last) + 1,
        });
        self.documented = self
            .spots
            .iter()
            .filter_map(|spot| Some(spot.wanted?.extent))
            .chain(reserved)
            .collect();
        self.documented.sort_unstable_by_key(|extent| (extent.space(), extent.start));
        self.documented.dedup_by(|next, kept| {
            let touches = next.space() == kept.space() && next.start <= kept.end;
            if touches {
                *kept = kept.joined(*next);
            }
            touches
        });
        self.update_reach();
    }

    fn update_reach(&mut self) {
        let mut walls: Vec<_> =
            self.cuts.iter().map(|cut| (cut.refused.space(), cut.before)).collect();
        for pair in self.documented.windows(2) {
            if pair[0].space() == pair[1].space() && pair[1].start - pair[0].end > self.max_gap {
                walls.push((pair[0].space(), pair[0].end));
            }
        }
        for wanted in self.refused.keys().filter_map(|signal| self.spots[*signal].wanted) {
            walls.extend(
                [wanted.extent.start, wanted.extent.end].map(|at| (wanted.extent.space(), at)),
            );
        }
        for wanted in self.spots.iter_mut().filter_map(|spot| spot.wanted.as_mut()) {
            let (space, start) = (wanted.extent.space(), wanted.extent.start);
            let ahead =
                walls.iter().filter(|wall| wall.0 == space && wall.1 > start).map(|wall| wall.1);
            wanted.reach = ahead.fold(start + self.max_registers, u32::min);
        }
    }
}
