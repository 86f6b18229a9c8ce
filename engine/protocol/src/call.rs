//! A call and the ways in which it can end.

use std::net::SocketAddr;

use crate::certificate::RefusedCertificate;
use crate::wire::advisory::Advisory;
use crate::wire::message::{Body, Message};
use crate::{Content, ErrorCode, Time};

/// What a call asks of the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    /// A reply from a service.
    Request,
    /// Only a receipt: an empty reply once the service has taken the message.
    OneWay,
    /// A pong. The service and the content are ignored.
    Ping,
}

/// Everything about a call but its content.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// The caller's name for it, given back with the outcome.
    pub token: u64,
    /// Request, one-way message or ping.
    pub kind: CallKind,
    /// The id of the service, or one of the channel's [`Aliases`](crate::Aliases).
    pub service: u8,
    /// Higher is sent first and shed last.
    pub priority: u8,
    /// When it fails if there is no answer.
    pub deadline: Time,
    /// How often it may be sent in another session. With zero it executes at most once.
    pub retries: u32,
    /// It may draw on a reserve beyond `request_bytes`. That is for small messages whose refusal
    /// would make a busy node look dead.
    pub essential: bool,
    /// Which of the channel's links it takes, counted round; `None` leaves that to the balancer.
    pub link: Option<u32>,
}

/// Why a call was not taken. It gets no outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A queue is full; try again once other calls have ended.
    Full,
    /// The content exceeds [`MAX_MESSAGE`](crate::segment::MAX_MESSAGE).
    TooLarge,
    /// The channel has been closed.
    Closed,
}

/// How far a call had come when its time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No server answered the handshake.
    Connecting,
    /// The server has not acknowledged the request.
    Sending,
    /// The server has the request and has not replied.
    Running,
}

/// Why no session can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The server's clock is this many seconds ahead of ours.
    ClockSkew(i64),
    /// The server did not sign with a pinned identity.
    WrongIdentity,
    /// One end refused the other's certificate.
    Certificate(RefusedCertificate),
    /// The server accepts none of our ciphers.
    NoCipher,
    /// The key ring has no key for this channel.
    NoKey,
    /// The channel has no address.
    NoAddress,
    /// The server is at its session limit.
    Full,
    /// The server is shutting down.
    Draining,
}

/// Why a call ended without a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure<'a> {
    /// The server answered with an error. The text is the peer's and may be any bytes.
    Remote(ErrorCode, &'a [u8]),
    /// The deadline passed.
    Timeout(Stage),
    /// Its session was lost more often than its retries allow.
    RetriesExhausted,
    /// Its stream had begun, and its session was lost.
    Interrupted,
    /// The handshake was refused.
    Blocked(Obstacle),
    /// The call has metadata, a name or a stream, and the server lacks that feature.
    Unsupported,
    /// The channel was closed on this side.
    Closed,
}

/// How a call ends.
pub type Outcome<'a> = Result<Content<'a>, &'a CallError<'a>>;

/// A failed call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallError<'a> {
    /// What ended it.
    pub failure: Failure<'a>,
    /// The server that it was with by then, if any.
    pub server: Option<SocketAddr>,
    /// If this is false, no server has executed it or ever will.
    pub may_have_run: bool,
}

impl<'a> CallError<'a> {
    /// The service ran, and `why` says what is wrong with its reply.
    pub fn bad_reply(why: &'a str) -> Self {
        let failure = Failure::Remote(ErrorCode::REPLY_DROPPED, why.as_bytes());
        Self { failure, server: None, may_have_run: true }
    }

    /// The peer's text; empty unless the peer answered.
    pub fn text(&self) -> &'a [u8] {
        if let Failure::Remote(_, text) = self.failure { text } else { &[] }
    }

    /// This error with another text of the peer's, so that the two can be kept apart.
    pub fn with_text<'b>(&self, text: &'b [u8]) -> CallError<'b> {
        let failure = match self.failure {
            Failure::Remote(code, _) => Failure::Remote(code, text),
            Failure::Timeout(stage) => Failure::Timeout(stage),
            Failure::RetriesExhausted => Failure::RetriesExhausted,
            Failure::Interrupted => Failure::Interrupted,
            Failure::Blocked(obstacle) => Failure::Blocked(obstacle),
            Failure::Unsupported => Failure::Unsupported,
            Failure::Closed => Failure::Closed,
        };
        CallError { failure, server: self.server, may_have_run: self.may_have_run }
    }
}

impl Call {
    #[inline]
    pub(crate) fn message<'a>(&self, id: u64, content: Content<'a>) -> Message<'a> {
        let body = match self.kind {
            CallKind::Ping => Body::Advisory(Advisory::Ping),
            kind => Body::Request {
                one_way: kind == CallKind::OneWay,
                service: self.service,
                priority: self.priority,
                content,
            },
        };
        Message { id, body }
    }
}
