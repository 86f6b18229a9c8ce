//! Streams: calls whose request or reply goes on as a sequence of chunks.
//!
//! A stream begins as an ordinary request. Until its server has sent a chunk or some credit, it can be
//! refused, moved and repeated as any call can. From then on it is bound to its session. Chunks are
//! delivered as all messages are, and this module adds their order and the reader's credit.

mod inflow;

use std::collections::VecDeque;

pub(crate) use self::inflow::{Arrival, INITIAL_WINDOW, Inflow};
use crate::resources::Resources;
use crate::{Chunk, SessionId, Ticket};

/// Names a stream, for [`Endpoint::stream`](crate::Endpoint::stream).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId {
    pub(crate) session: SessionId,
    pub(crate) id: u64,
}

/// What an application knows one end of a stream by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamOwner {
    /// The token of the call that opened it.
    Call(u64),
    /// The ticket of that call's request.
    Request(Ticket),
}

/// What happens to a stream. Its end is its call's outcome, or its request's cancellation.
#[derive(Clone, Copy, Debug)]
pub enum StreamEvent<'a> {
    /// The next chunk. The peer sends more only as their weight is [released](crate::Stream::release).
    Chunk(Chunk<'a>),
    /// A client's stream has begun, or a write that was refused may succeed now.
    Writable,
}

pub(crate) struct State {
    pub priority: u8,
    /// The offset of the next chunk to send, and the peer's credit.
    pub sent: u64,
    pub credit: u64,
    /// Our last chunk has been written.
    pub is_closed: bool,
    /// It is in [`Streams::crowded_out`].
    pub is_crowded_out: bool,
    pub inflow: Inflow,
}

/// A session's streams that have begun.
#[derive(Default)]
pub(crate) struct Streams {
    pub by_id: std::collections::HashMap<u64, State, foldhash::fast::FixedState>,
    /// Those that wait for room in the outbox, in the order in which they came.
    pub crowded_out: VecDeque<u64>,
}

impl Streams {
    pub fn insert(
        &mut self,
        id: u64,
        (priority, credit): (u8, u64),
        inflow: Inflow,
        resources: &mut Resources,
    ) {
        resources.streams += 1;
        resources.counters.count(crate::Counter::Streams);
        self.by_id.insert(
            id,
            State { priority, sent: 0, credit, is_closed: false, is_crowded_out: false, inflow },
        );
    }

    /// Returns whether it had sent any chunk.
    pub fn remove(&mut self, id: u64, resources: &mut Resources) -> bool {
        let Some(stream) = self.by_id.remove(&id) else { return false };
        resources.streams -= 1;
        resources.stream_bytes -= stream.inflow.growth();
        if stream.is_crowded_out {
            self.crowded_out.retain(|&other| other != id);
        }
        stream.sent > 0
    }

    pub fn discard(self, resources: &mut Resources) {
        resources.streams -= self.by_id.len();
        resources.stream_bytes -=
            self.by_id.values().map(|stream| stream.inflow.growth()).sum::<usize>();
    }
}
