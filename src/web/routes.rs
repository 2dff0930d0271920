//! Every path, and what its handlers share. `openapi.json` describes the same list.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{MethodRouter, delete, get, post};
use chrono_tz::Tz;

use super::answer::{Queue, Refusal, json};
use super::guard::{self, Guard};
use super::live::{self, Live};
use super::{assets, changes, energy, history};
use crate::config::Config;
use crate::journal::Reader;
use crate::status::{Change, Daemon};

pub const OPENAPI: &str = include_str!("openapi.json");

pub struct App {
    pub daemon: Arc<dyn Daemon>,
    pub live: Live,
    pub reader: Reader,
    pub timezone: Tz,
    pub queries: Queue,
    pub changes: Queue,
}

pub type Shared = State<Arc<App>>;

pub fn api() -> Vec<(&'static str, MethodRouter<Arc<App>>)> {
    vec![
        ("/healthz", get(live::health)),
        ("/metrics", get(live::metrics)),
        ("/api/v1/openapi.json", get(async || json(OPENAPI.into()))),
        ("/api/v1/status", get(live::status)),
        ("/api/v1/stream", get(live::stream)),
        ("/api/v1/signals", get(live::signals)),
        ("/api/v1/plan", get(live::plan)),
        ("/api/v1/outlook", get(live::outlook)),
        ("/api/v1/history", get(history::history)),
        ("/api/v1/energy", get(energy::energy)),
        ("/api/v1/events", get(history::events)),
        ("/api/v1/override", changes::put(Change::parse_override).delete(changes::clear_override)),
        ("/api/v1/resume", post(changes::resume)),
        ("/api/v1/problems/{key}", delete(changes::dismiss)),
        ("/api/v1/prices", changes::put(Change::parse_prices)),
        ("/api/v1/forecast", changes::put(Change::parse_forecast)),
        ("/api/v1/meter", changes::put(Change::parse_meter)),
        ("/api/v1/bms", changes::put(Change::parse_bms)),
        ("/api/v1/inputs/{name}", axum::routing::put(changes::input)),
    ]
}

pub fn router(config: &Config, daemon: Arc<dyn Daemon>, guard: Guard) -> anyhow::Result<Router> {
    let app = App {
        daemon,
        live: Live::new(),
        reader: Reader::open(&config.data_dir)?,
        timezone: config.timezone,
        queries: Queue::new("queries"),
        changes: Queue::new("changes"),
    };
    let wrong_method = async || {
        let cause = "this path takes another method; see /api/v1/openapi.json";
        Refusal(StatusCode::METHOD_NOT_ALLOWED, cause.to_owned())
    };
    Ok(api()
        .into_iter()
        .fold(Router::new(), |router, (path, methods)| router.route(path, methods))
        .method_not_allowed_fallback(wrong_method)
        .fallback(assets::serve)
        .layer(from_fn_with_state(Arc::new(guard), guard::watch))
        .with_state(Arc::new(app)))
}
