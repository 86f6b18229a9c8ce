//! The way from the workers to a service's connections: bounded, and ordered by priority.
//!
//! Each connection has a queue. Its end is on the worker that serves the connection or, while there
//! is none and for HTTP, in a task on the gateway's thread.

mod entrance;
mod exit;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crossbeam_queue::ArrayQueue;
use futures_util::task::AtomicWaker;
use wsmp_node::Responder;

use self::entrance::Entrance;
pub(crate) use self::entrance::QueueService;
pub(crate) use self::exit::{Admission, Job, OpenRequest, PATIENCE, RequestQueue};
use crate::SharedCounters;
use crate::workers::{self, Wakers, Workers};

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
struct Batch {
    priority: u8,
    requests: VecDeque<Entry>,
    /// Their contents, end to end, each after any metadata of its own and before any caller.
    bytes: Vec<u8>,
    weight: usize,
}

struct Entry {
    responder: Responder,
    one_way: bool,
    has_metadata: bool,
    /// That of the caller's address, port and key name.
    caller_len: u8,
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
struct Channel {
    batches: ArrayQueue<Box<Batch>>,
    spare: ArrayQueue<Box<Batch>>,
    /// Of the requests that are queued or unanswered.
    weight: AtomicUsize,
    /// The worker that has the other end, or [`IN_A_TASK`].
    worker: AtomicUsize,
    task: AtomicWaker,
    workers: Wakers,
    /// One of the two ends is gone.
    closed: AtomicBool,
}

impl Channel {
    fn wake(&self) {
        match self.worker.load(Ordering::SeqCst) {
            IN_A_TASK => self.task.wake(),
            // A worker looks at its own queues right after it has flushed its services.
            worker if workers::current() == Some(worker) => {}
            worker => self.workers.wake(worker),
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
    workers: &Workers,
) -> (QueueService, Vec<RequestQueue>) {
    let channel = |_| {
        Arc::new(Channel {
            batches: ArrayQueue::new(MAX_WEIGHT / REQUEST_WEIGHT),
            spare: ArrayQueue::new(KEPT_BATCHES),
            weight: AtomicUsize::new(0),
            worker: AtomicUsize::new(IN_A_TASK),
            task: AtomicWaker::new(),
            workers: workers.wakers.clone(),
            closed: AtomicBool::new(false),
        })
    };
    let channels: Vec<_> = (0..service.connections).map(channel).collect();
    let queue =
        |channel: &Arc<Channel>| RequestQueue::new(service, channel.clone(), counters.clone());
    let queues = channels.iter().map(queue).collect();
    let entrance = Entrance {
        name: service.name.clone(),
        names_callers: service.is_http() || service.caller,
        channels,
        counters: counters.clone(),
    };
    (QueueService::new(Arc::new(entrance)), queues)
}
