//! HTTP to one server. No text leaves this file with a secret in it.
//!
//! Redirects are not followed: a login page's 200 must never count as a delivery.

use std::io::Write;
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};
use influxdb2::RequestError;
use influxdb2::api::write::TimestampPrecision;
use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, HeaderMap, HeaderValue};
use reqwest::{Certificate, ClientBuilder, RequestBuilder};
use url::{Host, Url};

use super::trust;
use crate::common::printable;
use crate::common::source::{Mistake, read_text};
use crate::config::influx::InfluxConfig;
use crate::config::units::Secret;

const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_QUOTED_CHARS: usize = 300;

/// What the server said, or why it said nothing.
pub type Outcome = Result<Answer, String>;

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub text: String,
}

impl Answer {
    /// The server's own words, short enough for a log line.
    pub fn quote(&self) -> String {
        let json: serde_json::Value = serde_json::from_str(&self.text).unwrap_or_default();
        let message = ["message", "error"].into_iter().find_map(|key| json[key].as_str());
        let words = printable(message.unwrap_or(&self.text).trim(), MAX_QUOTED_CHARS);
        if words.is_empty() { self.status.to_string() } else { format!("{}: {words}", self.status) }
    }
}

pub struct Client {
    config: InfluxConfig,
    base: Url,
    secret: Option<String>,
    route: Route,
}

enum Route {
    Library(influxdb2::Client),
    /// For 1.x, and for what the library cannot do: a path before `/api`, or a password.
    Plain(reqwest::Client),
}

impl Client {
    pub fn new(name: &str, config: &InfluxConfig, timeout: Duration) -> Result<Self, Mistake> {
        Self::build(config, timeout).map_err(|cause| Mistake(format!("[influx.{name}]: {cause}")))
    }

    fn build(config: &InfluxConfig, timeout: Duration) -> Result<Self, Mistake> {
        let base = config.base_url().map_err(|objection| Mistake(objection.cause))?;
        let token = Secret::reveal("token", config.token.as_ref(), config.token_file.as_deref())?;
        let password =
            Secret::reveal("password", config.password.as_ref(), config.password_file.as_deref())?;
        let mut headers = HeaderMap::new();
        if let Some(token) = &token {
            let header = HeaderValue::from_str(&format!("Token {token}"));
            let mut header = header.map_err(|_| Mistake("`token` is not plain text".into()))?;
            header.set_sensitive(true);
            headers.insert(AUTHORIZATION, header);
        }
        let builder = transport(config, &base)?.timeout(timeout);
        let route = if config.bucket.is_some() && base.path() == "/" && config.username.is_none() {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            let (builder, org) = (builder.default_headers(headers), config.org.clone());
            influxdb2::ClientBuilder::with_builder(
                builder,
                base.as_str(),
                org.unwrap_or_default(),
                "",
            )
            .build()
            .map(Route::Library)
            .map_err(|error| Mistake(root_cause(&error)))?
        } else {
            let client = builder.default_headers(headers).build();
            Route::Plain(client.map_err(|error| Mistake(root_cause(&error)))?)
        };
        Ok(Self { config: config.clone(), base, secret: token.or(password), route })
    }

    pub fn address(&self) -> &str {
        self.base.as_str().trim_end_matches('/')
    }

    pub async fn write(&self, lines: &[u8]) -> Outcome {
        let mut gzip = GzEncoder::new(Vec::with_capacity(lines.len() / 4), Compression::fast());
        let body = gzip.write_all(lines).and_then(|()| gzip.finish()).map_err(|e| e.to_string())?;
        let InfluxConfig { database, retention_policy, org, bucket, .. } = &self.config;
        let http = match &self.route {
            Route::Library(client) => return self.write_by_library(client, body).await,
            Route::Plain(http) => http,
        };
        let path = if bucket.is_some() { "api/v2/write" } else { "write" };
        let query = [("db", database), ("rp", retention_policy), ("org", org), ("bucket", bucket)];
        let request = http.post(format!("{}{path}", self.base)).query(&query);
        self.send(request.header(CONTENT_ENCODING, "gzip").body(body)).await
    }

    async fn write_by_library(&self, client: &influxdb2::Client, body: Vec<u8>) -> Outcome {
        let bucket = self.config.bucket.as_deref().unwrap_or_default();
        let precision = TimestampPrecision::Nanoseconds;
        match client.write_line_protocol_with_precision(&client.org, bucket, body, precision).await
        {
            Ok(()) => Ok(self.answer(204, "")),
            Err(RequestError::Http { status, text }) => Ok(self.answer(status.as_u16(), &text)),
            Err(RequestError::ReqwestProcessing { source }) => Err(self.explain(&source)),
            Err(other) => Err(other.to_string()),
        }
    }

    /// Asks a 1.x server to make the database. Says whether it did.
    pub async fn create_database(&self) -> bool {
        let (Route::Plain(http), Some(database)) = (&self.route, &self.config.database) else {
            return false;
        };
        let name = database.replace('\\', "\\\\").replace('"', "\\\"");
        let statement = [("q", format!("CREATE DATABASE \"{name}\""))];
        let answer = self.send(http.post(format!("{}query", self.base)).form(&statement)).await;
        answer.is_ok_and(|answer| answer.status == 200 && !answer.text.contains("\"error\""))
    }

    async fn send(&self, mut request: RequestBuilder) -> Outcome {
        if let Some(username) = &self.config.username {
            request = request.basic_auth(username, self.secret.as_ref());
        }
        let mut response = request.send().await.map_err(|error| self.explain(&error))?;
        let mut text = Vec::new();
        while text.len() < MAX_ANSWER_BYTES
            && let Some(piece) = response.chunk().await.map_err(|error| self.explain(&error))?
        {
            text.extend_from_slice(&piece);
        }
        Ok(self.answer(response.status().as_u16(), &String::from_utf8_lossy(&text)))
    }

    fn answer(&self, status: u16, text: &str) -> Answer {
        let hidden = self.secret.as_ref().map(|secret| text.replace(secret, "(hidden)"));
        Answer { status, text: hidden.unwrap_or_else(|| text.to_owned()) }
    }

    fn explain(&self, error: &reqwest::Error) -> String {
        let cause = if error.is_timeout() { "no answer in time".into() } else { root_cause(error) };
        let advice = if cause.contains("certificate") {
            "for a private certificate authority, set `ca_file`"
        } else if cause.contains("corrupt message") {
            "the server may speak http:// and not https://"
        } else {
            "check `url`, and that the server is running"
        };
        format!("cannot reach {}: {cause}; {advice}", self.address())
    }
}

fn transport(config: &InfluxConfig, base: &Url) -> Result<ClientBuilder, Mistake> {
    let mut builder = trust::client().connect_timeout(Duration::from_secs(10));
    let is_local = match base.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    };
    if is_local {
        builder = builder.no_proxy();
    }
    if let Some(path) = &config.ca_file {
        let bundle = Certificate::from_pem_bundle(read_text(path, 1 << 20)?.as_bytes());
        let certificates = bundle.ok().filter(|bundle| !bundle.is_empty());
        let missing = || Mistake(format!("{} holds no certificate in PEM form", path.display()));
        for certificate in certificates.ok_or_else(missing)? {
            builder = builder.add_root_certificate(certificate);
        }
    } else {
        builder = trust::with_system_roots(builder, base.as_str());
    }
    Ok(builder)
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().unwrap_or(error).to_string()
}
