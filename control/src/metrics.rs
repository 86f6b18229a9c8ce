//! `/metrics` for Prometheus, and `/healthz` and `/readyz` for probes.

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::{Method, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use tokio::sync::Notify;

use crate::exposition::exposition;
use crate::{Listeners, Listening, Status};

/// Further connections wait to be accepted. Each gets one answer, within the time limit.
const MAX_CONNECTIONS: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(5);
const LAST_ANSWERS: Duration = Duration::from_secs(1);

/// The HTTP listener.
pub struct MetricsEndpoint {
    listening: Arc<Listening>,
    stop: Notify,
}

impl MetricsEndpoint {
    /// Claims the port.
    pub fn bind(listeners: &Listeners, address: SocketAddr) -> io::Result<Self> {
        let bound =
            listeners.tcp(&format!("metrics {address}"), || Ok(vec![TcpListener::bind(address)?]));
        let failed =
            |error| io::Error::other(format!("cannot serve metrics on {address}: {error}"));
        let listening = bound.map_err(failed)?.swap_remove(0);
        listening.socket().set_nonblocking(true)?;
        Ok(Self { listening, stop: Notify::new() })
    }

    /// Where it listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.listening.socket().local_addr().ok()?.as_socket()
    }

    /// Answers until [`MetricsEndpoint::stop`]. `is_ready` says whether the service with a name can
    /// serve, or without a name whether any can. It gives `None` if there is no such service.
    pub fn serve(
        &self,
        status: impl Fn() -> Status,
        is_ready: impl Fn(Option<&str>) -> Option<bool>,
    ) -> io::Result<()> {
        let answer = |stream| {
            let service = hyper::service::service_fn(|request| {
                let response = respond(request.method(), request.uri(), &status, &is_ready);
                std::future::ready(Ok::<_, Infallible>(response))
            });
            let connection = hyper::server::conn::http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            tokio::time::timeout(TIME_LIMIT, connection)
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::TcpListener::from_std(self.listening.socket().try_clone()?.into())?;
            let mut open = FuturesUnordered::new();
            loop {
                tokio::select! {
                    () = self.stop.notified() => break,
                    Some(_) = open.next() => {}
                    accepted = listener.accept(), if open.len() < MAX_CONNECTIONS => match accepted {
                        Ok((stream, _)) => open.push(answer(stream)),
                        Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
                    },
                }
            }
            // A probe that was accepted just before an upgrade must not fail.
            let _ = tokio::time::timeout(LAST_ANSWERS, open.count()).await;
            Ok(())
        })
    }

    /// Makes [`MetricsEndpoint::serve`] return.
    pub fn stop(&self) {
        self.stop.notify_one();
    }
}

fn respond(
    method: &Method,
    uri: &Uri,
    status: impl Fn() -> Status,
    is_ready: impl Fn(Option<&str>) -> Option<bool>,
) -> Response<String> {
    let ok = || (StatusCode::OK, "ok\n".to_owned());
    let unavailable = |why: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n"));
    let (code, body) = match uri.path() {
        _ if ![Method::GET, Method::HEAD].contains(method) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned())
        }
        "/metrics" => (StatusCode::OK, exposition(status())),
        path @ ("/healthz" | "/readyz") => match status() {
            Status { healthy: false, .. } => unavailable("a thread has stopped"),
            _ if path == "/healthz" => ok(),
            Status { draining: true, .. } => unavailable("draining"),
            _ => unready_service(uri, is_ready).unwrap_or_else(ok),
        },
        _ => (StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = code;
    let kind = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, kind);
    response
}

/// The answer for the first service that `uri` asks about and that is not ready. If it asks about
/// none, one service that is ready is enough: a node must not leave a balancer for one of many.
fn unready_service(
    uri: &Uri,
    is_ready: impl Fn(Option<&str>) -> Option<bool>,
) -> Option<(StatusCode, String)> {
    let pairs = uri.query().unwrap_or_default().split('&');
    let mut names = pairs.filter_map(|pair| pair.strip_prefix("service=")).peekable();
    if names.peek().is_none() {
        let answer =
            (StatusCode::SERVICE_UNAVAILABLE, "no service's application answers\n".to_owned());
        return (is_ready(None) == Some(false)).then_some(answer);
    }
    names.find_map(|name| match is_ready(Some(name)) {
        Some(true) => None,
        Some(false) => Some((
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the application of service `{name}` is down, or does not answer\n"),
        )),
        None => Some((StatusCode::NOT_FOUND, "there is no such service\n".to_owned())),
    })
}
