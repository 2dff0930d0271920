//! Opening what carries a bus's bytes: a serial port, a TCP connection or UDP sockets.

use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::datagrams::Datagrams;
use crate::config::bus::Parity;
use crate::config::{BusConfig, Endpoint};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub enum Port {
    Stream(Box<dyn Stream>),
    Datagrams(Datagrams),
}

impl Port {
    /// The error says what to try.
    pub async fn open(bus: &BusConfig) -> Result<Self, String> {
        match &bus.endpoint {
            Endpoint::Serial(path) => {
                // A USB adapter that hangs can take seconds to open, and the other buses go on.
                let (path, bus) = (path.clone(), bus.clone());
                let opened = spawn_blocking(move || open_serial(&path, &bus)).await;
                Ok(Self::Stream(Box::new(opened.map_err(|error| error.to_string())??)))
            }
            Endpoint::Tcp(address)
            | Endpoint::RtuOverTcp(address)
            | Endpoint::Solarman(address) => Ok(Self::Stream(Box::new(connect(address).await?))),
            Endpoint::Udp(address) => {
                let opened = timeout(CONNECT_TIMEOUT, Datagrams::open(address)).await;
                let opened = opened.unwrap_or_else(|elapsed| Err(elapsed.into()));
                opened
                    .map(Self::Datagrams)
                    .map_err(|error| format!("cannot reach {address}: {error}; check the address"))
            }
        }
    }

    /// Call before each request. True if an earlier one's reply came and was never read.
    pub async fn renew(&mut self) -> io::Result<bool> {
        match self {
            Self::Stream(_) => Ok(false),
            Self::Datagrams(datagrams) => datagrams.renew().await,
        }
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Stream(stream) => stream.write_all(bytes).await,
            Self::Datagrams(datagrams) => datagrams.send(bytes).await,
        }
    }

    /// Gives 0 only when the other end has closed.
    pub async fn receive(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Stream(stream) => stream.read(bytes).await,
            Self::Datagrams(datagrams) => datagrams.receive(bytes).await,
        }
    }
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
