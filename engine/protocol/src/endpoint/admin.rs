//! Looking at an endpoint, and changing it while it runs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Endpoint;
use super::context::Context;
use crate::certificate::Credentials;
use crate::session::{Role, Session};
use crate::wire::message::SegmentOf;
use crate::{Counter, Counters, Keyring, SessionId, SessionInfo, Settings, Tally, Time, Usage};

impl Endpoint {
    /// Starts to accept sessions.
    pub fn listen(&mut self) {
        self.acceptor.listen();
    }

    /// Marks its new session ids, so that processes which share a port can tell theirs apart by
    /// [`generation`](crate::wire::generation).
    pub fn set_generation(&mut self, generation: u8) {
        self.context.generation = Some(generation);
    }

    /// Ties the monotonic clock to the wall clock, which hellos carry.
    pub fn set_wall_clock(&mut self, now: Time, since_unix_epoch: Duration) {
        let Context { sessions, resources, .. } = &mut self.context;
        let origin = since_unix_epoch.as_nanos() as i128 - i128::from(now.as_nanos());
        let step = std::mem::replace(&mut resources.unix_origin, origin).abs_diff(origin);
        if step >= Duration::from_secs(1).as_nanos() {
            sessions.change_each(|session| session.follow_wall_clock(resources));
        }
    }

    /// Everything counted so far.
    pub fn counters(&self) -> &Counters {
        &self.context.resources.counters
    }

    /// The requests for `service` that have ended.
    pub fn served(&self, service: u8) -> Tally {
        self.context.resources.observer.served.tally(service)
    }

    /// The calls that have ended, for each channel that has a label and each of its servers.
    pub fn called(&self) -> impl Iterator<Item = (&str, Option<SocketAddr>, &Tally)> {
        self.context.resources.observer.called.tallies()
    }

    /// Has every call that ends be reported too, or no longer.
    pub fn log_access(&mut self, logs_access: bool) {
        self.context.resources.observer.log_access(logs_access);
    }

    /// Whether a call of a channel that has a label is open.
    pub fn has_counted_calls(&self) -> bool {
        self.context.resources.observer.called.has_open()
    }

    /// Has some of the calls that fail, or take at least `slow`, [reported](crate::Handler::report).
    pub fn report_calls(&mut self, slow: Duration) {
        self.context.resources.observer.report_from(slow);
    }

    /// How much of each limit is in use.
    pub fn usage(&self) -> Usage {
        let Context { sessions, resources, .. } = &self.context;
        Usage {
            sessions: sessions.len() - self.acceptor.half_open(),
            certified_sessions: resources.certified,
            half_open: self.acceptor.half_open(),
            reassembly_bytes: resources.reassembly.lent(),
            segment_bytes: resources.segments.0.bytes(),
            reply_bytes: resources.replies.lent(),
            request_bytes: resources.requests.lent(),
            running: resources.running.len(),
            streams: resources.streams,
            stream_bytes: resources.stream_memory.growth,
            stream_buffer_bytes: resources.stream_memory.buffered,
        }
    }

    /// Whether any client has a session here.
    pub fn has_clients(&self) -> bool {
        let sessions = &self.context.sessions;
        (0..sessions.slots()).any(|slot| {
            sessions.get(slot).is_some_and(|session| matches!(session.role, Role::Server(_)))
        })
    }

    /// Whether a large request has begun to arrive, and is not whole yet.
    pub fn is_gathering_a_request(&self) -> bool {
        self.context.resources.segments.0.any(|about| about.of != SegmentOf::Response)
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
        let sessions = &self.context.sessions;
        let end = cursor.saturating_add(count).min(sessions.slots());
        into.extend((cursor..end).filter_map(|slot| sessions.get(slot)?.info(now)));
        (end < sessions.slots()).then_some(end)
    }

    /// Describes the sessions that have a congestion window.
    pub fn congested_sessions(&self, now: Time) -> impl Iterator<Item = SessionInfo> {
        let Context { sessions, resources, .. } = &self.context;
        let ids = resources.congested.iter();
        ids.filter_map(move |&id| sessions[sessions.find(SessionId(id))?].info(now))
    }

    /// Ends a session and tells its peer. Returns whether there was one.
    pub fn close_session(&mut self, id: SessionId) -> bool {
        let sessions = &mut self.context.sessions;
        sessions.find(id).map(|slot| sessions.touch(slot).end(Counter::SessionsClosed)).is_some()
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.context.resources.settings
    }

    /// Applies new settings. Lower limits take effect as what is held gets freed. Sessions
    /// under a cipher that is no longer accepted end at once.
    pub fn set_settings(&mut self, settings: Settings) {
        self.context.sessions.change_each(|session| {
            let is_forbidden = !settings.ciphers.contains(&session.cipher());
            is_forbidden.then(|| session.end(Counter::SessionsClosed)).is_some()
        });
        self.context.resources.settings = settings;
    }

    /// Replaces the names by which clients can call services, each with its id.
    pub fn set_service_names(&mut self, names: impl IntoIterator<Item = (Box<str>, u8)>) {
        let Context { sessions, resources, .. } = &mut self.context;
        let names = Vec::from_iter(names);
        resources.observer.served.rename(&names);
        resources.directory = names.into_iter().collect();
        sessions.change_each(|session| {
            session.refresh_names(resources);
            false
        });
    }

    /// Replaces the keys. Sessions under a key that is gone end at once, and links move to their
    /// new outgoing key without a gap. Open sessions prove a new certificate, and check their peers
    /// against new roots and revocation lists.
    pub fn set_keys(&mut self, keys: Keyring) {
        self.set_credentials(keys.credentials().cloned());
        self.context.sessions.change_each(|session| {
            let key = keys.by_id(session.key.id());
            match key {
                Some(key) => session.key = key.clone(),
                None => session.end(Counter::SessionsClosed),
            }
            key.is_none()
        });
        self.context.keys = keys;
        self.connector.on_keys_changed();
    }

    fn set_credentials(&mut self, new: Option<Arc<Credentials>>) {
        let Context { sessions, resources, .. } = &mut self.context;
        let is_own_new = match (&resources.credentials, &new) {
            (None, None) => return,
            (Some(old), Some(new)) => !old.has_chain_of(new),
            _ => true,
        };
        resources.credentials = new;
        let now = resources.observer.served.now;
        sessions.change_each(|session| {
            session.on_credentials_changed(now, is_own_new, resources);
            is_own_new || session.ending().is_some()
        });
    }

    /// Refuses new sessions and asks every client to send its new calls elsewhere. Requests that
    /// still arrive are served.
    pub fn drain(&mut self) {
        self.context.resources.draining = true;
        self.context.sessions.change_each(Session::announce_drain);
    }

    /// Ends every channel and session. One more [`Endpoint::transmit`] tells the peers.
    pub fn shut_down(&mut self) {
        self.channels.remove_all(&mut self.connector, &mut self.context);
        self.context.sessions.change_each(|session| {
            session.end(Counter::SessionsClosed);
            true
        });
    }

    /// Seals `plaintext` as it is for every session, as a hostile holder of the key could.
    #[cfg(any(test, fuzzing))]
    pub fn send_raw(&mut self, plaintext: &[u8], sink: &mut impl crate::Sink) {
        let Context { sessions, resources, .. } = &mut self.context;
        sessions.change_each(|session| {
            session.send_unkept(session.path, &mut [plaintext, &[0; 16]].concat(), resources, sink);
            false
        });
    }
}

#[cfg(test)]
impl Endpoint {
    pub(crate) fn sabotage(&mut self, sabotage: Option<crate::sim::Sabotage>) {
        self.context.resources.sabotage = sabotage;
    }

    pub(crate) fn skip_to_epoch_end(&mut self) {
        self.context.sessions.change_each(|session| {
            session.skip_to_epoch_end();
            false
        });
    }

    /// Answers request 0 of every session with a response, as no server may once it has sent chunks.
    pub(crate) fn respond_behind_streams(&mut self) {
        use crate::wire::message::{Body, Message};
        let Context { sessions, resources, .. } = &mut self.context;
        sessions.change_each(|session| {
            let response = Message { id: 0, body: Body::Response(crate::Content::default()) };
            session.outbox.push(&response, 0, resources);
            true
        });
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.context.resources.draining
    }
}
