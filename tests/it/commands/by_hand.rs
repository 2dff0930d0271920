//! `read`, `write` and `set-clock`, alone and through a running daemon.

use std::path::Path;

use chrono::{Datelike, NaiveDate, Utc};
use serde_json::json;

use crate::control::rig::*;
use crate::simulator::Simulator;
use crate::support::Process;

#[test]
fn read_gives_values_with_their_addresses_and_null_for_none() {
    let rig = Rig::wattsonic("");
    rig.simulator.send("pin 43000 0xFFFF");
    let read = rig.run("read inverter battery_w soc_pct --json").json();
    let row = |index: usize| {
        json!(["name", "address", "value", "unit"].map(|key| &read["signals"][index][key]))
    };
    assert_eq!(row(0), json!(["battery_w", 40258, 1000.0, "W"]));
    assert_eq!(row(1), json!(["soc_pct", 43000, null, "%"]));
    assert!(rig.run("read inverter").success().contains("WTS-10KW-3P"));
    rig.run("read inverter batery_w").fails_with(2, &["did you mean `battery_w`?"]);
    rig.run("read invertor").fails_with(2, &["did you mean `inverter`?"]);
    rig.edit("[device.inverter]", "timeout = '50ms'\n[device.inverter]");
    rig.simulator.send("silence");
    rig.run("read inverter").fails_with(1, &["inverter: no reply"]);
}

#[test]
fn write_sends_nothing_that_is_out_of_range_read_only_or_protected() {
    let rig = Rig::wattsonic("");
    for (arguments, words) in [
        ("export_limit_pct 101", "0 to 100"),
        ("export_limit_pct 50.04", "steps of 0.1"),
        ("export_limit_pct nan", "no value"),
        ("battery_setpoint_w 400000", "400000"),
        ("work_mode 999", "258 (economic)"),
        ("soc_pct 50", "read-only"),
        ("off_grid_v 220", "--allow-protected"),
    ] {
        rig.run(&format!("write inverter {arguments}")).fails_with(2, &[words]);
    }
    assert_eq!(rig.simulator.requests().len(), 0);
    rig.run("write inverter off_grid_v 220 --allow-protected").success();
    assert_eq!(rig.written(50004), [[2200]]);
}

#[test]
fn write_scales_reads_back_and_spares_the_flash() {
    let rig = Rig::wattsonic("");
    let write = |arguments: &str| rig.run(&format!("write inverter {arguments}"));
    assert_eq!(write("export_limit_pct 62.5").success().trim(), "export_limit_pct = 62.5 %");
    assert!(write("export_limit_pct 62.5").success().contains("nothing was written"));
    assert_eq!(rig.written(25103), [[625]]);
    write("battery_setpoint_w -1230").success();
    assert_eq!(rig.written(BATTERY_SETPOINT), [[-123_i16 as u16]]);
    rig.simulator.send("pin 25103 625");
    write("export_limit_pct 70").fails_with(1, &["reads back 62.5"]);
    rig.simulator.send("refuse writes");
    write("work_mode economic").fails_with(1, &["exception 4"]);
}

#[test]
fn set_clock_writes_the_sites_local_time_in_one_request() {
    let rig = Rig::wattsonic("");
    rig.run("set-clock inverter").fails_with(2, &["timezone"]);
    rig.edit("[web]", "[site]\ntimezone = 'Asia/Kathmandu'\n[web]");
    let local_now = || Utc::now().naive_utc() + chrono::Duration::minutes(5 * 60 + 45);
    let before = local_now() - chrono::Duration::seconds(1);
    rig.run("set-clock inverter").success();
    let bytes = rig.written(20000).concat().into_iter().flat_map(u16::to_be_bytes).map(u32::from);
    let [year, month, day, hour, minute, second] = bytes.collect::<Vec<_>>()[..] else {
        panic!("{:?}", rig.simulator.writes())
    };
    let date = NaiveDate::from_ymd_opt(before.year() / 100 * 100 + year as i32, month, day);
    let written = date.unwrap().and_hms_opt(hour, minute, second).unwrap();
    assert!((before..=local_now()).contains(&written), "{written}");
    assert_eq!(rig.simulator.writes().len(), 1);
}

#[test]
fn read_and_write_go_through_the_daemon_that_holds_the_port() {
    let simulator = Simulator::pty("wattsonic-ems", &STEADY);
    let site_file = [head("serial", &simulator.address, "wattsonic-ems"), control(), charging()];
    let mut rig = Rig::with(simulator, &site_file.concat().replace("200ms", "500ms"));
    rig.start().reaches("battery_w", -2000.0);
    assert_eq!(rig.run("read inverter battery_w --json").json()["signals"][0]["value"], -2000.0);
    rig.run("write inverter export_limit_pct 70").success();
    rig.daemon().wait_for_log("by hand: export_limit_pct = 70");
    assert_eq!(rig.written(25103), [[700]]);
    rig.shows("/control/mode", "battery");
    rig.run("write inverter battery_setpoint_w 500").fails_with(1, &["wattloop override"]);
    assert_eq!(rig.simulator.state()["bad_frames"], 0);
}

#[test]
fn the_frame_trace_shows_the_bytes_of_goodwes_own_example() {
    let simulator = Simulator::rtu_over_tcp("goodwe", &["--unit", "1", "--pv-w", "3000"]);
    let site_file = head("rtu_over_tcp", &simulator.address, "goodwe") + "unit = 1\n";
    let rig = Rig::with(simulator, &site_file);
    let traced = rig.run("read inverter pv_start_v reconnect_s --trace-frames").stderr;
    assert!(traced.contains("main > 01 03 00 00 00 02 C4 0B"), "{traced}");
    assert!(traced.contains("main < 01 03 04 0A F0 00 1E 79 D0"), "{traced}");
    assert_eq!(rig.run("read inverter pv_start_v").stderr, "");
}

#[test]
fn a_clock_that_is_behind_the_journal_is_not_written_with_or_without_the_daemon() {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    // A clock that a time service vouches for is believed, wherever it stands.
    if !Path::new(&library).exists() || Path::new("/run/systemd/timesync/synchronized").exists() {
        return eprintln!("SKIPPED: needs libfaketime, and a machine without a time service");
    }
    let mut rig = Rig::wattsonic("[site]\ntimezone = 'UTC'\n");
    rig.start().shows("/signals/battery_w/value", 1000.0);
    rig.stop();
    let in_the_past = |args: &[&str]| {
        let mut command = rig.folder.command(args);
        command.env("LD_PRELOAD", &library).env("FAKETIME", "-3h");
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        command
    };
    let refuses = || {
        for args in [&["set-clock", "inverter"][..], &["write", "inverter", "clock", "now"]] {
            let output = in_the_past(args).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(1) && said.contains("in doubt"), "{said}");
        }
    };
    refuses();
    let daemon = Process::start(&mut in_the_past(&["run"]));
    daemon.wait_for_log(" started, ");
    rig.shows("/signals/battery_w/value", 1000.0);
    refuses();
    assert_eq!(rig.simulator.writes(), []);
}
