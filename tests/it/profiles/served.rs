//! A device made of table rows, served by pymodbus.
//!
//! A row is `ADDRESS: WORDS -> SIGNAL VALUE`. Words are numbers or one `"TEXT"/REGISTERS`, and the
//! value is JSON. A row with no arrow only serves its words, and `FIRST..LAST: WORD` fills a range.
//! A later row replaces the words of an earlier one.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Finished, Folder, Process, python, repository, wait_for};

pub fn number(text: &str) -> u16 {
    let text = text.trim();
    let parsed =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| i32::from_str_radix(hex, 16));
    parsed.unwrap_or_else(|_| panic!("`{text}` is no number")) as u16
}

fn words(text: &str) -> Vec<u16> {
    let Some((text, length)) =
        text.trim().strip_prefix('"').and_then(|rest| rest.split_once("\"/"))
    else {
        return text.split_whitespace().map(number).collect();
    };
    let mut bytes = text.as_bytes().to_vec();
    bytes.resize(2 * usize::from(number(length)), 0);
    bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect()
}

/// Each row's address, words and expectation, as text.
fn split(rows: &str) -> impl Iterator<Item = (&str, &str, Option<&str>)> {
    rows.lines().filter(|line| !line.trim().is_empty()).map(|line| {
        let (address, rest) = line.split_once(':').unwrap();
        let (raw, expected) =
            rest.split_once("->").map_or((rest, None), |(raw, it)| (raw, Some(it)));
        (address.trim(), raw, expected)
    })
}

fn registers(rows: &str) -> BTreeMap<String, [u16; 1]> {
    let mut registers = BTreeMap::new();
    for (address, raw, _) in split(rows) {
        let placed: Vec<_> = match address.split_once("..") {
            Some((first, last)) => {
                (number(first)..=number(last)).map(|at| (at, number(raw))).collect()
            }
            None => (number(address)..).zip(words(raw)).collect(),
        };
        registers.extend(placed.into_iter().map(|(at, word)| (at.to_string(), [word])));
    }
    registers
}

pub fn site_file(bus: &str, unit: u8, profile: &str) -> String {
    format!(
        "[bus.main]\n{bus}\ntimeout = \"10s\"\n[device.it]\nbus = \"main\"\nunit = {unit}\nprofile = \"{profile}\"\n"
    )
}

pub struct Served {
    pub folder: Folder,
    server: Process,
    port: u64,
}

impl Served {
    pub fn holding(profile: &str, rows: &str) -> Option<Self> {
        Self::start(profile, &[(1, "holding", rows)])
    }

    pub fn input(profile: &str, rows: &str) -> Option<Self> {
        Self::start(profile, &[(1, "input", rows)])
    }

    /// The site file calls unit 1 `it`.
    pub fn start(profile: &str, units: &[(u8, &str, &str)]) -> Option<Self> {
        let folder = Folder::new();
        let map: BTreeMap<_, _> = units
            .iter()
            .map(|&(unit, table, rows)| (unit, json!({ table: registers(rows) })))
            .collect();
        folder.write("map.json", json!(map).to_string());
        let script = repository().join("tests/it/support/register_server.py");
        let server =
            Process::start(Command::new(python()?).arg(script).arg(folder.path("map.json")));
        let port =
            wait_for("pymodbus to listen", || printed(&server).first()?["listening"].as_u64());
        let served = Self { folder, server, port };
        served.configure(profile, "");
        Some(served)
    }

    /// `more` goes on from the device's table.
    pub fn configure(&self, profile: &str, more: &str) {
        let bus = format!("tcp = \"127.0.0.1:{}\"", self.port);
        self.folder.write("wattloop.toml", site_file(&bus, 1, profile) + more);
    }

    /// What `init` says of unit 1.
    pub fn init(&self) -> String {
        let address = format!("127.0.0.1:{}", self.port);
        self.folder.run(&["init", "--force", "--tcp", &address, "--unit", "1"]).success()
    }

    pub fn read(&self, signals: &[&str]) -> Scan {
        Scan::new(self.folder.run(&[&["read", "it", "--json"], signals].concat()))
    }

    pub fn write(&self, args: &[&str]) -> Finished {
        self.folder.run(&[&["write", "it"], args].concat())
    }

    /// The first address and the words of each write so far.
    pub fn writes(&self) -> Vec<(u16, Vec<u16>)> {
        let write = |line: &Value| {
            serde_json::from_value(json!([line["address"], line["values"]])).unwrap()
        };
        printed(&self.server).iter().skip(1).map(write).collect()
    }
}

fn printed(server: &Process) -> Vec<Value> {
    server.stdout().lines().map_while(|line| serde_json::from_str(line).ok()).collect()
}

/// The output of `read --json`.
pub struct Scan(Vec<Value>);

impl Scan {
    #[track_caller]
    pub fn new(read: Finished) -> Self {
        Self(read.json()["signals"].as_array().unwrap().clone())
    }

    #[track_caller]
    pub fn signal(&self, name: &str) -> &Value {
        let found = self.0.iter().find(|signal| signal["name"] == name);
        found.unwrap_or_else(|| panic!("no signal {name}"))
    }

    #[track_caller]
    pub fn assert(&self, name: &str, expected: impl Into<Value>) {
        let (found, expected) = (&self.signal(name)["value"], expected.into());
        let same = match (found.as_f64(), expected.as_f64()) {
            (Some(found), Some(expected)) => (found - expected).abs() <= 1e-9 * expected.abs(),
            _ => *found == expected,
        };
        assert!(same, "{name} is {found}, not {expected}");
    }

    /// Each row's signal is at the row's address, and has its value.
    #[track_caller]
    pub fn assert_rows(&self, rows: &str) {
        for (address, _, expected) in split(rows) {
            let Some((name, value)) = expected.and_then(|it| it.trim().split_once(' ')) else {
                continue;
            };
            self.assert(name, serde_json::from_str::<Value>(value).unwrap());
            assert_eq!(self.signal(name)["address"], number(address), "the address of {name}");
        }
    }

    #[track_caller]
    pub fn assert_a_value_at_each(&self, addresses: impl IntoIterator<Item = u16>) {
        for address in addresses {
            let read = self.0.iter().any(|it| it["address"] == address && !it["value"].is_null());
            assert!(read, "no value from {address} ({address:#06X})");
        }
    }
}
