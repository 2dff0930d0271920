//! Moves queued points into the open tail, four times a second.
//!
//! It only ever appends to a file: syncing and SQLite are the keeper's, so that their pauses
//! cannot widen what a kill loses. What the disk refuses stays in memory, where the outputs still
//! find it, and is written when the disk takes it again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Position;
use super::batch::{Batch, EventTimes};
use super::clock::{Change, Dater, STEP_US};
use super::shared::Shared;
use super::tail::{self, Appender, Tail};
use crate::common::clock::utc;
use crate::common::lock;
use crate::common::point::{Event, Level};

pub const PERIOD: Duration = Duration::from_millis(250);
const MAX_TAIL_AGE: Duration = Duration::from_mins(30);
/// About three hours of a usual site. It is in memory twice.
const MAX_UNWRITTEN_BYTES: usize = 2 << 20;

pub struct Writer {
    shared: Arc<Shared>,
    dater: Dater,
    boot_id: String,
    batch: Batch,
    opened: Instant,
    /// The open tail's first position, and that of the first tail of this run.
    start: Position,
    run_start: Position,
    files: BTreeMap<Position, Appender>,
    event_times: EventTimes,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, dater: Dater, start: Position) -> Self {
        let mut writer = Self {
            boot_id: shared.host.boot_id(),
            shared,
            opened: dater.now().mono,
            dater,
            batch: Batch::default(),
            start,
            run_start: start,
            files: BTreeMap::new(),
            event_times: EventTimes::default(),
        };
        if writer.dater.is_set() {
            writer.date_tails(None);
        }
        writer.open_tail(writer.dater.is_set());
        writer.write_out();
        writer
    }

    pub fn flush(&mut self) {
        // Taken before the look at the clock, so that no point is stamped after an unseen step.
        let points = self.shared.recorder.take();
        if let Some(change) = self.dater.observe(self.shared.host.look()) {
            self.follow_clock(change);
        }
        if self.dater.now().mono >= self.opened + MAX_TAIL_AGE {
            self.rotate();
        }
        for point in points {
            let time_us = self.event_times.distinct(&point, self.dater.date(point.at));
            self.batch.push(&point, time_us);
            if self.batch.is_full() {
                self.rotate();
            }
        }
        self.append();
        self.write_out();
        let dropped = self.shared.recorder.0.dropped_values.swap(0, SeqCst);
        if dropped > 0 {
            self.shared.lose(dropped, "they came faster than the disk took them");
        }
    }

    /// Stores a batch whose times are right as a tail of its own.
    pub fn import(&mut self, batch: Batch) {
        self.close_tail();
        self.open_tail(true);
        self.batch = batch;
        self.rotate();
        self.write_out();
    }

    /// Leaves every point in a closed tail.
    pub fn finish(&mut self) {
        self.flush();
        self.rotate();
        self.write_out();
    }

    fn rotate(&mut self) {
        self.close_tail();
        self.open_tail(self.dater.is_set());
    }

    fn close_tail(&mut self) {
        self.append();
        let values = std::mem::take(&mut self.batch).values();
        let mut tails = lock(&self.shared.tails);
        // An empty tail gives way to the next, which has the same name.
        tails.retain(|tail| !(tail.is_open && values == 0));
        tails.iter_mut().for_each(|tail| tail.is_open = false);
        self.start += values;
    }

    fn open_tail(&mut self, is_dated: bool) {
        let tail = Tail {
            batch: self.start..self.start,
            boot_id: self.boot_id.clone(),
            booted_us: self.dater.booted_us(),
            known_us: self.dater.known_us(),
            shift_us: is_dated.then_some(0),
            is_open: true,
            ..Tail::default()
        };
        let mut file = Appender::after(0);
        file.unwritten = tail.header_frame();
        self.files.insert(self.start, file);
        self.opened = self.dater.now().mono;
        lock(&self.shared.tails).push(tail);
    }

    fn append(&mut self) {
        let Some((piece, values)) = self.batch.take() else { return };
        let mut tails = lock(&self.shared.tails);
        if let (Some(tail), Some(file)) = (tails.last_mut(), self.files.get_mut(&self.start)) {
            file.unwritten.extend(tail.append(&piece, values, self.dater.known_us()));
            self.shared.stored_values.fetch_add(values, SeqCst);
        }
    }

    fn write_out(&mut self) {
        let shared = &*self.shared;
        let (mut failure, mut has_closed) = (None, false);
        self.files.retain(|&start, file| {
            let written = (!file.unwritten.is_empty()).then(|| file.write(&shared.folder, start));
            let mut tails = lock(&shared.tails);
            let Some(tail) = tails.iter_mut().find(|tail| tail.batch.start == start) else {
                // It was sealed from memory before the disk took it.
                drop(tails);
                std::fs::remove_file(tail::path(&shared.folder, start)).ok();
                return false;
            };
            match written {
                Some(Ok(size_bytes)) => (tail.size_bytes, tail.needs_sync) = (size_bytes, true),
                Some(Err(error)) => failure = Some(error),
                None => {}
            }
            let is_complete = !tail.is_open && file.unwritten.is_empty();
            if is_complete {
                (tail.stream, has_closed) = (Vec::new(), true);
            }
            !is_complete
        });
        match failure {
            None => shared.alarms.tail.clear("the disk takes readings again"),
            Some(error) => shared.alarms.tail.raise(format!(
                "cannot write in {}: {error}; readings wait in memory and still go to the outputs",
                shared.folder.display()
            )),
        }
        self.shed();
        self.publish();
        if has_closed {
            self.shared.wake_keeper();
        }
    }

    /// Keeps the memory and the disk that unsealed tails take within bounds.
    fn shed(&mut self) {
        let unwritten: usize = self.files.values().map(|file| file.unwritten.len()).sum();
        let is_oversize = self.shared.tail_bytes() > self.shared.config.max_size.0;
        let tails = lock(&self.shared.tails);
        let mut closed = tails.iter().filter(|tail| !tail.is_open);
        let (victim, why) = if unwritten > MAX_UNWRITTEN_BYTES {
            (closed.find(|tail| !tail.is_unloaded()), "the disk could not be written to")
        } else {
            let oldest = closed.next().filter(|_| is_oversize);
            (oldest, "the journal reached `max_size` while waiting for the clock or the database")
        };
        let victim = victim.map(|tail| tail.batch.clone());
        drop(tails);
        if let Some(batch) = victim {
            self.files.remove(&batch.start);
            self.shared.lose_tail(&batch, why);
        }
    }

    fn publish(&self) {
        let (shared, now) = (&self.shared, self.dater.now());
        let held = |tail: &Tail| tail.shift_us.is_none().then_some(tail.batch.start);
        let first_held = lock(&shared.tails).iter().find_map(held);
        shared.readable_end.store(first_held.unwrap_or(self.start + self.batch.values()), SeqCst);
        shared.now_us.store(if self.dater.is_set() { now.unix_us } else { 0 }, SeqCst);
        shared.recorder.0.clock_is_set.store(self.dater.trusts_wall_clock(), SeqCst);
        if self.dater.is_set() {
            shared.alarms.clock.clear("the clock is set, and the readings held back are dated");
        } else {
            shared.alarms.clock.raise(format!(
                "the clock reads {} UTC and may be wrong, so readings are held back until it is \
                 set; on a box without network time, set it by hand or lower `clock_wait`",
                utc(now.unix_us).format("%F %R")
            ));
        }
    }

    fn follow_clock(&mut self, change: Change) {
        let announce = |text: String| {
            self.shared.recorder.event(Event::new("clock", Level::Warning, "journal", text));
        };
        let mut corrected = None;
        match change {
            Change::Set | Change::StillUnset => {}
            Change::Ignored { step_us } => {
                let back_s = -step_us / 1_000_000;
                return announce(format!(
                    "the clock fell back by {back_s} s; counting on without it"
                ));
            }
            Change::Stepped { step_us, was_confirmed } => {
                corrected = (!was_confirmed && self.start == self.run_start).then_some(self.start);
                let earlier = if corrected.is_some() { "are re-dated" } else { "keep their times" };
                let step_s = step_us as f64 / 1e6;
                announce(format!(
                    "the clock stepped by {step_s:+.0} s; earlier readings {earlier}"
                ));
            }
        }
        if self.dater.is_set() {
            self.date_tails(corrected);
        }
        self.rotate();
    }

    /// Dates the held tails by the clock as it is now, and also the one at `corrected`.
    fn date_tails(&mut self, corrected: Option<Position>) {
        let mut undatable = Vec::new();
        for tail in lock(&self.shared.tails).iter_mut() {
            if tail.shift_us.is_some() && Some(tail.batch.start) != corrected {
                continue;
            }
            if tail.is_open || (tail.boot_id == self.boot_id && !tail.boot_id.is_empty()) {
                let shift_us = self.dater.booted_us() - tail.booted_us;
                let frame = tail.date(if shift_us.abs() < STEP_US { 0 } else { shift_us });
                let file = self.files.entry(tail.batch.start);
                file.or_insert(Appender::after(tail.size_bytes)).unwritten.extend(frame);
            } else {
                undatable.push(tail.batch.clone());
            }
        }
        for batch in undatable {
            self.shared.lose_tail(&batch, "the box restarted before its clock was set");
        }
        if let Some(start) = corrected {
            self.shared.change_ledger(|ledger| {
                ledger.edition += 1;
                ledger.cursors.values_mut().for_each(|cursor| cursor.rewind(start));
            });
        }
    }
}
