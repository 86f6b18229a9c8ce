//! Keeping each link supplied with a session: first contact, recovery, failover and renewal.
//!
//! They are one mechanism. The link handshakes while its old session carries on. When the new one
//! is up, an old session that still answers finishes its calls, and one in doubt hands them over.

use subtle::ConstantTimeEq;

use super::{Endpoint, path_to};
use crate::handshake::client::{Answer, Offer, finished_datagram};
use crate::handshake::{Agreement, hint_mac};
use crate::link::{Attempt, Link};
use crate::outbox::Outbox;
use crate::session::{Calling, Doubt, Origin, Role, Session};
use crate::time::nanos;
use crate::wire::hello::Notice;
use crate::wire::record::Records;
use crate::{Counter, Failure, LinkId, LinkSettings, Obstacle, SessionId, Sink, Stage, Time};

/// The wait before a hello is first sent again. It doubles up to the link's longest backoff.
const FIRST_RESEND_NANOS: u64 = 4_000_000;
/// A hello is replaced at this age, long before its timestamp goes stale.
const HELLO_LIFE_NANOS: u64 = 10_000_000_000;
/// The pause between tries at replacing a session that works.
const REST_NANOS: u64 = 2_000_000_000;

/// Why a link needs a handshake, with the address to start from.
#[derive(Clone, Copy)]
enum Need {
    /// Calls depend on it: go through the addresses.
    Urgent(usize),
    /// The session works: try one address now and then.
    Renewal(usize),
}

impl Endpoint {
    /// Adds a link. It makes a session when the first call needs one.
    ///
    /// # Panics
    /// If `settings` has no address.
    pub fn add_link(&mut self, settings: LinkSettings) -> LinkId {
        assert!(!settings.addresses.is_empty(), "a link needs an address");
        LinkId(self.links.insert(Link::new(settings)))
    }

    /// Ends, with no outcome, each call of `link` for whose token `cancelled` returns true.
    pub fn cancel_calls(
        &mut self,
        now: Time,
        link: LinkId,
        mut cancelled: impl FnMut(u64) -> bool,
    ) {
        let Some(state) = self.links.get_mut(link.0) else { return };
        state.waiting.cancel(now, &mut self.resources, &mut cancelled);
        for slot in state.sessions() {
            let session = &mut self.sessions[slot];
            session.outbox.cancel(now, &mut self.resources, &mut cancelled);
            super::mark(&mut session.dirty, &mut self.dirty_sessions, slot);
        }
    }

    /// Whether `link` has calls that have not ended.
    pub fn has_calls(&self, link: LinkId) -> bool {
        self.links.get(link.0).is_some_and(|link| {
            link.waiting.calls() > 0
                || link.sessions().any(|slot| self.sessions[slot].outbox.calls() > 0)
        })
    }

    /// Fails the link's calls and closes its sessions. The id may then be given to a new link.
    pub fn remove_link(&mut self, link: LinkId) {
        if !self.links.contains(link.0) {
            return;
        }
        self.drop_attempt(link.0);
        let state = self.links.remove(link.0);
        for slot in state.sessions() {
            let session = &mut self.sessions[slot];
            session.ending = Some(Counter::SessionsClosed);
            session.calling().into_iter().for_each(|calling| calling.link = usize::MAX);
            self.touch(slot);
        }
        state.waiting.discard(Failure::Closed, &mut self.resources);
    }

    pub(super) fn serve_link(&mut self, now: Time, index: usize, sink: &mut impl Sink) {
        let Some(link) = self.links.get_mut(index) else { return };
        link.dirty = false;
        let unsent = link.obstacle.map_or(Failure::Timeout(Stage::Connecting), Failure::Blocked);
        link.waiting.expire(now, unsent, &mut self.resources);

        let (need, at) = self.need(index);
        let link = &mut self.links[index];
        if now < at {
            (link.failures, link.obstacle) = (0, None);
            self.drop_attempt(index);
            return self.link_timers.arm(index, at);
        }
        if link.attempt.as_ref().is_some_and(|attempt| now >= attempt.give_up_at) {
            link.failures += 1;
            if let Need::Renewal(address) = need {
                (link.rest_until, link.preferred_failed) =
                    (now.add_nanos(REST_NANOS), address == 0);
            }
            self.drop_attempt(index);
            return self.touch_link(index);
        }
        if link.attempt.is_none() {
            self.start_attempt(now, index, need);
        }
        let link = &mut self.links[index];
        let Some(attempt) = &mut link.attempt else { return };
        if now >= attempt.resend_at {
            sink.send(
                &path_to(link.settings.addresses[attempt.address]),
                &[],
                &attempt.offer.datagram(),
            );
            (attempt.sent_at, attempt.resend_at) = (now, now.add_nanos(attempt.resend_gap));
            let longest = nanos(link.settings.backoff_max).max(FIRST_RESEND_NANOS);
            attempt.resend_gap = attempt.resend_gap.saturating_mul(2).min(longest);
        }
        self.link_timers
            .arm(index, attempt.resend_at.min(attempt.give_up_at).min(link.waiting.expires_at()));
    }

    /// The handshake that the link needs, and from when.
    fn need(&self, index: usize) -> (Need, Time) {
        let link = &self.links[index];
        let session = link.current.map(|slot| &self.sessions[slot]);
        let Some((session, Role::Client(calling))) =
            session.map(|session| (session, &session.role))
        else {
            let wanted = link.waiting.calls() > 0;
            return (Need::Urgent(link.start), if wanted { Time::default() } else { Time::NEVER });
        };
        let key = self.keys.outgoing(link.settings.key.as_deref());
        let worn_at = match key {
            Some(key) if key.id() != session.key.id() => Time::default(),
            _ => session.worn_at(&self.resources),
        };
        match calling.doubt {
            Some(Doubt::Hinted) => (Need::Urgent(calling.address), Time::default()),
            Some(Doubt::Silent) => (Need::Urgent(calling.address + 1), Time::default()),
            // Away from the preferred address, tries alternate between going back and renewing.
            None if calling.address != 0
                && (!link.preferred_failed || worn_at > link.rest_until) =>
            {
                (Need::Renewal(0), link.rest_until)
            }
            None => (Need::Renewal(calling.address), worn_at.max(link.rest_until)),
        }
    }

    fn start_attempt(&mut self, now: Time, index: usize, need: Need) {
        let link = &self.links[index];
        let Some(key) = self.keys.outgoing(link.settings.key.as_deref()).cloned() else {
            return self.give_up(index, Obstacle::NoKey);
        };
        let addresses = link.settings.addresses.len();
        let address = match need {
            Need::Urgent(start) => (start + link.failures) % addresses,
            Need::Renewal(address) => address,
        };
        // Each round through the addresses waits twice as long, so a distant server gets its turn.
        let patience = link
            .settings
            .backoff()
            .failover
            .saturating_mul(1 << (link.failures / addresses).min(4));
        let want_signature = !link.settings.identities.is_empty();
        let id = self.fresh_id(&key);
        let offer = Offer::new(
            key,
            id,
            self.unix_seconds(now),
            want_signature,
            &mut self.resources.entropy,
        );
        self.attempts.insert(id, index);
        self.links[index].attempt = Some(Box::new(Attempt {
            offer,
            address,
            sent_at: now,
            resend_at: now,
            resend_gap: FIRST_RESEND_NANOS,
            give_up_at: now.add_nanos(patience.min(HELLO_LIFE_NANOS)),
        }));
    }

    fn drop_attempt(&mut self, index: usize) -> Option<Box<Attempt>> {
        let attempt = self.links[index].attempt.take()?;
        self.attempts.remove(&attempt.offer.session());
        Some(attempt)
    }

    /// Fails the waiting calls at once: waiting would not remove the obstacle.
    fn give_up(&mut self, index: usize, obstacle: Obstacle) {
        let link = &mut self.links[index];
        std::mem::take(&mut link.waiting).discard(Failure::Blocked(obstacle), &mut self.resources);
    }

    pub(super) fn handle_answer(
        &mut self,
        now: Time,
        id: SessionId,
        records: &Records<'_>,
    ) -> Result<(), Counter> {
        let clock = self.unix_seconds(now);
        let &index = self.attempts.get(&id).ok_or(Counter::UnknownSession)?;
        let link = &mut self.links[index];
        let attempt = link.attempt.as_mut().ok_or(Counter::UnknownSession)?;
        let obstacle = match attempt.offer.read_answer(records, &link.settings.identities) {
            None => return Err(Counter::BadHandshake),
            Some(Answer::Accepted { server_id, agreement }) => {
                self.establish(now, index, server_id, &agreement);
                return Ok(());
            }
            Some(Answer::Notice(Notice::Cookie(cookie))) => {
                if attempt.offer.set_cookie(cookie) {
                    attempt.resend_at = now;
                    self.touch_link(index);
                }
                return Ok(());
            }
            Some(Answer::Notice(Notice::ClockSkew(theirs))) => {
                Obstacle::ClockSkew(theirs.wrapping_sub(clock) as i64)
            }
            Some(Answer::Notice(Notice::Full)) => Obstacle::Full,
            Some(Answer::Notice(Notice::Draining)) => Obstacle::Draining,
            Some(Answer::WrongIdentity) => Obstacle::WrongIdentity,
        };
        link.obstacle = Some(obstacle);
        if link.failures + 1 < link.settings.addresses.len() {
            attempt.give_up_at = now;
        } else if matches!(obstacle, Obstacle::ClockSkew(_) | Obstacle::WrongIdentity) {
            self.give_up(index, obstacle);
        }
        self.touch_link(index);
        Ok(())
    }

    fn establish(&mut self, now: Time, index: usize, server_id: SessionId, agreement: &Agreement) {
        let Some(attempt) = self.drop_attempt(index) else { return };
        let link = &mut self.links[index];
        let path = path_to(link.settings.addresses[attempt.address]);
        let origin = Origin {
            id: attempt.offer.session(),
            peer_id: server_id,
            key: attempt.offer.key,
            path,
            agreement,
            round_trip: now.nanos_since(attempt.sent_at),
            backoff: link.settings.backoff(),
        };
        let revoked = self.keys.by_id(origin.key.id()).is_none();
        let calling =
            Calling { link: index, address: attempt.address, doubt: None, server_leaving: false };
        let mut session =
            Session::new(now, origin, Role::Client(calling), std::mem::take(&mut link.waiting));
        session.ending = revoked.then_some(Counter::SessionsClosed);
        let slot = self.insert_session(session);
        self.by_peer_id.insert(server_id, slot);
        self.queue_records(path, finished_datagram(server_id, agreement));
        self.resources.counters.count(Counter::Handshakes);

        let link = &mut self.links[index];
        (link.start, link.obstacle, link.failures) = (attempt.address, None, 0);
        (link.rest_until, link.preferred_failed) = (now.add_nanos(REST_NANOS), false);
        if let Some(old) = link.current.replace(slot) {
            link.retired.push(old);
        }
        for position in 0..self.links[index].retired.len() {
            self.touch(self.links[index].retired[position]);
        }
        self.touch_link(index);
    }

    pub(super) fn handle_hint(&mut self, hint: &[u8]) -> Result<(), Counter> {
        let (&id, mac) = hint.split_first_chunk().ok_or(Counter::Malformed)?;
        let id = SessionId(u64::from_be_bytes(id));
        // Every worker of a node is shown the advisory, and all but one have no use for it.
        let Some(&slot) = self.by_peer_id.get(&id) else { return Ok(()) };
        let session = &mut self.sessions[slot];
        if !bool::from(hint_mac(&session.key, id).ct_eq(mac)) {
            return Err(Counter::BadHandshake);
        }
        session.on_hint();
        self.touch(slot);
        Ok(())
    }

    /// Draws the consequences of a client session's state for itself and its link.
    pub(super) fn review_client(&mut self, now: Time, slot: usize) {
        let session = &mut self.sessions[slot];
        let worn = now >= session.worn_at(&self.resources);
        let Role::Client(calling) = &session.role else { return };
        let (index, doubted) = (calling.link, calling.doubt.is_some());
        let Some(link) = self.links.get_mut(index) else { return };
        if link.current == Some(slot) && calling.server_leaving {
            (link.current, link.start) = (None, calling.address + 1);
            link.retired.push(slot);
        }
        if link.current == Some(slot) {
            if (doubted || (worn && now >= link.rest_until)) && link.attempt.is_none() {
                self.touch_link(index);
            }
        } else if session.outbox.calls() == 0 {
            session.ending.get_or_insert(Counter::SessionsClosed);
        } else if doubted {
            session.ending.get_or_insert(Counter::SessionsDead);
        }
    }

    /// Carries an ended session's calls over to its link's current session, or to its next.
    pub(super) fn client_ended(
        &mut self,
        slot: usize,
        calling: &Calling,
        reason: Counter,
        outbox: Outbox,
    ) {
        let Some(link) = self.links.get_mut(calling.link) else {
            return outbox.discard(Failure::Closed, &mut self.resources);
        };
        link.retired.retain(|&retired| retired != slot);
        if link.current.take_if(|current| *current == slot).is_some() {
            link.start = calling.address
                + usize::from(reason == Counter::SessionsDead || calling.server_leaving);
        }
        match link.current {
            Some(current) => {
                outbox.move_into(&mut self.sessions[current].outbox, &mut self.resources);
                self.touch(current);
            }
            None => outbox.move_into(&mut link.waiting, &mut self.resources),
        }
        self.touch_link(calling.link);
    }
}
