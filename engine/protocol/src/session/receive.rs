//! Opening a frame, and acting on its messages.

use super::congestion::{Feedback, Situation};
use super::path_mtu::PathMtu;
use super::{Challenge, HalfOpen, Role, Session, inner};
use crate::channel::Verdict;
use crate::observe::Direction;
use crate::origin::Origin;
use crate::peers::PeerId;
use crate::resources::Resources;
use crate::wire::advisory::{Advisory, MTU_PROBE, Missing, OWN_PING};
use crate::wire::frame::{Frame, Sequence};
use crate::wire::message::{Body, Entry, MAX_UNSEGMENTED, Message, Messages, RequestFields};
use crate::wire::timeouts::Deadlines;
use crate::{Content, Counter, ErrorCode, Features, Handler, Path, Reply, Request, Time, names};

/// The most pongs owed at once. They all fit one report.
pub(super) const MAX_PONGS: usize = 4;
/// How long a server holds an acknowledgement back for a deferred reply to carry it. That is half of
/// the least that a client waits before it probes.
const REPLY_WAIT_NANOS: u64 = 50_000;

/// What the messages of one envelope added up to.
#[derive(Default)]
pub(super) struct EnvelopeTotals {
    /// The sender keeps the envelope until we acknowledge it.
    elicits_ack: bool,
    /// It holds a part or a segment of a message that is not whole yet.
    pub awaits_more: bool,
    pong: bool,
    /// Requests that the peer's rate limit allows, once looked up.
    allowance: Option<u64>,
    admitted: u64,
    cancelled: Vec<u64>,
    feedback: Feedback,
}

/// When a message came, and in which envelope.
#[derive(Clone, Copy)]
struct Arrival {
    /// When the envelope's first frame came.
    began: Time,
    now: Time,
    sequence: Sequence,
    deadline: Time,
}

impl Session {
    /// Takes one frame. If that completes the handshake, it returns what the handshake kept.
    #[inline]
    pub fn handle_frame(
        &mut self,
        now: Time,
        from: &Path,
        frame: Frame<'_>,
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) -> Option<Box<HalfOpen>> {
        if self.ending.is_some() {
            resources.counters.count(Counter::UnknownSession);
            return None;
        }
        let id = frame.envelope;
        if self.inbound.is_plausible(id.sequence) && self.features.has(Features::ECN) {
            self.inbound.report_due |= self.ecn.on_frame(from.traffic_class);
        }
        let mut envelope = self.inbound.assemble(now, frame, resources)?;
        let began = envelope.began(now);
        let mut confirmed = None;
        if let Some(plaintext) = self.inbound.open(id, envelope.bytes(), resources) {
            // An envelope under the new keys proves all that the client's Finished does.
            if matches!(self.role, Role::HalfOpen(_)) {
                confirmed = self.confirm(now);
            }
            if self.inbound.key_change.is_some() {
                self.follow_key_change(now, resources);
            }
            if !self.inner.is_unproved || inner::has_no_calls(plaintext) {
                self.receive((began, now), from, id.sequence, plaintext, resources, handler);
            } else {
                self.end(Counter::CertificateMissing);
            }
        }
        envelope.release(resources);
        confirmed
    }

    fn receive(
        &mut self,
        (began, now): (Time, Time),
        from: &Path,
        sequence: Sequence,
        plaintext: &[u8],
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) {
        self.liveness.heard(now);
        self.traffic.bytes_received += plaintext.len() as u64;
        let mut messages = Messages::new(plaintext);
        match &mut self.role {
            Role::Server(serving) => serving.dedup.settle(messages.settled),
            Role::Client(client) => client.doubt = None,
            Role::HalfOpen(_) => {}
        }
        let was_congested = self.flight.congestion.is_limited();
        let mut totals = EnvelopeTotals::default();
        let mut report = None;
        let mut deadlines = Deadlines::new(now, messages.timeouts, self.usual_timeout);
        while let Some(entry) = messages.next_entry() {
            let deadline = deadlines.take();
            if let Some(fields) = entry.request() {
                totals.elicits_ack = true;
                self.on_request(
                    self.origin(now, deadline, &fields),
                    fields.content,
                    &mut totals,
                    resources,
                    #[inline(always)]
                    |request, reply| handler.request(request, reply),
                );
            } else if let Some((id, content)) = entry.response() {
                totals.elicits_ack = true;
                self.observe(id, Direction::Response, content, resources);
                let status = || Verdict::of_status(content);
                if let Some(token) = self.take_reply(now, id, status, resources) {
                    handler.outcome(token, Ok(content));
                }
            } else {
                let arrival = Arrival { began, now, sequence, deadline };
                report = self
                    .on_other_message(arrival, entry, &mut totals, resources, handler)
                    .or(report);
            }
        }
        // A report that was overtaken would ask for frames that have since arrived.
        if let Some(report) = report.filter(|_| self.inbound.is_newest(sequence)) {
            self.on_missing(now, &report, &mut totals.feedback, resources);
        }
        let situation = Situation {
            now,
            pipe: self.flight.pipe,
            peer_window: self.flight.window,
            frame_size: self.frame_size(),
            seed: (self.id.0 >> 24) as u32,
        };
        self.flight.congestion.on_feedback(&totals.feedback, situation, &mut resources.counters);
        match (was_congested, self.flight.congestion.is_limited()) {
            (false, true) => _ = resources.congested.insert(self.id.0),
            (true, false) => _ = resources.congested.remove(&self.id.0),
            _ => {}
        }
        if !totals.cancelled.is_empty() {
            self.on_cancelled(totals.cancelled, resources);
        }
        if totals.admitted > 0 {
            let peer = (self.path.remote.ip(), self.key.id());
            resources.request_rates.of(now, peer).spend(totals.admitted);
            self.traffic.requests += totals.admitted;
        }
        if totals.elicits_ack {
            let delay = match &self.role {
                Role::Client(_) => self.liveness.ack_delay(),
                Role::Server(server) if totals.awaits_more || !server.awaited.is_empty() => {
                    REPLY_WAIT_NANOS
                }
                _ => 0,
            };
            self.inbound.owe_ack(now, plaintext.len(), delay, resources.settings.window);
            self.liveness.worked(now);
            self.window.on_received(now, plaintext.len(), self.flight.congestion.base_round_trip());
        }
        self.inbound.note_gap(sequence, !totals.elicits_ack && !totals.pong);
        if !from.is_alike(&self.path) && self.inbound.is_newest(sequence) {
            self.on_new_path(from, resources);
        }
    }

    /// Takes a message that is neither a request nor a response. A loss report is returned, since it
    /// counts only after all that its envelope holds.
    #[inline(never)]
    fn on_other_message<'a>(
        &mut self,
        Arrival { began, now, sequence, deadline }: Arrival,
        entry: Entry<'a>,
        totals: &mut EnvelopeTotals,
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) -> Option<Missing<'a>> {
        let Some(Message { id, body }) = entry.parse() else {
            resources.counters.count(Counter::BadMessage);
            totals.elicits_ack = true;
            return None;
        };
        totals.elicits_ack |= !matches!(body, Body::Advisory(_));
        match body {
            Body::Request { .. } | Body::Response(_) => {}
            Body::Segment(division, of, content) => {
                let segment = (division, of, content);
                self.on_segment(now, (id, deadline), segment, totals, resources, handler);
            }
            Body::Error { code, text } => self.on_error(now, id, (code, text), resources, handler),
            Body::Advisory(Advisory::Ping) if id & OWN_PING == 0 => {
                totals.elicits_ack = true;
                self.on_ping_call(id, resources);
            }
            Body::Advisory(Advisory::Pong) if id & OWN_PING == 0 => {
                totals.elicits_ack = true;
                if let Some(token) = self.take_reply(now, id, || None, resources) {
                    handler.outcome(token, Ok(Content::default()));
                }
            }
            Body::Chunk { offset, chunk } => {
                self.on_chunk(now, id, (offset, chunk), resources, handler)
            }
            Body::Advisory(Advisory::Credit(credit)) => {
                totals.elicits_ack = true;
                self.on_credit(now, id, credit, resources, handler);
            }
            Body::Advisory(Advisory::Inner(step, flight)) => {
                totals.elicits_ack = true;
                self.on_inner(now, id, (step, flight), resources);
            }
            Body::Advisory(Advisory::Missing(missing)) => return Some(missing),
            Body::Advisory(advisory) => {
                self.on_advisory(began, sequence, id, advisory, totals, resources)
            }
        }
        None
    }

    #[inline(always)]
    pub(super) fn origin(
        &self,
        arrived: Time,
        deadline: Time,
        fields: &RequestFields<'_>,
    ) -> Origin {
        Origin {
            session: self.id,
            peer: PeerId::default(),
            id: fields.id,
            arrived,
            deadline,
            service: fields.service,
            priority: fields.priority,
            one_way: fields.one_way,
            features: self.features,
            encoding: fields.content.encoding,
        }
    }

    #[inline(always)]
    pub(super) fn on_request(
        &mut self,
        mut origin: Origin,
        content: Content<'_>,
        totals: &mut EnvelopeTotals,
        resources: &mut Resources,
        serve: impl FnOnce(Request<'_>, Reply<'_>),
    ) {
        origin.peer = self.peer(resources);
        let Role::Server(serving) = &mut self.role else {
            return resources.counters.count(Counter::BadMessage);
        };
        let new = serving.dedup.insert(origin.id);
        #[cfg(test)]
        let new = new || resources.sabotage == Some(crate::sim::Sabotage::Deduplication);
        if !new {
            // Its reply is running, or in the outbox, which resends it until it is acknowledged.
            // A client that keeps asking would hold the probe timer off, so the probe goes now.
            self.liveness.probe_due |= !self.flight.is_empty();
            serving.asked_about = Some(origin.id).filter(|id| serving.awaited.contains_key(id));
            return resources.counters.count(Counter::DuplicateRequest);
        }
        let service = origin.service;
        let (service, unknown_name) =
            match names::place(service).map(|place| serving.aliases.resolve(place)) {
                None => (service, None),
                Some(Ok(id)) => (id, None),
                Some(Err(name)) => (service, Some(name)),
            };
        origin.service = service;
        let now = origin.arrived;
        let allowance = *totals
            .allowance
            .get_or_insert_with(|| resources.request_allowance(now, &self.path, &self.key));
        let refusal = if content.bytes.len() > MAX_UNSEGMENTED {
            Some((Counter::BadMessage, ErrorCode::BAD_REQUEST))
        } else if totals.admitted >= allowance {
            Some((Counter::RateLimited, ErrorCode::RATE_LIMITED))
        } else if resources.must_shed(&origin, self.outbox.bytes()) {
            Some((Counter::Shed, ErrorCode::OVERLOADED))
        } else {
            unknown_name.map(|_| (Counter::UnknownName, ErrorCode::UNKNOWN_SERVICE))
        };
        if let Some((counter, code)) = refusal {
            resources.counters.count(counter);
            if resources.overrun_by(self.outbox.bytes()) {
                self.ending = Some(Counter::SessionsOverrun);
            } else {
                let name = unknown_name.filter(|_| code == ErrorCode::UNKNOWN_SERVICE);
                let text =
                    name.map(|name| format!("there is no service {name:?}")).unwrap_or_default();
                Reply::new(&mut self.outbox, &mut serving.awaited, resources, origin)
                    .fail(code, &text);
            }
            return;
        }
        totals.admitted += 1;
        let Origin { priority, one_way, deadline, .. } = origin;
        if deadline != Time::NEVER {
            serving.needed_until = serving.needed_until.max(deadline);
        }
        let request = Request {
            service,
            priority,
            one_way,
            deadline,
            content,
            key: &self.key,
            identity: self.inner.peer.as_ref().map(|peer| &peer.id),
            peer: self.path.remote,
        };
        serve(request, Reply::new(&mut self.outbox, &mut serving.awaited, resources, origin));
    }

    /// A caller's ping is answered as reliably as a request, so its pong goes through the outbox.
    fn on_ping_call(&mut self, id: u64, resources: &mut Resources) {
        let Role::Server(serving) = &mut self.role else {
            return resources.counters.count(Counter::BadMessage);
        };
        if resources.overrun_by(self.outbox.bytes()) {
            self.ending = Some(Counter::SessionsOverrun);
        } else if serving.dedup.insert(id) {
            self.outbox.push(&Message::advisory(id, Advisory::Pong), u8::MAX, resources);
        }
    }

    /// `now` is when the envelope began to arrive: the time that its frames took is no round trip.
    fn on_advisory(
        &mut self,
        now: Time,
        sequence: Sequence,
        id: u64,
        advisory: Advisory<'_>,
        totals: &mut EnvelopeTotals,
        resources: &mut Resources,
    ) {
        match advisory {
            Advisory::Ack(ack) => {
                self.inbound.advance(ack.floor.min(sequence), resources);
                if self.flight.on_ack(now, &ack, &mut totals.feedback, &mut self.outbox, resources)
                {
                    self.liveness.progress();
                }
                // A peer that has had nothing of ours cannot tell, but may have given ECN up itself.
                let can_tell = ack.top() > Sequence(0) || !self.ecn.echo.is_intact;
                if self.inbound.is_newest(sequence) && can_tell {
                    totals.feedback.marked = self.ecn.on_echo(ack.ecn);
                    resources.counters.add(Counter::CongestionMarks, totals.feedback.marked.into());
                }
                if let Role::Client(client) = &mut self.role {
                    client.server_leaving |= ack.leaving;
                }
            }
            Advisory::Missing(_) | Advisory::Credit(_) | Advisory::Inner(..) => {}
            Advisory::Busy => (self.liveness.busy, self.liveness.defers) = (true, true),
            Advisory::Ping => {
                // The answer to a later probe says all that the answer to an earlier one would.
                if self.pongs.len() == MAX_PONGS {
                    let superseded = self.pongs.iter().position(|&id| id < MTU_PROBE);
                    self.pongs.remove(superseded.unwrap_or(0));
                }
                self.pongs.push(id);
            }
            Advisory::Pong => {
                totals.pong = true;
                if let Some(challenge) = self.challenge.take_if(|challenge| challenge.nonce == id) {
                    self.path = challenge.path;
                    self.flight.congestion.forget_path(now);
                    self.flight.path_mtu = PathMtu::new(resources.settings.first_frame_size());
                    // What went to the old address is lost, and says nothing of the new path's load.
                    while !self.flight.is_empty() {
                        self.outbox.lost(self.flight.remove(0).batch);
                    }
                    resources.counters.count(Counter::AddressChanges);
                } else if let Some(size) = id.checked_sub(MTU_PROBE) {
                    self.flight.path_mtu.on_delivered(size as usize);
                } else if let Some(at) =
                    self.liveness.pong(id).filter(|&at| at > self.flight.probed_at)
                {
                    self.flight.probed_at = at;
                    let round_trip = now.nanos_since(at);
                    self.flight.sample_round_trip(round_trip, &mut totals.feedback, resources);
                }
            }
            Advisory::Cancel => {
                totals.elicits_ack = true;
                totals.cancelled.push(id);
            }
            Advisory::Alias(name) => {
                totals.elicits_ack = true;
                let declared = match &mut self.role {
                    Role::Server(serving) => {
                        serving.aliases.declare(id, name, &resources.directory)
                    }
                    _ => false,
                };
                resources.counters.add(Counter::BadMessage, (!declared).into());
            }
            Advisory::Close => {
                self.ending = Some(Counter::SessionsClosed);
                self.closed_by_peer = true;
            }
        }
    }

    #[inline(never)]
    fn on_missing(
        &mut self,
        now: Time,
        report: &Missing<'_>,
        feedback: &mut Feedback,
        resources: &mut Resources,
    ) {
        let limits = (self.route_limit, self.sealer.peek());
        let findings =
            self.flight.on_missing(now, report, limits, feedback, &mut self.outbox, resources);
        if findings.has_losses || feedback.delivered > 0 {
            self.liveness.progress();
        }
        let has_waited = now.nanos_since(self.liveness.probed_at) > self.flight.rtt.smoothed();
        self.liveness.probe_due |= findings.wants_probe && has_waited;
    }

    /// Anyone on the path can resend a genuine envelope from another address, so the session moves
    /// only when that address answers a ping.
    #[cold]
    fn on_new_path(&mut self, from: &Path, resources: &mut Resources) {
        if from.remote == self.path.remote {
            // A client lets the routing table choose its address, so that it follows the table.
            if !matches!(self.role, Role::Client(_)) {
                self.path.local = from.local;
            }
            return;
        }
        match &mut self.challenge {
            Some(challenge) if challenge.path.is_alike(from) => challenge.due = true,
            challenge => {
                let nonce = u64::from_be_bytes(resources.entropy.bytes()) | OWN_PING;
                let path = Path { traffic_class: 0, ..*from };
                *challenge = Some(Box::new(Challenge { path, nonce, due: true }));
            }
        }
    }
}
