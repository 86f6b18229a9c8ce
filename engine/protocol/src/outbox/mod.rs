//! Outgoing messages: queued by priority, and kept for as long as they may have to be sent again.
//!
//! A client's outbox holds requests until they are answered. A server's holds replies until they
//! are acknowledged, which makes it the reply cache.

mod batch;
mod bulk;
mod calls;
mod context;
mod ending;
mod moving;
mod streams;

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use slab::Slab;

pub(crate) use self::batch::{Batch, Trailer};
use self::batch::{Kind, MAX_END, State};
use self::bulk::Bulk;
pub(crate) use self::calls::Pending;
use self::calls::{BOUND, Calls, SEGMENTED};
use self::context::Context;
use crate::buffer::Pool;
use crate::resources::Resources;
use crate::wire::Writer;
use crate::wire::message::{HEADER_LEN, Message};
use crate::wire::timeouts::{self, Timeout};
use crate::{Call, Content, Counter, Features, Prefetch, Refusal, Time};

/// The most unanswered calls in one session.
pub(crate) const MAX_CALLS: usize = 32_768;
/// New calls wait while the oldest undelivered one is this many ids behind. It is half the
/// server's deduplication window; the rest is room for calls that move in from a lost session.
const MAX_ID_SPAN: u64 = 1 << 17;

/// A client with nothing under way closes its first batch at this size. The server then works on
/// that one while the client fills the next, and from there on the two ends take turns on each.
const LEAD_BYTES: usize = 10 << 10;

/// Essential calls may go this far over `request_bytes`.
const RESERVE: usize = 16 << 20;

/// A batch in an outbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BatchId(u32);

impl Index<BatchId> for Slab<Batch> {
    type Output = Batch;

    #[inline(always)]
    fn index(&self, handle: BatchId) -> &Batch {
        &self[handle.0 as usize]
    }
}

impl IndexMut<BatchId> for Slab<Batch> {
    #[inline(always)]
    fn index_mut(&mut self, handle: BatchId) -> &mut Batch {
        &mut self[handle.0 as usize]
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Holds {
    #[default]
    Requests,
    Replies,
}

#[derive(Default)]
pub(crate) struct Outbox {
    holds: Holds,
    batches: Slab<Batch>,
    /// Highest priority first, but for lost batches, which go to the front.
    queue: VecDeque<BatchId>,
    /// Made for the first segment or chunk.
    bulk: Option<Box<Bulk>>,
    /// Made for the first call that needs it.
    context: Option<Box<Context>>,
    calls: Calls,
    bytes: usize,
    /// The size of the last batch sent, as a guess at that of the next.
    last_len: usize,
    /// No undelivered request has a lower id.
    settled: u64,
    /// How many more batches may be sealed before `settled` is worked out again.
    settled_for: usize,
}

impl Outbox {
    pub fn for_replies() -> Self {
        Self { holds: Holds::Replies, ..Self::default() }
    }

    pub fn calls(&self) -> usize {
        self.calls.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_queued(&self) -> bool {
        if let Some(next) = self.while_declaring() {
            return next.is_some();
        }
        !self.queue.is_empty() || self.bulk.as_ref().is_some_and(|bulk| bulk.has_queued())
    }

    pub fn awaits(&self, id: u64) -> bool {
        self.calls.contains(id)
    }

    /// When [`Outbox::expire`] has work.
    pub fn expires_at(&self) -> Time {
        self.calls.scan_at()
    }

    #[inline]
    pub fn batch(&mut self, handle: BatchId) -> &mut Batch {
        &mut self.batches[handle]
    }

    #[inline]
    pub fn prefetch<P: Prefetch>(&self) {
        P::behind(&self.queue, 1);
        self.batches.get(0).into_iter().for_each(P::value);
    }

    #[inline]
    pub fn prefetch_batch<P: Prefetch>(&self, handle: BatchId) {
        let envelope = self.batches[handle].envelope();
        P::value(&envelope[..envelope.len().min(2048)]);
    }

    /// Queues a batch entry of `len` bytes, which `write` fills.
    #[inline(always)]
    pub fn append(
        &mut self,
        id: u64,
        priority: u8,
        len: usize,
        resources: &mut Resources,
        write: impl FnOnce(&mut [u8]),
    ) -> (BatchId, &mut Batch) {
        let open =
            self.queue.back().copied().filter(|&back| self.batches[back].has_room(priority, len));
        let handle = open.unwrap_or_else(|| self.make_room(priority, len, resources));
        let batch = self.batch(handle);
        batch.append(id, len, write);
        (handle, batch)
    }

    #[inline(always)]
    pub fn push(
        &mut self,
        message: &Message<'_>,
        priority: u8,
        resources: &mut Resources,
    ) -> (BatchId, &mut Batch) {
        self.append(
            message.id,
            priority,
            message.entry_len(),
            resources,
            #[inline(always)]
            |entry| message.write_entry(&mut Writer::new(entry)),
        )
    }

    #[inline(never)]
    fn make_room(&mut self, priority: u8, len: usize, resources: &mut Resources) -> BatchId {
        let ahead = self.queue.iter().rposition(|&at| self.batches[at].priority >= priority);
        if let Some(handle) = ahead.map(|index| self.queue[index]) {
            let batch = &mut self.batches[handle];
            if batch.takes(priority, len) {
                if !batch.has_room(priority, len) {
                    self.bytes -= batch.capacity();
                    batch.grow(len, pool(self.holds, resources));
                    self.bytes += batch.capacity();
                }
                return handle;
            }
        }
        // A guess that is too large wastes memory, so it is trusted only while little is held.
        let guess = if self.batches.len() < 4 { self.last_len } else { 0 };
        let expected = guess.max(HEADER_LEN + len);
        let leads = self.holds == Holds::Requests && self.batches.is_empty();
        let limit = resources.settings.batch_bytes.min(if leads { LEAD_BYTES } else { MAX_END });
        let batch = Batch::new(priority, expected, limit, pool(self.holds, resources));
        self.bytes += batch.capacity();
        let handle = BatchId(self.batches.insert(batch) as u32);
        self.queue.insert(ahead.map_or(0, |index| index + 1), handle);
        handle
    }

    /// Queues an advisory that must arrive, ahead of all calls.
    pub fn push_control(&mut self, message: &Message<'_>, resources: &mut Resources) -> BatchId {
        let len = message.entry_len();
        let open = self.queue.front().copied().filter(|&at| self.batches[at].takes_control(len));
        let handle = open.unwrap_or_else(|| {
            let batch = Batch::for_control(len, pool(self.holds, resources));
            self.bytes += batch.capacity();
            *self.queue.push_front_mut(BatchId(self.batches.insert(batch) as u32))
        });
        let batch = self.batch(handle);
        // Its id is no request's, and must not hold `settled` back.
        batch.append(u64::MAX, len, |entry| message.write_entry(&mut Writer::new(entry)));
        handle
    }

    /// How many batches of such advisories are unacknowledged.
    pub fn control_batches(&self) -> usize {
        self.batches.iter().filter(|(_, batch)| batch.kind == Kind::Control).count()
    }

    /// Queues a call, or pushes back.
    #[inline]
    pub fn call(
        &mut self,
        call: &Call,
        content: Content<'_>,
        resources: &mut Resources,
    ) -> Result<(), Refusal> {
        let pending = Pending::of(call, self.admit(call, resources)?, content.encoding);
        self.adopt(pending, &call.message(pending.id, content), call.priority, resources);
        Ok(())
    }

    /// The id for a new call, if there is room for one.
    #[inline(always)]
    fn admit(&mut self, call: &Call, resources: &mut Resources) -> Result<u64, Refusal> {
        let too_far = |outbox: &Self| outbox.calls.next_id() - outbox.settled >= MAX_ID_SPAN;
        if too_far(self) {
            self.settle();
        }
        let lent = resources.requests.lent();
        let limit = resources.settings.limits.request_bytes;
        let no_memory = lent > limit && !(call.essential && lent - limit < RESERVE);
        if self.calls.len() >= MAX_CALLS || no_memory || too_far(self) {
            resources.counters.count(Counter::CallsRefused);
            return Err(Refusal::Full);
        }
        Ok(self.calls.free_id())
    }

    #[inline(always)]
    fn adopt(
        &mut self,
        call: Pending,
        message: &Message<'_>,
        priority: u8,
        resources: &mut Resources,
    ) {
        if call.needs != Features::NONE {
            self.note_context(call.service);
        }
        let (handle, batch) = self.push(message, priority, resources);
        batch.add_call(call.deadline);
        self.calls.insert(Pending { id: message.id, batch: handle.0, ..call });
    }

    pub fn pending(&mut self, id: u64) -> Option<Pending> {
        self.calls.get_mut(id).copied()
    }

    /// The id that the next call will get.
    #[inline]
    pub fn next_id(&mut self) -> u64 {
        self.calls.free_id()
    }

    /// Ends the call `id`.
    #[inline]
    pub fn answered(&mut self, id: u64, resources: &mut Resources) -> Option<Pending> {
        let call = self.calls.remove(id)?;
        self.let_go(&call, resources);
        Some(call)
    }

    /// Frees what is kept for sending `call` again.
    #[inline(always)]
    fn let_go(&mut self, call: &Pending, resources: &mut Resources) {
        match call.batch {
            BOUND => {}
            SEGMENTED => self.end_segments(call.id, resources),
            handle => {
                let batch = self.batch(BatchId(handle));
                batch.calls -= 1;
                if batch.calls == 0 && batch.place == State::Delivered {
                    self.release(BatchId(handle), resources);
                }
            }
        }
    }

    /// The next batch to send, rid of calls that have ended.
    pub fn pop(&mut self, resources: &mut Resources) -> Option<BatchId> {
        if let Some(next) = self.while_declaring() {
            return self.queue.remove(next?);
        }
        loop {
            let segment = if self.bulk.is_some() { self.pop_bulk() } else { None };
            let handle = segment.or_else(|| self.queue.pop_front())?;
            let batch = &mut self.batches[handle];
            if batch.kind == Kind::Segment {
                if self.wants_segment(handle, resources) {
                    return Some(handle);
                }
                continue;
            }
            if self.holds == Holds::Requests
                && batch.calls < batch.messages
                && batch.kind.has_calls()
            {
                batch.retain(|id| self.calls.contains(id));
            }
            if batch.messages > 0 {
                if batch.kind == Kind::Calls {
                    self.last_len = batch.end;
                }
                return Some(handle);
            }
            self.release(handle, resources);
        }
    }

    /// Writes the times that a batch's calls have left into `runs`, unless all have the `usual` one.
    #[inline]
    pub fn timeouts(&mut self, now: Time, handle: BatchId, usual: Timeout, runs: &mut Vec<u8>) {
        let batch = &self.batches[handle];
        if !batch.kind.has_calls() {
            return;
        }
        if batch.timeouts_len == 0 {
            match Timeout::between(now, batch.deadline) {
                timeout if timeout == usual => return,
                timeout => timeouts::push(runs, timeout, batch.messages as u16),
            }
        } else {
            for message in batch.messages() {
                let deadline = self.calls.get_mut(message.id).map_or(now, |call| call.deadline);
                timeouts::push(runs, Timeout::between(now, deadline), 1);
            }
            if runs[2..] == usual.0.to_be_bytes() {
                return runs.clear();
            }
        }
        timeouts::finish(runs);
    }

    /// The id for the next batch's header. Finding it takes a pass over the batches, so it is
    /// reused for long enough to pay for the pass; an old value is merely lower than it could be.
    pub fn settled(&mut self) -> u64 {
        match self.settled_for.checked_sub(1) {
            Some(left) => self.settled_for = left,
            None if self.holds == Holds::Requests => self.settle(),
            None => {}
        }
        self.settled
    }

    fn settle(&mut self) {
        let undelivered = self.batches.iter().filter(|(_, batch)| batch.place != State::Delivered);
        self.settled =
            undelivered.map(|(_, batch)| batch.lowest_id).fold(self.calls.next_id(), u64::min);
        self.settled_for = self.batches.capacity() / 8;
    }

    pub fn delivered(&mut self, handle: BatchId, resources: &mut Resources) {
        if let Some(context) = &mut self.context {
            context.undelivered.retain(|&other| other != handle);
        }
        let batch = self.batch(handle);
        batch.place = State::Delivered;
        if batch.calls == 0 {
            self.release(handle, resources);
        }
    }

    /// Queues a batch again, to go under a new sequence.
    pub fn lost(&mut self, handle: BatchId) {
        let batch = self.batch(handle);
        batch.unseal();
        batch.place = State::Queued;
        self.queue.push_front(handle);
    }

    /// Gives back the tables of an outbox that holds nothing. Streams go on counting its batches.
    pub fn trim(&mut self, has_streams: bool) {
        if self.batches.is_empty() {
            self.batches = Slab::new();
            self.queue = VecDeque::new();
            self.bulk.take_if(|_| !has_streams);
            self.last_len = 0;
            self.calls.trim();
        }
    }

    fn release(&mut self, handle: BatchId, resources: &mut Resources) {
        let batch = self.batches.remove(handle.0 as usize);
        self.bytes -= batch.capacity();
        if batch.kind == Kind::Chunks {
            self.chunks().bytes -= batch.capacity();
        }
        batch.release(pool(self.holds, resources));
    }
}

fn pool(holds: Holds, resources: &mut Resources) -> &mut Pool {
    match holds {
        Holds::Requests => &mut resources.requests,
        Holds::Replies => &mut resources.replies,
    }
}
