//! Overrides and pushed values. They reach the daemon one at a time, at a bounded rate.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{self, MethodRouter};

use super::answer::{Answer, Refusal};
use super::routes::{App, Shared};
use crate::status::Change;
use crate::status::change::MAX_JSON_BYTES;

/// Leaves room for a meter at 10 Hz and much else, and none for a flood.
const PAUSE: Duration = Duration::from_millis(20);

pub fn put(parse: fn(&[u8]) -> Result<Change, String>) -> MethodRouter<Arc<App>> {
    routing::put(async move |State(app): Shared, body: Body| apply(&app, body, parse).await)
}

pub async fn input(
    State(app): Shared,
    name: Result<Path<String>, PathRejection>,
    body: Body,
) -> Answer {
    let Path(name) = name.map_err(|rejection| Refusal::bad_request(rejection.body_text()))?;
    apply(&app, body, move |json| Change::parse_input(&name, json)).await
}

pub async fn clear_override(State(app): Shared, body: Body) -> Answer {
    apply(&app, body, |_| Ok(Change::ClearOverride)).await
}

pub async fn resume(State(app): Shared, body: Body) -> Answer {
    apply(&app, body, |_| Ok(Change::Resume)).await
}

pub async fn dismiss(
    State(app): Shared,
    key: Result<Path<String>, PathRejection>,
    body: Body,
) -> Answer {
    let Path(key) = key.map_err(|rejection| Refusal::bad_request(rejection.body_text()))?;
    apply(&app, body, |_| Ok(Change::Dismiss { key: Some(key) })).await
}

async fn apply(
    app: &App,
    body: Body,
    parse: impl FnOnce(&[u8]) -> Result<Change, String>,
) -> Answer {
    let too_large = || {
        let cause = format!("the body must arrive whole, and be at most {MAX_JSON_BYTES} bytes");
        Refusal(StatusCode::PAYLOAD_TOO_LARGE, cause)
    };
    if body.size_hint().lower() > MAX_JSON_BYTES as u64 {
        return Err(too_large());
    }
    // The place comes first, so that the queue also bounds the bodies in memory.
    let place = app.changes.join()?;
    let json = to_bytes(body, MAX_JSON_BYTES).await.map_err(|_| too_large())?;
    let change = parse(&json).map_err(Refusal::bad_request)?;
    let daemon = app.daemon.clone();
    let outcome = place.run(move || (daemon.apply(change), thread::sleep(PAUSE)).0).await?;
    outcome.map_err(|cause| Refusal(StatusCode::UNPROCESSABLE_ENTITY, cause))?;
    app.live.forget();
    Ok(StatusCode::NO_CONTENT.into_response())
}
