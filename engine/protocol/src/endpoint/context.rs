//! What accepting and connecting both work on.

use super::sessions::Sessions;
use crate::resources::Resources;
use crate::{Counter, Key, Keyring, Map, Path, SessionId, Sink};

/// The most handshake datagrams and advisories waiting for the next transmission.
const MAX_RECORDS_OUT: usize = 1024;

pub(super) struct Context {
    pub sessions: Sessions,
    pub resources: Resources,
    pub keys: Keyring,
    /// The session ids that our hellos offer, each with its link.
    pub offered: Map<SessionId, usize>,
    /// If it is set, it is the second byte of every new session id.
    pub generation: Option<u8>,
    worker: u8,
    records_out: Vec<(Path, Vec<u8>)>,
}

impl Context {
    pub fn new(mut resources: Resources, keys: Keyring, worker: u8) -> Self {
        resources.credentials = keys.credentials().cloned();
        Self {
            sessions: Sessions::default(),
            resources,
            keys,
            offered: Map::default(),
            generation: None,
            worker,
            records_out: Vec::new(),
        }
    }

    #[inline]
    pub fn count(&mut self, counter: Counter) {
        self.resources.counters.count(counter);
    }

    pub fn fresh_id(&mut self, key: &Key) -> SessionId {
        loop {
            let mut random: [u8; 4] = self.resources.entropy.bytes();
            random[0] = self.generation.unwrap_or(random[0]);
            let id = key.session_id(self.worker, random);
            if self.sessions.find(id).is_none() && !self.offered.contains_key(&id) {
                return id;
            }
        }
    }

    /// Records have the usual DSCP and no ECN, whatever they answer.
    pub fn path_for_records(&self, path: Path) -> Path {
        Path { traffic_class: self.resources.settings.dscp.of(0) << 2, ..path }
    }

    /// Returns whether there was room.
    pub fn queue_records(&mut self, path: Path, datagram: Vec<u8>) -> bool {
        let room = self.records_out.len() < MAX_RECORDS_OUT;
        if room {
            self.records_out.push((path, datagram));
        } else {
            self.count(Counter::StatelessLimited);
        }
        room
    }

    #[inline]
    pub fn has_records(&self) -> bool {
        !self.records_out.is_empty()
    }

    #[inline]
    pub fn send_records(&mut self, sink: &mut impl Sink) {
        for (path, datagram) in self.records_out.drain(..) {
            sink.send(&path, &[], &datagram);
        }
    }
}
