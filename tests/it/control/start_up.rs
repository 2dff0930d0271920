//! Nothing that is slow, or that may mend itself, keeps a start from feeding and logging.

use std::fs;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::rig::*;
use crate::simulator::Simulator;
use crate::support::{Process, installed, wait_for, wait_until};

/// The daemon's child, which is its compiler.
fn compiler(daemon: &Process) -> Option<Pid> {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.child.id())).ok()?;
    let children = threads
        .flatten()
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    Pid::from_raw(children.collect::<String>().split_whitespace().next()?.parse().ok()?)
}

#[test]
fn the_feed_goes_on_while_the_compiler_hangs_and_after_it_is_killed() {
    let mut rig =
        Rig::wattsonic(&[METER, &control(), FED, &strategy("price-optimizer", "")].concat());
    fs::remove_file(rig.folder.path("data/plugin-cache")).unwrap();
    rig.daemon = Some(rig.folder.start(&["run"]));
    let compiler = wait_for("the compiler", || compiler(rig.daemon()));
    kill_process(compiler, Signal::STOP).unwrap();
    wait_until("feeds", || {
        rig.written(METER_FEED).iter().filter(|words| words[0] == 1).count() > 5
    });
    rig.shows("/control/reason", "the strategies are being compiled");
    wait_until("a stored load", || rig.exported("--measurement site", "load_w").contains(&1000.0));

    kill_process(compiler, Signal::KILL).unwrap();
    assert!(rig.has_problem("strategies_not_loaded").contains("signal 9"));
    rig.enters("active");
    rig.is_rid_of("strategies_not_loaded");
    rig.stop();
}

#[test]
fn an_empty_price_file_is_a_problem_and_no_reason_to_stay_down() {
    let prices = "[prices]\nsource = 'csv'\nfile = 'prices.csv'\n";
    let mut rig = Rig::wattsonic(&[prices, &control(), &charging()].concat());
    rig.folder.write("prices.csv", "");
    rig.run("check").fails_with(2, &["prices.csv"]);
    rig.start().reaches("battery_w", -2000.0);
    assert!(rig.has_problem("price_source").contains("prices.csv"));
    rig.stop();
}

/// Loaded ahead of the C library, it makes opening a port take a minute.
const SLOW_OPEN: &str = r#"
    #define _GNU_SOURCE
    #include <fcntl.h>
    #include <string.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int open(const char *path, int flags, ...) {
        if (strstr(path, "hanging-port")) sleep(60);
        return syscall(SYS_openat, AT_FDCWD, path, flags, 0666);
    }
"#;

#[test]
fn a_serial_port_that_hangs_on_opening_holds_up_no_other_bus() {
    if !installed("clang") {
        return;
    }
    let port = "[bus.second]\nserial = 'hanging-port'\n[device.meter]\nbus = 'second'\nprofile = 'eastron-sdm630'\nrole = 'none'\n";
    let simulator = Simulator::tcp("wattsonic-ems", &STEADY);
    let site_file =
        [&head("tcp", &simulator.address, "wattsonic-ems"), port, &control(), &charging()];
    let mut rig = Rig::with(simulator, &site_file.concat());
    rig.folder.write("slow.c", SLOW_OPEN);
    let mut clang = Command::new("clang");
    clang.args(["-shared", "-fPIC", "-o", "slow.so", "slow.c"]).current_dir(rig.folder.path(""));
    assert!(clang.status().unwrap().success());
    rig.daemon = Some(Process::start(
        rig.folder.command(&["run"]).env("LD_PRELOAD", rig.folder.path("slow.so")),
    ));
    rig.reaches("battery_w", -2000.0);
    assert!(!rig.daemon().stderr().contains("cannot open"), "the port was waited for");
    rig.stop();
}
