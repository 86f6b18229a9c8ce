//! An endpoint: every session of one worker, as client and as server.
//!
//! A turn of its owner's loop is `handle_datagram` for each datagram, `handle_timeout`, any new
//! calls and answers, and then one `transmit`. Nothing is sent before `transmit`, which is what
//! lets messages share envelopes without any of them waiting on a timer.

mod acceptor;
mod connector;
mod manage;
mod prefetch;
mod receive;

use std::collections::VecDeque;
use std::net::SocketAddr;

use slab::Slab;

use self::acceptor::Acceptor;
use crate::link::Link;
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::segment::Segments;
use crate::session::{Role, Session};
use crate::timers::Timers;
use crate::wire::message::{CLUSTER_SERVICE, MAX_CONTENT};
use crate::{
    Call, Content, Counter, Failure, Handler, Key, Keyring, LinkId, Map, Path, Refusal, Reply,
    Secret, SessionId, Settings, Sink, Ticket, Time,
};

/// The most handshake datagrams and advisories waiting for the next `transmit`.
const MAX_RECORDS_OUT: usize = 1024;

/// The protocol's state for one worker.
pub struct Endpoint {
    resources: Resources,
    worker: u8,
    keys: Keyring,
    /// Unix time in nanoseconds at the origin of [`Time`].
    unix_origin: i128,

    sessions: Slab<Session>,
    by_id: Map<SessionId, usize>,
    /// Client sessions by the server's id, which is all that an unknown-session advisory names.
    by_peer_id: Map<SessionId, usize>,
    session_timers: Timers,
    dirty_sessions: VecDeque<usize>,
    /// The sessions of datagrams that are about to be handled.
    expected: Vec<usize>,
    /// Sessions that hold, or lately held, unfinished envelopes.
    reassembling: VecDeque<SessionId>,

    links: Slab<Link>,
    /// Links by the session id that their hello offers.
    attempts: Map<SessionId, usize>,
    link_timers: Timers,
    dirty_links: VecDeque<usize>,

    acceptor: Acceptor,
    records_out: Vec<(Path, Vec<u8>)>,
}

impl Endpoint {
    /// An endpoint that accepts no sessions until [`Endpoint::listen`]. `seed` must be random and
    /// used only here; `worker` goes into its session ids.
    pub fn new(settings: Settings, keys: Keyring, worker: u8, seed: Secret) -> Self {
        let mut resources = Resources::new(settings, seed);
        Self {
            acceptor: Acceptor::new(&mut resources.entropy),
            resources,
            worker,
            keys,
            unix_origin: 0,
            sessions: Slab::new(),
            by_id: Map::default(),
            by_peer_id: Map::default(),
            session_timers: Timers::default(),
            dirty_sessions: VecDeque::new(),
            expected: Vec::new(),
            reassembling: VecDeque::new(),
            links: Slab::new(),
            attempts: Map::default(),
            link_timers: Timers::default(),
            dirty_links: VecDeque::new(),
            records_out: Vec::new(),
        }
    }

    /// Makes a call. Unless it is refused, the handler gets exactly one outcome for it.
    #[inline]
    pub fn call(&mut self, link: LinkId, call: &Call, content: Content<'_>) -> Result<(), Refusal> {
        if content.bytes.len() > MAX_CONTENT {
            return Err(Refusal::TooLarge);
        }
        let (outbox, resources) = self.outbox_for(link, call)?;
        outbox.call(call, content, resources)
    }

    /// The same for a request or one-way message that is too large for that.
    pub fn call_segmented(
        &mut self,
        link: LinkId,
        call: &Call,
        segments: Segments,
    ) -> Result<(), Refusal> {
        let (outbox, resources) = self.outbox_for(link, call)?;
        outbox.call_segmented(call, segments, resources)
    }

    #[inline(always)]
    fn outbox_for(
        &mut self,
        link: LinkId,
        call: &Call,
    ) -> Result<(&mut Outbox, &mut Resources), Refusal> {
        if call.service > CLUSTER_SERVICE {
            return Err(Refusal::BadService);
        }
        let state = self.links.get_mut(link.0).ok_or(Refusal::NoLink)?;
        let outbox = match state.current {
            Some(slot) => {
                let session = &mut self.sessions[slot];
                mark(&mut session.dirty, &mut self.dirty_sessions, slot);
                &mut session.outbox
            }
            None => {
                mark(&mut state.dirty, &mut self.dirty_links, link.0);
                &mut state.waiting
            }
        };
        Ok((outbox, &mut self.resources))
    }

    /// The reply that a deferred request is owed. `None` if its session has ended.
    #[inline(always)]
    pub fn resume(&mut self, ticket: Ticket) -> Option<Reply<'_>> {
        let Some(&slot) = self.by_id.get(&ticket.session) else {
            self.resources.counters.count(Counter::OrphanReply);
            return None;
        };
        self.touch(slot);
        self.sessions[slot].resume(ticket, &mut self.resources)
    }

    /// When [`Endpoint::handle_timeout`] and [`Endpoint::transmit`] next have work.
    pub fn deadline(&self) -> Time {
        let idle = self.dirty_sessions.is_empty()
            && self.dirty_links.is_empty()
            && self.records_out.is_empty();
        if !idle || self.acceptor.has_waiting() || !self.resources.failures.is_empty() {
            return Time::default();
        }
        self.session_timers
            .next()
            .min(self.link_timers.next())
            .min(self.resources.segments.0.expires_at())
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(slot) = self.session_timers.pop_due(now) {
            if let Some(session) = self.sessions.get_mut(slot) {
                session.on_timeout(now, &mut self.resources);
                self.touch(slot);
            }
        }
        while let Some(link) = self.link_timers.pop_due(now) {
            self.touch_link(link);
        }
        if now >= self.resources.segments.0.expires_at() {
            self.expire_segments(now);
        }
    }

    #[cold]
    fn expire_segments(&mut self, now: Time) {
        for ((session, id), message) in self.resources.segments.0.expire(now) {
            let Some(&slot) = self.by_id.get(&session) else { continue };
            let reason = Counter::SegmentTimeouts;
            self.sessions[slot].give_up_segments(id, message.about.of, reason, &mut self.resources);
            self.touch(slot);
        }
    }

    /// Sends everything that is due, and gives `handler` the calls that failed on this side.
    pub fn transmit(&mut self, now: Time, sink: &mut impl Sink, handler: &mut impl Handler) {
        // A client's Finished goes ahead of its first requests.
        self.send_records(sink);
        for _ in 0..self.dirty_sessions.len() {
            let Some(slot) = self.dirty_sessions.pop_front() else { break };
            self.serve_session(now, slot, sink);
        }
        for _ in 0..self.dirty_links.len() {
            let Some(link) = self.dirty_links.pop_front() else { break };
            self.serve_link(now, link, sink);
        }
        self.accept_waiting(now, sink);
        while let Some((token, failure)) = self.resources.failures.pop_front() {
            handler.outcome(token, Err(failure));
        }
    }

    /// If the sink is full, the session waits at the back of the line, and its timers still run.
    fn serve_session(&mut self, now: Time, slot: usize, sink: &mut impl Sink) {
        let Some(session) = self.sessions.get_mut(slot).filter(|session| session.dirty) else {
            return;
        };
        session.dirty = false;
        let drained = session.ending.is_some() || session.transmit(now, &mut self.resources, sink);
        if matches!(session.role, Role::Client(_)) {
            self.review_client(now, slot);
        }
        let session = &mut self.sessions[slot];
        match session.ending {
            Some(reason) => {
                if reason != Counter::SessionsDead && !session.closed_by_peer {
                    session.send_close(now, &mut self.resources, sink);
                }
                self.remove_session(slot, reason);
            }
            None => {
                self.session_timers.arm(slot, session.deadline(&self.resources));
                if !drained {
                    self.touch(slot);
                }
            }
        }
    }

    fn insert_session(&mut self, session: Session) -> usize {
        let id = session.id;
        let slot = self.sessions.insert(session);
        self.by_id.insert(id, slot);
        self.touch(slot);
        slot
    }

    fn remove_session(&mut self, slot: usize, reason: Counter) {
        let session = self.sessions.remove(slot);
        let (peer_id, remote) = (session.peer_id, session.path.remote);
        self.by_id.remove(&session.id);
        self.resources.counters.count(reason);
        let (role, outbox) = session.dismantle(&mut self.resources);
        match role {
            Role::Client(calling) => {
                self.by_peer_id.remove(&peer_id);
                return self.client_ended(slot, &calling, reason, outbox);
            }
            Role::HalfOpen(half_open) => self.acceptor.forget(&half_open, remote),
            Role::Server(_) => {}
        }
        self.acceptor.sessions -= 1;
        outbox.discard(Failure::Closed, &mut self.resources);
    }

    #[inline]
    fn touch(&mut self, slot: usize) {
        mark(&mut self.sessions[slot].dirty, &mut self.dirty_sessions, slot);
    }

    fn touch_link(&mut self, link: usize) {
        if let Some(state) = self.links.get_mut(link) {
            mark(&mut state.dirty, &mut self.dirty_links, link);
        }
    }

    fn fresh_id(&mut self, key: &Key) -> SessionId {
        loop {
            let id = key.session_id(self.worker, self.resources.entropy.bytes());
            if !self.by_id.contains_key(&id) && !self.attempts.contains_key(&id) {
                return id;
            }
        }
    }

    fn unix_seconds(&self, now: Time) -> u64 {
        ((self.unix_origin + i128::from(now.as_nanos())) / 1_000_000_000).try_into().unwrap_or(0)
    }

    /// Returns whether there was room.
    fn queue_records(&mut self, path: Path, datagram: Vec<u8>) -> bool {
        let room = self.records_out.len() < MAX_RECORDS_OUT;
        if room {
            self.records_out.push((path, datagram));
        } else {
            self.resources.counters.count(Counter::StatelessLimited);
        }
        room
    }

    fn send_records(&mut self, sink: &mut impl Sink) {
        for (path, datagram) in self.records_out.drain(..) {
            sink.send(&path, &[], &datagram);
        }
        self.acceptor.last_hinted = None;
    }
}

#[inline]
fn mark(dirty: &mut bool, list: &mut VecDeque<usize>, index: usize) {
    if !std::mem::replace(dirty, true) {
        list.push_back(index);
    }
}

fn path_to(remote: SocketAddr) -> Path {
    Path { remote, local: None }
}
