//! `/metrics` for Prometheus, and `/healthz` and `/readyz` for probes.

use std::convert::Infallible;
use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::{Method, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;

use crate::Status;

/// Further connections wait to be accepted. Each gets one answer, within the time limit.
const MAX_CONNECTIONS: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// The HTTP listener.
pub struct MetricsEndpoint {
    listener: TcpListener,
    stop: Arc<Notify>,
}

impl MetricsEndpoint {
    /// Claims the port.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address).map_err(|error| {
            io::Error::other(format!("cannot serve metrics on {address}: {error}"))
        })?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, stop: Arc::default() })
    }

    /// Where it listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.listener.local_addr().ok()
    }

    /// Answers until [`MetricsEndpoint::stop`]. `is_ready` says whether the service with a name can
    /// serve, if there is one.
    pub fn serve(
        &self,
        status: impl Fn() -> Status,
        is_ready: impl Fn(&str) -> Option<bool>,
    ) -> io::Result<()> {
        let answer = |stream| {
            let service = hyper::service::service_fn(|request| {
                std::future::ready(Ok::<_, Infallible>(respond(
                    request.method(),
                    request.uri(),
                    &status,
                    &is_ready,
                )))
            });
            let connection = hyper::server::conn::http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            tokio::time::timeout(TIME_LIMIT, connection)
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::TcpListener::from_std(self.listener.try_clone()?)?;
            let mut open = FuturesUnordered::new();
            loop {
                tokio::select! {
                    () = self.stop.notified() => return Ok(()),
                    Some(_) = open.next() => {}
                    accepted = listener.accept(), if open.len() < MAX_CONNECTIONS => match accepted {
                        Ok((stream, _)) => open.push(answer(stream)),
                        Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
                    },
                }
            }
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
    is_ready: impl Fn(&str) -> Option<bool>,
) -> Response<String> {
    let probe = |good: fn(&Status) -> bool| match status() {
        status if good(&status) => (StatusCode::OK, "ok\n".to_owned()),
        Status { healthy: true, .. } => (StatusCode::SERVICE_UNAVAILABLE, "draining\n".to_owned()),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "a thread has stopped\n".to_owned()),
    };
    let (code, body) = match uri.path() {
        _ if ![Method::GET, Method::HEAD].contains(method) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned())
        }
        "/metrics" => (StatusCode::OK, exposition(status())),
        "/healthz" => probe(|status| status.healthy),
        "/readyz" => match probe(|status| status.healthy && !status.draining) {
            (StatusCode::OK, body) => {
                unready_service(uri, is_ready).unwrap_or((StatusCode::OK, body))
            }
            unready => unready,
        },
        _ => (StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = code;
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}

/// The answer for the first service that `uri` asks about and that is not ready.
fn unready_service(
    uri: &Uri,
    is_ready: impl Fn(&str) -> Option<bool>,
) -> Option<(StatusCode, String)> {
    let mut names = uri.query()?.split('&').filter_map(|pair| pair.strip_prefix("service="));
    names.find_map(|name| match is_ready(name) {
        Some(true) => None,
        Some(false) => Some((
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the application of service `{name}` is down\n"),
        )),
        None => Some((StatusCode::NOT_FOUND, "there is no such service\n".to_owned())),
    })
}

fn exposition(status: Status) -> String {
    let mut registry = Registry::with_prefix("wsmp");
    let mut body = String::new();
    registry.register_collector(Box::new(status));
    text::encode_registry(&mut body, &registry).expect("writing to a string cannot fail");
    body
}

/// Every name and label here is the program's own; none comes from a file or a peer.
impl Collector for Status {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let mut gauge = |name: &str, help, value: usize| {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))
        };
        gauge("sessions", "Established sessions, incoming and outgoing.", self.sessions)?;
        gauge("xdp", "1 while the back end is AF_XDP.", (self.io == "xdp").into())?;
        gauge(
            "draining",
            "1 while the node finishes its work in order to exit.",
            self.draining.into(),
        )?;
        gauge("uptime_seconds", "The time since the node started.", self.uptime_seconds as usize)?;
        self.usage.iter().try_for_each(|(name, &value)| {
            gauge(name, "In use against the limit of this name, over all workers.", value)
        })?;

        let mut counter = |name: &str, help: &str, label, values: Vec<(String, f64)>| {
            // The crate would name a counter's samples and its help differently, as OpenMetrics
            // does and the text format does not. So the suffix is ours and the value a plain one.
            let name = format!("{name}_total");
            let mut metric = out.encode_descriptor(&name, help, None, MetricType::Counter)?;
            values.into_iter().try_for_each(|(key, value)| match label {
                "" => metric.encode_gauge(&value),
                _ => metric.encode_family(&[(label, key)])?.encode_gauge(&value),
            })
        };
        for (name, &value) in &self.counters {
            let help = self.help.get(name.as_str()).copied().unwrap_or_default();
            let value = value as f64;
            let (name, help, value) = match name.as_str() {
                "round_trip_nanos" => {
                    ("round_trip_seconds", "The sum of the round trips measured.", value / 1e9)
                }
                name => (name, help, value),
            };
            counter(name, help, "", vec![(String::new(), value)])?;
        }
        let drops = self.drops.iter().map(|(reason, &value)| (reason.clone(), value as f64));
        counter(
            "drops",
            "Packets, messages and sessions discarded or refused.",
            "reason",
            drops.collect(),
        )?;
        let workers = self
            .workers
            .iter()
            .enumerate()
            .map(|(index, worker)| (index.to_string(), worker.requests as f64));
        counter(
            "worker_requests",
            "Requests that each worker gave to a service.",
            "worker",
            workers.collect(),
        )
    }
}
