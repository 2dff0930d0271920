//! A line behind a TCP port, with a thread for each client.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::frame::Framing;
use super::line::Line;

const MAX_CLIENTS: usize = 32;
/// A client that takes no replies is dropped, because it would hold the line.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// Starts to serve, and gives the address: port 0 picks a free one.
pub fn listen(line: &Arc<Line>, address: SocketAddr, framing: Framing) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    let address = listener.local_addr()?;
    let line = Arc::clone(line);
    thread::Builder::new().name("sim-listen".into()).spawn(move || {
        let mut clients: Vec<thread::JoinHandle<_>> = Vec::new();
        for stream in listener.incoming() {
            clients.retain(|client| !client.is_finished());
            match stream {
                Ok(stream) if clients.len() < MAX_CLIENTS => {
                    let line = Arc::clone(&line);
                    let builder = thread::Builder::new().name("sim-client".into());
                    clients.extend(builder.spawn(move || serve(&line, stream, framing)));
                }
                Ok(_) => {}
                // Out of file descriptors, most likely: do not spin.
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    })?;
    Ok(address)
}

fn serve(line: &Line, stream: TcpStream, framing: Framing) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    line.serve(stream, framing)
}
