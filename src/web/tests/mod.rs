//! The server on a real socket and a real journal, in front of a daemon that tests can set.

mod access;
mod answers;
mod limits;
mod stored;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use super::{Guard, Web, routes};
use crate::common::lock;
use crate::config::Config;
use crate::plugin::{Outlook, Plan};
use crate::status::{Change, Daemon, SignalStatus, Status};

const LONG: Duration = Duration::from_secs(90);
const HOLD: &str = r#"{"action": "hold", "duration_s": 60}"#;

#[derive(Default)]
struct Puppet {
    status: Mutex<Status>,
    status_calls: AtomicUsize,
    applied: Mutex<Vec<Change>>,
}

impl Daemon for Puppet {
    fn status(&self) -> Status {
        self.status_calls.fetch_add(1, SeqCst);
        lock(&self.status).clone()
    }

    fn signals(&self, _: &str) -> Option<Vec<SignalStatus>> {
        None
    }

    fn plan(&self) -> Option<(String, Plan)> {
        None
    }

    fn outlook(&self) -> Outlook {
        Outlook::default()
    }

    fn apply(&self, change: Change) -> Result<(), String> {
        if change == Change::Resume {
            return Err("nothing to resume".to_owned());
        }
        lock(&self.applied).push(change);
        Ok(())
    }
}

struct Server {
    web: Web,
    daemon: Arc<Puppet>,
    folder: TempDir,
}

struct Reply {
    code: u16,
    head: String,
    body: String,
}

impl Reply {
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

impl Server {
    fn new(site_file: &str) -> Self {
        Self::with_patience(site_file, 10 * LONG)
    }

    fn with_patience(site_file: &str, patience: Duration) -> Self {
        let (folder, daemon) = (TempDir::new().unwrap(), Arc::new(Puppet::default()));
        let config = Config { data_dir: folder.path().into(), ..Config::from_text(site_file) };
        let router = routes::router(&config, daemon.clone(), Guard::new(&config.web).unwrap());
        let web = Web::spawn(([127, 0, 0, 1], 0).into(), router.unwrap(), patience).unwrap();
        Self { web, daemon, folder }
    }

    fn open(&self, sent: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.web.address).unwrap();
        stream.set_read_timeout(Some(LONG)).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        stream
    }

    /// `line` is like "GET /". The given headers replace the usual ones.
    fn send(&self, line: &str, headers: &[&str], body: &str) -> Reply {
        let length = format!("Content-Length: {}", body.len());
        let is_free = |usual: &&str| !headers.iter().any(|given| given[..5] == usual[..5]);
        let usual = ["Host: localhost:8470", "Connection: close", &length];
        let all: Vec<_> =
            usual.into_iter().filter(is_free).chain(headers.iter().copied()).collect();
        let mut stream =
            self.open(&format!("{line} HTTP/1.1\r\n{}\r\n\r\n{body}", all.join("\r\n")));
        let (code, head) = read_head(&mut stream);
        let mut body = String::new();
        if !head.contains("text/event-stream") {
            // A refused request may be left unread, which resets the connection.
            stream.read_to_string(&mut body).ok();
        }
        Reply { code, head, body }
    }

    fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "")
    }

    fn hold(&self, headers: &[&str]) -> Reply {
        self.send("PUT /api/v1/override", headers, HOLD)
    }
}

fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let (mut read, mut byte) = (Vec::new(), [0]);
    while !read.ends_with(end.as_bytes()) {
        stream.read_exact(&mut byte).unwrap();
        read.extend(byte);
    }
    String::from_utf8(read).unwrap()
}

fn read_head(stream: &mut TcpStream) -> (u16, String) {
    let head = read_until(stream, "\r\n\r\n");
    (head[9..12].parse().unwrap(), head)
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let held = (0..1800).any(|_| holds() || (std::thread::sleep(LONG / 1800), false).1);
    assert!(held, "gave up waiting");
}
