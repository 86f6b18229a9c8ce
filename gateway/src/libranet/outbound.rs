//! The connections through which applications call other nodes, on their worker.
//!
//! An application that has stopped sending, or has gone, still has its calls carried out.

use std::io;
use std::sync::Arc;
use std::task::{self, Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::sys::epoll::Epoll;
use slab::Slab;
use tokio::sync::oneshot;
use wsmp_node::bridge::{Activity, Turn, Waker};
use wsmp_node::{CallKind, Error, ErrorKind};
use wsmp_protocol::segment::Pieces;
use wsmp_protocol::{ErrorCode as WireCode, Outcome};

use super::codec::{self, ErrorCode, Message};
use super::connection::Connection;
use crate::destination::{Destination, Sending};
use crate::priority::PriorityQueue;
use crate::{GatewayCounter, SharedCounters};

/// A connection is not read while it has this many calls open, or this many bytes of open
/// requests and unwritten replies.
const MAX_CALLS: usize = 1024;
const MAX_BYTES: usize = 16 << 20;
/// Open calls can still bring far more. Replies beyond this many unwritten bytes are dropped.
const MAX_UNWRITTEN: usize = 64 << 20;
const UNREAD: &str = "the application has left 64 MiB of replies unread";

/// What the connection's task on the gateway's thread is told.
pub(super) struct Reports {
    /// The first failure that LibraNet has no way to tell the application of, with its service.
    pub first_failure: Option<oneshot::Sender<(u8, Error)>>,
    pub done: oneshot::Sender<io::Result<()>>,
}

/// What is needed to answer a call.
#[derive(Clone, Copy)]
struct Origin {
    connection: usize,
    /// `None` for a one-way message.
    request_id: Option<u32>,
    protocol_id: u8,
    priority: u8,
    len: usize,
}

type Ended = (Origin, Result<Vec<u8>, Error>);

pub(crate) struct OutboundConnection {
    id: u64,
    /// Once it is closed, how that went. Its calls may still be open then.
    socket: Result<Connection, io::Result<()>>,
    destination: Destination,
    strict: bool,
    counters: SharedCounters,
    reports: Reports,
    reading: bool,
    open_calls: usize,
    open_bytes: usize,
    /// Encoded answers that wait for the socket, and their bytes.
    waiting: PriorityQueue<Vec<u8>>,
    waiting_bytes: usize,
    /// It is in [`Outbounds::changed`].
    changed: bool,
}

/// One worker's connections, and their calls.
pub(crate) struct Outbounds {
    connections: Slab<OutboundConnection>,
    /// Those to write to, or to watch differently, at the end of this turn.
    changed: Vec<usize>,
    /// The calls that are in the worker's own endpoint, by token.
    direct: Slab<Origin>,
    /// The others: large ones, broadcasts and YX messages.
    indirect: FuturesUnordered<BoxFuture<'static, Ended>>,
    waker: task::Waker,
    activity: Activity,
}

impl Outbounds {
    pub(super) fn new(waker: &Waker) -> Self {
        Self {
            connections: Slab::new(),
            changed: Vec::new(),
            direct: Slab::new(),
            indirect: FuturesUnordered::new(),
            waker: Arc::new(waker.clone()).into(),
            activity: Activity::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    /// Whether this turn has something to write.
    pub(super) fn has_output(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn add(&mut self, connection: OutboundConnection) {
        let index = self.connections.insert(connection);
        self.touch(index);
    }

    /// A Unix socket is still read to the end of what has arrived. TCP has no such end.
    pub fn stop_reading(&mut self, id: u64) {
        let Some((index, _)) = self.connections.iter().find(|other| other.1.id == id) else {
            return;
        };
        let connection = self.touch(index);
        match &connection.socket {
            Ok(socket) if !socket.is_tcp() => socket.refuse_more(),
            _ => connection.reading = false,
        }
    }

    #[inline]
    fn touch(&mut self, index: usize) -> &mut OutboundConnection {
        let connection = &mut self.connections[index];
        if !std::mem::replace(&mut connection.changed, true) {
            self.changed.push(index);
        }
        connection
    }

    /// Starts the calls that the application has written.
    pub(super) fn read(&mut self, index: usize, turn: &mut Turn<'_>) {
        if !self.connections.contains(index) {
            return;
        }
        self.touch(index);
        let connection = &mut self.connections[index];
        let Ok(socket) = &mut connection.socket else { return };
        match socket.read() {
            Ok(more) => connection.reading &= more,
            Err(_) => return connection.socket = Err(Ok(())),
        }
        let before = connection.open_calls;
        let parsed = socket.messages(
            #[inline(always)]
            |message| {
                let (request_id, protocol_id, priority, content) = match message {
                    Message::RpcRequest { protocol_id, request_id, priority, content } => {
                        (Some(request_id), protocol_id, priority, content)
                    }
                    Message::DirectSendMsg { protocol_id, priority, content } => {
                        (None, protocol_id, priority, content)
                    }
                    _ => return false,
                };
                let origin = Origin {
                    connection: index,
                    request_id,
                    protocol_id,
                    priority,
                    len: content.len(),
                };
                let indirect: Option<Sending> = match &connection.destination {
                    Destination::OneWay(_) if request_id.is_some() => return false,
                    Destination::OneWay(destination) => {
                        Some(destination.send(protocol_id, content))
                    }
                    Destination::Nodes(client) => {
                        let kind =
                            if request_id.is_some() { CallKind::Request } else { CallKind::OneWay };
                        let mut options = client.options(kind, protocol_id);
                        options.priority = priority;
                        match turn.call(client, options, self.direct.vacant_key(), content) {
                            Some(Ok(())) => None,
                            Some(Err(error)) => Some(std::future::ready(Err(error)).boxed()),
                            None => Some(client.start(options, content).boxed()),
                        }
                    }
                };
                match indirect {
                    Some(call) => {
                        self.indirect.push(call.map(move |result| (origin, result)).boxed())
                    }
                    None => _ = self.direct.insert(origin),
                }
                connection.open_calls += 1;
                connection.open_bytes += origin.len;
                true
            },
        );
        let began = connection.open_calls > before;
        self.activity |= Activity { working: began, awaiting: began, handed_over: 0 };
        if let Err(error) = parsed {
            connection.socket = Err(Err(error));
        }
    }

    #[inline]
    pub(super) fn outcome(&mut self, token: usize, outcome: Outcome<'_>) {
        let Some(origin) = self.direct.try_remove(token) else { return };
        if let Destination::Nodes(client) = &self.connections[origin.connection].destination {
            let result = client.result(outcome);
            self.end_call(origin, result.as_ref().map(|reply| &*reply.1));
        }
    }

    pub(super) fn large_outcome(&mut self, token: usize, pieces: Pieces) {
        let Some(origin) = self.direct.try_remove(token) else { return };
        if let Destination::Nodes(client) = &self.connections[origin.connection].destination {
            self.indirect.push(client.join(pieces).map(move |result| (origin, result)).boxed());
        }
    }

    #[inline(always)]
    fn end_call(&mut self, origin: Origin, result: Result<&[u8], &Error>) {
        self.activity.working = true;
        self.activity.handed_over += 1;
        self.touch(origin.connection).end_call(origin, result);
    }

    /// Writes the turn's answers. `key` gives the name under which `epoll` reports a connection.
    #[inline]
    pub(super) fn write(&mut self, epoll: &Epoll, key: fn(usize) -> u64) -> Activity {
        while !self.indirect.is_empty()
            && let Poll::Ready(Some((origin, result))) =
                self.indirect.poll_next_unpin(&mut Context::from_waker(&self.waker))
        {
            self.end_call(origin, result.as_deref());
        }
        for index in self.changed.drain(..) {
            let connection = &mut self.connections[index];
            connection.changed = false;
            connection.write(epoll, key(index));
            if connection.socket.is_err() && connection.open_calls == 0 {
                let OutboundConnection { socket, reports, .. } = self.connections.remove(index);
                let _ = reports.done.send(socket.err().unwrap_or(Ok(())));
            }
        }
        std::mem::take(&mut self.activity)
    }
}

impl OutboundConnection {
    pub(super) fn new(
        id: u64,
        socket: Connection,
        destination: Destination,
        strict: bool,
        counters: SharedCounters,
        reports: Reports,
    ) -> Self {
        Self {
            id,
            socket: Ok(socket),
            destination,
            strict,
            counters,
            reports,
            reading: true,
            open_calls: 0,
            open_bytes: 0,
            waiting: PriorityQueue::default(),
            waiting_bytes: 0,
            changed: false,
        }
    }

    fn write(&mut self, epoll: &Epoll, key: u64) {
        let Ok(socket) = &mut self.socket else { return };
        while socket.has_room()
            && let Some(answer) = self.waiting.pop()
        {
            self.waiting_bytes -= answer.len();
            socket.send_encoded(&answer);
        }
        // An application that no longer reads may still have written calls.
        let _ = socket.write();
        let has_more = !self.waiting.is_empty();
        if !self.reading && self.open_calls == 0 && !has_more && socket.is_drained() {
            let cut_off = socket.has_unread().then(|| {
                self.counters.count(GatewayCounter::OutboundFailed);
                io::Error::other("the last that it wrote was cut off, and is not sent")
            });
            return self.socket = Err(cut_off.map_or(Ok(()), Err));
        }
        let has_room =
            self.open_calls < MAX_CALLS && self.open_bytes + self.waiting_bytes < MAX_BYTES;
        if let Err(error) = socket.watch(epoll, key, self.reading && has_room, has_more) {
            self.socket = Err(Err(error));
        }
    }

    #[inline(always)]
    fn end_call(&mut self, origin: Origin, result: Result<&[u8], &Error>) {
        self.open_calls -= 1;
        self.open_bytes -= origin.len;
        let Origin { request_id, priority, .. } = origin;
        match (result, request_id) {
            (Ok(_), Some(request_id)) if self.waiting_bytes > MAX_UNWRITTEN => {
                self.drop_reply(request_id, priority)
            }
            (Ok(content), Some(request_id)) => {
                self.send(priority, &Message::RpcResponse { request_id, priority, content })
            }
            (Ok(_), None) => {}
            (Err(error), _) => self.fail(origin, error),
        }
    }

    #[cold]
    fn drop_reply(&mut self, request_id: u32, priority: u8) {
        self.counters.count(GatewayCounter::OutboundFailed);
        // Plain LibraNet has no way to say which reply is missing.
        if self.strict {
            return self.socket = Err(Err(io::Error::other(UNREAD)));
        }
        self.send(
            priority,
            &Message::RpcError { request_id, code: WireCode::REPLY_DROPPED.0, message: UNREAD },
        );
    }

    #[cold]
    fn fail(&mut self, Origin { request_id, protocol_id, priority, .. }: Origin, error: &Error) {
        self.counters.count(GatewayCounter::OutboundFailed);
        if let Some(request_id) = request_id.filter(|_| !self.strict && self.socket.is_ok()) {
            let message = &error.to_string();
            return self.send(
                priority,
                &Message::RpcError { request_id, code: code(error.kind()), message },
            );
        }
        if let Some(log) = self.reports.first_failure.take() {
            let _ = log.send((protocol_id, error.clone()));
        }
        if matches!(error.kind(), ErrorKind::UnknownService | ErrorKind::Forbidden) {
            let tag = if request_id.is_some() { codec::RPC_REQUEST } else { codec::DIRECT_SEND };
            self.send(priority, &Message::Error(ErrorCode::NotSupported(tag, protocol_id)));
        }
    }

    #[inline(always)]
    fn send(&mut self, priority: u8, message: &Message<'_>) {
        let Ok(socket) = &mut self.socket else { return };
        // A burst of answers can fill the buffer of an application that reads promptly.
        if self.waiting.is_empty() && !socket.has_room() {
            let _ = socket.write();
        }
        if self.waiting.is_empty() && socket.has_room() {
            return socket.send(message);
        }
        let mut encoded = Vec::new();
        message.write(&mut encoded);
        self.waiting_bytes += encoded.len();
        self.waiting.push(priority, encoded);
    }
}

/// The wire's error codes, and from 128 those of failures on this side.
fn code(kind: ErrorKind) -> u8 {
    match kind {
        ErrorKind::UnknownService => WireCode::UNKNOWN_SERVICE.0,
        ErrorKind::Forbidden => WireCode::FORBIDDEN.0,
        ErrorKind::Overloaded | ErrorKind::QueueFull => WireCode::OVERLOADED.0,
        ErrorKind::RateLimited => WireCode::RATE_LIMITED.0,
        ErrorKind::Unavailable => WireCode::UNAVAILABLE.0,
        ErrorKind::ReplyDropped => WireCode::REPLY_DROPPED.0,
        ErrorKind::BadRequest
        | ErrorKind::TooLarge
        | ErrorKind::Unsupported
        | ErrorKind::Config => WireCode::BAD_REQUEST.0,
        ErrorKind::Unreachable | ErrorKind::Refused => 128,
        ErrorKind::Timeout | ErrorKind::RetriesExhausted | ErrorKind::Closed => 129,
        _ => WireCode::FAILED.0,
    }
}
