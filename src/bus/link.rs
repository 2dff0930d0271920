//! An open port or connection: silences, timeouts and the guard around each exchange.

use std::io;
use std::path::Path;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout, timeout_at};

use super::exchange::{Exchange, Fault, Outcome, Wire};
use super::guard::{Framing, Guard, Verdict};
use super::mailbox::Protocol;
use super::timer::GapTimer;
use crate::common::clock::Stamp;
use crate::config::bus::Parity;
use crate::config::{BusConfig, Endpoint};

/// The `tracing` target of the frame trace.
pub const FRAMES: &str = "frames";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than the pauses of USB adapters, which hand bytes over every 16 ms.
const PAUSE: Duration = Duration::from_millis(40);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Link {
    protocol: Protocol,
    line: Line,
}

struct Line {
    name: String,
    stream: Box<dyn Stream>,
    guard: Guard,
    frame_gap: Duration,
    timer: GapTimer,
    last_byte: Instant,
    sent: Instant,
}

pub fn framing(bus: &BusConfig) -> Framing {
    if matches!(bus.endpoint, Endpoint::Tcp(_)) { Framing::Tcp } else { Framing::Rtu }
}

impl Link {
    /// The error says what to try.
    pub async fn open(bus: &BusConfig) -> Result<Self, String> {
        let (stream, timer): (Box<dyn Stream>, _) = match &bus.endpoint {
            Endpoint::Serial(path) => {
                // A USB adapter that hangs can take seconds to open, and the other buses go on.
                let (path, bus) = (path.clone(), bus.clone());
                let opened = spawn_blocking(move || open_serial(&path, &bus)).await;
                (Box::new(opened.map_err(|error| error.to_string())??), GapTimer::precise())
            }
            Endpoint::Tcp(address) | Endpoint::RtuOverTcp(address) => {
                (Box::new(connect(address).await?), GapTimer::default())
            }
        };
        let mut link = Self::over(stream, bus);
        link.line.timer = timer;
        Ok(link)
    }

    pub fn over(stream: Box<dyn Stream>, bus: &BusConfig) -> Self {
        // A gateway keeps the silence on its own line.
        let is_serial = matches!(bus.endpoint, Endpoint::Serial(_));
        let line = Line {
            name: bus.name.clone(),
            stream,
            guard: Guard::new(framing(bus)),
            frame_gap: if is_serial { Wire::of(bus).frame_gap } else { Duration::ZERO },
            timer: GapTimer::default(),
            last_byte: Instant::now(),
            sent: Instant::now(),
        };
        Self { protocol: Protocol::new(framing(bus)), line }
    }

    /// Frees the port or the device's one client slot, ahead of opening it again.
    pub fn close(&mut self) {
        self.line.stream = Box::new(tokio::io::empty());
    }

    /// Closes it on another thread, since a port waits for its unsent bytes.
    pub async fn shut(self) {
        let stream = self.line.stream;
        spawn_blocking(move || drop(stream)).await.ok();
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
        self.await_silence(exchange.silence.max(self.frame_gap)).await?;
        self.guard.begin();
        self.sent = Instant::now();
        let deadline = self.sent + exchange.timeout;
        self.trace('>', request);
        match timeout_at(deadline, self.stream.write_all(request)).await {
            Ok(written) => written.map_err(lost)?,
            Err(_) => return Err(lost(io::ErrorKind::TimedOut.into())),
        }
        let reply = self.await_reply(request, deadline).await;
        if reply.is_err() && !self.guard.abandon(request) {
            return Err(out_of_step());
        }
        reply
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
            (fault, patience) = match self.guard.judge(request) {
                Verdict::Reply(reply) => return Ok(reply),
                Verdict::OutOfStep => return Err(out_of_step()),
                Verdict::Waiting(fault) => (fault, deadline),
                Verdict::Damaged(fault) => (fault, deadline.min(self.last_byte + PAUSE)),
            };
            if self.last_byte > deadline {
                return Err(fault);
            }
            reply_began = !self.guard.noise.echo && !self.guard.noise.late_reply;
        }
    }

    async fn receive(&mut self) -> Result<(), Fault> {
        let mut bytes = [0; 512];
        let length = self.stream.read(&mut bytes).await.map_err(lost)?;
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
        "the reply is not whole Modbus TCP; if this lasts, try `rtu_over_tcp`".to_owned(),
    )
}

fn open_serial(path: &Path, bus: &BusConfig) -> Result<tokio_serial::SerialStream, String> {
    use tokio_serial::{ErrorKind, SerialPortBuilderExt, StopBits};
    let parity = match bus.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if bus.stop_bits == 2 { StopBits::Two } else { StopBits::One };
    let port = tokio_serial::new(path.to_string_lossy(), bus.baud.unwrap_or(9600));
    port.parity(parity).stop_bits(stop_bits).open_native_async().map_err(|error| {
        let hint = match error.kind() {
            _ if !path.exists() => {
                "check that the adapter is plugged in, and look in /dev/serial/by-id"
            }
            ErrorKind::Io(io::ErrorKind::PermissionDenied) => {
                "add this user to the port's group, usually `dialout`"
            }
            ErrorKind::NoDevice => "another program may have the port open",
            _ => "check that it is a serial port",
        };
        format!("cannot open {}: {error}; {hint}", path.display())
    })
}

async fn connect(address: &str) -> Result<TcpStream, String> {
    let connected = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
    let stream = connected.unwrap_or_else(|elapsed| Err(elapsed.into()));
    stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream)).map_err(|error| {
        format!("cannot connect to {address}: {error}; check the address, and that no other client holds the device")
    })
}
