//! Handing each request to its service.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_queue::SegQueue;
use wsmp_protocol::wire::message::MAX_SERVICE;
use wsmp_protocol::{Content, Endpoint, ErrorCode, Failure, Handler, MAX_CONTENT, Time};

use super::reply::Answers;
use super::{Reply, Request, Service, compress};
use crate::{Activity, Application, Waker};

wsmp_protocol::counters! {
    ServiceCounter, ServiceCounters;
    Event Requests "requests" "Requests and one-way messages given to a service.",
    Drop UnknownService "unknown_service" "Requests for a service id that this node does not have.",
    Drop Forbidden "forbidden" "Requests under a key that the service does not allow.",
    Drop BadCompression "bad_compression" "Compressed requests that were not allowed, not valid or too large.",
    Drop Panics "handler_panics" "Panics in a service.",
}

/// One worker's copy of a service, with its rules.
pub struct Entry {
    /// Its id, at most 127.
    pub id: u8,
    /// The service.
    pub service: Box<dyn Service>,
    /// The names of the keys that may use it; `None` for all.
    pub allow: Option<Vec<String>>,
    /// Whether it takes compressed requests and compresses its replies.
    pub compress: bool,
}

/// A worker's services.
pub struct Dispatcher {
    entries: Vec<Option<Entry>>,
    /// A bit for each service that was called since the last flush.
    called: u128,
    activity: Activity,
    answers: Arc<Answers>,
    /// What it has counted.
    pub counters: ServiceCounters,
}

impl Dispatcher {
    /// Serves `services` on the worker that `waker` wakes. Of two with one id, the later counts.
    pub fn new(services: impl IntoIterator<Item = Entry>, waker: &Waker) -> Self {
        let answers = Arc::new(Answers { queue: SegQueue::new(), waker: waker.clone() });
        let mut dispatcher = Self {
            entries: Vec::new(),
            called: 0,
            activity: Activity::default(),
            answers,
            counters: ServiceCounters::default(),
        };
        dispatcher.replace(services);
        dispatcher
    }

    /// Serves these from now on, and returns the old ones. Answers that those still owe get through.
    pub fn replace(&mut self, services: impl IntoIterator<Item = Entry>) -> Vec<Option<Entry>> {
        self.end_turn();
        let mut entries: Vec<_> = (0..=MAX_SERVICE).map(|_| None).collect();
        for entry in services {
            let id = usize::from(entry.id);
            entries[id] = Some(entry);
        }
        std::mem::replace(&mut self.entries, entries)
    }
}

impl Handler for Dispatcher {
    #[inline(always)]
    fn request(&mut self, request: wsmp_protocol::Request<'_>, reply: wsmp_protocol::Reply<'_>) {
        let id = request.service;
        let mut refuse = |reply: wsmp_protocol::Reply<'_>, counter, code, text: String| {
            self.counters.count(counter);
            reply.fail(code, &text);
        };
        let Some(entry) = self.entries.get_mut(usize::from(id)).and_then(Option::as_mut) else {
            return refuse(
                reply,
                ServiceCounter::UnknownService,
                ErrorCode::UNKNOWN_SERVICE,
                format!("there is no service {id}"),
            );
        };
        if entry
            .allow
            .as_ref()
            .is_some_and(|names| !names.iter().any(|name| name == request.key.name()))
        {
            return refuse(
                reply,
                ServiceCounter::Forbidden,
                ErrorCode::FORBIDDEN,
                format!("this key may not use service {id}"),
            );
        }
        let inflated = (request.content.compressed && entry.compress)
            .then(|| compress::inflate(request.content.bytes))
            .flatten();
        if request.content.compressed && inflated.is_none() {
            let text = match entry.compress {
                true => {
                    format!("the request is not DEFLATE, or inflates beyond {MAX_CONTENT} bytes")
                }
                false => format!("service {id} does not take compressed requests"),
            };
            return refuse(reply, ServiceCounter::BadCompression, ErrorCode::BAD_REQUEST, text);
        }
        self.counters.count(ServiceCounter::Requests);
        self.called |= 1 << id;
        let request = Request {
            inner: &request,
            content: inflated.as_deref().unwrap_or(request.content.bytes),
        };
        let mut deferred = false;
        let reply = Reply {
            inner: reply,
            answers: &self.answers,
            compress: entry.compress,
            deferred: &mut deferred,
        };
        // Unwinding drops the reply, which answers with an error.
        if catch_unwind(AssertUnwindSafe(|| entry.service.call(request, reply))).is_err() {
            self.counters.count(ServiceCounter::Panics);
        }
        self.activity.working |= !deferred;
        self.activity.handed_over += usize::from(deferred);
    }

    fn outcome(&mut self, _: u64, _: Result<Content<'_>, Failure<'_>>) {}
}

impl Application for Dispatcher {
    #[inline]
    fn turn(&mut self, _: Time, woken: bool, endpoint: &mut Endpoint) -> Activity {
        // Only what is there now: later answers bring their own wake.
        for _ in 0..if woken { self.answers.queue.len() } else { 0 } {
            self.answers.queue.pop().into_iter().for_each(|answer| answer.give(endpoint));
            self.activity.collected = true;
        }
        std::mem::take(&mut self.activity)
    }

    #[inline]
    fn end_turn(&mut self) {
        while self.called != 0 {
            let id = self.called.trailing_zeros();
            self.called &= !(1 << id);
            if let Some(entry) = &mut self.entries[id as usize]
                && catch_unwind(AssertUnwindSafe(|| entry.service.flush())).is_err()
            {
                self.counters.count(ServiceCounter::Panics);
            }
        }
    }
}
