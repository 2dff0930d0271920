//! A real mosquitto, and its own clients to watch and command it with.

use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Folder, Process, free_port, installed, wait_for, wait_until};

pub const PASSWORD: &str = "s3cret-w0rd";

pub struct Broker {
    /// Open to anyone.
    pub port: u16,
    /// Wants TLS and a password, once [`Self::secure`] is called.
    pub tls_port: u16,
    pub folder: Folder,
    process: Option<Process>,
}

impl Broker {
    /// Not started yet. `None` where mosquitto is missing.
    pub fn new() -> Option<Self> {
        let broker =
            Self { port: free_port(), tls_port: free_port(), folder: Folder::new(), process: None };
        broker.configure("");
        (installed("mosquitto") && installed("mosquitto_sub")).then_some(broker)
    }

    pub fn running() -> Option<Self> {
        let mut broker = Self::new()?;
        broker.start();
        Some(broker)
    }

    /// Started as root, mosquitto would become a user who cannot read the scratch folder.
    fn configure(&self, more: &str) {
        let open = format!("listener {} 127.0.0.1\nallow_anonymous true\n", self.port);
        self.folder.write("conf", format!("per_listener_settings true\nuser root\n{more}{open}"));
    }

    /// Makes the authorities `ca.pem`, which signs for `localhost`, and `stranger.pem`.
    pub fn secure(&self) {
        let certify = |name: &str, rest: &str| {
            let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
            let files = format!("-keyout {name}.key -out {name}.pem");
            self.tool(&format!("openssl req -x509 {key} {files} -subj /CN={name} {rest}"));
        };
        certify("ca", "");
        certify("stranger", "");
        let leaf = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
        certify("server", &format!("-CA ca.pem -CAkey ca.key {leaf}"));
        self.tool(&format!("mosquitto_passwd -b -c passwords owner {PASSWORD}"));
        let files = "certfile server.pem\nkeyfile server.key\npassword_file passwords";
        self.configure(&format!("listener {} 127.0.0.1\n{files}\n", self.tls_port));
    }

    fn tool(&self, line: &str) {
        let words: Vec<_> = line.split_whitespace().collect();
        let output = self.command(words[0]).args(&words[1..]).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path(""));
        command
    }

    pub fn start(&mut self) {
        self.process = Some(Process::start(self.command("mosquitto").args(["-c", "conf"])));
        wait_until("mosquitto", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    pub fn kill(&mut self) {
        self.process.take().unwrap().stop(Signal::KILL);
    }

    pub fn log(&self) -> String {
        self.process.as_ref().unwrap().stderr()
    }

    pub fn publish(&self, topic: &str, payload: &str) {
        self.publish_with("", topic, payload);
    }

    pub fn publish_with(&self, options: &str, topic: &str, payload: &str) {
        self.folder.write("payload", payload);
        let (port, body) = (self.port, if payload.is_empty() { "-n" } else { "-f payload" });
        self.tool(&format!(
            "mosquitto_pub -h 127.0.0.1 -p {port} -q 1 -t {topic} {body} {options}"
        ));
    }

    /// Returns once it hears everything.
    pub fn watch(&self) -> Watcher {
        let mut command = self.command("mosquitto_sub");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-t", "#", "-v"]);
        let watcher = Watcher { process: Process::start(&mut command), skipped: 0 };
        wait_until("the watcher to subscribe", || {
            self.publish("probe", "1");
            !watcher.all("probe").is_empty()
        });
        watcher
    }
}

pub struct Watcher {
    process: Process,
    skipped: usize,
}

impl Watcher {
    /// Topics and payloads, since the last [`Self::forget`].
    pub fn messages(&self) -> Vec<(String, String)> {
        let output = self.process.stdout();
        let lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let messages = lines.filter_map(|line| line.split_once(' ')).skip(self.skipped);
        messages.map(|(topic, payload)| (topic.to_owned(), payload.to_owned())).collect()
    }

    pub fn forget(&mut self) {
        self.skipped += self.messages().len();
    }

    /// The payloads on one topic. One that is not JSON is given as a string.
    pub fn all(&self, topic: &str) -> Vec<Value> {
        let payloads = self.messages().into_iter().filter(|(own, _)| own == topic);
        payloads.map(|(_, text)| serde_json::from_str(&text).unwrap_or(text.into())).collect()
    }

    #[track_caller]
    pub fn expect(&self, topic: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(topic, || self.all(topic).into_iter().find(&holds))
    }

    #[track_caller]
    pub fn expect_refusal(&self, words: &str) {
        self.expect("wattloop/home/error", |json| json["error"].as_str().unwrap().contains(words));
    }
}
