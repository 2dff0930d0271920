//! A second address for a TCP server, whose connections can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct Relay {
    pub address: String,
    clients: Arc<Mutex<Vec<TcpStream>>>,
    is_closed: Arc<AtomicBool>,
    fatal_address: Arc<AtomicU16>,
}

impl Relay {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap().to_string(),
            clients: Arc::default(),
            is_closed: Arc::default(),
            fatal_address: Arc::default(),
        };
        let (server, clients) = (server.to_owned(), relay.clients.clone());
        let (is_closed, fatal_address) = (relay.is_closed.clone(), relay.fatal_address.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let Ok(server) = TcpStream::connect(&server) else { return };
                clients.lock().unwrap().push(client.try_clone().unwrap());
                carry(
                    client.try_clone().unwrap(),
                    server.try_clone().unwrap(),
                    fatal_address.clone(),
                );
                carry(server, client, Arc::default());
            }
        });
        relay
    }

    /// No connection is taken any more.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// From now on, a Modbus TCP write of several registers from here ends its connection.
    pub fn hang_up_at_writes_to(&self, address: u16) {
        self.fatal_address.store(address, Relaxed);
    }

    /// The next connection is taken at once.
    pub fn cut(&self) {
        for client in self.clients.lock().unwrap().drain(..) {
            client.shutdown(Shutdown::Both).ok();
        }
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, fatal_address: Arc<AtomicU16>) {
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut frame = [0; 4096];
        while let Ok(length @ 1..) = from.read(&mut frame) {
            let address = fatal_address.load(Relaxed);
            let is_fatal = address != 0 && frame[7] == 16 && frame[8..10] == address.to_be_bytes();
            if is_fatal || to.write_all(&frame[..length]).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Both).ok();
    });
}
