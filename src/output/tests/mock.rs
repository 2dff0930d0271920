//! A server that answers as the test tells it to, for what only InfluxDB 2 and 3 say.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::common::lock;

pub struct Request {
    /// The request line and the headers, in lower case.
    pub head: String,
    pub lines: Vec<String>,
}

type Script = Box<dyn FnMut(&Request) -> (u16, String) + Send>;

pub struct State {
    pub script: Script,
    /// Every request, with the status that it got.
    pub seen: Vec<(Request, u16)>,
}

pub struct Mock {
    pub url: String,
    state: Arc<Mutex<State>>,
}

pub fn accept(_: &Request) -> (u16, String) {
    (204, String::new())
}

impl Mock {
    pub fn new(script: impl FnMut(&Request) -> (u16, String) + Send + 'static) -> Self {
        let state = Arc::new(Mutex::new(State { script: Box::new(script), seen: Vec::new() }));
        let shared = state.clone();
        let url = serve(move |head, body| {
            let mut text = String::new();
            flate2::read::GzDecoder::new(body).read_to_string(&mut text).unwrap();
            let request = Request { head, lines: text.lines().map(str::to_owned).collect() };
            let mut state = lock(&shared);
            let (status, answer) = (state.script)(&request);
            state.seen.push((request, status));
            (status, answer)
        });
        Self { url, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The `site` lines that it accepted, in order.
    pub fn stored(&self) -> Vec<String> {
        let state = self.state();
        let accepted = state.seen.iter().filter(|(_, status)| *status == 204);
        let lines = accepted.flat_map(|(request, _)| &request.lines);
        lines.filter(|line| line.starts_with("site,")).cloned().collect()
    }
}

/// Gives the address.
pub fn serve(mut answer: impl FnMut(String, &[u8]) -> (u16, String) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut stream = BufReader::new(stream);
            while let Some((head, body)) = read_request(&mut stream) {
                let (status, text) = answer(head, &body);
                let reply =
                    format!("HTTP/1.1 {status} -\r\ncontent-length: {}\r\n\r\n{text}", text.len());
                stream.get_mut().write_all(reply.as_bytes()).ok();
            }
        }
    });
    url
}

fn read_request(stream: &mut BufReader<TcpStream>) -> Option<(String, Vec<u8>)> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        stream.read_line(&mut head).ok().filter(|read| *read > 0)?;
    }
    let head = head.to_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "))?;
    let mut body = vec![0; length.parse().ok()?];
    stream.read_exact(&mut body).ok()?;
    Some((head, body))
}
