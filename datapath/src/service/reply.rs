//! Answering a request, now or from another thread.

use std::sync::Arc;

use crossbeam_queue::SegQueue;
use wsmp_protocol::{Content, Endpoint, ErrorCode, MAX_CONTENT, Ticket};

use super::compress;
use crate::Waker;

/// Why a service answers with an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The service ran and failed.
    Failed,
    /// The request is not valid, and was not executed.
    BadRequest,
    /// The caller may not do this, and it was not executed.
    Forbidden,
    /// The service has too much to do, and the request was not executed.
    Overloaded,
    /// Something that the service depends on is down or stuck.
    Unavailable,
}

impl Fault {
    fn code(self) -> ErrorCode {
        match self {
            Self::Failed => ErrorCode::FAILED,
            Self::BadRequest => ErrorCode::BAD_REQUEST,
            Self::Forbidden => ErrorCode::FORBIDDEN,
            Self::Overloaded => ErrorCode::OVERLOADED,
            Self::Unavailable => ErrorCode::UNAVAILABLE,
        }
    }
}

pub(super) enum Answer {
    Content {
        ticket: Ticket,
        bytes: Vec<u8>,
        compressed: bool,
    },
    /// Each with the length of its content. The contents lie end to end.
    Several(Vec<(Ticket, usize)>, Vec<u8>),
    Error(Ticket, Fault, String),
}

impl Answer {
    pub fn give(self, endpoint: &mut Endpoint) {
        match self {
            Self::Content { ticket, bytes, compressed } => {
                if let Some(reply) = endpoint.resume(ticket) {
                    reply.send(Content { bytes: &bytes, compressed });
                }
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
            Self::Error(ticket, fault, text) => {
                if let Some(reply) = endpoint.resume(ticket) {
                    reply.fail(fault.code(), &text);
                }
            }
        }
    }
}

/// Answers on their way back to a worker. There is at most one for each deferred request, and
/// `limits.running` bounds those.
pub(super) struct Answers {
    pub queue: SegQueue<Answer>,
    pub waker: Waker,
}

impl Answers {
    pub fn post(&self, answer: Answer) {
        self.queue.push(answer);
        self.waker.wake();
    }
}

/// The one answer that a request is owed. Dropping it unused answers with an error.
pub struct Reply<'a> {
    pub(super) inner: wsmp_protocol::Reply<'a>,
    pub(super) answers: &'a Arc<Answers>,
    pub(super) compress: bool,
    /// Set if the answer is left for later.
    pub(super) deferred: &'a mut bool,
}

impl Reply<'_> {
    /// Answers with `content`. If that is longer than the limit, the caller gets an error instead.
    #[inline(always)]
    pub fn send(self, content: &[u8]) {
        if self.compress { self.send_compressed(content) } else { self.inner.send(content.into()) }
    }

    #[cold]
    fn send_compressed(self, content: &[u8]) {
        let packed = compress::deflate(content);
        self.inner.send(Content {
            bytes: packed.as_deref().unwrap_or(content),
            compressed: packed.is_some(),
        });
    }

    /// Answers with `len` bytes that `write` fills in, in the buffer that they are encrypted in.
    /// They start as zeros and are never compressed. `write` is not called for a one-way message.
    #[inline]
    pub fn send_with(self, len: usize, write: impl FnOnce(&mut [u8])) {
        self.inner.send_with(len, write);
    }

    /// Answers with an error. The caller sees up to 512 bytes of `message`.
    pub fn fail(self, fault: Fault, message: &str) {
        self.inner.fail(fault.code(), message);
    }

    /// Leaves the answer to another thread or task.
    pub fn later(self) -> Responder {
        *self.deferred = true;
        Responder {
            ticket: Some(self.inner.defer()),
            answers: self.answers.clone(),
            compress: self.compress,
        }
    }
}

/// A [`Reply`] that can be sent to another thread. Dropping it unused answers with an error.
pub struct Responder {
    ticket: Option<Ticket>,
    answers: Arc<Answers>,
    compress: bool,
}

impl Responder {
    /// Answers with `content`. It never blocks.
    pub fn send(mut self, content: impl Into<Vec<u8>>) {
        let (Some(ticket), content) = (self.ticket.take(), content.into()) else { return };
        let packed = self.compress.then(|| compress::deflate(&content)).flatten();
        let compressed = packed.is_some();
        self.answers.post(Answer::Content { ticket, bytes: packed.unwrap_or(content), compressed });
    }

    /// Gives several answers at once. That costs less, and lets them share envelopes.
    pub fn send_all(answers: impl IntoIterator<Item = (Self, impl AsRef<[u8]>)>) {
        let answers = answers.into_iter();
        let expected = answers.size_hint().0;
        // One batch for each worker, each with a responder that leads there.
        let mut batches: Vec<(Self, Vec<_>, Vec<u8>)> = Vec::new();
        for (mut responder, content) in answers {
            let content = content.as_ref();
            let Some(ticket) = responder.ticket.take_if(|_| !responder.compress) else {
                responder.send(content);
                continue;
            };
            let same = |batch: &(Self, _, _)| Arc::ptr_eq(&batch.0.answers, &responder.answers);
            let index = batches.iter().position(same).unwrap_or_else(|| {
                let guess = (expected * content.len()).min(MAX_CONTENT);
                batches.push((responder, Vec::with_capacity(expected), Vec::with_capacity(guess)));
                batches.len() - 1
            });
            batches[index].1.push((ticket, content.len()));
            batches[index].2.extend_from_slice(content);
        }
        for (responder, tickets, bytes) in batches {
            responder.answers.post(Answer::Several(tickets, bytes));
        }
    }

    /// Answers with an error. The caller sees up to 512 bytes of `message`.
    pub fn fail(mut self, fault: Fault, message: &str) {
        self.post_error(fault, message);
    }

    #[inline]
    fn post_error(&mut self, fault: Fault, message: &str) {
        if let Some(ticket) = self.ticket.take() {
            self.answers.post(Answer::Error(ticket, fault, message.to_owned()));
        }
    }
}

impl Drop for Responder {
    #[inline]
    fn drop(&mut self) {
        self.post_error(Fault::Failed, "the handler gave no reply");
    }
}
