//! Answers about the present. Each is made once and then shared for a moment, so that the
//! daemon's locks are taken no more often for a thousand clients than for one.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::{MissedTickBehavior, interval};

use super::answer::{Answer, Refusal, encode, json, query};
use super::routes::{App, Shared};
use crate::common::lock;
use crate::common::source::suggest;
use crate::plugin::PlanSlot;
use crate::status::{SignalStatus, Status};

pub const MAX_STREAMS: usize = 16;
const STREAM_PERIOD: Duration = Duration::from_secs(1);
const SHARED_FOR: Duration = Duration::from_millis(250);

#[derive(PartialEq, Eq, Hash)]
enum Topic {
    Status,
    Signals(String),
    Plan,
    Outlook,
    Metrics,
}

struct Recent<K, V>(Mutex<HashMap<K, (Instant, V)>>);

impl<K: Eq + std::hash::Hash, V: Clone> Recent<K, V> {
    fn get(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut all = lock(&self.0);
        all.retain(|_, (made, _)| made.elapsed() < SHARED_FOR);
        let entry = all.entry(key).or_insert_with(|| {
            let value = make();
            (Instant::now(), value)
        });
        entry.1.clone()
    }
}

pub struct Live {
    status: Recent<(), Arc<Status>>,
    answers: Recent<Topic, Bytes>,
    streams: Arc<Semaphore>,
}

impl Live {
    pub fn new() -> Self {
        Self {
            status: Recent(Mutex::default()),
            answers: Recent(Mutex::default()),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
        }
    }

    /// After a change, so that its sender reads no answer from before it.
    pub fn forget(&self) {
        lock(&self.status.0).clear();
        lock(&self.answers.0).clear();
    }
}

impl App {
    fn status(&self) -> Arc<Status> {
        self.live.status.get((), || Arc::new(self.daemon.status()))
    }

    fn status_json(&self) -> Bytes {
        self.live.answers.get(Topic::Status, || encode(&self.status()))
    }
}

pub async fn status(State(app): Shared) -> Response {
    json(app.status_json())
}

pub async fn health(State(app): Shared) -> Answer {
    match &app.status().stalled {
        None => Ok(json(encode(&json!({ "ok": true })))),
        Some(cause) => Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, cause.clone())),
    }
}

pub async fn metrics(State(app): Shared) -> Response {
    let render = || super::metrics::render(&app.status(), |name| app.daemon.signals(name)).into();
    let text = app.live.answers.get(Topic::Metrics, render);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
}

/// Server-sent events. Nothing is queued: a slow reader gets fewer of them.
pub async fn stream(State(app): Shared) -> Answer {
    let held = app.live.streams.clone().try_acquire_owned();
    let held = held.map_err(|_| Refusal::busy("live streams"))?;
    let mut ticks = interval(STREAM_PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let events = stream::unfold((app, ticks, held), |(app, mut ticks, held)| async move {
        ticks.tick().await;
        let event = ["data: ".into(), app.status_json(), "\n\n".into()];
        Some((stream::iter(event.map(Ok::<_, Infallible>)), (app, ticks, held)))
    });
    let body = Body::from_stream(events.flatten());
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignalsQuery {
    device: String,
}

pub async fn signals(State(app): Shared, uri: Uri) -> Answer {
    #[derive(serde::Serialize)]
    struct Signals {
        signals: Vec<SignalStatus>,
    }
    let SignalsQuery { device } = query(&uri)?;
    let status = app.status();
    let names = status.devices.iter().map(|known| &known.name);
    if !names.clone().any(|name| *name == device) {
        let cause = format!("there is no such device; {}", suggest(&device, names));
        return Err(Refusal(StatusCode::NOT_FOUND, cause));
    }
    let make = || encode(&Signals { signals: app.daemon.signals(&device).unwrap_or_default() });
    Ok(json(app.live.answers.get(Topic::Signals(device.clone()), make)))
}

pub async fn plan(State(app): Shared) -> Response {
    #[derive(serde::Serialize)]
    struct Planned {
        strategy: Option<String>,
        summary: String,
        slots: Vec<PlanSlot>,
    }
    json(app.live.answers.get(Topic::Plan, || {
        let (strategy, plan) = app.daemon.plan().unzip();
        let plan = plan.unwrap_or_default();
        encode(&Planned { strategy, summary: plan.summary, slots: plan.slots })
    }))
}

pub async fn outlook(State(app): Shared) -> Response {
    json(app.live.answers.get(Topic::Outlook, || encode(&app.daemon.outlook())))
}
