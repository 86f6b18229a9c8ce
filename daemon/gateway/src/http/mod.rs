//! HTTP and gRPC: the servers behind services, and the clients of outbounds.
//!
//! A service's task takes requests from its queue. Each gets a task of its own, on the worker that it
//! came to. An `exchange` is passed on as it is, and plain bytes become a `post`.

mod announced;
mod client_socket;
mod connection;
mod exchange;
mod hosts;
mod io;
mod outbound;
mod permit;
mod pool;
mod post;
mod request_line;
mod resets;
mod responses;
mod upstream_socket;
mod url;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::header::HeaderValue;
use tokio::sync::mpsc;
use wsmp_config::Service;
use wsmp_config::values::MAX_WORKERS;
use wsmp_node::Fault;
use wsmp_node::bridge::{encoding_of, now};

use self::connection::Version;
use self::exchange::Exchange;
pub(crate) use self::outbound::{MAX_CONNECTIONS, serve};
use self::permit::{Fate, Load, LoadPermit};
use self::pool::{Failure, Pool};
use self::post::Post;
use self::responses::Responses;
pub(crate) use self::url::Url;
use crate::dial::Dialer;
use crate::executor::{self, Spawner};
use crate::queue::{Job, OVERTIME, RequestQueue};
use crate::{GatewayCounter, SharedCounters, wakers};

/// The most posts at an upstream at once.
const MAX_POSTS: usize = 64;
/// The upstream starts on this many requests before more are prepared. Calls that stayed together
/// all the way would keep only one host busy at a time.
const STARTS_PER_TURN: usize = 16;
/// How often connections that are of no more use are let go.
const PRUNE_GAP: Duration = Duration::from_secs(1);
/// The most fields in a head of HTTP/1.1.
const MAX_HEADERS: usize = 1024;
/// What HTTP/2 holds of one stream for a reader that has stopped. A connection's own window is
/// never the limit, so that such a reader holds up no other.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = i32::MAX as u32;
/// What HTTP/1.1 reads ahead of a reader that has stopped. A head must fit too.
const READ_BUFFER: usize = 128 << 10;
/// More than metadata can hold, so that it is we who say what is too long.
const MAX_HEADER_LIST: u32 = 96 << 10;

/// A service's server.
pub(crate) struct Upstream {
    name: String,
    url: Url,
    dialer: Dialer,
    /// One for each worker, made when that first needs it.
    pools: [OnceLock<Box<Pool>>; MAX_WORKERS],
    content_type: HeaderValue,
    stated_timeout: Option<Duration>,
    /// How long a post that has timed out still counts as being there.
    overtime: Duration,
    counters: SharedCounters,
    pub responses: Responses,
}

impl Upstream {
    pub fn new(
        service: &Service,
        url: Url,
        dialer: Dialer,
        counters: &SharedCounters,
    ) -> Arc<Self> {
        let content_type = service.content_type.as_deref().unwrap_or("application/octet-stream");
        Arc::new(Self {
            name: service.name.clone(),
            dialer,
            pools: [const { OnceLock::new() }; _],
            url,
            content_type: content_type.try_into().expect("validation has checked it"),
            stated_timeout: service.stated_timeout,
            overtime: OVERTIME * service.timeout(),
            counters: counters.clone(),
            responses: Default::default(),
        })
    }

    /// This worker's connections to it.
    fn pool(&self) -> &Pool {
        self.pools[wakers::current().unwrap_or(0)].get_or_init(|| {
            let names = (self.name.clone(), self.url.server.to_string());
            Box::new(Pool::new(self.dialer.clone(), names, self.url.version))
        })
    }

    /// Counts a request that has got no response, and returns what its caller is told.
    fn failure(&self, failure: &Failure) -> (Fault, String) {
        self.counters.count(GatewayCounter::Unavailable);
        let (fault, cause) = match failure {
            Failure::Unsent(cause) => (Fault::NotReady, cause.to_string()),
            Failure::Broken(cause) => (Fault::Unavailable, wsmp_http::cause_of(cause)),
        };
        let name = &self.name;
        (fault, format!("the application of service `{name}` gave no HTTP response: {cause}"))
    }

    /// Counts a request that has timed out, and returns what its caller is told.
    fn lateness(&self, did: &str, limit: Option<Duration>) -> String {
        self.counters.count(GatewayCounter::Timeouts);
        let when = limit.map_or("in time".to_owned(), |limit| format!("within {limit:?}"));
        format!("the application of service `{}` {did} {when}", self.name)
    }
}

enum Work {
    Exchange(exchange::Prepared),
    Post(Post),
}

/// What `job` asks of the upstream, or what is wrong with it.
fn work_of(upstream: &Upstream, job: &Job<'_>) -> Result<Work, String> {
    let encoding = encoding_of(&job.request.responder);
    if encoding.opens_stream() && wsmp_http::is_exchange(job.metadata) {
        return exchange::prepare(upstream, job).map(Work::Exchange);
    }
    match upstream.url.version {
        Version::Http2 => Err(format!("service `{}` takes only gRPC calls", upstream.name)),
        _ if encoding.is_continued() => {
            Err(format!("service `{}` takes streams only as HTTP", upstream.name))
        }
        Version::Http1 => post::prepare(upstream, job).map(Work::Post),
    }
}

/// Admits a service's requests. Each runs on the one of `workers` that it came to.
pub(crate) async fn run(upstream: Arc<Upstream>, mut queue: RequestQueue, workers: Vec<Spawner>) {
    let mut unanswered = 0;
    let mut posts = 0;
    let (vacate, mut vacated) = mpsc::unbounded_channel();
    let mut tick = tokio::time::interval(queue.tick());
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut prune = tokio::time::interval(PRUNE_GAP);
    prune.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while !queue.is_finished() {
        let mut started = 0;
        while let Some(job) = queue.pop(now(), unanswered, posts < MAX_POSTS) {
            let work = work_of(&upstream, &job);
            let Job { request, admitted, worker, .. } = job;
            let exchange = |post_weight| Exchange {
                upstream: upstream.clone(),
                permit: LoadPermit::new(Load { admitted, post_weight }, vacate.clone()),
            };
            let task = match work {
                Ok(Work::Exchange(prepared)) => {
                    exchange(None).run(prepared, queue.admission.end(request)).boxed()
                }
                Ok(Work::Post(post)) => {
                    posts += 1;
                    post.run(exchange(Some(request.weight)), request.responder).boxed()
                }
                Err(problem) => {
                    queue.admission.end(request).fail(Fault::BadRequest, &problem);
                    continue;
                }
            };
            unanswered += 1;
            workers[worker].spawn(task);
            started += 1;
            if started % STARTS_PER_TURN == 0 {
                executor::next_turn().await;
            }
        }
        let waiting = !queue.is_empty();
        tokio::select! {
            () = queue.wait() => {}
            _ = prune.tick() => upstream.pools.iter().filter_map(OnceLock::get).for_each(|pool| pool.prune()),
            Some(first) = vacated.recv() => {
                for (Load { admitted, post_weight }, fate) in [first].into_iter().chain(std::iter::from_fn(|| vacated.try_recv().ok())) {
                    unanswered -= 1;
                    posts -= usize::from(post_weight.is_some());
                    queue.admission.release(post_weight.unwrap_or(0));
                    match fate {
                        Fate::Answered => queue.admission.on_answer(now(), admitted),
                        Fate::Missed => queue.admission.on_miss(now(), admitted),
                        Fate::Unknown => {}
                    }
                }
            }
            _ = tick.tick(), if waiting => queue.sweep(now()),
        }
    }
}
