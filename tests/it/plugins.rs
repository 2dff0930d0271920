//! `wattloop plugin`: writing, building and checking strategies in three languages.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Folder, installed, missing, python, repository};

const CHECK: [&str; 5] = ["-c", "mine/wattloop.toml", "plugin", "check", "mine"];

fn fixture(name: &str) -> String {
    repository().join("tests/fixtures/plugins").join(name).display().to_string()
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The three examples are one strategy. At noon, at 50 %, it holds back if its reserve is 60 %.
/// Gives what it logged.
/// From rustup, or else from Debian's packages.
fn has_rust_for_wasm() -> bool {
    let holds = |rustc: &str, arguments: &[&str], within: &str| {
        let folder = Command::new(rustc).args(arguments).output().map(|output| output.stdout);
        folder.is_ok_and(|path| {
            Path::new(String::from_utf8_lossy(&path).trim()).join(within).is_dir()
        })
    };
    holds("rustc", &["--print", "sysroot"], "lib/rustlib/wasm32-unknown-unknown")
        || holds("/usr/bin/rustc", &["--print", "sysroot"], "lib/rustlib/src/rust/library")
        || missing("Rust for WebAssembly")
}

fn assert_is_the_example(folder: &Folder) -> String {
    let line = |report: &str, scenario: &str| {
        report.lines().find(|line| line.contains(scenario)).unwrap().to_owned()
    };
    let checked = folder.run(&CHECK);
    let (log, usual) = (checked.stderr.clone(), checked.success());
    assert!(line(&usual, "30 kW").ends_with("000 W: following the load"), "{usual}");
    assert!(line(&usual, "no readings").ends_with("no target: waiting for readings"), "{usual}");
    let saving = folder.run(&[&CHECK[..], &["--param", "reserve_pct=60"]].concat()).success();
    assert!(line(&saving, "30 kW").ends_with("battery 0 W: saving for the evening"), "{saving}");
    let misspelt = folder.run(&[&CHECK[..], &["--param", "reserve=60"]].concat());
    misspelt.fails_with(2, &["did you mean `reserve_pct`?"]);
    assert_eq!(fs::read_dir(folder.path("mine/data/plugin-cache")).unwrap().count(), 1);
    log
}

#[test]
fn a_new_rust_project_passes_its_tests_and_builds_outside_the_checkout() {
    if !has_rust_for_wasm() {
        return;
    }
    let folder = Folder::new();
    folder.run(&["plugin", "new", "mine"]).success();
    // Kept between runs, to spare compiling the bindings generator each time.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("new-plugin");
    let mut cargo = Command::new("cargo");
    cargo.args(["test", "--release"]).current_dir(folder.path("mine"));
    assert!(succeed(cargo.env("CARGO_TARGET_DIR", &target)).contains("1 passed"));
    succeed(folder.command(&["plugin", "build", "mine"]).env("CARGO_TARGET_DIR", &target));
    assert_is_the_example(&folder);
}

#[test]
fn a_new_python_project_builds_and_runs_and_wasi_gives_it_nothing() {
    const PROBE: &str = "
import gc, os, random, time
usual_start = Strategy.start
def start(self, settings):
    assert time.time() == 0 and not os.path.exists('/') and 'PATH' not in os.environ
    print('printed', random.random() < 1)
    gc.collect()  # fits in the fuel of one call
    return usual_start(self, settings)
Strategy.start = start
";
    let Some(python) = python() else { return };
    let folder = Folder::new();
    folder.run(&["plugin", "new", "mine", "--lang", "python"]).success();
    folder.write("mine/app.py", fs::read_to_string(folder.path("mine/app.py")).unwrap() + PROBE);
    let path = format!("{}:{}", python.parent().unwrap().display(), std::env::var("PATH").unwrap());
    succeed(folder.command(&["plugin", "build", "mine"]).env("PATH", path));
    let log = assert_is_the_example(&folder);
    assert!(log.contains("mine: printed True"), "{log}");
}

#[test]
fn a_new_c_project_builds_and_runs_and_a_broken_build_keeps_the_last_file() {
    let has_libc = || Path::new("/usr/include/wasm32-wasi").exists() || missing("wasi-libc");
    if !installed("clang") || !has_libc() {
        return;
    }
    let folder = Folder::new();
    folder.run(&["plugin", "new", "mine", "--lang", "c"]).success();
    folder.run(&CHECK).fails_with(2, &["wattloop plugin build"]);
    assert_eq!(folder.run(&["plugin", "build", "mine"]).success(), "mine/mine.wasm\n");
    folder.write("mine/strategy.c", "oops");
    folder.run(&["plugin", "build", "mine"]).fails_with(1, &["strategy.c:1", "the build failed"]);
    assert_is_the_example(&folder);
}

#[test]
fn new_overwrites_nothing_and_wants_a_plain_name() {
    let folder = Folder::new();
    folder.run(&["plugin", "new", "mine"]).success();
    folder.write("mine/src/lib.rs", "my work");
    folder.run(&["plugin", "new", "mine"]).fails_with(2, &["mine exists"]);
    assert_eq!(fs::read_to_string(folder.path("mine/src/lib.rs")).unwrap(), "my work");
    folder.run(&["plugin", "new", "My \"best\""]).fails_with(2, &["will not do as a name"]);
    folder.run(&["plugin", "build"]).fails_with(2, &["wattloop plugin new"]);
}

#[test]
fn every_built_in_strategy_is_listed_and_passes_the_check() {
    let folder = Folder::with_site("");
    let list = folder.run(&["plugin", "list"]).success();
    assert!(list.contains("a number from 0 to 10 s; default 1"), "{list}");
    let headings = list.lines().filter(|line| !line.starts_with(' '));
    let names: Vec<_> = headings.filter_map(|line| Some(line.split_once(':')?.0)).collect();
    assert_eq!(names.len(), 8, "{names:?}");
    for name in names {
        let param = match name {
            "fixed-power" => Some("battery_w=100"),
            "peak-shaving" => Some("max_import_w=3000"),
            "schedule" => Some("windows=[{ from = '22:00', to = '02:30', battery_w = -900 }]"),
            _ => None,
        };
        let mut args = vec!["plugin", "check", name];
        args.extend(param.into_iter().flat_map(|param| ["--param", param]));
        let report = folder.run(&args).success();
        assert!(report.contains("daylight saving ends") && report.contains("fuel"), "{report}");
    }
}

#[test]
fn check_points_at_a_wrong_parameter_in_the_site_file() {
    let site = "[[control.strategy]]\nplugin = 'export-limit'\nparams = { max_export = 5 }";
    let checked = Folder::with_site(site).run(&["plugin", "check", "export-limit"]);
    checked.fails_with(2, &["wattloop.toml:3", "did you mean `max_export_w`?"]);
}

#[test]
fn check_fails_a_strategy_that_misbehaves_and_says_how() {
    let (folder, plugin) = (Folder::with_site(""), fixture("misbehave.wasm"));
    let check = |way: &str| {
        let way = format!("misbehave={way}");
        folder.run(&["plugin", "check", &plugin, "--param", &way, "--param", "after_cycles=2"])
    };
    for (way, words) in [
        ("loop", "in cycle 3, it ran out of fuel"),
        ("memory", "in cycle 3, it wanted more than its 64 MB"),
        ("nan", "in cycle 3, it asked for a power of NaN"),
        ("plan-trap", "in cycle 1, planning failed"),
    ] {
        let checked = check(way);
        assert!(checked.stdout.contains(words), "{}", checked.stdout);
        checked.fails_with(1, &["misbehave failed in"]);
    }
    let unknown = folder.run(&["plugin", "check", &fixture("unknown-import.wasm")]);
    unknown.fails_with(2, &["imports `env.open_socket`"]);

    // Each scenario starts afresh, and in each the plugin logs at least 10,000 times.
    let flooded = check("flood");
    let scenarios = flooded.stdout.lines().filter(|line| line.starts_with("ok")).count();
    let lines: Vec<_> = flooded.stderr.lines().collect();
    assert!((20 * scenarios..30 * scenarios).contains(&lines.len()), "{}", lines.len());
    assert!(lines.iter().all(|line| line.contains("misbehave: flood of lines")));
}

#[test]
fn the_embedded_strategies_are_fresh_and_each_kind_of_change_makes_them_stale() {
    let copy = Folder::new();
    succeed(Command::new("sh").current_dir(repository()).args([
        "-c",
        "tar -c --exclude=target plugins scripts/build-plugins | tar -x -C \"$0\"",
        copy.path("").to_str().unwrap(),
    ]));
    let stale = || {
        let output =
            Command::new(copy.path("scripts/build-plugins")).arg("--check").output().unwrap();
        let complaints = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.success(), complaints.is_empty());
        complaints
    };
    assert_eq!(stale(), "");
    for (count, changed) in
        [(1, "rust/schedule/src/lib.rs"), (2, "dist/fixed-power.wasm"), (8, "sdk/follow.rs")]
    {
        copy.write(&format!("plugins/{changed}"), "changed");
        assert_eq!(stale().lines().count(), count);
    }
}

#[test]
fn no_embedded_strategy_holds_a_path_of_the_machine_that_built_it() {
    for file in fs::read_dir(repository().join("plugins/dist")).unwrap() {
        let path = file.unwrap().path();
        let content = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
        for start in ["/home/", "/root/", "/Users/", "/tmp/", "/usr/"] {
            assert!(!content.contains(start), "{start} in {}", path.display());
        }
    }
}
