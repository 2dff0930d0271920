//! The systemd unit and the .deb, which is unpacked into a scratch folder and never installed.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;

use crate::simulator::Simulator;
use crate::support::{Folder, Process, installed, repository, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_wattloop");

/// Standard output and error of a command that must succeed.
#[track_caller]
fn output(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {out}{err}");
    (out, err)
}

fn source(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

#[test]
fn systemd_accepts_the_unit_and_rates_it_as_hardened() {
    if !installed("systemd-analyze") {
        return;
    }
    let (folder, unit) = (Folder::new(), source("config/systemd/wattloop.service"));
    folder.write("wattloop.service", unit.replace("/usr/bin/wattloop", BINARY));
    let analyze = |args: &[&str]| {
        output(Command::new("systemd-analyze").args(args).arg(folder.path("wattloop.service")))
    };
    // A misspelt key is only a warning.
    let (_, warnings) = analyze(&["verify", "--man=no"]);
    assert!(!warnings.contains("wattloop.service"), "{warnings}");
    analyze(&["security", "--offline=yes", "--threshold=25"]);
}

#[test]
fn systemd_hears_ready_then_the_watchdog_then_stopping() {
    let simulator = Simulator::tcp("wattsonic-ems", &[]);
    let folder = Folder::with_site(&format!(
        "[bus.main]\ntcp = '{}'\n[device.inverter]\nbus = 'main'\nprofile = 'wattsonic-ems'
        [battery]\ncapacity_kwh = 10\nmax_charge_w = 5000\nmax_discharge_w = 5000
        [control]\ninverter = 'inverter'\n[[control.strategy]]\nplugin = 'self-consumption'
        [web]\nlisten = '127.0.0.1:0'",
        simulator.address
    ));
    let socket = UnixDatagram::bind(folder.path("notify")).unwrap();
    socket.set_nonblocking(true).unwrap();
    // As under systemd, WATCHDOG_PID names the daemon's own process.
    let mut command = Command::new("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run", BINARY]).current_dir(folder.path(""));
    command.env("NOTIFY_SOCKET", folder.path("notify")).env("WATCHDOG_USEC", "1000000");
    let mut daemon = Process::start(&mut command);

    let (mut heard, mut datagram) = (String::new(), [0; 256]);
    let mut expect = |line: &str| {
        wait_until(line, || {
            while let Ok(length) = socket.recv(&mut datagram) {
                heard += str::from_utf8(&datagram[..length]).unwrap();
            }
            heard.find(line).map(|at| heard.drain(..at + line.len())).is_some()
        });
    };
    expect("READY=1");
    // Ready means that commands are answered.
    folder.run(&["status"]).success();
    (0..5).for_each(|_| expect("WATCHDOG=1"));
    daemon.signal(Signal::TERM);
    expect("STOPPING=1");
    assert!(daemon.child.wait().unwrap().success());
    // What the unit runs after every stop must not mark it as failed.
    folder.run(&["release"]).success();
}

#[test]
fn the_deb_holds_the_program_its_manuals_and_a_protected_configuration() {
    if !installed("dpkg-shlibdeps") {
        return;
    }
    let folder = Folder::new();
    let mut build = Command::new(repository().join("scripts/build-deb"));
    build.arg(BINARY).arg(folder.path("")).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let deb = output(&mut build).0.trim().to_owned();
    output(Command::new("dpkg-deb").args(["--raw-extract", &deb]).arg(folder.path("root")));
    let path = |name: &str| folder.path("root").join(name);

    let version = env!("CARGO_PKG_VERSION");
    assert!(output(Command::new(path("usr/bin/wattloop")).arg("--version")).0.contains(version));
    let manual = output(Command::new("zcat").arg(path("usr/share/man/man1/wattloop.1.gz"))).0;
    assert!(manual.contains(".TH wattloop 1"));
    for (file, words) in [
        ("DEBIAN/control", &*format!("Version: {}\n", version.replace('-', "~"))),
        ("DEBIAN/control", "libc6 (>="),
        ("DEBIAN/conffiles", "/etc/wattloop/environment\n/etc/wattloop/wattloop.toml\n"),
        ("etc/wattloop/wattloop.toml", "\ndata_dir = \"/var/lib/wattloop\""),
        ("usr/lib/systemd/system/wattloop.service", "ExecStart=/usr/bin/wattloop"),
        ("usr/share/bash-completion/completions/wattloop", "backtest"),
        ("usr/share/zsh/vendor-completions/_wattloop", "#compdef wattloop"),
        ("usr/share/fish/vendor_completions.d/wattloop.fish", "complete -c wattloop"),
        ("usr/share/doc/wattloop/copyright", "MIT"),
    ] {
        assert!(fs::read_to_string(path(file)).unwrap().contains(words), "{file}: {words}");
    }
    output(Command::new("md5sum").args(["-c", "DEBIAN/md5sums"]).current_dir(path("")));
    let listing = output(Command::new("dpkg-deb").args(["--contents", &deb])).0;
    assert!(listing.lines().all(|line| line.contains(" root/root ")));
    assert!(listing.lines().any(|l| l.starts_with("-rw-------") && l.ends_with("/environment")));
    // dpkg never touches what a package does not own.
    assert!(!path("var").exists());
}

#[test]
fn the_packaged_site_file_runs_nothing_until_its_comments_are_taken_off() {
    let shipped = source("packaging/deb/wattloop.toml").replace("/var/lib/wattloop", "data");
    // The unit is not restarted after status 2.
    Folder::with_site(&shipped).run(&["run"]).fails_with(2, &["device"]);

    let is_setting = |rest: &&str| rest.starts_with(|c: char| c == '[' || c.is_alphabetic());
    let lines =
        shipped.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line));
    let edited = lines.collect::<Vec<_>>().join("\n");
    let folder = Folder::with_site(&edited);
    let mut check = folder.command(&["check"]);
    let (report, _) = output(check.env("INFLUX_TOKEN", "t").env("MQTT_PASSWORD", "p"));
    assert!(report.contains("self-consumption"), "{report}");
}

/// Runs a maintainer script with nothing on its PATH but stand-ins, and gives what it called.
fn calls_of(script: &str, args: &[&str]) -> String {
    let folder = Folder::new();
    fs::create_dir_all(folder.path("run/systemd/system")).unwrap();
    fs::create_dir_all(folder.path("var/lib/wattloop")).unwrap();
    folder.write("tool", "#!/bin/sh\necho \"${0##*/} $*\" >&2\n[ \"${0##*/}\" != getent ]\n");
    fs::set_permissions(folder.path("tool"), fs::Permissions::from_mode(0o755)).unwrap();
    for tool in ["adduser", "deb-systemd-invoke", "getent", "install", "systemctl"] {
        symlink("tool", folder.path(tool)).unwrap();
    }
    let mut command = Command::new("/bin/sh");
    command.arg(repository().join("packaging/deb").join(script)).args(args);
    output(command.env("PATH", folder.path("")).env("DPKG_ROOT", folder.path(""))).1
}

#[test]
fn installing_starts_nothing_and_only_removal_stops_the_service() {
    let installing = calls_of("postinst", &["configure", ""]);
    assert!(installing.contains("wattloop dialout") && installing.contains("--system --group"));
    assert!(!installing.contains(" enable") && !installing.contains(" start"), "{installing}");

    assert_eq!(calls_of("prerm", &["upgrade", "0.2.0"]), "");
    assert_eq!(calls_of("postrm", &["upgrade", "0.2.0"]), "");
    let upgrading = calls_of("postinst", &["configure", "0.1.0"]);
    assert!(
        upgrading.contains("try-restart wattloop") && !upgrading.contains("/var/lib/wattloop\n")
    );

    assert_eq!(calls_of("prerm", &["remove"]), "systemctl disable --now wattloop.service\n");
    assert_eq!(calls_of("postrm", &["purge"]), "");
}
