//! The way from the workers to a service's connections: bounded, and ordered by priority.
//!
//! Each connection has a queue. Its end is on the worker that serves the connection or, while there
//! is none and for HTTP, in a task on the gateway's thread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use futures_util::task::AtomicWaker;
use wsmp_node::bridge::now;
use wsmp_node::{Fault, Reply, Request, Responder, Service};
use wsmp_protocol::Time;

use crate::priority::PriorityQueue;
use crate::workers::{self, Wakers, Workers};
use crate::{GatewayCounter, SharedCounters};

/// The most that one service may have queued or unanswered. A request weighs its bytes and
/// [`REQUEST_WEIGHT`], so this is also a limit of 16,384 requests.
const MAX_WEIGHT: usize = 64 << 20;
const REQUEST_WEIGHT: usize = 4096;
/// This many emptied batches are kept for their memory, unless they have grown beyond this.
const KEPT_BATCHES: usize = 32;
const KEPT_BYTES: usize = 128 << 10;
/// In place of a worker's index.
const IN_A_TASK: usize = usize::MAX;

/// A request that awaits its answer.
pub(crate) struct OpenRequest {
    responder: Responder,
    pub deadline: Time,
    weight: usize,
}

/// A request that the application has not been given yet.
pub(crate) struct Job<'a> {
    pub request: OpenRequest,
    pub priority: u8,
    pub one_way: bool,
    pub content: &'a [u8],
}

/// Requests of one priority, from one turn of a worker.
#[derive(Default)]
struct Batch {
    priority: u8,
    requests: VecDeque<Entry>,
    /// Their contents, end to end.
    bytes: Vec<u8>,
    weight: usize,
}

struct Entry {
    responder: Responder,
    one_way: bool,
    start: u32,
    len: u32,
}

impl Entry {
    #[inline(always)]
    fn open(self, deadline: Time) -> OpenRequest {
        OpenRequest {
            responder: self.responder,
            deadline,
            weight: REQUEST_WEIGHT + self.len as usize,
        }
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

/// What the workers' copies of a service share. Dropping the last closes the queues.
struct Entrance {
    name: String,
    channels: Vec<Arc<Channel>>,
    counters: SharedCounters,
}

impl Drop for Entrance {
    fn drop(&mut self) {
        for channel in &self.channels {
            channel.closed.store(true, Ordering::SeqCst);
            channel.wake();
        }
    }
}

/// The service as a worker runs it.
pub(crate) struct QueueService {
    entrance: Arc<Entrance>,
    /// What this turn has for each queue.
    filling: Vec<Option<Box<Batch>>>,
}

/// A connection's end of its queue.
pub(crate) struct RequestQueue {
    name: String,
    timeout: Duration,
    pub counters: SharedCounters,
    channel: Arc<Channel>,
    /// No batch in it is empty.
    queue: PriorityQueue<(Time, Box<Batch>)>,
    /// The batch that was emptied last, whose bytes its last job borrows.
    spent: Option<Box<Batch>>,
    /// The weight of the requests that have ended since the last [`RequestQueue::settle`].
    ended: usize,
}

/// A queue for each of the service's connections.
pub(crate) fn new(
    service: &wsmp_config::Service,
    counters: &SharedCounters,
    workers: &Workers,
) -> (QueueService, Vec<RequestQueue>) {
    let queue = |_| RequestQueue {
        name: service.name.clone(),
        timeout: service.timeout,
        counters: counters.clone(),
        channel: Arc::new(Channel {
            batches: ArrayQueue::new(MAX_WEIGHT / REQUEST_WEIGHT),
            spare: ArrayQueue::new(KEPT_BATCHES),
            weight: AtomicUsize::new(0),
            worker: AtomicUsize::new(IN_A_TASK),
            task: AtomicWaker::new(),
            workers: workers.wakers.clone(),
            closed: AtomicBool::new(false),
        }),
        queue: PriorityQueue::default(),
        spent: None,
        ended: 0,
    };
    let queues: Vec<_> = (0..service.connections).map(queue).collect();
    let channels = queues.iter().map(|queue| queue.channel.clone()).collect();
    let entrance = Entrance { name: service.name.clone(), channels, counters: counters.clone() };
    (QueueService::new(Arc::new(entrance)), queues)
}

impl QueueService {
    fn new(entrance: Arc<Entrance>) -> Self {
        Self { filling: entrance.channels.iter().map(|_| None).collect(), entrance }
    }

    /// The least loaded connection that is up, and the weight of them all. Of two alike, one on
    /// this worker is better.
    #[inline]
    fn choose(&self) -> (usize, usize) {
        let mut total = 0;
        let mut best = ((true, usize::MAX, true), 0);
        for (index, (channel, filling)) in
            self.entrance.channels.iter().zip(&self.filling).enumerate()
        {
            let weight = channel.weight.load(Ordering::Relaxed)
                + filling.as_ref().map_or(0, |batch| batch.weight);
            let worker = channel.worker.load(Ordering::Relaxed);
            total += weight;
            best = best
                .min(((worker == IN_A_TASK, weight, workers::current() != Some(worker)), index));
        }
        (best.1, total)
    }

    #[cold]
    fn refusal(&self) -> String {
        self.entrance.counters.count(GatewayCounter::Shed);
        format!("the queue of service `{}` is full", self.entrance.name)
    }

    fn send(&mut self, index: usize) {
        let Some(batch) = self.filling[index].take() else { return };
        let channel = &self.entrance.channels[index];
        channel.weight.fetch_add(batch.weight, Ordering::Relaxed);
        // Several workers can pass the limit on weight together, by a little.
        if let Err(batch) = channel.batches.push(batch) {
            channel.weight.fetch_sub(batch.weight, Ordering::Relaxed);
            batch
                .requests
                .into_iter()
                .for_each(|entry| entry.responder.fail(Fault::Overloaded, &self.refusal()));
        }
        if channel.closed.load(Ordering::SeqCst) { channel.fail_all() } else { channel.wake() }
    }
}

impl Clone for QueueService {
    fn clone(&self) -> Self {
        Self::new(self.entrance.clone())
    }
}

impl Service for QueueService {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let content = request.content();
        let priority = request.priority();
        let weight = REQUEST_WEIGHT + content.len();
        let (index, total) = self.choose();
        // Priority 0 may fill half of the queue, and 255 all of it.
        if total + weight > MAX_WEIGHT / 2 + MAX_WEIGHT / 2 * usize::from(priority) / 255 {
            return reply.fail(Fault::Overloaded, &self.refusal());
        }
        if self.filling[index].as_ref().is_some_and(|batch| batch.priority != priority) {
            self.send(index);
        }
        let spare = &self.entrance.channels[index].spare;
        let batch = self.filling[index].get_or_insert_with(|| spare.pop().unwrap_or_default());
        batch.priority = priority;
        batch.weight += weight;
        batch.requests.push_back(Entry {
            responder: reply.later(),
            one_way: request.is_one_way(),
            start: batch.bytes.len() as u32,
            len: content.len() as u32,
        });
        batch.bytes.extend_from_slice(content);
    }

    fn flush(&mut self) {
        (0..self.filling.len()).for_each(|index| self.send(index));
    }
}

impl RequestQueue {
    /// Says where this end is from now on: on this thread's worker, or else in a task.
    pub fn claim(&self) {
        self.channel.worker.store(workers::current().unwrap_or(IN_A_TASK), Ordering::SeqCst);
    }

    /// Whether the service has been removed and every one of its requests answered.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.channel.closed.load(Ordering::SeqCst)
            && self.channel.weight.load(Ordering::Relaxed) == self.ended
    }

    /// Takes in what the workers have sent. Its timeout counts from `now`.
    #[inline]
    pub fn fill(&mut self, now: Time) {
        while !self.channel.batches.is_empty()
            && let Some(batch) = self.channel.batches.pop()
        {
            self.queue.push(batch.priority, (now + self.timeout, batch));
        }
    }

    /// For a task: waits until there is more to take in and does so, or until it is finished.
    pub async fn wait(&mut self) {
        self.settle();
        std::future::poll_fn(|context| {
            self.channel.task.register(context.waker());
            let is_ready = !self.channel.batches.is_empty() || self.is_finished();
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        self.fill(now());
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Job<'_>> {
        self.recycle();
        let (deadline, batch) = self.queue.first_mut()?;
        let entry = batch.requests.pop_front()?;
        let deadline = *deadline;
        let batch = match batch.requests.is_empty() {
            true => self.spent.insert(self.queue.pop()?.1),
            false => &mut self.queue.first_mut()?.1,
        };
        let content = &batch.bytes[entry.start as usize..][..entry.len as usize];
        Some(Job {
            priority: batch.priority,
            one_way: entry.one_way,
            content,
            request: entry.open(deadline),
        })
    }

    #[inline]
    fn recycle(&mut self) {
        if let Some(mut batch) =
            self.spent.take().filter(|batch| batch.bytes.capacity() <= KEPT_BYTES)
        {
            batch.bytes.clear();
            batch.weight = 0;
            let _ = self.channel.spare.push(batch);
        }
    }

    /// How often to look for requests whose time has run out.
    pub fn tick(&self) -> Duration {
        (self.timeout / 16).clamp(Duration::from_millis(1), Duration::from_millis(100))
    }

    /// Ends a request, whose answer is the caller's to give.
    #[inline(always)]
    pub fn end(&mut self, request: OpenRequest) -> Responder {
        self.ended += request.weight;
        request.responder
    }

    /// Makes room for as much as has ended.
    #[inline]
    pub fn settle(&mut self) {
        if self.ended > 0 {
            self.channel.weight.fetch_sub(std::mem::take(&mut self.ended), Ordering::Relaxed);
        }
    }

    /// Fails a request because the application `did` something, or did not.
    pub fn unavailable(&mut self, request: OpenRequest, counter: GatewayCounter, did: &str) {
        self.counters.count(counter);
        let message = format!("the application of service `{}` {did}", self.name);
        self.end(request).fail(Fault::Unavailable, &message);
    }

    pub fn time_out(&mut self, request: OpenRequest, verb: &str) {
        let did = format!("did not {verb} the request within {:?}", self.timeout);
        self.unavailable(request, GatewayCounter::Timeouts, &did);
    }

    /// Fails the queued requests whose time has run out.
    pub fn expire(&mut self, now: Time) {
        for (deadline, batch) in self.queue.take_oldest(|queued| queued.0 <= now) {
            batch
                .requests
                .into_iter()
                .for_each(|entry| self.time_out(entry.open(deadline), "take"));
        }
    }
}

impl Drop for RequestQueue {
    fn drop(&mut self) {
        self.channel.closed.store(true, Ordering::SeqCst);
        self.channel.fail_all();
    }
}
