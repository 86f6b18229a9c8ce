//! Accepting sessions, without letting hellos crowd out established ones.

use std::collections::VecDeque;
use std::net::SocketAddr;

use subtle::ConstantTimeEq;
use x25519_dalek::StaticSecret;

use super::context::Context;
use crate::backoff::Backoff;
use crate::certificate::{CertificateFault, RefusedCertificate};
use crate::crypto::entropy::Entropy;
use crate::handshake::cookie::Cookies;
use crate::handshake::hint_mac;
use crate::handshake::server::Verified;
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::session::{Established, HalfOpen, Role, Session};
use crate::tables::{Peer, Rate, Rates, SECOND};
use crate::wire::hello::{MIN_HELLO_DATAGRAM, Notice, ServerHello};
use crate::wire::record::{RecordWriter, Records};
use crate::{Counter, Features, Map, Path, Secret, SessionId, Sink, Time};

/// How far a hello's timestamp may be from our clock, in seconds.
const MAX_SKEW: u64 = 60;
/// The most verified hellos that wait for their key exchange.
const MAX_WAITING: usize = 1024;
/// With this many waiting, or an eighth of the half-open limit in use, hellos need a cookie.
const WAITING_UNDER_LOAD: usize = 64;
/// Session tags checked per second for frames of unknown sessions, which bounds what junk can cost.
const TAG_CHECKS_PER_SECOND: u64 = 500_000;
/// The bytes of an unknown-session advisory. A shorter datagram gets none.
const HINT_LEN: usize = 25;

pub(super) struct Acceptor {
    listening: bool,
    /// Accepted sessions, half-open ones included.
    sessions: usize,
    tag_checks: Rate,
    /// A burst of frames for one unknown session gets one advisory.
    last_hinted: Option<SessionId>,
    cookies: Cookies,
    waiting: VecDeque<(Path, Verified)>,
    /// By the hello's binder and source, so that a repeated hello costs no second key exchange.
    /// Each has its session's slot, or none while it waits.
    hellos: Map<([u8; 32], SocketAddr), Option<usize>>,
    rates: Rates<Peer>,
}

fn common_features(verified: &Verified, resources: &Resources) -> Features {
    let common = verified.hello.features.common(resources.features());
    if common.has(Features::KEY_RENEWAL) { common } else { common.without(Features::CERTIFICATES) }
}

fn lacks_certificate(verified: &Verified, resources: &Resources) -> bool {
    resources.requires_certificates()
        && !common_features(verified, resources).has(Features::CERTIFICATES)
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

    pub fn listen(&mut self) {
        self.listening = true;
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn half_open(&self) -> usize {
        self.hellos.len() - self.waiting.len()
    }

    pub fn handle_hello(
        &mut self,
        now: Time,
        path: &Path,
        records: &Records<'_>,
        len: usize,
        context: &mut Context,
    ) -> Result<(), Counter> {
        if !self.listening || len < MIN_HELLO_DATAGRAM {
            return Err(Counter::Malformed);
        }
        let verified = Verified::check(records, &context.keys)?;
        let name = (verified.hello.binder, path.remote);
        if let Some(&slot) = self.hellos.get(&name) {
            if let Some(Role::HalfOpen(half_open)) = slot.map(|slot| &context.sessions[slot].role) {
                context.queue_records(*path, half_open.flight.clone());
            }
            return Ok(());
        }
        if let Some((notice, counter)) = self.objection(now, path, &verified, context) {
            context.queue_records(*path, verified.notice_datagram(notice));
            context.count(counter);
            if notice == Notice::NeedsCertificate {
                let refused = RefusedCertificate::Theirs(CertificateFault::Missing);
                context.resources.observer.on_refused_certificate(now, path.remote, refused, None);
            }
            return Ok(());
        }
        let limits = &context.resources.settings.limits;
        if self.waiting.len() >= MAX_WAITING
            || self.unfinished(&context.resources) >= limits.half_open
        {
            return Err(Counter::HandshakeLimited);
        }
        // Only a cookie shows that the address is the sender's, so only then can it be charged.
        if self.under_load(&context.resources) && !context.resources.is_trusted(&verified.key) {
            let rate = self.rates.of(now, (path.remote.ip(), verified.key.id()));
            if !rate.admit(now, limits.peer_handshakes, 1) {
                return Err(Counter::HandshakeLimited);
            }
        }
        self.hellos.insert(name, None);
        self.waiting.push_back((*path, verified));
        Ok(())
    }

    fn objection(
        &self,
        now: Time,
        path: &Path,
        verified: &Verified,
        context: &Context,
    ) -> Option<(Notice, Counter)> {
        let limits = &context.resources.settings.limits;
        let clock = context.resources.unix_seconds(now);
        let is_valid = |cookie| self.cookies.valid(now, path.remote, &cookie);
        if verified.hello.timestamp.abs_diff(clock) > MAX_SKEW {
            Some((Notice::ClockSkew(clock), Counter::ClockSkew))
        } else if verified.choose(&context.resources.settings.ciphers).is_none() {
            Some((Notice::NoCipher, Counter::NoCommonCipher))
        } else if lacks_certificate(verified, &context.resources) {
            Some((Notice::NeedsCertificate, Counter::CertificateMissing))
        } else if context.resources.draining {
            Some((Notice::Draining, Counter::HandshakeRefused))
        } else if self.sessions + self.waiting.len() >= limits.sessions {
            Some((Notice::Full, Counter::HandshakeRefused))
        } else if self.under_load(&context.resources)
            && !verified.hello.cookie.is_some_and(is_valid)
        {
            Some((Notice::Cookie(self.cookies.issue(now, path.remote)), Counter::CookiesSent))
        } else {
            None
        }
    }

    /// The handshakes that count against `half_open`. One that lacks only a certificate is among them.
    fn unfinished(&self, resources: &Resources) -> usize {
        self.waiting.len() + self.half_open().max(resources.unproved)
    }

    fn under_load(&self, resources: &Resources) -> bool {
        self.waiting.len() >= WAITING_UNDER_LOAD
            || self.unfinished(resources) >= resources.settings.limits.half_open / 8
    }

    /// Does one key exchange. At one to a turn, established sessions are served between any two.
    #[inline]
    pub fn transmit(&mut self, now: Time, context: &mut Context, sink: &mut impl Sink) {
        self.last_hinted = None;
        if let Some((path, verified)) = self.waiting.pop_front() {
            self.accept(now, path, verified, context, sink);
        }
    }

    #[cold]
    fn accept(
        &mut self,
        now: Time,
        path: Path,
        verified: Verified,
        context: &mut Context,
        sink: &mut impl Sink,
    ) {
        let name = (verified.hello.binder, path.remote);
        self.hellos.remove(&name);
        let Some(key) = context.keys.by_id(verified.key.id()).cloned() else {
            return context.count(Counter::UnknownKey);
        };

        let Some(cipher) = verified.choose(&context.resources.settings.ciphers) else {
            return context.count(Counter::NoCommonCipher);
        };
        if lacks_certificate(&verified, &context.resources) {
            return context.count(Counter::CertificateMissing);
        }
        let random = context.resources.entropy.bytes();
        let features = common_features(&verified, &context.resources);
        let hello = ServerHello { random, session: context.fresh_id(&key), cipher, features };
        let secret = StaticSecret::from(context.resources.entropy.bytes());
        let Some((flight, agreement)) = verified.accept(&hello, &secret, context.keys.identity())
        else {
            return context.count(Counter::BadHandshake);
        };
        sink.send(&path, &[], &flight);
        let client_finished = agreement.client_finished;
        let role = Role::HalfOpen(Box::new(HalfOpen { hello: name, flight, client_finished }));
        let established = Established {
            id: hello.session,
            peer_id: verified.hello.session,
            features,
            usual_timeout: verified.hello.usual_timeout,
            key,
            path,
            agreement: &agreement,
            cipher,
            round_trip: 0,
            frame_size: context.resources.settings.first_frame_size(),
            backoff: Backoff::SERVER,
            wanted: Vec::new(),
        };
        let slot =
            context.sessions.insert(Session::new(now, established, role, Outbox::for_replies()));
        self.hellos.insert(name, Some(slot));
        self.sessions += 1;
        context.resources.unproved += usize::from(features.has(Features::CERTIFICATES));
    }

    pub fn handle_finished(
        &mut self,
        now: Time,
        id: SessionId,
        finished: &[u8],
        context: &mut Context,
    ) -> Result<(), Counter> {
        let slot = context.sessions.find(id).ok_or(Counter::UnknownSession)?;
        if let Role::HalfOpen(half_open) = &context.sessions[slot].role {
            if !bool::from(half_open.client_finished.ct_eq(finished)) {
                return Err(Counter::BadHandshake);
            }
            if let Some(half_open) = context.sessions.touch(slot).confirm(now) {
                self.on_confirmed(&half_open, context);
            }
        }
        Ok(())
    }

    pub fn on_confirmed(&mut self, half_open: &HalfOpen, context: &mut Context) {
        self.hellos.remove(&half_open.hello);
        context.count(Counter::Handshakes);
    }

    pub fn on_session_ended(&mut self, role: &Role) {
        if let Role::HalfOpen(half_open) = role {
            self.hellos.remove(&half_open.hello);
        }
        self.sessions -= 1;
    }

    /// Answers a frame of `len` bytes for an unknown session, if a holder of one of our keys issued its id.
    #[cold]
    pub fn handle_unknown_session(
        &mut self,
        now: Time,
        path: &Path,
        id: SessionId,
        len: usize,
        context: &mut Context,
    ) {
        context.count(Counter::UnknownSession);
        if !self.listening || len < HINT_LEN || self.last_hinted == Some(id) {
            return;
        }
        let keys = context.keys.all();
        if !self.tag_checks.admit(now, TAG_CHECKS_PER_SECOND, keys.len() as u64) {
            return context.count(Counter::StatelessLimited);
        }
        if let Some(key) = keys.iter().find(|key| key.issued(id)) {
            let hint = RecordWriter::default().unknown_session(id, &hint_mac(key, id)).finish();
            let queued = context.queue_records(context.path_for_records(*path), hint);
            context.resources.counters.add(Counter::HintsSent, queued.into());
            self.last_hinted = Some(id);
        }
    }
}
