//! The way into the journal: a bounded queue that the writer empties on its own schedule.
//! Its lock is never held during I/O.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crate::common::clock::Stamp;
use crate::common::lock;
use crate::common::point::{Event, Level, Point};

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

/// A problem that the status shows and an event announces. However often it comes and goes, it
/// is announced at most once in ten minutes.
pub struct Alarm {
    recorder: Recorder,
    kind: &'static str,
    source: String,
    state: Mutex<AlarmState>,
}

#[derive(Default)]
struct AlarmState {
    text: Option<String>,
    expires: Option<Instant>,
    quiet_until: Option<Instant>,
    is_announced: bool,
}

impl Alarm {
    pub fn new(recorder: &Recorder, kind: &'static str, source: &str) -> Self {
        let (recorder, source) = (recorder.clone(), source.to_owned());
        Self { recorder, kind, source, state: Mutex::default() }
    }

    /// For a state, which lasts until [`Self::clear`].
    pub fn raise(&self, text: String) {
        self.set(text, None);
    }

    /// For something that has happened, which is shown for a day.
    pub fn note(&self, text: String) {
        self.set(text, Some(Instant::now() + Duration::from_hours(24)));
    }

    fn set(&self, text: String, expires: Option<Instant>) {
        let (mut state, now) = (lock(&self.state), Instant::now());
        let is_news = expires.is_some() || !state.is_announced;
        if is_news && state.quiet_until.is_none_or(|until| now >= until) {
            self.recorder.event(Event::new(self.kind, Level::Error, &self.source, text.clone()));
            (state.quiet_until, state.is_announced) = (Some(now + Duration::from_mins(10)), true);
        }
        (state.text, state.expires) = (Some(text), expires);
    }

    pub fn clear(&self, good_news: &str) {
        let mut state = lock(&self.state);
        state.text = None;
        if std::mem::take(&mut state.is_announced) {
            self.recorder.event(Event::new(self.kind, Level::Info, &self.source, good_news));
        }
    }

    pub fn text(&self) -> Option<String> {
        let state = lock(&self.state);
        state.text.clone().filter(|_| state.expires.is_none_or(|at| Instant::now() < at))
    }
}
