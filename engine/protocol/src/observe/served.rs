//! The requests that an endpoint has served, by service.

use super::report::{CallReport, End, Policy, Record};
use super::{Class, Details, Direction, Tally, outline};
use crate::origin::Origin;
use crate::wire::message::CLUSTER_SERVICE;
use crate::{CallError, Content, ErrorCode, Failure, Map, Metadata, SessionId, Time};

/// What is needed of a request once it has ended.
#[derive(Clone, Copy)]
pub(crate) struct RequestSummary {
    session: SessionId,
    id: u64,
    arrived: Time,
    service: u8,
}

impl From<&Origin> for RequestSummary {
    #[inline(always)]
    fn from(&Origin { session, id, arrived, service, .. }: &Origin) -> Self {
        Self { session, id, arrived, service }
    }
}

pub(crate) struct Served {
    /// When this turn began.
    pub now: Time,
    pub(super) policy: Policy,
    /// By id, each with its name.
    records: Map<u8, (Option<Box<str>>, Record)>,
    /// By id: the requests that came in this turn and have their reply. One look at the clock, when
    /// the replies have left, times them all.
    untimed: Box<[u32; 256]>,
    /// The first untimed request of each service. With an access log they are all here, and none is counted there.
    first_untimed: Vec<RequestSummary>,
    /// The details of the requests that are running.
    details: Map<(SessionId, u64), Details>,
    /// This turn's reports, each with the session that knows its caller.
    pub(super) reports: Vec<(SessionId, Box<CallReport>)>,
}

impl Default for Served {
    fn default() -> Self {
        Self {
            now: Time::default(),
            policy: Policy::default(),
            records: Map::default(),
            untimed: Box::new([0; 256]),
            first_untimed: Vec::new(),
            details: Map::default(),
            reports: Vec::new(),
        }
    }
}

impl Served {
    #[inline(always)]
    pub fn on_request(&mut self, origin: &Origin, metadata: Metadata<'_>, len: usize) {
        if !metadata.is_empty() || self.policy.logs_access {
            self.describe(origin.into(), metadata, len);
        }
    }

    #[inline(never)]
    fn describe(&mut self, request: RequestSummary, metadata: Metadata<'_>, len: usize) {
        let details = Details::of(metadata, len);
        if details.is_telling() || self.policy.logs_access {
            self.details.insert((request.session, request.id), details);
        }
    }

    #[inline(never)]
    pub fn on_content(
        &mut self,
        request: (SessionId, u64),
        direction: Direction,
        outline: (Metadata<'_>, usize),
    ) {
        self.details
            .get_mut(&request)
            .into_iter()
            .for_each(|details| details.add(self.now, direction, outline));
    }

    #[inline(always)]
    pub fn on_response(&mut self, origin: &Origin, content: Content<'_>) {
        if self.policy.logs_access {
            self.on_content((origin.session, origin.id), Direction::Response, outline(content));
        }
    }

    #[inline(always)]
    pub fn on_reply(&mut self, origin: &Origin) {
        let untimed = &mut self.untimed[usize::from(origin.service)];
        if origin.arrived == self.now && *untimed > 0 && self.details.is_empty() {
            *untimed = untimed.saturating_add(1);
        } else {
            self.on_other_reply(origin.into());
        }
    }

    #[inline(never)]
    fn on_other_reply(&mut self, request: RequestSummary) {
        if request.arrived != self.now {
            return self.end(request, Class::Ok, None, Some(self.now));
        }
        let untimed = &mut self.untimed[usize::from(request.service)];
        *untimed = untimed.saturating_add((!self.policy.logs_access).into());
        if *untimed <= 1 {
            self.first_untimed.push(request);
        } else {
            self.details.remove(&(request.session, request.id));
        }
    }

    #[cold]
    pub fn on_error(&mut self, request: RequestSummary, code: ErrorCode, text: &[u8]) {
        let error =
            CallError { failure: Failure::Remote(code, text), server: None, may_have_run: false };
        self.end(request, Class::of(&error.failure), Some(&error), Some(self.now));
    }

    pub fn on_stream_closed(&mut self, request: RequestSummary) {
        let details = self.details.get(&(request.session, request.id));
        self.end(request, Class::Ok, None, details.and_then(|details| details.status_at));
    }

    pub fn on_cancelled(&mut self, origin: &Origin, is_stream: bool) {
        let class = Class::of_cancellation(origin.arrived, origin.deadline, self.now);
        self.end(origin.into(), class, None, (!is_stream).then_some(self.now));
    }

    #[inline]
    fn end(
        &mut self,
        request: RequestSummary,
        class: Class,
        error: Option<&CallError<'_>>,
        answered: Option<Time>,
    ) {
        let nanos = self.now.nanos_since(request.arrived);
        let waited = answered.map(|at| at.nanos_since(request.arrived));
        self.add(request, End { class, nanos, error, waited }, 1);
    }

    #[inline]
    fn add(&mut self, request: RequestSummary, end: End<'_>, count: u64) {
        let RequestSummary { session, id, service, .. } = request;
        let details =
            if self.details.is_empty() { None } else { self.details.remove(&(session, id)) };
        // A cluster logs for itself. The ids beyond its own stand for names that we do not have.
        let policy = if service == CLUSTER_SERVICE { Policy::default() } else { self.policy };
        let (name, record) = self.records.entry(service.min(CLUSTER_SERVICE + 1)).or_default();
        if let Some(mut report) = record.add(self.now, end, count, policy) {
            let unnamed =
                if service < CLUSTER_SERVICE { service.to_string() } else { "-".to_owned() };
            report.service = name.as_deref().map_or(unnamed, str::to_owned);
            report.details = details.unwrap_or_default();
            self.reports.push((session, report));
        }
    }

    #[inline]
    pub(super) fn has_untimed(&self) -> bool {
        !self.first_untimed.is_empty()
    }

    /// This turn's replies have left by `now`.
    pub(super) fn time_replies(&mut self, now: Time) {
        self.first_untimed.reverse();
        while let Some(first) = self.first_untimed.pop() {
            let count = std::mem::take(&mut self.untimed[usize::from(first.service)]).max(1);
            let nanos = now.nanos_since(first.arrived);
            let end = End { class: Class::Ok, nanos, error: None, waited: Some(nanos) };
            self.add(first, end, count.into());
        }
    }

    /// A service that has a name keeps its figures, whatever its new id is.
    pub fn rename(&mut self, names: &[(Box<str>, u8)]) {
        let named = self.records.extract_if(|_, (name, _)| name.is_some());
        let mut old: Map<_, _> = named.map(|(_, record)| record).collect();
        for (name, id) in names {
            let name = Some(name.clone());
            let record = old.remove(&name).unwrap_or_default();
            self.records.insert(*id, (name, record));
        }
    }

    pub fn tally(&self, service: u8) -> Tally {
        self.records.get(&service).map(|(_, record)| record.tally.clone()).unwrap_or_default()
    }
}
