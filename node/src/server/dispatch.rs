//! Handing each request to its service.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use wsmp_protocol::segment::{MAX_MESSAGE, Pieces};
use wsmp_protocol::wire::message::CLUSTER_SERVICE;
use wsmp_protocol::{Content, Endpoint, ErrorCode, Failure, Handler, Key, MAX_UNSEGMENTED, Time};

use super::answers::Answers;
use super::reply::Disposition;
use super::{Reply, Request, Service};
use crate::compress;
use crate::helpers::{self, Permit};
use wsmp_datapath::{Activity, Application, Waker};

wsmp_protocol::counters! {
    ServiceCounter, ServiceCounters;
    Event Requests "requests" "Requests and one-way messages given to a service.",
    Event LargeRequests "large_requests" "Requests and one-way messages that came in segments.",
    Drop UnknownService "unknown_service" "Requests for a service id that this node does not have.",
    Drop Forbidden "forbidden" "Requests under a key that the service does not allow.",
    Drop BadCompression "bad_compression" "Compressed requests that were not allowed, not valid or too large.",
    Drop LargeInvalid "large_invalid" "Large requests that failed their hash, did not decode or were too large.",
    Drop HelpersFull "large_shed" "Large requests refused because too many were waiting to be joined.",
    Drop Undelivered "undelivered" "Broadcasts and YX messages that their service did not take.",
    Drop Panics "handler_panics" "Panics in a service.",
}

/// One worker's copy of a service, with its rules.
pub struct Entry {
    /// Its id, at most 128.
    pub id: u8,
    /// The service.
    pub service: Box<dyn Service>,
    /// The names of the keys that may use it; `None` for all.
    pub allow: Option<Vec<String>>,
    /// Whether it takes compressed requests and compresses its replies.
    pub compress: bool,
}

/// A message that reaches a worker from another thread: a large one, a broadcast, or YX's.
#[expect(missing_docs, reason = "they are those of a request")]
pub struct QueuedRequest {
    pub service: u8,
    pub priority: u8,
    pub one_way: bool,
    pub content: Vec<u8>,
    pub key: Arc<Key>,
    pub peer: SocketAddr,
    pub permit: Permit,
}

impl QueuedRequest {
    fn request(&self) -> wsmp_protocol::Request<'_> {
        let Self { service, priority, one_way, peer, ref key, .. } = *self;
        wsmp_protocol::Request {
            service,
            priority,
            one_way,
            content: self.content[..].into(),
            key,
            peer,
        }
    }
}

pub(super) type Refusal = (ServiceCounter, ErrorCode, String);
/// A large request in one piece, or why it is not served.
pub(super) type Joined = Result<Box<QueuedRequest>, Refusal>;

fn no_permit() -> Refusal {
    (ServiceCounter::HelpersFull, ErrorCode::OVERLOADED, helpers::FULL.to_owned())
}

/// A worker's services.
pub struct Dispatcher {
    /// By id, each with whether it was called since its last flush.
    entries: Vec<Option<(Entry, bool)>>,
    called: Vec<u8>,
    activity: Activity,
    answers: Arc<Answers>,
    counters: ServiceCounters,
}

impl Dispatcher {
    /// Serves `services` on the worker that `waker` wakes. Of two with one id, the later counts.
    pub fn new(services: impl IntoIterator<Item = Entry>, waker: &Waker) -> Self {
        let answers = Arc::new(Answers::new(waker.clone()));
        let (entries, activity, counters) = Default::default();
        let called = Vec::with_capacity(1 + usize::from(CLUSTER_SERVICE));
        let mut dispatcher = Self { entries, called, activity, answers, counters };
        dispatcher.replace(services);
        dispatcher
    }

    /// Serves these from now on, and returns the old ones. Answers that those still owe get through.
    pub fn replace(&mut self, services: impl IntoIterator<Item = Entry>) -> Vec<Entry> {
        self.end_turn();
        let mut entries: Vec<_> = (0..=CLUSTER_SERVICE).map(|_| None).collect();
        for entry in services {
            let id = usize::from(entry.id);
            entries[id] = Some((entry, false));
        }
        std::mem::replace(&mut self.entries, entries)
            .into_iter()
            .flatten()
            .map(|old| old.0)
            .collect()
    }

    /// What it has counted.
    pub fn counters(&self) -> ServiceCounters {
        let mut counters = self.counters.clone();
        counters.add(ServiceCounter::Undelivered, self.answers.callerless.failed());
        counters
    }

    /// How many messages without a caller its services have put off, and still hold.
    pub fn open_callerless(&self) -> usize {
        self.answers.callerless.open()
    }

    /// Gives its service a message that has no caller. `vetted` skips the service's list of keys.
    pub fn deliver(&mut self, queued: &QueuedRequest, vetted: bool) {
        let request = queued.request();
        let disposition = match self.check(&request) {
            Err((counter, ..)) if !(vetted && counter == ServiceCounter::Forbidden) => {
                self.counters.count(counter);
                Disposition::Failed
            }
            _ => self.call(&request, &queued.content, None),
        };
        self.counters.add(ServiceCounter::Undelivered, (disposition == Disposition::Failed).into());
    }

    #[inline(always)]
    fn check(&self, request: &wsmp_protocol::Request<'_>) -> Result<(), Refusal> {
        let id = request.service;
        let unlisted = |names: &Vec<String>| !names.iter().any(|name| name == request.key.name());
        Err(match self.entries.get(usize::from(id)) {
            None | Some(None) => {
                let text = match id {
                    CLUSTER_SERVICE => "this node is in no cluster".to_owned(),
                    _ => format!("there is no service {id}"),
                };
                (ServiceCounter::UnknownService, ErrorCode::UNKNOWN_SERVICE, text)
            }
            Some(Some((entry, _))) if entry.allow.as_ref().is_some_and(unlisted) => (
                ServiceCounter::Forbidden,
                ErrorCode::FORBIDDEN,
                format!("this key may not use service {id}"),
            ),
            Some(Some((entry, _))) if request.content.compressed && !entry.compress => {
                let text = format!("service {id} does not take compressed requests");
                (ServiceCounter::BadCompression, ErrorCode::BAD_REQUEST, text)
            }
            _ => return Ok(()),
        })
    }

    #[inline(always)]
    fn refuse(&mut self, reply: wsmp_protocol::Reply<'_>, (counter, code, text): Refusal) {
        self.counters.count(counter);
        reply.fail(code, &text);
    }

    #[inline(always)]
    fn call(
        &mut self,
        request: &wsmp_protocol::Request<'_>,
        content: &[u8],
        reply: Option<wsmp_protocol::Reply<'_>>,
    ) -> Disposition {
        let mut disposition = Disposition::Failed;
        let Some((entry, called)) = &mut self.entries[usize::from(request.service)] else {
            return disposition;
        };
        if !std::mem::replace(called, true) {
            self.called.push(request.service);
        }
        self.counters.add(ServiceCounter::Requests, (request.service != CLUSTER_SERVICE).into());
        let reply = Reply {
            inner: reply,
            answers: &self.answers,
            compress: entry.compress,
            disposition: &mut disposition,
        };
        let call = || entry.service.call(Request { inner: request, content }, reply);
        // Unwinding drops the reply, which answers with an error.
        if catch_unwind(AssertUnwindSafe(call)).is_err() {
            self.counters.count(ServiceCounter::Panics);
        }
        self.activity.working |=
            disposition != Disposition::Deferred && request.service != CLUSTER_SERVICE;
        self.activity.handed_over += usize::from(disposition == Disposition::Deferred);
        disposition
    }

    #[cold]
    fn serve_joined(&mut self, queued: Joined, reply: wsmp_protocol::Reply<'_>) {
        match queued {
            Ok(queued) => self.request(queued.request(), reply),
            Err(refusal) => self.refuse(reply, refusal),
        }
    }
}

impl Handler for Dispatcher {
    #[inline(always)]
    fn request(&mut self, request: wsmp_protocol::Request<'_>, reply: wsmp_protocol::Reply<'_>) {
        if let Err(refusal) = self.check(&request) {
            return self.refuse(reply, refusal);
        }
        let inflated = request.content.compressed.then(|| compress::inflate(request.content.bytes));
        let content = match &inflated {
            None => request.content.bytes,
            Some(Some(inflated)) => inflated,
            Some(None) => {
                let text = format!(
                    "the request is not DEFLATE, or inflates beyond {MAX_UNSEGMENTED} bytes"
                );
                return self
                    .refuse(reply, (ServiceCounter::BadCompression, ErrorCode::BAD_REQUEST, text));
            }
        };
        self.call(&request, content, Some(reply));
    }

    fn large_request(
        &mut self,
        mut request: wsmp_protocol::Request<'_>,
        pieces: Pieces,
        reply: wsmp_protocol::Reply<'_>,
    ) {
        request.content.compressed = pieces.is_compressed();
        let permit = match self
            .check(&request)
            .and_then(|()| Permit::for_bytes(pieces.bytes()).ok_or_else(no_permit))
        {
            Ok(permit) => permit,
            Err(refusal) => return self.refuse(reply, refusal),
        };
        self.counters.count(ServiceCounter::LargeRequests);
        let wsmp_protocol::Request { service, priority, one_way, peer, .. } = request;
        let (key, disposition) = (request.key.clone(), &mut Disposition::Failed);
        let responder =
            Reply { inner: Some(reply), answers: &self.answers, compress: false, disposition }
                .later();
        permit.run(move |permit| {
            let invalid = |why| (ServiceCounter::LargeInvalid, ErrorCode::BAD_REQUEST, why);
            responder.joined(compress::unpack(pieces).map_err(invalid).and_then(|content| {
                if content.len() > MAX_MESSAGE && service != CLUSTER_SERVICE {
                    return Err(invalid(format!(
                        "it is larger than the limit of {MAX_MESSAGE} bytes"
                    )));
                }
                let permit = permit.at_least(content.len()).ok_or_else(no_permit)?;
                Ok(Box::new(QueuedRequest {
                    service,
                    priority,
                    one_way,
                    content,
                    key,
                    peer,
                    permit,
                }))
            }));
        });
    }

    fn outcome(&mut self, _: u64, _: Result<Content<'_>, Failure<'_>>) {}
}

impl Application for Dispatcher {
    #[inline]
    fn turn(&mut self, _: Time, woken: bool, endpoint: &mut Endpoint) -> Activity {
        // Only what is there now: later answers bring their own wake.
        for _ in 0..if woken { self.answers.queue.len() } else { 0 } {
            self.activity.collected = true;
            if let Some((ticket, queued)) =
                self.answers.queue.pop().and_then(|answer| answer.give(endpoint))
                && let Some(reply) = endpoint.resume(ticket)
            {
                self.serve_joined(queued, reply);
            }
        }
        std::mem::take(&mut self.activity)
    }

    #[inline]
    fn end_turn(&mut self) {
        while let Some(id) = self.called.pop() {
            if let Some((entry, called)) = &mut self.entries[usize::from(id)] {
                *called = false;
                let panicked = catch_unwind(AssertUnwindSafe(|| entry.service.flush())).is_err();
                self.counters.add(ServiceCounter::Panics, panicked.into());
            }
        }
    }
}
