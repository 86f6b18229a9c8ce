//! Accepting sessions, without letting hellos crowd out established ones.

use std::collections::VecDeque;
use std::net::SocketAddr;

use subtle::ConstantTimeEq;
use x25519_dalek::StaticSecret;

use super::Endpoint;
use crate::crypto::entropy::Entropy;
use crate::handshake::cookie::Cookies;
use crate::handshake::server::Verified;
use crate::outbox::Outbox;
use crate::session::{Backoff, HalfOpen, Origin, Role, Session};
use crate::tables::{Peer, Rate, Rates, SECOND};
use crate::wire::hello::{MIN_HELLO_DATAGRAM, Notice, ServerHello};
use crate::wire::record::Records;
use crate::{Counter, Map, Path, Secret, SessionId, Sink, Time};

/// How far a hello's timestamp may be from our clock, in seconds.
const MAX_SKEW: u64 = 60;
/// The most verified hellos that wait for their key exchange.
const MAX_WAITING: usize = 1024;
/// With this many waiting, or an eighth of the half-open limit in use, hellos need a cookie.
const WAITING_UNDER_LOAD: usize = 64;

pub(super) struct Acceptor {
    pub listening: bool,
    /// Accepted sessions, half-open ones included.
    pub sessions: usize,
    pub tag_checks: Rate,
    /// A burst of frames for one unknown session gets one advisory.
    pub last_hinted: Option<SessionId>,
    cookies: Cookies,
    waiting: VecDeque<(Path, Verified)>,
    /// By the hello's binder and source, so that a repeated hello costs no second key exchange.
    /// Each has its session's slot, or none while it waits.
    hellos: Map<([u8; 32], SocketAddr), Option<usize>>,
    rates: Rates<Peer>,
}

impl Acceptor {
    pub fn new(entropy: &mut Entropy) -> Self {
        Self {
            listening: false,
            sessions: 0,
            tag_checks: Rate::over(SECOND),
            last_hinted: None,
            cookies: Cookies::new(&Secret::new(entropy.bytes())),
            waiting: VecDeque::new(),
            hellos: Map::default(),
            rates: Rates::over(SECOND),
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn half_open(&self) -> usize {
        self.hellos.len() - self.waiting.len()
    }

    pub fn forget(&mut self, half_open: &HalfOpen, remote: SocketAddr) {
        self.hellos.remove(&(half_open.binder, remote));
    }
}

impl Endpoint {
    /// Starts to accept sessions.
    pub fn listen(&mut self) {
        self.acceptor.listening = true;
    }

    pub(super) fn handle_hello(
        &mut self,
        now: Time,
        path: &Path,
        records: &Records<'_>,
        len: usize,
    ) -> Result<(), Counter> {
        if !self.acceptor.listening || len < MIN_HELLO_DATAGRAM {
            return Err(Counter::Malformed);
        }
        let verified = Verified::check(records, &self.keys)?;
        let name = (verified.hello.binder, path.remote);
        if let Some(&slot) = self.acceptor.hellos.get(&name) {
            if let Some(Role::HalfOpen(half_open)) = slot.map(|slot| &self.sessions[slot].role) {
                self.queue_records(*path, half_open.flight.clone());
            }
            return Ok(());
        }
        if let Some((notice, counter)) = self.objection(now, path, &verified) {
            self.queue_records(*path, verified.notice_datagram(notice));
            self.resources.counters.count(counter);
            return Ok(());
        }
        let limits = &self.resources.settings.limits;
        let waiting = self.acceptor.waiting.len();
        if waiting >= MAX_WAITING || waiting + self.acceptor.half_open() >= limits.half_open {
            return Err(Counter::HandshakeLimited);
        }
        // Only a cookie shows that the address is the sender's, so only then can it be charged.
        if self.under_load() && !self.resources.is_trusted(&verified.key) {
            let rate = self.acceptor.rates.of(now, (path.remote.ip(), verified.key.id()));
            if !rate.admit(now, limits.peer_handshakes, 1) {
                return Err(Counter::HandshakeLimited);
            }
        }
        self.acceptor.hellos.insert(name, None);
        self.acceptor.waiting.push_back((*path, verified));
        Ok(())
    }

    fn objection(&self, now: Time, path: &Path, verified: &Verified) -> Option<(Notice, Counter)> {
        let (acceptor, clock) = (&self.acceptor, self.unix_seconds(now));
        let proven = || {
            verified
                .hello
                .cookie
                .is_some_and(|cookie| acceptor.cookies.valid(now, path.remote, &cookie))
        };
        if verified.hello.timestamp.abs_diff(clock) > MAX_SKEW {
            Some((Notice::ClockSkew(clock), Counter::ClockSkew))
        } else if self.resources.draining {
            Some((Notice::Draining, Counter::HandshakeRefused))
        } else if acceptor.sessions + acceptor.waiting.len()
            >= self.resources.settings.limits.sessions
        {
            Some((Notice::Full, Counter::HandshakeRefused))
        } else if self.under_load() && !proven() {
            Some((Notice::Cookie(acceptor.cookies.issue(now, path.remote)), Counter::CookiesSent))
        } else {
            None
        }
    }

    fn under_load(&self) -> bool {
        let (waiting, limits) = (self.acceptor.waiting.len(), &self.resources.settings.limits);
        waiting >= WAITING_UNDER_LOAD || waiting + self.acceptor.half_open() >= limits.half_open / 8
    }

    /// Does one key exchange. At one to a turn, established sessions are served between any two.
    pub(super) fn accept_waiting(&mut self, now: Time, sink: &mut impl Sink) {
        let Some((path, verified)) = self.acceptor.waiting.pop_front() else { return };
        let binder = verified.hello.binder;
        self.acceptor.hellos.remove(&(binder, path.remote));
        let Some(key) = self.keys.by_id(verified.key.id()).cloned() else {
            return self.resources.counters.count(Counter::UnknownKey);
        };

        let hello =
            ServerHello { random: self.resources.entropy.bytes(), session: self.fresh_id(&key) };
        let secret = StaticSecret::from(self.resources.entropy.bytes());
        let Some((flight, agreement)) = verified.accept(&hello, &secret, self.keys.identity())
        else {
            return self.resources.counters.count(Counter::BadHandshake);
        };
        sink.send(&path, &[], &flight);
        let role = Role::HalfOpen(Box::new(HalfOpen {
            binder,
            flight,
            client_finished: agreement.client_finished,
        }));
        let origin = Origin {
            id: hello.session,
            peer_id: verified.hello.session,
            key,
            path,
            agreement: &agreement,
            round_trip: 0,
            backoff: Backoff::SERVER,
        };
        let slot = self.insert_session(Session::new(now, origin, role, Outbox::for_replies()));
        self.acceptor.hellos.insert((binder, path.remote), Some(slot));
        self.acceptor.sessions += 1;
    }

    pub(super) fn handle_finished(
        &mut self,
        now: Time,
        id: SessionId,
        finished: &[u8],
    ) -> Result<(), Counter> {
        let &slot = self.by_id.get(&id).ok_or(Counter::UnknownSession)?;
        if let Role::HalfOpen(half_open) = &self.sessions[slot].role {
            if !bool::from(half_open.client_finished.ct_eq(finished)) {
                return Err(Counter::BadHandshake);
            }
            self.confirm(now, slot);
            self.touch(slot);
        }
        Ok(())
    }

    pub(super) fn confirm(&mut self, now: Time, slot: usize) {
        let session = &mut self.sessions[slot];
        if let Some(half_open) = session.confirm(now) {
            self.acceptor.forget(&half_open, session.path.remote);
            self.resources.counters.count(Counter::Handshakes);
        }
    }
}
