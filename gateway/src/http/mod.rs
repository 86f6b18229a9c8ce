//! An HTTP upstream: each request is a POST, and the response's body is the reply.

mod exchange;
mod headers;
mod pool;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::{Full, LengthLimitError};
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, Uri};
use wsmp_config::ServerAddress;
use wsmp_node::bridge::now;
use wsmp_node::{Error, Fault, Response, error};
use wsmp_protocol::segment::MAX_MESSAGE;

use self::exchange::{Ended, Exchange};
use self::pool::Pool;
use crate::GatewayCounter;
use crate::dial::Dialer;
use crate::queue::{Admission, Job, OpenRequest, RequestQueue};

/// The most requests at the upstream at once, and so the most connections to it.
const MAX_CONNECTIONS: usize = 64;
/// How much of an error's body is passed on.
const EXCERPT_BYTES: usize = 200;

/// A service's URL, in parts.
pub(crate) struct Url {
    pub server: ServerAddress,
    host: HeaderValue,
    path: Uri,
}

impl Url {
    pub fn parse(service: &wsmp_config::Service, text: &str) -> Result<Self, Error> {
        let parts = || {
            let url: Uri = text.trim().parse().ok()?;
            let authority =
                url.authority().filter(|authority| !authority.as_str().contains('@'))?;
            let server = format!("{}:{}", authority.host(), authority.port_u16().unwrap_or(80));
            let query = url.query().map_or(String::new(), |query| format!("?{query}"));
            Some(Self {
                server: ServerAddress::parse(&server).ok()?,
                host: authority.as_str().trim_end_matches(":80").parse().ok()?,
                path: format!("{}{query}", url.path()).parse().ok()?,
            })
        };
        // The URL is not quoted: it may hold a password.
        let problem = "`http` must be a URL with a host, and no user or password";
        parts().ok_or_else(|| error::config(format_args!("service {:?}: {problem}", service.name)))
    }

    /// The request for `job`, or what is wrong with its metadata.
    fn post(&self, job: &Job<'_>) -> Result<Request<Full<Bytes>>, String> {
        let mut headers = headers::of_metadata(job.metadata).map_err(|name| {
            format!("the metadata {name:?} cannot be passed on as an HTTP header")
        })?;
        headers.insert(header::HOST, self.host.clone());
        headers
            .entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("application/octet-stream"));
        headers.insert(header::CONTENT_LENGTH, job.content.len().into());
        headers.insert("wsmp-priority", u16::from(job.priority).into());
        headers.insert("wsmp-timeout-ms", job.request.millis_left(job.passage.at).into());
        let mut post = Request::new(Full::new(Bytes::copy_from_slice(job.content)));
        *post.method_mut() = Method::POST;
        *post.uri_mut() = self.path.clone();
        *post.headers_mut() = headers;
        Ok(post)
    }
}

pub(crate) async fn run(url: Url, dialer: Dialer, mut queue: RequestQueue) {
    let pool = Pool::new(dialer);
    let mut exchanges = FuturesUnordered::new();
    // Requests that have timed out, and that the upstream is still working on.
    let mut overdue = FuturesUnordered::new();
    let mut tick = tokio::time::interval(queue.tick());
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while !queue.is_finished() {
        loop {
            let load = exchanges.len() + overdue.len();
            let Some(job) = queue.pop(now(), load, load < MAX_CONNECTIONS) else { break };
            let post = url.post(&job);
            let wants_headers = !job.metadata.is_empty();
            let Job { request, passage, .. } = job;
            match post {
                Ok(post) => {
                    exchanges.push(Exchange { request, passage, wants_headers }.run(&pool, post))
                }
                Err(problem) => queue.admission.end(request).fail(Fault::BadRequest, &problem),
            }
        }
        let waiting = !queue.is_empty();
        tokio::select! {
            () = queue.wait() => {}
            Some((exchange, ended)) = exchanges.next() => {
                let Exchange { request, passage, wants_headers } = exchange;
                let admission = &mut queue.admission;
                match ended {
                    Ended::Answered(response) => {
                        admission.on_answer(now(), passage);
                        answer(admission, request, response, wants_headers);
                    }
                    Ended::Overdue(rest) => {
                        admission.time_out(request, "answer");
                        let overtime = admission.overtime();
                        overdue.push(async move { (passage, tokio::time::timeout(overtime, rest).await) });
                    }
                    Ended::Unsent(cause) => {
                        let did = format!("gave no HTTP response: {cause}");
                        admission.fail(request, Fault::NotReady, GatewayCounter::Unavailable, &did);
                    }
                    Ended::Cancelled => drop(admission.end(request)),
                    Ended::Broken(cause) => broken(admission, request, &*cause),
                }
            }
            Some((passage, ended)) = overdue.next() => {
                if let Ok(Ok(_)) = ended {
                    queue.admission.counters.count(GatewayCounter::LateReplies);
                    queue.admission.on_answer(now(), passage);
                }
            }
            _ = tick.tick(), if waiting => queue.sweep(now()),
        }
    }
}

fn answer(
    admission: &mut Admission,
    request: OpenRequest,
    response: hyper::Response<Bytes>,
    wants_headers: bool,
) {
    let (head, body) = response.into_parts();
    let reply = match head.status {
        status if !status.is_success() => {
            let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
            Err(format!("HTTP {status}: {}", excerpt.trim())
                .trim_end_matches([':', ' '])
                .to_owned())
        }
        _ if wants_headers => headers::add_to(Response::new(body), &head.headers)
            .map_err(|error| format!("the HTTP response's headers cannot be passed on: {error}")),
        _ => Ok(Response::new(body)),
    };
    match reply {
        Ok(reply) => admission.end(request).respond(reply),
        Err(problem) => {
            admission.counters.count(GatewayCounter::ApplicationErrors);
            admission.end(request).fail(Fault::Failed, &problem);
        }
    }
}

fn broken(
    admission: &mut Admission,
    request: OpenRequest,
    error: &(dyn std::error::Error + 'static),
) {
    if error.is::<LengthLimitError>() {
        admission.counters.count(GatewayCounter::ApplicationErrors);
        let problem = format!("the HTTP response is larger than the limit of {MAX_MESSAGE} bytes");
        return admission.end(request).fail(Fault::Failed, &problem);
    }
    let root = std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error);
    admission.unavailable(request, &format!("gave no HTTP response: {root}"));
}
