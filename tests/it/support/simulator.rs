//! A running `wattloop simulate`, and what it has seen.

use std::io::Write;
use std::path::Path;

use serde_json::Value;

use crate::support::{Folder, Process, wait_for};

pub struct Simulator {
    pub process: Process,
    /// `host:port`, or the absolute path of the pseudo-terminal.
    pub address: String,
    folder: Folder,
}

/// A write request, whether or not the device took it.
#[derive(Clone, Debug, PartialEq)]
pub struct Written {
    pub at_us: i64,
    pub unit: u8,
    pub address: u16,
    pub words: Vec<u16>,
}

impl Simulator {
    pub fn tcp(profile: &str, options: &[&str]) -> Self {
        Self::start(profile, ["--tcp", "127.0.0.1:0"], options)
    }

    pub fn rtu_over_tcp(profile: &str, options: &[&str]) -> Self {
        Self::start(profile, ["--rtu-over-tcp", "127.0.0.1:0"], options)
    }

    pub fn pty(profile: &str, options: &[&str]) -> Self {
        let mut simulator = Self::start(profile, ["--pty", "line"], options);
        simulator.address = simulator.folder.path("line").display().to_string();
        simulator
    }

    pub fn of_capture(file: &Path) -> Self {
        Self::serve(["--capture", file.to_str().unwrap()], ["--tcp", "127.0.0.1:0"], &[])
    }

    fn start(profile: &str, transport: [&str; 2], options: &[&str]) -> Self {
        Self::serve(["--profile", profile], transport, options)
    }

    fn serve(device: [&str; 2], transport: [&str; 2], options: &[&str]) -> Self {
        let folder = Folder::new();
        let command = ["simulate", "--trace", device[0], device[1]];
        let process = folder.start(&[&command[..], &transport, options].concat());
        let mut simulator = Self { process, address: String::new(), folder };
        simulator.address = wait_for("the simulator to listen", || {
            assert_eq!(simulator.process.child.try_wait().unwrap(), None, "the simulator ended");
            simulator.addresses().into_iter().next()
        });
        simulator
    }

    /// One for each house of `--count` that listens so far.
    pub fn addresses(&self) -> Vec<String> {
        let address = |line: &Value| line["listening"].as_str().unwrap().to_owned();
        self.lines_with("listening").iter().map(address).collect()
    }

    /// Sends a line and gives the answer, whatever it is.
    pub fn ask(&self, line: &str) -> Value {
        let earlier = self.lines_with("ok").len();
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        wait_for("the simulator's answer", || self.lines_with("ok").into_iter().nth(earlier))
    }

    /// Sends a line that must be obeyed.
    #[track_caller]
    pub fn send(&self, line: &str) -> Value {
        let answer = self.ask(line);
        assert_eq!(answer["ok"], true, "{line}: {answer}");
        answer
    }

    pub fn state(&self) -> Value {
        self.send("state")
    }

    /// One of the true values in `state`, such as `grid_w`.
    pub fn truth(&self, name: &str) -> f64 {
        self.state()[name].as_f64().unwrap()
    }

    /// A register of the first device.
    pub fn get(&self, address: u16) -> u16 {
        serde_json::from_value(self.send(&format!("get {address}"))["value"].take()).unwrap()
    }

    /// The trace of every request that has been answered so far.
    pub fn requests(&self) -> Vec<Value> {
        self.state();
        self.lines_with("request_us")
    }

    pub fn writes(&self) -> Vec<Written> {
        let written = |request: Value| {
            Some(Written {
                at_us: request["request_us"].as_i64()?,
                unit: request["unit"].as_u64()? as u8,
                address: request["address"].as_u64()? as u16,
                words: serde_json::from_value(request.get("words")?.clone()).unwrap(),
            })
        };
        self.requests().into_iter().filter_map(written).collect()
    }

    /// The whole lines of output whose first key is `key`.
    fn lines_with(&self, key: &str) -> Vec<Value> {
        let start = format!("{{\"{key}\":");
        let output = self.process.stdout();
        let whole = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let chosen = whole.filter(|line| line.starts_with(&start));
        chosen.map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
