//! An `[[outbound]]` for HTTP/1.1, HTTP/2 and gRPC clients.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::body::{Body as _, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderValue};
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode, Version};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep};
use wsmp_http::{Body, CallSettings, Halves, Opening, Upgrade};

use super::client_socket::{self, ClientSocket, ClientStream, RequestBody};
use super::io::{Filter, Filtered};
use super::{CONNECTION_WINDOW, MAX_HEADER_LIST, MAX_HEADERS, READ_BUFFER, STREAM_WINDOW, hosts};
use crate::destination::{Routes, Target};
use crate::executor::{self, OnThisWorker, Stream};
use crate::figures::Figures;
use crate::listener::Accepted;
use crate::tunnel::{Relay, Role};
use crate::{GatewayCounter, SharedCounters};

/// Further clients wait to be accepted.
pub(crate) const MAX_CONNECTIONS: usize = 16_384;
/// After an upgrade, a client of HTTP/2 is sent to the new process once it has been quiet for this long.
const PAUSE: Duration = Duration::from_millis(250);
const MAX_WAIT_FOR_PAUSE: Duration = Duration::from_secs(10);
/// The most streams on one HTTP/2 connection. A client may cancel all of them at once.
const MAX_STREAMS: u32 = 16_384;

/// What a connection's requests share.
struct Client {
    worker: usize,
    targets: Mutex<Arc<[Target]>>,
    socket: Arc<ClientSocket>,
    is_gone: watch::Sender<bool>,
    counters: SharedCounters,
    /// Another process accepts new connections, so each response is the last of HTTP/1.
    is_handed_over: watch::Receiver<bool>,
    http2_requests: AtomicU64,
    /// What follows once hyper has let the connection go.
    sequel: Mutex<Option<(OnUpgrade, Sequel)>>,
}

enum Sequel {
    /// The client has asked its proxy to `CONNECT` to one of our hosts, and now sends that host's requests.
    Http,
    /// The server has switched protocols, and sent these bytes.
    Bytes(Halves, Vec<u8>),
}

/// Serves a connection on the worker with this index, through that worker's routes.
pub(crate) async fn serve(accepted: Accepted, worker: usize, counters: SharedCounters) {
    let Accepted { socket, mut routes, place: _place } = accepted;
    counters.count(GatewayCounter::Connections);
    let Ok(stream) = Stream::new(socket) else { return };
    let (mut stream, socket) = client_socket::split(stream);
    let targets = Mutex::new(routes.current.clone());
    let is_gone = watch::Sender::new(false);
    let client = Arc::new(Client {
        worker,
        targets,
        socket,
        is_gone,
        counters,
        is_handed_over: routes.is_handed_over.clone(),
        http2_requests: AtomicU64::new(0),
        sequel: None.into(),
    });
    loop {
        client.speak_http(stream, &mut routes).await;
        let Some((upgrade, sequel)) = lock(&client.sequel).take() else { return };
        let Ok(Ok(parts)) =
            upgrade.await.map(auto::upgrade::downcast::<TokioIo<Filtered<ClientStream>>>)
        else {
            return;
        };
        stream = parts.io.into_inner().0.resume(&parts.read_buf);
        if let Sequel::Bytes((mut sender, receiver), first) = sequel {
            let (stream, early) = stream.into_parts();
            // The relay sees any failure of the stream.
            let _ = sender.start_send(early);
            drop(client);
            let figures = Figures::default();
            Relay::new(Role::Caller, stream, (sender, receiver), first, &figures).run().await;
            return;
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Client {
    /// Waits until it has made requests of HTTP/2 and then pauses, or has gone on for [`MAX_WAIT_FOR_PAUSE`].
    /// Some clients, such as tonic, fail a request that crosses a GOAWAY instead of sending it again.
    async fn pause_in_http2(&self) {
        let latest = Instant::now() + MAX_WAIT_FOR_PAUSE;
        loop {
            let before = self.http2_requests.load(Ordering::Relaxed);
            sleep(PAUSE).await;
            let has_paused = self.http2_requests.load(Ordering::Relaxed) == before;
            if before > 0 && (has_paused || Instant::now() >= latest) {
                return;
            }
        }
    }

    /// Serves requests until the connection ends, or has a sequel.
    async fn speak_http(self: &Arc<Self>, stream: ClientStream, routes: &mut Routes) {
        let service = service_fn(|request| self.clone().begin(request));
        let mut builder = auto::Builder::new(OnThisWorker);
        // A connection that we closed for being idle could race with a client's next request.
        builder.http1().header_read_timeout(None).max_buf_size(READ_BUFFER);
        builder.http1().half_close(true).max_headers(MAX_HEADERS);
        builder
            .http2()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_concurrent_streams(MAX_STREAMS)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .max_header_list_size(MAX_HEADER_LIST);
        let mut connection =
            pin!(builder.serve_connection_with_upgrades(stream.into_io(), service));
        let mut departure = pin!(self.socket.departure());
        // GOAWAY tells a client which requests to send again. HTTP/1 has nothing like it, so closing an
        // idle connection could fail the request that crosses it.
        let handed_over = routes.handed_over();
        let mut goes_away = pin!(async {
            handed_over.await;
            Box::pin(self.pause_in_http2()).await;
        });
        let mut is_closing = false;
        let ended = loop {
            tokio::select! {
                biased;
                ended = &mut connection => break ended,
                () = &mut departure => break Err("the client has gone".into()),
                () = &mut goes_away, if !is_closing => {
                    connection.as_mut().graceful_shutdown();
                    is_closing = true;
                }
                has_changed = routes.changed(), if !is_closing => if has_changed {
                    *lock(&self.targets) = routes.current.clone();
                } else {
                    connection.as_mut().graceful_shutdown();
                    is_closing = true;
                },
            }
        };
        let Err(error) = ended else { return self.socket.reset_on_close(false) };
        self.is_gone.send_replace(true);
        *lock(&self.sequel) = None;
        if error.downcast_ref().is_some_and(hyper::Error::is_parse) {
            self.counters.count(GatewayCounter::BadMessages);
        }
    }

    /// Takes a request that hyper has just parsed. hyper moves its future several times, so that is boxed.
    fn begin(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> BoxFuture<'static, Result<Response<Body>, Infallible>> {
        let (request, uploading) = self.socket.accept(request);
        Box::pin(async move {
            let version = request.version();
            self.http2_requests.fetch_add((version == Version::HTTP_2).into(), Ordering::Relaxed);
            let mut response = self.exchange(request).await;
            drop(uploading);
            fit(&mut response, version, &self.socket);
            if version < Version::HTTP_2
                && *self.is_handed_over.borrow()
                && lock(&self.sequel).is_none()
            {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            if response.headers().contains_key("wsmp-error") {
                self.counters.count(GatewayCounter::OutboundFailed);
            }
            Ok(response)
        })
    }

    async fn exchange(&self, mut request: Request<RequestBody>) -> Response<Body> {
        let (route, is_proxy) = match hosts::choose(&lock(&self.targets), &mut request) {
            Ok(target) => (target.route(self.worker).clone(), !target.hosts.is_empty()),
            Err(refusal) => return *refusal,
        };
        let mut settings = CallSettings {
            wait_for_ready: route.wait_for_ready,
            client_is_gone: Some(self.is_gone.subscribe()),
            spawn: Some(executor::spawn),
            ..CallSettings::default()
        };
        if is_proxy && request.method() == Method::CONNECT && request.version() < Version::HTTP_2 {
            *lock(&self.sequel) = Some((hyper::upgrade::on(request), Sequel::Http));
            return Response::default();
        }
        let mut switch = None;
        if request.version() == Version::HTTP_11 {
            let socket = self.socket.clone();
            settings.on_interim =
                Some(Box::new(move |status, headers| socket.write_interim(status, headers)));
            let protocols = wsmp_http::upgrade_in(request.headers());
            if let Some(protocols) = protocols.filter(|_| request.body().is_end_stream()) {
                let (switched, stream) = oneshot::channel();
                settings.upgrade = Some(Upgrade { protocols, switched });
                let upgrade = hyper::upgrade::on(&mut request);
                let (head, body) = request.into_parts();
                switch = Some((upgrade, stream, head.clone()));
                request = Request::from_parts(head, body);
            }
        }
        let open = |Opening { message, timeout, retries, is_continued }: &Opening| {
            route.open(message, (*timeout, *retries), *is_continued)
        };
        let response = wsmp_http::call(request, settings, open).await;
        let Some((upgrade, mut stream, head)) = switch else { return response };
        if let Ok((halves, first)) = stream.try_recv() {
            *lock(&self.sequel) = Some((upgrade, Sequel::Bytes(halves, first)));
        } else if response.status() == StatusCode::BAD_REQUEST
            && response.headers().contains_key("wsmp-error")
        {
            // A service without streams refuses an upgrade, and can still take the request.
            let request = Request::from_parts(head, Body::default());
            return Box::pin(wsmp_http::call(request, CallSettings::default(), open)).await;
        }
        response
    }
}

/// Fits a response to a client of this `version`.
fn fit(response: &mut Response<Body>, version: Version, socket: &ClientSocket) {
    let has_length = response.headers().contains_key(CONTENT_LENGTH);
    if version < Version::HTTP_2 && response.status() == StatusCode::NOT_MODIFIED && has_length {
        *response.body_mut() = Body::empty_of_unknown_length();
    }
    if version == Version::HTTP_10 && !has_length && response.body().size_hint().exact().is_none() {
        socket.reset_on_close(true);
    }
}
