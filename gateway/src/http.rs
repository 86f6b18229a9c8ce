//! An HTTP upstream: each request is a POST, and the response's body is the reply.

use std::error::Error;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::{Request, StatusCode, Uri, header};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use wsmp::{Fault, MAX_CONTENT};

use crate::GatewayCounter;
use crate::inbox::{Inbox, Job, Owed};

/// The most requests at the upstream at once, and so the most connections to it.
const MAX_CONNECTIONS: usize = 64;
/// How much of an error's body is passed on.
const EXCERPT_BYTES: usize = 200;

type BoxError = Box<dyn Error + Send + Sync>;
type Response = Option<Result<(StatusCode, Bytes), BoxError>>;

pub(crate) fn parse_url(service: &wsmp_config::Service, url: &str) -> Result<Uri, String> {
    // The URL is not quoted: it may hold a password.
    match url.trim().parse::<Uri>() {
        Ok(url) if url.authority().is_some_and(|authority| !authority.as_str().contains('@')) => {
            Ok(url)
        }
        _ => Err(format!(
            "service {:?}: `http` must be a URL with a host, and no user or password",
            service.name
        )),
    }
}

pub(crate) async fn run(url: Uri, mut inbox: Inbox) {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let client = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_max_idle_per_host(MAX_CONNECTIONS)
        .build(connector);
    let (mut posts, mut tick) = (FuturesUnordered::new(), tokio::time::interval(inbox.tick()));
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while !inbox.is_finished() {
        while posts.len() < MAX_CONNECTIONS
            && let Some(Job { owed, priority, content, .. }) = inbox.pop()
        {
            posts.push(post(&client, &url, owed, (priority, Bytes::copy_from_slice(content))));
        }
        let waiting = !inbox.is_empty();
        tokio::select! {
            () = inbox.fill() => {}
            Some((owed, response)) = posts.next() => settle(&inbox, owed, response),
            _ = tick.tick(), if waiting => inbox.expire(tokio::time::Instant::now()),
        }
    }
}

/// The response is `None` if time ran out.
async fn post(
    client: &Client<HttpConnector, Full<Bytes>>,
    url: &Uri,
    owed: Owed,
    (priority, content): (u8, Bytes),
) -> (Owed, Response) {
    let exchange = async {
        let request = Request::post(url)
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::CONTENT_LENGTH, content.len())
            .header("wsmp-priority", u16::from(priority))
            .body(Full::new(content))?;
        let response = client.request(request).await?;
        let status = response.status();
        match Limited::new(response.into_body(), MAX_CONTENT).collect().await {
            Ok(body) => Ok((status, body.to_bytes())),
            Err(_) if !status.is_success() => Ok((status, Bytes::new())),
            Err(error) => Err(error),
        }
    };
    let response = tokio::time::timeout_at(owed.deadline, exchange).await.ok();
    (owed, response)
}

fn settle(inbox: &Inbox, owed: Owed, response: Response) {
    match response {
        None => inbox.time_out(owed, "answer"),
        Some(Ok((status, body))) if status.is_success() => inbox.answer(owed, body),
        Some(Ok((status, body))) => {
            inbox.tally.count(GatewayCounter::ApplicationErrors);
            let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
            inbox.fail(
                owed,
                Fault::Failed,
                format!("HTTP {status}: {}", excerpt.trim()).trim_end_matches([':', ' ']),
            );
        }
        Some(Err(error)) if error.is::<LengthLimitError>() => {
            inbox.tally.count(GatewayCounter::ApplicationErrors);
            inbox.fail(
                owed,
                Fault::Failed,
                &format!("the HTTP response is larger than the limit of {MAX_CONTENT} bytes"),
            );
        }
        Some(Err(error)) => {
            let causes =
                std::iter::successors(Some(&*error as &dyn Error), |&cause| cause.source());
            let root = causes.last().map(ToString::to_string).unwrap_or_default();
            inbox.unavailable(
                owed,
                GatewayCounter::Unavailable,
                &format!("gave no HTTP response: {root}"),
            );
        }
    }
}
