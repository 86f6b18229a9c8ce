//! A session's part in its streams: beginning and ending them, and their chunks and credit.

use super::{Role, Session};
use crate::channel::Verdict;
use crate::observe::{Direction, outline};
use crate::origin::Origin;
use crate::reply::MAX_ERROR_TEXT;
use crate::resources::Resources;
use crate::stream::{Arrival, INITIAL_WINDOW, Inflow, State, Streams};
use crate::wire::advisory::Advisory;
use crate::wire::message::Message;
use crate::{
    Boundary, CallError, Chunk, Content, Counter, ErrorCode, Failure, Handler, Metadata,
    StreamEvent, StreamId, StreamOwner, Time,
};

/// The code and the text in a chunk that is a failure.
pub(super) fn error_of(bytes: &[u8]) -> (ErrorCode, &[u8]) {
    bytes.split_first().map_or((ErrorCode::FAILED, bytes), |(&code, text)| {
        (ErrorCode(code), &text[..text.len().min(MAX_ERROR_TEXT)])
    })
}

impl Session {
    fn stream_state(&mut self, id: u64) -> Option<&mut State> {
        self.streams.as_mut()?.by_id.get_mut(&id)
    }

    fn streams_mut(&mut self, resources: &mut Resources) -> &mut Streams {
        let peer = self.peer(resources);
        self.streams.get_or_insert_with(|| Box::new(Streams::new(peer)))
    }

    pub fn has_stream(&self, id: u64) -> bool {
        self.streams.as_ref().is_some_and(|streams| streams.by_id.contains_key(&id))
    }

    pub fn has_streams(&self) -> bool {
        self.streams.as_ref().is_some_and(|streams| !streams.by_id.is_empty())
    }

    /// Whether it has calls whose stream has not begun. An open stream is owed no answer.
    #[inline]
    pub fn awaits_answers(&self) -> bool {
        self.outbox.calls() > self.streams.as_ref().map_or(0, |streams| streams.by_id.len())
    }

    /// Begins the stream of a deferred request. A caller that has more to send is given credit.
    pub fn accept_stream(&mut self, now: Time, origin: Origin, resources: &mut Resources) {
        if self.has_stream(origin.id) {
            return;
        }
        let is_continued = origin.encoding.is_continued();
        let sending = (origin.priority, INITIAL_WINDOW as u64);
        let inflow = Inflow::new(now, !is_continued);
        self.streams_mut(resources).insert(origin.id, sending, inflow, resources);
        self.liveness.defers = true;
        if is_continued {
            self.give_credit(origin.id, INITIAL_WINDOW as u64, resources);
        }
    }

    /// Forgets the stream of call `id`, and returns whether we had sent any of its chunks.
    #[cold]
    pub fn end_stream(&mut self, id: u64, resources: &mut Resources) -> bool {
        self.remove_stream(id, resources).is_some_and(|stream| stream.sent > 0)
    }

    pub(super) fn remove_stream(&mut self, id: u64, resources: &mut Resources) -> Option<State> {
        self.streams.as_mut()?.remove(id, resources)
    }

    pub(super) fn offer_credit(&mut self, now: Time, id: u64, resources: &mut Resources) {
        let round_trip = self.flight.rtt.smoothed();
        let streams = self.streams.as_mut();
        if let Some(credit) =
            streams.and_then(|streams| streams.credit(now, id, round_trip, resources))
        {
            self.give_credit(id, credit, resources);
        }
    }

    /// When [`Session::review_streams`] has work.
    #[inline]
    pub(super) fn streams_due_at(&self) -> Time {
        self.streams.as_ref().map_or(Time::NEVER, |streams| streams.review_at)
    }

    pub(super) fn review_streams(&mut self, now: Time, resources: &mut Resources) {
        if let Some(streams) = self.streams.as_mut().filter(|streams| now >= streams.review_at) {
            for id in streams.review(now, resources) {
                self.offer_credit(now, id, resources);
            }
        }
    }

    /// Ends the streams that hold the most for their readers, until the limits hold again.
    fn shed_streams(&mut self, resources: &mut Resources, handler: &mut impl Handler) {
        while let Some(streams) =
            self.streams.as_ref().filter(|streams| resources.streams_overflow(streams.peer))
            && let Some(id) = streams.fullest()
        {
            resources.counters.count(Counter::StreamOverflows);
            if let Some((owner, name)) = self.owner_of(id, resources) {
                handler.stream(owner, name, StreamEvent::Overflow);
            }
            self.remove_stream(id, resources);
            self.break_off(id, "streams hold too much that has not been read", resources);
        }
    }

    fn give_credit(&mut self, id: u64, credit: u64, resources: &mut Resources) {
        if matches!(self.role, Role::Server(_)) && resources.overrun_by(self.outbox.bytes()) {
            return self.end(Counter::SessionsOverrun);
        }
        self.outbox.push_control(&Message::advisory(id, Advisory::Credit(credit)), resources);
    }

    pub(super) fn owner_of(
        &mut self,
        id: u64,
        resources: &Resources,
    ) -> Option<(StreamOwner, StreamId)> {
        let owner = match &self.role {
            Role::Server(serving) => {
                StreamOwner::Request(resources.running.ticket(*serving.awaited.get(&id)?))
            }
            _ => StreamOwner::Call(self.outbox.pending(id)?.token),
        };
        Some((owner, StreamId { session: self.id, id }))
    }

    /// Counts `content` of the call `id` for the access log. What may be the head of a stream's
    /// response is looked at without one too, since its time tells whether the call is slow.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        id: u64,
        direction: Direction,
        content: Content<'_>,
        resources: &mut Resources,
    ) {
        let may_be_head = matches!(direction, Direction::Response)
            && content.encoding.has_metadata()
            && self.has_streams();
        if may_be_head || resources.observer.logs_access() {
            self.observe_outline(id, direction, outline(content), resources);
        }
    }

    #[inline(never)]
    pub(super) fn observe_outline(
        &mut self,
        id: u64,
        direction: Direction,
        outline: (Metadata<'_>, usize),
        resources: &mut Resources,
    ) {
        match (&self.role, self.outbox.pending(id)) {
            (Role::Server(_), _) => {
                resources.observer.served.on_content((self.id, id), direction, outline)
            }
            (_, Some(call)) => resources.observer.called.on_content(
                call.token,
                direction,
                outline,
                self.peer_identity(),
            ),
            (_, None) => {}
        }
    }

    /// Whom a chunk or credit for `id` concerns. At a client, the first of them begins the stream.
    fn addressee(
        &mut self,
        now: Time,
        id: u64,
        resources: &mut Resources,
    ) -> Option<(StreamOwner, StreamId)> {
        let owner = self.owner_of(id, resources)?;
        if let Role::Client(_) = self.role
            && let Some(priority) = self.outbox.bind(id, resources)
        {
            let call = self.outbox.pending(id)?;
            resources.observer.called.on_stream_begun(call.token);
            let inflow = Inflow::new(now, false);
            self.streams_mut(resources).insert(id, (priority, 0), inflow, resources);
            self.liveness.defers = true;
        }
        self.liveness.progress();
        self.has_stream(id).then_some(owner)
    }

    #[inline(never)]
    pub(super) fn on_credit(
        &mut self,
        now: Time,
        id: u64,
        credit: u64,
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) {
        let Some((owner, name)) = self.addressee(now, id, resources) else { return };
        let Some(stream) = self.stream_state(id) else { return };
        let was_spent = stream.sent >= stream.credit;
        stream.credit = stream.credit.max(credit);
        if was_spent {
            handler.stream(owner, name, StreamEvent::Writable);
        }
    }

    /// A server's speed is that of its first message. How long a stream lasts says nothing of it.
    fn on_first_chunk(&mut self, now: Time, id: u64, chunk: Chunk<'_>) {
        let Some(call) = self.outbox.pending(id).filter(|_| !chunk.boundary.is_last()) else {
            return;
        };
        let status = Verdict::of_status(chunk.content);
        self.stream_state(id).into_iter().for_each(|stream| stream.is_judged = status.is_some());
        if let Some(client) = self.client() {
            client.health.on_verdict(now, id, call.service, || status.unwrap_or(Verdict::Begun));
        }
    }

    #[inline(never)]
    pub(super) fn on_chunk(
        &mut self,
        now: Time,
        id: u64,
        (offset, chunk): (u64, Chunk<'_>),
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) {
        let addressee = self.addressee(now, id, resources);
        let Some(((owner, name), streams)) = addressee.zip(self.streams.as_mut()) else {
            return resources.counters.count(Counter::LateChunk);
        };
        let mut ending = None;
        let mut status = None;
        let deliver = |chunk: Chunk<'_>| {
            let is_outcome = chunk.boundary.is_last() && matches!(owner, StreamOwner::Call(_));
            if is_outcome {
                status = Verdict::of_status(chunk.content);
            }
            if is_outcome && chunk.boundary == Boundary::Failure {
                return ending = Some(Err(chunk.content.bytes.to_vec()));
            }
            handler.stream(owner, name, StreamEvent::Chunk(chunk));
            ending = is_outcome.then_some(Ok(()));
        };
        match streams.change_inflow(id, resources, |inflow| inflow.take(offset, chunk, deliver)) {
            Some(Arrival::Taken) if chunk.boundary != Boundary::Failure => {
                let is_server = matches!(self.role, Role::Server(_));
                let direction = if is_server { Direction::Request } else { Direction::Response };
                self.observe(id, direction, chunk.content, resources);
            }
            Some(Arrival::Taken) | None => {}
            Some(Arrival::Duplicate) => resources.counters.count(Counter::DuplicateChunk),
            // It has been acknowledged, so going on without it would leave a gap.
            Some(Arrival::Invalid) => self.end(Counter::SessionsBadStream),
        }
        match self.stream_state(id).filter(|stream| stream.first_offset == offset) {
            Some(stream) if Verdict::is_interim(chunk.content) => {
                stream.first_offset += chunk.weight() as u64
            }
            Some(_) => self.on_first_chunk(now, id, chunk),
            None => {}
        }
        let Some(ending) = ending else { return self.shed_streams(resources, handler) };
        let error = ending.as_ref().err().map(|bytes| {
            let (code, text) = error_of(bytes);
            let code = if code.is_refusal() { ErrorCode::FAILED } else { code };
            let failure = Failure::Remote(code, text);
            CallError { failure, server: Some(self.path.remote), may_have_run: true }
        });
        if let (StreamOwner::Call(token), Some(error)) = (owner, &error) {
            resources.observer.called.on_error(token, error);
        }
        let failure = ending.as_ref().err().map(|_| Verdict::Error);
        let is_judged = self.stream_state(id).is_some_and(|stream| stream.is_judged);
        let status = || if is_judged { Some(Verdict::Neutral) } else { failure.or(status) };
        if let Some(token) = self.take_reply(now, id, status, resources) {
            handler.outcome(token, error.as_ref().map_or(Ok(Content::default()), Err));
        }
    }
}
