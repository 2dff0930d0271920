//! Sleeping out a frame gap. tokio's timer can overshoot by 2 ms, which is half a gap at 9600 baud
//! and a tenth of a whole request at 115200.

use std::io;

use tokio::net::unix::pipe::Receiver;
use tokio::time::Instant;

#[derive(Default)]
pub struct GapTimer {
    /// A timerfd, which reads like a pipe.
    precise: Option<Receiver>,
}

impl GapTimer {
    pub fn precise() -> Self {
        Self { precise: timerfd::create().ok() }
    }

    pub async fn sleep_until(&mut self, deadline: Instant) {
        let wait = deadline.saturating_duration_since(Instant::now());
        if !wait.is_zero() && self.sleep_precisely(wait).await.is_err() {
            tokio::time::sleep_until(deadline).await;
        }
    }

    async fn sleep_precisely(&mut self, wait: std::time::Duration) -> io::Result<()> {
        let timer = self.precise.as_mut().ok_or(io::ErrorKind::Unsupported)?;
        timerfd::arm(timer, wait)?;
        tokio::io::AsyncReadExt::read_u64(timer).await.map(drop)
    }
}

#[cfg(target_os = "linux")]
mod timerfd {
    use rustix::time::{
        self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec,
    };

    use super::{Receiver, io};

    pub fn create() -> io::Result<Receiver> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        Receiver::from_owned_fd_unchecked(time::timerfd_create(TimerfdClockId::Monotonic, flags)?)
    }

    pub fn arm(timer: &Receiver, wait: std::time::Duration) -> io::Result<()> {
        let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        time::timerfd_settime(timer, TimerfdTimerFlags::empty(), &once)?;
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
mod timerfd {
    use super::{Receiver, io};

    pub fn create() -> io::Result<Receiver> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn arm(_: &Receiver, _: std::time::Duration) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
