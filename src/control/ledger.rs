//! What control must remember through a kill or a power cut: the owner's settings, which device
//! they belong to and how to reach it, and the flash writes of the last day.
//!
//! The file is two slots of a fixed size, written in turn and in place. So a torn write leaves the
//! other slot, and a full disk does not stop a save. A slot is one line,
//! `wattloop-ledger VERSION SEQUENCE LENGTH CRC32`, and then that many bytes of JSON.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::common::durable::sync_folder_of;

pub const FILE_NAME: &str = "control.ledger";
/// The first release's key for the inverter that strategies command.
pub const INVERTER: &str = "inverter";
const MAGIC: &str = "wattloop-ledger";
const VERSION: u64 = 1;
const SLOT_BYTES: usize = 64 * 1024;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// A key only tells records apart: [`super::records`] finds a device's own.
pub type Ledger = BTreeMap<String, Record>;
/// Raw words by signal.
pub type Words = BTreeMap<String, Vec<u16>>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub device: String,
    pub serial: Option<String>,
    /// Present from before the first write until they are restored.
    pub owner: Option<Words>,
    /// Unix seconds.
    pub flash_writes: Vec<i64>,
    /// The first release did not keep this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access: Option<Access>,
    /// Settings that went back minutes ago and that the device may not show yet, and the Unix second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub given_back: Option<(Words, i64)>,
}

/// How a device was last reached, so that releasing it needs no site file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Access {
    /// Its port or host, and its unit id.
    pub place: String,
    /// The profile whose checks its serial number has passed.
    pub profile: String,
    /// A site file of just its bus and itself.
    pub site_file: String,
}

#[derive(Debug, PartialEq)]
pub enum Loaded {
    Sound(Ledger),
    /// Neither slot can be read, so the owner's settings may be lost.
    Damaged,
}

impl Loaded {
    pub fn records(&self) -> Ledger {
        match self {
            Self::Sound(ledger) => ledger.clone(),
            Self::Damaged => Ledger::new(),
        }
    }

    /// As if every device had been given back.
    pub fn without_settings(self) -> Self {
        let mut ledger = self.records();
        ledger.values_mut().for_each(|record| record.owner = None);
        Self::Sound(ledger)
    }
}

pub struct LedgerFile {
    path: PathBuf,
    sequence: u64,
}

impl LedgerFile {
    /// The error is a ledger from a newer wattloop, or one that cannot be opened.
    pub fn open(data_dir: &Path) -> io::Result<(Self, Loaded)> {
        let path = data_dir.join(FILE_NAME);
        let mut bytes = Vec::new();
        match File::open(&path) {
            Ok(file) => drop(file.take(2 * SLOT_BYTES as u64).read_to_end(&mut bytes)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        let slots: Vec<_> = bytes.chunks(SLOT_BYTES).filter_map(parse).collect();
        if let Some((version, ..)) = slots.iter().find(|(version, ..)| *version > VERSION) {
            return Err(io::Error::other(format!(
                "it has format {version}, from a newer wattloop"
            )));
        }
        let sound = slots
            .into_iter()
            .filter_map(|(_, sequence, json)| Some((sequence, serde_json::from_slice(json).ok()?)));
        let (sequence, loaded) = match sound.max_by_key(|(sequence, _): &(u64, Ledger)| *sequence) {
            Some((sequence, ledger)) => (sequence, Loaded::Sound(ledger)),
            None if bytes.iter().all(|byte| *byte == 0) => (0, Loaded::Sound(Ledger::new())),
            None => (0, Loaded::Damaged),
        };
        Ok((Self { path, sequence }, loaded))
    }

    /// Returns once the ledger is on the disk.
    pub fn save(&mut self, ledger: &Ledger) -> io::Result<()> {
        let json = serde_json::to_vec(ledger)?;
        let sequence = self.sequence + 1;
        let head = format!("{MAGIC} {VERSION} {sequence} {} {}\n", json.len(), CRC.checksum(&json));
        let slot = [head.as_bytes(), &json].concat();
        if slot.len() > SLOT_BYTES {
            return Err(io::Error::other("the ledger has outgrown its slot"));
        }
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(&self.path)?;
        let length = file.metadata()?.len();
        if let Some(missing) =
            (2 * SLOT_BYTES).checked_sub(length as usize).filter(|missing| *missing > 0)
        {
            // A nearly full disk may still have room for the slot itself.
            file.write_all_at(&vec![0; missing], length).ok();
            sync_folder_of(&self.path)?;
        }
        file.write_all_at(&slot, self.sequence % 2 * SLOT_BYTES as u64)?;
        file.sync_all()?;
        self.sequence = sequence;
        Ok(())
    }
}

/// The version, the sequence number and the JSON of a slot whose checksum holds.
fn parse(slot: &[u8]) -> Option<(u64, u64, &[u8])> {
    let (head, rest) = slot.split_at(slot.iter().position(|byte| *byte == b'\n')?);
    let numbers = std::str::from_utf8(head)
        .ok()?
        .strip_prefix(MAGIC)?
        .split_whitespace()
        .map(|n| n.parse().ok());
    let [version, sequence, length, crc] = numbers.collect::<Option<Vec<u64>>>()?[..] else {
        return None;
    };
    let json = rest[1..].get(..usize::try_from(length).ok()?)?;
    (u64::from(CRC.checksum(json)) == crc).then_some((version, sequence, json))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(mode: u16) -> Ledger {
        let owner = Some([("work_mode".to_owned(), vec![mode])].into());
        [(
            "inverter".to_owned(),
            Record {
                device: "roof".to_owned(),
                serial: Some("A1".to_owned()),
                owner,
                flash_writes: vec![7],
                ..Record::default()
            },
        )]
        .into()
    }

    fn load(folder: &Path) -> Loaded {
        LedgerFile::open(folder).unwrap().1
    }

    #[test]
    fn a_torn_save_leaves_the_one_before() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = LedgerFile::open(folder.path()).unwrap().0;
        (1..=3).for_each(|mode| file.save(&ledger(mode)).unwrap());
        assert_eq!(load(folder.path()), Loaded::Sound(ledger(3)));
        let raw = OpenOptions::new().write(true).open(&file.path).unwrap();
        raw.write_all_at(b"torn", 60).unwrap();
        assert_eq!(load(folder.path()), Loaded::Sound(ledger(2)));
        raw.write_all_at(b"torn", SLOT_BYTES as u64 + 60).unwrap();
        assert_eq!(load(folder.path()), Loaded::Damaged);
    }

    #[test]
    fn format_1_opens_and_a_newer_one_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let json = r#"{"inverter":{"device":"roof","serial":"A1","owner":{"work_mode":[258]},"flash_writes":[7]}}"#;
        let slot = |version: u8| {
            format!(
                "wattloop-ledger {version} 1 {} {}\n{json}",
                json.len(),
                CRC.checksum(json.as_bytes())
            )
        };
        std::fs::write(folder.path().join("control.ledger"), slot(1)).unwrap();
        assert_eq!(load(folder.path()), Loaded::Sound(ledger(258)));
        std::fs::write(folder.path().join("control.ledger"), slot(2)).unwrap();
        assert!(
            LedgerFile::open(folder.path()).is_err_and(|error| error.to_string().contains("newer"))
        );
    }
}
