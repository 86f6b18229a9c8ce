//! The way from the workers to one service's bridge: bounded, and ordered by priority.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use wsmp_node::{Fault, Reply, Request, Responder, Service};

use crate::priority::PriorityQueue;
use crate::{GatewayCounter, SharedCounters};

/// The most that one service may have queued or unanswered. A request weighs its bytes and
/// [`REQUEST_WEIGHT`], so this is also a limit of 16,384 requests.
const MAX_WEIGHT: usize = 64 << 20;
const REQUEST_WEIGHT: usize = 4096;
/// A batch starts with room for as much as the last one held, up to this.
const KEPT_BYTES: usize = 64 << 10;

/// A request that awaits its answer.
pub(crate) struct OpenRequest {
    responder: Responder,
    pub deadline: Instant,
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
    shed: usize,
}

struct Entry {
    responder: Responder,
    one_way: bool,
    start: u32,
    len: u32,
}

impl Entry {
    fn open(self, deadline: Instant) -> OpenRequest {
        OpenRequest {
            responder: self.responder,
            deadline,
            weight: REQUEST_WEIGHT + self.len as usize,
        }
    }
}

/// The service as a worker runs it.
pub(crate) struct QueueService {
    name: String,
    sender: mpsc::UnboundedSender<Batch>,
    weight: Arc<AtomicUsize>,
    batch: Batch,
}

/// The bridge's end.
pub(crate) struct RequestQueue {
    pub name: String,
    pub timeout: Duration,
    pub counters: SharedCounters,
    receiver: mpsc::UnboundedReceiver<Batch>,
    weight: Arc<AtomicUsize>,
    /// No batch in it is empty.
    queue: PriorityQueue<(Instant, Batch)>,
    /// The bytes of the batch that was emptied last, which its last job borrows.
    spent: Vec<u8>,
    closed: bool,
}

pub(crate) fn new(
    service: &wsmp_config::Service,
    counters: SharedCounters,
) -> (QueueService, RequestQueue) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let weight = Arc::new(AtomicUsize::new(0));
    let entrance = QueueService {
        name: service.name.clone(),
        sender,
        weight: weight.clone(),
        batch: Batch::default(),
    };
    let name = service.name.clone();
    let queue = PriorityQueue::default();
    (
        entrance,
        RequestQueue {
            name,
            timeout: service.timeout,
            counters,
            receiver,
            weight,
            queue,
            spent: Vec::new(),
            closed: false,
        },
    )
}

impl Clone for QueueService {
    fn clone(&self) -> Self {
        Self {
            name: self.name.clone(),
            sender: self.sender.clone(),
            weight: self.weight.clone(),
            batch: Batch::default(),
        }
    }
}

impl Service for QueueService {
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        let content = request.content();
        let priority = request.priority();
        if priority != self.batch.priority && !self.batch.requests.is_empty() {
            self.flush();
        }
        let batch = &mut self.batch;
        // Priority 0 may fill half of the queue, and 255 all of it.
        let limit = MAX_WEIGHT / 2 + MAX_WEIGHT / 2 * usize::from(priority) / 255;
        if self.weight.load(Ordering::Relaxed) + batch.weight + REQUEST_WEIGHT + content.len()
            > limit
        {
            batch.shed += 1;
            return reply
                .fail(Fault::Overloaded, &format!("the queue of service `{}` is full", self.name));
        }
        batch.priority = priority;
        batch.weight = batch.weight + REQUEST_WEIGHT + content.len();
        let start = batch.bytes.len() as u32;
        let len = content.len() as u32;
        batch.requests.push_back(Entry {
            responder: reply.later(),
            one_way: request.is_one_way(),
            start,
            len,
        });
        batch.bytes.extend_from_slice(content);
    }

    fn flush(&mut self) {
        let requests = VecDeque::with_capacity(self.batch.requests.len());
        let bytes = Vec::with_capacity(self.batch.bytes.len().min(KEPT_BYTES));
        let batch =
            std::mem::replace(&mut self.batch, Batch { requests, bytes, ..Batch::default() });
        self.weight.fetch_add(batch.weight, Ordering::Relaxed);
        // If the bridge has stopped, dropping the batch fails its requests.
        let _ = self.sender.send(batch);
    }
}

impl RequestQueue {
    /// Whether the service has been removed and every one of its requests answered.
    pub fn is_finished(&self) -> bool {
        self.closed && self.weight.load(Ordering::Relaxed) == 0
    }

    /// Waits for more requests and queues them. It also returns, once, when there will be no more.
    pub async fn fill(&mut self) {
        let mut batches = Vec::new();
        if self.closed {
            return std::future::pending().await;
        }
        self.closed = self.receiver.recv_many(&mut batches, 64).await == 0;
        let deadline = Instant::now() + self.timeout;
        for batch in batches {
            if batch.shed > 0 {
                self.counters.add(GatewayCounter::Shed, batch.shed);
            }
            if !batch.requests.is_empty() {
                self.queue.push(batch.priority, (deadline, batch));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Job<'_>> {
        let (deadline, batch) = self.queue.first_mut()?;
        let entry = batch.requests.pop_front()?;
        let deadline = *deadline;
        let priority = batch.priority;
        let bytes = if batch.requests.is_empty() {
            self.spent = self.queue.pop()?.1.bytes;
            &self.spent
        } else {
            &self.queue.first_mut()?.1.bytes
        };
        let one_way = entry.one_way;
        let content = &bytes[entry.start as usize..][..entry.len as usize];
        Some(Job { request: entry.open(deadline), priority, one_way, content })
    }

    /// How often to look for requests whose time has run out.
    pub fn tick(&self) -> Duration {
        (self.timeout / 16).clamp(Duration::from_millis(1), Duration::from_millis(100))
    }

    pub fn answer(&self, request: OpenRequest, content: impl Into<Vec<u8>>) {
        self.weight.fetch_sub(request.weight, Ordering::Relaxed);
        request.responder.send(content);
    }

    pub fn answer_all<'a>(&self, answers: impl Iterator<Item = (OpenRequest, &'a [u8])>) {
        let mut weight = 0;
        Responder::send_all(answers.map(|(request, content)| {
            weight += request.weight;
            (request.responder, content)
        }));
        self.weight.fetch_sub(weight, Ordering::Relaxed);
    }

    pub fn fail(&self, request: OpenRequest, fault: Fault, message: &str) {
        self.weight.fetch_sub(request.weight, Ordering::Relaxed);
        request.responder.fail(fault, message);
    }

    /// Fails a request because the application `did` something, or did not.
    pub fn unavailable(&self, request: OpenRequest, counter: GatewayCounter, did: &str) {
        self.counters.count(counter);
        self.fail(
            request,
            Fault::Unavailable,
            &format!("the application of service `{}` {did}", self.name),
        );
    }

    pub fn time_out(&self, request: OpenRequest, verb: &str) {
        self.unavailable(
            request,
            GatewayCounter::Timeouts,
            &format!("did not {verb} the request within {:?}", self.timeout),
        );
    }

    /// Fails the queued requests whose time has run out.
    pub fn expire(&mut self, now: Instant) {
        for (deadline, batch) in self.queue.take_oldest(|queued| queued.0 <= now) {
            batch
                .requests
                .into_iter()
                .for_each(|entry| self.time_out(entry.open(deadline), "take"));
        }
    }
}
