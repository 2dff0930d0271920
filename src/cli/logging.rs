//! Logs go to stderr, and results to stdout.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

const QUEUED_LINES: usize = 2048;
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// A thread writes the lines, and drops those that do not fit its queue: a stderr that nobody
/// reads must not stop the control cycle.
#[derive(Clone)]
struct Queue(SyncSender<Vec<u8>>);

pub struct Log {
    queue: Queue,
    ended: Receiver<()>,
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.try_send(line.to_vec()).ok();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Log {
    pub fn start(trace_frames: bool) -> Self {
        let ((queue, lines), (ending, ended)) =
            (mpsc::sync_channel::<Vec<u8>>(QUEUED_LINES), mpsc::channel());
        std::thread::spawn(move || {
            lines
                .into_iter()
                .take_while(|line| !line.is_empty())
                .for_each(|line| drop(io::stderr().write_all(&line)));
            drop(ending);
        });
        let (queue, frames) =
            (Queue(queue), if trace_frames { LevelFilter::TRACE } else { LevelFilter::OFF });
        let filter = Targets::new()
            .with_target("wattloop", Level::INFO)
            .with_target(crate::bus::FRAMES, frames);
        let writer = queue.clone();
        let format = tracing_subscriber::fmt::layer().with_writer(move || writer.clone());
        let format = format.with_ansi(io::stderr().is_terminal()).with_target(false);
        tracing_subscriber::registry().with(format).with(filter).init();
        Self { queue, ended }
    }

    /// Writes what is queued, and then the last words.
    pub fn end(self, last_words: Option<String>) {
        let lines = last_words.map(String::into_bytes).into_iter().chain([Vec::new()]);
        std::thread::spawn(move || lines.into_iter().try_for_each(|line| self.queue.0.send(line)));
        self.ended.recv_timeout(FLUSH_PATIENCE).ok();
    }
}

/// A reader that has gone away is no failure.
pub fn print(text: impl std::fmt::Display) -> std::io::Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
