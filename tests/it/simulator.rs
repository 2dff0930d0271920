//! `wattloop simulate`, checked with `mbpoll`: a Modbus client that shares no code with it.

#[path = "support/simulator.rs"]
mod handle;

use std::process::Command;

use serde_json::json;

use crate::support::installed;
pub use handle::Simulator;

const STEADY: [&str; 6] = ["--load-w", "900", "--pv-w", "3000", "--battery-lag", "0s"];

/// One poll, or a write of `values`. Gives the values that it read, or else its complaint.
fn mbpoll(address: &str, options: &str, values: &[&str]) -> Result<Vec<f64>, String> {
    let mut command = Command::new("mbpoll");
    command.args(["-1", "-0", "-q", "-o", "10"]).args(options.split(' '));
    match address.split_once(':') {
        Some((host, port)) => command.args(["-m", "tcp", "-p", port, host]),
        None => command.args(["-m", "rtu", "-b", "9600", "-P", "none", address]),
    };
    let output = command.args(values).output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let text = String::from_utf8(output.stdout).unwrap();
    let rows = text.lines().filter(|line| line.starts_with('['));
    Ok(rows.map(|row| row.split_whitespace().nth(1).unwrap().parse().unwrap()).collect())
}

fn reads_and_steers(simulator: &Simulator) {
    let read = |options| mbpoll(&simulator.address, options, &[]).unwrap();
    let write = |options, values| mbpoll(&simulator.address, options, values).unwrap();
    assert_eq!(read("-a 247 -r 10008"), [f64::from(30 * 256 + 4)]);
    assert_eq!(read("-a 247 -r 40258 -t 4:int -B"), [-2100.0]);

    write("-a 247 -r 50000", &["0x0303"]);
    write("-a 247 -r 50207", &["150", "800"]);
    assert_eq!(read("-a 247 -r 40258 -t 4:int -B"), [1500.0]);
    assert_eq!(read("-a 247 -r 10994 -c 4 -t 4:int -B"), [1200.0, 1200.0, 1200.0, 3600.0]);
    assert_eq!(read("-a 1 -r 52 -t 3:float -B"), [-3600.0]);

    let refused = mbpoll(&simulator.address, "-a 247 -r 33000", &[]).unwrap_err();
    assert!(refused.contains("Illegal data address"), "{refused}");
    let writes: Vec<_> = simulator.writes().into_iter().map(|w| (w.address, w.words)).collect();
    assert_eq!(writes, [(50000, vec![0x0303]), (50207, vec![150, 800])]);
    let state = simulator.state();
    assert_eq!(state["devices"][0], json!({ "unit": 247, "writes": 2, "persistent_writes": 1 }));
    assert_eq!(state["told"]["ac_max_w"], 8000.0);
}

#[test]
fn mbpoll_reads_and_steers_over_tcp() {
    if installed("mbpoll") {
        let options = [&STEADY[..], &["--also", "eastron-sdm630@1"]].concat();
        let simulator = Simulator::tcp("wattsonic-ems", &options);
        reads_and_steers(&simulator);
        assert_eq!(mbpoll(&simulator.address, "-a 255 -r 50207", &[]), Ok(vec![150.0]));
    }
}

#[test]
fn mbpoll_reads_and_steers_over_a_pty_that_it_reopens_each_time() {
    if installed("mbpoll") {
        let options = [&STEADY[..], &["--also", "eastron-sdm630@1", "--baud", "9600"]].concat();
        reads_and_steers(&Simulator::pty("wattsonic-ems", &options));
    }
}
