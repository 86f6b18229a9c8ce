//! Passing an HTTP or gRPC exchange to an upstream, and its response back.

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::body::{Body as _, Incoming};
use hyper::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HeaderName, HeaderValue, TE, TRANSFER_ENCODING,
};
use hyper::{Request, Response, StatusCode};
use tokio::time::{Instant, sleep_until};
use wsmp_http::{Body, Caller, Halves, Status, Unfinished, Upload};
use wsmp_node::bridge::deadline_of;
use wsmp_node::{Fault, Responder, StreamSender};
use wsmp_protocol::Time;

use super::Upstream;
use super::connection::{Version, head_len};
use super::permit::{Fate, LoadPermit};
use super::pool::{Failure, HangUp, Pooled};
use super::resets::{self, ResponseBody};
use crate::figures::Figures;
use crate::queue::{DEFAULT_EXCHANGE_TIMEOUT, Job};
use crate::tunnel::{Relay, Role};

/// An exchange with no answer after this long is taken for a long poll, and not for a sign of load.
const LONG_POLL: Duration = Duration::from_secs(3);

pub(super) struct Prepared {
    request: Unfinished,
    content: Vec<u8>,
    has_deadline: bool,
    is_for_root: bool,
    takes_interim: bool,
    /// The protocols that its caller asks to switch to. Its stream then brings no body.
    upgrade: Option<HeaderValue>,
    /// The caller's, if the upstream gets that.
    host: Option<HeaderValue>,
}

/// The request for `job`, or what is wrong with it.
pub(super) fn prepare(upstream: &Upstream, job: &Job<'_>) -> Result<Prepared, String> {
    let caller = job.caller().expect("the queue of an HTTP service names its callers");
    let deadline =
        Some(deadline_of(&job.request.responder)).filter(|&deadline| deadline != Time::NEVER);
    let time_left = deadline.map(|deadline| deadline - job.admitted.at);
    let caller = Caller { time_left, ..caller };
    let mut request =
        wsmp_http::request_of(job.metadata, &caller).map_err(|problem| problem.to_string())?;
    let is_for_root = request.head.uri().path() == "/";
    let host = upstream.url.callers_host(request.head.headers());
    upstream.url.direct_exchange(&mut request.head)?;
    if job.priority > 0 {
        let name = const { HeaderName::from_static("wsmp-priority") };
        request.head.headers_mut().insert(name, u16::from(job.priority).into());
    }
    let content = job.content.to_vec();
    let upgrade = wsmp_http::upgrade_of(job.metadata);
    let takes_interim = wsmp_http::takes_interim(job.metadata);
    Ok(Prepared {
        request,
        content,
        has_deadline: deadline.is_some(),
        is_for_root,
        takes_interim,
        upgrade,
        host,
    })
}

/// One request to an upstream, and its response.
pub(super) struct Exchange {
    pub upstream: Arc<Upstream>,
    pub permit: LoadPermit,
}

impl Exchange {
    /// Dropping the upstream's request, or its response, is what tells it of a cancellation.
    pub async fn run(mut self, prepared: Prepared, responder: Responder) {
        let cancelled = responder.cancelled();
        let mut switched = None;
        tokio::select! {
            biased;
            () = self.relay(prepared, responder, &mut switched) => {}
            () = cancelled => {}
        }
        // That sees a cancellation itself, and first delivers what it has.
        if let Some(switched) = switched {
            switched.await;
        }
    }

    /// If the upstream switches protocols, the rest is left in `switched`.
    async fn relay(
        &mut self,
        prepared: Prepared,
        responder: Responder,
        switched: &mut Option<BoxFuture<'static, ()>>,
    ) {
        let Prepared { request, content, has_deadline, is_for_root, takes_interim, upgrade, host } =
            prepared;
        let upstream = self.upstream.clone();
        // Until the stream has begun, the caller can still take its request to another server.
        let connection = match upstream.pool().take(head_len(&request.head)).await {
            Ok(connection) => connection,
            Err(cause) => {
                let (fault, text) = upstream.failure(&Failure::Unsent(cause));
                return responder.fail(fault, &text);
            }
        };
        let (mut sender, receiver) = responder.stream();
        // It is dropped unfinished only when the node stops.
        sender.fail_on_drop_with(Fault::Unavailable);
        let is_continued = receiver.closing().is_none() && upgrade.is_none();
        let mut switching = None;
        let request = match upgrade {
            None => request.with_body(content, receiver),
            Some(protocols) => {
                switching = Some((protocols, receiver));
                Ok((request.head.map(|()| Body::default()), Upload::default()))
            }
        };
        let (mut request, mut upload) = match request {
            Ok(request) => request,
            Err(problem) => return sender.fail(Fault::BadRequest, &problem.to_string()),
        };
        if let Version::Http1 = upstream.url.version {
            frame(&mut request);
            if let Some((protocols, _)) = &switching {
                request.headers_mut().remove(CONTENT_LENGTH);
                wsmp_http::set_upgrade(request.headers_mut(), protocols.clone());
            }
            if takes_interim {
                pass_interim(&mut request, sender.lend());
            }
        }
        let is_grpc = wsmp_http::is_grpc(request.headers());
        // A request that is still being sent may take any time, and a gRPC call without a deadline has none.
        let usual = Some(DEFAULT_EXCHANGE_TIMEOUT).filter(|_| !has_deadline && !is_grpc);
        let limit = upstream.stated_timeout.or(usual).filter(|_| !is_continued);
        if is_continued {
            self.permit.give_up(Fate::Unknown);
        }
        match self.await_head(connection, request, limit).await {
            Some(Ok((mut response, mut connection))) if !response.status().is_informational() => {
                upstream.responses.count_received(response.status());
                upstream.url.relativise(response.headers_mut(), host.as_ref(), is_for_root);
                // After an early response, the end of the upload may stay in hyper's buffer for long.
                let is_early = !upload.is_done();
                let grpc = is_grpc.then_some(&upstream.responses);
                grpc.inspect(|responses| responses.count_grpc(response.headers()));
                let response = response.map(|body| ResponseBody { body, grpc });
                match wsmp_http::respond(response, sender, upload).await {
                    true if is_early => connection.end_upload(),
                    true => upstream.pool().keep(connection),
                    false => {}
                }
            }
            Some(Err(Failure::Broken(error)))
                if is_grpc && let Some((status, cause)) = resets::status_of(&error) =>
            {
                let response = status.response(&cause, true);
                upstream.responses.count_grpc(response.headers());
                wsmp_http::respond(response, sender, Upload::default()).await;
            }
            Some(Ok((response, connection))) => match switching {
                Some((_, receiver)) => {
                    *switched = Some(Box::pin(switch(response, connection, (sender, receiver))));
                }
                None => sender.fail(Fault::Unavailable, "the application has switched protocols"),
            },
            Some(Err(failure)) => {
                let (fault, text) = upstream.failure(&failure);
                sender.fail(fault, &text);
            }
            None => {
                let cause = upstream.lateness("did not answer", limit);
                let response = Status::TIMEOUT.response(&cause, is_grpc);
                upstream.pool().log_silence(&cause);
                upstream.responses.count_http(response.status());
                upstream.responses.count_grpc(response.headers());
                wsmp_http::respond(response, sender, Upload::default()).await;
            }
        }
    }

    /// `None` if `limit` runs out.
    async fn await_head(
        &mut self,
        connection: Pooled,
        request: Request<Body>,
        limit: Option<Duration>,
    ) -> Option<Result<(Response<Incoming>, Pooled), Failure>> {
        let start = Instant::now();
        let unused = HangUp::default();
        let mut head = pin!(self.upstream.pool().send(connection, request, &unused));
        tokio::select! {
            biased;
            head = &mut head => {
                self.permit.give_up(if head.is_ok() { Fate::Answered } else { Fate::Unknown });
                return Some(head);
            }
            () = sleep_until(start + LONG_POLL.min(limit.unwrap_or(LONG_POLL))) => self.permit.leave_unanswered(),
        }
        match limit {
            Some(limit) => tokio::time::timeout_at(start + limit, head).await.ok(),
            None => Some(head.await),
        }
    }
}

/// Passes a 101 `response` on, and then the bytes of its connection.
async fn switch(response: Response<Incoming>, connection: Pooled, (mut sender, receiver): Halves) {
    let headers = response.headers().clone();
    let protocol = wsmp_http::upgrade_in(&headers);
    let Some((protocol, (stream, first))) = protocol.zip(connection.switch(response).await) else {
        let cause = "the application has switched to a protocol that is not passed on";
        return sender.fail(Fault::Unavailable, cause);
    };
    let head = wsmp_http::switching(&protocol, &headers, first.into());
    if let Err(error) = async { sender.send(head?).await }.await {
        return sender.fail(Fault::Failed, &format!("the response cannot be passed on: {error}"));
    }
    Relay::new(Role::Service, stream, (sender, receiver), Vec::new(), &Figures::default())
        .run()
        .await;
}

/// Has `sender` pass on the 1xx responses to `request`. The calling node has answered any `Expect` itself.
fn pass_interim(request: &mut Request<Body>, sender: StreamSender) {
    let sender = Mutex::new(sender);
    hyper::ext::on_informational(request, move |response| {
        if response.status() != StatusCode::CONTINUE {
            let sender = &mut sender.lock().unwrap_or_else(PoisonError::into_inner);
            wsmp_http::respond_interim(response.status(), response.headers(), sender);
        }
    });
}

/// Gives a request the hop-by-hop headers that HTTP/1.1 needs.
fn frame(request: &mut Request<Body>) {
    // hyper would take a GET of unknown length to have no body.
    if request.body().size_hint().exact().is_none()
        && !request.headers().contains_key(CONTENT_LENGTH)
    {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if request.headers().contains_key(TE) {
        request.headers_mut().insert(CONNECTION, HeaderValue::from_static("te"));
    }
    // HTTP/2 may split the one `cookie` that HTTP/1.1 allows (RFC 9113 §8.2.3).
    let crumbs =
        Vec::from_iter(request.headers().get_all(COOKIE).iter().map(HeaderValue::as_bytes));
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        request.headers_mut().insert(COOKIE, joined);
    }
}
