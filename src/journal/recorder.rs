//! The way into the journal: a bounded queue that the writer empties on its own schedule.
//! Its lock is never held during I/O.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::thread::Thread;
use std::time::Instant;

use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Point};
use crate::common::problem::{Kind, Problem, Problems};

/// About 8 MB, which only a disk that hangs will ever fill.
pub const MAX_QUEUED_VALUES: usize = 200_000;
/// From here on the writer is woken early.
const HURRY_VALUES: usize = 10_000;
const MAX_UNLOGGED_EVENTS: usize = 256;

#[derive(Default)]
struct Queue {
    points: Vec<Point>,
    values: usize,
}

pub(super) struct Inbox {
    queue: Mutex<Queue>,
    problems: Mutex<Problems>,
    /// `None` ends the thread that logs.
    log: SyncSender<Option<Event>>,
    pub writer: OnceLock<Thread>,
    pub dropped_values: AtomicU64,
    pub clock_is_set: AtomicBool,
}

#[derive(Clone)]
pub struct Recorder(pub(super) Arc<Inbox>);

impl Recorder {
    /// Also gives the events that are to be logged.
    pub(super) fn new() -> (Self, Receiver<Option<Event>>) {
        let (log, events) = mpsc::sync_channel(MAX_UNLOGGED_EVENTS);
        let inbox = Inbox {
            queue: Mutex::default(),
            problems: Mutex::default(),
            log,
            writer: OnceLock::new(),
            dropped_values: AtomicU64::new(0),
            clock_is_set: AtomicBool::new(false),
        };
        (Self(Arc::new(inbox)), events)
    }

    /// Queues a point, or counts it as lost if the queue is full.
    pub fn record(&self, point: Point) {
        let mut queue = lock(&self.0.queue);
        let (before, values) = (queue.values, point.fields.len());
        if before + values > MAX_QUEUED_VALUES {
            self.0.dropped_values.fetch_add(values as u64, Relaxed);
        } else if values > 0 {
            queue.values += values;
            queue.points.push(point);
        }
        drop(queue);
        if (before..before + values).contains(&HURRY_VALUES) {
            self.0.writer.get().inspect(|writer| writer.unpark());
        }
    }

    /// Stores an event, and has another thread log it, since stderr can block.
    pub fn event(&self, event: Event) {
        self.record(event.point(Stamp::now()));
        if let Err(TrySendError::Disconnected(Some(event))) = self.0.log.try_send(Some(event)) {
            event.log();
        }
    }

    /// Puts a problem in the list, and stores the event that announces it.
    pub fn raise(&self, problem: Problem) {
        let event = self.problems().raise(problem, Stamp::now());
        event.into_iter().for_each(|event| self.event(event));
    }

    pub fn clear(&self, kind: Kind, source: &str, good_news: &str) {
        let event = self.problems().clear(kind, source, good_news);
        event.into_iter().for_each(|event| self.event(event));
    }

    /// The control thread takes this lock too, so hold it only to look.
    pub fn problems(&self) -> MutexGuard<'_, Problems> {
        lock(&self.0.problems)
    }

    /// Whether the wall clock can be believed.
    pub fn clock_is_set(&self) -> bool {
        self.0.clock_is_set.load(Relaxed)
    }

    pub(super) fn take(&self) -> Vec<Point> {
        std::mem::take(&mut *lock(&self.0.queue)).points
    }

    pub(super) fn end_log(&self) {
        self.0.log.try_send(None).ok();
    }
}

/// One part's handle on one of its problems.
pub struct Alarm {
    recorder: Recorder,
    kind: Kind,
    source: String,
}

impl Alarm {
    pub fn new(recorder: &Recorder, kind: Kind, source: &str) -> Self {
        Self { recorder: recorder.clone(), kind, source: source.to_owned() }
    }

    pub fn raise(&self, text: String) {
        self.recorder.raise(Problem::new(self.kind, &self.source, text));
    }

    pub fn clear(&self, good_news: &str) {
        self.recorder.clear(self.kind, &self.source, good_news);
    }

    pub fn text(&self) -> Option<String> {
        self.recorder.problems().text(self.kind, &self.source, Instant::now())
    }
}
