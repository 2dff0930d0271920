//! The real link and scheduler against a device behind a line with every known fault, in virtual
//! time. Each register holds a value made of its address and of when it was read, so a value under
//! the wrong name, a torn one and an old one all show.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep, sleep_until};

use super::guard::with_crc;
use super::port::Port;
use super::{Fault, Link, Next, Notice, Polls, Scheduler, Trouble};
use crate::common::lock;
use crate::common::point::Value;
use crate::config::{Config, DeviceConfig};
use crate::profile::{Decoded, from_text};

/// Many blocks of one length, which is what makes RTU replies look alike.
fn profile() -> String {
    let signal = |index: u32| {
        format!(
            "s{index} = {{ address = {}, type = \"u32\", rate = \"fast\" }}\n",
            address_of(index as usize)
        )
    };
    format!(
        "kind = \"meter\"\n[modbus]\nmax_gap = 4\n[signals]\n{}",
        (0..24).map(signal).collect::<String>()
    )
}

fn address_of(signal: usize) -> u16 {
    (signal / 3 * 100 + signal % 3 * 2) as u16
}

/// The high word tells the unit and address, and the low word the request.
fn word(unit: u8, address: u16, request: u16) -> u16 {
    if address.is_multiple_of(2) { address + 1000 * u16::from(unit) } else { request }
}

/// How a server frames its replies.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Server {
    Rtu,
    Tcp,
    /// A Modbus TCP server with one bad habit, on top of the line's faults.
    Sloppy(Habit),
    Solarman,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    AlwaysSix,
    LengthOff(i8),
    Padding,
    LatePadding,
    TrailingCrc,
    ProtocolId,
    Unit(u8),
}

const HABITS: [Habit; 12] = [
    Habit::AlwaysSix,
    Habit::LengthOff(-2),
    Habit::LengthOff(-1),
    Habit::LengthOff(1),
    Habit::LengthOff(2),
    Habit::LengthOff(6),
    Habit::Padding,
    Habit::LatePadding,
    Habit::TrailingCrc,
    Habit::ProtocolId,
    Habit::Unit(0),
    Habit::Unit(255),
];

impl Server {
    fn is_tcp(self) -> bool {
        matches!(self, Self::Tcp | Self::Sloppy(_))
    }

    /// A read's length, and where its unit id is.
    fn request_layout(self) -> (usize, usize) {
        match self {
            Self::Rtu => (8, 0),
            Self::Tcp | Self::Sloppy(_) => (12, 6),
            Self::Solarman => (36, 26),
        }
    }
}

fn sloppy_frame(habit: Habit, mut frame: Vec<u8>) -> Vec<u8> {
    match habit {
        Habit::AlwaysSix => frame[5] = 6,
        Habit::LengthOff(by) => frame[5] = frame[5].wrapping_add_signed(by),
        Habit::Padding => frame.extend([0; 40]),
        Habit::LatePadding => {}
        Habit::TrailingCrc => frame = with_crc(&frame),
        Habit::ProtocolId => frame[2..4].copy_from_slice(&[0x12, 0x34]),
        Habit::Unit(unit) => frame[6] = unit,
    }
    frame
}

fn stick_frame(sequence: u8, rtu: &[u8]) -> Vec<u8> {
    let header = [14 + rtu.len() as u8, 0, 0x10, 0x15, sequence, 0, 1, 2, 3, 4, 2, 1];
    let summed = [&header[..], &[0; 12], rtu].concat();
    let sum = summed.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
    [&[0xA5][..], &summed, &[sum, 0x15]].concat()
}

struct FaultInjector {
    rng: fastrand::Rng,
    server: Server,
    echoes: bool,
    /// The number of the last request that reached each unit.
    requests: HashMap<u8, u16>,
}

impl FaultInjector {
    fn frame(&self, request: &[u8], body: &[u8]) -> Vec<u8> {
        let tcp = || [&request[..4], &[0, body.len() as u8], body].concat();
        match self.server {
            Server::Rtu => with_crc(body),
            Server::Tcp => tcp(),
            Server::Sloppy(habit) => sloppy_frame(habit, tcp()),
            Server::Solarman => stick_frame(request[5], &with_crc(body)),
        }
    }

    /// The bytes to send, each piece after a delay.
    fn answer(&mut self, request: &[u8]) -> Vec<(u64, Vec<u8>)> {
        let &[unit, function, high, low, _, count, ..] = &request[self.server.request_layout().1..]
        else {
            panic!()
        };
        let number = self.requests.entry(unit).or_default();
        *number = number.wrapping_add(1);
        let (first, number, fault) = (u16::from_be_bytes([high, low]), *number, self.rng.u8(..120));
        let count = if fault == 0 { count + 1 } else { count };
        let words = (first..first + u16::from(count))
            .flat_map(|address| word(unit, address, number).to_be_bytes());
        let mut reply = self.frame(
            request,
            &[unit, function, 2 * count].into_iter().chain(words).collect::<Vec<_>>(),
        );
        let (junk, cut) = (
            (0..self.rng.usize(1..31)).map(|_| self.rng.u8(..)).collect::<Vec<_>>(),
            self.rng.usize(1..reply.len()),
        );
        let late_ms = self.rng.u64(200..4000);
        self.echoes ^= self.server == Server::Rtu && self.rng.u16(..500) == 0;
        let pieces = match fault {
            1 => Vec::new(),
            2 | 3 => vec![(late_ms, reply)],
            4 => vec![(late_ms, self.frame(request, &[unit, function | 0x80, 6]))],
            5 => vec![(20, self.frame(request, &[unit, function | 0x80, 6]))],
            6 | 7 => {
                vec![(20, reply[..cut].to_vec()), (self.rng.u64(1..80), reply[cut..].to_vec())]
            }
            8 => vec![(20, reply[..cut].to_vec()), (late_ms, reply[cut..].to_vec())],
            9 | 10 => vec![(5, junk), (15, reply)],
            11 => vec![(20, [reply, junk].concat())],
            12 => vec![(20, reply[..cut].to_vec())],
            // TCP's own checksum keeps flipped bits from it.
            13 | 14 if !self.server.is_tcp() => {
                reply[cut] ^= self.rng.u8(1..);
                vec![(20, reply)]
            }
            15..60 if self.server == Server::Sloppy(Habit::LatePadding) => {
                vec![(20, reply), (self.rng.u64(1..30), junk)]
            }
            _ => vec![(20, reply)],
        };
        self.echoes.then(|| (0, request.to_vec())).into_iter().chain(pieces).collect()
    }
}

/// A device works through its requests in order. A gateway's late reply can also overtake.
async fn device(stream: DuplexStream, injector: Arc<Mutex<FaultInjector>>) {
    let (mut reader, writer) = tokio::io::split(stream);
    let writer = Arc::new(tokio::sync::Mutex::new(writer));
    let server = lock(&injector).server;
    let mut request = vec![0; server.request_layout().0];
    while reader.read_exact(&mut request).await.is_ok() {
        let pieces = lock(&injector).answer(&request);
        let overtakes = pieces.len() == 1 && lock(&injector).rng.bool();
        let writer = writer.clone();
        let send = async move {
            let mut turn = None;
            for (delay_ms, bytes) in pieces {
                sleep(Duration::from_millis(delay_ms)).await;
                // On TCP, one frame is never sent into the middle of another.
                if turn.is_none() {
                    turn = Some(writer.lock().await);
                }
                turn.as_mut().unwrap().write_all(&bytes).await.ok();
                turn.take_if(|_| server == Server::Rtu);
            }
        };
        if overtakes { drop(tokio::spawn(send)) } else { send.await }
    }
}

async fn survive(server: Server, seed: u64, exchanges: usize) -> [u64; Trouble::NAMES.len()] {
    let endpoint = match server {
        Server::Rtu => "serial = 'line'",
        Server::Tcp | Server::Sloppy(_) => "tcp = 'gateway'",
        Server::Solarman => "solarman = 'stick'",
    };
    let config = Config::from_text(&format!("bus.main = {{ {endpoint}, timeout = \"300ms\" }}"));
    let (bus, now) = (&config.buses[0], || Instant::now().into_std());
    let profile = Arc::new(from_text(&profile()).unwrap());
    let device_at = |unit: u8| {
        (usize::from(unit), DeviceConfig { unit, ..DeviceConfig::new("meter", 0, profile.clone()) })
    };
    let mut scheduler = Scheduler::new(bus, [1, 2].map(device_at).into_iter(), now());
    for station in &mut scheduler.stations {
        station.polls = Polls::new(
            &station.config,
            |_, _| Some(super::Pace { period: Duration::ZERO, goes_first: false }),
            now(),
        );
    }
    let injector = Arc::new(Mutex::new(FaultInjector {
        rng: fastrand::Rng::with_seed(seed),
        server,
        echoes: false,
        requests: HashMap::new(),
    }));
    let connect = || {
        let (near, far) = tokio::io::duplex(1 << 16);
        (Link::over(Port::Stream(Box::new(near)), bus), tokio::spawn(device(far, injector.clone())))
    };
    let ((mut link, mut peer), mut sent, mut values) = (connect(), 0, 0);
    while sent < exchanges {
        let exchange = match scheduler.next(now()) {
            Next::Send(exchange) => exchange,
            Next::Idle(until) => {
                sleep_until(until.unwrap().into()).await;
                continue;
            }
        };
        let heard_before = lock(&injector).requests.get(&exchange.unit).copied();
        let outcome = link.exchange(&exchange).await;
        if matches!(outcome.result, Err(Fault::Disconnected(_))) {
            peer.abort();
            (link, peer) = connect();
        }
        scheduler.complete(outcome);
        sent += 1;
        for notice in scheduler.notices.drain(..) {
            let Notice::Read { device, values: read, .. } = notice else { continue };
            let latest = lock(&injector).requests[&(device as u8)];
            assert_ne!(Some(latest), heard_before, "an old reply was taken in exchange {sent}");
            for (signal, decoded) in
                read.into_iter().filter(|(_, decoded)| *decoded != Decoded::Missing)
            {
                let expected = u32::from(word(device as u8, address_of(signal), latest)) << 16
                    | u32::from(latest);
                assert_eq!(
                    decoded,
                    Decoded::Value(Value::Number(expected.into())),
                    "in exchange {sent}"
                );
                values += 1;
            }
        }
    }
    assert!(values > exchanges * 3 / 2, "only {values} values came through");
    scheduler.stations[0].health.errors
}

#[tokio::test(start_paused = true)]
async fn no_wrong_value_comes_of_100_000_rtu_exchanges_with_mixed_faults() {
    let errors = survive(Server::Rtu, 7, 100_000).await;
    let unseen: Vec<_> = Trouble::NAMES
        .iter()
        .zip(errors)
        .filter(|(_, count)| *count == 0)
        .map(|(name, _)| *name)
        .collect();
    assert_eq!(unseen, ["disconnect", "implausible", "protocol"]);
}

#[tokio::test(start_paused = true)]
async fn no_wrong_value_comes_of_tcp_exchanges_with_mixed_faults() {
    let errors = survive(Server::Tcp, 7, 20_000).await;
    assert!(errors[Trouble::LateReply as usize] > 0 && errors[Trouble::Disconnect as usize] > 0);
}

#[tokio::test(start_paused = true)]
async fn no_wrong_value_comes_of_sloppy_tcp_servers_with_mixed_faults() {
    for (seed, habit) in HABITS.into_iter().enumerate() {
        println!("{habit:?}");
        let errors = survive(Server::Sloppy(habit), seed as u64, 5000).await;
        assert!(errors[Trouble::LateReply as usize] > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn no_wrong_value_comes_of_a_solarman_stick_with_mixed_faults() {
    let errors = survive(Server::Solarman, 7, 20_000).await;
    assert!(errors[Trouble::LateReply as usize] > 0 && errors[Trouble::Crc as usize] > 0);
    assert_eq!(errors[Trouble::Disconnect as usize], 0);
}

#[tokio::test(start_paused = true)]
#[ignore = "takes a while"]
async fn long_run_of_faulty_exchanges() {
    for seed in 0..30 {
        println!("seed {seed}");
        survive(Server::Rtu, seed, 100_000).await;
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "takes a while"]
async fn long_run_of_faulty_network_exchanges() {
    let servers = HABITS.map(Server::Sloppy).into_iter().chain([Server::Tcp, Server::Solarman]);
    for (seed, server) in (100..156).zip(servers.cycle()) {
        println!("seed {seed}, {server:?}");
        survive(server, seed, 10_000).await;
    }
}
