//! Answering a request, now or from another thread.

use std::sync::Arc;

use crossbeam_queue::SegQueue;
use wsmp_protocol::{Content, ErrorCode, Ticket};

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
    Content { bytes: Vec<u8>, compressed: bool },
    Error(Fault, String),
}

impl Answer {
    pub fn give(self, reply: wsmp_protocol::Reply<'_>) {
        match self {
            Self::Content { bytes, compressed } => {
                reply.send(Content { bytes: &bytes, compressed })
            }
            Self::Error(fault, text) => reply.fail(fault.code(), &text),
        }
    }
}

/// Answers on their way back to a worker. There is at most one for each deferred request, and
/// `limits.running` bounds those.
pub(super) struct Answers {
    pub queue: SegQueue<(Ticket, Answer)>,
    pub waker: Waker,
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
        self.post_content(content.into());
    }

    /// Gives several answers before it wakes any worker, so that they can share envelopes.
    pub fn send_all(answers: impl IntoIterator<Item = (Self, Vec<u8>)>) {
        let post = |(mut responder, content): (Self, _)| {
            responder.post_content(content);
            responder
        };
        drop(answers.into_iter().map(post).collect::<Vec<_>>());
    }

    fn post_content(&mut self, content: Vec<u8>) {
        self.post(match self.compress.then(|| compress::deflate(&content)).flatten() {
            Some(bytes) => Answer::Content { bytes, compressed: true },
            None => Answer::Content { bytes: content, compressed: false },
        });
    }

    /// Answers with an error. The caller sees up to 512 bytes of `message`.
    pub fn fail(mut self, fault: Fault, message: &str) {
        self.post(Answer::Error(fault, message.to_owned()));
    }

    fn post(&mut self, answer: Answer) {
        if let Some(ticket) = self.ticket.take() {
            self.answers.queue.push((ticket, answer));
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.post(Answer::Error(Fault::Failed, "the handler gave no reply".to_owned()));
        }
        self.answers.waker.wake();
    }
}
