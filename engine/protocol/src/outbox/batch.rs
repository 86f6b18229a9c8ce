//! A batch of outgoing messages, from its first message until nobody needs it again.

use super::Holds;
use crate::buffer::{Buffer, Pool, TRAILER};
use crate::copy::copy;
use crate::crypto::aead::TAG_LEN;
use crate::crypto::traffic::TrafficKey;
use crate::segment::SegmentBuffer;
use crate::wire::Writer;
use crate::wire::frame::{EnvelopeId, MAX_ENVELOPE};
use crate::wire::message::{
    self, Division, ENTRY_HEADER_LEN, HEADER_LEN, MAX_UNSEGMENTED, Message, Messages, SegmentOf,
};
use crate::wire::timeouts::RUN_LEN;
use crate::{Encoding, Time};

/// Where the messages must end.
pub(super) const MAX_END: usize = MAX_ENVELOPE - TRAILER;
/// A batch of several advisories stays within this, and so within a buffer of 1 KiB and one frame.
const CONTROL_BYTES: usize = 1024 - TRAILER;
const _: () = assert!(HEADER_LEN + ENTRY_HEADER_LEN + 2 + MAX_UNSEGMENTED <= MAX_END);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Queued,
    InFlight,
    /// Acknowledged, and kept because a new session would need its unanswered requests.
    Delivered,
}

/// What a batch is made of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Whole requests or replies.
    Calls,
    /// One segment of one.
    Segment,
    /// Advisories that must arrive.
    Control,
    /// Chunks of streams.
    Chunks,
}

impl Kind {
    /// If not, it is kept just until it is acknowledged, and is of no use in another session.
    #[inline]
    pub fn has_calls(self) -> bool {
        matches!(self, Self::Calls | Self::Segment)
    }
}

/// Messages are written here once and sealed in place. A lost frame is sent again from this
/// ciphertext; to send under another sequence, the batch is first opened with the key that sealed
/// it. So the same nonce is never used to encrypt twice.
pub(crate) struct Batch {
    buffer: Buffer,
    seal: Option<Seal>,
    /// Where the messages end.
    pub(super) end: usize,
    /// No message is added that would end beyond this, unless it is the first.
    limit: usize,
    pub priority: u8,
    pub(super) place: State,
    pub sent_before: bool,
    pub(super) kind: Kind,
    /// It holds a message that must not arrive any more.
    pub stale: bool,
    pub(super) lowest_id: u64,
    pub(super) messages: u32,
    /// How many of the messages are calls that still await their answer.
    pub(super) calls: u32,
    /// The deadline of its last call.
    pub(super) deadline: Time,
    /// The room that its calls' times may need beyond [`TRAILER`]. It is zero while all have the
    /// same deadline.
    pub(super) timeouts_len: usize,
}

/// What sealing puts behind the messages.
pub(crate) struct Trailer<'a> {
    pub ack: Message<'a>,
    pub timeouts: &'a [u8],
}

#[derive(Clone)]
struct Seal {
    key: TrafficKey,
    id: EnvelopeId,
    len: usize,
}

impl Batch {
    pub(super) fn new(priority: u8, expected: usize, limit: usize, pool: &mut Pool) -> Self {
        Self::around(pool.take(expected + TRAILER), priority, limit)
    }

    /// For advisories, of which the first has `len` bytes.
    pub(super) fn for_control(len: usize, pool: &mut Pool) -> Self {
        let expected = CONTROL_BYTES.max(HEADER_LEN + len);
        Self { kind: Kind::Control, ..Self::new(u8::MAX, expected, 0, pool) }
    }

    /// Whether an advisory of `len` bytes can join others here.
    pub(super) fn takes_control(&self, len: usize) -> bool {
        self.kind == Kind::Control && !self.sent_before && self.end + len <= CONTROL_BYTES
    }

    /// Whether it is of no more use, unless it is in flight.
    pub(super) fn is_spent(&self, holds: Holds) -> bool {
        match holds {
            Holds::Requests => self.calls == 0 && self.kind.has_calls(),
            Holds::Replies => self.stale || self.messages == 0,
        }
    }

    pub(super) fn of_segment(
        SegmentBuffer { mut buffer, end }: SegmentBuffer,
        id: u64,
        (of, form): (SegmentOf, (Division, Encoding)),
        priority: u8,
        pool: &mut Pool,
    ) -> Self {
        pool.adopt(&buffer);
        let header = of.header(end - HEADER_LEN, id, form);
        buffer[HEADER_LEN..SegmentBuffer::START].copy_from_slice(&header);
        let empty = Self::around(buffer, priority, 0);
        Self { end, kind: Kind::Segment, lowest_id: id, messages: 1, ..empty }
    }

    /// A copy in a buffer of its own, opened.
    pub(super) fn duplicate(&self, pool: &mut Pool) -> Self {
        let mut buffer = pool.take(self.buffer.len());
        copy(&mut buffer, &self.buffer);
        let mut duplicate = Self { buffer, seal: self.seal.clone(), ..*self };
        duplicate.unseal();
        duplicate
    }

    /// A segment's batch as if it had never been sent, under another id.
    pub(super) fn renumbered(mut self, id: u64) -> Self {
        self.unseal();
        self.buffer[..HEADER_LEN + ENTRY_HEADER_LEN][HEADER_LEN + 3..]
            .copy_from_slice(&id.to_be_bytes());
        Self { place: State::Queued, sent_before: false, lowest_id: id, calls: 0, ..self }
    }

    #[inline]
    fn around(buffer: Buffer, priority: u8, limit: usize) -> Self {
        Self {
            buffer,
            kind: Kind::Calls,
            stale: false,
            seal: None,
            end: HEADER_LEN,
            limit,
            priority,
            place: State::Queued,
            sent_before: false,
            lowest_id: u64::MAX,
            messages: 0,
            calls: 0,
            deadline: Time::NEVER,
            timeouts_len: 0,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn release(self, pool: &mut Pool) {
        pool.give(self.buffer);
    }

    /// Whether an entry of `len` bytes belongs here, even if the buffer must grow for it.
    #[inline(always)]
    pub(super) fn takes(&self, priority: u8, len: usize) -> bool {
        self.priority == priority
            && !self.sent_before
            && self.end + self.timeouts_len + len <= self.limit
    }

    #[inline(always)]
    pub(super) fn has_room(&self, priority: u8, len: usize) -> bool {
        self.takes(priority, len)
            && self.end + self.timeouts_len + len + TRAILER <= self.buffer.len()
    }

    pub(super) fn grow(&mut self, len: usize, pool: &mut Pool) {
        let mut larger = pool.take(self.end + self.timeouts_len + len + TRAILER);
        copy(&mut larger[..self.end], &self.buffer[..self.end]);
        pool.give(std::mem::replace(&mut self.buffer, larger));
    }

    /// Has `write` fill the next `len` bytes. If it panics, the batch is as it was.
    #[inline(always)]
    pub(super) fn append(&mut self, id: u64, len: usize, write: impl FnOnce(&mut [u8])) {
        write(&mut self.buffer[self.end..self.end + len]);
        self.end += len;
        self.messages += 1;
        self.lowest_id = self.lowest_id.min(id);
    }

    /// Counts the message that was appended last as a call.
    #[inline(always)]
    pub(super) fn add_call(&mut self, deadline: Time) {
        if std::mem::replace(&mut self.deadline, deadline) != deadline && self.messages > 1 {
            self.timeouts_len += RUN_LEN;
        }
        self.calls += 1;
    }

    pub(super) fn messages(&self) -> impl Iterator<Item = Message<'_>> {
        Messages::entries(&self.buffer[HEADER_LEN..self.end]).flatten()
    }

    /// Closes up the batch over the messages whose id `keep` rejects.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(u64) -> bool) {
        let mut read = HEADER_LEN;
        let mut write = HEADER_LEN;
        self.messages = 0;
        self.stale = false;
        while let Some(Some(message)) = Messages::entries(&self.buffer[read..self.end]).next() {
            let id = message.id;
            let len = message.entry_len();
            if keep(id) {
                self.buffer.copy_within(read..read + len, write);
                write += len;
                self.messages += 1;
            }
            read += len;
        }
        self.end = write;
    }

    /// The length of the envelope that [`Batch::seal`] makes.
    pub fn sealed_len(&self, Trailer { ack, timeouts }: &Trailer<'_>) -> usize {
        self.end + ack.entry_len() + timeouts.len() + TAG_LEN
    }

    pub fn seal(&mut self, key: &TrafficKey, id: EnvelopeId, settled: u64, trailer: &Trailer<'_>) {
        let len = self.sealed_len(trailer);
        let timed = !trailer.timeouts.is_empty();
        message::write_batch_header(&mut Writer::new(&mut self.buffer), settled, timed);
        trailer.ack.write_entry(&mut Writer::new(&mut self.buffer[self.end..]));
        if timed {
            self.buffer[..len - TAG_LEN][self.end + trailer.ack.entry_len()..]
                .copy_from_slice(trailer.timeouts);
        }
        key.seal(id, &mut self.buffer[..len]);
        self.seal = Some(Seal { key: key.clone(), id, len });
        self.place = State::InFlight;
        self.sent_before = true;
    }

    /// The ciphertext and tag; empty unless sealed.
    pub fn envelope(&self) -> &[u8] {
        &self.buffer[..self.seal.as_ref().map_or(0, |seal| seal.len)]
    }

    pub(super) fn unseal(&mut self) {
        if let Some(Seal { key, id, len }) = self.seal.take() {
            key.open(id, &mut self.buffer[..len]).expect("our own envelope is authentic");
        }
    }
}
