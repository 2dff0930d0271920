//! What Linux tells about its clocks. The kernel's own sync flag needs `adjtimex`, which hardened
//! services may not call, so the time service is asked.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::time::{ClockId, clock_gettime};

use super::clock::{Origin, Sight};
use crate::common::clock::{EARLIEST_UNIX_US, Stamp};

/// The machine's clocks. Tests put in their own.
pub trait Host: Send + Sync {
    fn look(&self) -> Sight;
    fn origin(&self) -> Origin;
    fn boot_id(&self) -> String;
    /// Asks whether the clock is synchronised, for later looks. May take seconds.
    fn inquire(&self);
}

#[derive(Default)]
pub struct Linux {
    synced: AtomicBool,
}

fn exists(path: &str) -> bool {
    Path::new(path).exists()
}

impl Host for Linux {
    fn look(&self) -> Sight {
        let read_us = |id| {
            let time = clock_gettime(id);
            time.tv_sec * 1_000_000 + time.tv_nsec / 1_000
        };
        let synced = self.synced.load(Relaxed) || exists("/run/systemd/timesync/synchronized");
        self.synced.fetch_or(synced, Relaxed);
        let (now, uptime_us) = (Stamp::now(), read_us(ClockId::Boottime));
        Sight { now, uptime_us, slept_us: uptime_us - read_us(ClockId::Monotonic), synced }
    }

    fn origin(&self) -> Origin {
        let has_timesyncd = exists("/run/systemd/timesync");
        // A hardware clock without its battery, as on most Raspberry Pi 5s, starts in 1970.
        let hardware_s = fs::read_to_string("/sys/class/rtc/rtc0/since_epoch").unwrap_or_default();
        let hardware =
            hardware_s.trim().parse().is_ok_and(|s: i64| s >= EARLIEST_UNIX_US / 1_000_000);
        let is_saved = exists("/etc/fake-hwclock.data")
            || (has_timesyncd && exists("/var/lib/systemd/timesync/clock"));
        if is_saved && !hardware {
            Origin::Saved
        } else if has_timesyncd {
            Origin::AwaitingSync
        } else {
            Origin::Unchecked
        }
    }

    fn boot_id(&self) -> String {
        fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
    }

    fn inquire(&self) {
        if exists("/run/systemd/system") {
            let mut command = Command::new("timedatectl");
            command.args(["show", "--property=NTPSynchronized", "--value"]).stdin(Stdio::null());
            let synced = command.output().is_ok_and(|answer| answer.stdout.starts_with(b"yes"));
            self.synced.fetch_or(synced, Relaxed);
        }
    }
}

/// Lets the calling thread give way to the control cycle. On Linux, niceness is per thread.
pub fn lower_priority() {
    rustix::process::nice(10).ok();
}
