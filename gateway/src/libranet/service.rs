//! A connection to a `[[service]]`'s application, on its worker.

use std::io;

use nix::sys::epoll::Epoll;
use tokio::sync::oneshot;
use wsmp_node::Fault;
use wsmp_node::bridge::Turn;
use wsmp_protocol::{ErrorCode as WireCode, Time};

use super::codec::{self, ErrorCode, Message};
use super::connection::Connection;
use super::unanswered::Unanswered;
use crate::GatewayCounter;
use crate::queue::{Job, OpenRequest, RequestQueue};

/// Request ids belong to it alone, so a restarted application cannot answer a request of its
/// predecessor's.
pub(crate) struct ServiceConnection {
    protocol_id: u8,
    connection: Connection,
    queue: RequestQueue,
    unanswered: Unanswered<OpenRequest>,
    /// One-way messages, whose receipt is given once the socket has taken them.
    unwritten: Vec<OpenRequest>,
    written: Vec<OpenRequest>,
    /// When to look for requests whose time has run out.
    expire_at: Time,
    /// It gets the queue back, with why the connection ended.
    done: oneshot::Sender<(RequestQueue, io::Error)>,
}

impl ServiceConnection {
    pub fn new(
        protocol_id: u8,
        connection: Connection,
        queue: RequestQueue,
        done: oneshot::Sender<(RequestQueue, io::Error)>,
    ) -> Self {
        Self {
            protocol_id,
            connection,
            queue,
            unanswered: Unanswered::new(),
            unwritten: Vec::new(),
            written: Vec::new(),
            expire_at: Time::NEVER,
            done,
        }
    }

    /// Has requests wake this thread's worker from now on.
    pub fn claim(&self) {
        self.queue.claim();
    }

    pub fn deadline(&self) -> Time {
        if self.written.is_empty() { self.expire_at } else { Time::default() }
    }

    /// Gives the receipts that are due.
    #[inline]
    pub fn give_receipts(&mut self, turn: &mut Turn<'_>) {
        self.written.drain(..).for_each(|request| turn.answer(self.queue.end(request), &[]));
    }

    /// Takes the application's answers.
    pub fn read(&mut self, turn: &mut Turn<'_>) -> io::Result<()> {
        if !self.connection.read()? {
            return Err(io::Error::other("it closed the connection"));
        }
        let Self { connection, queue, unanswered, .. } = self;
        connection.messages(
            #[inline(always)]
            |message| {
                let (request_id, answer) = match message {
                    Message::RpcResponse { request_id, content, .. } => (request_id, Ok(content)),
                    Message::RpcError { request_id, code, message } => {
                        (request_id, Err((fault(code), message)))
                    }
                    // It names no request, but it is true of all of them.
                    Message::Error(ErrorCode::NotSupported(codec::RPC_REQUEST, id))
                        if id == self.protocol_id =>
                    {
                        let did = format!("does not support protocol {id}");
                        for request in unanswered.extract(|_| true) {
                            queue.unavailable(request, GatewayCounter::Unavailable, &did);
                        }
                        return true;
                    }
                    _ => return false,
                };
                match (unanswered.remove(request_id), answer) {
                    (Some(request), Ok(content)) => turn.answer(queue.end(request), content),
                    (Some(request), Err((fault, message))) => {
                        queue.end(request).fail(fault, message)
                    }
                    (None, _) => queue.counters.count(GatewayCounter::LateReplies),
                }
                true
            },
        )
    }

    /// Passes on as many waiting requests as the socket takes, and returns how many.
    #[inline]
    pub fn write(&mut self, now: Time, epoll: &Epoll, key: u64) -> io::Result<usize> {
        self.queue.fill(now);
        if now >= self.expire_at {
            self.expire(now);
        }
        let mut passed = 0;
        while self.connection.has_room() && self.pass() {
            passed += 1;
        }
        self.connection.write()?;
        if self.connection.is_drained() {
            self.written.append(&mut self.unwritten);
        }
        let is_holding =
            !(self.queue.is_empty() && self.unanswered.is_empty() && self.unwritten.is_empty());
        if is_holding && self.expire_at == Time::NEVER {
            self.expire_at = now + self.queue.tick();
        }
        self.queue.settle();
        if self.queue.is_finished() {
            return Err(io::Error::other("the service was removed"));
        }
        self.connection.watch(epoll, key, true, !self.queue.is_empty()).map(|()| passed)
    }

    #[inline(always)]
    fn pass(&mut self) -> bool {
        let Some(Job { request, priority, one_way, content }) = self.queue.pop() else {
            return false;
        };
        let protocol_id = self.protocol_id;
        if one_way {
            self.unwritten.push(request);
            self.connection.send(&Message::DirectSendMsg { protocol_id, priority, content });
            return true;
        }
        let request_id = self.unanswered.insert(request);
        self.connection.send(&Message::RpcRequest { protocol_id, request_id, priority, content });
        true
    }

    fn expire(&mut self, now: Time) {
        self.expire_at = Time::NEVER;
        self.queue.expire(now);
        for request in self.unanswered.extract(|request| request.deadline <= now) {
            self.queue.time_out(request, "answer");
        }
        for request in self.unwritten.extract_if(.., |request| request.deadline <= now) {
            self.queue.time_out(request, "read");
        }
    }

    /// Fails every request that it has passed on, and gives the others back.
    pub fn close(self, error: io::Error) {
        let Self { mut queue, mut unanswered, unwritten, written, done, .. } = self;
        let did = format!("went away before it answered: {error}");
        for request in unanswered.extract(|_| true).chain(unwritten) {
            queue.unavailable(request, GatewayCounter::Unavailable, &did);
        }
        written.into_iter().for_each(|request| queue.end(request).send([]));
        queue.settle();
        let _ = done.send((queue, error));
    }
}

fn fault(code: u8) -> Fault {
    match WireCode(code) {
        WireCode::FORBIDDEN => Fault::Forbidden,
        WireCode::OVERLOADED => Fault::Overloaded,
        WireCode::UNAVAILABLE => Fault::Unavailable,
        WireCode::BAD_REQUEST => Fault::BadRequest,
        _ => Fault::Failed,
    }
}
