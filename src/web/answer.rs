//! What handlers share: JSON answers, refusals, and a queue for work that blocks.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::common::printable;

pub type Answer = Result<Response, Refusal>;

/// Sent as `{"error": …}`.
#[derive(Debug)]
pub struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub fn bad_request(cause: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.into())
    }

    pub fn busy(what: &str) -> Self {
        Self(StatusCode::TOO_MANY_REQUESTS, format!("too many {what} at once; try again shortly"))
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = encode(&serde_json::json!({ "error": printable(&self.1, 600) }));
        let mut response = (self.0, json(body)).into_response();
        let (name, value) = match self.0 {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

pub fn encode(value: &impl Serialize) -> Bytes {
    // Only a map with keys that are not text can fail, and there is none.
    serde_json::to_vec(value).unwrap_or_default().into_boxed_slice().into()
}

pub fn json(body: Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn query<T: DeserializeOwned>(uri: &Uri) -> Result<T, Refusal> {
    let parsed = Query::try_from_uri(uri).map(|Query(query)| query);
    parsed.map_err(|rejection| Refusal::bad_request(rejection.body_text()))
}

pub fn within(key: &str, given: u32, most: u32) -> Result<u32, Refusal> {
    match (1..=most).contains(&given) {
        true => Ok(given),
        false => Err(Refusal::bad_request(format!("`{key}` must be from 1 to {most}"))),
    }
}

/// Runs blocking work one piece at a time, and refuses more than a few waiting.
pub struct Queue {
    what: &'static str,
    places: Semaphore,
    turn: Arc<Semaphore>,
}

pub struct Place<'a> {
    turn: Arc<Semaphore>,
    _held: SemaphorePermit<'a>,
}

impl Queue {
    pub const PLACES: usize = 8;

    pub fn new(what: &'static str) -> Self {
        Self { what, places: Semaphore::new(Self::PLACES), turn: Arc::new(Semaphore::new(1)) }
    }

    pub fn join(&self) -> Result<Place<'_>, Refusal> {
        let held = self.places.try_acquire().map_err(|_| Refusal::busy(self.what))?;
        Ok(Place { turn: self.turn.clone(), _held: held })
    }
}

impl Place<'_> {
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let turn = self.turn.acquire_owned().await?;
        // The work keeps the turn, since it goes on when its client hangs up.
        let done = tokio::task::spawn_blocking(move || (work(), turn).0);
        Ok(done.await?)
    }
}
