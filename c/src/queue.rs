//! The requests that wait for a program's own event loop.

use std::ffi::c_void;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};
use std::time::Instant;

use wsmp::{Fault, OwnedRequest, Reply, Request, Responder, Service};

use crate::permit::Permit;
use crate::responder::{Deferred, caller_of, wsmp_request, wsmp_responder};
use crate::signal::Signal;
use crate::values::{self, wsmp_message, wsmp_pair};

/// A request of a service that has no handler.
#[repr(C)]
pub struct wsmp_job {
    /// Its service's `context`.
    pub context: *mut c_void,
    /// The program owns it, as if it had been deferred.
    pub responder: *mut wsmp_responder<'static>,
    pub request: wsmp_request,
}

/// What `wsmp_server_take` has found.
#[repr(C)]
#[derive(Default)]
pub struct wsmp_events {
    pub jobs: *const wsmp_job,
    pub job_count: usize,
    /// The tokens of the watched requests that nobody waits for any more.
    pub cancelled: *const u64,
    pub cancelled_count: usize,
}

/// A service's `context`. C has promised that any thread may have it.
#[derive(Clone, Copy)]
pub(crate) struct ServiceContext(pub *mut c_void);

// SAFETY: the header says that a handler runs on any worker, and the library never reads through it.
unsafe impl Send for ServiceContext {}

struct Queued {
    context: ServiceContext,
    request: OwnedRequest,
    responder: Responder,
    permit: Permit,
}

#[derive(Default)]
struct Waiting {
    requests: Vec<Queued>,
    cancelled: Vec<u64>,
}

pub(crate) struct Queue {
    waiting: Mutex<Waiting>,
    pub signal: Signal,
}

/// What was last taken, and what that points to.
#[derive(Default)]
pub(crate) struct Batch {
    taken: Waiting,
    jobs: Vec<wsmp_job>,
    requests: Vec<OwnedRequest>,
    pairs: Vec<Vec<wsmp_pair>>,
}

impl Queue {
    pub fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { waiting: Mutex::default(), signal: Signal::new()? }))
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self, batch: &mut Batch) -> wsmp_events {
        let Batch { taken, jobs, requests, pairs } = batch;
        jobs.clear();
        requests.clear();
        pairs.clear();
        taken.cancelled.clear();
        self.signal.lower();
        std::mem::swap(taken, &mut *self.waiting());
        // No request moves while they are added.
        requests.reserve(taken.requests.len());
        let mut now = None;
        for Queued { context, request, responder, permit } in taken.requests.drain(..) {
            if responder.is_cancelled() {
                continue;
            }
            let request = requests.push_mut(request);
            let pairs = pairs.push_mut(values::pairs(request.metadata()));
            let message = wsmp_message::of(request.content(), pairs);
            let request = wsmp_request::new(
                message,
                &caller_of!(request),
                *now.get_or_insert_with(Instant::now),
            );
            let responder = Box::into_raw(wsmp_responder::owned(responder, Some(permit)));
            jobs.push(wsmp_job { context: context.0, responder, request });
        }
        wsmp_events {
            jobs: values::start(jobs),
            job_count: jobs.len(),
            cancelled: values::start(&taken.cancelled),
            cancelled_count: taken.cancelled.len(),
        }
    }

    /// Has `token` come once the request of `deferred` is cancelled.
    pub fn watch(self: &Arc<Self>, deferred: &mut Deferred, token: u64) {
        struct Watch(Arc<Queue>, u64);
        impl Wake for Watch {
            fn wake(self: Arc<Self>) {
                self.0.waiting().cancelled.push(self.1);
                self.0.signal.raise();
            }
        }
        let waker = Waker::from(Arc::new(Watch(self.clone(), token)));
        let cancelled = deferred.cancelled.insert(Box::pin(deferred.responder.cancelled()));
        if cancelled.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            waker.wake();
        }
    }
}

/// A service with no handler, as a worker runs it.
pub(crate) struct QueueService {
    context: ServiceContext,
    queue: Arc<Queue>,
    turn: Vec<Queued>,
}

impl QueueService {
    pub fn new(context: ServiceContext, queue: &Arc<Queue>) -> Self {
        Self { context, queue: queue.clone(), turn: Vec::new() }
    }
}

impl Clone for QueueService {
    fn clone(&self) -> Self {
        Self::new(self.context, &self.queue)
    }
}

impl Service for QueueService {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let metadata: usize =
            request.metadata().iter().map(|(name, value)| name.len() + value.len()).sum();
        let Some(permit) = Permit::of(request.content().len() + metadata) else {
            return reply.fail(Fault::Overloaded, Permit::FULL);
        };
        self.turn.push(Queued {
            context: self.context,
            request: request.into_owned(),
            responder: reply.later(),
            permit,
        });
    }

    fn flush(&mut self) {
        self.queue.waiting().requests.append(&mut self.turn);
        self.queue.signal.raise();
    }
}
