//! Receiving the segments of a request or a reply.

use super::receive::EnvelopeTotals;
use super::{Role, Session};
use crate::observe::Direction;
use crate::outbox::Pending;
use crate::resources::Resources;
use crate::segment::Gathered;
use crate::wire::message::{Division, RequestFields, SegmentOf};
use crate::{CallError, Content, Counter, ErrorCode, Handler, Metadata, Reply, Time, names};

impl Session {
    #[inline(never)]
    pub(super) fn on_segment(
        &mut self,
        now: Time,
        (id, deadline): (u64, Time),
        segment @ (_, of, content): (Division, SegmentOf, Content<'_>),
        totals: &mut EnvelopeTotals,
        resources: &mut Resources,
        handler: &mut impl Handler,
    ) {
        if matches!(self.role, Role::Client(_)) != (of == SegmentOf::Response) {
            return resources.counters.count(Counter::BadMessage);
        }
        if self.is_done_with(id) {
            return resources.counters.count(Counter::SurplusSegments);
        }
        self.liveness.progress();
        let name = ((self.id, id), (self.path.remote.ip(), self.key.id()));
        let mut gathered = resources.segments.add(now, name, segment, &resources.settings.limits);
        if matches!(gathered, Gathered::Refused(Counter::SegmentQuota)) {
            // What is left of calls that have ended need not wait for its timeout.
            let unfinished = &mut resources.segments.0;
            let ended =
                unfinished.remove_if(|name, _| name.0 == self.id && self.is_done_with(name.1));
            resources.counters.add(Counter::SegmentsAbandoned, ended.len() as u64);
            gathered = resources.segments.add(now, name, segment, &resources.settings.limits);
        }
        let mut spent = None;
        match (gathered, of) {
            (Gathered::Waiting, _) => totals.awaits_more = true,
            (Gathered::Duplicate, _) => resources.counters.count(Counter::SurplusSegments),
            (Gathered::Refused(reason), _) => {
                resources.segments.0.remove(&name.0);
                self.give_up_segments(id, of, reason, resources);
            }
            (Gathered::Whole(pieces), SegmentOf::Response) => {
                let outline = (Metadata::default(), pieces.bytes());
                self.observe_outline(id, Direction::Response, outline, resources);
                if let Some(token) = self.take_reply(now, id, || None, resources) {
                    spent = handler.large_outcome(token, pieces);
                }
            }
            (Gathered::Whole(pieces), SegmentOf::Request { one_way, service, priority }) => {
                let fields = RequestFields { id, one_way, service, priority, content };
                let origin = self.origin(now, deadline, &fields);
                self.on_request(origin, Content::default(), totals, resources, |request, reply| {
                    spent = handler.large_request(request, pieces, reply);
                });
            }
        }
        if let Some(buffer) = spent {
            resources.segments.recycle(buffer);
        }
    }

    /// The marks of completion are those of any message: its id was taken, or its call has ended.
    fn is_done_with(&self, id: u64) -> bool {
        match &self.role {
            Role::Server(serving) => serving.dedup.contains(id),
            _ => !self.outbox.awaits(id),
        }
    }

    /// Ends the call of a message that will never be whole. Its segments were acknowledged, so its
    /// caller would otherwise hear nothing.
    pub fn give_up_segments(
        &mut self,
        id: u64,
        of: SegmentOf,
        reason: Counter,
        resources: &mut Resources,
    ) {
        resources.counters.count(reason);
        let (code, text) = match reason {
            Counter::SegmentQuota => {
                (ErrorCode::OVERLOADED, "too many large messages are under way")
            }
            Counter::SegmentsOversized => (ErrorCode::BAD_REQUEST, "it is over the limit of 8 MiB"),
            Counter::SegmentTimeouts => (ErrorCode::OVERLOADED, "its segments stopped coming"),
            _ => (ErrorCode::BAD_REQUEST, "one of its segments is not valid"),
        };
        match (&self.role, of) {
            (Role::Server(_), _) if resources.overrun_by(self.outbox.bytes()) => {
                self.ending = Some(Counter::SessionsOverrun);
            }
            (Role::Server(serving), SegmentOf::Request { one_way, service, priority }) => {
                let named = names::place(service).and_then(|at| serving.aliases.resolve(at).ok());
                let service = named.unwrap_or(service);
                let content = Content::default();
                let fields = RequestFields { id, one_way, service, priority, content };
                let origin = self.origin(resources.observer.served.now, Time::NEVER, &fields);
                if let Role::Server(serving) = &mut self.role
                    && serving.dedup.insert(id)
                {
                    Reply::new(&mut self.outbox, &mut serving.awaited, resources, origin)
                        .fail(code, text);
                }
            }
            _ => {
                if let Some(Pending { token, .. }) = self.outbox.answered(id, resources) {
                    self.end_stream(id, resources);
                    let server = Some(self.path.remote);
                    resources.fail(token, CallError { server, ..CallError::bad_reply(text) });
                }
            }
        }
    }
}
