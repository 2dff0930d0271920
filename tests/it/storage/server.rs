//! A real InfluxDB 1.x or VictoriaMetrics on free loopback ports, with its data in a scratch
//! folder.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Map, Value};

use crate::support::{Folder, Process, free_port, installed, wait_until};

pub struct Server {
    process: Option<Process>,
    command: Command,
    port: u16,
    _folder: Folder,
}

impl Server {
    /// `None` where it is not installed and the test is to be skipped.
    pub fn influxdb() -> Option<Self> {
        Self::influxdb_with("")
    }

    /// `http_keys` are added to the `[http]` table of its configuration.
    pub fn influxdb_with(http_keys: &str) -> Option<Self> {
        let (folder, port, backup_port) = (Folder::new(), free_port(), free_port());
        let [meta, data, wal] = ["meta", "data", "wal"].map(|name| folder.path(name));
        // Debian's build and upstream's name the reporting switch differently.
        let config = format!(
            "reporting-enabled = false\nreporting-disabled = true\n\
             bind-address = '127.0.0.1:{backup_port}'\n\
             [meta]\ndir = {meta:?}\n[data]\ndir = {data:?}\nwal-dir = {wal:?}\n\
             query-log-enabled = false\n[monitor]\nstore-enabled = false\n\
             [http]\nbind-address = '127.0.0.1:{port}'\nlog-enabled = false\n{http_keys}"
        );
        folder.write("influxdb.conf", config);
        let mut command = Command::new("influxd");
        command.arg("-config").arg(folder.path("influxdb.conf"));
        installed("influxd").then(|| Self::launch(command, port, folder))
    }

    pub fn victoria_metrics() -> Option<Self> {
        let (folder, port) = (Folder::new(), free_port());
        let mut command = Command::new("victoria-metrics");
        command.arg(format!("-httpListenAddr=127.0.0.1:{port}"));
        command.arg(format!("-storageDataPath={}", folder.path("data").display()));
        command.args(["-retentionPeriod=100y", "-memory.allowedBytes=128MB"]);
        installed("victoria-metrics").then(|| Self::launch(command, port, folder))
    }

    fn launch(command: Command, port: u16, folder: Folder) -> Self {
        let mut server = Self { process: None, command, port, _folder: folder };
        server.start();
        server
    }

    /// Starts it again after [`Self::stop`], on the same port and data.
    pub fn start(&mut self) {
        self.process = Some(Process::start(&mut self.command));
        wait_until("the server to answer", || self.request("GET", "/ping", "").is_some());
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.stop(Signal::TERM);
        }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The status and the body. `None` if it does not answer.
    pub fn request(&self, method: &str, target: &str, body: &str) -> Option<(u16, String)> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).ok()?;
        let length = body.len();
        let head = format!("{method} {target} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n");
        stream.write_all((head + body).as_bytes()).ok()?;
        let mut response = String::new();
        stream.read_to_string(&mut response).ok()?;
        let (head, body) = response.split_once("\r\n\r\n")?;
        Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
    }

    /// Runs InfluxQL and gives the whole answer. Times are Unix microseconds.
    #[track_caller]
    pub fn query(&self, database: &str, influxql: &str) -> Value {
        let pairs = [("db", database), ("epoch", "u"), ("q", influxql)];
        let query =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        let (_, body) = self.request("POST", &format!("/query?{query}"), "").unwrap();
        serde_json::from_str(&body).unwrap_or_else(|_| panic!("{influxql}: {body}"))
    }

    /// The rows of one InfluxQL statement, each with its columns and tags by name and without its
    /// nulls. A database that does not exist yet has none; any other error fails the test.
    #[track_caller]
    pub fn rows(&self, database: &str, influxql: &str) -> Vec<Map<String, Value>> {
        let answer = self.query(database, influxql);
        let result = &answer["results"][0];
        let error = answer["error"].as_str().or(result["error"].as_str());
        assert!(error.is_none_or(|e| e.contains("database not found")), "{influxql}: {answer}");
        let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let mut rows = Vec::new();
        for series in items(&result["series"]) {
            let columns = items(&series["columns"]);
            for values in items(&series["values"]) {
                let mut row = series["tags"].as_object().cloned().unwrap_or_default();
                let names = columns.iter().map(|name| name.as_str().unwrap().to_owned());
                row.extend(names.zip(items(&values)).filter(|(_, value)| !value.is_null()));
                rows.push(row);
            }
        }
        rows
    }

    /// Everything in VictoriaMetrics: an object a series, with `metric`, `values` and `timestamps`.
    pub fn victoria_export(&self) -> Vec<Value> {
        self.request("GET", "/internal/force_flush", "").unwrap();
        let target = "/api/v1/export?match%5B%5D=%7Bsite!%3D%22%22%7D";
        let (status, body) = self.request("GET", target, "").unwrap();
        assert_eq!(status, 200, "{body}");
        body.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
