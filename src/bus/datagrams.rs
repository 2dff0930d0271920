//! UDP with a socket for each request.
//!
//! A datagram has no transaction id, and may come late or twice. The port that it is sent to is
//! all that ties it to a request, so no two requests share one. That holds for answered requests
//! too: the copy of a reply looks just like the next reply of that length.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::{UdpSocket, lookup_host};

/// Used sockets stay open for this many requests, so the system cannot give their ports out again.
const RETIRED: usize = 32;

pub struct Datagrams {
    peer: SocketAddr,
    socket: UdpSocket,
    retired: VecDeque<UdpSocket>,
}

/// Connected, so that nobody else's datagrams reach it.
async fn socket_to(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(peer).await?;
    Ok(socket)
}

impl Datagrams {
    pub async fn open(address: &str) -> io::Result<Self> {
        // No handshake tells which of a name's addresses works, and the sticks have only IPv4.
        let peer = lookup_host(address).await?.min_by_key(SocketAddr::is_ipv6);
        let peer = peer.ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { peer, socket: socket_to(peer).await?, retired: VecDeque::new() })
    }

    /// Moves to a new port. True if something has come to an old one.
    pub async fn renew(&mut self) -> io::Result<bool> {
        let used = std::mem::replace(&mut self.socket, socket_to(self.peer).await?);
        self.retired.push_front(used);
        self.retired.truncate(RETIRED);
        let late = self.retired.iter().filter(|socket| socket.try_recv(&mut [0]).is_ok());
        Ok(late.count() > 0)
    }

    pub async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.socket.send(bytes).await.map(drop)
    }

    /// One datagram that is not empty.
    pub async fn receive(&self, bytes: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.socket.recv(bytes).await {
                Ok(0) => {}
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    let text = format!(
                        "nothing listens on UDP {}; check the address and the port",
                        self.peer
                    );
                    return Err(io::Error::new(error.kind(), text));
                }
                received => return received,
            }
        }
    }
}
