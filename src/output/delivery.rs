//! One output's loop. Each round sends what is new, and then some of the backlog, oldest first.
//!
//! The cursor moves only after the server's answer, so a point arrives at least once.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::parcel::{Courier, Parcel, Refusals};
use crate::common::lock;
use crate::journal::{Alarm, Feed, Lane, Position};

const ROUND: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// All that a stop waits for a server.
const LAST_CALL: Duration = Duration::from_secs(2);
const MAX_SET_ASIDE_BYTES: u64 = 1 << 20;

/// What the status shows of an output.
pub struct Health {
    pub connection: Alarm,
    pub loss: Alarm,
    /// When the last good round ended, and the position that it went up to.
    pub last_round: Mutex<Option<(Instant, Position)>>,
}

impl Health {
    /// While rounds go well, what has come since the last one is no backlog.
    pub fn due_until(&self) -> Option<Position> {
        lock(&self.last_round).filter(|(at, _)| at.elapsed() < 3 * ROUND).map(|(_, end)| end)
    }
}

pub struct Delivery {
    pub site: String,
    pub feed: Feed,
    pub courier: Courier,
    pub health: Arc<Health>,
    pub set_aside: PathBuf,
    /// What arrived from here on has not been tried yet.
    pub untried: Position,
}

impl Delivery {
    /// Runs until the sender of `stop` is dropped.
    pub async fn run(mut self, mut stop: watch::Receiver<()>) {
        let mut stopping = stop.clone();
        let grace = async {
            stopping.changed().await.ok();
            sleep(LAST_CALL).await;
        };
        tokio::select! {
            () = self.rounds(&mut stop) => {}
            () = grace => {}
        }
    }

    async fn rounds(&mut self, stop: &mut watch::Receiver<()>) {
        let (mut lanes, mut pause) = (<[Lane; 2]>::default(), ROUND);
        loop {
            let (began, is_last) = (Instant::now(), stop.has_changed().is_err());
            let next = match self.round(&mut lanes, began).await {
                Ok(has_more) => {
                    pause = ROUND;
                    if has_more { began } else { began + ROUND }
                }
                Err(problem) => {
                    self.health.connection.raise(problem);
                    // Spread out, so that a fleet does not return to its server all at once.
                    let wait = pause.mul_f64(1.0 - fastrand::f64() / 4.0);
                    pause = LONGEST_PAUSE.min(pause * 2);
                    Instant::now() + wait
                }
            };
            if is_last {
                return;
            }
            tokio::select! {
                () = sleep_until(next) => {}
                _ = stop.changed() => {}
            }
        }
    }

    /// Says whether time ran out before the backlog did.
    async fn round(
        &mut self,
        [live, backlog]: &mut [Lane; 2],
        began: Instant,
    ) -> Result<bool, String> {
        let end = self.feed.end();
        let new = std::mem::replace(&mut self.untried, end)..end;
        self.courier.has_accepted = false;
        let is_behind = self.drain(live, new, began + ROUND).await?;
        let has_more = self.drain(backlog, 0..end, began + ROUND).await?;
        if !has_more {
            *backlog = Lane::default();
        }
        *lock(&self.health.last_round) = Some((Instant::now(), end));
        Ok(is_behind || has_more)
    }

    /// Sends at least one parcel, if any is owed. Says whether the deadline cut it short.
    async fn drain(
        &mut self,
        lane: &mut Lane,
        range: Range<Position>,
        deadline: Instant,
    ) -> Result<bool, String> {
        while let Some(owed) = self.feed.owed(range.clone()) {
            let mut parcel = Parcel::default();
            let read = self.feed.read(lane, owed, |row| {
                parcel.add(&self.site, row);
                parcel.size_bytes() < self.courier.max_bytes
            });
            // The journal reports its own trouble, and new points may still be readable.
            let Ok(Some(taken)) = read else { break };
            let refusals = self.courier.deliver(&parcel).await?;
            self.feed.settle(&taken, refusals.values + parcel.unwritable_values);
            self.report(&parcel, &refusals, taken.missing_values);
            if Instant::now() >= deadline {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn report(&self, parcel: &Parcel, refusals: &Refusals, missing_values: u64) {
        let Health { connection, loss, .. } = &*self.health;
        if parcel.size_bytes() > 0 {
            connection.clear(&format!("delivering to {} again", self.courier.client.address()));
        }
        let Refusals { values, why, lines } = refusals;
        if !lines.is_empty() && self.keep_aside(lines).is_ok() {
            let file = self.set_aside.display();
            loss.raise(format!("{values} values were refused and set aside in {file}: {why}"));
        } else if *values > 0 {
            loss.raise(format!("about {values} values were refused: {why}"));
        } else if parcel.unwritable_values > 0 {
            let values = parcel.unwritable_values;
            loss.raise(format!("{values} values have a backslash or line break in a name"));
        } else if missing_values > 0 {
            loss.raise(format!("{missing_values} values left the journal before their delivery"));
        }
    }

    fn keep_aside(&self, lines: &[u8]) -> std::io::Result<()> {
        let path = &self.set_aside;
        if fs::metadata(path).is_ok_and(|file| file.len() > MAX_SET_ASIDE_BYTES) {
            fs::rename(path, path.with_extension("old.lp"))?;
        }
        let lines = &lines[..lines.len().min(MAX_SET_ASIDE_BYTES as usize)];
        File::options().create(true).append(true).open(path)?.write_all(lines)
    }
}
