//! What is served: the page, the lab's state for it to draw, and the routers' metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use switchback_daemon::control::{self, Subject};
use switchback_sim::{PAGE_SCRIPT, PAGE_STYLE};

use crate::picture::picture;
use crate::watch::Watch;

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 8] = [
    ("/", HTML, include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/base.css", CSS, PAGE_STYLE),
    ("/view.css", CSS, include_str!("page/view.css")),
    ("/base.js", SCRIPT, PAGE_SCRIPT),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/timeline.js", SCRIPT, include_str!("page/timeline.js")),
    ("/view.js", SCRIPT, include_str!("page/view.js")),
];
const HEADERS: [(HeaderName, &str); 3] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(crate) fn site(watch: Arc<Watch>) -> Router {
    let files = FILES.into_iter().fold(Router::new(), |site, (path, kind, text)| {
        site.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    let site = files.route("/state", get(state)).route("/metrics/{router}", get(metrics));
    site.layer(from_fn(guard)).with_state(watch)
}

/// Another site can point a name of its own at 127.0.0.1, and would then be allowed to read this
/// one. The port is not checked, because `ssh -L` may change it.
async fn guard(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).map(HeaderValue::as_bytes);
    let host = host.and_then(|host| Authority::try_from(host).ok());
    if !host.is_some_and(|it| ["127.0.0.1", "[::1]", "localhost"].contains(&it.host())) {
        return (StatusCode::FORBIDDEN, "open this page as 127.0.0.1 or localhost\n")
            .into_response();
    }
    (HEADERS, next.run(request).await).into_response()
}

async fn state(State(watch): State<Arc<Watch>>) -> impl IntoResponse {
    let state = picture(&watch).to_string();
    watch.refresh();
    ([(header::CONTENT_TYPE, "application/json")], state)
}

/// A lab has no route out, so this is how a Prometheus on this machine reaches its routers.
async fn metrics(State(watch): State<Arc<Watch>>, Path(router): Path<String>) -> Response {
    let Some(socket) = watch.sockets.get(&router).cloned() else {
        return (StatusCode::NOT_FOUND, format!("the lab has no router {router:?}\n"))
            .into_response();
    };
    let ask = move || {
        let mut text = String::new();
        control::send(&socket, &control::Request::Show(Subject::Metrics), |row| {
            text += row.as_str().unwrap_or_default();
            Ok(())
        })?;
        anyhow::Ok(text)
    };
    match tokio::task::spawn_blocking(ask).await.unwrap_or_else(|panic| Err(panic.into())) {
        Ok(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response(),
        Err(error) => (StatusCode::BAD_GATEWAY, format!("{error:#}\n")).into_response(),
    }
}
