//! The application on each simulated node: four services that echo or fail.

use std::collections::VecDeque;
use std::time::Duration;

use super::audit::Audit;
use super::streaming::Streams;
use crate::segment::{Cutting, Pieces, Segments};
use crate::{
    Content, Encoding, Endpoint, ErrorCode, Handler, MAX_UNSEGMENTED, Outcome, Reply, Request,
    StreamEvent, StreamId, StreamOwner, Ticket, Time,
};

pub const ECHO: u8 = 0;
/// Echoes after [`Backlog::delay`].
pub const SLOW: u8 = 1;
/// A request for [`SLOW`] of this length takes a hundred times as long.
pub const SLOW_ROUTE: usize = 11;
pub const FAILING: u8 = 2;
/// Echoes a stream, which has as many chunks as its request has bytes.
pub const STREAMING: u8 = 3;
/// The services' names, by id. Every client has made aliases of them in this order.
pub const NAMES: [&str; 4] = ["echo", "slow", "failing", "streaming"];

#[derive(Default)]
pub struct Backlog {
    pub delay: Duration,
    /// How many of its requests it was told that nobody waits for.
    pub cancelled: usize,
    /// If set, every request is refused with it.
    pub refusal: Option<ErrorCode>,
    /// If set, [`SLOW`] answers with this pair as its metadata, as an HTTP or gRPC server would.
    pub status: Option<(&'static str, &'static str)>,
    pub executed: usize,
    /// How many requests have come in parts.
    pub in_parts: usize,
    /// The capacity of the buffer that the last large message came in.
    pub room: usize,
    pub streams: Streams,
    waiting: VecDeque<(Time, Ticket, Vec<u8>)>,
}

impl Backlog {
    pub fn next(&self) -> Time {
        if self.streams.is_due() {
            return Time::default();
        }
        self.waiting.front().map_or(Time::NEVER, |entry| entry.0)
    }

    pub fn answer_due(&mut self, now: Time, endpoint: &mut Endpoint) {
        self.streams.pump(now, endpoint);
        while let Some((_, ticket, bytes)) = self.waiting.pop_front_if(|entry| entry.0 <= now) {
            match endpoint.resume(ticket) {
                Some(reply) if let Some(status) = self.status => send_status(reply, status),
                Some(reply) if bytes.len() > MAX_UNSEGMENTED => send_large(reply, &bytes),
                Some(reply) => {
                    reply.send_with(bytes.len(), |content| content.copy_from_slice(&bytes))
                }
                None => {}
            }
        }
    }
}

fn send_status(reply: Reply<'_>, (name, value): (&str, &str)) {
    let pair =
        [&[name.len() as u8], name.as_bytes(), &[0, value.len() as u8], value.as_bytes()].concat();
    let bytes = [&[0, pair.len() as u8], &pair[..]].concat();
    reply.send(Content { bytes: &bytes, encoding: Encoding::new(true, false) });
}

/// Replies of odd length go in parts if they can.
fn send_large(reply: Reply<'_>, bytes: &[u8]) {
    if reply.takes_parts() && bytes.len() % 2 == 1 {
        return reply.send_parts(bytes.into());
    }
    reply.send_segments(Segments::cut(bytes.into(), Cutting::Plain));
}

pub struct App<'a> {
    pub now: Time,
    pub audit: &'a mut Audit,
    pub backlog: &'a mut Backlog,
}

impl Handler for App<'_> {
    fn request(&mut self, request: Request<'_>, reply: Reply<'_>) {
        if let Some(code) = self.backlog.refusal {
            return reply.fail(code, "on purpose");
        }
        self.backlog.executed += 1;
        self.audit.executed(reply.session(), request.content.bytes, request.deadline);
        self.audit.reached(&request);
        match request.service {
            ECHO if request.content.bytes.len() > MAX_UNSEGMENTED => {
                send_large(reply, request.content.bytes)
            }
            ECHO => reply.send(request.content),
            SLOW => {
                let bytes = request.content.bytes;
                let factor = if bytes.len() == SLOW_ROUTE { 100 } else { 1 };
                let due = self.now + self.backlog.delay * factor;
                let place = self.backlog.waiting.partition_point(|entry| entry.0 <= due);
                self.backlog.waiting.insert(place, (due, reply.defer(), bytes.to_vec()));
            }
            STREAMING => {
                let bytes = request.content.bytes;
                let token = u64::from_be_bytes(*bytes.first_chunk().unwrap());
                self.backlog.streams.begin(StreamOwner::Request(reply.defer()), token, bytes.len());
            }
            _ => reply.fail(ErrorCode::FAILED, "on purpose"),
        }
    }

    fn large_request(
        &mut self,
        request: Request<'_>,
        pieces: Pieces,
        reply: Reply<'_>,
    ) -> Option<Vec<u8>> {
        assert!(
            reply.takes_parts() || !pieces.is_whole(),
            "parts went to a server that lacks them"
        );
        self.backlog.in_parts += usize::from(pieces.is_whole());
        let encoding = pieces.encoding();
        let bytes = pieces.join().unwrap();
        self.backlog.room = bytes.capacity();
        self.request(Request { content: Content { bytes: &bytes, encoding }, ..request }, reply);
        Some(bytes)
    }

    fn large_outcome(&mut self, token: u64, pieces: Pieces) -> Option<Vec<u8>> {
        let encoding = pieces.encoding();
        let bytes = pieces.join().unwrap();
        self.backlog.room = bytes.capacity();
        self.outcome(token, Ok(Content { bytes: &bytes, encoding }));
        Some(bytes)
    }

    fn cancelled(&mut self, ticket: Ticket) {
        self.backlog.cancelled += 1;
        self.backlog.streams.on_cancelled(ticket);
    }

    fn stream(&mut self, owner: StreamOwner, id: StreamId, event: StreamEvent<'_>) {
        self.backlog.streams.on_event(owner, id, event);
    }

    fn outcome(&mut self, token: u64, outcome: Outcome<'_>) {
        self.backlog.streams.on_outcome(token, outcome.is_ok());
        self.audit.outcome(self.now, token, outcome);
    }
}
