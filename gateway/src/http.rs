//! An HTTP upstream: each request is a POST, and the response's body is the reply.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::{Request, StatusCode, Uri, header};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use wsmp_node::bridge::now;
use wsmp_node::{Error, Fault, error};
use wsmp_protocol::segment::MAX_MESSAGE;

use crate::GatewayCounter;
use crate::queue::{Job, OpenRequest, RequestQueue};

/// The most requests at the upstream at once, and so the most connections to it.
const MAX_CONNECTIONS: usize = 64;
/// How much of an error's body is passed on.
const EXCERPT_BYTES: usize = 200;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Response = Option<Result<(StatusCode, Bytes), BoxError>>;

pub(crate) fn parse_url(service: &wsmp_config::Service, url: &str) -> Result<Uri, Error> {
    // The URL is not quoted: it may hold a password.
    match url.trim().parse::<Uri>() {
        Ok(url) if url.authority().is_some_and(|authority| !authority.as_str().contains('@')) => {
            Ok(url)
        }
        _ => Err(error::config(format_args!(
            "service {:?}: `http` must be a URL with a host, and no user or password",
            service.name
        ))),
    }
}

pub(crate) async fn run(url: Uri, mut queue: RequestQueue) {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let client = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_max_idle_per_host(MAX_CONNECTIONS)
        .build(connector);
    let mut posts = FuturesUnordered::new();
    let mut tick = tokio::time::interval(queue.tick());
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while !queue.is_finished() {
        while posts.len() < MAX_CONNECTIONS
            && let Some(Job { request, priority, content, .. }) = queue.pop()
        {
            posts.push(post(&client, &url, request, (priority, Bytes::copy_from_slice(content))));
        }
        let waiting = !queue.is_empty();
        tokio::select! {
            () = queue.wait() => {}
            Some((request, response)) = posts.next() => settle(&mut queue, request, response),
            _ = tick.tick(), if waiting => queue.expire(now()),
        }
    }
}

/// The response is `None` if time ran out.
async fn post(
    client: &Client<HttpConnector, Full<Bytes>>,
    url: &Uri,
    request: OpenRequest,
    (priority, content): (u8, Bytes),
) -> (OpenRequest, Response) {
    let exchange = async {
        let post = Request::post(url)
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::CONTENT_LENGTH, content.len())
            .header("wsmp-priority", u16::from(priority))
            .body(Full::new(content))?;
        let response = client.request(post).await?;
        let status = response.status();
        match Limited::new(response.into_body(), MAX_MESSAGE).collect().await {
            Ok(body) => Ok((status, body.to_bytes())),
            Err(_) if !status.is_success() => Ok((status, Bytes::new())),
            Err(error) => Err(error),
        }
    };
    let response = tokio::time::timeout(request.deadline - now(), exchange).await.ok();
    (request, response)
}

fn settle(queue: &mut RequestQueue, request: OpenRequest, response: Response) {
    match response {
        None => queue.time_out(request, "answer"),
        Some(Ok((status, body))) if status.is_success() => queue.end(request).send(body),
        Some(Ok((status, body))) => {
            queue.counters.count(GatewayCounter::ApplicationErrors);
            let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
            queue.end(request).fail(
                Fault::Failed,
                format!("HTTP {status}: {}", excerpt.trim()).trim_end_matches([':', ' ']),
            );
        }
        Some(Err(error)) if error.is::<LengthLimitError>() => {
            queue.counters.count(GatewayCounter::ApplicationErrors);
            queue.end(request).fail(
                Fault::Failed,
                &format!("the HTTP response is larger than the limit of {MAX_MESSAGE} bytes"),
            );
        }
        Some(Err(error)) => {
            let causes = std::iter::successors(Some(&*error as &dyn std::error::Error), |&cause| {
                cause.source()
            });
            let root = causes.last().map(ToString::to_string).unwrap_or_default();
            queue.unavailable(
                request,
                GatewayCounter::Unavailable,
                &format!("gave no HTTP response: {root}"),
            );
        }
    }
}
