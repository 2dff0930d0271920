//! Slow devices, and gateways that stall or hang up.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::control::rig::*;
use crate::simulator::Simulator;
use crate::support::wait_until;

/// A Modbus TCP gateway before the simulator. `relay` runs before each request is passed on, and
/// says whether to keep the connection after it.
fn gateway(simulator: &Simulator, relay: impl Fn() -> bool + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let mut device = TcpStream::connect(&simulator.address).unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            client.set_nodelay(true).ok();
            while let Some(request) = frame(&mut client) {
                let stays = relay();
                device.write_all(&request).ok();
                let Some(reply) = frame(&mut device) else { return };
                if client.write_all(&reply).is_err() || !stays {
                    break;
                }
            }
        }
    });
    address
}

fn frame(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut bytes = vec![0; 6];
    stream.read_exact(&mut bytes).ok()?;
    bytes.resize(6 + usize::from(bytes[5]), 0);
    stream.read_exact(&mut bytes[6..]).ok().map(|()| bytes)
}

fn each_second() -> String {
    control().replace("200ms", "1s")
}

#[test]
fn devices_that_take_150_ms_to_answer_are_controlled() {
    let options = [&STEADY[..], &WITH_METER, &["--baud", "9600", "--latency", "150ms"]].concat();
    let simulator = Simulator::pty("wattsonic-ems", &options);
    let first = head("serial", &simulator.address, "wattsonic-ems");
    let mut rig = Rig::with(simulator, &[&first, METER, &each_second(), FED, &charging()].concat());
    rig.start().reaches("battery_w", -2000.0);
    rig.let_cycles_pass(15);
    rig.enters("active");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
}

#[test]
fn a_line_too_slow_for_the_cycle_is_told_a_cycle_that_works() {
    let mut rig = Rig::new("wattsonic-ems", &["--latency", "100ms"], &(control() + &charging()));
    rig.start().daemon().wait_for_log("too much of each cycle");
    rig.stop();
    assert_eq!(rig.simulator.get(MODE), GENERAL);
    let log = rig.daemon().stderr();
    rig.edit("200ms", log.split_once("try `cycle = ").unwrap().1.split('"').nth(1).unwrap());
    rig.start().reaches("battery_w", -2000.0);
}

#[test]
fn a_stall_within_the_timeout_is_no_outage() {
    let simulator = Simulator::tcp("wattsonic-ems", &[&STEADY[..], &WITH_METER].concat());
    let stalls = Arc::new(AtomicBool::new(false));
    let due = stalls.clone();
    let address = gateway(&simulator, move || {
        if due.swap(false, SeqCst) {
            std::thread::sleep(Duration::from_millis(900));
        }
        true
    });
    let first =
        head("tcp", &address, "wattsonic-ems").replace("[device", "timeout = '3s'\n[device");
    let mut rig = Rig::with(simulator, &[&first, METER, &each_second(), FED, &charging()].concat());
    rig.start().reaches("battery_w", -2000.0);
    for _ in 0..2 {
        stalls.store(true, SeqCst);
        rig.let_cycles_pass(3);
    }
    let log = rig.daemon().stderr();
    assert!(!log.contains("offline") && !log.contains("fail-safe"), "{log}");
}

#[test]
fn a_gateway_that_hangs_up_after_each_reply_is_not_stormed() {
    let simulator = Simulator::tcp("wattsonic-ems", &STEADY);
    let connections = Arc::new(AtomicU32::new(0));
    let count = connections.clone();
    let address = gateway(&simulator, move || {
        count.fetch_add(1, SeqCst);
        false
    });
    let mut rig = Rig::with(simulator, &head("tcp", &address, "wattsonic-ems"));
    rig.start();
    let (first, since) = (connections.load(SeqCst), Instant::now());
    wait_until("more connections", || connections.load(SeqCst) >= first + 3);
    std::thread::sleep(Duration::from_secs(1));
    let per_second = f64::from(connections.load(SeqCst) - first) / since.elapsed().as_secs_f64();
    assert!(per_second < 20.0, "{per_second} connections a second");
}
