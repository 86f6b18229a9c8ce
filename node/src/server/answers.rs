//! What other threads send back to a worker for its deferred requests.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crossbeam_queue::SegQueue;
use wsmp_protocol::segment::Segments;
use wsmp_protocol::{Content, Endpoint, ErrorCode, Ticket};

use super::queued::Joined;
use super::{ServiceCounter, ServiceCounters};
use crate::helpers::Permit;
use wsmp_datapath::Waker;

pub(super) enum Answer {
    Content {
        ticket: Ticket,
        bytes: Vec<u8>,
        compressed: bool,
    },
    /// Each with the length of its content. The contents lie end to end.
    Several(Vec<(Ticket, usize)>, Vec<u8>),
    Segments(Ticket, Segments, Permit),
    Error(Ticket, ErrorCode, String),
    /// Not an answer yet: a large request, joined, or what was wrong with it.
    Joined(Ticket, Joined),
}

impl Answer {
    /// Returns a large request, which is its dispatcher's to serve.
    #[inline]
    pub fn give(self, endpoint: &mut Endpoint) -> Option<(Ticket, Joined)> {
        match self {
            Self::Content { ticket, bytes, compressed } => {
                endpoint.resume(ticket)?.send(Content { bytes: &bytes, compressed });
            }
            Self::Several(tickets, bytes) => {
                let mut rest = &bytes[..];
                for (ticket, len) in tickets {
                    let content = rest.split_off(..len).unwrap_or_default();
                    if let Some(reply) = endpoint.resume(ticket) {
                        reply.send(content.into());
                    }
                }
            }
            Self::Segments(ticket, segments, _permit) => {
                endpoint.resume(ticket)?.send_segments(segments)
            }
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
    pub callerless: Callerless,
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
    pub fn new(waker: Waker) -> Self {
        Self {
            queue: SegQueue::new(),
            callerless: Callerless::default(),
            counts: Default::default(),
            waker,
        }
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
