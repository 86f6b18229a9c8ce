//! What other threads send back to a worker for its deferred requests.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use crossbeam_queue::{ArrayQueue, SegQueue};
use wsmp_protocol::segment::Sizes;
use wsmp_protocol::{Endpoint, ErrorCode, Ticket};

use super::cancellations::Cancellations;
use super::queued::Joined;
use super::{ServiceCounter, ServiceCounters};
use crate::encoding::Encoded;
use crate::helpers::Permit;
use crate::stream::Port;
use crossbeam_utils::atomic::AtomicCell;
use wsmp_datapath::Waker;

/// The most batches that wait for a worker without an allocation, and that are kept for their memory.
const MAX_BATCHES: usize = 64;
/// A worker with this many batches waiting is behind.
const BEHIND: usize = 4;
/// A batch that has grown beyond this is not kept.
const KEPT_BYTES: usize = 128 << 10;

/// Several answers for one worker.
#[derive(Default)]
pub(super) struct AnswerGroup {
    /// Each with the length of its content.
    tickets: Vec<(Ticket, usize)>,
    /// The contents, end to end.
    bytes: Vec<u8>,
}

impl AnswerGroup {
    fn give(&self, endpoint: &mut Endpoint) {
        let mut rest = &self.bytes[..];
        for &(ticket, len) in &self.tickets {
            let content = rest.split_off(..len).unwrap_or_default();
            if let Some(reply) = endpoint.resume(ticket) {
                reply.send(content.into());
            }
        }
    }
}

/// Answers on their way to workers, in one batch for each.
#[derive(Default)]
pub(crate) struct AnswerGroups(Vec<(Arc<Answers>, AnswerGroup)>);

impl AnswerGroups {
    #[inline]
    pub(super) fn push(&mut self, worker: &Arc<Answers>, ticket: Ticket, content: &[u8]) {
        let index =
            self.0.iter().position(|batch| Arc::ptr_eq(&batch.0, worker)).unwrap_or_else(|| {
                self.0.push((worker.clone(), worker.spare.pop().unwrap_or_default()));
                self.0.len() - 1
            });
        let batch = &mut self.0[index].1;
        batch.tickets.push((ticket, content.len()));
        wsmp_protocol::append(&mut batch.bytes, content);
    }

    #[inline]
    pub fn flush(&mut self) {
        self.flush_if(|_| true);
    }

    /// A worker that has yet to take several batches gains nothing from one more. Its answers stay
    /// here and collect. Returns whether any have stayed.
    #[inline]
    pub fn flush_to_ready(&mut self) -> bool {
        self.flush_if(|worker| worker.batches.len() < BEHIND);
        !self.0.is_empty()
    }

    #[inline]
    fn flush_if(&mut self, is_due: impl Fn(&Answers) -> bool) {
        for (worker, batch) in self.0.extract_if(.., |batch| is_due(&batch.0)) {
            match worker.batches.push(batch) {
                Ok(()) => worker.waker.wake(),
                Err(batch) => worker.post(Answer::AnswerGroup(batch)),
            }
        }
    }
}

/// So that a panic between two flushes leaves no request without its answer.
impl Drop for AnswerGroups {
    fn drop(&mut self) {
        self.flush();
    }
}

pub(super) enum Answer {
    AnswerGroup(AnswerGroup),
    /// A large one has a permit.
    Content(Ticket, Encoded<'static>, Option<Permit>),
    Error(Ticket, ErrorCode, String),
    /// Not an answer yet: a large request, joined, or what was wrong with it.
    Joined(Ticket, Joined),
}

impl Answer {
    /// Returns a large request, which is its dispatcher's to serve.
    #[inline]
    pub fn give(self, endpoint: &mut Endpoint) -> Option<(Ticket, Joined)> {
        match self {
            Self::AnswerGroup(batch) => batch.give(endpoint),
            Self::Content(ticket, encoded, _permit) => encoded.answer(endpoint.resume(ticket)?),
            Self::Error(ticket, ErrorCode::REPLY_DROPPED, why) => {
                endpoint.resume(ticket)?.withhold(&why)
            }
            Self::Error(ticket, code, text) => endpoint.resume(ticket)?.fail(code, &text),
            Self::Joined(ticket, queued) => return Some((ticket, queued)),
        }
        None
    }
}

/// There is at most one for each deferred request, and `limits.running` bounds those.
pub(super) struct Answers {
    pub queue: SegQueue<Answer>,
    batches: ArrayQueue<AnswerGroup>,
    spare: ArrayQueue<AnswerGroup>,
    pub callerless: Callerless,
    pub cancellations: Cancellations,
    pub streams: Weak<Port>,
    /// The sizes of the endpoint, for the helpers that cut its replies.
    pub sizes: AtomicCell<Sizes>,
    /// What is counted where the dispatcher is out of reach, by `ServiceCounter`.
    counts: [AtomicU64; ServiceCounters::METRICS.len()],
    waker: Waker,
}

/// Deferred messages that have no caller, and so no ticket for the endpoint to count.
#[derive(Default)]
pub(super) struct Callerless {
    open: AtomicUsize,
}

impl Callerless {
    pub fn begin(&self) {
        self.open.fetch_add(1, Ordering::Relaxed);
    }

    pub fn end(&self) {
        self.open.fetch_sub(1, Ordering::Release);
    }

    pub fn open(&self) -> usize {
        self.open.load(Ordering::Acquire)
    }
}

impl Answers {
    pub fn new(waker: Waker, streams: Weak<Port>) -> Self {
        Self {
            streams,
            sizes: AtomicCell::default(),
            queue: SegQueue::new(),
            batches: ArrayQueue::new(MAX_BATCHES),
            spare: ArrayQueue::new(MAX_BATCHES),
            callerless: Callerless::default(),
            cancellations: Cancellations::default(),
            counts: Default::default(),
            waker,
        }
    }

    /// Gives the batches that are there now to `endpoint`, and says whether there were any.
    pub fn give_batches(&self, endpoint: &mut Endpoint) -> bool {
        let count = self.batches.len();
        for mut batch in std::iter::from_fn(|| self.batches.pop()).take(count) {
            batch.give(endpoint);
            batch.tickets.clear();
            batch.bytes.clear();
            if batch.bytes.capacity() <= KEPT_BYTES {
                let _ = self.spare.push(batch);
            }
        }
        count > 0
    }

    pub fn count(&self, counter: ServiceCounter) {
        self.counts[counter as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub fn counted(&self, counter: ServiceCounter) -> u64 {
        self.counts[counter as usize].load(Ordering::Relaxed)
    }

    pub fn post(&self, answer: Answer) {
        self.queue.push(answer);
        self.waker.wake();
    }
}
