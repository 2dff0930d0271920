//! Finding out what an earlier run left. Only a newer format, another running wattloop or a folder
//! that can never work stops the start; a full disk and damage do not.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};

use super::clock::{Dater, Origin, STEP_US};
use super::host::Host;
use super::shared::Shared;
use super::tail::{self, Tail};
use super::{Position, store};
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
    /// The last sound tail, without its points.
    newest: Tail,
    /// Tails without points, to be removed once there is a newer one.
    pub empty: Vec<Position>,
}

impl Leftovers {
    pub fn dater(&self, shared: &Shared) -> Dater {
        dater(&*shared.host, &self.newest, shared.config.clock_wait.0)
    }
}

/// Judges the clock. One that an earlier run of this boot came to believe is not doubted anew.
fn dater(host: &dyn Host, last: &Tail, longest_wait: Duration) -> Dater {
    let sight = host.look();
    let was_believed = last.shift_us.is_some()
        && last.boot_id == host.boot_id()
        && (sight.now.unix_us - sight.uptime_us - last.booted_us).abs() < STEP_US;
    let origin = if was_believed { Origin::Unchecked } else { host.origin() };
    Dater::new(sight, origin, last.known_us, longest_wait)
}

/// Whether a run that started now would believe the clock. Changes nothing on the disk.
pub fn trusts_clock(folder: &Path, host: &dyn Host, longest_wait: Duration) -> bool {
    host.inquire();
    let starts = tail::list(folder).unwrap_or_default();
    let mut tails = starts.iter().rev().filter_map(|start| tail::read(folder, *start).ok());
    let newest = tails.find(|found| found.tail.size_bytes > 0).map(|found| found.tail);
    dater(host, &newest.unwrap_or_default(), longest_wait).trusts_wall_clock()
}

/// Takes over the tails. Changes nothing unless the whole journal is in a format that we know.
pub fn recover(shared: &Shared) -> Result<Leftovers> {
    let folder = &shared.folder;
    store::refuse_newer(folder)?;
    let end = lock(&shared.ledger).end();
    let mut left = Leftovers { end, newest: Tail::default(), empty: Vec::new() };
    let mut torn = Vec::new();
    let starts = tail::list(folder).unwrap_or_default();
    for &start in &starts {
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
        found.tail.stream = Vec::new();
        if found.tail.size_bytes > 0 {
            left.newest = found.tail.clone();
        }
        if found.tail.batch.is_empty() {
            left.empty.push(start);
        } else {
            lock(&shared.tails).push(found.tail);
        }
    }
    torn.into_iter().for_each(|start| set_aside(shared, start));
    let database = folder.join(store::FILE);
    let is_empty = !fs::metadata(&database).is_ok_and(|file| file.len() > 1);
    if is_empty && starts.first().is_some_and(|start| *start > 0) {
        let name = database.display();
        shared
            .alarms
            .damage
            .raise(format!("{name} is missing or damaged to nothing; starting anew"));
    }
    Ok(left)
}

fn set_aside(shared: &Shared, start: Position) {
    let (path, copy) = (tail::path(&shared.folder, start), shared.folder.join("damaged-tail"));
    fs::copy(&path, &copy).ok();
    shared.alarms.damage.raise(format!(
        "{} is cut short or damaged, as after a power cut; the readings before the damage are \
         kept, and the file is set aside as {}",
        path.display(),
        copy.display()
    ));
}
