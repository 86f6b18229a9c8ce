//! One session: keys, delivery state and timers. Both roles share all but what they carry.

mod calling;
mod cancel;
mod congestion;
mod dedup;
mod ecn;
mod flight;
mod gap_timer;
mod inbound;
mod info;
mod inner;
mod liveness;
mod path_mtu;
mod reassembly;
mod receive;
mod reordering;
mod replay;
mod rtt;
mod segments;
mod send;
mod sent;
mod stream_end;
mod streaming;
mod window;

use std::sync::Arc;

pub(crate) use self::calling::Refused;
use self::dedup::Dedup;
use self::ecn::Ecn;
use self::flight::Flight;
use self::inbound::Inbound;
pub use self::info::{Reductions, SessionInfo};
use self::inner::Inner;
use self::liveness::Liveness;
use self::rtt::Rtt;
pub use self::stream_end::Stream;
use self::window::ReceiveWindow;
use crate::backoff::Backoff;
use crate::certificate::{RefusedCertificate, SpiffeId};
use crate::channel::{Health, OlderServer};
use crate::crypto::traffic::Sealer;
use crate::handshake::Agreement;
use crate::names::Declared;
use crate::origin::Origin;
use crate::outbox::Outbox;
use crate::peers::PeerId;
use crate::reply::Awaited;
use crate::resources::Resources;
use crate::stream::Streams;
use crate::wire::frame::Sequence;
use crate::wire::timeouts::Timeout;
use crate::{Cipher, Counter, ErrorCode, Features, Key, Path, Prefetch, Reply, SessionId, Time};

/// A client replaces its session when either direction has used half of its sequences.
const REPLACE_AT: Sequence = Sequence(1 << 31);

pub(crate) struct Session {
    pub id: SessionId,
    /// The peer's id for the session, which our frames carry.
    pub peer_id: SessionId,
    pub key: Arc<Key>,
    pub path: Path,
    pub role: Role,
    /// The features that both ends have.
    pub features: Features,
    /// The timeout of the requests in a batch that states none.
    usual_timeout: Timeout,
    pub outbox: Outbox,
    /// Made for the first stream.
    streams: Option<Box<Streams>>,
    /// Set by the first request or stream.
    peer: Option<PeerId>,
    inbound: Inbound,
    inner: Inner,
    window: ReceiveWindow,
    /// Why the session must end, as the counter for that reason.
    ending: Option<Counter>,
    closed_by_peer: bool,
    sealer: Sealer,
    flight: Flight,
    ecn: Ecn,
    /// The largest frame that the settings and the route allowed at the last sealing.
    route_limit: usize,
    liveness: Liveness,
    challenge: Option<Box<Challenge>>,
    /// The ids of pings to answer.
    pongs: Vec<u64>,
    started: Time,
    traffic: Traffic,
}

pub(crate) enum Role {
    /// The server has answered a hello. Until the client proves that it has the keys, the session
    /// sends nothing else.
    HalfOpen(Box<HalfOpen>),
    Server(ServerState),
    Client(ClientState),
}

pub(crate) struct HalfOpen {
    /// The hello's binder and source.
    pub hello: ([u8; 32], std::net::SocketAddr),
    pub flight: Vec<u8>,
    pub client_finished: [u8; 32],
}

#[derive(Default)]
pub(crate) struct ServerState {
    dedup: Dedup,
    awaited: Awaited,
    aliases: Declared,
    /// A running request that was sent again.
    asked_about: Option<u64>,
    /// The latest deadline of its requests so far, of those that have one.
    needed_until: Time,
}

#[derive(Default)]
pub(crate) struct ClientState {
    pub link: usize,
    /// Which of the link's addresses it leads to.
    pub address: usize,
    /// Any authenticated envelope clears it.
    pub doubt: Option<Doubt>,
    /// The server asked for new calls to go elsewhere.
    pub server_leaving: bool,
    /// It is silent and retired, and the calls that another session can repeat have gone there.
    pub is_relieved: bool,
    /// It has been silent for `dead_timeout`, and is kept only because streams wait longer.
    pub is_for_streams_only: bool,
    /// It no longer reflects the certificates that the two ends have, so its link replaces it.
    pub is_outdated: bool,
    /// Why its last inner handshake failed.
    pub refusal: Option<RefusedCertificate>,
    _older: Option<OlderServer>,
    health: Health,
    refused: Vec<Refused>,
}

impl ClientState {
    pub fn new(link: usize, address: usize, older: Option<OlderServer>) -> Self {
        Self { link, address, _older: older, ..Self::default() }
    }
}

/// A reason to think that the server no longer has the session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Doubt {
    Hinted,
    Silent,
}

/// A ping to an address that the peer seems to have moved to.
struct Challenge {
    path: Path,
    nonce: u64,
    due: bool,
}

#[derive(Default)]
struct Traffic {
    requests: u64,
    bytes_received: u64,
    bytes_sent: u64,
    bytes_resent: u64,
}

/// What a finished key exchange contributes to a session.
pub(crate) struct Established<'a> {
    pub id: SessionId,
    pub peer_id: SessionId,
    pub key: Arc<Key>,
    pub path: Path,
    pub agreement: &'a Agreement,
    pub cipher: Cipher,
    pub features: Features,
    pub usual_timeout: Timeout,
    pub round_trip: u64,
    pub frame_size: usize,
    pub backoff: Backoff,
    /// The ids that a client accepts of its server. If it is empty, any will do.
    pub wanted: Vec<SpiffeId>,
}

impl Session {
    pub fn new(now: Time, established: Established<'_>, role: Role, outbox: Outbox) -> Self {
        let Agreement { client_secret, server_secret, inner_salt, .. } = established.agreement;
        let (ours, theirs) = match role {
            Role::Client(_) => (client_secret, server_secret),
            _ => (server_secret, client_secret),
        };
        Self {
            id: established.id,
            peer_id: established.peer_id,
            key: established.key,
            path: established.path,
            features: established.features,
            usual_timeout: if established.features.has(Features::CALL_CONTEXT) {
                established.usual_timeout
            } else {
                Timeout::NONE
            },
            role,
            outbox,
            streams: None,
            peer: None,
            inbound: Inbound::new(established.cipher, theirs),
            inner: Inner::new(now, established.features, inner_salt.clone(), established.wanted),
            window: ReceiveWindow::default(),
            ending: None,
            closed_by_peer: false,
            sealer: Sealer::new(established.cipher, ours),
            flight: Flight::new(now, Rtt::new(established.round_trip), established.frame_size),
            ecn: Ecn::new(established.features.has(Features::ECN)),
            liveness: Liveness::new(now, established.backoff),
            route_limit: usize::MAX,
            challenge: None,
            pongs: Vec::new(),
            started: now,
            traffic: Traffic::default(),
        }
    }

    /// Turns a half-open session into a serving one, and returns what the handshake kept.
    pub fn confirm(&mut self, now: Time) -> Option<Box<HalfOpen>> {
        match std::mem::replace(&mut self.role, Role::Server(ServerState::default())) {
            Role::HalfOpen(half_open) => {
                self.flight.rtt = Rtt::new(now.nanos_since(self.started));
                self.liveness.heard(now);
                self.await_proof(now);
                Some(half_open)
            }
            other => {
                self.role = other;
                None
            }
        }
    }

    /// Has it end at its next transmission, unless it has a reason to already. `reason` is counted then.
    pub fn end(&mut self, reason: Counter) {
        self.ending.get_or_insert(reason);
    }

    #[inline]
    pub fn ending(&self) -> Option<Counter> {
        self.ending
    }

    /// Ends a client's session whose link is gone, and whose place another link may take.
    pub fn detach_from_link(&mut self) {
        self.ending = Some(Counter::SessionsClosed);
        if let Role::Client(client) = &mut self.role {
            client.link = usize::MAX;
        }
    }

    /// Gives a client's session to `link`, as one with the address at this place in its list.
    pub fn attach(&mut self, (link, address): (usize, usize), backoff: Backoff) {
        self.liveness.backoff = backoff;
        if let Role::Client(client) = &mut self.role {
            client.link = link;
            client.address = address;
        }
    }

    /// Whose limits it counts against. That stays the same if the peer moves to another address.
    #[inline]
    fn peer(&mut self, resources: &mut Resources) -> PeerId {
        *self
            .peer
            .get_or_insert_with(|| resources.peers.join((self.path.remote.ip(), self.key.id())))
    }

    pub fn cipher(&self) -> Cipher {
        self.sealer.key().cipher()
    }

    /// The largest frame that it sends.
    #[inline]
    fn frame_size(&self) -> usize {
        self.route_limit.min(self.flight.path_mtu.size())
    }

    pub fn reassembly_bytes(&self) -> usize {
        self.inbound.reassembly.bytes()
    }

    /// Drops its stalest unfinished envelope.
    pub fn evict_envelope(&mut self, resources: &mut Resources) {
        self.inbound.reassembly.evict(resources);
    }

    /// When age, use or a new certificate calls for a new session.
    pub fn replace_at(&self, resources: &Resources) -> Time {
        let is_outdated = matches!(&self.role, Role::Client(client) if client.is_outdated);
        if is_outdated || self.sealer.peek().max(self.inbound.top()) >= REPLACE_AT {
            return self.started;
        }
        self.started + resources.settings.session_age
    }

    /// The reply that a deferred request is owed.
    #[inline(always)]
    pub fn resume<'a>(
        &'a mut self,
        origin: Origin,
        resources: &'a mut Resources,
    ) -> Option<Reply<'a>> {
        let has_chunks = origin.encoding.opens_stream() && self.end_stream(origin.id, resources);
        let Role::Server(serving) = &mut self.role else { return None };
        serving.awaited.remove(&origin.id);
        if resources.overrun_by(self.outbox.bytes()) {
            resources.observer.served.on_cancelled(&origin, has_chunks);
            self.ending = Some(Counter::SessionsOverrun);
            return None;
        }
        let reply = Reply::new(&mut self.outbox, &mut serving.awaited, resources, origin);
        if has_chunks {
            // A response could overtake them, and so hide that some are missing.
            reply.fail(ErrorCode::FAILED, "the stream was given up");
            return None;
        }
        Some(reply)
    }

    /// Fetches what the session points to.
    #[inline]
    pub fn prefetch_near<P: Prefetch>(&self) {
        self.inbound.opener.key().prefetch_near::<P>();
        self.sealer.key().prefetch_near::<P>();
        self.flight.envelopes.front().into_iter().for_each(P::value);
        self.outbox.prefetch::<P>();
    }

    /// Fetches what those point to in turn.
    #[inline]
    pub fn prefetch_far<P: Prefetch>(&self) {
        self.inbound.opener.key().prefetch_far::<P>();
        self.sealer.key().prefetch_far::<P>();
        // The batch that is about to be acknowledged gives its buffer to the next.
        if let Some(sent) = self.flight.envelopes.front() {
            self.outbox.prefetch_batch::<P>(sent.batch);
        }
    }

    pub fn refresh_names(&mut self, resources: &Resources) {
        if let Role::Server(serving) = &mut self.role {
            serving.aliases.refresh(&resources.directory);
        }
    }

    /// Has a server's session send a report, which tells the client of the drain. Returns whether it will.
    pub fn announce_drain(&mut self) -> bool {
        let serving = matches!(self.role, Role::Server(_));
        self.inbound.report_due |= serving;
        serving
    }

    /// Frees what the session holds. Its outbox may still have calls, and is the caller's to settle.
    pub fn dismantle(mut self, resources: &mut Resources) -> (Role, Outbox) {
        self.inbound.reassembly.drop_below(Sequence(u32::MAX), resources);
        self.streams.into_iter().for_each(|streams| streams.discard(resources));
        if resources.segments.0.bytes() > 0 {
            let unfinished = resources.segments.0.remove_if(|name, _| name.0 == self.id);
            resources.counters.add(Counter::SegmentsAbandoned, unfinished.len() as u64);
        }
        if let Role::Server(serving) = &self.role {
            resources.counters.add(Counter::RequestsCancelled, serving.awaited.len() as u64);
            for &slot in serving.awaited.values() {
                let is_stream = resources.running.ticket(slot).encoding().opens_stream();
                resources.cancel_running(slot, is_stream);
            }
        }
        let caller = (self.path.remote, &*self.key, self.inner.peer.as_ref().map(|peer| &peer.id));
        resources.observer.name_callers(|id| (id == self.id).then_some(caller));
        resources.certified -= usize::from(self.inner.peer.is_some());
        resources.unproved -=
            usize::from(self.inner.is_unproved && !matches!(self.role, Role::Client(_)));
        resources.congested.remove(&self.id.0);
        self.peer.into_iter().for_each(|peer| resources.peers.leave(peer));
        (self.role, self.outbox)
    }

    /// `None` until it can take calls.
    pub fn info(&self, now: Time) -> Option<SessionInfo> {
        (!matches!(self.role, Role::HalfOpen(_)) && !self.is_unproved()).then(|| SessionInfo {
            id: self.id,
            peer: self.path.remote,
            key: self.key.clone(),
            identity: self.peer_identity().cloned(),
            cipher: self.cipher(),
            outgoing: matches!(self.role, Role::Client(_)),
            age: now - self.started,
            round_trip: std::time::Duration::from_nanos(self.flight.rtt.smoothed()),
            frame_size: self.frame_size(),
            window: self.flight.congestion.window_bytes(),
            reductions: self.flight.congestion.reductions,
            requests: self.traffic.requests,
            bytes_received: self.traffic.bytes_received,
            bytes_sent: self.traffic.bytes_sent,
            bytes_resent: self.traffic.bytes_resent,
        })
    }

    /// Gives back the tables that a burst of traffic grew.
    fn trim(&mut self) {
        self.outbox.trim(self.has_streams());
        self.streams.take_if(|streams| streams.by_id.is_empty());
        self.flight.envelopes.shrink_to_fit();
        self.inbound.reassembly.trim();
        if let Role::Server(serving) = &mut self.role {
            serving.dedup.trim();
            serving.awaited.shrink_to_fit();
        }
    }

    /// Jumps to a few sequences short of the next key epoch.
    #[cfg(test)]
    pub fn skip_to_epoch_end(&mut self) {
        // The peer follows one epoch at a time, so it must have heard from this one.
        let next = self.sealer.peek().0;
        if self.flight.is_empty()
            && self.outbox.calls() == 0
            && !next.is_multiple_of(Sequence::PER_EPOCH)
        {
            self.sealer.skip_to(Sequence((next | (Sequence::PER_EPOCH - 1)) - 3));
        }
    }
}
