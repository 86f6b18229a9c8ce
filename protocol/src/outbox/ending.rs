//! The ways in which calls leave an outbox without an answer.

use super::batch::Place;
use super::bulk::SEGMENTED;
use super::calls::{Calls, Pending};
use super::{BatchId, Outbox, pool};
use crate::resources::Resources;
use crate::wire::message::Message;
use crate::{Counter, Failure, Stage, Time};

impl Outbox {
    /// Fails the calls whose deadline has passed. `unsent` is the failure of those never sent.
    pub fn expire(&mut self, now: Time, unsent: Failure<'static>, resources: &mut Resources) {
        if now >= self.expires_at() {
            for call in self.take_calls(now, |call| call.deadline <= now) {
                resources.fail(call.token, self.stage(&call).map_or(unsent, Failure::Timeout));
                self.forget(&call, resources);
            }
            self.sweep_batches(resources);
        }
    }

    /// Ends, with no outcome, the calls whose token `cancelled` names.
    pub fn cancel(
        &mut self,
        now: Time,
        resources: &mut Resources,
        mut cancelled: impl FnMut(u64) -> bool,
    ) {
        for call in self.take_calls(now, |call| cancelled(call.token)) {
            self.forget(&call, resources);
        }
        self.sweep_batches(resources);
    }

    fn take_calls(&mut self, now: Time, mut ends: impl FnMut(&Pending) -> bool) -> Vec<Pending> {
        let mut ended = Vec::new();
        self.calls.sweep(now, |call| ends(call).then(|| ended.push(*call)).is_some());
        ended
    }

    /// How far `call` has come, if it has been sent at all.
    fn stage(&self, call: &Pending) -> Option<Stage> {
        let handles = match &self.bulk {
            Some(bulk) if call.batch == SEGMENTED => bulk.batches_of(call.id),
            _ => &[BatchId(call.batch)],
        };
        let batches = || handles.iter().map(|handle| &self.batches[handle.0 as usize]);
        if batches().all(|batch| batch.place == Place::Delivered) {
            return Some(Stage::Running);
        }
        (call.sent_earlier || batches().any(|batch| batch.sent_before)).then_some(Stage::Sending)
    }

    fn forget(&mut self, call: &Pending, resources: &mut Resources) {
        match call.batch {
            SEGMENTED => self.end_segments(call.id, resources),
            batch => {
                let batch = self.batch(BatchId(batch));
                batch.calls -= 1;
                batch.stale = true;
            }
        }
    }

    /// Frees the batches that have no call left, unless they are in flight.
    fn sweep_batches(&mut self, resources: &mut Resources) {
        for queue in self.bulk.iter_mut().map(|bulk| &mut bulk.queue).chain([&mut self.queue]) {
            queue.retain(|handle| self.batches[handle.0 as usize].calls > 0);
        }
        for handle in (0..self.batches.capacity() as u32).map(BatchId) {
            let batch = self.batches.get(handle.0 as usize);
            if batch.is_some_and(|batch| batch.calls == 0 && batch.place != Place::InFlight) {
                self.release(handle, resources);
            }
        }
    }

    /// Moves every unanswered call to `other`, under new ids. One that was sent costs a retry.
    pub fn move_into(mut self, other: &mut Self, resources: &mut Resources) {
        self.move_bulk(other, resources);
        let mut batches: Vec<_> = self.batches.drain().collect();
        batches.sort_by_key(|batch| batch.lowest_id);
        for mut batch in batches {
            batch.unseal();
            for Message { id, body } in batch.messages() {
                if charge(&mut self.calls, id, batch.sent_before, resources)
                    && let Some(call) = self.calls.remove(id)
                {
                    resources.counters.count(Counter::CallsMoved);
                    let message = Message { id: other.calls.free_id(), body };
                    let sent_earlier = call.sent_earlier || batch.sent_before;
                    other.adopt(
                        Pending { sent_earlier, ..call },
                        &message,
                        batch.priority,
                        resources,
                    );
                }
            }
            batch.release(&mut resources.requests);
        }
    }

    /// Fails every call and frees every batch.
    pub fn discard(mut self, failure: Failure<'static>, resources: &mut Resources) {
        self.calls.sweep(Time::NEVER, |call| {
            // `Blocked` promises that the request was not executed.
            let unsure = call.sent_earlier && matches!(failure, Failure::Blocked(_));
            resources.fail(call.token, if unsure { Failure::RetriesExhausted } else { failure });
            true
        });
        self.batches.drain().for_each(|batch| batch.release(pool(self.holds, resources)));
    }
}

/// Whether call `id` may go to another session. Sending it `again` takes a retry, and fails it if
/// none is left.
pub(super) fn charge(calls: &mut Calls, id: u64, again: bool, resources: &mut Resources) -> bool {
    let Some(call) = calls.get_mut(id) else { return false };
    match call.retries.checked_sub(again.into()) {
        Some(left) => call.retries = left,
        None => {
            resources.fail(call.token, Failure::RetriesExhausted);
            calls.remove(id);
            return false;
        }
    }
    true
}
