//! An endpoint: every session of one worker, as client and as server.
//!
//! It only routes. A frame goes to its session, a hello to the acceptor, and a server's answer to
//! the connector, and a new call to its channel.
//!
//! A turn of its owner's loop is `handle_datagram` for each datagram, `handle_timeout`, any new
//! calls and answers, and then one `transmit`. Nothing is sent before `transmit`, which is what
//! lets messages share envelopes without any of them waiting on a timer.

mod acceptor;
mod admin;
mod calling;
mod channels;
mod connector;
mod context;
mod inner_queue;
mod sessions;

use self::acceptor::Acceptor;
use self::channels::Channels;
use self::connector::{ClosedSession, Connector};
use self::context::Context;
use self::inner_queue::InnerQueue;
use crate::origin::Origin;
use crate::resources::Resources;
use crate::session::Role;
use crate::wire::frame::Frame;
use crate::wire::record::{Records, Step};
use crate::{
    Counter, Entropy, Failure, Handler, Keyring, Path, Prefetch, Reply, Settings, Sink, Stream,
    StreamId, Ticket, Time,
};

/// The protocol's state for one worker.
pub struct Endpoint {
    context: Context,
    acceptor: Acceptor,
    connector: Connector,
    channels: Channels,
    inner_queue: InnerQueue,
}

/// The packet path.
impl Endpoint {
    /// An endpoint that accepts no sessions until [`Endpoint::listen`]. `worker` goes into its session ids.
    pub fn new(settings: Settings, keys: Keyring, worker: u8, entropy: impl Into<Entropy>) -> Self {
        let mut resources = Resources::new(settings, entropy.into());
        Self {
            acceptor: Acceptor::new(&mut resources.entropy),
            connector: Connector::default(),
            channels: Channels::default(),
            inner_queue: InnerQueue::default(),
            context: Context::new(resources, keys, worker),
        }
    }

    /// Says when a turn begins. The durations of calls count from one turn to another.
    #[inline]
    pub fn begin_turn(&mut self, now: Time) {
        self.context.resources.observer.set_time(now);
    }

    /// Follows a [transmit](Self::transmit) whose packets have left, and gives `handler` the turn's
    /// reports. It reads `clock` only if the turn has both taken and answered a request.
    #[inline]
    pub fn end_turn(&mut self, clock: impl FnOnce() -> Time, handler: &mut impl Handler) {
        let Context { sessions, resources, keys, .. } = &mut self.context;
        if resources.observer.end_turn(clock) {
            let sessions = &*sessions;
            resources.observer.name_callers(|id| {
                let session = &sessions[sessions.find(id)?];
                Some((session.path.remote, &*session.key, session.peer_identity()))
            });
            resources.observer.report(keys, handler);
        }
    }

    /// Takes one UDP payload, which it may overwrite.
    #[inline]
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: &Path,
        datagram: &mut [u8],
        handler: &mut impl Handler,
    ) {
        let len = datagram.len();
        self.context.count(Counter::DatagramsReceived);
        self.context.resources.counters.add(Counter::BytesReceived, len as u64);
        if datagram.first().is_some_and(|first| first & 0x80 != 0) {
            return self.handle_records(now, path, datagram);
        }
        let context = &mut self.context;
        let Some(frame) = Frame::parse(datagram) else { return context.count(Counter::Malformed) };
        let id = frame.envelope.session;
        let Some(slot) = context.sessions.find(id) else {
            return self.acceptor.handle_unknown_session(now, path, id, len, context);
        };
        if frame.envelope.frame_count > 1 {
            context.sessions.make_reassembly_room(slot, &mut context.resources);
        }
        let session = context.sessions.touch(slot);
        if let Some(half_open) =
            session.handle_frame(now, path, frame, &mut context.resources, handler)
        {
            self.acceptor.on_confirmed(&half_open, context);
        }
    }

    #[cold]
    fn handle_records(&mut self, now: Time, path: &Path, datagram: &[u8]) {
        let path = &self.context.path_for_records(*path);
        let Self { context, acceptor, connector, .. } = self;
        let handled = match Records::parse(datagram) {
            None => Err(Counter::Malformed),
            Some(Records { unknown_session: Some(hint), .. }) => {
                connector.handle_hint(hint, &mut context.sessions)
            }
            Some(records) => match (records.recipient, records.message(Step::CLIENT_FINISHED)) {
                (None, _) => acceptor.handle_hello(now, path, &records, datagram.len(), context),
                (Some(id), Some(finished)) => acceptor.handle_finished(now, id, finished, context),
                (Some(id), None) => connector.handle_answer(now, id, &records, context),
            },
        };
        if handled == Err(Counter::UnknownKey) {
            context.resources.observer.on_unknown_key(now, path.remote);
        }
        if let Err(reason) = handled {
            context.count(reason);
        }
    }

    /// Whether [`Endpoint::expect`] and [`Endpoint::prefetch`] are worth their time.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.context.sessions.is_crowded()
    }

    /// Notes a datagram that is about to be handled.
    #[inline]
    pub fn expect(&mut self, datagram: &[u8]) {
        self.context.sessions.expect(datagram);
    }

    /// Fetches what the expected datagrams will need. Call it before any is handled.
    pub fn prefetch<P: Prefetch>(&mut self) {
        self.context.sessions.prefetch::<P>();
    }

    /// The reply that a deferred request is owed. `None` if its caller has stopped waiting.
    #[inline(always)]
    pub fn resume(&mut self, ticket: Ticket) -> Option<Reply<'_>> {
        let Context { sessions, resources, .. } = &mut self.context;
        let Some(origin) = resources.running.remove(ticket, &mut resources.peers) else {
            resources.counters.count(Counter::OrphanReply);
            return None;
        };
        let slot = sessions.find(origin.session)?;
        sessions.touch(slot).resume(origin, resources)
    }

    /// Begins the stream of a deferred request. `None` if that opened none, or if its caller has
    /// stopped waiting. Unless the stream's last chunk gets written, the ticket must still be resumed.
    pub fn accept_stream(&mut self, now: Time, ticket: Ticket) -> Option<StreamId> {
        let Context { sessions, resources, .. } = &mut self.context;
        let origin =
            resources.running.origin(ticket).filter(|origin| origin.encoding.opens_stream())?;
        sessions.touch(sessions.find(origin.session)?).accept_stream(now, origin, resources);
        Some(StreamId { session: origin.session, id: origin.id })
    }

    /// Takes a buffer for the parts of a large message that is to come.
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.context.resources.segments.recycle(buffer);
    }

    /// Our end of a stream, until it has ended.
    pub fn stream(&mut self, StreamId { session, id }: StreamId) -> Option<Stream<'_>> {
        let Context { sessions, resources, .. } = &mut self.context;
        let slot = sessions.find(session).filter(|&slot| sessions[slot].has_stream(id))?;
        Some(Stream { session: sessions.touch(slot), resources, id })
    }

    /// When [`Endpoint::handle_timeout`] and [`Endpoint::transmit`] next have work.
    pub fn deadline(&self) -> Time {
        let Context { sessions, resources, .. } = &self.context;
        let unsent = sessions.dirty() > 0 || self.context.has_records();
        let untold = !(resources.failures.is_empty() && resources.running.cancelled.is_empty());
        if unsent || untold || self.acceptor.has_waiting() {
            return Time::default();
        }
        let expiry = resources.segments.0.expires_at().min(resources.running.expires_at());
        let handshakes = self.connector.deadline().min(self.inner_queue.deadline(&self.context));
        sessions.timers.next().min(handshakes).min(expiry)
    }

    /// Call this before sleeping until [`Endpoint::deadline`]. A timer stays armed when its answer
    /// comes, which costs nothing under load, but would end a sleep for nothing.
    pub fn refresh_timers(&mut self) {
        let Context { sessions, resources, .. } = &mut self.context;
        if sessions.dirty() == 0 {
            sessions.refresh_timers(resources);
        }
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        let Context { sessions, resources, .. } = &mut self.context;
        while let Some(slot) = sessions.pop_due(now) {
            sessions.touch(slot).on_timeout(now, resources);
        }
        self.connector.handle_timeout(now);
        if now >= resources.running.expires_at() {
            for Origin { session, id, .. } in resources.running.expired(now) {
                let Some(slot) = sessions.find(session) else { continue };
                sessions[slot].cancel_running(id, Counter::RequestsExpired, resources);
            }
        }
        if now >= resources.segments.0.expires_at() {
            for ((session, id), message) in resources.segments.0.expire(now) {
                let Some(slot) = sessions.find(session) else { continue };
                let reason = Counter::SegmentTimeouts;
                sessions.touch(slot).give_up_segments(id, message.about.of, reason, resources);
            }
        }
    }

    /// Sends everything that is due, and gives `handler` the calls that failed on this side.
    pub fn transmit(&mut self, now: Time, sink: &mut impl Sink, handler: &mut impl Handler) {
        // A client's Finished goes ahead of its first requests.
        self.context.send_records(sink);
        self.inner_queue.run(now, &mut self.context);
        for _ in 0..self.context.sessions.dirty() {
            if let Some(slot) = self.context.sessions.pop_dirty() {
                self.serve_session(now, slot, sink, handler);
            }
        }
        self.connector.transmit(now, &mut self.context, sink);
        while let Some(link) = self.connector.overdue.pop() {
            self.channels.relieve(now, link, &mut self.connector, &mut self.context);
        }
        self.acceptor.transmit(now, &mut self.context, sink);
        while let Some((token, error, text)) = self.context.resources.failures.pop_front() {
            let error = error.with_text(&text);
            self.context.resources.observer.called.on_error(token, &error);
            handler.outcome(token, Err(&error));
        }
        while let Some(ticket) = self.context.resources.running.cancelled.pop() {
            handler.cancelled(ticket);
        }
    }

    /// If the sink is full, the session waits at the back of the line, and its timers still run.
    fn serve_session(
        &mut self,
        now: Time,
        slot: usize,
        sink: &mut impl Sink,
        handler: &mut impl Handler,
    ) {
        let context = &mut self.context;
        if context.sessions[slot].outbox.take_unseen_context() {
            self.connector.provide_context(&mut context.sessions[slot], &mut context.resources);
        }
        if context.sessions[slot].has_refused() {
            self.channels.reroute(now, slot, &mut self.connector, context);
        }
        let drained = context.sessions[slot].transmit(now, &mut context.resources, sink);
        self.connector.review(now, slot, context);
        let Context { sessions, resources, .. } = context;
        if let Some(reason) = sessions[slot].ending() {
            sessions[slot].send_close(now, resources, sink);
            return self.remove_session(now, slot, reason);
        }
        sessions.timers.arm(slot, sessions[slot].deadline(resources));
        if sessions[slot].wake_writers(resources, handler) || !drained {
            sessions.touch(slot);
        }
    }

    #[cold]
    fn remove_session(&mut self, now: Time, slot: usize, reason: Counter) {
        let context = &mut self.context;
        let session = context.sessions.remove(slot);
        let peer_id = session.peer_id;
        let server = session.path.remote;
        context.count(reason);
        match session.dismantle(&mut context.resources) {
            (Role::Client(client), outbox) => {
                let ended = ClosedSession { slot, peer_id, server, client, reason, outbox };
                self.connector.on_session_ended(now, ended, context);
            }
            (role, outbox) => {
                self.acceptor.on_session_ended(&role);
                outbox.discard(Failure::Closed, None, &mut context.resources);
            }
        }
    }
}
