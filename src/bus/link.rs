//! An open port or connection: silences, timeouts and the guard around each exchange.

use std::io;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::exchange::{Exchange, Fault, Noise, Outcome, Wire};
use super::guard::{Framing, Guard, Verdict};
use super::mailbox::Protocol;
use super::port::Port;
use super::timer::GapTimer;
use crate::common::clock::Stamp;
use crate::config::{BusConfig, Endpoint};

/// The `tracing` target of the frame trace.
pub const FRAMES: &str = "frames";
/// Longer than the pauses of USB adapters, which hand bytes over every 16 ms.
const PAUSE: Duration = Duration::from_millis(40);
/// Holds any datagram whole.
const MAX_READ: usize = 1500;

pub struct Link {
    protocol: Protocol,
    line: Line,
}

struct Line {
    name: String,
    port: Port,
    is_serial: bool,
    guard: Guard,
    frame_gap: Duration,
    timer: GapTimer,
    last_byte: Instant,
    sent: Instant,
}

pub fn framing(bus: &BusConfig) -> Framing {
    if matches!(bus.endpoint, Endpoint::Tcp(_)) { Framing::Tcp } else { Framing::Rtu }
}

fn guard(bus: &BusConfig) -> Guard {
    match bus.endpoint {
        // A reply that the last connection left behind is then unlikely to have the right number.
        Endpoint::Solarman(_) => Guard::solarman(bus.logger_serial, fastrand::u8(..)),
        Endpoint::Udp(_) => Guard::udp(),
        _ => Guard::new(framing(bus)),
    }
}

impl Link {
    /// The error says what to try.
    pub async fn open(bus: &BusConfig) -> Result<Self, String> {
        let mut link = Self::over(Port::open(bus).await?, bus);
        if link.line.is_serial {
            link.line.timer = GapTimer::precise();
        }
        Ok(link)
    }

    pub fn over(port: Port, bus: &BusConfig) -> Self {
        // A gateway keeps the silence on its own line.
        let is_serial = matches!(bus.endpoint, Endpoint::Serial(_));
        let line = Line {
            name: bus.name.clone(),
            port,
            is_serial,
            guard: guard(bus),
            frame_gap: if is_serial { Wire::of(bus).frame_gap } else { Duration::ZERO },
            timer: GapTimer::default(),
            last_byte: Instant::now(),
            sent: Instant::now(),
        };
        Self { protocol: Protocol::new(framing(bus)), line }
    }

    /// Frees the port or the device's one client slot, ahead of opening it again.
    pub fn close(&mut self) {
        self.line.port = Port::Stream(Box::new(tokio::io::empty()));
    }

    /// Closes it on another thread, since a port waits for its unsent bytes.
    pub async fn shut(self) {
        let port = self.line.port;
        spawn_blocking(move || drop(port)).await.ok();
    }

    /// After [`Fault::Disconnected`], drop the link at once: a replugged adapter only gets its
    /// old name back once the port is closed.
    pub async fn exchange(&mut self, exchange: &Exchange) -> Outcome {
        let line = &mut self.line;
        let carry = async |request: Vec<u8>| line.carry(&request, exchange).await;
        let result = self.protocol.call(exchange.unit, &exchange.request, carry).await;
        let at = Stamp { mono: Instant::now().into_std(), ..Stamp::now() };
        Outcome { result, noise: self.line.guard.noise, sent: self.line.sent.into_std(), at }
    }
}

impl Line {
    async fn carry(&mut self, request: &[u8], exchange: &Exchange) -> Result<Vec<u8>, Fault> {
        let reply = self.ask(request, exchange).await;
        reply.map_err(|fault| self.give_up(request, fault))
    }

    async fn ask(&mut self, request: &[u8], exchange: &Exchange) -> Result<Vec<u8>, Fault> {
        self.guard.noise = Noise::default();
        self.await_silence(exchange.silence.max(self.frame_gap)).await?;
        self.guard.begin();
        self.guard.noise.late_reply |= self.port.renew().await.map_err(lost)?;
        self.sent = Instant::now();
        let deadline = self.sent + exchange.timeout;
        self.acknowledge(deadline).await?;
        self.send_request(request, deadline).await?;
        self.await_reply(request, deadline).await
    }

    /// The fault to report, which is the true cause where the bytes have shown it.
    fn give_up(&mut self, request: &[u8], fault: Fault) -> Fault {
        let is_in_step = self.guard.abandon(request);
        let other_protocol = self.guard.other_protocol().filter(|_| !self.is_serial);
        match other_protocol.or(self.guard.noise.clue) {
            Some(clue) if clue.is_about_protocol() => {
                // What else was noted comes of the same cause, and would give false hints.
                self.guard.noise = Noise { clue: Some(clue), ..Noise::default() };
                Fault::Disconnected(clue.to_string())
            }
            _ if is_in_step || matches!(fault, Fault::Disconnected(_)) => fault,
            _ => out_of_step(),
        }
    }

    async fn send_request(&mut self, request: &[u8], deadline: Instant) -> Result<(), Fault> {
        let bytes = self.guard.wrap(request);
        self.send(&bytes, deadline).await
    }

    async fn acknowledge(&mut self, deadline: Instant) -> Result<(), Fault> {
        let bytes = self.guard.acknowledgements((Stamp::now().unix_us / 1_000_000) as u32);
        if bytes.is_empty() { Ok(()) } else { self.send(&bytes, deadline).await }
    }

    async fn send(&mut self, bytes: &[u8], deadline: Instant) -> Result<(), Fault> {
        self.trace('>', bytes);
        match timeout_at(deadline, self.port.send(bytes)).await {
            Ok(sent) => sent.map_err(lost),
            Err(_) => Err(lost(io::ErrorKind::TimedOut.into())),
        }
    }

    /// Gives up on a line that never falls silent; the exchange then fails by itself.
    async fn await_silence(&mut self, silence: Duration) -> Result<(), Fault> {
        const MAX_WAITS: usize = 40;
        for _ in 0..MAX_WAITS {
            self.timer.sleep_until(self.last_byte + silence).await;
            match tokio::task::unconstrained(self.receive()).now_or_never() {
                Some(received) => received?,
                None => break,
            }
        }
        Ok(())
    }

    async fn await_reply(&mut self, request: &[u8], deadline: Instant) -> Result<Vec<u8>, Fault> {
        let (mut fault, mut patience) = (Fault::Timeout, deadline);
        let mut reply_began = false;
        loop {
            let previous_byte = self.last_byte;
            match timeout_at(patience, self.receive()).await {
                Ok(received) => received?,
                Err(_) => return Err(fault),
            }
            self.guard.noise.split |= reply_began && self.last_byte - previous_byte > PAUSE;
            let verdict = self.guard.judge(request);
            // A connection that has broken shows at the next read, and a reply in hand still counts.
            self.acknowledge(deadline).await.ok();
            (fault, patience) = match verdict {
                Verdict::Reply(reply) => return Ok(reply),
                Verdict::OutOfStep => return Err(out_of_step()),
                Verdict::Failed(fault) => return Err(fault),
                Verdict::SendAgain => {
                    self.send_request(request, deadline).await?;
                    (fault, patience, reply_began) = (Fault::Timeout, deadline, false);
                    continue;
                }
                Verdict::Waiting(fault) => (fault, deadline),
                Verdict::Damaged(fault) => (fault, deadline.min(self.last_byte + PAUSE)),
            };
            if self.last_byte > deadline {
                return Err(fault);
            }
            reply_began =
                self.guard.holds_bytes() && !self.guard.noise.echo && !self.guard.noise.late_reply;
        }
    }

    async fn receive(&mut self) -> Result<(), Fault> {
        let mut bytes = [0; MAX_READ];
        let length = self.port.receive(&mut bytes).await.map_err(lost)?;
        if length == 0 {
            return Err(Fault::Disconnected(
                "the other end closed, or the adapter was unplugged".to_owned(),
            ));
        }
        self.last_byte = Instant::now();
        self.trace('<', &bytes[..length]);
        self.guard.push(&bytes[..length]);
        Ok(())
    }

    fn trace(&self, direction: char, bytes: &[u8]) {
        let hex = || bytes.iter().map(|byte| format!(" {byte:02X}")).collect::<String>();
        tracing::trace!(target: FRAMES, "{} {direction}{}", self.name, hex());
    }
}

fn lost(error: io::Error) -> Fault {
    Fault::Disconnected(format!("the connection broke: {error}"))
}

fn out_of_step() -> Fault {
    Fault::Disconnected(
        "a reply was cut short, or is not Modbus TCP; if this lasts, check the gateway's mode, or try `rtu_over_tcp`".to_owned(),
    )
}
