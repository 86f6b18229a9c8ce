//! The sending half of a session: reports, repairs and new envelopes, in that order.

use super::path_mtu::Probe;
use super::receive::MAX_PONGS;
use super::sent::SentEnvelope;
use super::{Challenge, Doubt, Role, Session};
use crate::crypto::aead::TAG_LEN;
use crate::outbox::Trailer;
use crate::resources::Resources;
use crate::wire::Writer;
use crate::wire::advisory::{Ack, Advisory, MAX_BITMAP, MTU_PROBE};
use crate::wire::frame::{EnvelopeId, HEADER_LEN, MAX_ENVELOPE, MAX_FRAME, MIN_FRAME};
use crate::wire::message::{self, ENTRY_HEADER_LEN, MAX_ACK_ENTRY, Message};
use crate::{Counter, Features, Path, Sink, Time};

/// A report always fits the smallest frame, so that it passes any path.
const REPORT_LEN: usize = MIN_FRAME - HEADER_LEN;
/// What is left of it for gaps, beside the acknowledgement, pongs, a ping, busy and close.
const GAP_SPACE: usize = REPORT_LEN
    - (message::HEADER_LEN + TAG_LEN + MAX_ACK_ENTRY + ENTRY_HEADER_LEN + 9)
    - (MAX_PONGS + 3) * (ENTRY_HEADER_LEN + 1);

impl Session {
    /// Sends what is due. Returns `false` if the sink filled up first.
    pub fn transmit(&mut self, now: Time, resources: &mut Resources, sink: &mut impl Sink) -> bool {
        let asked_about = match &self.role {
            _ if self.ending.is_some() => return true,
            Role::HalfOpen(_) => return true,
            Role::Server(serving) => serving.asked_about.is_some(),
            Role::Client(_) => false,
        };
        self.notice_pause(now, resources);
        resources
            .counters
            .add(Counter::EcnFailures, self.ecn.check(self.liveness.unanswered).into());
        if self.challenge.is_some() {
            self.send_challenge(resources, sink);
        }
        if self.inbound.owes_report(now, || sink.read_through())
            || self.liveness.probe_due
            || !self.pongs.is_empty()
            || asked_about
        {
            self.send_report(now, false, resources, sink);
        }
        let drained = self.send_data(now, resources, sink);
        // A session whose envelopes each fit one frame has nothing to gain from larger ones.
        if drained
            && self.flight.envelopes.back().is_some_and(|sent| sent.id.frame_count > 1)
            && let Some(size) =
                self.flight.path_mtu.next_probe(now, self.route_limit, self.flight.opened)
        {
            self.send_mtu_probe(now, size, resources, sink);
        }
        if self.inbound.ack_at <= now {
            self.send_report(now, false, resources, sink);
        }
        // A client's probes find a lost flight of the server's, as they do a lost reply.
        let awaits_flight = !self.inner.is_idle() && matches!(self.role, Role::Client(_));
        self.liveness
            .set_awaiting(now, !self.flight.is_empty() || self.awaits_answers() || awaits_flight);
        drained
    }

    /// Tells the peer that the session is over, unless it knows. A server that seems dead may only be
    /// stopped, and must not go on with calls that have moved.
    pub fn send_close(&mut self, now: Time, resources: &mut Resources, sink: &mut impl Sink) {
        let may_listen = match &self.role {
            Role::Client(client) => client.doubt != Some(Doubt::Hinted),
            Role::Server(_) => self.ending != Some(Counter::SessionsDead),
            Role::HalfOpen(_) => false,
        };
        if may_listen && !self.closed_by_peer {
            self.send_report(now, true, resources, sink);
        }
    }

    /// Whether frames wait for nothing but congestion control.
    pub(super) fn has_frames_to_send(&self) -> bool {
        self.flight.with_unsent > 0 || (self.outbox.has_queued() && self.flight.has_room())
    }

    fn send_data(&mut self, now: Time, resources: &mut Resources, sink: &mut impl Sink) -> bool {
        let mut index = 0;
        while self.has_frames_to_send() && self.flight.ready_at() <= now {
            if !sink.ready() {
                return false;
            }
            if self.flight.with_unsent > 0 {
                while self.flight.envelopes[index].next_unsent().is_none() {
                    index += 1;
                }
                self.send_frames(now, index, resources, sink);
            } else if self.seal_next(now, resources, sink).is_some() {
                index = self.flight.envelopes.len() - 1;
            } else {
                break;
            }
        }
        true
    }

    fn seal_next(
        &mut self,
        now: Time,
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) -> Option<()> {
        let handle = self.outbox.pop(resources)?;
        let settled = self.outbox.settled();
        let mut bitmap = [0; MAX_BITMAP];
        let ack = self.acknowledge(now, &mut bitmap, resources);
        let allowed = resources.settings.frame_size.unwrap_or(MAX_FRAME);
        self.route_limit = sink.max_datagram(&self.path).min(allowed).max(MIN_FRAME);
        let stride = self.frame_size() - HEADER_LEN;
        let Some((sequence, key)) = self.sealer.take() else {
            self.outbox.lost(handle);
            self.ending = Some(Counter::SessionsExpired);
            return None;
        };
        resources.timeouts.clear();
        if matches!(self.role, Role::Client(_)) && self.features.has(Features::CALL_CONTEXT) {
            self.outbox.timeouts(now, handle, self.usual_timeout, &mut resources.timeouts);
        }
        let trailer = Trailer { ack, timeouts: &resources.timeouts };
        let batch = self.outbox.batch(handle);
        let len = batch.sealed_len(&trailer);
        let resealed = batch.sent_before;
        let dscp = resources.settings.dscp.of(batch.priority);
        let frame_count = if len <= stride { 1 } else { len.div_ceil(stride) as u8 };
        let id = EnvelopeId { session: self.peer_id, sequence, frame_count };
        batch.seal(key, id, settled, &trailer);
        resources.counters.add(Counter::EnvelopesResealed, resealed.into());
        if self.flight.is_empty() {
            self.liveness.began_flight(now);
        }
        self.flight.push(SentEnvelope::new(id, handle, (len, stride), dscp, resealed));
        Some(())
    }

    /// Sends the waiting frames of one envelope, as far as congestion control allows.
    fn send_frames(
        &mut self,
        now: Time,
        index: usize,
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) {
        let sent = &mut self.flight.envelopes[index];
        // Finishing it would execute a call that has ended. Its other messages are sealed again.
        if self.outbox.batch(sent.batch).stale {
            return self.outbox.lost(self.flight.remove(index).batch);
        }
        let envelope = self.outbox.batch(sent.batch).envelope();
        let path = Path { traffic_class: self.ecn.traffic_class(sent.dscp), ..self.path };
        let mut frames = 0;
        let mut bytes = 0;
        let mut wants_probe = false;
        while !wants_probe
            && let Some(frame) = sent
                .next_unsent()
                .filter(|_| self.flight.congestion.ready_at(self.flight.pipe) <= now)
        {
            let slice = &envelope[sent.slice(frame)];
            let len = HEADER_LEN + slice.len();
            sink.send(&path, &sent.id.header(frame, slice.len()), slice);
            self.flight.order += 1;
            self.flight.pipe += len;
            sent.on_sent(frame, len, self.flight.order);
            wants_probe = self.flight.congestion.on_sent(now, len, self.flight.pipe);
            frames += 1;
            bytes += len as u64;
        }
        sent.mark = self.sealer.peek();
        sent.sent_at = now;
        self.flight.with_unsent -= usize::from(sent.next_unsent().is_none());
        if sent.repaired || sent.resealed {
            self.traffic.bytes_resent += bytes;
            resources.counters.add(Counter::BytesResent, bytes);
        }
        if sent.repaired || self.flight.congestion.is_limited() {
            self.liveness.postpone_probe(now);
        }
        self.count_sent(frames, bytes, resources);
        if wants_probe {
            resources.counters.count(Counter::Probes);
            let id = self.liveness.probe(now);
            self.send_lone_ping(self.report_path(resources), id, resources, sink);
        }
    }

    /// A probe has to queue behind the frames that it asks about, so reports take the class of those.
    fn report_path(&self, resources: &Resources) -> Path {
        let usual = resources.settings.dscp.of(0);
        let oldest = self.flight.envelopes.front().filter(|_| !self.flight.is_mixed);
        let dscp = oldest.map_or(usual, |sent| sent.dscp);
        Path { traffic_class: self.ecn.traffic_class(dscp), ..self.path }
    }

    fn acknowledge<'a>(
        &mut self,
        now: Time,
        bitmap: &'a mut [u8; MAX_BITMAP],
        resources: &Resources,
    ) -> Message<'a> {
        let (next, delay, bitmap) = self.inbound.acknowledge(now, bitmap);
        let serving = matches!(self.role, Role::Server(_));
        let held = if serving { self.outbox.bytes() } else { 0 };
        let window =
            self.window.suggest(self.reassembly_bytes(), held, resources).max(MAX_ENVELOPE) as u32;
        let floor = self.flight.floor(self.sealer.peek());
        let leaving = serving && resources.draining;
        let ack = Ack { floor, next, window, delay, leaving, ecn: self.ecn.echo, bitmap };
        Message::advisory(0, Advisory::Ack(ack))
    }

    /// Sends an envelope of advisories alone. It is neither kept nor paced.
    fn send_report(
        &mut self,
        now: Time,
        close: bool,
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) {
        let mut envelope = [0; REPORT_LEN];
        let mut bitmap = [0; MAX_BITMAP];
        let mut gaps = [0; GAP_SPACE];
        let mut writer = Writer::new(&mut envelope);
        message::write_batch_header(&mut writer, self.outbox.settled(), false);
        self.acknowledge(now, &mut bitmap, resources).write_entry(&mut writer);
        if let Some(missing) = self.inbound.missing(now, sink.read_through(), &mut gaps) {
            Message::advisory(0, Advisory::Missing(missing)).write_entry(&mut writer);
        }
        for id in self.pongs.drain(..) {
            Message::advisory(id, Advisory::Pong).write_entry(&mut writer);
        }
        if let Role::Server(serving) = &mut self.role
            && let Some(id) =
                serving.asked_about.take().or_else(|| serving.awaited.keys().next().copied())
        {
            Message::advisory(id, Advisory::Busy).write_entry(&mut writer);
            self.liveness.defers = true;
            resources.counters.count(Counter::BusySent);
        }
        if let Some(id) = self.liveness.take_probe(now) {
            Message::advisory(id, Advisory::Ping).write_entry(&mut writer);
            resources.counters.count(Counter::Probes);
        }
        if close {
            Message::advisory(0, Advisory::Close).write_entry(&mut writer);
        }
        let len = writer.written() + TAG_LEN;
        self.send_unkept(self.report_path(resources), &mut envelope[..len], resources, sink);
    }

    /// Pings an unproven address with a lone message, no larger than the envelope that came from it.
    #[cold]
    fn send_challenge(&mut self, resources: &mut Resources, sink: &mut impl Sink) {
        let Some(challenge) = self.challenge.as_mut().filter(|challenge| challenge.due) else {
            return;
        };
        challenge.due = false;
        let Challenge { path, nonce, .. } = **challenge;
        self.send_lone_ping(path, nonce, resources, sink);
    }

    /// Sends a ping that is padded to a frame of `size`. The padding is sealed with it, so a path
    /// that cuts the datagram short gets no pong.
    #[cold]
    fn send_mtu_probe(
        &mut self,
        now: Time,
        size: u16,
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) {
        let Some((sequence, key)) = self.sealer.take() else { return };
        let mut frame = [0; MAX_FRAME];
        let frame = &mut frame[..size.into()];
        // A lone message is an entry without its length, so the header takes that length's place.
        let entry = &mut frame[HEADER_LEN + message::HEADER_LEN - ENTRY_HEADER_LEN..];
        Message::advisory(MTU_PROBE + u64::from(size), Advisory::Ping)
            .write_entry(&mut Writer::new(entry));
        let (header, envelope) = frame.split_at_mut(HEADER_LEN);
        let id = EnvelopeId { session: self.peer_id, sequence, frame_count: 1 };
        key.seal(id, envelope);
        header.copy_from_slice(&id.header(0, envelope.len()));
        sink.send(&self.report_path(resources), &[], frame);
        self.count_sent(1, size.into(), resources);
        resources.counters.count(Counter::MtuProbes);
        let due = now.add_nanos(self.flight.rtt.timeout());
        self.flight.path_mtu.on_probe_sent(Probe { size, sequence, due });
    }

    fn send_lone_ping(
        &mut self,
        path: Path,
        id: u64,
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) {
        let mut entry = [0; ENTRY_HEADER_LEN + 1 + TAG_LEN];
        Message::advisory(id, Advisory::Ping).write_entry(&mut Writer::new(&mut entry));
        let envelope = &mut entry[ENTRY_HEADER_LEN - message::HEADER_LEN..];
        self.send_unkept(path, envelope, resources, sink);
    }

    pub fn send_unkept(
        &mut self,
        path: Path,
        envelope: &mut [u8],
        resources: &mut Resources,
        sink: &mut impl Sink,
    ) {
        let Some((sequence, key)) = self.sealer.take() else {
            self.ending = Some(Counter::SessionsExpired);
            return;
        };
        let id = EnvelopeId { session: self.peer_id, sequence, frame_count: 1 };
        key.seal(id, envelope);
        sink.send(&path, &id.header(0, envelope.len()), envelope);
        self.count_sent(1, (HEADER_LEN + envelope.len()) as u64, resources);
    }

    fn count_sent(&mut self, frames: u64, bytes: u64, resources: &mut Resources) {
        self.traffic.bytes_sent += bytes;
        resources.counters.add(Counter::FramesSent, frames);
        resources.counters.add(Counter::BytesSent, bytes);
    }
}
