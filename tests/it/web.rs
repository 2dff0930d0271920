//! The page in Chromium, and the API, against the running binary.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::simulator::Simulator;
use crate::support::{Folder, Process, installed, python, repository, wait_for, wait_until};

const HOSTILE: &str = r#"<img src=x onerror=alert(1)>"&amp;/../?#"#;
const TOKEN: &str = "correct-horse-battery-staple";

struct Site {
    daemon: Process,
    url: String,
    _folder: Folder,
}

impl Site {
    fn start(folder: Folder, args: &[&str]) -> Self {
        let daemon = Process::start(folder.command(args).env("WEB_TOKEN", TOKEN));
        let url = wait_for("the page's address", || {
            let log = daemon.stderr();
            Some(log.split_once("the page is at ")?.1.split_once('\n')?.0.to_owned())
        });
        Self { daemon, url, _folder: folder }
    }

    fn demo() -> Self {
        let args = ["demo", "--listen", "127.0.0.1:0", "--history", "2d", "--data-dir", "data"];
        Self::start(Folder::new(), &args)
    }

    /// Controlled, with a token, and with markup for every name.
    fn hostile(simulator: &Simulator) -> Self {
        let site_file = format!(
            "site.name = '{HOSTILE}'
             bus.'{HOSTILE}'.tcp = '{}'
             device.'{HOSTILE}' = {{ bus = '{HOSTILE}', profile = 'wattsonic-ems' }}
             battery = {{ capacity_kwh = 10, max_charge_w = 5000, max_discharge_w = 5000 }}
             web = {{ listen = '127.0.0.1:0', token = '${{WEB_TOKEN}}' }}
             [control]
             inverter = '{HOSTILE}'
             strategy = [{{ plugin = 'self-consumption', name = '{HOSTILE}' }}]",
            simulator.address
        );
        let site = Self::start(Folder::with_site(&site_file), &["run"]);
        site.daemon.wait_for_log("control has started");
        site
    }

    /// Runs a script of tests/it/web, which gets the address and then `args`.
    #[track_caller]
    fn passes(&self, script: &str, args: &[&str]) {
        let Some(python) = python() else { return };
        let mut command = Command::new(python);
        command.arg(repository().join("tests/it/web").join(script)).arg(&self.url).args(args);
        let output = command.stdin(Stdio::null()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    #[track_caller]
    fn shows(&self, scene: &str) {
        let pid = self.daemon.child.id().to_string();
        if installed("chromium") {
            self.passes("scenes.py", &[scene, HOSTILE, TOKEN, &pid]);
        }
    }
}

#[test]
fn the_demos_page_shows_every_view_on_a_desktop_and_a_phone() {
    let site = Site::demo();
    site.shows("tour");
    site.shows("phone");
}

#[test]
fn an_override_given_by_keyboard_takes_effect_and_expires() {
    Site::demo().shows("override");
}

#[test]
fn the_page_looks_stale_while_the_daemon_is_away_and_recovers() {
    Site::demo().shows("outage");
}

#[test]
fn hostile_names_stay_text_and_a_fault_is_named() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let site = Site::hostile(&simulator);
    simulator.send("fault 1");
    site.shows("hostile");
    simulator.send("silence");
    site.shows("silent_device");
}

#[test]
fn control_is_resumed_from_the_page_with_the_token() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let site = Site::hostile(&simulator);
    wait_until("battery control", || simulator.get(50000) == 0x0303);
    site.daemon.wait_for_log("to EMS battery control");
    // The owner picks the UPS mode in the vendor's app.
    simulator.send("set 50000 0x0103");
    site.shows("resume");
    assert!(!site.daemon.stderr().contains(TOKEN));
}

#[test]
fn every_tab_says_that_the_inverter_is_left_forced() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let site = Site::hostile(&simulator);
    site.daemon.wait_for_log("to EMS battery control");
    simulator.send("refuse writes");
    simulator.send("pin 43000 0xFFFF");
    site.shows("left_forced");
}

#[test]
fn a_past_loss_is_dismissed_from_the_page() {
    let simulator = Simulator::tcp("eastron-sdm630", &[]);
    let folder = Folder::with_site(&format!(
        "bus.main.tcp = '{}'
         device.meter = {{ bus = 'main', profile = 'eastron-sdm630' }}
         web.listen = '127.0.0.1:0'",
        simulator.address
    ));
    std::fs::create_dir(folder.path("data")).unwrap();
    folder.write("data/control.ledger", "torn");
    Site::start(folder, &["run"]).shows("dismiss");
}

#[test]
fn answers_and_examples_agree_with_the_description() {
    Site::demo().passes("api.py", &["described"]);
}

#[test]
fn promtool_accepts_the_metrics() {
    if installed("promtool") {
        Site::hostile(&Simulator::tcp("wattsonic-ems", &[])).passes("api.py", &["metrics"]);
    }
}

#[test]
fn a_taken_port_is_said_and_logging_goes_on() {
    let simulator = Simulator::tcp("eastron-sdm630", &[]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for (enabled, is_said) in [(true, true), (false, false)] {
        let folder = Folder::with_site(&format!(
            "bus.main.tcp = '{}'
             device.meter = {{ bus = 'main', profile = 'eastron-sdm630' }}
             web = {{ listen = '{address}', enabled = {enabled} }}",
            simulator.address
        ));
        let mut daemon = folder.start(&["run"]);
        wait_until("a stored reading", || folder.run(&["export"]).stdout.lines().count() > 1);
        assert!(daemon.stop(Signal::TERM).success());
        assert_eq!(daemon.stderr().contains(&format!("cannot listen on {address}")), is_said);
    }
}
