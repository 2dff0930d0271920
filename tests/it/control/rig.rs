//! A site file, a simulated house and the daemon between them.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::simulator::Simulator;
use crate::support::{Finished, Folder, Process, repository, wait_for, wait_until};

/// Wattsonic's registers and working modes, from its EMS protocol.
pub const MODE: u16 = 50000;
pub const BATTERY_SETPOINT: u16 = 50207;
pub const AC_UPPER: u16 = 50208;
pub const SOC: u16 = 43000;
pub const METER_FEED: u16 = 25104;
pub const GENERAL: u16 = 0x0101;
pub const ECONOMIC: u16 = 0x0102;
pub const EMS_GENERAL: u16 = 0x0302;
pub const EMS_BATTERY: u16 = 0x0303;

pub const WITH_METER: [&str; 2] = ["--also", "eastron-sdm630@1"];
pub const METER: &str = "[device.meter]\nbus = 'main'\nprofile = 'eastron-sdm630'\n";
pub const FED: &str = "meter = 'meter'\nfeed_meter = true\n";
pub const QUICK_POLLS: &str = "poll = { fast = '100ms', normal = '200ms', slow = '200ms' }\n";
pub const BATTERY: &str =
    "[battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000\n";

/// A bus and its first device, whose table is left open for further keys.
pub fn head(transport: &str, address: &str, profile: &str) -> String {
    format!(
        "[web]\nenabled = false\n[bus.main]\n{transport} = '{address}'\n\
         [device.inverter]\nbus = 'main'\nprofile = '{profile}'\n"
    )
}

/// Control with a short cycle. The `[control]` table is left open for further keys.
pub fn control() -> String {
    format!("{BATTERY}[control]\ninverter = 'inverter'\ncycle = '200ms'\nstale_after = '5s'\n")
}

pub fn strategy(plugin: &str, params: &str) -> String {
    format!("[[control.strategy]]\nplugin = '{plugin}'\nparams = {{ {params} }}\n")
}

/// A forced charge of 2 kW, which none of the inverter's own modes would do.
pub fn charging() -> String {
    strategy("fixed-power", "battery_w = -2000")
}

pub fn misbehaving_plugin() -> String {
    repository().join("tests/fixtures/plugins/misbehave.wasm").display().to_string()
}

/// All sites share their compiled plugins, since compiling takes longer than most tests.
pub fn site(text: &str) -> Folder {
    let folder = Folder::with_site(text);
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("plugin-cache");
    std::fs::create_dir_all(&cache).unwrap();
    std::fs::create_dir(folder.path("data")).unwrap();
    std::os::unix::fs::symlink(cache, folder.path("data/plugin-cache")).unwrap();
    folder
}

pub struct Rig {
    pub daemon: Option<Process>,
    pub folder: Folder,
    pub simulator: Simulator,
}

/// A night with 1 kW of load, and a battery that follows at once.
pub const STEADY: [&str; 6] = ["--load-w", "1000", "--pv-w", "0", "--battery-lag", "0s"];

impl Rig {
    /// Over Modbus TCP. `rest` goes on from [`head`].
    pub fn new(profile: &str, options: &[&str], rest: &str) -> Self {
        let simulator = Simulator::tcp(profile, &[&STEADY, options].concat());
        let text = head("tcp", &simulator.address, profile) + rest;
        Self::with(simulator, &text)
    }

    /// Each device gets a serial number of its own, since daemons on one box lock those.
    pub fn with(simulator: Simulator, site_file: &str) -> Self {
        for device in simulator.state()["devices"].as_array().unwrap() {
            simulator.send(&format!(
                "serial T{:011} {}",
                fastrand::u64(..100_000_000_000),
                device["unit"]
            ));
        }
        Self { daemon: None, folder: site(site_file), simulator }
    }

    pub fn wattsonic(rest: &str) -> Self {
        Self::new("wattsonic-ems", &WITH_METER, rest)
    }

    /// A Wattsonic that its owner had in economic mode, and that wattloop now charges.
    pub fn charging() -> Self {
        let mut rig = Self::wattsonic(&(control() + &charging()));
        rig.simulator.send("set 50000 0x0102");
        rig.start().reaches("battery_w", -2000.0);
        rig
    }

    pub fn start(&mut self) -> &Self {
        self.start_with(&["run"])
    }

    pub fn start_with(&mut self, args: &[&str]) -> &Self {
        self.daemon = Some(self.folder.start(args));
        wait_until("the daemon to start", || {
            assert_eq!(self.daemon.as_mut().unwrap().child.try_wait().unwrap(), None);
            self.daemon().stderr().contains(" started, ")
        });
        self
    }

    pub fn daemon(&self) -> &Process {
        self.daemon.as_ref().unwrap()
    }

    pub fn signal_and_wait(&mut self, signal: Signal) -> Option<i32> {
        self.daemon.as_mut().unwrap().stop(signal).code()
    }

    #[track_caller]
    pub fn stop(&mut self) {
        assert_eq!(self.signal_and_wait(Signal::TERM), Some(0));
    }

    pub fn run(&self, line: &str) -> Finished {
        self.folder.run(&line.split(' ').collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) {
        let text = std::fs::read_to_string(self.folder.path("wattloop.toml")).unwrap();
        assert!(text.contains(old), "no `{old}` in:\n{text}");
        self.folder.write("wattloop.toml", text.replace(old, new));
    }

    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    /// Waits for a value in the status, named by a JSON pointer, and gives that whole status.
    #[track_caller]
    pub fn shows(&self, pointer: &str, wanted: impl Into<Value>) -> Value {
        let wanted = wanted.into();
        wait_for(&format!("{pointer} to be {wanted}"), || {
            Some(self.status()).filter(|status| status.pointer(pointer) == Some(&wanted))
        })
    }

    /// Waits for a state of control, and gives the reason for it.
    #[track_caller]
    pub fn enters(&self, state: &str) -> String {
        self.shows("/control/state", state)["control"]["reason"].as_str().unwrap().to_owned()
    }

    /// Waits for a problem with this key, and gives its text.
    #[track_caller]
    pub fn has_problem(&self, key: &str) -> String {
        wait_for(&format!("the problem {key}"), || self.problem(key))
    }

    #[track_caller]
    pub fn is_rid_of(&self, key: &str) {
        wait_until(&format!("the problem {key} to end"), || self.problem(key).is_none());
    }

    pub fn problem(&self, key: &str) -> Option<String> {
        let status = self.status();
        let problem =
            status["problems"].as_array()?.iter().find(|problem| problem["key"] == key)?;
        Some(problem["text"].as_str()?.to_owned())
    }

    /// Waits for one of the house's true powers.
    #[track_caller]
    pub fn reaches(&self, name: &str, power_w: f64) {
        wait_until(&format!("{name} to be {power_w}"), || {
            (self.simulator.truth(name) - power_w).abs() <= 50.0
        });
    }

    #[track_caller]
    pub fn holds(&self, address: u16, word: u16) {
        wait_until(&format!("{address} to be {word:#x}"), || self.simulator.get(address) == word);
    }

    pub fn let_cycles_pass(&self, count: u64) {
        let cycles = || self.status()["control"]["cycles"].as_u64().unwrap_or(0);
        let first = cycles();
        wait_until("some cycles", || cycles() >= first + count);
    }

    /// The words of each write that started at this address.
    pub fn written(&self, address: u16) -> Vec<Vec<u16>> {
        let writes = self.simulator.writes().into_iter();
        writes.filter(|write| write.address == address).map(|write| write.words).collect()
    }

    pub fn longest_feed_gap(&self) -> Duration {
        let feeds: Vec<_> =
            self.simulator.writes().into_iter().filter(|w| w.address == METER_FEED).collect();
        let longest_us = feeds.windows(2).map(|pair| pair[1].at_us - pair[0].at_us).max();
        Duration::from_micros(longest_us.unwrap() as u64)
    }

    /// One column of `export`, without its empty cells. Only for columns before any free text.
    pub fn exported(&self, options: &str, column: &str) -> Vec<f64> {
        let csv = self.run(&format!("export {options}")).success();
        let mut rows = csv.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let index = rows.next().and_then(|names| names.iter().position(|name| *name == column));
        rows.filter_map(|row| row[index?].parse().ok()).collect()
    }
}

/// Runs a trial that has deadlines to meet, which it must. It gets another try only if it missed
/// them while the machine was holding up even a thread that does nothing.
#[track_caller]
pub fn in_real_time(trial: impl Fn() -> Result<(), String> + Send + Sync) {
    const TICK: Duration = Duration::from_millis(10);
    const STALL: Duration = Duration::from_millis(100);
    for tries_left in (0..4).rev() {
        let is_over = AtomicBool::new(false);
        let (outcome, longest_tick) = std::thread::scope(|scope| {
            let witness = scope.spawn(|| {
                let (mut longest, mut last) = (Duration::ZERO, Instant::now());
                while !is_over.load(Relaxed) {
                    std::thread::sleep(TICK);
                    longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
                }
                longest
            });
            let outcome = scope.spawn(&trial).join();
            is_over.store(true, Relaxed);
            (outcome, witness.join().unwrap())
        });
        match outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(()) => return,
            Err(miss) => assert!(longest_tick > STALL && tries_left > 0, "{miss}"),
        }
    }
}

pub fn feed_kept_its_cycle(rig: &Rig, cycle: Duration) -> Result<(), String> {
    let gap = rig.longest_feed_gap();
    println!("longest feed gap: {gap:?}");
    if gap < cycle * 3 / 2 { Ok(()) } else { Err(format!("the feed paused for {gap:?}")) }
}
