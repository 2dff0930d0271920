//! From WebAssembly to native code.
//!
//! The compiler runs in a child process, `wattloop plugin compile`, so that neither its memory nor
//! its code stays resident in the daemon, and a file that exhausts it ends only the child. The
//! child reads the plugin on stdin, and answers with one tag byte, then the code or a message.

use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Output, Stdio};

use rustix::process::{Resource, Rlimit, setpriority_process, setrlimit};
use wasmtime::component::Component;
use wasmtime::{Config, Engine};

use super::cache::Cache;
use super::module;
use super::sandbox::PLANNING;

const COMPILED: u8 = 0;
const REFUSED: u8 = 1;
const MAX_COMPILE_CPU_S: u64 = 1800;

#[derive(Debug, thiserror::Error)]
pub enum CompileError {
    /// The file is at fault.
    #[error("{0}")]
    Refused(String),
    #[error("the compiler was ended by signal {0}; is memory short?")]
    Killed(i32),
    #[error("its code cannot be loaded: {0}")]
    NotLoaded(String),
}

pub fn engine() -> Result<Engine, String> {
    let mut config = Config::new();
    config
        .consume_fuel(true)
        .epoch_interruption(true)
        .relaxed_simd_deterministic(true)
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false)
        // The default of 4 GiB a memory fails on kernels with a small address space.
        .memory_reservation(PLANNING.memory_bytes as u64)
        .memory_may_move(false)
        // Its memory image is a file, which a limit on file sizes would refuse.
        .memory_init_cow(false)
        .memory_guard_size(64 << 10);
    Engine::new(&config).map_err(|error| format!("cannot run WebAssembly here: {error:#}"))
}

pub fn component(
    engine: &Engine,
    cache: Option<&Cache>,
    wasm: &[u8],
) -> Result<Component, CompileError> {
    let entry = cache.map(|cache| cache.entry(engine, wasm));
    let cached = entry.as_ref().and_then(|entry| entry.read());
    if let Some(Ok(component)) = cached.map(|code| deserialize(engine, &code)) {
        return Ok(component);
    }
    let code = in_child(wasm)
        .unwrap_or_else(|| precompile(engine, wasm).map_err(CompileError::Refused))?;
    let component = deserialize(engine, &code).map_err(CompileError::NotLoaded)?;
    if let Some(entry) = entry {
        entry.write(&code);
    }
    Ok(component)
}

#[expect(unsafe_code, reason = "wasmtime cannot verify native code, so the caller vouches for it")]
fn deserialize(engine: &Engine, code: &[u8]) -> Result<Component, String> {
    // SAFETY: `code` is this program's own compiler's output: just now, or from a cache file whose
    // owner and checksum have been checked. wasmtime itself refuses another version's code.
    unsafe { Component::deserialize(engine, code) }.map_err(|error| format!("{error:#}"))
}

fn precompile(engine: &Engine, wasm: &[u8]) -> Result<Vec<u8>, String> {
    let component = module::as_component(wasm)?;
    engine.precompile_component(&component).map_err(|error| format!("not valid: {error:#}"))
}

/// `None` if no child could do the work.
fn in_child(wasm: &[u8]) -> Option<Result<Vec<u8>, CompileError>> {
    if cfg!(test) {
        return None;
    }
    let Output { status, mut stdout, .. } = run_child(wasm).ok()?;
    if let Some(signal) = status.signal() {
        return Some(Err(CompileError::Killed(signal)));
    }
    match stdout.first().filter(|_| status.success())? {
        &COMPILED => Some(Ok(stdout.split_off(1))),
        _ => Some(Err(CompileError::Refused(String::from_utf8_lossy(&stdout[1..]).into_owned()))),
    }
}

fn run_child(wasm: &[u8]) -> io::Result<Output> {
    // Still this very program after an upgrade has replaced the file.
    let program =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut child = Command::new(program)
        .arg0("wattloop")
        .args(["plugin", "compile"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    // If this fails the child has ended, and its status says why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(wasm));
    child.wait_with_output()
}

/// The child's side.
pub fn serve_compile() -> io::Result<()> {
    let cpu_s = Some(MAX_COMPILE_CPU_S);
    let _ = setrlimit(Resource::Cpu, Rlimit { current: cpu_s, maximum: cpu_s });
    let _ = setpriority_process(None, 5);
    // The daemon may stop while it compiles.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    let mut wasm = Vec::new();
    io::stdin().read_to_end(&mut wasm)?;
    // Were a panic to end the child, the daemon would try the same file itself.
    let compiled = std::panic::catch_unwind(|| precompile(&engine()?, &wasm));
    let (tag, body) = match compiled.unwrap_or_else(|_| Err("the compiler crashed".to_owned())) {
        Ok(code) => (COMPILED, code),
        Err(cause) => (REFUSED, cause.into_bytes()),
    };
    let mut stdout = io::stdout().lock();
    stdout.write_all(&[tag])?;
    stdout.write_all(&body)?;
    stdout.flush()
}
