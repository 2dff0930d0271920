//! Who may read, and who may change.
//!
//! - The `Host` must be one that a stranger cannot point here, which stops DNS rebinding.
//! - A browser's request must come from the page itself, or be a visit to it.
//! - A change needs the token if there is one, or if other machines can reach the server.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::answer::Refusal;
use crate::common::source::Mistake;
use crate::config::units::Secret;
use crate::config::web::WebConfig;

/// Long enough that guessing needs no rate limit.
const SHORTEST_TOKEN: usize = 16;

const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
    // Keeps nginx from holding the live stream back.
    ("x-accel-buffering", "no"),
];

pub struct Guard {
    names: Vec<String>,
    is_local: bool,
    /// Digests have one length, so comparing them does not give the token's away.
    token_digest: Option<[u8; 32]>,
}

fn forbidden(cause: impl Into<String>) -> Result<(), Refusal> {
    Err(Refusal(StatusCode::FORBIDDEN, cause.into()))
}

/// A header that is not text counts as present and wrong.
fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
}

impl Guard {
    pub fn new(config: &WebConfig) -> Result<Self, Mistake> {
        let token = Secret::reveal("token", config.token.as_ref(), config.token_file.as_deref())?;
        if token.as_ref().is_some_and(|token| token.len() < SHORTEST_TOKEN || !token.is_ascii()) {
            return Err(Mistake(format!(
                "the token in [web] needs at least {SHORTEST_TOKEN} characters, all ASCII; \
                 `openssl rand -hex 16` makes one"
            )));
        }
        let is_loopback = config.listen.ip().to_canonical().is_loopback();
        let mut names = [&config.hosts[..], &["localhost".to_owned()]].concat();
        if !is_loopback && let Ok(own) = std::fs::read_to_string("/proc/sys/kernel/hostname") {
            names.extend([own.trim().to_owned(), format!("{}.local", own.trim())]);
        }
        Ok(Self {
            names,
            is_local: is_loopback && config.hosts.is_empty(),
            token_digest: token.map(|token| Sha256::digest(token).into()),
        })
    }

    pub fn is_read_only(&self) -> bool {
        !self.is_local && self.token_digest.is_none()
    }

    pub fn admit(&self, request: &Request) -> Result<(), Refusal> {
        let host = header(request, "host").unwrap_or_default();
        self.check_host(host)?;
        check_origin(request, host)?;
        match *request.method() {
            Method::GET | Method::HEAD => Ok(()),
            _ => self.check_token(request),
        }
    }

    fn check_host(&self, host: &str) -> Result<(), Refusal> {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
            return forbidden("the request needs a valid Host header");
        };
        let name = authority.host().trim_end_matches('.');
        let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        let is_same = |known: &String| known.trim_end_matches('.').eq_ignore_ascii_case(name);
        if is_address || self.names.iter().any(is_same) {
            return Ok(());
        }
        forbidden(format!("if `{name}` is your name for this box, add it to `hosts` in [web]"))
    }

    fn check_token(&self, request: &Request) -> Result<(), Refusal> {
        let Some(expected) = &self.token_digest else {
            let marks = ["forwarded", "x-forwarded-for", "x-real-ip"];
            let is_proxied = marks.iter().any(|name| header(request, name).is_some());
            if self.is_local && !is_proxied {
                return Ok(());
            }
            return forbidden("changes over the network need a token: set `token` in [web]");
        };
        let given = header(request, "authorization").and_then(|value| value.split_once(' '));
        let cause = match given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, token)) if Sha256::digest(token.trim())[..].ct_eq(expected).into() => {
                return Ok(());
            }
            Some(_) => "the token is wrong",
            None => "a change needs the token, as `Authorization: Bearer TOKEN`",
        };
        Err(Refusal(StatusCode::UNAUTHORIZED, cause.to_owned()))
    }
}

fn check_origin(request: &Request, host: &str) -> Result<(), Refusal> {
    let is_own = |origin: &str| {
        let rest = origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://"));
        rest.is_some_and(|rest| rest.eq_ignore_ascii_case(host))
    };
    let is_visit = request.method() == Method::GET
        && request.uri().path() == "/"
        && header(request, "sec-fetch-mode") == Some("navigate");
    let site = header(request, "sec-fetch-site");
    if header(request, "origin").is_none_or(is_own)
        && (is_visit || matches!(site, None | Some("same-origin" | "none")))
    {
        return Ok(());
    }
    forbidden("requests from other web sites are refused; a proxy must pass the Host header on")
}

pub async fn watch(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    // A client that never lets its connection wait must still take turns with the others.
    tokio::task::yield_now().await;
    let mut response = match guard.admit(&request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
