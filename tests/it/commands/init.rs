//! `wattloop init` against simulated devices.

use crate::control::rig::{STEADY, WITH_METER};
use crate::simulator::Simulator;
use crate::support::Folder;
use crate::support::sticks::{Solarman, udp_before};

/// Gives the site file, having checked that it works and that only reads were sent.
fn init(simulator: &Simulator, args: &[&str]) -> toml::Table {
    let folder = Folder::new();
    folder.run(&[&["init"], args].concat()).success();
    assert!(
        simulator
            .requests()
            .iter()
            .all(|request| request["function"] == 3 || request["function"] == 4)
    );
    assert!(folder.run(&["check", "--connect"]).success().contains("Only logs"));
    folder.run(&[&["init"], args].concat()).fails_with(2, &["exists", "--force"]);
    std::fs::read_to_string(folder.path("wattloop.toml")).unwrap().parse().unwrap()
}

fn devices(site: &toml::Table) -> Vec<(&str, i64)> {
    let tables = site["device"].as_table().unwrap().values();
    tables.map(|d| (d["profile"].as_str().unwrap(), d["unit"].as_integer().unwrap())).collect()
}

#[test]
fn finds_a_gen2_and_its_meter_on_a_serial_port() {
    let simulator = Simulator::pty("wattsonic-ems", &[&STEADY[..], &WITH_METER].concat());
    let site = init(&simulator, &[&simulator.address]);
    assert_eq!(devices(&site), [("wattsonic-ems", 247), ("eastron-sdm630", 1)]);
    assert_eq!(site["bus"]["main"]["baud"].as_integer(), Some(9600));
}

#[test]
fn tells_the_inverters_apart_over_tcp() {
    for (profile, unit) in [
        ("wattsonic-gen3", 247),
        ("wattsonic-v1", 247),
        ("goodwe", 247),
        ("goodwe-mt", 247),
        ("aecc-storage", 1),
        ("sunspec", 1),
        ("fronius-gen24", 1),
        ("solaredge", 1),
        ("goodwe-et", 247),
        ("goodwe-dt", 127),
        ("sungrow-sh", 1),
        ("huawei-sun2000", 1),
        ("deye-1p", 1),
        ("deye-3p", 1),
    ] {
        let simulator = Simulator::tcp(profile, &["--pv-w", "3000"]);
        let site = init(&simulator, &["--tcp", &simulator.address, "--unit", &unit.to_string()]);
        assert_eq!(devices(&site), [(profile, unit)]);
    }
}

#[test]
fn finds_out_that_a_host_speaks_rtu_over_tcp() {
    let simulator = Simulator::rtu_over_tcp("wattsonic-gen3", &["--unit", "252"]);
    let site = init(&simulator, &[&simulator.address, "--unit", "252"]);
    assert_eq!(devices(&site), [("wattsonic-gen3", 252)]);
    assert_eq!(site["bus"]["main"]["rtu_over_tcp"].as_str(), Some(&*simulator.address));
}

#[test]
fn a_sunspec_meter_gets_its_role() {
    let simulator = Simulator::tcp("sunspec-meter", &["--unit", "1"]);
    let site = init(&simulator, &["--tcp", &simulator.address, "--unit", "1"]);
    assert_eq!(site["device"]["meter"]["role"].as_str(), Some("grid"));
}

#[test]
fn finds_out_which_stick_a_host_is() {
    let (deye, goodwe) =
        (Simulator::rtu_over_tcp("deye-1p", &[]), Simulator::rtu_over_tcp("goodwe-et", &[]));
    let (stick, udp) = (Solarman::before(&deye.address), udp_before(&goodwe.address));
    for (simulator, address, key, device) in [
        (&deye, &stick.address, "solarman", ("deye-1p", 1)),
        (&goodwe, &udp, "udp", ("goodwe-et", 247)),
    ] {
        let site = init(simulator, &[address, "--unit", &device.1.to_string()]);
        assert_eq!(
            (devices(&site), site["bus"]["main"][key].as_str()),
            (vec![device], Some(&**address))
        );
    }
}

#[test]
fn writes_no_file_when_it_finds_nothing() {
    let (simulator, folder) = (Simulator::tcp("wattsonic-ems", &[]), Folder::new());
    let args = ["init", "--tcp", &simulator.address, "--unit", "9"];
    folder.run(&args).fails_with(1, &["found no known device"]);
    folder.run(&["init", "--serial", "adapter"]).fails_with(1, &["plugged in"]);
    assert!(!folder.path("wattloop.toml").exists());
}
