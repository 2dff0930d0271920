//! `wattloop simulate`, checked with `mbpoll`: a Modbus client that shares no code with it.

#[path = "support/simulator.rs"]
mod handle;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Folder, installed, wait_until};
pub use handle::Simulator;

const STEADY: [&str; 6] = ["--load-w", "900", "--pv-w", "3000", "--battery-lag", "0s"];

/// One poll, or a write of `values`. Gives the values that it read, or else its complaint.
pub fn mbpoll(address: &str, options: &str, values: &[&str]) -> Result<Vec<f64>, String> {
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

/// GoodWe's example of a read, and its reply.
const REQUEST: [u8; 8] = [1, 3, 0, 0, 0, 2, 0xC4, 0x0B];
const REPLY: [u8; 9] = [1, 3, 4, 0x0A, 0xF0, 0, 0x1E, 0x79, 0xD0];

fn connect(simulator: &Simulator) -> TcpStream {
    let stream = TcpStream::connect(&simulator.address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

#[track_caller]
fn expect_reply(stream: &mut impl Read) {
    let mut reply = [0; 9];
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(reply, REPLY);
}

#[test]
fn pty_serves_one_exclusive_client_after_another() {
    let simulator = Simulator::pty("goodwe", &["--unit", "1"]);
    for _ in 0..3 {
        let port = tokio_serial::new(&simulator.address, 9600).timeout(Duration::from_secs(60));
        let mut port = port.open().unwrap();
        port.write_all(&REQUEST).unwrap();
        expect_reply(&mut port);
    }
}

#[test]
fn pty_drops_the_reply_that_a_departed_client_left_unread() {
    let simulator = Simulator::pty("goodwe", &["--unit", "1"]);
    let open = || tokio_serial::new(&simulator.address, 9600).open().unwrap();
    open().write_all(&REQUEST).unwrap();
    wait_until("the reply", || simulator.state()["requests"] == 1);
    // Long enough for the terminal to have delivered it.
    std::thread::sleep(Duration::from_millis(200));
    wait_until("an empty port", || open().bytes_to_read().unwrap() == 0);
}

#[test]
fn reply_is_never_early_and_a_hasty_client_is_counted() {
    let options = ["--unit", "1", "--baud", "9600", "--latency", "20ms"];
    let simulator = Simulator::rtu_over_tcp("goodwe", &options);
    let mut stream = connect(&simulator);
    stream.write_all(&REQUEST).unwrap();
    expect_reply(&mut stream);
    let first = &simulator.requests()[0];
    let took_us = first["reply_us"].as_i64().unwrap() - first["request_us"].as_i64().unwrap();
    // 8 + 3.5 + 9 characters of 1041.7 µs, and the latency.
    assert!(took_us >= 41_353, "{first}");
    assert_eq!(first["broke_silence"], false);

    // A silence of over 100 ms, which a request that is already waiting cannot have kept.
    let slow = Simulator::rtu_over_tcp("goodwe", &["--unit", "1", "--baud", "300"]);
    let mut stream = connect(&slow);
    stream.write_all(&[REQUEST, REQUEST].concat()).unwrap();
    expect_reply(&mut stream);
    expect_reply(&mut stream);
    assert_eq!(slow.state()["broken_silences"], 1);
}

#[test]
fn bad_frame_and_silenced_device_get_no_reply() {
    let simulator = Simulator::rtu_over_tcp("goodwe", &["--unit", "1"]);
    let mut stream = connect(&simulator);
    stream.write_all(&[1, 3, 0, 0, 0, 1, 0, 0]).unwrap();
    wait_until("the bad frame", || simulator.state()["bad_frames"] == 1);
    simulator.send("silence 1");
    stream.write_all(&[1, 3, 0, 0, 0, 1, 0x84, 0x0A]).unwrap();
    wait_until("the unanswered request", || simulator.state()["requests"] == 1);
    simulator.send("answer 1");
    stream.write_all(&REQUEST).unwrap();
    expect_reply(&mut stream);
}

#[test]
fn lines_on_stdin_change_the_house_and_the_devices() {
    let simulator = Simulator::tcp("wattsonic-ems", &STEADY);
    for line in ["load 2500", "pv 0\r", "  soc 80"] {
        simulator.send(line);
    }
    assert_eq!(simulator.truth("battery_w"), 2500.0);
    assert!((70.0..=80.0).contains(&simulator.truth("soc_pct")));
    simulator.send("set 50000 0x0303");
    simulator.send("set 50207 -100");
    assert_eq!((simulator.get(50000), simulator.truth("grid_w")), (0x0303, 3500.0));
    simulator.send("restart");
    assert_eq!(simulator.truth("grid_w"), 2500.0);
    simulator.send("fault 0x10");
    assert_eq!((simulator.get(10105), simulator.get(10113)), (3, 0x10));
    assert_eq!(simulator.state()["devices"][0]["writes"], 0);
}

#[test]
fn wrong_line_gets_its_cause_and_changes_nothing() {
    let simulator = Simulator::tcp("wattsonic-ems", &STEADY);
    for (line, cause) in [
        ("laod 5", "did you mean `load`"),
        ("load", "load WATTS"),
        ("load NaN", "not a number from 0"),
        ("soc 101", "from 0 to 100"),
        ("silence 9", "no device has unit 9"),
        ("set 50000 7", "does not take 7"),
        ("get 70000", "70000"),
        (&"x".repeat(5000), "over 1024 bytes"),
    ] {
        let answer = simulator.ask(line);
        assert!(answer["error"].as_str().unwrap().contains(cause), "{answer}");
    }
    assert_eq!((simulator.truth("load_w"), simulator.get(50000)), (900.0, 0x0101));
}

#[test]
fn count_serves_separate_houses() {
    if installed("mbpoll") {
        let simulator = Simulator::tcp("wattsonic-gen3", &["--count", "3"]);
        simulator.state();
        let addresses = simulator.addresses();
        mbpoll(&addresses[1], "-a 247 -r 50207", &["7"]).unwrap();
        let read = |address: &String| mbpoll(address, "-a 247 -r 50207", &[]).unwrap()[0];
        assert_eq!(addresses.iter().map(read).collect::<Vec<_>>(), [0.0, 7.0, 0.0]);
    }
}

#[test]
fn it_outlives_stdin_and_leaves_nothing_behind_on_a_signal() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut simulator = Simulator::pty("goodwe", &["--unit", "1"]);
        drop(simulator.process.child.stdin.take());
        let mut port = std::fs::File::options().read(true).write(true).open(&simulator.address);
        port.as_mut().unwrap().write_all(&REQUEST).unwrap();
        expect_reply(&mut port.unwrap());
        assert_eq!(simulator.process.stop(signal).code(), Some(0));
        assert!(std::fs::symlink_metadata(&simulator.address).is_err());
    }
}

#[test]
fn wrong_arguments_get_their_cause() {
    let folder = Folder::new();
    folder.write("notes", "mine");
    std::os::unix::fs::symlink("notes", folder.path("port")).unwrap();
    for (arguments, cause) in [
        ("--profile watsonic-ems --pty p", "did you mean `wattsonic-ems`"),
        ("--profile goodwe", "--tcp"),
        ("--profile goodwe --tcp 5020", "like 127.0.0.1:5020"),
        ("--profile goodwe --pty p --also wattsonic-ems", "two devices have unit 247"),
        ("--profile aecc-storage --pty p --also wattsonic-ems", "one hybrid inverter"),
        ("--profile goodwe --pty p --also goodwe@300", "1 to 255"),
        ("--profile wattsonic-v1 --pty p --bms-from-ems", "BMS feed"),
        ("--profile goodwe --pty p --soc-pct 120", "0 to 100"),
        ("--profile goodwe --pty notes", "choose another path"),
        ("--profile goodwe --pty port", "choose another path"),
    ] {
        let arguments: Vec<_> = ["simulate"].into_iter().chain(arguments.split(' ')).collect();
        folder.run(&arguments).fails_with(2, &[cause]);
    }
    assert_eq!(std::fs::read_to_string(folder.path("port")).unwrap(), "mine");
}

#[test]
fn own_profile_is_served_with_steady_values_and_takes_writes() {
    let folder = Folder::new();
    let profile = r#"
        kind = "pv"
        [modbus]
        units = [9]
        word_order = "low-first"
        [signals]
        grid_v = { address = 1, scale = 0.1, unit = "V" }
        limit_pct = { address = 2, unit = "%", access = "rw", max = 30 }
        power_w = { address = 4, type = "f32", unit = "W", table = "input" }
    "#;
    folder.write("mine.toml", profile);
    folder.write("wrong.toml", profile.replace("scale", "scael"));
    let wrong = folder.run(&["simulate", "--profile", "wrong.toml", "--pty", "p"]);
    wrong.fails_with(2, &["wrong.toml:7", "did you mean `scale`"]);
    if installed("mbpoll") {
        let simulator = Simulator::tcp(folder.path("mine.toml").to_str().unwrap(), &[]);
        let poll = |options, values| mbpoll(&simulator.address, options, values);
        assert_eq!(poll("-a 9 -r 1 -c 2", &[]), Ok(vec![2300.0, 30.0]));
        assert_eq!(poll("-a 9 -r 4 -t 3:float", &[]), Ok(vec![460.0]));
        poll("-a 9 -r 2", &["12"]).unwrap();
        assert!(poll("-a 9 -r 1", &["12"]).is_err());
        assert_eq!(poll("-a 9 -r 1 -c 2", &[]), Ok(vec![2300.0, 12.0]));
    }
}
