//! The status page. The daemon serves it on loopback, and it asks the control socket as a command does.
//!
//! It has no script, and every name on it passes through `maud`'s escaping.

mod browser;
mod download;
mod overview;
mod site;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;

use self::site::Site;
use crate::control::{Client, Page, metrics};
use crate::disk::home::Home;
use crate::runtime::Tasks;

const HEADERS: [(header::HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'self'; img-src data:; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

#[derive(Deserialize)]
struct Key {
    token: String,
}

#[expect(clippy::disallowed_methods, reason = "the token is a secret, so it comes from the system")]
fn new_token() -> String {
    data_encoding::HEXLOWER.encode(&rand::random::<[u8; 16]>())
}

pub fn open(home: &Home, tasks: &Tasks, port: u16) -> io::Result<Page> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    listener.set_nonblocking(true)?;
    let port = listener.local_addr()?.port();
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let token = new_token();
    let address = format!("http://127.0.0.1:{port}/?token={token}");
    let site = Arc::new(Site { home: home.clone(), tasks: tasks.clone(), port, token });
    let metrics = async |_: &Site, client| Ok(([(header::CONTENT_TYPE, metrics::TYPE)], metrics::render(&client)?));
    let router = Router::new()
        .route("/", get(async |State(site)| answer(site, async |site, client| overview::page(site, client)).await))
        .route("/metrics", get(async move |State(site)| answer(site, metrics).await))
        .route(
            "/snapshots",
            get(async |State(site)| answer(site, async |site, client| browser::snapshots(site, client)).await),
        )
        .route(
            "/browse",
            get(async |State(site), Query(at)| {
                answer(site, async |site, client| browser::show(site, client, at).await).await
            }),
        )
        .route("/style.css", get(([(header::CONTENT_TYPE, "text/css")], include_str!("style.css"))))
        .layer(from_fn_with_state(site.clone(), guard))
        .with_state(site);
    let (_open, closed) = tokio::sync::oneshot::channel();
    // Nothing is ever sent. The receiver wakes when the page, and with it the sender, is dropped.
    let until_closed = async { _ = closed.await };
    tasks.spawn(axum::serve(listener, router).with_graceful_shutdown(until_closed).into_future());
    Ok(Page { port, address, _open })
}

/// The token keeps other users out. The host keeps out a website whose name has been pointed at this machine.
fn is_welcome(site: &Site, request: &Request) -> bool {
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let is_own = |host: &str| ["127.0.0.1", "localhost"].iter().any(|name| host == format!("{name}:{}", site.port));
    let given = Query::<Key>::try_from_uri(request.uri()).ok().map(|key| key.0.token);
    let given = given.as_deref().or_else(|| text(header::AUTHORIZATION)?.strip_prefix("Bearer "));
    // Hashes are compared in constant time.
    let is_right = given.is_some_and(|token| blake3::hash(token.as_bytes()) == blake3::hash(site.token.as_bytes()));
    text(header::HOST).is_some_and(is_own) && is_right
}

async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let mut response = if is_welcome(&site, &request) {
        next.run(request).await
    } else {
        (StatusCode::FORBIDDEN, "Run `kithfs ui`, and open the address that it prints.\n").into_response()
    };
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn answer<R: IntoResponse>(
    site: Arc<Site>,
    make: impl AsyncFnOnce(&Site, Client) -> anyhow::Result<R> + Send + 'static,
) -> Response {
    let tasks = site.tasks.clone();
    let respond = async move || {
        let made = async { make(&site, Client::connect(&site.home)?).await };
        match made.await {
            Ok(made) => made.into_response(),
            Err(error) => site.failure(StatusCode::SERVICE_UNAVAILABLE, &format!("{error:#}")),
        }
    };
    tasks.job(respond).await
}
