//! Finding out what an earlier run left. Only a newer format, another running wattloop or a folder
//! that can never work stops the start; a full disk and damage do not.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Result, bail};

use super::shared::Shared;
use super::{Position, store, tail};
use crate::common::lock;
use crate::common::source::Mistake;

/// Makes the folder and locks it. `None` if the disk does not allow that just now.
pub fn claim(folder: &Path) -> Result<Option<File>> {
    let name = folder.display();
    let handle = match fs::create_dir_all(folder).and_then(|()| File::open(folder)) {
        Ok(handle) => handle,
        Err(error) => match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::NotADirectory | ErrorKind::AlreadyExists => {
                bail!(Mistake(format!("cannot make {name}: {error}; choose another `data_dir`")))
            }
            _ => return Ok(None),
        },
    };
    if let Err(TryLockError::WouldBlock) = handle.try_lock() {
        bail!("another wattloop is writing to {name}; stop it, or choose another `data_dir`");
    }
    Ok(Some(handle))
}

pub struct Leftovers {
    /// No position before this may be given out again.
    pub end: Position,
    /// The latest time that a believed clock had shown.
    pub known_us: i64,
    /// Tails without points, to be removed once there is a newer one.
    pub empty: Vec<Position>,
}

/// Takes over the tails. Changes nothing unless the whole journal is in a format that we know.
pub fn recover(shared: &Shared) -> Result<Leftovers> {
    let folder = &shared.folder;
    store::refuse_newer(folder)?;
    let mut left = Leftovers { end: lock(&shared.ledger).end(), known_us: 0, empty: Vec::new() };
    let mut torn = Vec::new();
    for start in tail::list(folder).unwrap_or_default() {
        left.end = left.end.max(start);
        let Ok(mut found) = tail::read(folder, start) else {
            torn.push(start);
            continue;
        };
        if let Some(newer) = found.newer {
            bail!(newer);
        }
        torn.extend((found.unreadable_bytes > 0).then_some(start));
        left.end = left.end.max(found.tail.batch.end);
        if found.tail.size_bytes > 0 {
            left.known_us = found.tail.known_us;
        }
        if found.tail.batch.is_empty() {
            left.empty.push(start);
        } else {
            found.tail.stream = Vec::new();
            lock(&shared.tails).push(found.tail);
        }
    }
    for start in torn {
        let (path, copy) = (tail::path(folder, start), folder.join("damaged-tail"));
        fs::copy(&path, &copy).ok();
        shared.alarms.damage.note(format!(
            "{} is cut short or damaged, as after a power cut; the readings before the damage are \
             kept, and the file is set aside as {}",
            path.display(),
            copy.display()
        ));
    }
    Ok(left)
}
