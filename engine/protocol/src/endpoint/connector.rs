//! Keeping each link supplied with a session.
//!
//! A link's [`Failover`] says which server to handshake with. When the new
//! session is up, an old one that still answers finishes its calls, and one in doubt hands them over.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use slab::Slab;
use subtle::ConstantTimeEq;
use x25519_dalek::StaticSecret;

use super::context::Context;
use super::sessions::Sessions;
use crate::certificate::{CertificateFault, RefusedCertificate, SpiffeId};
use crate::channel::{AfterRefusal, Attempt, AttemptStage, Current, Failover, Link, Need, Target};
use crate::handshake::client::{Answer, Offer, finished_datagram};
use crate::handshake::{Agreement, hint_mac};
use crate::outbox::Outbox;
use crate::resources::Resources;
use crate::session::{ClientState, Doubt, Established, Role, Session};
use crate::time::nanos;
use crate::timers::Timers;
use crate::wire::hello::{ClientHello, Notice, ServerHello};
use crate::wire::record::Records;
use crate::wire::timeouts::Timeout;
use crate::{ChannelId, Counter, Failure, Features, Map, Obstacle, Path, SessionId, Sink, Time};

/// The wait before a hello is first sent again. It doubles up to the link's longest backoff.
const FIRST_RESEND_NANOS: u64 = 4_000_000;
/// A hello is replaced at this age, long before its timestamp goes stale.
const HELLO_LIFE_NANOS: u64 = 10_000_000_000;

#[derive(Default)]
pub(super) struct Connector {
    links: Slab<Link>,
    timers: Timers,
    /// The links that may have something to send.
    dirty: VecDeque<usize>,
    /// The links whose calls wait for a hello that has had to be sent again.
    pub overdue: Vec<usize>,
    /// Client sessions by the server's id, which is all that an unknown-session advisory names.
    by_peer_id: Map<SessionId, usize>,
}

impl Connector {
    pub fn add(&mut self, link: Link) -> usize {
        self.links.insert(link)
    }

    #[inline]
    pub fn link(&self, index: usize) -> &Link {
        &self.links[index]
    }

    pub fn channel_of(&self, index: usize) -> Option<ChannelId> {
        self.links.get(index).map(|link| link.channel)
    }

    pub fn remove(&mut self, index: usize, context: &mut Context) {
        let mut link = self.links.remove(index);
        drop_attempt(&mut link, context);
        for slot in link.sessions() {
            context.sessions.touch(slot).detach_from_link();
        }
        link.waiting.discard(Failure::Closed, None, &mut context.resources);
    }

    /// Removes a link. Its sessions finish their calls as those of `heir`, who also gets those that wait.
    pub fn merge(&mut self, index: usize, heir: usize, context: &mut Context) {
        let mut link = self.links.remove(index);
        drop_attempt(&mut link, context);
        for slot in link.sessions() {
            context.sessions.touch(slot).attach((heir, 0), self.links[heir].target.backoff(false));
            self.links[heir].retired.push(slot);
        }
        let outbox = self.outbox(heir, &mut context.sessions);
        link.waiting.move_into(outbox, None, &mut context.resources);
    }

    /// Gives a link a new target, in which `places` finds each address. It returns `index`.
    pub fn retarget(
        &mut self,
        index: usize,
        (target, first): (Arc<Target>, usize),
        places: &Map<SocketAddr, usize>,
        context: &mut Context,
    ) -> usize {
        let link = &mut self.links[index];
        drop_attempt(link, context);
        let count = target.addresses.len();
        if let Some((slot, current)) = link.current.zip(current(link, context)) {
            let place = link.address(current.address).and_then(|address| places.get(&address));
            let own_place = place.map_or(0, |place| (place + count - first) % count);
            let backoff = target.backoff(place.is_some());
            context.sessions.touch(slot).attach((index, own_place), backoff);
            link.retired.extend(link.current.take_if(|_| place.is_none()));
        }
        link.failover = Failover::new(count);
        link.target = target;
        link.first = first;
        self.touch(index);
        index
    }

    /// Has a link make a session, although no call waits for it.
    pub fn want(&mut self, index: usize, now: Time) {
        let link = &mut self.links[index];
        if link.current.is_none() && now >= link.wanted_until {
            link.wanted_until = now.add_nanos(HELLO_LIFE_NANOS);
            self.touch(index);
        }
    }

    /// Where the link's next call goes.
    #[inline(always)]
    pub fn outbox<'a>(&'a mut self, index: usize, sessions: &'a mut Sessions) -> &'a mut Outbox {
        match self.links[index].current {
            Some(slot) => &mut sessions.touch(slot).outbox,
            None => {
                self.touch(index);
                &mut self.links[index].waiting
            }
        }
    }

    pub fn cancel(
        &mut self,
        now: Time,
        index: usize,
        mut cancelled: impl FnMut(u64) -> bool,
        context: &mut Context,
    ) {
        let link = &mut self.links[index];
        link.waiting.cancel(now, None, &mut context.resources, &mut cancelled);
        for slot in link.sessions() {
            context.sessions.touch(slot).cancel_calls(now, &mut context.resources, &mut cancelled);
        }
    }

    pub fn on_keys_changed(&mut self) {
        for index in 0..self.links.capacity() {
            self.links.get_mut(index).into_iter().for_each(|link| link.failover.on_keys_changed());
            self.touch(index);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        if self.dirty.is_empty() { self.timers.next() } else { Time::default() }
    }

    #[inline]
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(index) = self.timers.pop_due(now) {
            self.touch(index);
        }
    }

    /// Sends the hellos that are due.
    #[inline]
    pub fn transmit(&mut self, now: Time, context: &mut Context, sink: &mut impl Sink) {
        for _ in 0..self.dirty.len() {
            let Some(index) = self.dirty.pop_front() else { break };
            self.serve(now, index, context, sink);
        }
    }

    fn touch(&mut self, index: usize) {
        if self.links.get_mut(index).is_some_and(|link| !std::mem::replace(&mut link.dirty, true)) {
            self.dirty.push_back(index);
        }
    }

    fn serve(&mut self, now: Time, index: usize, context: &mut Context, sink: &mut impl Sink) {
        let Some(link) = self.links.get_mut(index) else { return };
        link.dirty = false;
        let expires_at = link.expire_waiting(now, &mut context.resources);
        if link.address(0).is_none() {
            return self.timers.arm(index, expires_at);
        }
        let is_wanted = link.waiting.calls() > 0 || now < link.wanted_until;
        let (need, at) = link.failover.need(current(link, context), is_wanted);
        if now < at {
            link.failover.on_not_needed();
            drop_attempt(link, context);
            return self.timers.arm(index, at);
        }
        if link.attempt.as_ref().is_some_and(|attempt| now >= attempt.give_up_at) {
            link.failover.on_timeout(now, need);
            drop_attempt(link, context);
            return self.touch(index);
        }
        if link.attempt.is_none() {
            start_attempt(now, (index, link), need, context);
        }
        let Some(attempt) = &mut link.attempt else { return };
        if now >= attempt.resend_at {
            if let AttemptStage::Hello(offer) = &attempt.stage {
                let path = context.path_for_records(Path::to(attempt.server));
                sink.send(&path, &[], &offer.datagram());
            }
            if attempt.resend_gap > FIRST_RESEND_NANOS && link.waiting.calls() > 0 {
                self.overdue.push(index);
            }
            attempt.sent_at = now;
            attempt.resend_at = now.add_nanos(attempt.resend_gap);
            let longest = nanos(link.target.settings.backoff_max).max(FIRST_RESEND_NANOS);
            attempt.resend_gap = attempt.resend_gap.saturating_mul(2).min(longest);
        }
        let due = attempt.resend_at.min(attempt.give_up_at).min(expires_at);
        self.timers.arm(index, due);
    }

    pub fn handle_answer(
        &mut self,
        now: Time,
        id: SessionId,
        records: &Records<'_>,
        context: &mut Context,
    ) -> Result<(), Counter> {
        let &index = context.offered.get(&id).ok_or(Counter::UnknownSession)?;
        let link = &mut self.links[index];
        let attempt = link.attempt.as_mut().ok_or(Counter::UnknownSession)?;
        let AttemptStage::Hello(offer) = &mut attempt.stage else {
            return Err(Counter::UnknownSession);
        };
        let obstacle = match offer.read_answer(records, &link.target.settings.identities) {
            None => return Err(Counter::BadHandshake),
            Some(Answer::Accepted { hello, agreement, wanted }) => {
                let is_required = !wanted.is_empty() || context.resources.requires_certificates();
                if !is_required || hello.features.has(Features::CERTIFICATES) {
                    self.establish(now, index, &hello, (&agreement, wanted), context);
                    return Ok(());
                }
                let refused = if offer.hello.features.has(Features::CERTIFICATES) {
                    RefusedCertificate::Theirs(CertificateFault::Missing)
                } else {
                    RefusedCertificate::Ours(CertificateFault::Missing)
                };
                note_refusal(now, attempt.server, refused, &mut context.resources)
            }
            Some(Answer::Notice(Notice::NeedsCertificate)) => {
                let refused = RefusedCertificate::Ours(CertificateFault::Missing);
                note_refusal(now, attempt.server, refused, &mut context.resources)
            }
            Some(Answer::Notice(Notice::Cookie(cookie))) => {
                if offer.set_cookie(cookie) {
                    attempt.resend_at = now;
                    self.touch(index);
                }
                return Ok(());
            }
            Some(Answer::Notice(Notice::ClockSkew(theirs))) => {
                Obstacle::ClockSkew(theirs.wrapping_sub(context.resources.unix_seconds(now)) as i64)
            }
            Some(Answer::Notice(Notice::Full)) => Obstacle::Full,
            Some(Answer::Notice(Notice::Draining)) => Obstacle::Draining,
            Some(Answer::Notice(Notice::NoCipher)) => Obstacle::NoCipher,
            Some(Answer::WrongIdentity) => Obstacle::WrongIdentity,
        };
        self.on_refusal(now, index, obstacle, context);
        Ok(())
    }

    fn on_refusal(&mut self, now: Time, index: usize, obstacle: Obstacle, context: &mut Context) {
        let link = &mut self.links[index];
        let Some(attempt) = &mut link.attempt else { return };
        link.refused_by = Some(attempt.server);
        match link.failover.on_refusal(obstacle) {
            AfterRefusal::TryNext => attempt.give_up_at = now,
            AfterRefusal::Wait => {}
            AfterRefusal::GiveUp => {
                link.wanted_until = Time::default();
                fail_waiting(link, obstacle, context);
            }
        }
        self.touch(index);
    }

    fn establish(
        &mut self,
        now: Time,
        index: usize,
        &ServerHello { session: server_id, cipher, features, .. }: &ServerHello,
        (agreement, wanted): (&Agreement, Vec<SpiffeId>),
        context: &mut Context,
    ) {
        let link = &mut self.links[index];
        let Some(attempt) = &mut link.attempt else { return };
        let AttemptStage::Hello(offer) =
            std::mem::replace(&mut attempt.stage, AttemptStage::Failed)
        else {
            return;
        };
        context.offered.remove(&offer.hello.session);
        let path = context.path_for_records(Path::to(attempt.server));
        let older =
            (!features.has(Features::PARTS)).then(|| link.target.settings.older_servers.add());
        let mut client = ClientState::new(index, attempt.address, older);
        client.is_outdated = offer.hello.features != context.resources.features();
        let established = Established {
            id: offer.hello.session,
            peer_id: server_id,
            features,
            usual_timeout: offer.hello.usual_timeout,
            key: offer.key,
            path,
            agreement,
            cipher,
            round_trip: now.nanos_since(attempt.sent_at),
            frame_size: context.resources.settings.first_frame_size(),
            backoff: link.target.backoff(true),
            wanted,
        };
        let needs_proof = features.has(Features::CERTIFICATES);
        let outbox =
            if needs_proof { Outbox::default() } else { std::mem::take(&mut link.waiting) };
        let mut session = Session::new(now, established, Role::Client(client), outbox);
        if context.keys.by_id(session.key.id()).is_none()
            || !context.resources.settings.ciphers.contains(&cipher)
        {
            session.end(Counter::SessionsClosed);
        }
        let slot = context.sessions.insert(session);
        self.by_peer_id.insert(server_id, slot);
        context.queue_records(path, finished_datagram(server_id, agreement));
        context.count(Counter::Handshakes);
        attempt.stage = AttemptStage::Proving(slot);
        if needs_proof {
            context.sessions[slot].queue_inner(&mut context.resources);
            // That takes two more round trips.
            let patience = patience(&link.failover, &link.target);
            attempt.give_up_at = now.add_nanos(HELLO_LIFE_NANOS.min(3 * patience));
        } else {
            self.make_current(now, index, slot, context);
        }
    }

    /// Has the session of a link's attempt take its calls.
    fn make_current(&mut self, now: Time, index: usize, slot: usize, context: &mut Context) {
        let link = &mut self.links[index];
        let Some(attempt) = link.attempt.take() else { return };
        let outbox = &mut context.sessions.touch(slot).outbox;
        std::mem::take(&mut link.waiting).move_into(outbox, None, &mut context.resources);
        link.wanted_until = Time::default();
        link.failover.on_established(now, attempt.address);
        link.retired.extend(link.current.replace(slot));
        for &retired in &link.retired {
            context.sessions.touch(retired);
        }
        self.touch(index);
    }

    /// Follows a session that has yet to prove the two certificates.
    #[cold]
    fn review_attempt(&mut self, now: Time, index: usize, slot: usize, context: &mut Context) {
        let session = &mut context.sessions[slot];
        let Role::Client(client) = &session.role else { return };
        let obstacle = client.refusal.map(Obstacle::Certificate);
        let obstacle = obstacle.or(client.server_leaving.then_some(Obstacle::Draining));
        if obstacle.is_some() || client.doubt == Some(Doubt::Hinted) {
            session.end(Counter::SessionsClosed);
            obstacle
                .into_iter()
                .for_each(|obstacle| self.on_refusal(now, index, obstacle, context));
        } else if !session.is_unproved() {
            self.make_current(now, index, slot, context);
        }
    }

    pub fn handle_hint(&mut self, hint: &[u8], sessions: &mut Sessions) -> Result<(), Counter> {
        let (&id, mac) = hint.split_first_chunk().ok_or(Counter::Malformed)?;
        let id = SessionId(u64::from_be_bytes(id));
        // Every worker of a node is shown the advisory, and all but one have no use for it.
        let Some(&slot) = self.by_peer_id.get(&id) else { return Ok(()) };
        if !bool::from(hint_mac(&sessions[slot].key, id).ct_eq(mac)) {
            return Err(Counter::BadHandshake);
        }
        sessions.touch(slot).on_hint();
        Ok(())
    }

    /// See [`Session::provide_context`].
    #[inline(never)]
    pub fn provide_context(&self, session: &mut Session, resources: &mut Resources) {
        if let Role::Client(client) = &session.role
            && let Some(link) = self.links.get(client.link)
        {
            session.provide_context(&link.target.settings.aliases, resources);
        }
    }

    /// Draws the consequences of a client session's state, for itself and for its link.
    #[inline]
    pub fn review(&mut self, now: Time, slot: usize, context: &mut Context) {
        let session = &mut context.sessions[slot];
        let Role::Client(client) = &session.role else { return };
        let index = client.link;
        let doubted = client.doubt.is_some();
        let Some(link) = self.links.get_mut(index) else { return };
        if link.attempt.as_ref().is_some_and(|attempt| attempt.is_proving(slot)) {
            return self.review_attempt(now, index, slot, context);
        }
        if link.current == Some(slot) && (client.server_leaving || client.is_for_streams_only) {
            link.retired.extend(link.current.take());
            link.failover.on_session_lost(client.address, true);
        }
        if link.current == Some(slot) {
            let renew = now >= session.replace_at(&context.resources);
            if (doubted || renew) && link.attempt.is_none() {
                self.touch(index);
            }
        } else if session.outbox.calls() == 0 {
            session.end(Counter::SessionsClosed);
        } else if client.doubt == Some(Doubt::Silent) && session.has_streams() {
            self.relieve_silent(now, slot, context);
        } else if doubted {
            session.end(Counter::SessionsDead);
        }
    }

    /// Streams cannot move, so their session is kept until they time out. Its calls do not wait for that.
    #[cold]
    fn relieve_silent(&mut self, now: Time, slot: usize, context: &mut Context) {
        let Context { sessions, resources, .. } = context;
        let session = &mut sessions[slot];
        let awaits_answers = session.awaits_answers();
        let Role::Client(client) = &mut session.role else { return };
        let ClientState { link, is_for_streams_only, .. } = *client;
        let was_relieved = std::mem::replace(&mut client.is_relieved, true);
        if !awaits_answers || (was_relieved && !is_for_streams_only) {
            return;
        }
        let taken = session.take_movable_calls(resources);
        if is_for_streams_only {
            session.give_up_calls(now, resources);
        }
        // Its cancellations have yet to leave.
        sessions.touch(slot);
        taken.move_into(self.outbox(link, sessions), None, resources);
    }

    /// Carries an ended session's calls over to its link's current session, or to its next.
    pub fn on_session_ended(&mut self, now: Time, ended: ClosedSession, context: &mut Context) {
        let ClosedSession { slot, peer_id, server, client, reason, outbox } = ended;
        self.by_peer_id.remove(&peer_id);
        let Some(link) = self.links.get_mut(client.link) else {
            return outbox.discard(Failure::Closed, Some(server), &mut context.resources);
        };
        if let Some(attempt) = link.attempt.as_mut().filter(|attempt| attempt.is_proving(slot)) {
            attempt.stage = AttemptStage::Failed;
            attempt.give_up_at = attempt.give_up_at.min(now + link.target.settings.backoff_max);
        }
        link.retired.retain(|&retired| retired != slot);
        if link.current.take_if(|current| *current == slot).is_some() {
            let avoid = reason == Counter::SessionsDead || client.server_leaving;
            link.failover.on_session_lost(client.address, avoid);
        }
        let heir = self.outbox(client.link, &mut context.sessions);
        outbox.move_into(heir, Some(server), &mut context.resources);
        self.touch(client.link);
    }
}

/// What is left of a client's session.
pub(super) struct ClosedSession {
    pub slot: usize,
    pub peer_id: SessionId,
    pub server: SocketAddr,
    pub client: ClientState,
    pub reason: Counter,
    pub outbox: Outbox,
}

fn current(link: &Link, context: &Context) -> Option<Current> {
    let session = &context.sessions[link.current?];
    let Role::Client(client) = &session.role else { return None };
    let renew_at = match context.keys.outgoing(link.target.settings.key.as_deref()) {
        Some(key) if key.id() != session.key.id() => Time::default(),
        _ => session.replace_at(&context.resources),
    };
    Some(Current { address: client.address, doubt: client.doubt, renew_at })
}

fn start_attempt(now: Time, (index, link): (usize, &mut Link), need: Need, context: &mut Context) {
    let Some(key) = context.keys.outgoing(link.target.settings.key.as_deref()).cloned() else {
        return fail_waiting(link, Obstacle::NoKey, context);
    };
    let address = link.failover.address(need);
    let Some(server) = link.address(address) else { return };
    let session = context.fresh_id(&key);
    context.offered.insert(session, index);
    let hello = ClientHello {
        random: context.resources.entropy.bytes(),
        session,
        key_id: key.id(),
        timestamp: context.resources.unix_seconds(now),
        cookie: None,
        ciphers: context.resources.settings.ciphers.clone(),
        want_signature: link.target.settings.identities.iter().any(|pin| pin.key().is_some()),
        features: context.resources.features(),
        usual_timeout: Timeout::between(now, now + link.target.settings.usual_timeout),
        binder: [0; _],
    };
    let secret = StaticSecret::from(context.resources.entropy.bytes());
    link.attempt = Some(Box::new(Attempt {
        stage: AttemptStage::Hello(Box::new(Offer::new(key, hello, secret))),
        address,
        server,
        sent_at: now,
        resend_at: now,
        resend_gap: FIRST_RESEND_NANOS,
        give_up_at: now.add_nanos(patience(&link.failover, &link.target)),
    }));
}

/// How long a link waits for the answer to a hello.
fn patience(failover: &Failover, target: &Target) -> u64 {
    failover.patience(target.backoff(true).failover).min(HELLO_LIFE_NANOS)
}

fn drop_attempt(link: &mut Link, context: &mut Context) {
    match link.attempt.take().map(|attempt| attempt.stage) {
        Some(AttemptStage::Hello(offer)) => _ = context.offered.remove(&offer.hello.session),
        Some(AttemptStage::Proving(slot)) => context.sessions.touch(slot).detach_from_link(),
        Some(AttemptStage::Failed) | None => {}
    }
}

/// Counts and reports a refusal in the outer handshake.
fn note_refusal(
    now: Time,
    server: SocketAddr,
    refused: RefusedCertificate,
    resources: &mut Resources,
) -> Obstacle {
    resources.counters.count(refused.counter());
    resources.observer.on_refused_certificate(now, server, refused, None);
    Obstacle::Certificate(refused)
}

fn fail_waiting(link: &mut Link, obstacle: Obstacle, context: &mut Context) {
    let waiting = std::mem::take(&mut link.waiting);
    waiting.discard(Failure::Blocked(obstacle), link.refused_by, &mut context.resources);
    link.streams_wait_until = Time::NEVER;
}
