//! Services: what a request is handed to on a worker, and how it is answered.

mod answers;
mod dispatch;
mod queued;
mod reply;
mod services;

use std::net::SocketAddr;

pub use self::dispatch::{Dispatcher, Entry, ServiceCounter, ServiceCounters};
pub(crate) use self::queued::QueuedRequest;
pub use self::reply::{Fault, Reply, Responder};
pub use self::services::{Access, Services};

crate::debug_by_name!(Request<'_>, Reply<'_>, Responder);

/// Answers the requests for one service id.
///
/// Each worker runs its own clone, between packets, so [`call`](Service::call) must not block. Hand
/// slow work to another thread or task with [`Reply::later`]. If it panics, that one request fails.
///
/// Any `FnMut(Request<'_>, Reply<'_>)` that is `Clone` and `Send` is a service.
pub trait Service: Send + 'static {
    /// Takes one request or one-way message.
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>);

    /// Runs after each batch of calls. A service that hands work on can pass the batch here at once.
    fn flush(&mut self) {}
}

impl<F: FnMut(Request<'_>, Reply<'_>) + Send + 'static> Service for F {
    #[inline]
    fn call(&mut self, request: Request<'_>, reply: Reply<'_>) {
        self(request, reply);
    }
}

/// Service 0: answers with the request's bytes.
#[inline(always)]
pub fn echo(request: Request<'_>, reply: Reply<'_>) {
    reply.send(request.content());
}

/// A request, borrowed from the buffer that it was decrypted in.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    content: &'a [u8],
    key_name: &'a str,
    peer: &'a SocketAddr,
    priority: u8,
    one_way: bool,
}

impl<'a> Request<'a> {
    /// The caller's bytes.
    #[inline]
    pub fn content(&self) -> &'a [u8] {
        self.content
    }

    /// Higher is more urgent.
    pub fn priority(&self) -> u8 {
        self.priority
    }

    /// Whether the caller wants only a receipt. Any reply counts as one, and its bytes are not sent.
    pub fn is_one_way(&self) -> bool {
        self.one_way
    }

    /// This node's name for the key that the caller holds. For a broadcast it is the cluster's, and
    /// for a YX message `"(yx)"`, which no key can be named.
    pub fn key_name(&self) -> &'a str {
        self.key_name
    }

    /// The caller's address. For a broadcast, that of the node where it began.
    pub fn peer(&self) -> SocketAddr {
        *self.peer
    }
}
