//! Keeping a web service's answers at hand: when to ask, how to ask, and the copy on disk.
//!
//! A failure never costs what is already known, and no message holds a URL, which may hold a key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::slots::{Timed, between, is_ordered, overlay};
use super::{DAY_S, estimate};
use crate::common::source::read_text;
use crate::common::{durable, printable};
use crate::output::trust;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_BYTES: usize = 2 << 20;
const FIRST_RETRY_S: i64 = 60;
const LONGEST_RETRY_S: i64 = 3600;
const CACHE_VERSION: u32 = 1;

pub trait Service {
    type Slot: Timed + Serialize + DeserializeOwned;
    /// The name of its cache file.
    const KIND: &str;

    fn name(&self) -> &'static str;
    /// Differs whenever the site file changes what the answers mean.
    fn identity(&self) -> String;
    /// How long after an answer to ask again.
    fn rest_s(&self, known: &[Self::Slot], now_s: i64) -> i64;
    async fn fetch(&self, known: &[Self::Slot], now_s: i64) -> Result<Vec<Self::Slot>>;
}

/// The service has asked to be left alone for a while.
#[derive(Debug, thiserror::Error)]
#[error("it answered 429 Too Many Requests")]
struct TooOften {
    wait_s: i64,
}

pub async fn get_json<T: DeserializeOwned>(url: &str) -> Result<T> {
    let failed = |error: reqwest::Error| match error.is_timeout() {
        true => anyhow!("no answer within {} s", TIMEOUT.as_secs()),
        false => anyhow!("{}", anyhow::Error::new(error.without_url()).root_cause()),
    };
    let client = trust::with_system_roots(trust::client(), url).timeout(TIMEOUT);
    let client = client.build().map_err(failed)?;
    let request = client.get(url).header("Accept", "application/json");
    let mut response = request.send().await.map_err(failed)?;
    let status = response.status();
    if status == reqwest::StatusCode::TOO_MANY_REQUESTS {
        let asked = response.headers().get("Retry-After");
        let asked_s = asked.and_then(|value| value.to_str().ok()?.parse().ok());
        bail!(TooOften { wait_s: asked_s.unwrap_or(LONGEST_RETRY_S) });
    } else if !status.is_success() {
        bail!("it answered {status}");
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend(chunk);
        if body.len() > MAX_BYTES {
            bail!("its answer is over the limit of {} MB", MAX_BYTES >> 20);
        }
    }
    serde_json::from_slice(&body).context("its answer is not in the expected form")
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    identity: String,
    fetched_s: i64,
    slots: Vec<T>,
}

pub struct Cache {
    path: PathBuf,
    identity: String,
}

impl Cache {
    pub fn new<S: Service>(data_dir: &Path, service: &S) -> Self {
        let hash = Sha256::digest(service.identity());
        let identity = hash.iter().take(8).map(|byte| format!("{byte:02x}")).collect();
        Self { path: data_dir.join(format!("outlook/{}.json", S::KIND)), identity }
    }

    /// When it was fetched, and what. A damaged or foreign file counts as none.
    pub fn load<T: Timed + DeserializeOwned>(&self) -> (i64, Vec<T>) {
        let text = read_text(&self.path, MAX_BYTES as u64).unwrap_or_default();
        let is_ours = |stored: &Stored<T>| {
            (stored.version, &stored.identity) == (CACHE_VERSION, &self.identity)
                && is_ordered(&stored.slots)
        };
        let stored = serde_json::from_str(&text).ok().filter(is_ours);
        stored.map_or((0, Vec::new()), |stored| (stored.fetched_s, stored.slots))
    }

    fn save<T: Serialize>(&self, fetched_s: i64, slots: Vec<T>) -> Result<()> {
        let stored =
            Stored { version: CACHE_VERSION, identity: self.identity.clone(), fetched_s, slots };
        self.path.parent().map(std::fs::create_dir_all).transpose()?;
        Ok(durable::replace(&self.path, &serde_json::to_vec(&stored)?)?)
    }
}

pub struct Feed<S: Service> {
    pub service: S,
    pub slots: Vec<S::Slot>,
    cache: Cache,
    /// When it last asked, and how long to wait from then.
    asked_s: i64,
    wait_s: i64,
    failures: u32,
}

impl<S: Service> Feed<S> {
    /// A restart asks no sooner than it would have without one.
    pub fn new(service: S, data_dir: &Path) -> Self {
        let cache = Cache::new(data_dir, &service);
        let (asked_s, slots) = cache.load();
        let asked_s = asked_s.clamp(0, i64::from(u32::MAX));
        Self {
            wait_s: service.rest_s(&slots, asked_s),
            service,
            slots,
            cache,
            asked_s,
            failures: 0,
        }
    }

    pub fn is_due(&self, now_s: i64) -> bool {
        !(self.asked_s..self.asked_s + self.wait_s).contains(&now_s)
    }

    pub async fn refresh(&mut self, now_s: i64) -> Result<(), String> {
        self.asked_s = now_s;
        match self.service.fetch(&self.slots, now_s).await.and_then(ordered) {
            Ok(fresh) => {
                let all = overlay(&self.slots, &fresh);
                self.slots =
                    between(&all, now_s - estimate::MEMORY_S - DAY_S, now_s + 4 * DAY_S).to_vec();
                (self.wait_s, self.failures) = (self.service.rest_s(&self.slots, now_s), 0);
                let saved = self.cache.save(now_s, self.slots.clone());
                saved
                    .map_err(|error| format!("cannot write {}: {error}", self.cache.path.display()))
            }
            Err(error) => {
                let asked_s =
                    error.downcast_ref().map_or(0, |often: &TooOften| often.wait_s.min(DAY_S));
                self.wait_s =
                    (FIRST_RETRY_S << self.failures.min(10)).min(LONGEST_RETRY_S).max(asked_s);
                self.failures += 1;
                Err(format!("{}: {}", self.service.name(), printable(&format!("{error:#}"), 200)))
            }
        }
    }
}

fn ordered<T: Timed>(slots: Vec<T>) -> Result<Vec<T>> {
    match (slots.is_empty(), is_ordered(&slots)) {
        (true, _) => bail!("its answer has no values"),
        (_, false) => bail!("the times in its answer are out of order"),
        _ => Ok(slots),
    }
}
