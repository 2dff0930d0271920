//! The web page and the HTTP API.
//!
//! - All of it runs on one low-priority thread, and on the two that this starts for waiting.
//! - Every request passes the [`guard`] first.
//! - However many clients ask, the daemon is asked a few times a second at most.

mod answer;
mod assets;
mod changes;
mod connections;
mod energy;
mod guard;
mod history;
mod live;
mod metrics;
mod routes;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::Router;
use tokio::sync::oneshot;

use self::guard::Guard;
use crate::common::problem::{self, Problem};
use crate::common::source::Mistake;
use crate::config::Config;
use crate::journal::{Recorder, lower_priority};
use crate::status::Daemon;

/// The running server. Dropping it stops it.
pub struct Web {
    pub address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Finds the mistakes that [`start`] would.
pub fn check(config: &Config) -> Result<(), Mistake> {
    if config.web.enabled { Guard::new(&config.web).map(drop) } else { Ok(()) }
}

/// `None` when it is switched off or cannot listen, which has then been said.
pub fn start(
    config: &Config,
    daemon: Arc<dyn Daemon>,
    recorder: Recorder,
) -> Result<Option<Web>, Mistake> {
    if !config.web.enabled {
        return Ok(None);
    }
    let guard = Guard::new(&config.web)?;
    let remark = if guard.is_read_only() { ", read-only without `token` in [web]" } else { "" };
    let listen = config.web.listen;
    let started = routes::router(config, daemon, guard)
        .and_then(|router| Ok(Web::spawn(listen, router, connections::PATIENCE)?));
    match &started {
        Ok(web) => tracing::info!("the page is at http://{}/{remark}", web.address),
        Err(error) => {
            let text = format!(
                "cannot listen on {listen}: {error}; going on without the page and the API. \
                 Set another `listen` in [web]"
            );
            recorder.raise(Problem::new(problem::WEB, "web", text));
        }
    }
    Ok(started.ok())
}

impl Web {
    fn spawn(listen: SocketAddr, router: Router, patience: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind(listen)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let serve = async move {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            tokio::select! {
                () = connections::serve(listener, router, patience) => {}
                _ = stopped => {}
            }
            Ok(())
        };
        let thread = thread::Builder::new().name("web".into()).spawn(move || {
            run(serve).unwrap_or_else(|error| tracing::error!("cannot serve the page: {error}"));
        })?;
        Ok(Self { address, running: Some((stop, thread)) })
    }
}

fn run(serve: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    lower_priority();
    // One thread for the journal and one for changes. They inherit the priority.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(2)
        .thread_name("web-wait")
        .build()?;
    let outcome = runtime.block_on(serve);
    runtime.shutdown_background();
    outcome
}

impl Drop for Web {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}
