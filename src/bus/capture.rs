//! A device's registers as they were at one time, in a form that its owner can pass on.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::exchange::Extent;
use super::layout_search::{Answer, LayoutSearch};
use super::planner::Cost;
use super::register_map::RegisterMap;
use super::sunspec::COMMON_MODEL;
use crate::common::source::{Mistake, read_text};
use crate::config::DeviceConfig;
use crate::profile::{Signal, Table};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// Undocumented registers may be private, so only short gaps are read.
const LONGEST_GAP: u16 = 16;
/// SunSpec's models below this, but for the common one, hold the network's addresses.
const FIRST_PUBLIC_MODEL: u16 = 100;
/// The end of a serial number is replaced. Its start can tell the type.
const STAND_IN: &[u8] = b"00000001";
/// So many digits in a row are taken for a serial number, wherever they are.
const SERIAL_DIGITS: usize = 6;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub source: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    pub unit: u8,
    #[serde(default)]
    pub holding: BTreeMap<u16, u16>,
    #[serde(default)]
    pub input: BTreeMap<u16, u16>,
    /// Such as the meter of an inverter.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_units: Vec<Capture>,
}

/// Where a profile has its signals.
#[derive(Default)]
pub struct Places {
    pub serials: Vec<Extent>,
    /// The others, which may look like a run of digits and must stay as they are.
    pub public: Vec<Extent>,
}

/// Reads registers. `None` is a refusal, and the error says why nothing more can be read.
pub trait Reader: AsyncFnMut(Extent) -> Result<Option<Vec<u16>>, String> {}
impl<T: AsyncFnMut(Extent) -> Result<Option<Vec<u16>>, String>> Reader for T {}

impl Capture {
    pub fn load(path: &Path) -> Result<Self, Mistake> {
        let wrong =
            |cause: String| Mistake(format!("{}: this is no capture: {cause}", path.display()));
        let text = read_text(path, MAX_FILE_BYTES)?;
        let capture: Self =
            serde_json::from_str(&text).map_err(|error| wrong(error.to_string()))?;
        if capture.is_empty() {
            return Err(wrong("it has no register under `holding` or `input`".to_owned()));
        }
        Ok(capture)
    }

    pub fn is_empty(&self) -> bool {
        self.holding.is_empty() && self.input.is_empty()
    }

    /// Adds all that this profile knows of, and a SunSpec chain's other models.
    pub async fn add_device(
        &mut self,
        device: &DeviceConfig,
        read: &mut impl Reader,
    ) -> Result<Places, String> {
        let profile = &device.profile;
        let mut search = LayoutSearch::new(profile);
        let placements = loop {
            let extent = match search.outcome(profile) {
                Ok(found) => break found.placements,
                Err(extent) => extent,
            };
            match self.add(extent, read).await {
                Ok(Some(words)) => search.take(extent, Answer::Words(&words)),
                Ok(None) => search.take(extent, Answer::NoSuchAddress),
                Err(_) if search.may_be_silent(extent) => search.take(extent, Answer::Silence),
                Err(cause) => return Err(cause),
            }
        };
        let max_gap = device.max_gap.min(LONGEST_GAP);
        let mut map = RegisterMap::new(&DeviceConfig { max_gap, ..device.clone() });
        map.set_placements(placements);
        let cost = Cost { request: Duration::from_millis(100), register: Duration::from_millis(1) };
        for block in map.plan(0..profile.signals.len(), cost) {
            if self.add(block.extent, read).await?.is_none() && block.signals.len() > 1 {
                for part in block.signals.iter().flat_map(|signal| map.plan([*signal], cost)) {
                    self.add(part.extent, read).await?;
                }
            }
        }
        let is_serial =
            |id: &usize| Some(*id) == profile.identity.serial || is_private(&profile.signals[*id]);
        let (serials, public): (Vec<_>, Vec<_>) = (0..profile.signals.len()).partition(is_serial);
        let [mut serials, public]: [Vec<_>; 2] =
            [serials, public].map(|ids| ids.into_iter().filter_map(|id| map.extent(id)).collect());
        let serial = profile.identity.serial.and_then(|id| map.extent(id));
        let is_around = |model: &Extent| serial.is_some_and(|serial| model.covers(serial));
        let own_common = search.models().map(|(_, extent)| extent).find(is_around);
        for (id, model) in search.models() {
            if id == COMMON_MODEL || id >= FIRST_PUBLIC_MODEL {
                self.add_range(model, device.max_registers, read).await?;
            }
            // Each further device of a chain has its serial number in the same place.
            if let Some((serial, common)) = serial.zip(own_common).filter(|_| id == COMMON_MODEL) {
                let start = model.start + serial.start - common.start;
                serials.push(Extent { start, end: start + serial.count(), ..model });
            }
        }
        Ok(Places { serials, public })
    }

    /// In pieces of at most `longest` registers. Those that are refused are left out.
    pub async fn add_range(
        &mut self,
        range: Extent,
        longest: u16,
        read: &mut impl Reader,
    ) -> Result<(), String> {
        let end = range.end.min(1 << 16);
        for start in (range.start..end).step_by(longest.into()) {
            self.add(Extent { start, end: end.min(start + u32::from(longest)), ..range }, read)
                .await?;
        }
        Ok(())
    }

    async fn add(
        &mut self,
        extent: Extent,
        read: &mut impl Reader,
    ) -> Result<Option<Vec<u16>>, String> {
        let words = read(extent).await?;
        if let Some(words) = &words {
            self.table_mut(extent)
                .extend((extent.start as u16..=u16::MAX).zip(words.iter().copied()));
        }
        Ok(words)
    }

    fn table_mut(&mut self, extent: Extent) -> &mut BTreeMap<u16, u16> {
        let Some(unit) = extent.unit else {
            return if extent.table == Table::Holding {
                &mut self.holding
            } else {
                &mut self.input
            };
        };
        let index = self.other_units.iter().position(|own| own.unit == unit).unwrap_or_else(|| {
            self.other_units.push(Self { unit, ..Self::default() });
            self.other_units.len() - 1
        });
        self.other_units[index].table_mut(Extent { unit: None, ..extent })
    }

    /// Replaces the serial numbers, and any long run of digits outside the public places. With no
    /// profile that fits, the serials' places may hold anything, so only text is replaced there.
    pub fn replace_serials(&mut self, places: &Places) {
        let is_known = self.profile.is_some();
        let mut kept = Vec::new();
        for extent in &places.public {
            kept.push((
                *extent,
                self.words_mut(*extent).into_iter().map(|word| *word).collect::<Vec<_>>(),
            ));
        }
        self.replace_digits();
        for (extent, words) in kept {
            self.words_mut(extent).into_iter().zip(words).for_each(|(word, old)| *word = old);
        }
        for extent in &places.serials {
            edit_bytes(&mut self.words_mut(*extent), |bytes| replace_serial(bytes, is_known));
        }
        self.other_units.retain(|own| !own.is_empty());
    }

    fn replace_digits(&mut self) {
        for table in [&mut self.holding, &mut self.input] {
            edit_bytes(&mut table.values_mut().collect::<Vec<_>>(), replace_digits);
        }
        self.other_units.iter_mut().for_each(Self::replace_digits);
    }

    fn words_mut(&mut self, extent: Extent) -> Vec<&mut u16> {
        let addresses = extent.start as u16..=(extent.end - 1).min(u16::MAX.into()) as u16;
        self.table_mut(extent).range_mut(addresses).map(|(_, word)| word).collect()
    }
}

fn is_private(signal: &Signal) -> bool {
    signal.name.split('_').any(|word| word == "serial" || word == "mac")
}

fn edit_bytes(words: &mut [&mut u16], edit: impl FnOnce(&mut [u8])) {
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    edit(&mut bytes);
    for (word, pair) in words.iter_mut().zip(bytes.as_chunks().0) {
        **word = u16::from_be_bytes(*pair);
    }
}

fn replace_serial(bytes: &mut [u8], is_known: bool) {
    let is_padding = |byte: &u8| matches!(byte, 0 | b' ' | 0xFF);
    if bytes.iter().all(|byte| byte.is_ascii_graphic() || is_padding(byte)) {
        let length = bytes.iter().filter(|byte| byte.is_ascii_alphanumeric()).count();
        let characters = bytes.iter_mut().rev().filter(|byte| byte.is_ascii_alphanumeric());
        if is_known || length >= SERIAL_DIGITS {
            characters.zip(STAND_IN.iter().rev()).for_each(|(byte, new)| *byte = *new);
        }
    } else if is_known {
        bytes.fill(1);
    }
}

fn replace_digits(bytes: &mut [u8]) {
    for run in
        bytes.split_mut(|byte| !byte.is_ascii_digit()).filter(|run| run.len() >= SERIAL_DIGITS)
    {
        run.iter_mut().rev().zip(STAND_IN.iter().rev()).for_each(|(byte, new)| *byte = *new);
    }
}
