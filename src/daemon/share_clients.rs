//! Who is connected to the share port. When it is full, the quietest client makes room, so idle
//! sockets cannot lock the others out.

use std::io;
use std::net::Shutdown;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use socket2::{SockRef, Socket};
use tokio::net::TcpStream;

use crate::common::lock;

pub const MAX_CLIENTS: usize = 16;

/// The oldest connection first.
#[derive(Default)]
pub struct Clients(Mutex<Vec<Weak<Place>>>);

/// Is given up when dropped.
pub struct Place {
    /// A second handle on the connection, to end it by.
    socket: Socket,
    last_request: Mutex<Option<Instant>>,
}

impl Place {
    pub fn note_request(&self) {
        *lock(&self.last_request) = Some(Instant::now());
    }
}

impl Clients {
    pub fn admit(&self, stream: &TcpStream) -> io::Result<Arc<Place>> {
        let socket = SockRef::from(stream).try_clone()?;
        let place = Arc::new(Place { socket, last_request: Mutex::default() });
        let mut known = lock(&self.0);
        let mut places: Vec<_> = known.iter().filter_map(Weak::upgrade).collect();
        // One that has never asked goes first, so a burst of connections drops no working client.
        let quietest = (0..places.len()).min_by_key(|index| *lock(&places[*index].last_request));
        if places.len() >= MAX_CLIENTS
            && let Some(quietest) = quietest
        {
            places.remove(quietest).socket.shutdown(Shutdown::Both).ok();
        }
        *known = places.iter().chain([&place]).map(Arc::downgrade).collect();
        Ok(place)
    }
}
