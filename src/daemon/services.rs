//! What runs beside the core, at a lower priority: signals, the command socket, the shared Modbus
//! server, reloading and systemd's watchdog.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::core::Message;
use super::handle::Handle;
use super::reload::Reloader;
use super::{share, socket};
use crate::common::problem::{self, Problem};
use crate::journal::lower_priority;

const WATCH_INTERVAL: Duration = Duration::from_millis(700);

/// Caught from the start, so that a signal during start-up is no sudden death.
pub struct Signals {
    runtime: tokio::runtime::Runtime,
    interrupt: Signal,
    terminate: Signal,
    hangup: Signal,
}

pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

impl Signals {
    pub fn catch() -> std::io::Result<Self> {
        let runtime = runtime()?;
        let entered = runtime.enter();
        let (interrupt, terminate, hangup) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        );
        // Once caught, a file-size limit is a write error like a full disk, and no sudden death.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        drop(entered);
        Ok(Self { runtime, interrupt, terminate, hangup })
    }

    /// For a command at a terminal: whatever would end or suspend it stops the core in good order.
    pub fn stop_at_any(self, core: UnboundedSender<Message>) -> std::io::Result<()> {
        let Self { runtime, interrupt, terminate, hangup } = self;
        let entered = runtime.enter();
        let suspend = signal(SignalKind::from_raw(rustix::process::Signal::TSTP.as_raw()))?;
        for mut caught in [interrupt, terminate, hangup, suspend, signal(SignalKind::quit())?] {
            let core = core.clone();
            runtime.spawn(async move {
                caught.recv().await;
                core.send(Message::Stop).ok();
            });
        }
        drop(entered);
        let wait = move || runtime.block_on(core.closed());
        thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
    }
}

/// Dropping it ends them.
pub struct Services {
    _stop: oneshot::Sender<()>,
    handle: Arc<Handle>,
}

impl Services {
    pub fn start(
        handle: &Arc<Handle>,
        signals: Signals,
        mut reloader: Reloader,
    ) -> std::io::Result<Self> {
        let (hung_up, hangups) = mpsc::sync_channel(1);
        let is_watched = handle.config.control.is_some() && !handle.is_simulated;
        thread::Builder::new().name("reload".into()).spawn(move || {
            reloader.load_first();
            #[cfg(target_os = "linux")]
            super::memory::unmap_start_up_code();
            lower_priority();
            loop {
                match hangups.recv_timeout(if is_watched { WATCH_INTERVAL } else { Duration::MAX })
                {
                    Ok(()) => reloader.reload(true),
                    Err(mpsc::RecvTimeoutError::Timeout) => reloader.watch(),
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        let Signals { runtime, mut interrupt, mut terminate, mut hangup } = signals;
        listen(handle, &runtime);
        runtime.spawn(feed_watchdog(handle.clone()));
        let (stop, mut stopped) = oneshot::channel();
        let own = handle.clone();
        thread::Builder::new().name("services".into()).spawn(move || {
            lower_priority();
            runtime.block_on(async {
                loop {
                    tokio::select! {
                        _ = interrupt.recv() => own.stop(),
                        _ = terminate.recv() => own.stop(),
                        // The demo has no site file, and a closed terminal should end it.
                        _ = hangup.recv() => if own.is_simulated { own.stop() } else { hung_up.try_send(()).unwrap_or_default() },
                        _ = &mut stopped => return,
                    }
                }
            });
        })?;
        Ok(Self { _stop: stop, handle: handle.clone() })
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        socket::remove(&self.handle.config.data_dir);
    }
}

/// Neither server is a reason not to log and control.
fn listen(handle: &Arc<Handle>, runtime: &tokio::runtime::Runtime) {
    let warn = |source, text: String| {
        handle.journal.recorder().raise(Problem::new(problem::CANNOT_LISTEN, source, text))
    };
    match socket::bind(&handle.config.data_dir) {
        Ok(listener) => drop(runtime.spawn(socket::serve(listener, handle.clone()))),
        Err(error) => warn(
            "wattloop",
            format!("`status` and other commands cannot reach this daemon: {error}"),
        ),
    }
    let Some(settings) = &handle.config.share else { return };
    match std::net::TcpListener::bind(settings.listen)
        .and_then(|listener| Ok((listener.local_addr()?, listener)))
    {
        Ok((address, listener)) => {
            tracing::info!("sharing the devices over Modbus TCP on {address}");
            runtime.spawn(share::serve(listener, settings.clone(), handle.clone()));
        }
        Err(error) => {
            warn("share", format!("cannot share the devices on {}: {error}", settings.listen))
        }
    }
}

async fn feed_watchdog(handle: Arc<Handle>) {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        if handle.note_stall().is_none() {
            sd_notify::notify(&[NotifyState::Watchdog]).ok();
        }
        tokio::time::sleep(timeout / 4).await;
    }
}
