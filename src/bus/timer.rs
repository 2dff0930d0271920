//! Sleeping out a frame gap. tokio's timer can overshoot by 2 ms, which is half a gap at 9600 baud
//! and a tenth of a whole request at 115200.

use std::io;

use tokio::time::Instant;

#[derive(Default)]
pub struct GapTimer {
    #[cfg(target_os = "linux")]
    precise: Option<tokio::io::unix::AsyncFd<std::os::fd::OwnedFd>>,
}

impl GapTimer {
    pub async fn sleep_until(&self, deadline: Instant) {
        if deadline > Instant::now() && self.sleep_precisely(deadline).await.is_err() {
            tokio::time::sleep_until(deadline).await;
        }
    }
}

#[cfg(target_os = "linux")]
impl GapTimer {
    pub fn precise() -> Self {
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC);
        Self { precise: timer.ok().and_then(|timer| tokio::io::unix::AsyncFd::new(timer).ok()) }
    }

    async fn sleep_precisely(&self, deadline: Instant) -> io::Result<()> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec, timerfd_settime};
        let timer = self.precise.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        // A zero would disarm it.
        let wait = (deadline - Instant::now()).max(std::time::Duration::from_nanos(1));
        let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
        timerfd_settime(timer, TimerfdTimerFlags::empty(), &Itimerspec { it_interval: Timespec::default(), it_value })?;
        let expired = |timer: &std::os::fd::OwnedFd| Ok(rustix::io::read(timer, &mut [0; 8])?);
        timer.async_io(tokio::io::Interest::READABLE, expired).await.map(drop)
    }
}

#[cfg(not(target_os = "linux"))]
impl GapTimer {
    pub fn precise() -> Self {
        Self::default()
    }

    async fn sleep_precisely(&self, _: Instant) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
