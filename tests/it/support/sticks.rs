//! WiFi sticks in front of a simulator that speaks RTU over TCP.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

pub const STICK_SERIAL: u32 = 2_900_000_001;

/// `None` if the inverter stays silent.
fn ask(inverter: &str, request: &[u8]) -> Option<Vec<u8>> {
    let mut line = TcpStream::connect(inverter).ok()?;
    line.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
    line.write_all(request).ok()?;
    let mut reply = vec![0; 3];
    line.read_exact(&mut reply).ok()?;
    let length = match reply[1] {
        3 | 4 => 5 + usize::from(reply[2]),
        6 | 16 => 8,
        _ => 5,
    };
    reply.resize(length, 0);
    line.read_exact(&mut reply[3..]).ok()?;
    Some(reply)
}

/// A Deye's stick: it wants its serial number, sends a heartbeat before each reply, and puts two
/// zeros behind the checksum.
pub struct Solarman {
    pub address: String,
    pub answered_heartbeats: Arc<AtomicUsize>,
}

impl Solarman {
    pub fn before(inverter: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let answered_heartbeats = Arc::<AtomicUsize>::default();
        let (inverter, answered) = (inverter.to_owned(), answered_heartbeats.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                serve(client, &inverter, &answered).ok();
            }
        });
        Self { address, answered_heartbeats }
    }
}

pub fn stick_frame(kind: u8, sequence: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = vec![0xA5];
    frame.extend((payload.len() as u16).to_le_bytes());
    frame.extend([0x10, kind, sequence, 0x6C]);
    frame.extend(STICK_SERIAL.to_le_bytes());
    frame.extend(payload);
    let sum: u32 = frame[1..].iter().map(|byte| u32::from(*byte)).sum();
    frame.extend([sum as u8, 0x15]);
    frame
}

fn serve(mut client: TcpStream, inverter: &str, answered: &AtomicUsize) -> io::Result<()> {
    loop {
        let mut header = [0; 11];
        client.read_exact(&mut header)?;
        let mut rest = vec![0; usize::from(u16::from_le_bytes([header[1], header[2]])) + 2];
        client.read_exact(&mut rest)?;
        if header[4] == 0x17 {
            answered.fetch_add(1, Relaxed);
            continue;
        }
        let content = if header[7..] == STICK_SERIAL.to_le_bytes() {
            let reply = ask(inverter, &rest[15..rest.len() - 2]);
            reply.map_or(vec![5, 0], |reply| [reply, vec![0, 0]].concat())
        } else {
            vec![6, 0]
        };
        let reply = stick_frame(0x15, header[5], &[&[2, 1][..], &[0; 12], &content].concat());
        client.write_all(&[stick_frame(0x47, header[5], &[0]), reply].concat())?;
    }
}

/// GoodWe's stick on a bad network: each reply comes in two datagrams, and once more just before
/// the next one. Gives its address.
pub fn udp_before(inverter: &str) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (address, inverter) = (socket.local_addr().unwrap().to_string(), inverter.to_owned());
    thread::spawn(move || {
        let (mut request, mut last) = ([0; 300], None::<(Vec<u8>, _)>);
        while let Ok((length, client)) = socket.recv_from(&mut request) {
            if let Some((copy, client)) = last.take() {
                socket.send_to(&copy, client).ok();
            }
            let Some(reply) = ask(&inverter, &request[..length]) else { continue };
            let reply = [vec![0xAA, 0x55], reply].concat();
            socket.send_to(&reply[..5], client).ok();
            socket.send_to(&reply[5..], client).ok();
            last = Some((reply, client));
        }
    });
    address
}
