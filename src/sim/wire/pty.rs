//! A line behind a pseudo-terminal, which clients open through a symbolic link.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::Context;
use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, ioctl_tiocnxcl, tcgetattr, tcsetattr};

use super::frame::Framing;
use super::line::Line;
use crate::common::source::Mistake;

/// Removes the link when dropped.
pub struct Pty {
    link: PathBuf,
    terminal: PathBuf,
}

/// Our end, and the client's, which is held open so that ours outlives every client.
struct Ends {
    ours: File,
    theirs: OwnedFd,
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
        let line = Arc::clone(line);
        thread::Builder::new().name("sim-pty".into()).spawn(move || {
            if let Err(error) = line.serve(ends, Framing::Rtu) {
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
    Ok((Ends { ours: ours.into(), theirs }, terminal))
}

impl Read for Ends {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.ours.read(buffer)?;
        // A real port drops a killed client's exclusive mode, and a terminal that we hold would
        // keep it. The client's file lock still keeps a second one out.
        ioctl_tiocnxcl(&self.theirs)?;
        Ok(length)
    }
}

impl Write for Ends {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.ours.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
