//! Mistakes in the site file or a profile: the file, the line, the cause and what to try.

use crate::control::rig::*;
use crate::support::Folder;

fn with_inverter(profile: &str, rest: &str) -> String {
    head("serial", "adapter", profile) + rest
}

/// The error must point at the line that holds `marked`.
#[track_caller]
fn is_refused(command: &str, text: &str, marked: &str, words: &[&str]) {
    let line = text.lines().position(|line| line.contains(marked)).unwrap() + 1;
    let place = format!("wattloop.toml:{line}:");
    site(text).run(&[command]).fails_with(2, &[&[place.as_str()], words].concat());
}

#[test]
fn a_sound_site_gets_its_read_plan_and_bus_load() {
    let folder = site(&with_inverter("wattsonic-ems", &[METER, &control(), FED].concat()));
    let said = folder.run(&["check"]).success();
    for words in ["at 9600 baud", "each cycle", "40258+2", "Bus load:", "choose a longer `cycle`"] {
        assert!(said.contains(words), "no `{words}` in:\n{said}");
    }
    folder.run(&["check", "--connect"]).fails_with(1, &["Device meter", "plugged in"]);
}

#[test]
fn a_wrong_site_file_is_refused_with_its_line_and_a_suggestion() {
    let sound = with_inverter("wattsonic-ems", &[METER, &control(), FED].concat());
    for (right, wrong, words) in [
        ("feed_meter", "feed_metre", "did you mean `feed_meter`?"),
        ("wattsonic-ems", "watsonic-ems", "did you mean `wattsonic-ems`?"),
        ("inverter = 'inverter'", "inverter = 'invertor'", "did you mean `inverter`?"),
        ("bus = 'main'", "bus = 'mian'", "did you mean `main`?"),
        ("'200ms'", "200", "quotes and a unit"),
        ("'200ms'", "'1m'", "from 100ms to 15s"),
        ("'200ms'", "“1s”", "straight quotes"),
        ("max_charge_w = 5000", "max_charge_w = -5000", "out of range"),
        ("max_charge_w = 5000", "max_charge_w = nan", "out of range"),
        ("profile = 'eastron-sdm630'", "unit = 247\nprofile = 'eastron-sdm630'", "own unit id"),
    ] {
        for command in ["check", "run"] {
            let text = sound.replacen(right, wrong, 1);
            is_refused(command, &text, wrong.lines().next().unwrap(), &[words]);
        }
    }
    Folder::new().run(&["run"]).fails_with(2, &["no site file", "wattloop init"]);
}

#[test]
fn a_wrong_profile_is_refused_with_its_own_file_and_line() {
    let sound = "description = 'A meter'\nkind = 'meter'\n[signals]\n\
                 power_w = { address = 12, type = 'f32', unit = 'W' }\n[site]\ngrid_w = 'power_w'\n";
    let folder = site(&with_inverter("own.toml", ""));
    folder.run(&["check"]).fails_with(2, &["own.toml"]);
    for (right, wrong, words) in [
        ("address", "adress", ["own.toml:4:", "did you mean `address`?"]),
        ("'f32'", "'f33'", ["own.toml:4:", "did you mean `f32`?"]),
        ("= 12", "= 65535", ["own.toml:4:", "65535"]),
        ("= 'power_w'", "= 'powr_w'", ["own.toml:6:", "did you mean `power_w`?"]),
    ] {
        folder.write("own.toml", sound.replace(right, wrong));
        folder.run(&["check"]).fails_with(2, &words);
    }
    folder.write("own.toml", sound);
    assert!(folder.run(&["check"]).success().contains("12+2"));
}

#[test]
fn what_a_device_cannot_serve_is_refused() {
    let controlled =
        |profile, keys: &str| with_inverter(profile, &[METER, &control(), keys].concat());
    for (profile, keys, marked, words) in [
        ("wattsonic-v1", FED, "feed_meter", "takes no meter feed"),
        ("wattsonic-ems", "feed_bms = true", "feed_bms", "no BMS"),
        ("wattsonic-ems", "feed_meter = true", "feed_meter", "no meter to feed"),
        ("wattsonic-ems", "curtail = 'meter'", "curtail", "no PV inverter"),
        ("goodwe", "", "[device.inverter]", "rated_w"),
    ] {
        is_refused("check", &controlled(profile, keys), marked, &[words]);
    }
    let no_battery =
        with_inverter("goodwe", &["rated_w = 10000\n", &control(), &charging()].concat());
    is_refused("check", &no_battery, "fixed-power", &["needs a battery power", "pv_limit"]);
}
