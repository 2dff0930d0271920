//! Accepts connections, and bounds how many there are and how long they may stall.
//!
//! A connection makes progress only when it takes bytes from us or begins its next request. That
//! one rule ends idle connections, trickled requests and streams that nobody reads. A newcomer is
//! never turned away: it replaces whoever has stalled longest, so a hoard locks nobody out.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, JoinHandle};
use tokio::time::{Instant, sleep, sleep_until};

use crate::common::lock;

pub const MAX_CONNECTIONS: usize = 64;
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Also the limit on a request's head.
const BUFFER_BYTES: usize = 16 * 1024;

type Progress = Arc<Mutex<Instant>>;

pub async fn serve(listener: TcpListener, router: Router, patience: Duration) {
    let mut open: Vec<(Progress, JoinHandle<()>)> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            let stalest = (0..open.len()).min_by_key(|index| *lock(&open[*index].0));
            stalest.inspect(|index| open.swap_remove(*index).1.abort());
        }
        stream.set_nodelay(true).ok();
        let progress = Arc::new(Mutex::new(Instant::now()));
        let watched = Watched { stream, progress: progress.clone(), has_answered: false };
        open.push((progress, task::spawn(converse(watched, router.clone(), patience))));
        task::yield_now().await;
    }
}

async fn converse(watched: Watched, router: Router, patience: Duration) {
    let progress = watched.progress.clone();
    let deadline = || *lock(&progress) + patience;
    let stalled = async {
        while Instant::now() < deadline() {
            sleep_until(deadline()).await;
        }
    };
    let connection = http1::Builder::new()
        .max_buf_size(BUFFER_BYTES)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(watched), TowerToHyperService::new(router));
    tokio::select! {
        _ = connection => {}
        () = stalled => {}
    }
}

struct Watched {
    stream: TcpStream,
    progress: Progress,
    has_answered: bool,
}

impl Watched {
    fn note(&mut self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(1..)) = written {
            self.has_answered = true;
            *lock(&self.progress) = Instant::now();
        }
        written
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() && std::mem::take(&mut self.has_answered) {
            *lock(&self.progress) = Instant::now();
        }
        read
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note(written)
    }

    /// With this, hyper sends a shared answer as it is, without a copy for each connection.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
