//! A connection to a `[[service]]`'s application, on its worker.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::epoll::Epoll;
use tokio::sync::oneshot;
use wsmp_node::bridge::Turn;
use wsmp_node::{CallContext, Fault, Responder, Response};
use wsmp_protocol::{ErrorCode as WireCode, Time};

use super::codec::{self, ErrorCode, Message};
use super::connection::{Connection, NOT_LIBRANET};
use super::unanswered::Unanswered;
use crate::GatewayCounter;
use crate::concurrency::Admitted;
use crate::queue::{Job, OpenRequest, RequestQueue};

/// An application that has let this many requests in a row time out is given one at a time, so that
/// it finds little stale work if it comes back.
const STUCK: usize = 8;

/// A request that the application has been given.
struct Passed {
    /// `None` once it has timed out. The application may still be working on it.
    request: Option<OpenRequest>,
    admitted: Admitted,
    /// The application has been told that nobody waits for it.
    withdrawn: bool,
}

/// Request ids belong to it alone, so a restarted application cannot answer a request of its
/// predecessor's.
pub(crate) struct ServiceConnection {
    protocol_id: u8,
    /// The application takes timeouts, metadata and cancellations.
    takes_context: bool,
    /// What has come for its next response.
    reply_context: Option<Box<CallContext>>,
    connection: Connection,
    queue: RequestQueue,
    unanswered: Unanswered<Passed>,
    /// How many requests have timed out since the last answer.
    timeouts_in_a_row: usize,
    /// How many of the unanswered have timed out.
    overdue: usize,
    /// It is given no more requests, and ends once it has answered those that it has.
    retiring: Arc<AtomicBool>,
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
        service: &wsmp_config::Service,
        connection: Connection,
        queue: RequestQueue,
        retiring: Arc<AtomicBool>,
        done: oneshot::Sender<(RequestQueue, io::Error)>,
    ) -> Self {
        Self {
            protocol_id: service.protocol_id.unwrap_or(service.id),
            takes_context: service.context,
            reply_context: None,
            connection,
            queue,
            unanswered: Unanswered::new(),
            timeouts_in_a_row: 0,
            overdue: 0,
            retiring,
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
        self.written
            .drain(..)
            .for_each(|request| turn.answer(self.queue.admission.end(request), &[]));
    }

    /// Takes the application's answers.
    pub fn read(&mut self, turn: &mut Turn<'_>) -> io::Result<()> {
        if !self.connection.read()? {
            return Err(io::Error::other("it closed the connection"));
        }
        let Self { connection, unanswered, .. } = self;
        let admission = &mut self.queue.admission;
        connection.messages(
            #[inline(always)]
            |message| {
                let (request_id, answer) = match message {
                    Message::RpcResponse { request_id, content, .. } => (request_id, Ok(content)),
                    Message::RpcError { request_id, code, message } => {
                        (request_id, Err((fault(code), message)))
                    }
                    // It names no request, but it is true of all of them.
                    Message::Error(ErrorCode::NotSupported(
                        codec::RPC_REQUEST | codec::DIEM_RPC_REQUEST,
                        id,
                    )) if id == self.protocol_id => {
                        let did = format!("does not support protocol {id}");
                        for request in
                            unanswered.extract(|_| true).filter_map(|passed| passed.request)
                        {
                            admission.unavailable(request, &did);
                        }
                        self.overdue = 0;
                        return true;
                    }
                    Message::Metadata { name, value } => {
                        self.reply_context.get_or_insert_default().add(name, value);
                        return true;
                    }
                    _ => {
                        self.reply_context = None;
                        return false;
                    }
                };
                let request = unanswered.remove(request_id).and_then(
                    |Passed { request, admitted, .. }| {
                        admission.on_answer(turn.now, admitted);
                        self.timeouts_in_a_row = 0;
                        self.overdue -= usize::from(request.is_none());
                        request
                    },
                );
                match (request, answer, self.reply_context.take()) {
                    (Some(request), Ok(content), Some(context)) => {
                        respond(admission.end(request), &context, content)
                    }
                    (Some(request), Ok(content), None) => {
                        turn.answer(admission.end(request), content)
                    }
                    (Some(request), Err((fault, message)), _) => {
                        admission.end(request).fail(fault, message)
                    }
                    (None, ..) => admission.counters.count(GatewayCounter::LateReplies),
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
        let is_retiring = self.retiring.load(Ordering::Relaxed);
        while !is_retiring && self.pass(now) {
            passed += 1;
        }
        // If the socket takes all of this, it is the next turn that passes more on.
        let has_more = !self.connection.has_room() && !self.queue.is_empty();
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
        self.queue.set_stuck(self.timeouts_in_a_row >= STUCK && self.overdue > 0);
        if self.queue.is_finished() {
            return Err(io::Error::other("the service was removed"));
        }
        if is_retiring && self.unanswered.len() == self.overdue && self.unwritten.is_empty() {
            return Err(io::Error::other("its name no longer leads there"));
        }
        self.connection.watch(epoll, key, true, has_more).map(|()| passed)
    }

    #[inline(always)]
    fn pass(&mut self, now: Time) -> bool {
        let load = self.unanswered.len();
        let is_stuck = self.timeouts_in_a_row >= STUCK && load > self.overdue;
        let has_room = self.connection.has_room() && !is_stuck;
        let Some(job) = self.queue.pop(now, load, has_room) else { return false };
        if let Some(wsmp_http::Caller { key_name, address, .. }) = job.caller() {
            let address = &SocketAddr::new(address.ip().to_canonical(), address.port()).to_string();
            self.connection.send(&Message::Caller { key_name, address });
        }
        let Job { request, admitted, priority, one_way, metadata, content, .. } = job;
        let protocol_id = self.protocol_id;
        if self.takes_context {
            self.connection
                .send(&Message::Context { timeout_ms: request.millis_left(now), service: "" });
            self.connection.send_metadata(metadata);
        }
        if one_way {
            self.unwritten.push(request);
            self.connection.send(&Message::DirectSendMsg { protocol_id, priority, content });
            return true;
        }
        let request_id =
            self.unanswered.insert(Passed { request: Some(request), admitted, withdrawn: false });
        self.connection.send(&Message::RpcRequest { protocol_id, request_id, priority, content });
        true
    }

    fn expire(&mut self, now: Time) {
        self.expire_at = Time::NEVER;
        self.queue.sweep(now);
        let admission = &mut self.queue.admission;
        let advice = if self.connection.is_known { "" } else { NOT_LIBRANET };
        for &mut (request_id, ref mut passed) in self.unanswered.iter_mut() {
            if let Some(request) = passed.request.take_if(|request| request.deadline <= now) {
                admission.time_out(request, "answer", advice);
                self.timeouts_in_a_row += 1;
                self.overdue += 1;
            }
            let is_dead =
                passed.request.as_ref().is_none_or(|request| request.responder.is_cancelled());
            if self.takes_context && is_dead && !std::mem::replace(&mut passed.withdrawn, true) {
                self.connection.send(&Message::Cancel { request_id });
            }
        }
        // LibraNet lets an application drop a request without a word.
        let is_lost = |passed: &Passed| {
            passed.request.is_none() && passed.admitted.at + admission.overtime() <= now
        };
        self.overdue -= self.unanswered.extract(is_lost).count();
        for request in self.unwritten.extract_if(.., |request| request.deadline <= now) {
            admission.time_out(request, "read", "");
        }
    }

    /// Fails every request that it has passed on, and gives the others back.
    pub fn close(self, error: io::Error) {
        let Self { mut queue, mut unanswered, unwritten, written, done, .. } = self;
        let did = format!("went away before it answered: {error}");
        for request in
            unanswered.extract(|_| true).filter_map(|passed| passed.request).chain(unwritten)
        {
            queue.admission.unavailable(request, &did);
        }
        written.into_iter().for_each(|request| queue.admission.end(request).send([]));
        queue.admission.reset();
        queue.settle();
        let _ = done.send((queue, error));
    }
}

#[cold]
fn respond(responder: Responder, context: &CallContext, content: &[u8]) {
    let response = context.metadata().and_then(|metadata| {
        metadata.iter().try_fold(Response::new(content), |response, (name, value)| {
            response.with_metadata(name, value)
        })
    });
    match response {
        Ok(response) => responder.respond(response),
        Err(problem) => responder.fail(Fault::Failed, &format!("in its response, {problem}")),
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
