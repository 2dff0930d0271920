//! A second address for a TCP server, whose connections can be cut.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{io, thread};

pub struct Relay {
    pub address: String,
    clients: Arc<Mutex<Vec<TcpStream>>>,
    is_closed: Arc<AtomicBool>,
}

impl Relay {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap().to_string(),
            clients: Arc::default(),
            is_closed: Arc::default(),
        };
        let (server, clients) = (server.to_owned(), relay.clients.clone());
        let is_closed = relay.is_closed.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let Ok(server) = TcpStream::connect(&server) else { return };
                clients.lock().unwrap().push(client.try_clone().unwrap());
                carry(client.try_clone().unwrap(), server.try_clone().unwrap());
                carry(server, client);
            }
        });
        relay
    }

    /// No connection is taken any more.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// The next connection is taken at once.
    pub fn cut(&self) {
        for client in self.clients.lock().unwrap().drain(..) {
            client.shutdown(Shutdown::Both).ok();
        }
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream) {
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        io::copy(&mut from, &mut to).ok();
        to.shutdown(Shutdown::Both).ok();
    });
}
