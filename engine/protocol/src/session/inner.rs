//! A session's inner handshakes: the first proves both certificates, and later ones renew the keys.
//!
//! Messages only leave work here. The endpoint's `InnerQueue` decides when it is done.

use std::time::Duration;

use x25519_dalek::StaticSecret;

use super::{Role, Session};
use crate::certificate::{
    CertificateFault, End, RefusedCertificate, Rejection, SpiffeId, Tls, Verified,
};
use crate::crypto::key_change::KeyChange;
use crate::handshake::inner::{InnerAgreement, InnerHandshake, Method};
use crate::resources::Resources;
use crate::wire::advisory::{Advisory, InnerStep, OWN_PING};
use crate::wire::message::{Body, Message, Messages};
use crate::{Counter, Features, Secret, Time};

/// A longer flight is refused unread. That bounds what a session holds for an unproved peer.
const MAX_FLIGHT: usize = 32 << 10;
/// A peer that keeps inner handshakes going, and acknowledges none, leaves at most this many batches.
/// The credits of all the streams that a session can have take fewer.
const MAX_UNACKNOWLEDGED: usize = 1024;
/// How long a server waits for the client's next message of the first inner handshake.
const PATIENCE: Duration = Duration::from_secs(5);
/// The pause after a renewal has failed.
const RETRY_GAP: Duration = Duration::from_secs(5);

pub(super) struct Inner {
    /// The session takes no calls, since its peer has yet to prove a certificate.
    pub is_unproved: bool,
    /// The session ends then, unless an inner handshake has got further.
    ends_at: Time,
    pub peer: Option<Box<Verified>>,
    state: State,
    /// How many have begun, which is one more than the number of the last.
    begun: u64,
    salt: Secret,
    keyed_at: Time,
    /// A client owes a renewal, whatever the age of its keys.
    is_wanted: bool,
    retry_at: Time,
    is_queued: bool,
    /// The ids that a client accepts of its server. If it is empty, any will do.
    wanted: Vec<SpiffeId>,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// A server has an offer to answer.
    Offered(Vec<u8>),
    /// It waits for the peer's last flight, or has it.
    Running(Box<InnerHandshake>, Option<Vec<u8>>),
    /// It waits for an envelope under the new keys, which proves that the peer has them.
    Changing(Box<InnerAgreement>),
}

impl Inner {
    pub fn new(now: Time, features: Features, salt: Secret, wanted: Vec<SpiffeId>) -> Self {
        let is_unproved = features.has(Features::CERTIFICATES);
        Self {
            is_unproved,
            ends_at: Time::NEVER,
            peer: None,
            state: State::Idle,
            begun: 0,
            salt,
            keyed_at: now,
            is_wanted: is_unproved,
            retry_at: Time::default(),
            is_queued: false,
            wanted,
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }
}

/// Whether `plaintext` holds nothing that an unproved peer must not send.
#[cold]
pub(super) fn has_no_calls(plaintext: &[u8]) -> bool {
    Messages::new(plaintext).flatten().all(|Message { id, body }| match body {
        Body::Advisory(Advisory::Ping) => id & OWN_PING != 0,
        body => matches!(body, Body::Advisory(_)),
    })
}

impl Session {
    /// The id that the peer's certificate has proved.
    #[inline]
    pub fn peer_identity(&self) -> Option<&SpiffeId> {
        self.inner.peer.as_ref().map(|peer| &peer.id)
    }

    /// Whether its peer has yet to prove a certificate.
    pub fn is_unproved(&self) -> bool {
        self.inner.is_unproved
    }

    fn is_client(&self) -> bool {
        matches!(self.role, Role::Client(_))
    }

    /// Starts a server's wait for its client's certificate.
    pub(super) fn await_proof(&mut self, now: Time) {
        if self.inner.is_unproved && !self.is_client() {
            self.inner.ends_at = now + PATIENCE;
        }
    }

    #[inline]
    pub(super) fn inner_deadline(&self, resources: &Resources) -> Time {
        self.inner.ends_at.min(self.renewal_at(resources))
    }

    /// When a client begins its next inner handshake. Age counts only with streams, since a session
    /// that has none is replaced by a new one.
    #[inline]
    fn renewal_at(&self, resources: &Resources) -> Time {
        let Inner { is_wanted, is_queued, keyed_at, retry_at, .. } = self.inner;
        if !(is_wanted || self.has_streams()) || is_queued || !self.inner.is_idle() {
            return Time::NEVER;
        }
        match (self.is_client(), is_wanted) {
            (true, true) => retry_at,
            (true, false) if self.features.has(Features::KEY_RENEWAL) => {
                retry_at.max(keyed_at + resources.settings.session_age)
            }
            _ => Time::NEVER,
        }
    }

    pub(super) fn run_inner_timers(&mut self, now: Time, resources: &mut Resources) {
        if now >= self.inner.ends_at {
            match self.peer_identity().cloned() {
                None => self.end(Counter::HandshakeExpired),
                claimed => {
                    let rejection = Rejection { fault: CertificateFault::Expired, claimed };
                    self.expel(now, rejection, resources);
                }
            }
        }
        if now >= self.renewal_at(resources) {
            self.queue_inner(resources);
        }
    }

    /// Ends the session for its peer's certificate.
    fn expel(
        &mut self,
        now: Time,
        Rejection { fault, claimed }: Rejection,
        resources: &mut Resources,
    ) {
        let refused = RefusedCertificate::Theirs(fault);
        resources.observer.on_refused_certificate(now, self.path.remote, refused, claimed);
        self.end(fault.counter());
    }

    /// Asks for a turn.
    pub fn queue_inner(&mut self, resources: &mut Resources) {
        if !std::mem::replace(&mut self.inner.is_queued, true) {
            let is_new = self.inner.is_unproved && !matches!(self.inner.state, State::Running(..));
            resources.inner_steps[usize::from(is_new)].push_back(self.id);
        }
    }

    /// Draws the consequences of a change in the node's certificate, roots or revocation lists.
    pub fn on_credentials_changed(
        &mut self,
        now: Time,
        is_own_new: bool,
        resources: &mut Resources,
    ) {
        if !self.features.has(Features::CERTIFICATES) && resources.requires_certificates() {
            return self.expel(now, CertificateFault::Missing.into(), resources);
        }
        if is_own_new && self.is_client() {
            self.inner.retry_at = Time::default();
            self.want_renewal(resources);
        } else if is_own_new && self.features.has(Features::KEY_RENEWAL) {
            self.send_inner(self.inner.begun, InnerStep::REQUEST, &[], resources);
        }
        if self.needs_check(resources) {
            self.queue_inner(resources);
        }
    }

    /// Has a client prove the certificates that the two ends have now. A session cannot gain or lose
    /// certificates, so that takes a new one.
    fn want_renewal(&mut self, resources: &Resources) {
        let has_own = resources.credentials.is_some();
        let has_certificates = self.features.has(Features::CERTIFICATES);
        if has_own && has_certificates {
            self.inner.is_wanted = true;
        } else if let Some(client) = self.client() {
            client.is_outdated |= has_own || has_certificates;
        }
    }

    fn needs_check(&self, resources: &Resources) -> bool {
        let both = resources.credentials.as_ref().zip(self.inner.peer.as_ref());
        both.is_some_and(|(own, peer)| !own.has_checked(peer))
    }

    fn send_inner(
        &mut self,
        number: u64,
        step: InnerStep,
        flight: &[u8],
        resources: &mut Resources,
    ) {
        if self.outbox.control_batches() >= MAX_UNACKNOWLEDGED {
            return self.end(Counter::SessionsOverrun);
        }
        let message = Message::advisory(number, Advisory::Inner(step, flight));
        self.outbox.push_control(&message, resources);
    }

    /// Takes a message of inner handshake `number`. Any may come twice, or late.
    #[cold]
    pub(super) fn on_inner(
        &mut self,
        now: Time,
        number: u64,
        (step, flight): (InnerStep, &[u8]),
        resources: &mut Resources,
    ) {
        let is_client = self.is_client();
        if !self.features.has(Features::KEY_RENEWAL) || flight.len() > MAX_FLIGHT {
            return resources.counters.count(Counter::BadMessage);
        }
        let is_new = number >= self.inner.begun && number < u64::MAX;
        let is_last = self.inner.begun.checked_sub(1) == Some(number);
        let awaited = if is_client { InnerStep::ANSWER } else { InnerStep::FINISH };
        match (step, &mut self.inner.state) {
            (InnerStep::REQUEST, _) if is_client && is_new => self.want_renewal(resources),
            (InnerStep::OFFER, State::Changing(_)) => {}
            // An unproved peer gets one try.
            (InnerStep::OFFER, state) if !is_client && is_new => {
                if self.inner.is_unproved && self.inner.begun > 0 {
                    return self.end(Counter::BadHandshake);
                }
                *state = State::Offered(flight.to_vec());
                self.inner.begun = number + 1;
                self.await_proof(now);
                self.queue_inner(resources);
            }
            (_, State::Running(_, last @ None)) if step == awaited && is_last => {
                *last = Some(flight.to_vec());
                self.queue_inner(resources);
            }
            (InnerStep::REFUSAL, State::Idle) => {}
            // A server that seals under the new keys cannot go back.
            (InnerStep::REFUSAL, State::Changing(_)) if !is_client => {}
            (InnerStep::REFUSAL, _) if is_last => {
                let refused = RefusedCertificate::Ours(CertificateFault::parse(flight));
                self.give_inner_up(now, refused, None, resources);
            }
            _ => {}
        }
    }

    /// Does the work that has waited for its turn. With TLS, that takes some hundred microseconds.
    #[cold]
    pub fn run_inner_step(&mut self, now: Time, resources: &mut Resources) {
        self.inner.is_queued = false;
        if self.needs_check(resources) {
            self.check_peer_again(now, resources);
        }
        if self.ending.is_some() {
            return;
        }
        let is_due = now >= self.renewal_at(resources);
        let outcome = match std::mem::take(&mut self.inner.state) {
            State::Idle if is_due => self.begin_inner(now, None, resources),
            State::Offered(offer) => self.begin_inner(now, Some(&offer), resources),
            State::Running(handshake, Some(flight)) => {
                self.finish_inner(*handshake, &flight, resources)
            }
            waiting => Ok(waiting),
        };
        self.await_proof(now);
        match outcome {
            Ok(state) => self.inner.state = state,
            Err(Rejection { fault, claimed }) => {
                self.send_inner(
                    self.inner.begun - 1,
                    InnerStep::REFUSAL,
                    &[fault as u8],
                    resources,
                );
                self.give_inner_up(now, RefusedCertificate::Theirs(fault), claimed, resources);
            }
        }
    }

    fn check_peer_again(&mut self, now: Time, resources: &mut Resources) {
        let Some((own, peer)) = resources.credentials.as_ref().zip(self.inner.peer.as_ref()) else {
            return;
        };
        match own.check_again(peer, resources.unix_seconds(now)) {
            Ok(peer) => self.accept_peer(peer, resources),
            Err(rejection) => self.expel(now, rejection, resources),
        }
    }

    fn accept_peer(&mut self, peer: Verified, resources: &Resources) {
        self.inner.peer = Some(Box::new(peer));
        self.follow_wall_clock(resources);
    }

    /// Has it end when its peer's certificate does. Returns whether there is one.
    pub fn follow_wall_clock(&mut self, resources: &Resources) -> bool {
        let Some(peer) = &self.inner.peer else { return false };
        self.inner.ends_at = resources.time_of(peer.expires.saturating_add(1));
        true
    }

    /// Begins as the client, or answers the client's `offer`.
    fn begin_inner(
        &mut self,
        now: Time,
        offer: Option<&[u8]>,
        resources: &mut Resources,
    ) -> Result<State, Rejection> {
        let (end, step) = match offer {
            None => (End::Client, InnerStep::OFFER),
            Some(_) => (End::Server, InnerStep::ANSWER),
        };
        self.inner.begun += u64::from(end == End::Client);
        self.inner.is_wanted = false;
        let method = if self.features.has(Features::CERTIFICATES) {
            let own = resources.credentials.as_ref().ok_or(CertificateFault::Invalid)?;
            // A session's calls have all been judged by one id, so that may never change.
            let wanted =
                self.peer_identity().map_or(self.inner.wanted.clone(), |id| vec![id.clone()]);
            Method::Tls(Box::new(Tls::new(own, end, wanted, resources.unix_seconds(now))?))
        } else {
            Method::X25519(StaticSecret::from(resources.entropy.bytes()))
        };
        let (handshake, flight) = InnerHandshake::begin(method, offer)?;
        self.send_inner(self.inner.begun - 1, step, &flight, resources);
        Ok(State::Running(Box::new(handshake), None))
    }

    fn finish_inner(
        &mut self,
        handshake: InnerHandshake,
        flight: &[u8],
        resources: &mut Resources,
    ) -> Result<State, Rejection> {
        let (agreement, flight) = handshake.finish(flight, &self.inner.salt)?;
        if self.is_client() {
            self.inbound.expect_keys(&agreement.server_secret);
            self.send_inner(self.inner.begun - 1, InnerStep::FINISH, &flight, resources);
        } else {
            self.inbound.expect_keys(&agreement.client_secret);
            self.sealer.renew(&agreement.server_secret);
            self.send_inner(self.inner.begun - 1, InnerStep::DONE, &[], resources);
        }
        Ok(State::Changing(Box::new(agreement)))
    }

    /// Follows each envelope that was opened while two keys were held.
    #[cold]
    pub(super) fn follow_key_change(&mut self, now: Time, resources: &mut Resources) {
        let has_changed = matches!(self.inbound.key_change.as_deref(), Some(KeyChange::Made(..)));
        match std::mem::take(&mut self.inner.state) {
            State::Changing(agreement) if has_changed => {
                self.complete_inner(now, *agreement, resources)
            }
            state => self.inner.state = state,
        }
        self.inbound.forget_old_keys();
    }

    fn complete_inner(&mut self, now: Time, agreement: InnerAgreement, resources: &mut Resources) {
        if self.is_client() {
            self.sealer.renew(&agreement.client_secret);
            // The server has its proof only from an envelope under the new keys.
            self.inbound.report_due = true;
        }
        self.inner.salt = agreement.next_salt;
        self.inner.keyed_at = now;
        agreement.peer.into_iter().for_each(|peer| self.accept_peer(peer, resources));
        if std::mem::take(&mut self.inner.is_unproved) {
            // No certificate vouches for the outer keys, so no call may come under them.
            self.inbound.key_change = None;
            self.inner.wanted = Vec::new();
            resources.unproved -= usize::from(!self.is_client());
            resources.certified += 1;
        } else {
            resources.counters.count(Counter::KeyRenewals);
        }
        if self.needs_check(resources) {
            self.queue_inner(resources);
        }
    }

    /// The session keeps its keys, and its peer's certificate until that expires. A client makes a
    /// new session for its calls, and tries again for the sake of its streams.
    fn give_inner_up(
        &mut self,
        now: Time,
        refused: RefusedCertificate,
        claimed: Option<SpiffeId>,
        resources: &mut Resources,
    ) {
        self.inner.state = State::Idle;
        self.inbound.key_change.take_if(|change| matches!(**change, KeyChange::Expected(_)));
        resources.counters.count(refused.counter());
        resources.observer.on_refused_certificate(now, self.path.remote, refused, claimed);
        if let Role::Client(client) = &mut self.role {
            client.refusal = Some(refused);
            client.is_outdated = true;
            self.inner.is_wanted = !self.inner.is_unproved;
            self.inner.retry_at = now + RETRY_GAP;
        }
    }
}
