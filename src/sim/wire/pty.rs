//! A line behind a pseudo-terminal, which clients open through a symbolic link.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{
    OptionalActions, QueueSelector, ioctl_tiocnxcl, tcflush, tcgetattr, tcsetattr,
};

use super::frame::Framing;
use super::line::Line;
use crate::common::lock;
use crate::common::source::Mistake;

const TIDY_INTERVAL: Duration = Duration::from_millis(100);
const UNREAD_PATIENCE: Duration = Duration::from_secs(2);

/// Removes the link when dropped.
pub struct Pty {
    link: PathBuf,
    terminal: PathBuf,
}

/// Our end, and the client's, which is held open so that ours outlives every client.
struct Ends {
    ours: File,
    theirs: OwnedFd,
    replied_at: Mutex<Instant>,
}

impl Ends {
    /// A real port forgets a killed client's exclusive mode and unread reply. A terminal that we
    /// hold open would keep both. A living client's file lock still keeps a second one out.
    fn tidy(&self) -> io::Result<()> {
        let replied_at = lock(&self.replied_at);
        if replied_at.elapsed() > UNREAD_PATIENCE {
            tcflush(&self.theirs, QueueSelector::IFlush)?;
        }
        Ok(ioctl_tiocnxcl(&self.theirs)?)
    }
}

impl Pty {
    pub fn serve(line: &Arc<Line>, link: &Path) -> anyhow::Result<Self> {
        let (ends, terminal) = open().context("cannot open a pseudo-terminal")?;
        // Only what an earlier simulator left behind is replaced, never a real port's link.
        if fs::read_link(link).is_ok_and(|old| old.parent() == terminal.parent()) {
            fs::remove_file(link).ok();
        }
        symlink(&terminal, link).map_err(|error| {
            let link = link.display();
            Mistake(format!("cannot link {link} to the terminal: {error}; choose another path"))
        })?;
        let pty = Self { link: link.to_owned(), terminal };
        let (line, ends) = (Arc::clone(line), Arc::new(ends));
        let tidied = Arc::clone(&ends);
        thread::Builder::new().name("sim-pty-tidy".into()).spawn(move || {
            while tidied.tidy().is_ok() {
                thread::sleep(TIDY_INTERVAL);
            }
        })?;
        thread::Builder::new().name("sim-pty".into()).spawn(move || {
            if let Err(error) = line.serve(&*ends, Framing::Rtu) {
                tracing::error!("the pseudo-terminal failed: {error}");
            }
        })?;
        Ok(pty)
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        if fs::read_link(&self.link).is_ok_and(|target| target == self.terminal) {
            fs::remove_file(&self.link).ok();
        }
    }
}

fn open() -> io::Result<(Ends, PathBuf)> {
    let ours = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY)?;
    grantpt(&ours)?;
    unlockpt(&ours)?;
    let terminal = PathBuf::from(OsString::from_vec(ptsname(&ours, Vec::new())?.into_bytes()));
    let theirs = rustix::fs::open(&terminal, OFlags::RDWR | OFlags::NOCTTY, Mode::empty())?;
    let mut settings = tcgetattr(&theirs)?;
    settings.make_raw();
    tcsetattr(&theirs, OptionalActions::Now, &settings)?;
    Ok((Ends { ours: ours.into(), theirs, replied_at: Mutex::new(Instant::now()) }, terminal))
}

impl Read for &Ends {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (&self.ours).read(buffer)?;
        // At once too, because the next client may follow a killed one straight away.
        ioctl_tiocnxcl(&self.theirs)?;
        Ok(length)
    }
}

impl Write for &Ends {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        *lock(&self.replied_at) = Instant::now();
        (&self.ours).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
