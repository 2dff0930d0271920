//! A strategy's folder. It holds its own copy of the SDK, so it builds anywhere.
//! The folder `NAME` builds to `NAME/NAME.wasm`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use crate::common::durable;
use crate::common::source::Mistake;
use crate::plugin::WIT;

macro_rules! embedded {
    ($path:literal) => {
        include_str!(concat!("../../../plugins/", $path))
    };
}

type Files = &'static [(&'static str, &'static str)];

const COMMON: Files = &[
    (".gitignore", "/data\n/target\n__pycache__\n*.pty\n*.wasm\n"),
    ("day.csv", embedded!("template/day.csv")),
    ("wattloop.toml", embedded!("template/wattloop.toml.in")),
    ("wit/strategy.wit", WIT),
];
const RUST: Files = &[
    ("Cargo.toml", embedded!("template/Cargo.toml.in")),
    ("src/lib.rs", embedded!("examples/rust/lib.rs")),
    ("sdk/Cargo.toml", embedded!("template/sdk.toml.in")),
    ("sdk/demand.rs", embedded!("sdk/demand.rs")),
    ("sdk/follow.rs", embedded!("sdk/follow.rs")),
    ("sdk/glue.rs", embedded!("sdk/glue.rs")),
    ("sdk/host.rs", embedded!("sdk/host.rs")),
    ("sdk/lib.rs", embedded!("sdk/lib.rs")),
    ("sdk/records.rs", embedded!("sdk/records.rs")),
    ("sdk/settings.rs", embedded!("sdk/settings.rs")),
    ("sdk/testing.rs", embedded!("sdk/testing.rs")),
];
const PYTHON: Files = &[("app.py", embedded!("examples/python/app.py"))];
const C: Files = &[
    ("strategy.c", embedded!("examples/c/strategy.c")),
    ("wattloop.c", embedded!("c/wattloop.c")),
    ("wattloop.h", embedded!("c/wattloop.h")),
];

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Language {
    Rust,
    Python,
    C,
}

/// Writes a project, and gives the file in it to edit.
pub fn create(folder: &Path, language: Language) -> anyhow::Result<PathBuf> {
    let name = folder.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_".contains(c);
    if !name.starts_with(|c: char| c.is_ascii_lowercase()) || !name.chars().all(allowed) {
        let rule = "start with a letter and use a-z, 0-9, - and _, as in `evening-reserve`";
        return Err(Mistake(format!("`{}` will not do as a name: {rule}", folder.display())).into());
    }
    if folder.exists() && !fs::read_dir(folder).is_ok_and(|mut all| all.next().is_none()) {
        return Err(Mistake(format!("{} exists; choose another name", folder.display())).into());
    }
    let (files, main) = match language {
        Language::Rust => (RUST, "src/lib.rs"),
        Language::Python => (PYTHON, "app.py"),
        Language::C => (C, "strategy.c"),
    };
    for (path, content) in COMMON.iter().chain(files) {
        let content =
            if path.ends_with(".toml") { content.replace("NAME", name) } else { (*content).into() };
        let path = folder.join(path);
        fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| fs::write(&path, content))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(folder.join(main))
}

/// Where the project in `folder` builds to.
pub fn plugin_file(folder: &Path) -> Result<PathBuf, Mistake> {
    let absolute = fs::canonicalize(folder)
        .map_err(|error| Mistake(format!("cannot open {}: {error}", folder.display())))?;
    let mut name = absolute.file_name().unwrap_or_default().to_owned();
    name.push(".wasm");
    Ok(folder.join(name))
}

/// Compiles a project. The result replaces the last in one step, as a daemon may be watching it.
pub fn build(folder: &Path) -> anyhow::Result<PathBuf> {
    let file = plugin_file(folder)?;
    let built = if folder.join("Cargo.toml").exists() {
        build_rust(folder)?
    } else if folder.join("app.py").exists() {
        build_python(folder)?
    } else if folder.join("wattloop.h").exists() {
        build_c(folder)?
    } else {
        let cause =
            "has no Cargo.toml, app.py or wattloop.h; start with `wattloop plugin new NAME`";
        return Err(Mistake(format!("the folder {} {cause}", folder.display())).into());
    };
    let wasm = fs::read(&built).with_context(|| format!("cannot read {}", built.display()))?;
    durable::replace(&file, &wasm).with_context(|| format!("cannot write {}", file.display()))?;
    Ok(file)
}

fn build_rust(folder: &Path) -> anyhow::Result<PathBuf> {
    let mut cargo = Command::new("sh");
    cargo.args([
        "-c",
        embedded!("cargo-wasm.sh"),
        "sh",
        "--message-format=json-render-diagnostics",
    ]);
    let messages = run(cargo, folder, "it is needed to run cargo")?;
    let artifact = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let mut files = message["filenames"].as_array()?.iter().filter_map(|file| file.as_str());
        files.find(|file| file.ends_with(".wasm")).map(PathBuf::from)
    };
    let built = messages.lines().rev().find_map(artifact);
    built.context("cargo made no .wasm file; Cargo.toml needs `crate-type = [\"cdylib\"]`")
}

const DRAFT: &str = "target/plugin.wasm";

fn build_python(folder: &Path) -> anyhow::Result<PathBuf> {
    fs::create_dir_all(folder.join("target"))?;
    let mut tool = Command::new("componentize-py");
    tool.args(["-d", "wit", "-w", "plugin", "componentize", "app", "-o", DRAFT]);
    run(tool, folder, "install it with `pip install componentize-py`")?;
    Ok(folder.join(DRAFT))
}

fn build_c(folder: &Path) -> anyhow::Result<PathBuf> {
    const INSTALL: &str = "on Debian, run `apt-get install clang lld wasi-libc`";
    fs::create_dir_all(folder.join("target"))?;
    let clang = |arguments: &[&str]| {
        let mut clang = Command::new("clang");
        clang.arg("--target=wasm32-wasi").args(arguments);
        clang
    };
    let mut sources = Vec::new();
    for file in fs::read_dir(folder)? {
        let name = Path::new(".").join(file?.file_name());
        sources.extend(name.extension().is_some_and(|found| found == "c").then_some(name));
    }
    sources.sort();
    let mut compile = clang(&["-mexec-model=reactor", "-O2", "-Wall", "-Wl,--strip-all"]);
    compile.args(["-o", DRAFT]).args(sources);
    // Debian packages the compiler's own library apart, and little but printf needs it.
    let library = run(clang(&["-print-libgcc-file-name"]), folder, INSTALL)?;
    if !Path::new(library.trim()).exists() {
        compile.args(["-nodefaultlibs", "-lc"]);
    }
    run(compile, folder, INSTALL)?;
    Ok(folder.join(DRAFT))
}

/// Gives the tool's standard output, and lets its messages through to the user.
fn run(mut tool: Command, folder: &Path, if_missing: &str) -> anyhow::Result<String> {
    let program = tool.get_program().display().to_string();
    let output = tool.current_dir(folder).stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {program} ({if_missing})"))?;
    ensure!(output.status.success(), "the build failed; the messages above say why");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
