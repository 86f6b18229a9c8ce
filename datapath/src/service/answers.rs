//! What other threads send back to a worker for its deferred requests.

use crossbeam_queue::SegQueue;
use wsmp_protocol::segment::Segments;
use wsmp_protocol::{Content, Endpoint, ErrorCode, Ticket};

use super::Letter;
use crate::Waker;
use crate::helpers::Room;

pub(super) enum Answer {
    Content {
        ticket: Ticket,
        bytes: Vec<u8>,
        compressed: bool,
    },
    /// Each with the length of its content. The contents lie end to end.
    Several(Vec<(Ticket, usize)>, Vec<u8>),
    Segments(Ticket, Segments, Room),
    Error(Ticket, ErrorCode, String),
    /// Not an answer yet: a large request, joined, or what was wrong with it.
    Joined(Ticket, Result<Box<Letter>, String>),
}

impl Answer {
    /// Returns a large request, which is its dispatcher's to serve.
    #[inline]
    pub fn give(self, endpoint: &mut Endpoint) -> Option<(Ticket, Result<Box<Letter>, String>)> {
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
            Self::Segments(ticket, segments, _room) => {
                endpoint.resume(ticket)?.send_segments(segments)
            }
            Self::Error(ticket, ErrorCode::REPLY_DROPPED, why) => {
                endpoint.resume(ticket)?.withhold(&why)
            }
            Self::Error(ticket, code, text) => endpoint.resume(ticket)?.fail(code, &text),
            Self::Joined(ticket, letter) => return Some((ticket, letter)),
        }
        None
    }
}

/// There is at most one for each deferred request, and `limits.running` bounds those.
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
