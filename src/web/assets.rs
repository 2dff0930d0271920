//! The page's files, embedded as they are written.

use axum::http::{Method, StatusCode, Uri, header};
use axum::response::IntoResponse;

use super::answer::{Answer, Refusal};

macro_rules! embed {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

pub const FILES: &[(&str, &str)] = embed! {
    "api.js"
    "calendar.js"
    "chart/chart.js"
    "chart/plot.js"
    "chart/stored.js"
    "dom.js"
    "format.js"
    "icons.svg"
    "index.html"
    "loader.js"
    "logo.svg"
    "main.js"
    "style/chart.css"
    "style/frame.css"
    "style/parts.css"
    "style/views.css"
    "views/banners.js"
    "views/control.js"
    "views/devices.js"
    "views/energy.js"
    "views/events.js"
    "views/flow.js"
    "views/health.js"
    "views/history.js"
    "views/override.js"
    "views/overview.js"
    "views/plan.js"
};

pub async fn serve(method: Method, uri: Uri) -> Answer {
    let name = match uri.path().trim_start_matches('/') {
        "" => "index.html",
        name => name,
    };
    let found = FILES.iter().find(|(known, _)| *known == name);
    let Some((_, content)) = found.filter(|_| matches!(method, Method::GET | Method::HEAD)) else {
        let cause = "there is no such path; see /api/v1/openapi.json";
        return Err(Refusal(StatusCode::NOT_FOUND, cause.to_owned()));
    };
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *content).into_response())
}
