//! One emulated line, which carries one exchange at a time however many clients share it.
//!
//! A request takes its characters and 3.5 of silence, then the latency, then the reply's
//! characters. Every deadline counts from the request's first byte, so errors do not add up.

use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use super::frame::{Framing, Start, Summary, exchange};
use crate::common::clock::micros;
use crate::common::lock;
use crate::sim::world::World;

const SILENCE_CHARACTERS: f64 = 3.5;
/// The rest of an RTU frame is given up after this, so a dead client cannot spoil the next one.
const FRAME_PATIENCE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// Without one, characters take no time.
    pub baud: Option<u32>,
    pub latency: Duration,
}

/// One exchange, and the house as it was when the device answered.
#[derive(Serialize)]
pub struct Trace {
    /// On the system's monotonic clock, which other processes can read too.
    pub request_us: i64,
    pub reply_us: Option<i64>,
    #[serde(flatten)]
    pub summary: Summary,
    pub broke_silence: bool,
    #[serde(flatten)]
    pub truth: Truth,
}

#[derive(Serialize)]
pub struct Truth {
    grid_w: f64,
    battery_w: f64,
    pv_w: f64,
    load_w: f64,
    soc_pct: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tally {
    pub requests: u64,
    pub broken_silences: u64,
    pub bad_frames: u64,
}

pub type Observer = Box<dyn Fn(&Trace) + Send + Sync>;

pub struct Line {
    world: Mutex<World>,
    /// When the world was last brought up to date. Locked only under `world`.
    advanced_to: Mutex<Duration>,
    timing: Timing,
    /// The end of the silence after the last frame. Whoever holds it has the line.
    free_at: Mutex<Duration>,
    tally: Mutex<Tally>,
    observer: Option<Observer>,
}

impl Timing {
    fn characters(self, count: f64) -> Duration {
        let seconds = |baud| Duration::from_secs_f64(count * 10.0 / f64::from(baud));
        self.baud.map_or(Duration::ZERO, seconds)
    }
}

impl Truth {
    pub(super) fn of(world: &World) -> Self {
        let flows = &world.house.flows;
        // Adding 0 turns -0 into 0.
        let rounded = |value: f64| (value * 1000.0).round() / 1000.0 + 0.0;
        Self {
            grid_w: rounded(flows.grid_w()),
            battery_w: rounded(flows.battery_w),
            pv_w: rounded(flows.pv_w + flows.second_pv_w),
            load_w: rounded(flows.load_w()),
            soc_pct: rounded(world.house.battery.soc_pct),
        }
    }
}

impl Line {
    /// From now on the world follows the real clock.
    pub fn new(world: World, timing: Timing, observer: Option<Observer>) -> Arc<Self> {
        Arc::new(Self {
            world: Mutex::new(world),
            advanced_to: Mutex::new(now()),
            timing,
            free_at: Mutex::default(),
            tally: Mutex::default(),
            observer,
        })
    }

    /// The world as it is at this moment.
    pub fn world(&self) -> MutexGuard<'_, World> {
        let mut world = lock(&self.world);
        let mut advanced_to = lock(&self.advanced_to);
        // Whole microseconds, which is what the house's clock counts.
        let span = Duration::from_micros(now().saturating_sub(*advanced_to).as_micros() as u64);
        *advanced_to += span;
        world.advance(span);
        world
    }

    /// By the time this returns, every reply that a client has seen has been traced.
    pub fn tally(&self) -> Tally {
        *lock(&self.tally)
    }

    /// Answers requests until the stream ends.
    pub(super) fn serve(&self, mut stream: impl Read + Write, framing: Framing) -> io::Result<()> {
        let (mut pending, mut reply, mut chunk) = (Vec::new(), Vec::new(), [0; 512]);
        let mut first_byte_at = now();
        loop {
            let length = match stream.read(&mut chunk) {
                Ok(0) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let read_at = now();
            let given_up = framing == Framing::Rtu && read_at > first_byte_at + FRAME_PATIENCE;
            if given_up && !pending.is_empty() {
                lock(&self.tally).bad_frames += 1;
                pending.clear();
            }
            if pending.is_empty() {
                first_byte_at = read_at;
            }
            pending.extend(&chunk[..length]);
            while let Start::Frame(length) = framing.start(&pending) {
                self.answer(&mut stream, framing, &pending[..length], first_byte_at, &mut reply)?;
                pending.drain(..length);
                first_byte_at = read_at;
            }
            if framing.start(&pending) == Start::Junk {
                lock(&self.tally).bad_frames += 1;
                pending.clear();
                if framing == Framing::Tcp {
                    return Ok(());
                }
            }
        }
    }

    fn answer(
        &self,
        stream: &mut impl Write,
        framing: Framing,
        request: &[u8],
        first_byte_at: Duration,
        reply: &mut Vec<u8>,
    ) -> io::Result<()> {
        let on_wire = |frame: &[u8]| self.timing.characters(framing.characters(frame) as f64);
        let silence = self.timing.characters(SILENCE_CHARACTERS);
        let mut free_at = lock(&self.free_at);
        let broke_silence =
            framing == Framing::Rtu && !silence.is_zero() && first_byte_at < *free_at;
        // A Modbus TCP gateway keeps the silence for its client. An RTU client must do it itself.
        let earliest =
            if framing == Framing::Tcp { *free_at } else { free_at.saturating_sub(silence) };
        let heard_at = first_byte_at.max(earliest) + on_wire(request) + silence;
        sleep_until(heard_at);
        let (summary, truth) = {
            let mut world = self.world();
            (exchange(&mut world, framing, request, reply), Truth::of(&world))
        };
        if !reply.is_empty() {
            sleep_until(heard_at + self.timing.latency + on_wire(reply));
        }
        let mut tally = lock(&self.tally);
        tally.requests += 1;
        tally.broken_silences += u64::from(broke_silence);
        let reply_at = (!reply.is_empty()).then(now);
        let sent = stream.write_all(reply);
        *free_at = reply_at.map_or(heard_at, |at| at + silence);
        if let (Some(observer), Some(summary)) = (&self.observer, summary) {
            let (request_us, reply_us) = (micros(first_byte_at), reply_at.map(micros));
            observer(&Trace { request_us, reply_us, summary, broke_silence, truth });
        }
        sent
    }
}

fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

fn sleep_until(deadline: Duration) {
    // A sleep overruns by about this much, so the last moment is spent awake.
    const WAKING: Duration = Duration::from_micros(150);
    if let Some(span) = deadline.checked_sub(now() + WAKING) {
        std::thread::sleep(span);
    }
    while now() < deadline {
        std::hint::spin_loop();
    }
}
