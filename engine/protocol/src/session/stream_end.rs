//! An application's end of a stream, and the turns in which it may write.

use super::streaming::error_of;
use super::{Role, Session};
use crate::observe::Direction;
use crate::origin::Origin;
use crate::resources::Resources;
use crate::stream::{Capacity, MAX_QUANTUM, State};
use crate::wire::chunk::OVERHEAD;
use crate::wire::message::{Body, Message};
use crate::{Boundary, Chunk, Handler, MAX_UNSEGMENTED, StreamEvent, Time};

/// The most batches of chunks that wait to be sent. Other streams' chunks wait behind them.
const MAX_UNSENT: usize = 4;
/// A congestion window makes room for one of them with each this many bytes.
const WINDOW_FOR_UNSENT: usize = 128 << 10;
/// No chunk is cut shorter than this to fit a turn.
const MIN_CUT: usize = 1 << 10;

/// One end of a stream that has begun.
pub struct Stream<'a> {
    pub(crate) session: &'a mut Session,
    pub(crate) resources: &'a mut Resources,
    pub(crate) id: u64,
}

impl Stream<'_> {
    /// Sends the next chunk and returns `true`, or else the handler is told when to try again. A
    /// server's last chunk answers its request.
    ///
    /// # Panics
    /// If the content is longer than [`MAX_UNSEGMENTED`].
    pub fn write(&mut self, chunk: Chunk<'_>) -> bool {
        assert!(chunk.content.bytes.len() <= MAX_UNSEGMENTED);
        let Self { session, resources, id } = self;
        let max_unsent = session.max_unsent();
        let Some(streams) = &mut session.streams else { return false };
        let Some(stream) = streams.by_id.get_mut(id) else { return false };
        if stream.is_closed || stream.sent >= stream.credit {
            return false;
        }
        let sent = session.outbox.chunk_batches_sent();
        let leeway = streams.scheduler.leeway(&stream.share, stream.priority, chunk.weight(), sent);
        if leeway
            .is_none_or(|more| session.outbox.room_for_chunks(max_unsent + more, resources) == 0)
        {
            streams.scheduler.enqueue(*id, &mut stream.share, stream.priority);
            return false;
        }
        let State { sent: offset, priority, .. } = *stream;
        stream.sent += chunk.weight() as u64;
        stream.is_closed = chunk.boundary.is_last();
        if chunk.boundary != Boundary::Failure {
            let is_server = matches!(session.role, Role::Server(_));
            let direction = if is_server { Direction::Response } else { Direction::Request };
            session.observe(*id, direction, chunk.content, resources);
        }
        let Some(streams) = &mut session.streams else { return false };
        let mut message = Message { id: *id, body: Body::Chunk { offset, chunk } };
        if let Role::Server(serving) = &mut session.role
            && chunk.boundary.is_last()
        {
            streams.remove(*id, resources);
            if let Some(slot) = serving.awaited.remove(id) {
                let origin = resources.running.end(slot, &mut resources.peers);
                observe_end(&origin, (offset, chunk), resources);
            }
            if offset == 0 {
                message.body = match chunk.boundary {
                    Boundary::Close => Body::Response(chunk.content),
                    _ => {
                        let (code, text) = error_of(chunk.content.bytes);
                        Body::Error { code, text }
                    }
                };
            }
        }
        let batch = session.outbox.push_chunk(&message, priority, resources);
        if let Some(stream) = streams.by_id.get_mut(id) {
            streams.scheduler.on_written(&mut stream.share, priority, chunk.weight(), batch);
        }
        true
    }

    /// The most content that the next chunk should have, so that other streams get their turns in time,
    /// and a reader that has stopped holds little more than its window.
    pub fn allowance(&self) -> usize {
        let Some(streams) = &self.session.streams else { return usize::MAX };
        let Some(stream) = streams.by_id.get(&self.id) else { return usize::MAX };
        let weight = streams.scheduler.allowance(&stream.share, stream.priority);
        let credit = stream.credit.saturating_sub(stream.sent) as usize;
        weight.min(credit).saturating_sub(OVERHEAD).max(MIN_CUT)
    }

    /// The reader is done with chunks of this much [weight](Chunk::weight). It has `kept` bytes in all
    /// of a message that is not whole yet.
    pub fn release(&mut self, now: Time, weight: usize, kept: usize) {
        let Self { session, resources, id } = self;
        let Some(streams) = &mut session.streams else { return };
        if streams.change_inflow(*id, resources, |inflow| inflow.release(weight, kept))
            == Some(true)
        {
            streams.on_message_end(*id);
        }
        session.offer_credit(now, *id, resources);
    }
}

/// Counts a request that its stream's last chunk has answered.
fn observe_end(origin: &Origin, (offset, chunk): (u64, Chunk<'_>), resources: &mut Resources) {
    let served = &mut resources.observer.served;
    if chunk.boundary == Boundary::Failure {
        let (code, text) = error_of(chunk.content.bytes);
        served.on_error(origin.into(), code, text);
    } else if offset == 0 && !origin.encoding.is_continued() {
        served.on_reply(origin);
    } else {
        served.on_stream_closed(origin.into());
    }
}

impl Session {
    /// How many batches of chunks may wait to be sent. On a narrow path each takes long.
    fn max_unsent(&self) -> usize {
        let window = self.flight.congestion.window_bytes();
        window.map_or(MAX_UNSENT, |bytes| (bytes / WINDOW_FOR_UNSENT).clamp(1, MAX_UNSENT))
    }

    /// Gives waiting streams as many turns as the outbox has room for. Returns whether more still wait.
    #[inline]
    pub fn wake_writers(&mut self, resources: &Resources, handler: &mut impl Handler) -> bool {
        let top = self.streams.as_ref().and_then(|streams| streams.scheduler.top_priority());
        top.is_some_and(|priority| self.give_turns(priority, resources, handler))
    }

    #[inline(never)]
    fn give_turns(
        &mut self,
        priority: u8,
        resources: &Resources,
        handler: &mut impl Handler,
    ) -> bool {
        let mut room = self.outbox.room_for_chunks(self.max_unsent(), resources) * MAX_QUANTUM;
        let capacity = Capacity {
            bytes: self.flight.congestion.window_bytes().unwrap_or(self.flight.window),
            round_trip: self.flight.rtt.smoothed(),
        };
        let Some(streams) = self.streams.as_ref().filter(|_| room > 0) else { return false };
        let quantum = streams.scheduler.quantum(priority, capacity);
        while room >= quantum
            && let Some(streams) = &mut self.streams
            && let Some(id) = streams.scheduler.pop(priority)
            && let Some(stream) = streams.by_id.get_mut(&id)
        {
            let turn = stream.share.begin_turn(quantum);
            room = room.saturating_sub(turn);
            if turn == 0 {
                streams.scheduler.enqueue(id, &mut stream.share, priority);
            } else if let Some((owner, name)) = self.owner_of(id, resources) {
                handler.stream(owner, name, StreamEvent::Writable);
            }
        }
        self.streams.as_ref().is_some_and(|streams| !streams.scheduler.is_idle())
    }
}
