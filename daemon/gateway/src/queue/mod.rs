//! The way from the workers to a service's connections: bounded, and ordered by priority.
//!
//! Each connection has a queue. Its end is on the worker that serves the connection. While there is
//! none, and for HTTP, it is in a task.

mod consumer;
mod producer;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crossbeam_queue::ArrayQueue;
use futures_util::task::AtomicWaker;
use wsmp_node::Responder;

pub(crate) use self::consumer::{
    DEFAULT_EXCHANGE_TIMEOUT, Job, OVERTIME, OpenRequest, RequestQueue,
};
use self::producer::Producer;
pub(crate) use self::producer::QueueService;
use crate::SharedCounters;
use crate::wakers::{self, Spawners};

/// The most that one service may have queued or unanswered. A request weighs its bytes and
/// [`REQUEST_WEIGHT`], so this is also a limit of 16,384 requests.
const MAX_WEIGHT: usize = 64 << 20;
const REQUEST_WEIGHT: usize = 4096;
/// This many emptied batches are kept for their memory, unless they have grown beyond this.
const KEPT_BATCHES: usize = 32;
const KEPT_BYTES: usize = 128 << 10;
/// In place of a worker's index.
const IN_A_TASK: usize = usize::MAX;

/// Requests of one priority, from one turn of a worker.
#[derive(Default)]
struct RequestGroup {
    priority: u8,
    worker: usize,
    requests: VecDeque<Entry>,
    /// Their contents, end to end, each after any metadata of its own and before any caller.
    bytes: Vec<u8>,
    weight: usize,
}

struct Entry {
    responder: Responder,
    one_way: bool,
    has_metadata: bool,
    /// The length of the caller's address, port and key name, and of any space and SPIFFE id after that.
    caller_len: u16,
    start: u32,
    len: u32,
}

impl Entry {
    #[inline(always)]
    fn weight(&self) -> usize {
        REQUEST_WEIGHT + self.len as usize
    }
}

/// What the two ends of one queue share.
struct Shared {
    batches: ArrayQueue<Box<RequestGroup>>,
    spare: ArrayQueue<Box<RequestGroup>>,
    /// Of the requests that are queued or unanswered.
    weight: AtomicUsize,
    /// The worker that has the other end, or [`IN_A_TASK`].
    worker: AtomicUsize,
    task: AtomicWaker,
    workers: Spawners,
    /// One of the two ends is gone.
    closed: AtomicBool,
    /// The application has let its latest requests time out, and still has them.
    is_stuck: AtomicBool,
}

impl Shared {
    fn wake(&self) {
        match self.worker.load(Ordering::SeqCst) {
            IN_A_TASK => self.task.wake(),
            // A worker looks at its own queues right after it has flushed its services.
            worker if wakers::current() == Some(worker) => {}
            worker => self.workers.get().into_iter().for_each(|all| all[worker].wake_worker()),
        }
    }

    /// Dropping a request fails it.
    fn fail_all(&self) {
        while self.batches.pop().is_some() {}
    }
}

/// A queue for each of the service's connections.
pub(crate) fn new(
    service: &wsmp_config::Service,
    counters: &SharedCounters,
    workers: &Spawners,
) -> (QueueService, Vec<RequestQueue>) {
    let shared = |_| {
        Arc::new(Shared {
            batches: ArrayQueue::new(MAX_WEIGHT / REQUEST_WEIGHT),
            spare: ArrayQueue::new(KEPT_BATCHES),
            weight: AtomicUsize::new(0),
            worker: AtomicUsize::new(IN_A_TASK),
            task: AtomicWaker::new(),
            workers: workers.clone(),
            closed: AtomicBool::new(false),
            is_stuck: AtomicBool::new(false),
        })
    };
    let queues: Vec<_> = (0..service.connections).map(shared).collect();
    let consumer =
        |shared: &Arc<Shared>| RequestQueue::new(service, shared.clone(), counters.clone());
    let consumers = queues.iter().map(consumer).collect();
    let producer = Producer {
        name: service.name.clone(),
        names_callers: service.is_http() || service.caller,
        queues,
        counters: counters.clone(),
    };
    (QueueService::new(Arc::new(producer)), consumers)
}
