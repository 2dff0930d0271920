use std::process::Command;

use rustix::process::Signal;

use super::server::Server;
use super::*;
use crate::support::{Process, wait_until};

const CONTROL: &str = "[battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000\n\
    [control]\ninverter = 'Dach, \"West\" é=1'\ncycle = '500ms'\n\
    [[control.strategy]]\nplugin = 'self-consumption'\n";

/// Runs `script` with a file system of 1 MB on `data`, which only it sees. This needs no root.
fn on_small_disk(folder: &Folder, script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--user", "--map-root-user", "--mount", "sh", "-c"]);
    command.arg(format!("mkdir -p data && mount -t tmpfs -o size=1m tmpfs data && {script}"));
    command.arg(env!("CARGO_BIN_EXE_wattloop")).current_dir(folder.path(""));
    command
}

/// Waits until the strategy has answered a new load.
fn expect_control(simulator: &Simulator, load_w: f64) {
    simulator.send(&format!("load {load_w}"));
    let earlier = simulator.writes().len();
    wait_until("a write to the inverter", || simulator.writes().len() > earlier);
}

#[test]
fn a_full_disk_stops_neither_the_start_nor_control_nor_delivery() {
    run_on_a_full_disk("cp -r earlier/. data");
}

#[test]
fn a_journal_that_a_full_disk_kept_from_being_made_is_made_later() {
    run_on_a_full_disk("cp -r earlier/. data && rm -r data/journal");
}

/// `restore` puts on the disk what is left of an earlier run, before it is filled up.
fn run_on_a_full_disk(restore: &str) {
    let Some(server) = Server::influxdb() else { return };
    let simulator = Simulator::tcp("wattsonic-ems", &["--pv-w", "0"]);
    let site_file = logger(&simulator, &(influx_table("main", &server.url()) + CONTROL));
    let folder = Folder::with_site(&site_file);
    if !on_small_disk(&folder, "true").status().is_ok_and(|status| status.success()) {
        assert!(std::env::var_os("CI").is_none(), "CI must allow `unshare --user --mount`");
        return eprintln!("SKIPPED for lack of user namespaces");
    }
    let mut earlier = folder.start(&["run"]);
    expect_control(&simulator, 500.0);
    assert!(earlier.stop(Signal::TERM).success());
    fs::rename(folder.path("data"), folder.path("earlier")).unwrap();
    folder.write("filler", vec![1; 1 << 20]);
    let script = format!("{restore} && ! cp filler data 2>cp.log && exec \"$0\" run");
    let (since, daemon) = (now(), Process::start(&mut on_small_disk(&folder, &script)));
    daemon.wait_for_log("No space left on device");
    expect_control(&simulator, 1500.0);
    let query = format!("SELECT grid_w FROM site WHERE time >= '{since}'");
    let delivered = || server.rows("energy", &query);
    let before = delivered().len();
    wait_until("deliveries from memory", || delivered().len() > before + 20);

    let (while_full, until) = (delivered().len(), now());
    let data = Path::new("/proc").join(daemon.child.id().to_string()).join("cwd/data");
    fs::remove_file(data.join("filler")).unwrap();
    daemon.wait_for_log("the disk takes readings again");
    let copy = Folder::with_site(&site_file);
    copy_journal(&data, &copy.path("data"));
    assert!(exported(&copy, &["--from", &since, "--to", &until]).len() >= while_full);
}

#[test]
fn a_truncated_or_overwritten_journal_stops_neither_the_start_nor_control() {
    let truncate = |bytes: &mut Vec<u8>| bytes.truncate(bytes.len() * 3 / 4);
    let overwrite = |bytes: &mut Vec<u8>| bytes[..200].fill(b'x');
    for damage in [truncate as fn(&mut Vec<u8>), overwrite] {
        let simulator = Simulator::tcp("wattsonic-ems", &["--pv-w", "0"]);
        let folder = with_old_journal(&logger(&simulator, CONTROL));
        let old = || exported(&folder, &["--from", "2026-02-01T00:00:00Z", "--to", "2026-02-05"]);
        let before = old();
        let mut bytes = fs::read(folder.path("data/journal/journal.db")).unwrap();
        damage(&mut bytes);
        folder.write("data/journal/journal.db", &bytes);
        folder.run(&["export"]).fails_with(1, &["is damaged", "wattloop run"]);

        let mut daemon = folder.start(&["run"]);
        daemon.wait_for_log("recovered");
        expect_control(&simulator, 1500.0);
        assert!(daemon.stop(Signal::TERM).success());
        let after = old();
        assert!(after.len() > before.len() / 3 && after.iter().all(|row| before.contains(row)));
        assert!(exported(&folder, &[]).len() > after.len());
        assert!(fs::read(folder.path("data/journal/damaged.db")).unwrap() == bytes);
    }
}

#[test]
fn a_newer_journal_is_refused_and_left_as_it_is() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let folder = with_old_journal(&logger(&simulator, ""));
    let path = folder.path("data/journal/journal.db");
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 7").unwrap();
    let before = fs::read(&path).unwrap();
    for command in ["run", "export"] {
        folder.run(&[command]).fails_with(1, &["format 7", "newer wattloop"]);
    }
    assert!(fs::read(&path).unwrap() == before);
}
