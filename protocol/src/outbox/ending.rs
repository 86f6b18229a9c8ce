//! The ways in which calls leave an outbox without an answer.

use super::bulk::SEGMENTED;
use super::calls::Pending;
use super::parcel::Place;
use super::{Handle, Outbox, charge, pool};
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
            self.sweep_parcels(resources);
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
        self.sweep_parcels(resources);
    }

    fn take_calls(&mut self, now: Time, mut ends: impl FnMut(&Pending) -> bool) -> Vec<Pending> {
        let mut ended = Vec::new();
        self.calls.sweep(now, |call| ends(call).then(|| ended.push(*call)).is_some());
        ended
    }

    /// How far `call` has come, if it has been sent at all.
    fn stage(&self, call: &Pending) -> Option<Stage> {
        let handles = match &self.bulk {
            Some(bulk) if call.parcel == SEGMENTED => bulk.parcels_of(call.id),
            _ => &[Handle(call.parcel)],
        };
        let parcels = || handles.iter().map(|handle| &self.parcels[handle.0 as usize]);
        if parcels().all(|parcel| parcel.place == Place::Delivered) {
            return Some(Stage::Running);
        }
        (call.sent_earlier || parcels().any(|parcel| parcel.sent_before)).then_some(Stage::Sending)
    }

    fn forget(&mut self, call: &Pending, resources: &mut Resources) {
        match call.parcel {
            SEGMENTED => self.end_segments(call.id, resources),
            parcel => self.parcel(Handle(parcel)).calls -= 1,
        }
    }

    /// Frees the parcels that have no call left, unless they are in flight.
    fn sweep_parcels(&mut self, resources: &mut Resources) {
        for queue in self.bulk.iter_mut().map(|bulk| &mut bulk.queue).chain([&mut self.queue]) {
            queue.retain(|handle| self.parcels[handle.0 as usize].calls > 0);
        }
        for handle in (0..self.parcels.capacity() as u32).map(Handle) {
            let parcel = self.parcels.get(handle.0 as usize);
            if parcel.is_some_and(|parcel| parcel.calls == 0 && parcel.place != Place::Flying) {
                self.release(handle, resources);
            }
        }
    }

    /// Moves every unanswered call to `other`, under new ids. One that was sent costs a retry.
    pub fn move_into(mut self, other: &mut Self, resources: &mut Resources) {
        self.move_bulk(other, resources);
        let mut parcels: Vec<_> = self.parcels.drain().collect();
        parcels.sort_by_key(|parcel| parcel.lowest_id);
        for mut parcel in parcels {
            parcel.unseal();
            for Message { id, body } in parcel.messages() {
                if charge(&mut self.calls, id, parcel.sent_before, resources)
                    && let Some(call) = self.calls.remove(id)
                {
                    resources.counters.count(Counter::CallsMoved);
                    let message = Message { id: other.calls.free_id(), body };
                    let sent_earlier = call.sent_earlier || parcel.sent_before;
                    other.adopt(
                        Pending { sent_earlier, ..call },
                        &message,
                        parcel.priority,
                        resources,
                    );
                }
            }
            parcel.release(&mut resources.requests);
        }
    }

    /// Fails every call and frees every parcel.
    pub fn discard(mut self, failure: Failure<'static>, resources: &mut Resources) {
        self.calls.sweep(Time::NEVER, |call| {
            // `Blocked` promises that the request was not executed.
            let unsure = call.sent_earlier && matches!(failure, Failure::Blocked(_));
            resources.fail(call.token, if unsure { Failure::RetriesExhausted } else { failure });
            true
        });
        self.parcels.drain().for_each(|parcel| parcel.release(pool(self.holds, resources)));
    }
}
