//! Where a datagram goes.

use super::Endpoint;
use crate::handshake::hint_mac;
use crate::session::Role;
use crate::wire::frame::{Frame, MAX_ENVELOPE};
use crate::wire::record::{RecordWriter, Records, Step};
use crate::{Counter, Handler, Path, SessionId, Time};

/// Session tags checked per second for frames of unknown sessions, which bounds what junk can cost.
const TAG_CHECKS_PER_SECOND: u64 = 500_000;
/// The bytes of an unknown-session advisory. A shorter datagram gets none.
const HINT_LEN: usize = 25;

impl Endpoint {
    /// Takes one UDP payload, which it may overwrite.
    #[inline]
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: &Path,
        datagram: &mut [u8],
        handler: &mut impl Handler,
    ) {
        let len = datagram.len();
        self.resources.counters.count(Counter::DatagramsReceived);
        self.resources.counters.add(Counter::BytesReceived, len as u64);
        if datagram.first().is_some_and(|first| first & 0x80 != 0) {
            return self.handle_records(now, path, datagram);
        }
        let Some(frame) = Frame::parse(datagram) else {
            return self.resources.counters.count(Counter::Malformed);
        };
        let id = frame.envelope;
        let Some(&slot) = self.by_id.get(&id.session) else {
            return self.handle_stranger(now, path, id.session, len);
        };
        if id.frame_count > 1 {
            self.make_reassembly_room(slot);
        }
        self.touch(slot);
        let session = &mut self.sessions[slot];
        if session.ending.is_some() {
            return self.resources.counters.count(Counter::UnknownSession);
        }
        let Some(mut envelope) = session.inbound.assemble(now, frame, &mut self.resources) else {
            return;
        };
        if let Some(plaintext) = session.inbound.open(id, envelope.bytes(), &mut self.resources) {
            // An envelope under the new keys proves all that the client's Finished does.
            if matches!(session.role, Role::HalfOpen(_)) {
                self.confirm(now, slot);
            }
            self.sessions[slot].receive(
                now,
                path,
                id.sequence,
                plaintext,
                &mut self.resources,
                handler,
            );
        }
        envelope.release(&mut self.resources);
    }

    /// Frees room for one envelope, at the cost of the sessions that hold more than the average.
    #[inline]
    fn make_reassembly_room(&mut self, slot: usize) {
        let limit = self.resources.settings.limits.reassembly_bytes;
        while self.resources.reassembly.lent() + MAX_ENVELOPE > limit
            || self.reassembling.len() > 2 * self.sessions.len()
        {
            let Some(id) = self.reassembling.pop_front() else { break };
            let Some(&holder) = self.by_id.get(&id) else { continue };
            let (session, lent) = (&mut self.sessions[holder], self.resources.reassembly.lent());
            let held = session.inbound.reassembly_bytes();
            session.reassembling = held > 0;
            if session.reassembling {
                self.reassembling.push_back(id);
                if lent + MAX_ENVELOPE > limit && held * self.reassembling.len() >= lent {
                    session.inbound.evict(&mut self.resources);
                }
            }
        }
        let session = &mut self.sessions[slot];
        if !std::mem::replace(&mut session.reassembling, true) {
            self.reassembling.push_back(session.id);
        }
    }

    /// Answers a frame of an unknown session if a holder of one of our keys issued its id.
    #[cold]
    fn handle_stranger(&mut self, now: Time, path: &Path, id: SessionId, len: usize) {
        self.resources.counters.count(Counter::UnknownSession);
        if !self.acceptor.listening || len < HINT_LEN || self.acceptor.last_hinted == Some(id) {
            return;
        }
        let keys = self.keys.all();
        if !self.acceptor.tag_checks.admit(now, TAG_CHECKS_PER_SECOND, keys.len() as u64) {
            return self.resources.counters.count(Counter::StatelessLimited);
        }
        if let Some(key) = keys.iter().find(|key| key.issued(id)) {
            let hint = RecordWriter::default().unknown_session(id, &hint_mac(key, id)).finish();
            let queued = self.queue_records(*path, hint);
            self.resources.counters.add(Counter::HintsSent, queued.into());
            self.acceptor.last_hinted = Some(id);
        }
    }

    #[cold]
    fn handle_records(&mut self, now: Time, path: &Path, datagram: &[u8]) {
        let handled = match Records::parse(datagram) {
            None => Err(Counter::Malformed),
            Some(Records { unknown_session: Some(hint), .. }) => self.handle_hint(hint),
            Some(records) => match (records.recipient, records.message(Step::CLIENT_FINISHED)) {
                (None, _) => self.handle_hello(now, path, &records, datagram.len()),
                (Some(id), Some(finished)) => self.handle_finished(now, id, finished),
                (Some(id), None) => self.handle_answer(now, id, &records),
            },
        };
        if let Err(reason) = handled {
            self.resources.counters.count(reason);
        }
    }
}
