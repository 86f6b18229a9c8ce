//! A call of plain bytes to an HTTP upstream: it is a POST, and the response's body is the reply.

use std::io;
use std::pin::pin;

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderName, HeaderValue, TRAILER,
};
use hyper::{HeaderMap, Request, Response};
use tokio::time::{Instant, timeout, timeout_at};
use wsmp_http::Body;
use wsmp_node::bridge::now;
use wsmp_node::{Error, Fault, Responder};
use wsmp_protocol::Time;
use wsmp_protocol::segment::MAX_MESSAGE;

use super::Upstream;
use super::connection::head_len;
use super::exchange::Exchange;
use super::permit::Fate;
use super::pool::{Failure, HangUp};
use crate::GatewayCounter;
use crate::queue::Job;

/// How much of an error's body is passed on.
const EXCERPT_BYTES: usize = 200;

pub(super) struct Post {
    request: Request<Body>,
    /// When the service's timeout runs out.
    deadline: Time,
    /// The caller sent metadata, and gets the response's headers as metadata in turn.
    wants_headers: bool,
}

/// Its body is longer than is of use if it has been cut short.
type Answer = Result<Response<Vec<u8>>, Failure>;

/// These say where a request goes, or how a body is framed, which is not the business of plain bytes.
fn is_the_node_s(name: &HeaderName) -> bool {
    wsmp_http::is_reserved(name) || [HOST, CONTENT_LENGTH, TRAILER].contains(name)
}

/// The request for `job`, or what is wrong with its metadata.
pub(super) fn prepare(upstream: &Upstream, job: &Job<'_>) -> Result<Post, String> {
    let mut post = Request::post("/")
        .body(Bytes::copy_from_slice(job.content).into())
        .expect("it has no invalid part");
    for (text, value) in job.metadata.iter() {
        let name = HeaderName::try_from(text).ok().filter(|name| !is_the_node_s(name));
        let header = name.zip(HeaderValue::from_bytes(value).ok());
        let added =
            header.and_then(|(name, value)| post.headers_mut().try_append(name, value).ok());
        added.ok_or_else(|| wsmp_http::Invalid::Header(text.to_owned()).to_string())?;
    }
    upstream.url.direct(&mut post)?;
    let headers = post.headers_mut();
    headers.entry(CONTENT_TYPE).or_insert_with(|| upstream.content_type.clone());
    headers.insert(CONTENT_LENGTH, job.content.len().into());
    headers.insert("wsmp-priority", u16::from(job.priority).into());
    headers.insert("wsmp-timeout-ms", job.request.millis_left(job.admitted.at).into());
    if let Some(caller) = job.caller() {
        caller.introduce(headers);
    }
    Ok(Post {
        request: post,
        deadline: job.request.deadline,
        wants_headers: !job.metadata.is_empty(),
    })
}

impl Post {
    /// Runs as an exchange does, but holds its permit until the upstream has stopped working on it.
    pub async fn run(self, Exchange { upstream, mut permit }: Exchange, responder: Responder) {
        let deadline = Instant::now() + (self.deadline - now());
        let hang_up = HangUp::default();
        let mut answer = pin!(fetch(&upstream, self.request, &hang_up));
        let mut cancelled = responder.cancelled().fuse();
        let answered = loop {
            tokio::select! {
                biased;
                () = &mut cancelled => if !hang_up.now() {
                    return;
                },
                answered = timeout_at(deadline, &mut answer) => break answered,
            }
        };
        let failure = match answered {
            Ok(Ok(response)) => {
                permit.give_up(Fate::Answered);
                return match reply_of(response, self.wants_headers) {
                    Ok(reply) => responder.respond(reply),
                    Err(problem) => responder.fail(Fault::Failed, &problem),
                };
            }
            Ok(Err(_)) if hang_up.is_done() => return,
            Ok(Err(failure)) => failure,
            Err(_) if hang_up.now() => {
                let text = upstream.lateness("did not answer the request", upstream.stated_timeout);
                responder.fail(Fault::Unavailable, &text);
                if let Ok(Ok(_)) = timeout(upstream.overtime, answer).await {
                    upstream.counters.count(GatewayCounter::LateReplies);
                    permit.give_up(Fate::Answered);
                }
                return;
            }
            Err(_) => Failure::Unsent(io::ErrorKind::TimedOut.into()),
        };
        let (fault, text) = upstream.failure(&failure);
        responder.fail(fault, &text);
    }
}

async fn fetch(upstream: &Upstream, post: Request<Body>, hang_up: &HangUp) -> Answer {
    let pool = upstream.pool();
    let connection = pool.take(head_len(&post)).await.map_err(Failure::Unsent)?;
    let (response, connection) = pool.send(connection, post, hang_up).await?;
    let (head, body) = response.into_parts();
    upstream.responses.count_received(head.status);
    let limit = if head.status.is_success() { MAX_MESSAGE } else { EXCERPT_BYTES };
    let mut bytes = Vec::new();
    match read(body, limit, &mut bytes).await {
        Ok(true) if !hang_up.is_done() => pool.keep(connection),
        Err(error) if head.status.is_success() => return Err(Failure::Broken(error)),
        _ => {}
    }
    Ok(Response::from_parts(head, bytes))
}

/// Reads until it has more than `limit`, and returns whether the body has ended.
async fn read(mut body: Incoming, limit: usize, bytes: &mut Vec<u8>) -> hyper::Result<bool> {
    while bytes.len() <= limit {
        let Some(frame) = body.frame().await else { return Ok(true) };
        bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    Ok(hyper::body::Body::is_end_stream(&body))
}

fn reply_of(
    response: Response<Vec<u8>>,
    wants_headers: bool,
) -> Result<wsmp_node::Response, String> {
    let (head, body) = response.into_parts();
    if !head.status.is_success() {
        let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
        let mark = if body.len() > EXCERPT_BYTES { " [cut]" } else { "" };
        // Bytes that are no text grow threefold, and must leave room for the mark.
        let excerpt = &excerpt[..excerpt.floor_char_boundary(2 * EXCERPT_BYTES)];
        return Err(format!("HTTP {}: {}{mark}", head.status, excerpt.trim())
            .trim_end_matches([':', ' '])
            .to_owned());
    }
    if body.len() > MAX_MESSAGE {
        return Err(format!("the HTTP response is larger than the limit of {MAX_MESSAGE} bytes"));
    }
    let headers = if wants_headers { head.headers } else { HeaderMap::new() };
    with_headers(body.into(), &headers)
        .map_err(|error| format!("the HTTP response's headers cannot be passed on: {error}"))
}

fn with_headers(
    reply: wsmp_node::Response,
    headers: &HeaderMap,
) -> Result<wsmp_node::Response, Error> {
    let mut passed = headers.iter().filter(|(name, _)| {
        !is_the_node_s(name) && !wsmp_http::lists(headers, CONNECTION, name.as_str())
    });
    passed.try_fold(reply, |reply, (name, value)| reply.with_metadata(name.as_str(), value))
}
