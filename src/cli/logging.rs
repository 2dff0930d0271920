//! Logs go to stderr, and results to stdout.

use std::io::{IsTerminal, Write};

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

pub fn start(trace_frames: bool) {
    let frames = if trace_frames { LevelFilter::TRACE } else { LevelFilter::OFF };
    let filter =
        Targets::new().with_target("wattloop", Level::INFO).with_target(crate::bus::FRAMES, frames);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(format).with(filter).init();
}

/// A reader that has gone away is no failure.
pub fn print(text: impl std::fmt::Display) -> std::io::Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
