//! How commands reach the running daemon: one line of JSON each way over a Unix socket in the data
//! folder. Whoever may open that folder's files may control the site. Both ends are one binary, so
//! the format is private.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Write as _};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;

use super::access::{self, Port, Write};
use super::handle::Handle;
use crate::bus::{Done, Extent, Work};
use crate::common::point::{Event, Level};
use crate::config::DeviceId;
use crate::status::{Change, Daemon};

const NAME: &str = "wattloop.sock";
const MAX_REQUEST_BYTES: u64 = 64 * 1024;
const MAX_CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(100);
/// A socket's path holds about this much.
const MAX_PATH_BYTES: usize = 100;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Change(Change),
    Read { device: String, signals: Vec<String> },
    Registers { device: String, extent: Extent },
    Write { device: String, signal: String, value: String, allow_protected: bool },
}

/// Calls `action` with the socket's path, which is taken through an open folder where it is long.
fn at_path<T>(data_dir: &Path, action: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(NAME);
    if path.as_os_str().len() <= MAX_PATH_BYTES {
        return action(path);
    }
    let folder = File::open(data_dir)?;
    action(format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()).into())
}

/// The daemon's answer, or `None` if none is running.
pub fn ask<T: DeserializeOwned>(data_dir: &Path, request: &Request) -> anyhow::Result<Option<T>> {
    let mut stream = match at_path(data_dir, UnixStream::connect) {
        Ok(stream) => stream,
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            anyhow::bail!(
                "not allowed to reach the daemon through {}; run this as its user, or in its group",
                data_dir.join(NAME).display()
            )
        }
        Err(_) => return Ok(None),
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut answer = String::new();
    writeln!(stream, "{}", serde_json::to_string(request)?)
        .and_then(|()| BufReader::new(stream).read_line(&mut answer))
        .context("the daemon did not answer")?;
    let answer: Result<T, String> = serde_json::from_str(&answer)
        .context("the daemon's answer is unreadable; is it another version?")?;
    answer.map(Some).map_err(anyhow::Error::msg)
}

/// The caller holds the site's claim, so a socket that is there is a dead one.
pub fn bind(data_dir: &Path) -> io::Result<UnixListener> {
    remove(data_dir);
    let listener = at_path(data_dir, UnixListener::bind)?;
    fs::set_permissions(data_dir.join(NAME), Permissions::from_mode(0o660))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

pub fn remove(data_dir: &Path) {
    fs::remove_file(data_dir.join(NAME)).ok();
}

pub async fn serve(listener: UnixListener, handle: Arc<Handle>) -> io::Result<()> {
    let listener = tokio::net::UnixListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let handle = handle.clone();
        tokio::spawn(async move {
            tokio::time::timeout(PATIENCE, converse(stream, &handle)).await.ok();
            drop(place);
        });
    }
    Ok(())
}

async fn converse(mut stream: tokio::net::UnixStream, handle: &Handle) -> io::Result<()> {
    let mut line = String::new();
    tokio::io::BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_line(&mut line).await?;
    let answer = match serde_json::from_str(&line) {
        Ok(request) => answer(request, handle).await,
        Err(_) => Err("the daemon does not know this request; is it another version?".to_owned()),
    };
    stream.write_all((serde_json::to_string(&answer)? + "\n").as_bytes()).await
}

struct Through<'a>(&'a Handle, DeviceId);

impl Port for Through<'_> {
    async fn run(&mut self, work: Work) -> Result<Done, String> {
        self.0.job(self.1, work, None).await
    }
}

async fn answer(request: Request, handle: &Handle) -> Result<serde_json::Value, String> {
    let config = &handle.config;
    let json = match request {
        Request::Status => serde_json::to_value(handle.status()),
        Request::Change(change) => serde_json::to_value(handle.apply(change)?),
        Request::Read { device, signals } => {
            let id = config.device_id(&device)?;
            let profile = &config.devices[id].profile;
            let ids = access::select(profile, &signals).map_err(|mistake| mistake.0)?;
            serde_json::to_value(access::read(profile, &ids, &mut Through(handle, id)).await?)
        }
        Request::Registers { device, extent } => {
            let id = config.device_id(&device)?;
            if extent.start >= extent.end || extent.end > 1 << 16 {
                return Err("the registers must lie in 0 to 65535".to_owned());
            }
            let (profile, port) = (&config.devices[id].profile, &mut Through(handle, id));
            serde_json::to_value(access::read_registers(profile, extent, port).await?)
        }
        Request::Write { device, signal, value, allow_protected } => {
            let id = config.device_id(&device)?;
            let write = Write::new(config, id, &signal, &value, allow_protected)
                .map_err(|mistake| mistake.0)?;
            handle.may_write(id, write.signal)?;
            let said = write.send(&config.devices[id].profile, &mut Through(handle, id)).await?;
            handle.journal.recorder().event(Event::new(
                "write",
                Level::Info,
                &device,
                format!("by hand: {said}"),
            ));
            serde_json::to_value(said)
        }
    };
    json.map_err(|error| error.to_string())
}

impl Handle {
    /// Changing the mode is allowed: that is how an owner takes over.
    pub fn may_write(&self, device: DeviceId, signal: usize) -> Result<(), String> {
        if self.is_dry_run {
            return Err("the daemon is in a dry run, and writes nothing".to_owned());
        }
        let profile = &self.config.devices[device].profile;
        let is_steering =
            self.published().status.control.as_ref().is_some_and(|control| control.mode.is_some());
        let mut setpoints = profile
            .commands
            .values()
            .flat_map(|command| command.before.iter().chain(&command.set))
            .chain(profile.feeds.values().flatten());
        if is_steering
            && self.config.wiring.controlled().any(|id| id == device)
            && setpoints.any(|set| set.signal == signal)
        {
            return Err(format!(
                "control is writing `{}`; use `wattloop override`, or stop the daemon",
                profile.signals[signal].name
            ));
        }
        Ok(())
    }
}
