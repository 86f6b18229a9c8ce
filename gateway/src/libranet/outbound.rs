//! An `[[outbound]]`: the application connects to the node and calls other nodes through it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use wsmp_node::{Error, ErrorKind};
use wsmp_protocol::ErrorCode as WireCode;

use super::codec::{self, ErrorCode, Message};
use super::connection::{Connection, Event};
use super::stream::{Listener, Stream};
use crate::destination::Destination;
use crate::priority::PriorityQueue;
use crate::{GatewayCounter, SharedCounters};

/// Further applications wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// A connection is not read while it has this many calls open, or this many bytes of open
/// requests and unwritten replies.
const MAX_CALLS: usize = 1024;
const MAX_BYTES: usize = 16 << 20;
/// Open calls can still bring far more. Replies beyond this many unwritten bytes are dropped.
const MAX_UNWRITTEN: usize = 64 << 20;
const UNREAD: &str = "the application has left 64 MiB of replies unread";

/// TCP cannot refuse writes, so a connection that is closing is still read for this long.
const TCP_GRACE: Duration = Duration::from_millis(100);

/// Changes when the node stops. Its sender sees by the receivers whether anything is unfinished.
pub(crate) type Closing = watch::Receiver<()>;

pub(crate) async fn run(
    listener: Listener,
    destination: Destination,
    strict: bool,
    counters: SharedCounters,
    closing: Closing,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut own = closing.clone();
    let start = |stream: Stream, place: Option<OwnedSemaphorePermit>| {
        let connection = Connection::new(stream, strict, counters.clone());
        let answers = Answers {
            strict,
            counters: counters.clone(),
            queue: PriorityQueue::default(),
            bytes: 0,
            logged: false,
            overflowed: false,
        };
        let destination = destination.clone();
        let closing = closing.clone();
        tokio::spawn(async move {
            if let Err(error) = serve(connection, &destination, answers, closing).await {
                tracing::warn!(%error, "closed an application's outbound connection");
            }
            drop(place);
        });
    };
    while let Ok(place) = places.clone().acquire_owned().await {
        let accepted = tokio::select! {
            biased;
            _ = own.changed() => break,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok(stream) => start(stream, Some(place)),
            Err(error) => {
                tracing::warn!(%error, "cannot accept an application");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
    listener.close().into_iter().for_each(|stream| start(stream, None));
}

/// What is needed to answer a call.
#[derive(Clone, Copy)]
struct Origin {
    /// `None` for a one-way message.
    request_id: Option<u32>,
    protocol_id: u8,
    priority: u8,
    len: usize,
}

/// Encoded answers that wait for the socket.
struct Answers {
    strict: bool,
    counters: SharedCounters,
    queue: PriorityQueue<Vec<u8>>,
    bytes: usize,
    logged: bool,
    /// A reply was dropped, and LibraNet has no way to say which.
    overflowed: bool,
}

/// An application that has stopped sending, or has gone, still has its calls carried out.
async fn serve(
    mut connection: Connection,
    destination: &Destination,
    mut answers: Answers,
    mut closing: Closing,
) -> io::Result<()> {
    let is_tcp = connection.is_tcp();
    let grace = if is_tcp { TCP_GRACE } else { Duration::ZERO };
    // It outlives each pass of the loop, or every message would begin the grace again.
    let mut closed = std::pin::pin!(closing.changed().then(|_| tokio::time::sleep(grace)).fuse());
    let mut calls = FuturesUnordered::new();
    let mut open_bytes = 0;
    let mut reading = true;
    let result = loop {
        while connection.has_room()
            && let Some(answer) = answers.queue.pop()
        {
            answers.bytes -= answer.len();
            connection.send_encoded(&answer);
        }
        if answers.overflowed {
            break Err(io::Error::other(UNREAD));
        }
        if !reading && calls.is_empty() && connection.is_drained() {
            if connection.has_unread() {
                answers.counters.count(GatewayCounter::OutboundFailed);
                break Err(io::Error::other("the last that it wrote was cut off, and is not sent"));
            }
            break Ok(());
        }
        let read = reading && calls.len() < MAX_CALLS && open_bytes + answers.bytes < MAX_BYTES;
        let event = tokio::select! {
            event = connection.next(read) => event,
            () = &mut closed => {
                if is_tcp {
                    reading = false;
                } else {
                    connection.refuse_more();
                }
                continue;
            }
            Some(first) = calls.next() => {
                // All that have ended go into one write.
                let mut ended: Option<(Origin, _)> = Some(first);
                while let Some((origin, outcome)) = ended {
                    open_bytes -= origin.len;
                    answers.add(origin, outcome);
                    ended = calls.next().now_or_never().flatten();
                }
                continue;
            }
        };
        let start = |message: Message<'_>| {
            let (request_id, protocol_id, priority, content) = match message {
                Message::RpcRequest { protocol_id, request_id, priority, content } => {
                    (Some(request_id), protocol_id, priority, content)
                }
                Message::DirectSendMsg { protocol_id, priority, content } => {
                    (None, protocol_id, priority, content)
                }
                _ => return false,
            };
            let call = match request_id {
                Some(_) => destination.call(protocol_id, priority, content),
                None => Some(destination.send(protocol_id, priority, content)),
            };
            let Some(call) = call else { return false };
            let origin = Origin { request_id, protocol_id, priority, len: content.len() };
            open_bytes += origin.len;
            calls.push(call.map(move |outcome| (origin, outcome)));
            true
        };
        match event {
            Ok(Event::Read) => match connection.messages(start) {
                Ok(()) => {}
                Err(error) => break Err(error),
            },
            Ok(Event::Drained | Event::Deaf(_)) => {}
            Ok(Event::Ended) => reading = false,
            Err(_) => break Ok(()),
        }
    };
    drop(connection);
    while let Some((origin, outcome)) = calls.next().await {
        outcome.err().into_iter().for_each(|error| answers.report(origin, &error));
    }
    result
}

impl Answers {
    fn add(&mut self, origin: Origin, outcome: Result<Vec<u8>, Error>) {
        let Origin { request_id, protocol_id, priority, .. } = origin;
        let text;
        let message = match (&outcome, request_id) {
            (Ok(_), Some(request_id)) if self.bytes > MAX_UNWRITTEN => {
                self.counters.count(GatewayCounter::OutboundFailed);
                if self.strict {
                    self.overflowed = true;
                    return;
                }
                Message::RpcError { request_id, code: WireCode::REPLY_DROPPED.0, message: UNREAD }
            }
            (Ok(content), Some(request_id)) => {
                Message::RpcResponse { request_id, priority, content }
            }
            (Ok(_), None) => return,
            (Err(error), Some(request_id)) if !self.strict => {
                self.counters.count(GatewayCounter::OutboundFailed);
                text = error.to_string();
                Message::RpcError { request_id, code: code(error.kind()), message: &text }
            }
            (Err(error), _) => {
                self.report(origin, error);
                if !matches!(error.kind(), ErrorKind::UnknownService | ErrorKind::Forbidden) {
                    return;
                }
                let tag =
                    if request_id.is_some() { codec::RPC_REQUEST } else { codec::DIRECT_SEND };
                Message::Error(ErrorCode::NotSupported(tag, protocol_id))
            }
        };
        let len =
            if let Message::RpcResponse { content, .. } = message { content.len() } else { 0 };
        let mut encoded = Vec::with_capacity(16 + len);
        message.write(&mut encoded);
        self.bytes += encoded.len();
        self.queue.push(priority, encoded);
    }

    /// Notes a failure that LibraNet has no way to tell the application of.
    fn report(&mut self, origin: Origin, error: &Error) {
        self.counters.count(GatewayCounter::OutboundFailed);
        if !std::mem::replace(&mut self.logged, true) {
            let service = origin.protocol_id;
            tracing::warn!(service, %error, "an outbound call failed; this connection's further failures are only counted");
        }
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
        ErrorKind::BadRequest | ErrorKind::TooLarge => WireCode::BAD_REQUEST.0,
        ErrorKind::Unreachable | ErrorKind::Refused => 128,
        ErrorKind::Timeout | ErrorKind::RetriesExhausted | ErrorKind::Closed => 129,
        _ => WireCode::FAILED.0,
    }
}
