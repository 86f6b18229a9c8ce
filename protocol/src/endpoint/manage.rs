//! Looking at an endpoint and changing it while it runs.

use std::time::Duration;

use super::Endpoint;
use crate::session::Role;
use crate::wire::message::SegmentOf;
use crate::{Counter, Counters, Keyring, LinkId, SessionId, SessionInfo, Settings, Time, Usage};

impl Endpoint {
    /// Ties the monotonic clock to the wall clock, which hellos carry.
    pub fn set_wall_clock(&mut self, now: Time, since_unix_epoch: Duration) {
        self.unix_origin = since_unix_epoch.as_nanos() as i128 - i128::from(now.as_nanos());
    }

    /// Everything counted so far.
    pub fn counters(&self) -> &Counters {
        &self.resources.counters
    }

    /// How much of each limit is in use.
    pub fn usage(&self) -> Usage {
        Usage {
            sessions: self.sessions.len() - self.acceptor.half_open(),
            half_open: self.acceptor.half_open(),
            reassembly_bytes: self.resources.reassembly.lent(),
            segment_bytes: self.resources.segments.0.bytes(),
            reply_bytes: self.resources.replies.lent(),
            request_bytes: self.resources.requests.lent(),
            running: self.resources.running,
        }
    }

    /// Whether a large request has begun to arrive, and is not whole yet.
    pub fn is_gathering_a_request(&self) -> bool {
        self.resources.segments.0.any(|about| about.of != SegmentOf::Response)
    }

    /// Describes the sessions in up to `count` slots from `cursor`, and returns the next cursor
    /// unless that was the last slot.
    pub fn list_sessions(
        &self,
        now: Time,
        cursor: usize,
        count: usize,
        into: &mut Vec<SessionInfo>,
    ) -> Option<usize> {
        let end = cursor.saturating_add(count).min(self.sessions.capacity());
        let sessions = (cursor..end).filter_map(|slot| self.sessions.get(slot));
        into.extend(
            sessions
                .filter(|session| !matches!(session.role, Role::HalfOpen(_)))
                .map(|session| session.info(now)),
        );
        (end < self.sessions.capacity()).then_some(end)
    }

    /// Ends a session and tells its peer. Returns whether there was one.
    pub fn close_session(&mut self, id: SessionId) -> bool {
        self.by_id.get(&id).copied().inspect(|&slot| self.close(slot)).is_some()
    }

    /// Applies new settings. Lower limits take effect as what is held gets freed.
    pub fn set_settings(&mut self, settings: Settings) {
        self.resources.settings = settings;
    }

    /// Replaces the keys. Sessions under a key that is gone end at once, and links move to their
    /// new outgoing key without a gap.
    pub fn set_keys(&mut self, keys: Keyring) {
        self.keys = keys;
        for slot in 0..self.sessions.capacity() {
            let Some(session) = self.sessions.get_mut(slot) else { continue };
            match self.keys.by_id(session.key.id()) {
                Some(key) => session.key = key.clone(),
                None => self.close(slot),
            }
        }
        for index in 0..self.links.capacity() {
            if let Some(link) = self.links.get_mut(index) {
                link.rest_until = Time::default();
                self.touch_link(index);
            }
        }
    }

    /// Refuses new sessions and asks every client to send its new calls elsewhere. Requests that
    /// still arrive are served.
    pub fn drain(&mut self) {
        self.resources.draining = true;
        for (slot, session) in &mut self.sessions {
            if matches!(session.role, Role::Server(_)) {
                session.announce();
                super::mark(&mut session.dirty, &mut self.dirty_sessions, slot);
            }
        }
    }

    /// Whether [`Endpoint::drain`] has been called.
    pub fn is_draining(&self) -> bool {
        self.resources.draining
    }

    /// Ends every link and session. One more [`Endpoint::transmit`] tells the peers.
    pub fn shut_down(&mut self) {
        (0..self.links.capacity()).for_each(|link| self.remove_link(LinkId(link)));
        for slot in 0..self.sessions.capacity() {
            if self.sessions.contains(slot) {
                self.close(slot);
            }
        }
    }

    fn close(&mut self, slot: usize) {
        self.sessions[slot].ending.get_or_insert(Counter::SessionsClosed);
        self.touch(slot);
    }

    /// Seals `plaintext` as it is for every session, as a hostile holder of the key could.
    #[cfg(fuzzing)]
    pub fn send_raw(&mut self, plaintext: &[u8], sink: &mut impl crate::Sink) {
        for (_, session) in &mut self.sessions {
            session.send_unkept(
                session.path,
                &mut [plaintext, &[0; 16]].concat(),
                &mut self.resources,
                sink,
            );
        }
    }

    #[cfg(test)]
    pub(crate) fn sabotage(&mut self, sabotage: Option<crate::sim::Sabotage>) {
        self.resources.sabotage = sabotage;
    }

    #[cfg(test)]
    pub(crate) fn skip_to_epoch_end(&mut self) {
        self.sessions.iter_mut().for_each(|(_, session)| session.skip_to_epoch_end());
    }

    #[cfg(test)]
    pub(crate) fn settings(&self) -> &Settings {
        &self.resources.settings
    }
}
